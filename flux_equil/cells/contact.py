"""Find parts of a mesh that touch or overlap without sharing nodes.

No flux crosses such a contact, so the mesh is another domain than it looks. The two sides of a
slit belong to one part, and a shared vertex or, in 3D, edge carries no flux in any case.
"""

from itertools import combinations

import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Flags, Floats, Ints, blocks
from ..support.routing import Router
from .box_tree import BoxTree
from .geometry import corners, facet_corners, first_place

JOINING = (
    "Join the parts and mesh again: in Gmsh with BooleanFragments (occ.fragment in Python), "
    "elsewhere by imprinting and merging the bodies."
)

_GAP = 1e-4  # of the shortest edge; files round their coordinates
_RIM = 1e-2  # of a facet, left out so that parts may meet at its vertices and edges


def find_contact(mesh: Mesh, parts: Ints, cells: Ints, sides: Ints) -> str | None:
    """A sentence on a boundary facet that meets a cell of another part, if any does. Collective.

    `parts` has the part of each owned cell, and the boundary is the `sides` of `cells`.
    """
    facets = facet_corners(mesh, cells, sides)
    facets += _RIM * (facets.mean(axis=1, keepdims=True) - facets)
    solids = corners(mesh, slice(None))
    margin = _GAP * np.ptp(solids, axis=1).max(axis=1, keepdims=True)
    low, high = solids.min(axis=1) - margin, solids.max(axis=1) + margin

    boxes = mesh.comm.allgather((low.min(axis=0, initial=np.inf), high.max(0, initial=-np.inf)))
    starts, ends = facets.min(axis=1), facets.max(axis=1)
    ranks, sent = np.nonzero([((starts <= b) & (ends >= a)).all(axis=1) for a, b in boxes])
    router = Router(mesh.comm, ranks)
    facets, facet_parts = router.send(facets[sent]), router.send(parts[cells[sent]])

    touched = np.zeros(len(solids), dtype=bool)
    if len(facets):
        tree = BoxTree(low, high, parts)
        for batch in blocks(len(facets), 16):
            some = facets[batch]
            near, hit = tree.foreign_overlaps(some.min(1), some.max(1), facet_parts[batch])
            for pairs in blocks(len(near), 64):
                touched[hit[pairs][_meet(some[near[pairs]], solids[hit[pairs]])]] = True
    place = first_place(mesh.comm, solids[touched].mean(axis=1))
    return place and (
        "Two parts of the mesh touch or overlap without sharing nodes, so no flux crosses there, "
        f"{place}. {JOINING}"
    )


def _meet(first: Floats, second: Floats) -> Flags:
    """Whether no plane separates two convex hulls of points (pair, vertex, dim)."""
    first, second = first - second[:, :1], second - second[:, :1]
    edges = np.concatenate([_edges(first), _edges(second)], axis=1)
    match edges.shape[2]:
        case 1:
            axes = edges
        case 2:
            axes = edges[..., ::-1] * [1, -1]
        case _:
            i, j = np.triu_indices(edges.shape[1], 1)
            axes = np.cross(edges[:, i], edges[:, j])
    a, b = (axes @ hull.transpose(0, 2, 1) for hull in (first, second))
    gaps = np.maximum(a.min(axis=2) - b.max(axis=2), b.min(axis=2) - a.max(axis=2))
    least = _GAP * np.linalg.norm(edges, axis=2).min(axis=1, keepdims=True)
    return ~np.any(gaps > least * np.linalg.norm(axes, axis=2), axis=1)


def _edges(points: Floats) -> Floats:
    ends = np.array(list(combinations(range(points.shape[1]), 2)), dtype=int).reshape(-1, 2)
    return points[:, ends[:, 0]] - points[:, ends[:, 1]]
