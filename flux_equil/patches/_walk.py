"""Finding the cells, facets and facet-connected fans of vertex patches."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from .._jit import compiled, inlined
from ..data._boundary import DIRICHLET, NEUMANN
from ._lanes import LANES

OPENED, RELAXED = 1, 2


class PatchCells(NamedTuple):
    """The cells around the vertices whose patches are solved; each array has a row a cell."""

    vertices: Ints
    neighbours: Ints
    kinds: Ints
    volumes: Floats
    edge_weights: Floats
    #: The field to approximate, negated: (vertex * Bernstein function), dotted with hat gradients.
    target: Floats
    #: Integrals of the divergence that is asked for against Bernstein functions of degree m + 1.
    load: Floats
    #: One over (reaction * volume) where the divergence is relaxed, else 0.
    penalties: Floats
    #: The cell's row of `prescribed`, or -1 if its Neumann facets have zero flux.
    neumann_rows: Ints
    #: The frame coefficients on Neumann facets: (row, patch's vertex, frame).
    prescribed: Floats


class Stars(NamedTuple):
    """The corners at each vertex, as linked lists; corner k of a cell is number 4 * cell + k."""

    head: Ints
    following: Ints
    sizes: Ints
    #: OPENED and RELAXED flags for each vertex.
    variants: Ints
    #: For each corner, the index of its vertex order in `Orderings`.
    codes: Ints


class Batch(NamedTuple):
    """The patches that are solved together. A slot is a patch's place for one corner.

    A plan is a Batch with one more axis in front, for many batches.
    """

    #: (lane): the numbers of corners and of facets with a multiplier.
    corner_counts: Ints
    facet_counts: Ints
    #: (lane, slot)
    cells: Ints
    codes: Ints
    #: (lane, slot): at a fan's first slot, its last slot + 1 if only its own balance holds it.
    floating_until: Ints
    #: (lane, slot, side): the facet's number, or -1 on the Dirichlet part.
    facets: Ints
    #: (lane, facet, 2): 4 * slot + side from both cells; the second is -1 on the Neumann part.
    facet_ends: Ints
    #: (facet): the lowest facet that shares a cell with it, in any lane.
    reach: Ints


@compiled
def find_stars(cells: PatchCells, vertex_count: int) -> Stars:
    vertices, kinds, penalties = cells.vertices, cells.kinds, cells.penalties
    count, size = vertices.shape
    head = np.full(vertex_count, -1, dtype=np.int32)
    following = np.empty((count, 4), dtype=np.int32)
    sizes = np.zeros(vertex_count, dtype=np.int32)
    variants = np.zeros(vertex_count, dtype=np.uint8)
    codes = np.empty((count, 4), dtype=np.uint8)
    for cell in range(count):
        relaxed = RELAXED if penalties[cell] > 0 else 0
        for k in range(size):
            vertex = vertices[cell, k]
            following[cell, k] = head[vertex]
            head[vertex] = 4 * cell + k
            sizes[vertex] += 1
            variants[vertex] |= relaxed | (OPENED if kinds[cell, k] == DIRICHLET else 0)
            # The rank of (k, others by ascending vertex) among the lexicographic permutations.
            a = vertices[cell, 1 if k == 0 else 0]
            if size == 2:
                code = k
            else:
                b = vertices[cell, 2 if k <= 1 else 1]
                if size == 3:
                    code = 2 * k + (b < a)
                else:
                    c = vertices[cell, 3 if k <= 2 else 2]
                    from_a, from_b, from_c = c < b, 2 + (c < a), 4 + (b < a)
                    code = 6 * k + (from_a if a < min(b, c) else from_b if b < c else from_c)
            codes[cell, k] = code
    return Stars(head, following, sizes, variants, codes)


def plan_patches(
    cells: PatchCells, stars: Stars, order: Ints, patches: Ints, slot_of: Ints
) -> Batch:
    """Deal patches to batches. `slot_of` is scratch with an entry a cell, -1 between calls."""
    count, slots = -(-len(patches) // LANES), int(stars.sizes[patches].max())
    facets = slots * (order.shape[1] - 1)
    shapes = [(), (), (slots,), (slots,), (slots,), (slots, order.shape[1]), (facets, 2)]
    by_lane = [np.empty((count, LANES, *shape), dtype=np.int32) for shape in shapes]
    plan = Batch._make([*by_lane, np.empty((count, facets), dtype=np.int32)])
    _walk_all(cells, stars, order, patches, slot_of, plan)
    return plan


@inlined
def batch_of(plan: Batch, k: int) -> Batch:
    a, b, c, d, e, f, g, h = plan
    return Batch(a[k], b[k], c[k], d[k], e[k], f[k], g[k], h[k])


@compiled
def _walk_all(
    cells: PatchCells, stars: Stars, order: Ints, patches: Ints, slot_of: Ints, plan: Batch
) -> None:
    for k in range(len(plan.cells)):
        chosen, batch = patches[k * LANES : (k + 1) * LANES], batch_of(plan, k)
        # In each branch the compiler knows the size, and unrolls the loops over a cell's sides.
        size = order.shape[1]
        if size == 3:  # noqa: SIM114
            _walk(cells, stars, order, chosen, slot_of, batch, size)
        elif size == 4:
            _walk(cells, stars, order, chosen, slot_of, batch, size)
        else:
            _walk(cells, stars, order, chosen, slot_of, batch, size)


@inlined
def _walk(
    cells: PatchCells,
    stars: Stars,
    order: Ints,
    patches: Ints,
    slot_of: Ints,
    batch: Batch,
    size: int,
) -> None:
    """Fill a batch. Breadth-first numbering keeps the envelope of each patch's matrix narrow."""
    vertices, neighbours, kinds, penalties = (
        cells.vertices,
        cells.neighbours,
        cells.kinds,
        cells.penalties,
    )
    head, following, sizes, _, corner_codes = stars
    corner_counts, facet_counts, members, codes, floating_until, facets, ends, reach = batch
    corner_counts[:] = 0
    facet_counts[:] = 0
    widest = 0
    for lane in range(len(patches)):
        vertex = patches[lane]
        seed = head[vertex]
        found = slot = facet_count = 0
        while found < sizes[vertex]:
            while slot_of[seed >> 2] >= 0:
                seed = following[seed >> 2, seed & 3]
            members[lane, found], codes[lane, found] = seed >> 2, corner_codes[seed >> 2, seed & 3]
            slot_of[seed >> 2] = start = found
            found += 1
            anchored = False
            while slot < found:
                cell, code = members[lane, slot], codes[lane, slot]
                anchored |= kinds[cell, order[code, 0]] == DIRICHLET or penalties[cell] > 0
                floating_until[lane, slot] = 0
                lowest = facet_count
                for side in range(1, size):
                    local = order[code, side]
                    kind, other = kinds[cell, local], neighbours[cell, local]
                    if kind == DIRICHLET:
                        facets[lane, slot, side] = -1
                        anchored = True
                        continue
                    across = slot + 1 if kind == NEUMANN else slot_of[other]
                    if across < 0:
                        k = 0
                        for position in range(1, size):
                            k += position * (vertices[other, position] == vertex)
                        members[lane, found], codes[lane, found] = other, corner_codes[other, k]
                        slot_of[other] = across = found
                        found += 1
                    if across > slot:
                        facet = facet_count
                        facet_count += 1
                        ends[lane, facet, 0], ends[lane, facet, 1] = 4 * slot + side, -1
                        if facet == widest:
                            reach[facet] = facet
                            widest += 1
                    else:
                        facet = 0
                        for back in range(1, size):
                            behind = order[codes[lane, across], back]
                            facet += facets[lane, across, back] * (
                                neighbours[other, behind] == cell
                            )
                        ends[lane, facet, 1] = 4 * slot + side
                        lowest = min(lowest, facet)
                    facets[lane, slot, side] = facet
                for side in range(1, size):
                    facet = facets[lane, slot, side]
                    if facet >= 0:
                        reach[facet] = min(reach[facet], lowest)
                slot += 1
            floating_until[lane, start] = 0 if anchored else found
        for slot in range(found):
            slot_of[members[lane, slot]] = -1
        corner_counts[lane], facet_counts[lane] = found, facet_count
