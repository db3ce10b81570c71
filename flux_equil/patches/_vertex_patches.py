"""Running the tuned kernel on all vertex patches of a distributed mesh."""

from collections.abc import Iterator

import numpy as np
from dolfinx.mesh import Mesh

from .._arrays import Flags, Floats, Ints, blocks
from .._memory import FORGETFUL, Memory
from ..meshes._adjacency import facing_cells
from ..meshes._routing import Router, global_indices, owners, row_labels
from ._corner_tables import corner_tables, orderings
from ._frame import frame_size
from ._kernel import solve_patches
from ._walk import OPENED, RELAXED, Batch, PatchCells, find_stars, plan_patches

_SPECIALISED_FROM = 300_000  # corners; below it the seconds of compilation would not pay


def equilibrate_vertex_patches(
    mesh: Mesh, cells: PatchCells, degree: int, target_degree: int, memory: Memory
) -> Floats:
    """The sum of the patch fluxes in RT_degree, as frame coefficients on the owned cells.

    A patch that spans ranks is solved by its vertex's owner, on copies of its cells. Collective.
    """
    vertex_map = mesh.topology.index_map(0)
    shared = np.zeros(vertex_map.size_local + vertex_map.num_ghosts, dtype=bool)
    if mesh.comm.size == 1:
        return _solve(cells, ~shared, degree, target_degree, memory)
    offset = vertex_map.local_range[0]
    foreign = np.unique(cells.vertices[cells.vertices >= vertex_map.size_local])
    claims = Router(mesh.comm, owners(vertex_map, foreign)).send(
        global_indices(vertex_map, foreign)
    )
    shared[vertex_map.size_local :] = shared[claims - offset] = True

    corners = np.flatnonzero(np.take(shared, cells.vertices))
    ranks = owners(vertex_map, cells.vertices.ravel()[corners])
    sent, ranks = np.divmod(
        np.unique(corners // cells.vertices.shape[1] * mesh.comm.size + ranks), mesh.comm.size
    )
    router = Router(mesh.comm, ranks)
    copies, numbers = _copies(router, cells, sent, global_indices(vertex_map, cells.vertices[sent]))

    fluxes = _solve(cells, ~shared, degree, target_degree, memory)
    pieces = _solve(copies, np.isin(numbers, claims), degree, target_degree)
    np.add.at(fluxes, sent, router.reply(pieces))
    return fluxes


def _copies(
    router: Router, cells: PatchCells, sent: Ints, vertices: Ints
) -> tuple[PatchCells, Ints]:
    """The received cells as a mesh of their own, and the global number of each of its vertices."""
    arrived = router.send(vertices)
    numbers, local = np.unique(arrived, return_inverse=True)
    local = local.reshape(arrived.shape).astype(np.int32)
    size = arrived.shape[1]
    sides = np.sort(local[:, [np.delete(np.arange(size), side) for side in range(size)]], axis=2)
    facets = row_labels(sides.reshape(-1, size - 1)).reshape(local.shape).astype(np.int32)

    rows = cells.neumann_rows[sent]
    loaded = router.send(rows >= 0)
    copies = PatchCells(
        vertices=local,
        neighbours=facing_cells(facets, facets.size),
        neumann_rows=np.where(loaded, np.cumsum(loaded) - 1, -1).astype(np.int32),
        prescribed=router.subset(rows >= 0).send(cells.prescribed[rows[rows >= 0]]),
        **{
            name: router.send(getattr(cells, name)[sent])
            for name in ("kinds", "volumes", "edge_weights", "target", "load", "penalties")
        },
    )
    return copies, numbers


def _solve(
    cells: PatchCells, wanted: Flags, degree: int, target_degree: int, memory: Memory = FORGETFUL
) -> Floats:
    dim = cells.vertices.shape[1] - 1
    fluxes = np.zeros((len(cells.volumes), frame_size(dim, degree)))
    order = orderings(dim, degree, target_degree)
    inputs = (cells.kinds, cells.penalties > 0)
    for variant, total, plan in memory.replay(
        "plans", inputs, _plans(cells, wanted, order.vertices)
    ):
        opened, relaxed = bool(variant & OPENED), bool(variant & RELAXED)
        tables = corner_tables(dim, degree, target_degree, opened, relaxed)
        solve_patches(cells, order, tables, plan, fluxes, total >= _SPECIALISED_FROM)
    return fluxes


def _plans(cells: PatchCells, wanted: Flags, order: Ints) -> Iterator[tuple[int, int, Batch]]:
    """Groups of nearby patches: their variant, how many corners have it, and their plan."""
    stars = find_stars(cells, len(wanted))
    slot_of = np.full(len(cells.volumes), -1, dtype=np.int32)
    wanted = wanted & (stars.sizes > 0)
    for variant in range((OPENED | RELAXED) + 1):
        patches = np.flatnonzero(wanted & (stars.variants == variant))
        total = int(stars.sizes[patches].sum())
        for block in blocks(len(patches), total // max(len(patches), 1)):
            by_size = patches[block][np.argsort(stars.sizes[patches[block]], kind="stable")]
            yield variant, total, plan_patches(cells, stars, order, by_size, slot_of)
