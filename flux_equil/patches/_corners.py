"""The tuned kernel's steps from the cells' data to each corner's condensed system."""

from typing import NamedTuple

from .._arrays import Floats, Ints
from .._jit import inlined
from ..data._boundary import DIRICHLET
from ._cholesky import REMOVED, eliminate, multiply
from ._corner_tables import CornerTables, Orderings
from ._lanes import LANES, lanes, splat
from ._walk import Batch, PatchCells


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


@inlined
def gather(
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


@inlined
def balance(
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


@inlined
def condense(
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
