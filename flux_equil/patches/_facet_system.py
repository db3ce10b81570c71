"""The tuned kernel's steps from the corners' systems, through the multipliers, to the flux."""

from .._arrays import Floats, Ints
from .._jit import inlined
from ._cholesky import REMOVED, eliminate, multiply, substitute
from ._corner_tables import CornerTables, Orderings
from ._corners import Workspace
from ._lanes import LANES, lanes
from ._walk import Batch, PatchCells


@inlined
def assemble(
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


@inlined
def solve_multipliers(storage: Floats, first: Ints, origin: Ints, rows: int) -> None:
    eliminate(lanes(storage), first, origin, rows, rows - 1)
    substitute(lanes(storage), first, origin, rows, rows - 1)


@inlined
def recover(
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


@inlined
def scatter(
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
