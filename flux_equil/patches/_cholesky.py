"""Cholesky elimination of several matrices at once, within their common envelope.

Row i holds its columns ``first[i]`` to i, and column j of it is at ``origin[i] + j``. The last
row is the right-hand side. An unknown whose pivot is not positive is held at zero: this pads a
small system to the size of its batch, and removes an unknown that has `REMOVED` on its diagonal.
"""

from .._arrays import Floats, Ints
from .._jit import compiled, inlined
from ._lanes import Lanes, inverse_root, splat

REMOVED = -1e300


@compiled
def eliminate(matrix: Lanes, first: Ints, origin: Ints, rows: int, pivots: int) -> None:
    """Factorise the leading `pivots` columns in place, leaving the Schur complement behind."""
    for i in range(rows):
        row = matrix + origin[i]
        for j in range(first[i], i + 1):
            other = matrix + origin[j]
            k, end = max(first[i], first[j]), min(j, pivots)
            even, odd = row[j], splat(0.0)  # two sums hide the latency of one
            while k + 1 < end:
                even -= row[k] * other[k]
                odd -= row[k + 1] * other[k + 1]
                k += 2
            if k < end:
                even -= row[k] * other[k]
            entry = even + odd
            if j >= pivots:
                row[j] = entry
            elif j < i:
                row[j] = entry * other[j]
            else:
                row[j] = inverse_root(entry)


@compiled
def substitute(matrix: Lanes, first: Ints, origin: Ints, rows: int, pivots: int) -> None:
    """Turn the last row into the solution, given there the unknowns beyond `pivots`."""
    solution = matrix + origin[rows - 1]
    for i in range(rows - 2, -1, -1):
        row = matrix + origin[i]
        value = solution[i] * row[i] if i < pivots else solution[i]
        solution[i] = value
        for j in range(first[i], min(i, pivots)):
            solution[j] -= row[j] * value


@inlined
def multiply(table: Floats, vectors: Lanes, result: Lanes) -> None:
    """Apply one matrix to the vector of every lane."""
    for i in range(table.shape[0]):
        total = splat(0.0)
        for j in range(table.shape[1]):
            total += table[i, j] * vectors[j]
        result[i] = total
