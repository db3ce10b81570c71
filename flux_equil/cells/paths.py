"""Paths through the cells to a set of sinks, the same on any number of ranks."""

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..support.arrays import Flags, Floats, Ints
from ..support.jit import compiled
from ..support.mpi import global_any, global_max
from .adjacency import Adjacency

UNREACHED = np.iinfo(np.int32).max - 1


class PathsToBoundary:
    """The graph of the cells. All methods are collective.

    The `sides` of `cells` are those that another rank's cells lie across.
    """

    def __init__(self, comm: MPI.Comm, adjacency: Adjacency, cells: Ints, sides: Ints) -> None:
        self._comm = comm
        self._neighbours = adjacency.neighbours
        self._cells, self._sides = cells, sides
        self._router, self._arrivals = adjacency.links(self._cells, self._sides)

    def _across(self, values: Floats | Ints) -> Floats:
        """Swap values, one for each facet between ranks, with the other side."""
        swapped = np.empty(len(values))
        swapped[self._arrivals] = self._router.send(values.astype(float))
        return swapped

    def distances(self, sinks: Flags) -> Ints:
        """The number of facets between each cell and the nearest sink, or UNREACHED."""
        distances = np.full(len(sinks), UNREACHED, dtype=np.int32)
        seeds = np.flatnonzero(sinks)
        distances[seeds] = 0
        while global_any(self._comm, len(seeds)):
            _spread(self._neighbours, distances, seeds[np.argsort(distances[seeds], kind="stable")])
            offered = self._across(distances[self._cells]).astype(np.int32) + 1
            nearer = offered < distances[self._cells]
            np.minimum.at(distances, self._cells[nearer], offered[nearer])
            seeds = np.unique(self._cells[nearer])
        return distances

    def parts(self) -> tuple[int, Ints]:
        """The number of parts that share no facet, and the part of each cell."""
        count, pieces = _connected_pieces(self._neighbours)
        counts = self._comm.allgather(count)
        pieces += sum(counts[: self._comm.rank])
        own = pieces[self._cells]
        joints = np.unique(np.column_stack([own, self._across(own).astype(np.int64)]), axis=0)
        first, second = np.concatenate(self._comm.allgather(joints)).T
        graph = coo_array((np.ones(len(first)), (first, second)), shape=(sum(counts),) * 2)
        total, part_of_piece = connected_components(graph, directed=False)
        return total, part_of_piece[pieces]

    def flows(self, distances: Ints, supply: Floats) -> tuple[Floats, Floats]:
        """Pass each cell's supply on, in equal shares, to its neighbours nearer a sink.

        Returns the net outflow through each facet of each cell, and what each sink collects.
        """
        beyond = self._across(distances[self._cells])
        downhill = beyond < distances[self._cells]
        exits = np.zeros(self._neighbours.shape, dtype=bool)
        exits[self._cells[downhill], self._sides[downhill]] = True
        deepest = int(global_max(self._comm, distances))
        crossed = np.zeros(deepest + 1, dtype=bool)
        crossed[distances[self._cells[downhill]]] = True
        self._comm.Allreduce(MPI.IN_PLACE, crossed, op=MPI.LOR)

        order, starts = _by_level(distances, deepest)
        held, flows = supply.copy(), np.zeros(self._neighbours.shape)
        done = deepest + 1
        for level in [*np.flatnonzero(crossed)[::-1], 1]:
            cells = order[starts[level] : starts[done]]
            _pass_down(self._neighbours, distances, exits, cells, held, flows)
            if done > level:
                arriving = np.flatnonzero(
                    ~downhill & (beyond == level) & (distances[self._cells] < level)
                )
                inflow = self._across(flows[self._cells, self._sides])[arriving]
                flows[self._cells[arriving], self._sides[arriving]] = -inflow
                np.add.at(held, self._cells[arriving], inflow)
            done = level
        return flows, np.where(distances == 0, held, 0.0)


@compiled
def _spread(neighbours: Ints, distances: Ints, seeds: Ints) -> None:
    """Breadth-first search from seeds that are sorted by their distance."""
    queue = np.empty(len(distances), dtype=np.int32)
    seed_distances = distances[seeds]
    head = tail = seed = 0
    while head < tail or seed < len(seeds):
        if head < tail and (seed == len(seeds) or distances[queue[head]] <= seed_distances[seed]):
            cell = queue[head]
            head += 1
        else:
            cell = seeds[seed]
            seed += 1
        for side in range(neighbours.shape[1]):
            other = neighbours[cell, side]
            if other >= 0 and distances[other] > distances[cell] + 1:
                distances[other] = distances[cell] + 1
                queue[tail] = other
                tail += 1


@compiled
def _connected_pieces(neighbours: Ints) -> tuple[int, Ints]:
    """Number the connected pieces of one rank's cells, in the order of their first cells.

    Joining trees takes the cells as they lie in memory, which a search through them would not.
    """
    pieces = np.empty(len(neighbours), dtype=np.int32)  # at first an earlier cell of the piece
    for cell in range(len(neighbours)):
        pieces[cell] = root = cell
        for side in range(neighbours.shape[1]):
            other = neighbours[cell, side]
            if 0 <= other < cell:
                while pieces[other] != other:
                    pieces[other] = pieces[pieces[other]]
                    other = pieces[other]
                pieces[max(root, other)] = min(root, other)
                root = min(root, other)
    count = 0
    for cell in range(len(neighbours)):
        first = pieces[cell] == cell
        pieces[cell] = count if first else pieces[pieces[cell]]
        count += first
    return count, pieces


@compiled
def _by_level(distances: Ints, deepest: int) -> tuple[Ints, Ints]:
    starts = np.zeros(deepest + 3, dtype=np.int64)
    for distance in distances:
        starts[distance + 2] += 1
    for level in range(1, len(starts)):
        starts[level] += starts[level - 1]
    order = np.empty(len(distances), dtype=np.int32)
    for cell in range(len(distances)):
        order[starts[distances[cell] + 1]] = cell
        starts[distances[cell] + 1] += 1
    return order, starts


@compiled
def _pass_down(
    neighbours: Ints, distances: Ints, exits: Flags, cells: Ints, held: Floats, flows: Floats
) -> None:
    sides = neighbours.shape[1]
    for position in range(len(cells) - 1, -1, -1):
        cell = cells[position]
        ways = 0
        for side in range(sides):
            other = neighbours[cell, side]
            ways += exits[cell, side] or (other >= 0 and distances[other] < distances[cell])
        share = held[cell] / ways
        for side in range(sides):
            other = neighbours[cell, side]
            if exits[cell, side]:
                flows[cell, side] = share
            elif other >= 0 and distances[other] < distances[cell]:
                flows[cell, side] = share
                held[other] += share
                for back in range(sides):
                    if neighbours[other, back] == cell:
                        flows[other, back] = -share
