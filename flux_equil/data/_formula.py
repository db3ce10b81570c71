"""Evaluating a formula of x anywhere on facets and edges."""

from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, create_mesh

from .._arrays import Floats, Ints, blocks
from .._simplex import barycentric
from ..meshes._geometry import facet_corners, facet_vertices
from ._datum import Datum

_CELLS = 1024


class Formula:
    """A scalar datum that `is_formula`. Creating it is collective; calling it is not.

    An Expression has fixed reference points, so the vertices of a spare mesh are moved into place.
    """

    def __init__(self, datum: Datum) -> None:
        self._mesh, self._cmap = datum.mesh, datum.mesh.geometry.cmaps[0]
        self._vertices = np.asarray(basix.geometry(datum.mesh.basix_cell()))
        self._expression = datum.compiled(self._vertices)

    @cached_property
    def _spare(self) -> Mesh:
        nodes = np.arange(_CELLS * self._cmap.dim).reshape(_CELLS, -1)
        points = np.zeros((nodes.size, self._vertices.shape[1]))
        return create_mesh(MPI.COMM_SELF, nodes, self._cmap, points)

    def on_facets(self, points: Floats, cells: Ints, sides: Ints) -> Floats:
        """As `Datum.on_facets`."""
        values = np.empty((len(cells), points.shape[1]))
        for side, ends in enumerate(self._vertices[facet_vertices(self._mesh)]):
            hats = barycentric(points[side]) @ np.linalg.pinv(barycentric(ends))
            chosen = np.flatnonzero(sides == side)
            for rows in (chosen[block] for block in blocks(len(chosen), len(hats))):
                values[rows] = self(facet_corners(self._mesh, cells[rows], sides[rows]), hats)
        return values

    def __call__(self, corners: Floats, hats: Floats) -> Floats:
        """Values (simplex, point) at barycentric points, which may differ between the simplices."""
        points = _placed(corners, hats)
        (size, dim), geometry = self._vertices.shape, self._spare.geometry
        nodes, flat = geometry.dofmaps[0][:, :size].ravel(), points.reshape(-1, dim)
        values = np.empty(len(flat))
        for start in range(0, len(flat), len(nodes)):
            count = min(len(nodes), len(flat) - start)
            geometry.x[nodes[:count], :dim] = flat[start : start + count]
            cells = np.arange(-(-count // size), dtype=np.int32)
            found = self._expression.eval(self._spare, cells)
            values[start : start + count] = found.ravel()[:count]
        return values.reshape(points.shape[:-1])


def _placed(corners: Floats, hats: Floats) -> Floats:
    """Each point keeps exactly the coordinates that the ends of its vertex, edge or face share.

    A formula like ``sqrt(1 - x[0])`` or ``x[1] >= 1`` feels the last digit.
    """
    hats = hats * (hats > 1e-14)
    points = np.empty((len(corners), hats.shape[-2], corners.shape[2]))
    for vertex in range(corners.shape[1]):
        start = corners[:, [vertex]]
        np.copyto(points, start + hats @ (corners - start), where=hats[..., [vertex]] > 0.3)
    return points
