"""A rank's own cells: their topology, sizes and extent."""

from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Floats, Ints
from ..support.mpi import global_any, global_max, global_min
from .adjacency import Adjacency, boundary_facets
from .contact import find_contact
from .folds import refuse_folds
from .geometry import FLAT, bounding_box, oriented_volumes, refuse_degenerate
from .mapping import mapping_of
from .paths import PathsToBoundary
from .shapes import shape_of


class Cells(Adjacency):
    """What does not depend on a problem's data. Creating it is collective, and checks the mesh."""

    def __init__(self, mesh: Mesh) -> None:
        #: Those of the affine twins, if the cells are mapped.
        self.volumes, orientations = oriented_volumes(mesh)
        self.shape, self.mapping = shape_of(mesh), mapping_of(mesh, anew=True)
        if self.mapping is not None:
            refuse_degenerate(mesh, ~(self.mapping.least_densities > FLAT))
            orientations[self.mapping.curved] = self.mapping.orientations(self.mapping.curved)
        super().__init__(mesh)
        refuse_folds(mesh, self, orientations)
        self.dim: int = mesh.topology.dim
        #: Whether all cells are straight simplices.
        self.is_affine = self.mapping is None
        self._coordinates = mesh.geometry.x.copy()
        self.part_count, parts = self.paths.parts()
        #: What to tell of parts that touch without sharing nodes; None if there are none.
        self.contact = None
        if self.part_count > 1:
            self.contact = find_contact(mesh, parts, *self._loose_sides(on_boundary=True))

    def require_unmoved(self) -> None:
        mesh = self._mesh
        if global_any(mesh.comm, not np.array_equal(self._coordinates, mesh.geometry.x)):
            raise ValueError("The mesh has moved since the Problem was created. Create a new one.")

    @cached_property
    def bounding_box(self) -> Floats:
        """The lowest and the highest corner of the whole mesh: shape (2, dim). Collective."""
        box, comm = bounding_box(self._mesh), self._mesh.comm
        if self.mapping is not None and self.mapping.order > 1:
            low, high = self.mapping.extent().T
            box[0] = np.minimum(box[0], [global_min(comm, [x]) for x in low])
            box[1] = np.maximum(box[1], [global_max(comm, [x]) for x in high])
        return box

    @property
    def measures(self) -> Floats:
        """The true volumes."""
        return self.volumes if self.mapping is None else self.volumes * self.mapping.mean_densities

    def require_affine(self, subject: str, otherwise: str = "Use scheme='lagrange'") -> None:
        if self.shape.is_box:
            raise ValueError(
                f"{subject} needs triangles or tetrahedra, not {self._mesh.topology.cell_name()} "
                f"cells. {otherwise}, or split the cells with read_mesh(..., split=True)."
            )
        if not self.is_affine:
            raise ValueError(
                f"{subject} needs straight cells, and the mesh has curved ones. {otherwise}, or "
                "mesh with order 1, or use read_mesh(..., straighten=True)."
            )

    @cached_property
    def paths(self) -> PathsToBoundary:
        return PathsToBoundary(self._mesh.comm, self, *self._loose_sides(on_boundary=False))

    def _loose_sides(self, on_boundary: bool) -> tuple[Ints, Ints]:
        """The cells and sides on the boundary, or else those between ranks. Collective."""
        outer = np.zeros(self.facet_map.size_local + self.facet_map.num_ghosts, dtype=bool)
        outer[boundary_facets(self._mesh)] = True
        places = np.flatnonzero(self.neighbours < 0)
        places = places[outer[self.facets.take(places)] == on_boundary]
        return np.divmod(places, self.facets.shape[1])
