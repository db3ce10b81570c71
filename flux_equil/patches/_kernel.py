"""The tuned solver of the mixed problems on vertex patches, in RT_m.

The problems are hybridised: each corner's flux is eliminated, which leaves a small, sparse,
positive definite system for multipliers on the facets through the vertex. LANES patches of any
shapes are solved at once, one in each SIMD lane.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from .._jit import compiled
from ..data._boundary import DIRICHLET
from ._cholesky import REMOVED, eliminate, multiply, substitute
from ._corner_tables import CornerTables, Orderings
from ._lanes import LANES, lanes, splat
from ._walk import Batch, PatchCells, Stars, walk


class Workspace(NamedTuple):
    """Numbers of a batch's corners: shape (slot, number, lane)."""

    weights: Floats
    #: Target, then load; the load is overwritten by the divergence moments g.
    data: Floats
    #: The packed lower triangle over (basis, facet unknowns, right-hand side).
    systems: Floats
    fluxes: Floats
    #: (number, lane)
    scratch: Floats


def solve_patches(
    cells: PatchCells,
    stars: Stars,
    order: Orderings,
    tables: CornerTables,
    patches: Ints,
    out: Floats,
) -> None:
    """Add to `out` the frame coefficients of the fluxes of patches that share their tables."""
    slots = int(stars.sizes[patches].max(initial=0))
    facets = slots * order.vertices.shape[1]
    rows = tables.size + len(tables.traces) + 1
    batch = Batch(
        *(
            np.zeros(shape, dtype=np.int32)
            for shape in (
                LANES,
                LANES,
                *[(LANES, slots)] * 3,
                (LANES, slots, 4),
                (LANES, facets, 2),
                facets,
            )
        )
    )
    work = Workspace(
        weights=_aligned(slots, order.edges.shape[1] + 1),
        data=_aligned(slots, tables.divergence.shape[1]),
        systems=_aligned(slots, rows * (rows + 1) // 2),
        fluxes=_aligned(slots, len(tables.to_frame)),
        scratch=_aligned(1, len(tables.forcing) + sum(tables.to_frame.shape))[0],
    )
    _solve_batches(cells, stars, order, tables, patches, batch, work, out)


def _aligned(slots: int, numbers: int) -> Floats:
    size = slots * numbers * LANES
    padded = np.zeros(size + LANES)
    start = -padded.ctypes.data % (8 * LANES) // 8
    return padded[start : start + size].reshape(slots, numbers, LANES)


@compiled
def _solve_batches(
    cells: PatchCells,
    stars: Stars,
    order: Orderings,
    tables: CornerTables,
    patches: Ints,
    batch: Batch,
    work: Workspace,
    out: Floats,
) -> None:
    per_facet = tables.facet_members.shape[1]
    corner_first, corner_origin = _corner_envelope(tables)
    first = np.empty(len(batch.reach) * per_facet + 1, dtype=np.int64)
    origin = np.empty_like(first)
    matrix = np.empty((0, LANES))
    slot_of = np.full(len(cells.volumes), -1, dtype=np.int32)
    for start in range(0, len(patches), LANES):
        walk(cells, stars, order.vertices, patches[start : start + LANES], slot_of, batch)
        rows = batch.facet_counts.max() * per_facet + 1
        entries = 0
        for i in range(rows):
            first[i] = batch.reach[i // per_facet] * per_facet if i < rows - 1 else 0
            origin[i] = entries - first[i]
            entries += i + 1 - first[i]
        if entries > len(matrix):
            matrix = np.empty((2 * entries, LANES))
        _gather(cells, order, tables, batch, work)
        _balance(cells, order, tables, batch, work)
        _condense(cells, order, tables, batch, work, corner_first, corner_origin)
        _assemble(cells, order, tables, batch, work, corner_origin, matrix, origin, rows)
        _solve_multipliers(matrix, first, origin, rows)
        _recover(tables, batch, work, corner_first, corner_origin, matrix, origin[rows - 1])
        _scatter(cells, order, tables, batch, work, out)


@compiled
def _corner_envelope(tables: CornerTables) -> tuple[Ints, Ints]:
    rows = np.arange(tables.size + len(tables.traces) + 1)
    first = np.zeros(len(rows), dtype=np.int64)
    for i in range(len(tables.traces)):
        column = 0
        while column < tables.size and tables.traces[i, column] == 0:
            column += 1
        first[tables.size + i] = column
    return first, rows * (rows + 1) // 2


@compiled
def _gather(
    cells: PatchCells, order: Orderings, tables: CornerTables, batch: Batch, work: Workspace
) -> None:
    """Copy each corner's numbers into its lane, and turn its load into g."""
    edge_weights, target, load, penalties = (
        cells.edge_weights,
        cells.target,
        cells.load,
        cells.penalties,
    )
    edge_order, target_order, load_order = order.edges, order.target, order.load
    edges, targets, loads = edge_order.shape[1], target_order.shape[1], load_order.shape[1]
    counts, members, codes = batch.corner_counts, batch.cells, batch.codes
    scratch, to_divergence = lanes(work.scratch), tables.divergence
    all_weights, all_data = lanes(work.weights), lanes(work.data)
    for slot in range(counts.max()):
        weights, data = all_weights + slot * (edges + 1), all_data + slot * (targets + loads)
        for lane in range(LANES):
            # An idle lane repeats the first, which keeps its arithmetic harmless.
            source = lane if slot < counts[lane] else 0
            at = min(slot, counts[source] - 1)
            cell, code = members[source, at], codes[source, at]
            weights[edges, lane] = penalties[cell]
            for j in range(edges):
                weights[j, lane] = edge_weights[cell, edge_order[code, j]]
            for j in range(targets):
                data[j, lane] = target[cell, target_order[code, j]]
            for j in range(loads):
                data[targets + j, lane] = load[cell, load_order[code, j]]
        multiply(to_divergence, data, scratch)
        for j in range(loads):
            data[targets + j] = scratch[j]


@compiled
def _balance(
    cells: PatchCells, order: Orderings, tables: CornerTables, batch: Batch, work: Workspace
) -> None:
    """Take from each floating fan the mean of what its data fail to balance.

    It vanishes for an exact Galerkin solution. The estimator finds the rest in the divergence.
    """
    volumes, neumann_rows, prescribed = cells.volumes, cells.neumann_rows, cells.prescribed
    members, floating_until, vertex_order = batch.cells, batch.floating_until, order.vertices
    counts, codes = batch.corner_counts, batch.codes
    width, loads = work.data.shape[1], order.load.shape[1]
    moments = lanes(work.data) + (width - loads)
    per_facet = tables.facet_members.shape[1]
    for lane in range(LANES):
        for start in range(counts[lane]):
            end = floating_until[lane, start]
            if end == 0:
                continue
            excess = volume = 0.0
            for slot in range(start, end):
                cell = members[lane, slot]
                volume += volumes[cell]
                for j in range(loads):
                    excess += moments[slot * width + j, lane]
                if neumann_rows[cell] >= 0:
                    vertex = vertex_order[codes[lane, slot], 0]
                    for j in range(prescribed.shape[2]):
                        excess -= prescribed[neumann_rows[cell], vertex, j] / per_facet
            density = excess / (volume * loads)
            for slot in range(start, end):
                share = density * volumes[members[lane, slot]]
                for j in range(loads):
                    moments[slot * width + j, lane] -= share


@compiled
def _condense(
    cells: PatchCells,
    order: Orderings,
    tables: CornerTables,
    batch: Batch,
    work: Workspace,
    first: Ints,
    origin: Ints,
) -> None:
    """Build each corner's system and eliminate its flux."""
    size, rows, edges = tables.size, len(origin), order.edges.shape[1]
    to_matrix, traces, to_forcing = tables.matrix, tables.traces, tables.forcing
    to_traces, opening, relaxing = tables.particular_traces, tables.opening, tables.relaxing
    kinds, vertex_order, members, codes = cells.kinds, order.vertices, batch.cells, batch.codes
    width, length = work.data.shape[1], work.systems.shape[1]
    all_weights, all_data, systems = lanes(work.weights), lanes(work.data), lanes(work.systems)
    scratch, counts = lanes(work.scratch), batch.corner_counts
    for slot in range(counts.max()):
        weights, data = all_weights + slot * (edges + 1), all_data + slot * width
        system = systems + slot * length
        multiply(to_matrix, weights, system)
        for i in range(size, rows - 1):
            row = system + origin[i]
            for j in range(first[i], i + 1):
                row[j] = traces[i - size, j] if j < size else 0.0
        right = system + origin[rows - 1]
        multiply(to_forcing, data, scratch)
        for i in range(size):
            total = splat(0.0)
            for edge in range(edges):
                total += weights[edge] * scratch[i * edges + edge]
            right[i] = total
        multiply(to_traces, data + (width - to_traces.shape[1]), right + size)
        right[rows - 1] = 0.0
        for lane in range(LANES if len(opening) + len(relaxing) else 0):
            if slot < counts[lane]:
                if kinds[members[lane, slot], vertex_order[codes[lane, slot], 0]] != DIRICHLET:
                    for i in opening:
                        system[origin[i] + i, lane] = REMOVED
                if weights[edges, lane] == 0:
                    for i in relaxing:
                        system[origin[i] + i, lane] = REMOVED
        eliminate(system, first, origin, rows, size)


@compiled
def _assemble(
    cells: PatchCells,
    order: Orderings,
    tables: CornerTables,
    batch: Batch,
    work: Workspace,
    corner_origin: Ints,
    storage: Floats,
    origin: Ints,
    rows: int,
) -> None:
    """Sum the corners' Schur complements, negated, into each patch's matrix."""
    matrix, systems, length = lanes(storage), lanes(work.systems), work.systems.shape[1]
    right = matrix + origin[rows - 1]
    for entry in range(origin[rows - 1] + rows):
        matrix[entry] = 0.0
    size, facet_members = tables.size, tables.facet_members
    sides, per_facet = facet_members.shape
    counts, facet_counts, members, codes, floating_until, facets, ends, _ = batch
    neumann_rows, prescribed = cells.neumann_rows, cells.prescribed
    vertex_order, frame_order = order.vertices, order.frame
    for lane in range(LANES):
        for slot in range(counts[lane]):
            system = systems + (slot * length + size)
            for side in range(1, sides):
                a = facets[lane, slot, side] * per_facet
                for i in range(per_facet if a >= 0 else 0):
                    local = (side - 1) * per_facet + i
                    right[a + i, lane] -= system[corner_origin[-1] + local, lane]
                    source, row = system + corner_origin[size + local], matrix + origin[a + i]
                    for other in range(1, side + 1):
                        b = facets[lane, slot, other] * per_facet
                        entries = source + (other - 1) * per_facet
                        if b > a:
                            for j in range(per_facet):
                                matrix[origin[b + j] + a + i, lane] -= entries[j, lane]
                        elif b >= 0:
                            for j in range(i + 1 if b == a else per_facet):
                                row[b + j, lane] -= entries[j, lane]
        for slot in range(counts[lane]):
            if floating_until[lane, slot]:  # the multipliers are fixed up to a constant
                pinned = 0
                for side in range(1, sides):
                    pinned = max(pinned, facets[lane, floating_until[lane, slot] - 1, side])
                matrix[origin[pinned * per_facet] + pinned * per_facet, lane] = REMOVED
        for facet in range(facet_counts[lane] if len(prescribed) else 0):
            slot, side = ends[lane, facet, 0] >> 2, ends[lane, facet, 0] & 3
            row_index, code = neumann_rows[members[lane, slot]], codes[lane, slot]
            if ends[lane, facet, 1] < 0 and row_index >= 0:
                for i in range(per_facet):
                    member = frame_order[code, facet_members[side, i]]
                    right[facet * per_facet + i, lane] -= prescribed[
                        row_index, vertex_order[code, 0], member
                    ]


@compiled
def _solve_multipliers(storage: Floats, first: Ints, origin: Ints, rows: int) -> None:
    eliminate(lanes(storage), first, origin, rows, rows - 1)
    substitute(lanes(storage), first, origin, rows, rows - 1)


@compiled
def _recover(
    tables: CornerTables,
    batch: Batch,
    work: Workspace,
    first: Ints,
    origin: Ints,
    storage: Floats,
    solution_start: int,
) -> None:
    """Find each corner's flux from the multipliers on its facets."""
    multipliers, scratch = lanes(storage) + solution_start, lanes(work.scratch)
    size, to_frame, facets, counts = tables.size, tables.to_frame, batch.facets, batch.corner_counts
    sides, per_facet = tables.facet_members.shape
    systems, all_data, fluxes = lanes(work.systems), lanes(work.data), lanes(work.fluxes)
    length, width, loads = work.systems.shape[1], work.data.shape[1], to_frame.shape[1] - size
    for slot in range(counts.max()):
        system = systems + slot * length
        unknowns = system + origin[-1]
        for lane in range(LANES):
            for side in range(1, sides):
                facet = facets[lane, slot, side] if slot < counts[lane] else -1
                for i in range(per_facet):
                    value = multipliers[facet * per_facet + i, lane] if facet >= 0 else 0.0
                    unknowns[size + (side - 1) * per_facet + i, lane] = value
        substitute(system, first, origin, len(origin), size)
        for i in range(size):
            scratch[i] = unknowns[i]
        for i in range(loads):
            scratch[size + i] = all_data[(slot + 1) * width - loads + i]
        multiply(to_frame, scratch, fluxes + slot * len(to_frame))


@compiled
def _scatter(
    cells: PatchCells,
    order: Orderings,
    tables: CornerTables,
    batch: Batch,
    work: Workspace,
    out: Floats,
) -> None:
    """Add the corners' fluxes to their cells, after making the normal components match exactly.

    An ill-conditioned patch then shows in the divergence, which the bound pays for.
    """
    fluxes, weights = lanes(work.fluxes), lanes(work.weights)
    length, stride, facet_members = (
        work.fluxes.shape[1],
        work.weights.shape[1],
        tables.facet_members,
    )
    counts, facet_counts, members, codes, _, _, ends, _ = batch
    neumann_rows, prescribed = cells.neumann_rows, cells.prescribed
    vertex_order, frame_order = order.vertices, order.frame
    for lane in range(LANES):
        for facet in range(facet_counts[lane]):
            kept, changed = ends[lane, facet, 0], ends[lane, facet, 1]
            if changed < 0:
                slot = kept >> 2
                row, code = neumann_rows[members[lane, slot]], codes[lane, slot]
                for i in range(facet_members.shape[1]):
                    member = facet_members[kept & 3, i]
                    value = (
                        prescribed[row, vertex_order[code, 0], frame_order[code, member]]
                        if row >= 0
                        else 0.0
                    )
                    fluxes[slot * length + member, lane] = value
                continue
            # The side with the much smaller diffusion has the smaller rounding error.
            if weights[(changed >> 2) * stride, lane] > 100 * weights[(kept >> 2) * stride, lane]:
                kept, changed = changed, kept
            source, copy = fluxes + (kept >> 2) * length, fluxes + (changed >> 2) * length
            for i in range(facet_members.shape[1]):
                copy[facet_members[changed & 3, i], lane] = -source[
                    facet_members[kept & 3, i], lane
                ]
        for slot in range(counts[lane]):
            cell, code, flux = members[lane, slot], codes[lane, slot], fluxes + slot * length
            for j in range(length):
                out[cell, frame_order[code, j]] += flux[j, lane]
