"""Assembling a matrix whose cell matrices are weighted sums of a few tables.

It is several times as fast as a compiled form, most of whose time goes into finding the sparsity
pattern and searching in it. It also needs no C compiler.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from petsc4py import PETSc
from scipy.sparse import csr_array

from .arrays import Flags, Floats, Ints
from .jit import compiled
from .routing import Router, global_indices, owners
from .simd import LANES, lanes, splat


@dataclass(frozen=True)
class Tabulated:
    """A symmetric bilinear form on a scalar space whose cells need no transformation."""

    space: fem.FunctionSpace
    #: (owned cell, term)
    weights: Floats
    #: (term, test function, trial function)
    tables: Floats

    @property
    def _dofs(self) -> Ints:
        return np.array(self.space.dofmap.list[: len(self.weights)], dtype=np.int32, order="C")

    def matrix(self, fixed: Flags) -> PETSc.Mat:
        """With the rows and columns of the identity for the `fixed` local unknowns. Collective."""
        index_map = self.space.dofmap.index_map
        terms, width = self.tables.shape[:2]
        padded = np.pad(self.tables, ((0, 0), (0, 0), (0, -width % LANES)))
        tables = padded.reshape(terms, -1, LANES).transpose(1, 0, 2).copy()
        weights, entries = np.ascontiguousarray(self.weights), np.empty(padded.shape[2])
        starts, columns, values = _assemble(self._dofs, weights, tables, fixed, entries)
        # Of the ranks that share a fixed unknown, its owner gives the diagonal.
        values[starts[np.flatnonzero(fixed[: index_map.size_local])]] = 1.0
        if index_map.comm.size > 1:
            starts, columns, values = _at_owners(index_map, starts, columns, values)
        size = index_map.size_local, index_map.size_global
        rows = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False), values
        return PETSc.Mat().createAIJ((size, size), csr=rows, comm=index_map.comm)

    def lift(self, load: Floats, values: Floats) -> None:
        """Take the matrix times `values`, which are mostly zero, from a rank's assembled load."""
        if values.any():
            dofs = self._dofs
            cells = np.flatnonzero((values != 0)[dofs].any(axis=1))
            terms = np.tensordot(values[dofs[cells]], self.tables, (1, 2))
            parts = np.einsum("ct,cti->ci", self.weights[cells], terms)
            load -= np.bincount(dofs[cells].ravel(), parts.ravel(), len(load))


def _at_owners(
    index_map: IndexMap, starts: Ints, columns: Ints, values: Floats
) -> tuple[Ints, Ints, Floats]:
    """The owned rows with global columns, and with the other ranks' ghost rows added."""
    size = index_map.size_local
    numbers, end = global_indices(index_map, np.arange(len(starts) - 1)), starts[size]
    ghosts = np.repeat(np.arange(size, len(numbers)), np.diff(starts[size:]))
    router, shape = Router(index_map.comm, owners(index_map, ghosts)), (size, index_map.size_global)
    rows = router.send(numbers[ghosts]) - index_map.local_range[0]
    places = rows, router.send(numbers[columns[end:]])
    own = csr_array((values[:end], numbers[columns[:end]], starts[: size + 1]), shape)
    own.sort_indices()
    total = own + csr_array((router.send(values[end:]), places), shape)
    return total.indptr, total.indices, total.data


@compiled
def _assemble(
    dofs: Ints, weights: Floats, tables: Floats, fixed: Flags, entries: Floats
) -> tuple[Ints, Ints, Floats]:
    """Compressed rows. They are filled a column at a time, which leaves each of them sorted.

    `tables` is by (vector, term, lane). `entries` has room for the vectors of one test function.
    """
    size, width = len(fixed), dofs.shape[1]
    firsts, places = _places(dofs, size)
    starts, rows = _pattern(dofs, firsts, places, fixed)
    ends, terms, vectors = starts.copy(), tables.shape[1], len(entries) // LANES
    columns, values = np.empty(starts[size], dtype=np.int32), np.empty(starts[size])
    sums = np.zeros(size)
    for column in range(size):
        if fixed[column]:
            columns[starts[column]], values[starts[column]] = column, 0.0
            continue
        for index in range(firsts[column], firsts[column + 1]):
            cell, local = divmod(places[index], width)
            for vector in range(vectors):
                total, table = splat(0.0), lanes(tables) + (local * vectors + vector) * terms
                for term in range(terms):
                    total += weights[cell, term] * table[term]
                lanes(entries)[vector] = total
            for other in range(width):
                sums[np.uint32(dofs[cell, other])] += entries[other]
        for index in range(starts[column], starts[column + 1]):
            row = np.uint32(rows[np.uint64(index)])
            at = np.uint64(ends[row])
            columns[at], values[at] = column, sums[row]
            ends[row], sums[row] = ends[row] + 1, 0.0
    return starts, columns, values


@compiled
def _pattern(dofs: Ints, firsts: Ints, places: Ints, fixed: Flags) -> tuple[Ints, Ints]:
    """The free unknowns that share a cell with each free one, as unsorted compressed rows."""
    size, width = len(fixed), dofs.shape[1]
    latest, starts = np.full(size, -1, dtype=np.int32), np.zeros(size + 1, dtype=np.int64)
    rows = np.empty(dofs.size * width + size + 1, dtype=np.int32)  # most of it is never touched
    for column in range(size):
        end = starts[column] + fixed[column]
        for index in range(firsts[column], firsts[column + (not fixed[column])]):
            cell = places[index] // width
            for other in range(width):
                row = np.uint32(dofs[cell, other])
                rows[np.uint64(end)] = row
                end += (latest[row] != column) & (not fixed[row])
                latest[row] = column
        starts[column + 1] = end
    return starts, rows


@compiled
def _places(dofs: Ints, size: int) -> tuple[Ints, Ints]:
    """Where each unknown stands in the flattened `dofs`, as compressed rows."""
    flat, firsts = dofs.ravel(), np.zeros(size + 2, dtype=np.int64)
    for unknown in flat:
        firsts[unknown + 2] += 1
    for row in range(size):
        firsts[row + 2] += firsts[row + 1]
    places = np.empty(len(flat), dtype=np.int64)
    for place in range(len(flat)):
        places[firsts[flat[place] + 1]] = place
        firsts[flat[place] + 1] += 1
    return firsts, places
