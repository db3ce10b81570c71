"""Which condition holds on each boundary facet, and on the interior facets that have one."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from ufl.classes import Expr, FacetNormal, GeometricFacetQuantity
from ufl.corealg.traversal import traverse_unique_terminals

from ..cells.adjacency import Adjacency, boundary_facets
from ..formulas.pieces import Bases
from ..support.arrays import Flags, Floats, Ints
from ..support.mpi import global_any
from ..support.sums import shared_sums
from .by_tag import tagged
from .datum import Datum, as_expression
from .integration import Projection, load_rule, refuse_not_finite

INTERIOR, DIRICHLET, NEUMANN = 0, 1, 2


@dataclass(frozen=True)
class BoundaryPiece:
    """A datum on local facet ``sides[i]`` of each owned ``cells[i]``; interior ones come twice."""

    datum: Datum
    facets: Ints
    cells: Ints
    sides: Ints

    @property
    def bases(self) -> Bases:
        return Bases(self.datum.mesh, self.cells, self.sides)

    def with_data(self, change: Callable[[Datum], Datum]) -> Self:
        return replace(self, datum=change(self.datum))

    def sample(self, points: Floats) -> Floats:
        """Finite values (facet, point) at the cell's points (side, point, dim). Collective."""
        values = self.datum.on_facets(points, self.cells, self.sides)
        refuse_not_finite(self.datum, self.bases, values.sum(axis=1))
        return values

    def project(self, degree: int, rule: int, order: int, tested: int | None = None) -> Projection:
        """On each facet; `order` is that of a `Purpose`. Collective."""
        return load_rule(self.datum, self.bases, rule, order).project(degree, tested)


@dataclass(frozen=True)
class RobinPiece(BoundaryPiece):
    """Its `datum` is the load, ``alpha * u_ambient``."""

    alpha: Datum

    def with_data(self, change: Callable[[Datum], Datum]) -> Self:
        return replace(self, datum=change(self.datum), alpha=change(self.alpha))


class Boundary:
    """The conditions of a problem. Every rank has the same pieces, some of them empty.

    A facet with a Robin condition is of the kind NEUMANN.
    """

    #: The arguments of `Problem` that it is made from.
    ARGUMENTS = ("dirichlet", "neumann", "robin", "facet_source")

    def __init__(
        self,
        mesh: Mesh,
        adjacency: Adjacency,
        tags: MeshTags | None,
        given: Mapping[str, Any],
        on_axis: Flags | None,
        weight: Expr | None,
    ) -> None:
        """The loads and alpha get the `weight`. `on_axis` is by cell and vertex."""
        self._mesh, self._adjacency = mesh, adjacency
        dim, width = mesh.topology.dim, adjacency.facets.shape[1]
        self._facets = boundary_facets(mesh)
        facet_cells = mesh.topology.connectivity(dim - 1, dim)
        cells = facet_cells.array[facet_cells.offsets[self._facets]]
        sides = np.argmax(adjacency.facets[cells] == self._facets[:, None], axis=1)
        #: A place is an entry of `kinds`, flattened.
        self._outer = cells.astype(np.int64) * width + sides
        axial = self._outer[:0]
        if on_axis is not None:
            axial = self._outer[on_axis[cells].sum(axis=1) - on_axis[cells, sides] == dim]
        found, factor = self._assigned(tags, given, axial), 1.0 if weight is None else weight

        self.dirichlet = [self._piece(*entry) for entry in found["dirichlet"]]
        #: Only the facets with data; the rest of the Neumann part has zero flux.
        self.neumann = [self._piece(*entry, factor) for entry in found["neumann"]]
        self.robin = [self._robin_piece(*entry, factor) for entry in found["robin"]]
        #: Each side of an interior facet takes half of its source.
        self.sources = [self._piece(*entry, 0.5 * factor) for entry in found["facet_source"]]

        #: INTERIOR, DIRICHLET or NEUMANN, for each facet of each owned cell.
        self.kinds = np.full(adjacency.facets.shape, INTERIOR, dtype=np.int8)
        self.kinds[cells, sides] = NEUMANN
        for piece in self.dirichlet:
            self.kinds[piece.cells, piece.sides] = DIRICHLET
        natural = self.kinds[cells, sides] == NEUMANN
        #: Where `kinds`, flattened, is NEUMANN.
        self.neumann_corners = np.sort(self._outer[natural])
        self.all_dirichlet = not global_any(mesh.comm, natural)
        held = sum(len(piece.cells) for piece in self.dirichlet)
        self.has_interior_dirichlet = global_any(mesh.comm, held > np.sum(~natural))

    @property
    def loads(self) -> list[BoundaryPiece]:
        """The pieces whose data multiply the test function."""
        return [*self.neumann, *self.robin, *self.sources]

    @property
    def data(self) -> list[Datum]:
        return [p.datum for p in self.dirichlet + self.loads] + [p.alpha for p in self.robin]

    @property
    def lets_flux_jump(self) -> bool:
        return self.has_interior_dirichlet or bool(self.sources)

    def with_data(self, change: Callable[[Datum], Datum]) -> "Boundary":
        twin = copy(self)
        twin.dirichlet, twin.neumann, twin.sources = (
            [piece.with_data(change) for piece in pieces]
            for pieces in (self.dirichlet, self.neumann, self.sources)
        )
        twin.robin = [piece.with_data(change) for piece in self.robin]
        return twin

    def neumann_rows(self, piece: BoundaryPiece) -> Ints:
        """Where its facets are among the `neumann_corners`."""
        return np.searchsorted(
            self.neumann_corners, piece.cells * self.kinds.shape[1] + piece.sides
        )

    def is_outer(self, cells: Ints, sides: Ints) -> Flags:
        return np.isin(cells * self.kinds.shape[1] + sides, self._outer)

    def _assigned(
        self, tags: MeshTags | None, given: Mapping[str, Any], axial: Ints
    ) -> dict[str, list[tuple[Any, str, Ints]]]:
        """For each argument, its values with their names and places. The `axial` ones get none."""
        found: dict[str, list[tuple[Any, str, Ints]]] = {name: [] for name in self.ARGUMENTS}

        def taken(name: str) -> Ints:
            """Only neumann and robin may share a facet."""
            shared = {"neumann": "robin", "robin": "neumann"}.get(name)
            others = [places for n in found if n != shared for *_, places in found[n]]
            return np.concatenate([self._outer[:0], *others])

        for name in self.ARGUMENTS:
            for key, value in given[name].items() if isinstance(given[name], Mapping) else ():
                places = self._find(tagged(self._mesh, tags, key, name, "facet_tags"), name, key)
                if global_any(self._mesh.comm, np.isin(places, taken(name))):
                    raise ValueError(
                        f"{name}[{key!r}] names a facet twice: another condition covers it too. "
                        "Give each facet one condition; only neumann and robin add up."
                    )
                on_axis = np.isin(places, axial)
                if name == "dirichlet" and global_any(self._mesh.comm, on_axis):
                    raise ValueError(
                        f"dirichlet[{key!r}] holds facets on the axis, where a function of finite "
                        "energy has no values. Leave them out: the axis needs no condition."
                    )
                found[name].append((value, f"{name}[{key!r}]", places[~on_axis]))
        rest = [n for n in self.ARGUMENTS if not isinstance(given[n], Mapping | None)]
        if "facet_source" in rest:
            raise TypeError("facet_source must be a dict by the tags of interior facets.")
        if "dirichlet" in rest and len(rest) > 1:
            raise ValueError(
                f"dirichlet and {rest[1]} both cover the whole boundary, which names every facet "
                "twice. Give at least one of them as a dict by facet tag."
            )
        for name in rest:
            places = self._outer[~np.isin(self._outer, np.append(taken(name), axial))]
            if global_any(self._mesh.comm, len(places)):
                found[name].append((given[name], name, places))
        return found

    def _find(self, facets: Ints, name: str, key: Any) -> Ints:
        comm, outer = self._mesh.comm, np.isin(facets, self._facets)
        if name == "facet_source" and global_any(comm, outer):
            raise ValueError(
                f"facet_source uses the tag {key!r}, which holds boundary facets. Give their "
                "source as neumann, and tag the interior ones apart."
            )
        if not global_any(comm, ~outer):
            return self._outer[np.searchsorted(self._facets, facets)]
        if name in ("neumann", "robin"):
            raise ValueError(
                f"{name} uses the tag {key!r}, which holds interior facets. It applies to the "
                "boundary only: tag just its facets, or give a load inside as facet_source."
            )
        marks = shared_sums(self._adjacency.facet_map, facets, 1.0)
        return np.flatnonzero(marks[self._adjacency.facets])

    def _piece(self, value: Any, name: str, places: Ints, factor: Any = 1.0) -> BoundaryPiece:
        datum = facet_datum(value, self._mesh, name)
        if datum.needs_facet and global_any(self._mesh.comm, ~np.isin(places, self._outer)):
            raise ValueError(f"{name} is on interior facets, which have two normals. Use neither.")
        if isinstance(factor, Expr) or factor != 1:
            datum = facet_datum(factor * datum.expression, self._mesh, name)
        cells, sides = np.divmod(places, self._adjacency.facets.shape[1])
        facets = self._adjacency.facets[cells, sides]
        return BoundaryPiece(datum, facets, cells.astype(np.int32), sides)

    def _robin_piece(self, value: Any, name: str, places: Ints, factor: Any) -> RobinPiece:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise TypeError(f"{name} must be a pair (alpha, u_ambient), not {value!r}.")
        alpha, ambient = (facet_datum(part, self._mesh, name) for part in value)
        load = self._piece(alpha.expression * ambient.expression, name, places, factor)
        weighted = facet_datum(factor * alpha.expression, self._mesh, name)
        return RobinPiece(load.datum, load.facets, load.cells, load.sides, weighted)


def facet_datum(value: Any, mesh: Mesh, name: str) -> Datum:
    expression = as_expression(value, mesh, name)
    if expression.ufl_shape:
        raise ValueError(f"{name} must be a scalar, but has shape {expression.ufl_shape}.")
    for terminal in traverse_unique_terminals(expression):
        if isinstance(terminal, GeometricFacetQuantity) and type(terminal) is not FacetNormal:
            raise ValueError(
                f"{name} uses {type(terminal).__name__}. Of the facet quantities, boundary "
                "data may use only FacetNormal."
            )
    return Datum(expression, mesh, name)
