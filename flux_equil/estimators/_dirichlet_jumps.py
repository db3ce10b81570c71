"""Refusing Dirichlet data that jump, or have a cusp with more energy than any sample shows."""

from itertools import combinations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_mesh

from .. import _simplex
from .._arrays import Flags, Floats, Ints
from .._collective import global_any
from ..data._boundary import BoundaryPiece
from ..meshes._geometry import facet_corners, node_points, refuse_cells
from ..problem import Problem

_APPROACH = np.array([1e-4, 1e-8])  # fractions of a facet at which g is compared with its vertex
#: How much of its gap g may keep over four decades. A step keeps all, r^0.1 keeps 0.4 and r^0.17
#: keeps 0.2. Samples crowd towards the vertices, so they follow a steeper cusp there.
_STUCK_AT_VERTEX, _STUCK_INSIDE = 0.42, 0.2
_LEAST_GAP = 1e-6  # relative to the size of g
_INTERVALS, _ZOOMS = 32, 8  # each zoom keeps three intervals, about a tenth
JUMP_CURE = (
    "No solution of finite energy has boundary values that jump. Make the data continuous, or "
    "leave a strip of Neumann boundary between them."
)


def near_vertices(dim: int) -> Floats:
    """Each vertex of the reference facet, then two points that approach it."""
    vertices = _simplex.vertices(dim)
    fractions = np.array([0.0, *_APPROACH])[:, None, None]
    return (vertices + fractions * (vertices.mean(axis=0) - vertices)).reshape(-1, dim)


def refuse_jumps_at_vertices(problem: Problem, cells: Ints, samples: Floats, scale: float) -> None:
    """A continuous g, even a singular one, gets closer to its vertex value; a step does not."""
    at_vertex, near, nearer = np.split(samples, 3, axis=1)
    gap = np.abs(nearer - at_vertex)
    stuck = (gap > _STUCK_AT_VERTEX * np.abs(near - at_vertex)) & (gap > _LEAST_GAP * scale)
    cause = "The Dirichlet data jump, or have a cusp steeper than r^0.1,"
    refuse_cells(problem.mesh, flagged(cells, stuck.any(axis=1)), cause, JUMP_CURE)


def refuse_jumps_inside(problem: Problem, missed: Floats, scale: float) -> None:
    """Search the edges of the facets on which an interpolant `missed` so much of g. Collective."""
    pieces, mesh = problem._boundary.dirichlet, problem.mesh
    wrong = np.zeros(len(problem._volumes), dtype=bool)
    ends = np.cumsum([len(piece.cells) for piece in pieces])
    for piece, sizes in zip(pieces, np.split(missed, ends[:-1])):
        rough = sizes > _LEAST_GAP * scale
        if piece.datum.is_formula and global_any(mesh.comm, rough):
            gaps = _narrowest_gaps(piece, rough)
            wrong[piece.cells[rough][gaps > 0.01 * sizes[rough]]] = True
    cause = "The Dirichlet data jump, or have a steep cusp, inside a facet"
    refuse_cells(mesh, wrong, cause, f"Put a vertex or an edge of the mesh on a cusp. {JUMP_CURE}")


def _narrowest_gaps(piece: BoundaryPiece, chosen: Flags) -> Floats:
    """Zoom in on the roughest spot of each edge; a facet's largest gap that stays, or 0."""
    mesh, dim = piece.datum.mesh, piece.datum.mesh.topology.dim
    steps = np.linspace(0, 1, _INTERVALS + 1)
    expression = piece.datum.compiled(steps[:, None] * np.eye(dim)[0])
    if not chosen.any():
        return np.zeros(0)
    points = facet_corners(mesh, piece.cells[chosen], piece.sides[chosen])
    edges = points[:, list(combinations(range(dim), 2))]
    first, last = edges.reshape(-1, 2, dim).transpose(1, 0, 2)

    # An Expression has fixed reference points, so cells of another mesh are moved into place.
    cmap, count = mesh.geometry.cmaps[0], len(first)
    nodes = np.arange(count * cmap.dim).reshape(count, -1)
    moved = create_mesh(MPI.COMM_SELF, nodes, cmap, np.zeros((nodes.size, dim)))
    along = node_points(mesh)[:, 0]
    start, length, gaps = np.zeros(count), 1.0, []
    for _ in range(_ZOOMS + 1):
        fractions = (start[:, None] + length * along)[:, :, None]
        places = first[:, None] + fractions * (last - first)[:, None]
        moved.geometry.x[moved.geometry.dofmaps[0], :dim] = places
        rises = np.nan_to_num(np.diff(expression.eval(moved, np.arange(count, dtype=np.int32))))
        rises = np.abs(rises - np.median(rises, axis=1, keepdims=True))
        gaps.append(rises.sum(axis=1))
        start += length * steps[np.clip(rises.argmax(axis=1) - 1, 0, _INTERVALS - 3)]
        length *= 3 / _INTERVALS
    # A single gap depends on how close a sample falls to the cusp.
    wide, narrow = np.median(gaps[2:5], axis=0), np.median(gaps[-3:], axis=0)
    stuck = (narrow > _STUCK_INSIDE * wide) & (np.abs(start - 0.5) < 0.5 - 1e-6)
    return (narrow * stuck).reshape(len(edges), -1).max(axis=1)


def flagged(cells: Ints, chosen: Flags) -> Flags:
    return np.bincount(cells[chosen], minlength=1) > 0
