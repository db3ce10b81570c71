"""The mixed problems on the vertex patches of quadrilaterals and hexahedra, LANES at once.

Each corner's inner unknowns are eliminated. That leaves the fluxes x through the facets at the
vertex, and a multiplier for each corner's balance.
"""

import zlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ...support.arrays import Flags, Floats, Ints
from ...support.jit import compiled, inlined, lean
from ...support.simd import LANES, Lanes, aligned, lanes, splat
from .box_tables import BoxTables
from .cholesky import REMOVED, Envelope, backward, eliminate, multiply, solve_in_envelope, triangle

#: The stiffness of a facet between two cells, and of one whose flux is prescribed.
SHARED, CLOSED = -1.0, -2.0
#: From so many unknowns in all corners on, it pays to compile a kernel for their sizes.
_SPECIALISED_FROM = 3_000_000


class BoxCells(NamedTuple):
    vertices: Ints
    #: The upper triangle of the metric, and then the penalty of a relaxed divergence, or zero.
    weights: Floats
    #: For each facet: SHARED, CLOSED, or the inverse of its conductance, which may be zero.
    stiffnesses: Floats
    #: (cell, corner, number), as in `box_tables`. The solution replaces it, with x for a.
    rows: Floats


class _Plan(NamedTuple):
    """Of one batch, with the lane last."""

    #: (slot): the corner, or -1.
    corners: Ints
    #: (slot, axis): the facet's place among the patch's, or -1; and whether the corner is the
    #: second to have it, plus 2 if it swaps the facet's axes.
    places: Ints
    views: Ints
    #: (slot): the first slot of its fan.
    fans: Ints
    #: (place): the facet's two other vertices next to the patch's, and the slot that brought it.
    keys: Ints


def solve_box_patches(cells: BoxCells, wanted: Flags, tables: BoxTables) -> None:
    """Those of the `wanted` vertices. The rows of other corners become zero."""
    starts, corners = _stars(cells.vertices, len(wanted))
    sizes = np.diff(starts) * wanted
    if len(patches := np.flatnonzero(sizes)):
        # Patches of one size share a batch, and those nearby follow each other.
        patches = patches[np.argsort(sizes[patches] + patches // 4096 * 256, kind="stable")]
        slots, dim, per_facet = int(sizes.max()), tables.sides.shape[1], tables.orders.shape[1]
        size, most = tables.interior + dim * per_facet, slots * (dim * per_facet + 1) + 1
        shapes = (slots,), (slots, dim), (slots, dim), (slots,), (slots * dim, 3)
        plan = _Plan(*(np.zeros((*shape, LANES), dtype=np.int64) for shape in shapes))
        indices = np.arange(max(most, size + 1))
        dense = Envelope(0, 0 * indices, indices * (indices + 1) // 2)
        lengths = slots * (size + 2) * (size + 1) // 2, most * (most + 1) // 2
        scratch = len(tables.forcing) + cells.rows.shape[2] + slots * (slots + 2) + 8
        work = [aligned(rows) for rows in (*lengths, scratch)]
        known = _sizes(cells, tables) if len(corners) * size >= _SPECIALISED_FROM else None
        _kernel(known)(cells, tables, patches, starts, corners, plan, dense, *work)
    if not wanted.all():
        cells.rows[~wanted[cells.vertices]] = 0.0


@compiled
def _stars(vertices: Ints, count: int) -> tuple[Ints, Ints]:
    """The corners at each vertex, one vertex after the other, and where they start."""
    flat, starts = vertices.ravel(), np.zeros(count + 2, dtype=np.int64)
    for vertex in flat:
        starts[vertex + 2] += 1
    for end in range(2, count + 2):
        starts[end] += starts[end - 1]
    corners = np.empty(len(flat), dtype=np.int64)
    for corner in range(len(flat)):
        corners[starts[flat[corner] + 1]] = corner
        starts[flat[corner] + 1] += 1
    return starts[:-1], corners


@inlined
def _sizes(cells: BoxCells, tables: BoxTables) -> tuple[int, ...]:
    widths = cells.vertices.shape[1:] + cells.weights.shape[1:] + cells.stiffnesses.shape[1:]
    maps = tables.matrix.shape + tables.forcing.shape + tables.signs.shape + tables.sides.shape
    counts = tables.free, tables.interior
    return counts + widths + cells.rows.shape[1:] + maps + tables.orders.shape


@cache
def _kernel(sizes: tuple[int, ...] | None) -> Callable[..., None]:
    """For tables of these `sizes`, or of any."""

    def kernel(
        cells: BoxCells,
        tables: BoxTables,
        patches: Ints,
        starts: Ints,
        corners: Ints,
        plan: _Plan,
        dense: Envelope,
        of_corners: Floats,
        of_patch: Floats,
        spare: Floats,
    ) -> None:
        # Never true. Behind this test, the compiler knows every size as a constant.
        if sizes is not None and _sizes(cells, tables) != sizes:
            return
        per_facet, system, scratch = tables.orders.shape[1], lanes(of_patch), lanes(spare)
        size = tables.interior + tables.sides.shape[1] * per_facet
        for first in range(0, len(patches), LANES):
            slots = facets = 0
            for lane in range(LANES):
                start = end = 0
                if first + lane < len(patches):
                    start, end = starts[patches[first + lane]], starts[patches[first + lane] + 1]
                facets = max(facets, _plan_patch(cells, tables, corners, start, end, plan, lane))
                slots = max(slots, end - start)
            count = facets * per_facet
            for entry in range(triangle(count + slots + 1)):
                system[entry] = splat(0.0)
            for slot in range(slots):
                corner = lanes(of_corners) + slot * triangle(size + 1)
                _condense(cells, tables, plan, slot, dense, corner, scratch)
                for lane in range(LANES):
                    _add_corner(cells, tables, plan, slot, lane, corner, system, count, slots)
            _solve_patch(cells, tables, plan, dense, system, count, slots, scratch)
            fluxes = system + triangle(count + slots)
            for slot in range(slots):
                corner = lanes(of_corners) + slot * triangle(size + 1)
                _recover(cells, tables, plan, slot, corner, fluxes, scratch)

    kernel.__qualname__ = f"kernel_{zlib.crc32(repr(sizes).encode()):x}"  # names its cache files
    return lean(kernel)


@inlined
def _plan_patch(
    cells: BoxCells, tables: BoxTables, corners: Ints, start: int, end: int, plan: _Plan, lane: int
) -> int:
    """Returns the number of facets with an unknown flux."""
    dim, count = tables.sides.shape[1], 0
    for slot in range(len(plan.corners)):
        plan.corners[slot, lane] = corners[start + slot] if start + slot < end else -1
        plan.fans[slot, lane] = slot
    for slot in range(end - start):
        cell, vertex = corners[start + slot] >> dim, corners[start + slot] & (1 << dim) - 1
        for axis in range(dim):
            stiffness = cells.stiffnesses[cell, tables.sides[vertex, axis]]
            a = cells.vertices[cell, vertex ^ (2 if axis == 0 else 1)]
            b = cells.vertices[cell, vertex ^ (2 if axis == 2 else 4)] if dim == 3 else a
            low, high, place = min(a, b), max(a, b), count
            if stiffness == SHARED:
                for known in range(count):
                    if plan.keys[known, 0, lane] == low and plan.keys[known, 1, lane] == high:
                        place = known
            plan.places[slot, axis, lane] = -1 if stiffness == CLOSED else place
            plan.views[slot, axis, lane] = (place < count) + 2 * (a > b)
            if place < count:
                own, other = plan.fans[slot, lane], plan.fans[plan.keys[place, 2, lane], lane]
                for member in range(slot + 1):
                    if plan.fans[member, lane] == max(own, other):
                        plan.fans[member, lane] = min(own, other)
            elif stiffness != CLOSED:
                plan.keys[count, 0, lane] = low if stiffness == SHARED else -1
                plan.keys[count, 1, lane], plan.keys[count, 2, lane] = high, slot
                count += 1
    return count


@inlined
def _condense(
    cells: BoxCells,
    tables: BoxTables,
    plan: _Plan,
    slot: int,
    dense: Envelope,
    corner: Lanes,
    scratch: Lanes,
) -> None:
    """Eliminate the inner unknowns. The right-hand side is the matrix's last row."""
    dim, entries, given = tables.sides.shape[1], tables.matrix.shape[1], tables.forcing.shape[1]
    size, data, products = len(tables.forcing) // entries, scratch + 7, scratch + (7 + given)
    for lane in range(LANES):
        member = max(plan.corners[slot, lane], 0)
        cell, vertex = member >> dim, member & (1 << dim) - 1
        for k in range(entries):
            scratch[k, lane] = cells.weights[cell, k] * tables.signs[vertex, k]
        penalty = cells.weights[cell, entries]
        scratch[entries, lane] = penalty if penalty > 0 else REMOVED
        for j in range(given):
            data[j, lane] = cells.rows[cell, vertex, tables.free + j]
    multiply(tables.matrix, scratch, corner)
    for i in range(tables.free, tables.interior):
        corner[triangle(i) + i] += scratch[entries]
    multiply(tables.forcing, data, products)
    right = corner + triangle(size)
    for i in range(size):
        total = splat(0.0)
        for k in range(entries):
            total += scratch[k] * products[i * entries + k]
        right[i] = total
    right[size] = splat(0.0)
    eliminate(corner, Envelope(size + 1, dense.first, dense.origin), tables.interior)


@inlined
def _add_corner(
    cells: BoxCells,
    tables: BoxTables,
    plan: _Plan,
    slot: int,
    lane: int,
    corner: Lanes,
    system: Lanes,
    count: int,
    slots: int,
) -> None:
    """The system has `count` rows for the fluxes, one for each slot, and its right-hand side."""
    dim, per_facet, member = tables.sides.shape[1], tables.orders.shape[1], plan.corners[slot, lane]
    if member < 0:
        return
    cell, vertex, width = member >> dim, member & (1 << dim) - 1, cells.rows.shape[2]
    balance, right = system + triangle(count + slot), system + triangle(count + slots)
    own_right = corner + triangle(tables.interior + dim * per_facet)
    right[count + slot, lane] = cells.rows[cell, vertex, width - 1]
    for axis in range(dim):
        right[count + slot, lane] -= cells.rows[cell, vertex, width - 1 - (dim - axis) * per_facet]
        place, view = plan.places[slot, axis, lane], plan.views[slot, axis, lane]
        if place < 0:
            continue
        sign, stiffness = 1 - 2 * (view & 1), cells.stiffnesses[cell, tables.sides[vertex, axis]]
        balance[place * per_facet, lane] = sign
        for i in range(per_facet):
            own = tables.interior + axis * per_facet + i
            row = place * per_facet + tables.orders[view >> 1, i]
            right[row, lane] += sign * own_right[own, lane]
            system[triangle(row) + row, lane] += max(stiffness, 0.0)
            for other in range(axis + 1):
                beside, seen = plan.places[slot, other, lane], plan.views[slot, other, lane]
                both = sign * (1 - 2 * (seen & 1))
                entries = corner + (triangle(own) + tables.interior + other * per_facet)
                for j in range((per_facet if other < axis else i + 1) * (beside >= 0)):
                    column = beside * per_facet + tables.orders[seen >> 1, j]
                    at = triangle(max(row, column)) + min(row, column)
                    system[at, lane] += both * entries[j, lane]


@inlined
def _solve_patch(
    cells: BoxCells,
    tables: BoxTables,
    plan: _Plan,
    dense: Envelope,
    system: Lanes,
    count: int,
    slots: int,
    scratch: Lanes,
) -> None:
    """Leave the fluxes in the right-hand side's place."""
    right, multipliers = system + triangle(count + slots), scratch + triangle(slots)
    for lane in range(LANES):
        _anchor(cells, tables, plan, lane, system, count, slots)
    eliminate(system, Envelope(count + slots + 1, dense.first, dense.origin), count)
    for i in range(slots):
        multipliers[i] = 0.0 - right[count + i]
        for j in range(i + 1):
            scratch[triangle(i) + j] = 0.0 - system[triangle(count + i) + count + j]
    of_balances = Envelope(slots, dense.first, dense.origin)
    eliminate(scratch, of_balances, slots)
    solve_in_envelope(scratch, of_balances, multipliers)
    for i in range(slots):
        row = system + triangle(count + i)
        for j in range(count):
            right[j] -= row[j] * multipliers[i]
    backward(system, 0, count, right)


@inlined
def _anchor(
    cells: BoxCells,
    tables: BoxTables,
    plan: _Plan,
    lane: int,
    system: Lanes,
    count: int,
    slots: int,
) -> None:
    """A floating fan shares what its data fail to balance, and drops one of its multipliers."""
    dim, right = tables.sides.shape[1], system + (triangle(count + slots) + count)
    for fan in range(slots):
        if plan.fans[fan, lane] != fan or plan.corners[fan, lane] < 0:
            continue
        floats, excess, members = True, 0.0, 0
        for slot in range(fan, slots):
            if plan.fans[slot, lane] == fan:
                member = plan.corners[slot, lane]
                cell, vertex = member >> dim, member & (1 << dim) - 1
                penalty = cells.weights[cell, tables.matrix.shape[1]]
                if penalty > 0:
                    system[triangle(count + slot) + count + slot, lane], floats = (
                        -1 / penalty,
                        False,
                    )
                for axis in range(dim):
                    floats &= cells.stiffnesses[cell, tables.sides[vertex, axis]] < 0
                excess, members = excess + right[slot, lane], members + 1
        if floats:
            system[triangle(count + fan) + count + fan, lane] = -REMOVED
            for slot in range(fan, slots):
                if plan.fans[slot, lane] == fan:
                    right[slot, lane] -= excess / members


@inlined
def _recover(
    cells: BoxCells,
    tables: BoxTables,
    plan: _Plan,
    slot: int,
    corner: Lanes,
    fluxes: Lanes,
    x: Lanes,
) -> None:
    dim, per_facet, interior = tables.sides.shape[1], tables.orders.shape[1], tables.interior
    size, width = interior + dim * per_facet, cells.rows.shape[2]
    for i in range(interior, size):
        x[i] = splat(0.0)
    for lane in range(LANES):
        for axis in range(dim * (plan.corners[slot, lane] >= 0)):
            place, view = plan.places[slot, axis, lane], plan.views[slot, axis, lane]
            for i in range(per_facet * (place >= 0)):
                flux = fluxes[place * per_facet + tables.orders[view >> 1, i], lane]
                x[interior + axis * per_facet + i, lane] = (1 - 2 * (view & 1)) * flux
    for j in range(interior):
        value = corner[triangle(size) + j]
        for i in range(interior, size):
            value -= corner[triangle(i) + j] * x[i]
        x[j] = value
    backward(corner, 0, interior, x)
    for lane in range(LANES):
        member = plan.corners[slot, lane]
        if member >= 0:
            cell, vertex = member >> dim, member & (1 << dim) - 1
            for j in range(interior):
                cells.rows[cell, vertex, j] += x[j, lane]
            for i in range(dim * per_facet):
                cells.rows[cell, vertex, width - 1 - dim * per_facet + i] = x[interior + i, lane]
