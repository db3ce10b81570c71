"""Supports and loads, split into a scalar datum for each component."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from ufl.classes import Expr

from ..cells.adjacency import boundary_facets
from ..cells.cells import Cells
from ..problem.boundary import BoundaryPiece, facet_datum
from ..problem.by_tag import cell_datum, tagged
from ..problem.datum import Datum, as_expression
from ..support.arrays import Flags, Ints
from ..support.mpi import global_any
from ..support.sums import shared_sums

POINT_LOAD = (
    "A point load or a point support gives a displacement of infinite energy, and so does one on a "
    "line in 3D: no error bound exists. Spread it over a few tagged facets."
)


def components(value: Any, mesh: Mesh, name: str, may_be_free: bool = False) -> list[Any]:
    """The entries of a vector: numbers, which need no compiler, or scalar UFL. 0 is the vector."""
    dim = mesh.topology.dim
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, int | float | np.number) and value == 0:
        return [0.0] * dim
    if not isinstance(value, list | tuple):
        vector = as_expression(value, mesh, name)
        value = [vector[i] for i in range(vector.ufl_shape[0])] if vector.ufl_shape else [vector]
    free = [entry is None and may_be_free for entry in value]
    shapes = [as_expression(e, mesh, name).ufl_shape for e, skip in zip(value, free) if not skip]
    if len(value) != dim or any(shapes):
        hint = ", with None for a component that is free" * may_be_free
        raise ValueError(f"{name} must be a vector of {dim} components{hint}.")
    return list(value)


def body_force(value: Any, mesh: Mesh, tags: MeshTags | None) -> list[Datum]:
    """It is zero on the cells that a dict does not name."""
    name, entries = "body_force", components(0.0, mesh, "")
    if isinstance(value, Mapping):
        split = {_tag(k, name): components(v, mesh, f"{name}[{k!r}]") for k, v in value.items()}
        entries = [{key: split[key][axis] for key in split} for axis in range(len(entries))]
    elif value is not None:
        entries = components(value, mesh, name)
    data = [cell_datum(entry, mesh, tags, name, 0.0) for entry in entries]
    if any(datum.needs_facet for datum in data):
        raise ValueError("body_force is needed inside the cells: remove FacetNormal.")
    return data


def _tag(key: Any, name: str) -> Any:
    if isinstance(key, tuple):
        raise ValueError(
            f"{name} has the key {key}. If those are tags, give each an entry of its own. If it is "
            f"a point: {POINT_LOAD}"
        )
    return key


class Conditions:
    """Every rank has the same pieces, some of them empty. Creating it is collective."""

    def __init__(
        self, mesh: Mesh, cells: Cells, tags: MeshTags | None, given: Mapping[str, Any]
    ) -> None:
        self._mesh, self._cells, self._tags, dim = mesh, cells, tags, cells.dim
        #: (cell, facet)
        self.outer = self.places_of(boundary_facets(mesh))
        #: (cell, facet, axis): which components of the displacement are prescribed.
        self.fixed = np.zeros((*self.outer.shape, dim), dtype=bool)
        #: For each axis. Loads may overlap, and then add up.
        self.supports: list[list[BoundaryPiece]] = [[] for _ in range(dim)]
        self.loads: list[list[BoundaryPiece]] = [[] for _ in range(dim)]

        loads = {name: [*self._by_tag(given[name], name)] for name in ("traction", "pressure")}
        supports = [*self._by_tag(given["displacement"], "displacement")]
        if not isinstance(given["displacement"], Mapping | None):
            rest = self.outer.copy()
            for *_, places in (*loads["traction"], *loads["pressure"]):
                rest &= ~places
            supports.append((given["displacement"], "displacement", rest))
        for entry in supports:
            self._support(*entry)
        for name, entries in loads.items():
            if not isinstance(given[name], Mapping | None):
                entries.append((given[name], name, self.outer & ~self.fixed.all(axis=2)))
            for value, label, places in entries:
                if name == "pressure":
                    value = self._pushing(value, label)
                self._load(value, label, places)

    def loaded_by(self, force: list[Expr], name: str, places: Flags) -> "Conditions":
        """A copy with this load alone. Each side of an interior facet takes half of it."""
        twin = copy(self)
        twin.loads = [[] for _ in force]
        for share, chosen in ((1.0, places & self.outer), (0.5, places & ~self.outer)):
            if global_any(self._mesh.comm, chosen):
                for pieces, entry in zip(twin.loads, force):
                    pieces.append(self._piece(share * entry, name, chosen))
        return twin

    def places_of(self, facets: Ints) -> Flags:
        """Where some owned facets are in the cells of all ranks: (cell, facet)."""
        return shared_sums(self._cells.facet_map, facets, 1.0)[self._cells.facets] > 0

    def _by_tag(self, given: Any, name: str) -> Iterator[tuple[Any, str, Flags]]:
        for key, value in given.items() if isinstance(given, Mapping) else ():
            facets = tagged(self._mesh, self._tags, _tag(key, name), name, "facet_tags")
            yield value, f"{name}[{key!r}]", self.places_of(facets)

    def _piece(self, value: Any, name: str, places: Flags) -> BoundaryPiece:
        cells, sides = np.nonzero(places)
        datum = facet_datum(value, self._mesh, name)
        return BoundaryPiece(datum, self._cells.facets[cells, sides], cells.astype(np.int32), sides)

    def _support(self, value: Any, name: str, places: Flags) -> None:
        for axis, entry in enumerate(components(value, self._mesh, name, may_be_free=True)):
            if entry is None or not global_any(self._mesh.comm, places):
                continue
            if global_any(self._mesh.comm, places & self.fixed[:, :, axis]):
                raise ValueError(
                    f"{name} prescribes a component on a facet where another tag does so too. "
                    "Give each component of a facet once."
                )
            self.fixed[:, :, axis] |= places
            self.supports[axis].append(self._piece(entry, name, places))

    def _pushing(self, value: Any, name: str) -> Expr:
        pressure = as_expression(value, self._mesh, name)
        if pressure.ufl_shape:
            raise ValueError(f"{name} must be a scalar, but has shape {pressure.ufl_shape}.")
        return -pressure * ufl.FacetNormal(self._mesh)

    def _load(self, value: Any, name: str, places: Flags) -> None:
        comm = self._mesh.comm
        if global_any(comm, places & ~self.outer):
            raise ValueError(
                f"{name} holds interior facets. It applies to the boundary only: tag just its "
                "facets, or give a load inside as body_force."
            )
        if not global_any(comm, places & ~self.fixed.all(axis=2)):
            raise ValueError(
                f"{name} acts only on facets whose displacement is prescribed, so it does nothing. "
                "Give the two by different facet tags."
            )
        for axis, entry in enumerate(components(value, self._mesh, name)):
            piece = self._piece(entry, name, places & ~self.fixed[:, :, axis])
            self.loads[axis].append(piece)
