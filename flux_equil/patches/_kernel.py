"""The tuned solver of the mixed problems on vertex patches, in RT_m.

The problems are hybridised: each corner's flux is eliminated, which leaves a small, sparse,
positive definite system for multipliers on the facets through the vertex. LANES patches of any
shapes are solved at once, one in each SIMD lane.
"""

import zlib
from collections.abc import Callable
from functools import cache

import numpy as np

from .._arrays import Floats, Ints
from .._jit import compiled, inlined
from ._corner_tables import CornerTables, Orderings
from ._corners import Workspace, balance, condense, gather
from ._facet_system import assemble, recover, scatter, solve_multipliers
from ._lanes import LANES
from ._walk import Batch, PatchCells, batch_of


def solve_patches(
    cells: PatchCells,
    order: Orderings,
    tables: CornerTables,
    plan: Batch,
    out: Floats,
    specialise: bool,
) -> None:
    """Add to `out` the frame coefficients of the fluxes of patches that share their tables.

    To `specialise` is to compile the kernel for the tables' sizes: a quarter faster.
    """
    slots, rows = plan.cells.shape[2], tables.size + len(tables.traces) + 1
    work = Workspace(
        weights=_aligned(slots, order.edges.shape[1] + 1),
        data=_aligned(slots, tables.divergence.shape[1]),
        systems=_aligned(slots, rows * (rows + 1) // 2),
        fluxes=_aligned(slots, len(tables.to_frame)),
        scratch=_aligned(1, len(tables.forcing) + sum(tables.to_frame.shape))[0],
    )
    arguments = (cells, order, tables, plan, work, out)
    (_specialised(_sizes(*arguments)) if specialise else _solve_batches)(*arguments)


def _aligned(slots: int, numbers: int) -> Floats:
    size = slots * numbers * LANES
    padded = np.zeros(size + LANES)
    start = -padded.ctypes.data % (8 * LANES) // 8
    return padded[start : start + size].reshape(slots, numbers, LANES)


@cache
def _specialised(sizes: tuple[int, ...]) -> Callable[..., None]:
    def kernel(
        cells: PatchCells,
        order: Orderings,
        tables: CornerTables,
        plan: Batch,
        work: Workspace,
        out: Floats,
    ) -> None:
        # Always true. Behind this test, the compiler knows every size as a constant.
        if _sizes(cells, order, tables, plan, work, out) == sizes:
            _solve_batches(cells, order, tables, plan, work, out)

    kernel.__qualname__ = f"kernel_{zlib.crc32(repr(sizes).encode()):x}"  # names its cache files
    return compiled(kernel)


@inlined
def _sizes(
    cells: PatchCells,
    order: Orderings,
    tables: CornerTables,
    plan: Batch,
    work: Workspace,
    out: Floats,
) -> tuple[int, ...]:
    counts = (tables.size, len(tables.opening), len(tables.relaxing), plan.facets.shape[3])
    widths = (cells.edge_weights.shape[1], cells.target.shape[1], cells.load.shape[1], out.shape[1])
    spaces = (
        work.weights.shape[1],
        work.data.shape[1],
        work.systems.shape[1],
        work.fluxes.shape[1],
    )
    orders = order.vertices.shape + order.edges.shape + order.target.shape + order.load.shape
    maps = (
        tables.divergence.shape + tables.matrix.shape + tables.traces.shape + tables.forcing.shape
    )
    frames = tables.to_frame.shape + tables.facet_members.shape + order.frame.shape
    return counts + widths + spaces + orders + maps + frames + tables.particular_traces.shape


@inlined
def _solve_batches(
    cells: PatchCells,
    order: Orderings,
    tables: CornerTables,
    plan: Batch,
    work: Workspace,
    out: Floats,
) -> None:
    per_facet = tables.facet_members.shape[1]
    corner_first, corner_origin = _corner_envelope(tables)
    first = np.empty(plan.reach.shape[1] * per_facet + 1, dtype=np.int64)
    origin = np.empty_like(first)
    matrix = np.empty((0, LANES))
    for index in range(len(plan.cells)):
        batch = batch_of(plan, index)
        rows = batch.facet_counts.max() * per_facet + 1
        entries = 0
        for i in range(rows):
            first[i] = batch.reach[i // per_facet] * per_facet if i < rows - 1 else 0
            origin[i] = entries - first[i]
            entries += i + 1 - first[i]
        if entries > len(matrix):
            matrix = np.empty((2 * entries, LANES))
        gather(cells, order, tables, batch, work)
        balance(cells, order, tables, batch, work)
        condense(cells, order, tables, batch, work, corner_first, corner_origin)
        assemble(cells, order, tables, batch, work, corner_origin, matrix, origin, rows)
        solve_multipliers(matrix, first, origin, rows)
        recover(tables, batch, work, corner_first, corner_origin, matrix, origin[rows - 1])
        scatter(cells, order, tables, batch, work, out)


@inlined
def _corner_envelope(tables: CornerTables) -> tuple[Ints, Ints]:
    rows = np.arange(tables.size + len(tables.traces) + 1)
    first = np.zeros(len(rows), dtype=np.int64)
    for i in range(len(tables.traces)):
        column = 0
        while column < tables.size and tables.traces[i, column] == 0:
            column += 1
        first[tables.size + i] = column
    return first, rows * (rows + 1) // 2
