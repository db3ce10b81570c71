"""The data of an elastic body, checked."""

import copy
from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx.mesh import Mesh, MeshTags
from ufl.classes import Expr

from ..cells.cells import Cells
from ..cells.functions import cell_function
from ..cells.outline import domain_note
from ..problem.by_tag import cell_datum, checked_tags
from ..problem.datum import Datum, as_expression, settled
from ..problem.problem import Problem
from ..problem.stand_in import report_stand_ins
from ..support.arrays import Flags
from ..support.caveats import Caveat, report
from ..support.mpi import global_any
from ..support.options import require_integer
from .conditions import POINT_LOAD, Conditions, body_force
from .loads import Loads
from .material import Material
from .reading import Reading
from .rigid import Restraint

_PINNED = Caveat(
    "the pins",
    "The conditions on single unknowns were taken to hold a free body in place, and to carry no "
    "load. The bound is for the body without them.",
    breaks_proof=False,
)


class Elasticity:
    """``-div(stress) = f`` for small displacements of an isotropic, linearly elastic body.

    A vector is a sequence of numbers or of scalar data, a UFL expression, a DOLFINx ``Function``
    or ``Constant``, or a callable of x; 0 stands for the zero vector. Each argument may be a dict
    by tag number or physical name. Constants and Functions may change their values between calls.

    Args:
        mesh: Straight triangles or tetrahedra.
        young: Young's modulus E > 0, constant on each cell.
        poisson: Poisson's ratio, strictly between -1 and 1/2, and constant on each cell.
        body_force: f, a force per volume.
        displacement: Its prescribed values. None leaves a component free, so ``(0, None)`` is a
            roller. Without a dict it covers all of the boundary that no load names. If a rigid
            motion stays free, the loads must do no work on it.
        traction: A force per area. Without a dict it covers all of the boundary that is not fixed.
            It acts on the components that are free. Boundary with no condition is unloaded.
        pressure: A scalar that pushes against the boundary, likewise. It adds to `traction`.
        plane: In 2D, ``"strain"`` (the default) for a long body, or ``"stress"`` for a thin one.
        cell_tags: The tags that the dicts of the material and of f refer to.
        facet_tags: The tags that the other dicts refer to.
        physical_groups: Names for the tags, as for `Problem`.
        quadrature_degree: Integrate data with at least this degree. The bound holds with any.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        young: Any,
        poisson: Any,
        body_force: Any = None,
        displacement: Any = None,
        traction: Any = None,
        pressure: Any = None,
        plane: str | None = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        physical_groups: Mapping[str, Any] | None = None,
        quadrature_degree: int | None = None,
    ) -> None:
        self._mesh, self.cells = mesh, _straight_simplices(mesh)
        dim, names = self.cells.dim, physical_groups or {}
        if isinstance(facet_tags, MeshTags) and facet_tags.dim < dim - 1:
            raise ValueError(f"facet_tags marks points or lines, and not facets. {POINT_LOAD}")
        self._cell_tags = checked_tags(cell_tags, mesh, dim, "cell_tags", names)
        self._facet_tags = checked_tags(facet_tags, mesh, dim - 1, "facet_tags", names)
        if plane not in ((None, "strain", "stress") if dim == 2 else (None,)):
            raise ValueError(f"plane is 'strain' or 'stress' in 2D and None in 3D, not {plane!r}.")
        if quadrature_degree is not None:
            require_integer(quadrature_degree, "quadrature_degree", 0)
        given = {
            "young": young,
            "poisson": poisson,
            "body_force": body_force,
            "displacement": displacement,
            "traction": traction,
            "pressure": pressure,
            "plane": plane or ("strain" if dim == 2 else None),
            "quadrature_degree": quadrature_degree,
        }
        self.arguments = {name: settled(value, mesh, name) for name, value in given.items()}
        self._note: Caveat | None = None
        self._take_data()

    @classmethod
    def from_forms(
        cls,
        a: Any,
        L: Any,
        bcs: Any = None,
        *,
        displacement: Any = None,
        plane: str | None = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        physical_groups: Mapping[str, Any] | None = None,
    ) -> "Elasticity":
        """The body ``a(u, v) = L(v)`` of a DOLFINx script. Collective.

        Args:
            a, L: The UFL forms. A term that is not covered is refused, and quoted. The material
                is copied as it is now.
            bcs: The DirichletBC objects, on the space or its components. Their values are copied.
            displacement: A vector in place of those values: the formula that they interpolate.
                None keeps the values of a component. A dict by facet tag replaces all supports.
            plane: Which 2D problem the forms stand for. It changes the stress across the plane and
                the von Mises value, but no bound. By default plane strain, if it can be.
            cell_tags, facet_tags, physical_groups: For goals. By default the tags are those of
                the forms' measures.
        """
        reading = Reading(a, L)
        _straight_simplices(reading.mesh)
        tags = cell_tags, facet_tags, physical_groups
        solid = cls(reading.mesh, **reading.arguments(bcs, displacement, plane, *tags))
        reading.require_unloaded_pins(solid.restraint)
        solid._note = _PINNED if reading.pins else None
        return solid

    def _take_data(self) -> None:
        self._moduli = self._modulus("young"), self._modulus("poisson")
        self.material()
        self.body_force = body_force(self.arguments["body_force"], self._mesh, self._cell_tags)
        self.conditions = Conditions(self._mesh, self.cells, self._facet_tags, self.arguments)
        self.restraint = Restraint(self._mesh, self.cells, self.conditions.fixed)
        self.require_balance()

    def require_balance(self) -> None:
        """Collective."""
        if len(self.restraint.free):
            Loads(self, 1, 1)  # which refuses those that do not balance

    def _modulus(self, name: str) -> Datum:
        datum = cell_datum(self.arguments[name], self._mesh, self._cell_tags, name, float("nan"))
        if datum.shape or datum.degree != 0 or datum.needs_facet:
            raise ValueError(
                f"{name} must be a scalar that is constant on each cell: a number, a dict by cell "
                "tag or a DG0 Function. Graded and anisotropic materials are not supported."
            )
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
    def young(self) -> Expr:
        """E, as UFL."""
        return self._moduli[0].expression

    @property
    def plane(self) -> str | None:
        """``"strain"`` or ``"stress"``; None in 3D."""
        plane: str | None = self.arguments["plane"]
        return plane

    def replace(self, **changes: Any) -> "Elasticity":
        """The body on the same mesh with some keyword arguments changed."""
        tags = {"cell_tags": self._cell_tags, "facet_tags": self._facet_tags}
        return Elasticity(self._mesh, **(self.arguments | tags | changes))

    def loaded_by(self, force: list[Any], cells: Flags, places: Flags) -> "Elasticity":
        """A copy whose only load is this force, on `cells` and on the facets at `places`."""
        twin, mesh, name = copy.copy(self), self._mesh, "the goal's weight"
        entries = [as_expression(entry, mesh, name) for entry in force]
        twin.conditions, twin.body_force = self.conditions.loaded_by(entries, name, places), []
        if global_any(mesh.comm, cells):
            inside = ufl.gt(cell_function(mesh, cells), 0)
            twin.body_force = [Datum(ufl.conditional(inside, e, 0.0), mesh, name) for e in entries]
        return twin

    def material(self) -> Material:
        """As it is now. This also reports the caveats of the mesh and the data. Collective."""
        self.cells.require_unmoved()
        report_stand_ins(self.arguments)
        report(self._note)
        if (note := domain_note(self._mesh)) is not None:  # less a cure that is refused here
            report(
                note._replace(sentence=note.sentence.replace(" use curved cells of order 2,", ""))
            )
        if self.cells.contact is not None:
            report(Caveat("mesh", self.cells.contact.replace("no flux", "no force")))
        return Material.of(*self._moduli, self.plane)

    def __repr__(self) -> str:
        topology = self._mesh.topology
        cells = topology.index_map(topology.dim).size_global
        plane = f", plane {self.plane}" if self.plane else ""
        return f"<Elasticity on {cells:,} {topology.cell_name()} cells{plane}>"


#: What can be solved, bounded and refined.
type AnyProblem = Problem | Elasticity


def require_any_problem(problem: Any) -> None:
    if not isinstance(problem, Problem | Elasticity):
        raise TypeError(
            f"problem must be a flux_equil.Problem or Elasticity, not {type(problem).__name__}."
        )


def _straight_simplices(mesh: Mesh) -> Cells:
    if isinstance(mesh, Mesh) and mesh.topology.cell_name() not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"Elasticity does not support {mesh.topology.cell_name()} cells. Mesh with triangles "
            "or tetrahedra, or cut the cells into them with read_mesh(..., split=True)."
        )
    if not (cells := Cells(mesh)).is_affine:
        raise ValueError(
            "Elasticity does not support curved cells. Mesh with order 1, or straighten them with "
            "read_mesh(..., straighten=True)."
        )
    return cells
