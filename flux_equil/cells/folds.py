"""Cells that are inverted as a whole. Vertices may be in any order, so only neighbours show it."""

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from ..support.arrays import Floats, Ints
from ..support.jit import compiled, generic
from ..support.mpi import global_any
from ..support.routing import global_indices
from .adjacency import Adjacency
from .geometry import facet_vertices, refuse_cells
from .shapes import shape_of

#: A facet's cells are counted in one byte: those on one side by 1, and the others by this.
_BEHIND = 16


def refuse_folds(mesh: Mesh, adjacency: Adjacency, orientations: Ints) -> None:
    """Raise if two cells lie on the same side of the facet that they share. Collective."""
    shape, local, vertex_map = shape_of(mesh), facet_vertices(mesh), mesh.topology.index_map(0)
    corners = shape.vertices[local]
    axes = corners[:, shape.facet.axis_ends] - corners[:, :1]
    outward = np.sign(np.linalg.det(np.hstack([shape.normals[:, None], axes])))
    numbers = global_indices(vertex_map, np.arange(vertex_map.size_local + vertex_map.num_ghosts))
    sums = la.vector(adjacency.facet_map, dtype=np.int8)
    arrays = adjacency.vertices, adjacency.facets, numbers, np.ascontiguousarray(local)
    _add_sides(*arrays, outward, orientations, sums.array)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    if global_any(mesh.comm, folded := (sums.array & ~(1 | _BEHIND)) != 0):
        refuse_cells(
            mesh,
            folded[adjacency.facets].any(axis=1),
            "The mesh is folded: a cell is inverted or repeated, and overlaps its neighbour,",
            "Repair or regenerate the mesh. If you moved its nodes, move them less.",
        )


@compiled
def _add_sides(
    vertices: Ints,
    facets: Ints,
    numbers: Ints,
    local: Ints,
    outward: Floats,
    orientations: Ints,
    sums: Ints,
) -> None:
    """Add 1 or `_BEHIND` to each facet of each cell, by the side of it that the cell lies on."""
    size = local.shape[1]
    for side in range(len(local)):
        i, j, k, m = local[side, 0], local[side, 1 % size], local[side, 2 % size], local[side, -1]
        for cell in range(len(vertices)):
            own = vertices[cell]
            a, b = numbers[np.uint32(own[i])], numbers[np.uint32(own[j])]
            c, d = numbers[np.uint32(own[k])], numbers[np.uint32(own[m])]
            flipped = _is_turned(size, a, b, c, d) ^ (outward[side] * orientations[cell] < 0)
            sums[np.uint32(facets[cell, side])] += 1 + (_BEHIND - 1) * flipped


@generic
def _is_turned(size: int, a: int, b: int, c: int, d: int) -> bool:
    """Whether a facet with so many vertices has the opposite orientation to their numbers'."""
    if size == 4:  # a square's diagonals tell it, the one with the least number first
        return (d < a) ^ (c < b) ^ (min(b, c) < min(a, d))
    return (b < a) ^ (size == 3 and (c < a) ^ (c < b))
