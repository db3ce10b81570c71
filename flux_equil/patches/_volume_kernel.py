"""Balancing every sub-cell of a dual volume by a walk, and improving the flux along cycles.

A spanning tree carries each sub-cell's excess to an outlet, or to the root. Each facet outside
the tree closes a cycle, and the flows about those cycles span the fields without divergence. A
2D volume has one cycle, and a 3D volume about seventy.
"""

import numpy as np

from .._arrays import Flags, Floats, Ints
from .._jit import compiled
from ._volumes import Volumes, net

_NEGLIGIBLE_PIVOT = 1e-14


def balanced(volumes: Volumes, flows: Floats, loads: Floats, sweeps: int = 0) -> Floats:
    """`Volumes.minimised`; or, with `sweeps`, so many rounds of one cycle at a time."""
    order, starts = volumes.members
    if sweeps:  # the result depends on the order, so take one that no partition changes
        weights = np.sin(np.arange(1.0, volumes.arms[:1].size + 1))
        heights = volumes.arms.reshape(len(order), len(weights)) @ weights
        order = np.lexsort((heights, volumes.parts))
    excess = loads - net(flows)
    excess -= volumes.stranded(excess)
    flows = np.array(flows, order="C")
    arms = np.ascontiguousarray(volumes.arms)
    _balance(order, starts, volumes.partners, volumes.outlets, arms, excess, flows, sweeps)
    return flows


@compiled
def _balance(
    order: Ints,
    starts: Ints,
    partners: Ints,
    outlets: Flags,
    arms: Floats,
    excess: Floats,
    flows: Floats,
    sweeps: int,
) -> None:
    width, dim = arms.shape[1], arms.shape[2]
    most = 1
    for part in range(len(starts) - 1):
        most = max(most, starts[part + 1] - starts[part])
    most_cycles = most * width // 2 + 1
    slots = np.empty(len(order), dtype=np.int64)
    # By place in the tree: the sub-cell, its parent, their facets, and the cycles that cross it.
    tree = np.empty((5, most), dtype=np.int64)
    queue, parent, up, down, crossed = tree[0], tree[1], tree[2], tree[3], tree[4]
    crossings = np.empty((most, most_cycles, 3), dtype=np.int64)
    fields = np.empty((most_cycles + 1, dim))
    matrix = np.empty((most_cycles + 2, most_cycles))
    right, amounts = matrix[-2], matrix[-1]

    for part in range(len(starts) - 1):
        size = 0
        for place in range(starts[part], starts[part + 1]):
            cell = order[place]
            slots[cell], crossed[place - starts[part]] = -1, 0
            for side in range(width):
                if outlets[cell, side] and slots[cell] < 0:
                    queue[size], parent[size], up[size], slots[cell] = cell, -1, side, size
                    size += 1
        if size == 0:
            queue[0], parent[0], up[0], size = order[starts[part]], -1, -1, 1
            slots[queue[0]] = 0

        cycles = head = 0
        while head < size:
            for side in range(width):
                other, back = divmod(partners[queue[head], side], width)
                if side == up[head] or (other < 0 and not outlets[queue[head], side]):
                    continue
                if other >= 0 and slots[other] < 0:
                    queue[size], parent[size], up[size], down[size] = other, head, back, side
                    slots[other] = size
                    size += 1
                elif other < 0 or slots[other] > head:
                    # Climb from both ends until they meet, if only outside the domain.
                    a, leave, b, enter = head, side, slots[other] if other >= 0 else -1, back
                    while a >= 0 or b >= 0:
                        at = max(a, b)
                        crossings[at, crossed[at], 0] = cycles
                        crossings[at, crossed[at], 1] = up[a] if a > b else enter
                        crossings[at, crossed[at], 2] = up[b] if b > a else leave
                        crossed[at] += 1
                        if a == b:
                            break
                        if a > b:
                            a, leave = parent[a], down[a]
                        else:
                            b, enter = parent[b], down[b]
                    cycles += 1
            head += 1

        for at in range(size - 1, -1, -1):
            cell = queue[at]
            if up[at] >= 0:
                flows[cell, up[at]] += excess[cell]
            if parent[at] >= 0:
                flows[queue[parent[at]], down[at]] -= excess[cell]
                excess[queue[parent[at]]] += excess[cell]

        for i in range(cycles):
            right[i] = 0.0
            for j in range(i + 1):
                matrix[i, j] = 0.0
        for at in range(size):
            cell = queue[at]
            for x in range(dim):
                mean = 0.0
                for side in range(width):
                    mean += flows[cell, side] * arms[cell, side, x]
                fields[-1, x] = mean
            for m in range(crossed[at]):
                i = crossings[at, m, 0]
                for x in range(dim):
                    fields[m, x] = arms[cell, crossings[at, m, 2], x]
                    fields[m, x] -= arms[cell, crossings[at, m, 1], x]
                    right[i] -= fields[m, x] * fields[-1, x]
                for n in range(m + 1):
                    product = 0.0
                    for x in range(dim):
                        product += fields[m, x] * fields[n, x]
                    matrix[i, crossings[at, n, 0]] += product
        _minimise(matrix, right, amounts, cycles, sweeps)
        for at in range(size):
            for m in range(crossed[at]):
                flows[queue[at], crossings[at, m, 1]] -= amounts[crossings[at, m, 0]]
                flows[queue[at], crossings[at, m, 2]] += amounts[crossings[at, m, 0]]


@compiled
def _minimise(matrix: Floats, right: Floats, amounts: Floats, count: int, sweeps: int) -> None:
    """Gauss-Seidel, or Cholesky, on the lower triangle. Any amounts keep the flux balanced."""
    for i in range(count):
        amounts[i] = 0.0
    for _ in range(sweeps):
        for i in range(count):
            value = right[i]
            for j in range(count):
                value -= matrix[max(i, j), min(i, j)] * amounts[j]
            amounts[i] += value / matrix[i, i]
    if sweeps:
        return
    for i in range(count):
        pivot, value = matrix[i, i], right[i]
        for j in range(i):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            entry *= matrix[j, j]
            matrix[i, j] = entry
            pivot -= entry * entry
            value -= entry * amounts[j]
        matrix[i, i] = 1 / np.sqrt(pivot) if pivot > _NEGLIGIBLE_PIVOT * matrix[i, i] else 0.0
        amounts[i] = value * matrix[i, i]
    for i in range(count - 1, -1, -1):
        amounts[i] *= matrix[i, i]
        for j in range(i):
            amounts[j] -= matrix[i, j] * amounts[i]
