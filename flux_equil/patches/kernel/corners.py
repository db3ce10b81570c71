"""The tuned kernel's steps on one slot: from the cells' data to the traces, and to the flux."""

from typing import NamedTuple

import numpy as np

from ...support.arrays import Floats
from ...support.jit import generic, inlined
from ...support.simd import LANES, Lanes, column, splat
from .batching import Batch, PatchCells
from .cholesky import backward, forward, multiply, triangle
from .corner_tables import CornerTables, Orderings


class Workspace(NamedTuple):
    """Numbers of one batch, as views. A name in brackets says what each group of rows is for."""

    #: (slot): target, then load.
    data: Lanes
    #: (slot): y, then the divergence moments g.
    unknowns: Lanes
    #: (slot): the sum of g, less what leaves by Neumann facets.
    excess: Lanes
    #: (side, negative ones too): the outward flux.
    traces: Lanes
    #: (facet, from -1)
    multipliers: Lanes
    exchange: Lanes
    scratch: Lanes


class Slot(NamedTuple):
    """One slot's rows of the `Workspace`."""

    data: Lanes
    unknowns: Lanes
    excess: Lanes
    traces: Lanes
    #: What a step on this slot alone takes from, or leaves for, a step that moves single lanes.
    exchange: Lanes
    scratch: Lanes


class Corner(NamedTuple):
    """What the factorisation leaves for one slot, as views."""

    #: 1 if the slot belongs to the fan of the slot before, else 0.
    link: Lanes
    #: How much of its fan's excess each entry of g takes.
    share: Lanes
    #: Those of the edges, then the penalty if there is one. A patch's may lack a common factor.
    weights: Lanes
    #: The packed Cholesky factor of the basis functions' matrix.
    factor: Lanes


@inlined
def corner_length(tables: CornerTables) -> int:
    return 2 + tables.matrix.shape[1] + triangle(tables.size)


@generic
def corner_of(tables: CornerTables, corners: Lanes, slot: int) -> Corner:
    start = corners + slot * corner_length(tables)
    return Corner(start, start + 1, start + 2, start + (2 + tables.matrix.shape[1]))


@generic
def slot_of(tables: CornerTables, work: Workspace, slot: int) -> Slot:
    loads, targets = tables.divergence.shape
    return Slot(
        work.data + slot * (targets + loads),
        work.unknowns + slot * (tables.size + loads),
        work.excess + slot,
        work.traces + slot * len(tables.traces),
        work.exchange,
        work.scratch,
    )


@inlined
def gather(cells: PatchCells, order: Orderings, batch: Batch, work: Workspace, slot: int) -> None:
    """Copy each corner's data into its lane."""
    targets, loads = order.target.shape[1], order.load.shape[1]
    data, is_shared = work.data + slot * (targets + loads), cells.load.shape[1] == 1
    for lane in range(LANES):
        cell, code = np.uintp(batch.cells[slot, lane]), np.uintp(batch.codes[slot, lane])
        for j in range(targets):
            data[j, lane] = cells.target[cell, order.target[code, j]]
        for j in range(0 if is_shared else loads):
            data[targets + j, lane] = cells.load[cell, order.load[code, j]]
    if is_shared:
        load = column(cells.load, batch.cells[slot], 0)
        for j in range(loads):
            data[targets + j] = load


@inlined
def find_divergence(tables: CornerTables, own: Slot, corner: Corner) -> None:
    (loads, targets), g = tables.divergence.shape, own.unknowns + tables.size
    multiply(tables.divergence, own.data, g)
    for j in range(loads):
        g[j] += tables.hat_shares[j] * own.data[targets + j]
    own.excess[0] = _sum(g, loads)


@inlined
def sum_over_fans(tables: CornerTables, corners: Lanes, slots: int, values: Lanes) -> None:
    """Replace each slot's value by the sum over its fan."""
    for slot in range(1, slots):
        values[slot] += corner_of(tables, corners, slot).link[0] * values[slot - 1]
    for slot in range(slots - 1, 0, -1):
        link = corner_of(tables, corners, slot).link[0]
        values[slot - 1] = link * values[slot] + (1.0 - link) * values[slot - 1]


@inlined
def condense(tables: CornerTables, own: Slot, corner: Corner) -> None:
    """Find the traces of the flux without multipliers, and leave y half solved."""
    size, interior, y, scratch = tables.size, tables.interior, own.unknowns, own.scratch
    _balance(tables, own, corner)
    _find_forcing(tables, own, corner)
    forward(corner.factor, 0, size, y)
    for i in range(interior, size):
        scratch[i] = y[i]
    backward(corner.factor, interior, size, scratch)
    _traces(tables, scratch, y + size, own.traces)


@inlined
def _balance(tables: CornerTables, own: Slot, corner: Corner) -> None:
    """Take from a floating fan the mean of what its data fail to balance.

    It vanishes for an exact Galerkin solution. The estimator finds the rest in the divergence.
    """
    (loads, targets), g = tables.divergence.shape, own.unknowns + tables.size
    taken = corner.share[0] * own.excess[0]
    for j in range(loads):
        own.data[targets + j] = g[j] = g[j] - taken


@inlined
def _find_forcing(tables: CornerTables, own: Slot, corner: Corner) -> None:
    """Put the right-hand side in y's place."""
    edges = tables.edges
    multiply(tables.forcing, own.data, own.scratch)
    for i in range(tables.size):
        total = splat(0.0)
        for edge in range(edges):
            total += corner.weights[edge] * own.scratch[i * edges + edge]
        own.unknowns[i] = total


@inlined
def gather_multipliers(tables: CornerTables, batch: Batch, work: Workspace, slot: int) -> None:
    """Put those of the corner's facets into the exchange."""
    per_facet = len(tables.facet_inverse)
    for side in range(tables.dim):
        rows = batch.facets[slot * tables.dim + side] * per_facet
        for i in range(per_facet):
            work.exchange[side * per_facet + i] = (work.multipliers + i)[rows]


@inlined
def recover(tables: CornerTables, own: Slot, corner: Corner) -> None:
    """Find y and the traces from the multipliers in the exchange."""
    size, interior, count = tables.size, tables.interior, len(tables.traces)
    y, forces = own.unknowns, own.scratch
    for i in range(interior, size):
        force = own.exchange[i - interior] if i < interior + count - 1 else splat(0.0)
        forces[i] = force + tables.traces[count - 1, i] * own.exchange[count - 1]
    forward(corner.factor, interior, size, forces)
    for i in range(interior, size):
        y[i] -= forces[i]
    backward(corner.factor, 0, size, y)
    _traces(tables, y, y + size, own.traces)


@inlined
def complete(tables: CornerTables, own: Slot, corner: Corner) -> None:
    """Put the flux's coefficients other than the traces into the exchange."""
    multiply(tables.to_frame, own.unknowns, own.exchange)


@inlined
def scatter(tables: CornerTables, batch: Batch, work: Workspace, slot: int, out: Floats) -> None:
    """Add the corners' fluxes to their cells."""
    count, others, members = len(tables.traces), len(tables.to_frame), tables.members
    traces, rest = work.traces + slot * count, work.exchange
    for lane in range(LANES):
        if slot < batch.corner_counts[0, lane]:
            cell, code = np.uintp(batch.cells[slot, lane]), np.uintp(batch.codes[slot, lane])
            for j in range(count):
                out[cell, members[code, np.uintp(j)]] += traces[j, lane]
            for j in range(others):
                out[cell, members[code, np.uintp(count + j)]] += rest[j, lane]


@inlined
def _traces(tables: CornerTables, y: Lanes, g: Lanes, traces: Lanes) -> None:
    count = len(tables.traces)
    last = _sum(g, len(tables.divergence)) * len(tables.facet_inverse)
    for i in range(tables.interior, tables.size):
        last += tables.traces[count - 1, i] * y[i]
    for i in range(count - 1):
        traces[i] = y[tables.interior + i]
    traces[count - 1] = last


@inlined
def _sum(values: Lanes, count: int) -> Lanes:
    total = values[0]
    for j in range(1, count):
        total += values[j]
    return total
