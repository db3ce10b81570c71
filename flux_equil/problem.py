"""The data of a boundary value problem, checked."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type
from dolfinx.mesh import Mesh, MeshTags, meshtags
from ufl.classes import Expr

from ._arrays import Floats, Ints
from ._collective import global_any, global_max, global_min
from ._memory import FORGETFUL, Memory
from ._simplex import lattice, positive_rule_degree
from .data._anchoring import Anchoring, anchor, dirichlet_distances, require_balance
from .data._boundary import INTERIOR, Boundary
from .data._by_tag import cell_datum, checked_tags
from .data._coefficients import (
    CellCoefficient,
    diffusion_on_cells,
    reaction_on_cells,
    refuse_infinite,
)
from .data._datum import Datum, settled
from .data._remembering import RememberingDatum
from .meshes._adjacency import Adjacency
from .meshes._drainage import Drainage
from .meshes._geometry import checked_volumes, facet_points

__all__ = ["Problem"]

_HIGHEST_AUTOMATIC_RULE = 24


class Problem:
    """``-div(K grad u) + c u = f``, with ``u = g`` or ``K grad u . n = h`` on the boundary.

    A datum is a number, an array (a constant tensor), a UFL expression, a DOLFINx ``Function``
    or ``Constant``, a callable from ``ufl.SpatialCoordinate`` to UFL, or a dict of those by tag
    number or physical name. Constants and Functions may change their values between calls.

    Args:
        mesh: Straight triangles or tetrahedra; for some schemes intervals or quadrilaterals.
        source: f. Cells that a dict does not name take the default, here and for K and c.
        diffusion: K, a positive scalar or a symmetric positive definite tensor.
        reaction: c >= 0.
        dirichlet: g. Without a dict it covers all of the boundary that `neumann` does not name.
        neumann: h, likewise. Boundary that neither covers has zero flux.
        cell_tags: The tags that the dicts of f, K and c refer to.
        facet_tags: The tags that the dicts of g and h refer to.
        physical_groups: Names for the tags, as DOLFINx's Gmsh reader returns them or as a dict
            from name to number. Tags from `read_mesh` carry their names already.
        quadrature_degree: Integrate data with at least this degree. Raise it for data that
            vary strongly within a cell.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        source: Any = 0.0,
        diffusion: Any = 1.0,
        reaction: Any = 0.0,
        dirichlet: Any = None,
        neumann: Any = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        physical_groups: Mapping[str, Any] | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        if np.dtype(default_scalar_type) != np.float64:
            raise ValueError(
                f"This DOLFINx has {np.dtype(default_scalar_type)} scalars. flux_equil supports "
                "neither complex nor single precision: use a real float64 build."
            )
        self._volumes = checked_volumes(mesh)
        self._mesh = mesh
        self._coordinates = mesh.geometry.x.copy()
        self._adjacency = Adjacency(mesh)
        self._memory = FORGETFUL
        dim, names = mesh.topology.dim, physical_groups or {}
        self._cell_tags = checked_tags(cell_tags, mesh, dim, "cell_tags", names)
        self._facet_tags = checked_tags(facet_tags, mesh, dim - 1, "facet_tags", names)
        self._given: dict[str, Any] = {}
        self._take(
            source=source,
            diffusion=diffusion,
            reaction=reaction,
            dirichlet=dirichlet,
            neumann=neumann,
            quadrature_degree=quadrature_degree,
        )

    def _take(self, **data: Any) -> None:
        """Set and check the named data; the others stay as they are."""
        mesh, dim = self._mesh, self._mesh.topology.dim
        self._given = self._given | {name: settled(data[name], mesh, name) for name in data}
        if data.get("quadrature_degree") is not None:
            require_integer(data["quadrature_degree"], "quadrature_degree", 0)
        if "source" in data:
            self._source = self._cell_datum("source", 0.0)
            refuse_infinite(self._source, self._source.cellwise())
        if "diffusion" in data:
            self._diffusion = self._cell_datum("diffusion", 1.0, tensor=True)
        if "reaction" in data:
            self._reaction = self._cell_datum("reaction", 0.0)
        if "dirichlet" in data or "neumann" in data:
            conditions = self._given["dirichlet"], self._given["neumann"]
            self._boundary = Boundary(mesh, self._adjacency, self._facet_tags, *conditions)
            for derived in ("_dirichlet_distances", "_neumann_terms"):
                vars(self).pop(derived, None)
            for piece in self._boundary.dirichlet + self._boundary.neumann:
                piece.sample(facet_points(mesh, lattice(dim - 1, 0)))
        self._checked_coefficients()

    def _cell_datum(self, name: str, default: float, tensor: bool = False) -> Datum:
        datum = cell_datum(self._given[name], self._mesh, self._cell_tags, name, default)
        dim = self._mesh.topology.dim
        if datum.shape and not (tensor and datum.shape == (dim, dim)):
            allowed = f"a scalar or a {dim} x {dim} tensor" if tensor else "a scalar"
            raise ValueError(f"{name} must be {allowed}, but has shape {datum.shape}.")
        if datum.needs_facet:
            raise ValueError(f"{name} is needed inside the cells: remove FacetNormal.")
        return datum

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def cell_tags(self) -> MeshTags | None:
        return self._cell_tags

    @property
    def facet_tags(self) -> MeshTags | None:
        return self._facet_tags

    @property
    def source(self) -> Expr:
        """f, as UFL."""
        return self._source.expression

    @property
    def diffusion(self) -> Expr:
        """K, as UFL."""
        return self._diffusion.expression

    @property
    def reaction(self) -> Expr:
        """c, as UFL."""
        return self._reaction.expression

    def replace(self, **changes: Any) -> "Problem":
        """The problem on the same mesh with some keyword arguments changed."""
        if not changes.keys() <= self._given.keys():
            tags = {"cell_tags": self._cell_tags, "facet_tags": self._facet_tags}
            return Problem(self._mesh, **(self._given | tags | changes))
        changed = copy.copy(self)
        changed._take(**changes)
        return changed

    def _remembering(self, memory: Memory) -> "Problem":
        """A copy that keeps, from one estimate to the next, what has not changed."""
        twin = copy.copy(self)
        twin._memory = memory
        twin._source = RememberingDatum(self._source, memory.part("source"))
        twin._diffusion = RememberingDatum(self._diffusion, memory.part("diffusion"))
        twin._reaction = RememberingDatum(self._reaction, memory.part("reaction"))
        return twin

    def __repr__(self) -> str:
        topology = self._mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return f"<Problem on {cells:,} {topology.cell_name()} cells>"

    def _checked_coefficients(self) -> tuple[CellCoefficient, CellCoefficient, Anchoring | None]:
        """K and c as they are now, and the anchoring unless all of the boundary is Dirichlet."""
        if global_any(
            self._mesh.comm, not np.array_equal(self._coordinates, self._mesh.geometry.x)
        ):
            raise ValueError("The mesh has moved since the Problem was created. Create a new one.")
        rule = self._rule_degree(1)
        diffusion = self._diffusion.recall(rule, lambda: diffusion_on_cells(self._diffusion, rule))
        reaction = self._reaction.recall(rule, lambda: reaction_on_cells(self._reaction, rule))
        if self._boundary.all_dirichlet:
            return diffusion, reaction, None
        absorption = reaction.least * self._volumes
        anchoring = anchor(self._mesh, self._drainage, self._dirichlet_distances, absorption)
        if anchoring.floating and global_any(self._mesh.comm, reaction.mean > 0):
            raise ValueError(
                "Only the reaction fixes the solution's constant, and it reaches zero in every "
                "cell. Refine the mesh until it is positive throughout one."
            )
        if anchoring.floating:
            terms = [(self.source, ufl.dx(self._mesh)), *self._neumann_terms]
            require_balance(self._mesh, terms, rule)
        return diffusion, reaction, anchoring

    @cached_property
    def _extents(self) -> Floats:
        """The side lengths of the bounding box."""
        comm, axes = self._mesh.comm, self._coordinates.T[: self._mesh.topology.dim]
        return np.array([global_max(comm, x) - global_min(comm, x) for x in axes])

    @cached_property
    def _drainage(self) -> Drainage:
        return Drainage(self._mesh.comm, self._adjacency, self._boundary.kinds == INTERIOR)

    @cached_property
    def _dirichlet_distances(self) -> Ints:
        return dirichlet_distances(self._drainage, self._boundary.kinds)

    @cached_property
    def _neumann_terms(self) -> list[tuple[Expr, ufl.Measure]]:
        """Each Neumann datum with the measure of its facets."""
        pieces = self._boundary.neumann
        if not pieces:
            return []
        facets = np.concatenate([piece.facets for piece in pieces])
        labels = np.repeat(np.arange(len(pieces), dtype=np.int32), [len(p.facets) for p in pieces])
        order = np.argsort(facets)
        tags = meshtags(self._mesh, self._mesh.topology.dim - 1, facets[order], labels[order])
        ds = ufl.Measure("ds", domain=self._mesh, subdomain_data=tags)
        return [(piece.datum.expression, ds(label)) for label, piece in enumerate(pieces)]

    def _rule_degree(self, degree: int) -> int:
        """The one quadrature degree for the data, beside polynomials of `degree`.

        It is exact for the squared residual when the data are polynomials.
        """
        loads = [self._source, *(piece.datum for piece in self._boundary.neumann)]
        needs = [datum.degree or 0 for datum in loads]
        needs += [(datum.degree or 0) + degree for datum in (self._diffusion, self._reaction)]
        automatic = max(2 * degree + 4, min(2 * max(needs), _HIGHEST_AUTOMATIC_RULE))
        wanted = max(automatic, self._given["quadrature_degree"] or 0)
        return positive_rule_degree(self._mesh.basix_cell(), wanted)


def require_integer(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a flux_equil.Problem, not {type(problem).__name__}.")
