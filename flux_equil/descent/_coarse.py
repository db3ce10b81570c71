"""The multigrid part of the preconditioner, which works on the vertices alone.

For a Lagrange space it is the P1 subspace. For a Nédélec space it is one P1 problem for each
component, as in the auxiliary space method of Hiptmair and Xu; gradients have no curl, so their
part of that method is not needed.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import la
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import _simplex
from .._arrays import Floats, Ints, blocks
from .._collective import global_any
from ..meshes._geometry import facet_vertices, jacobians
from ..meshes._routing import Router, global_indices, owners
from ..schemes._linear import direct_options, linear_solver
from ._space import CellForm, CellSpace

_SHIFT = 1e-12  # relative to the diagonal: the constants may cost no energy
_DIRECT_LIMIT = {1: 10**7, 2: 20_000, 3: 5_000}  # vertices
_CYCLE = {"ksp_type": "preonly", "pc_type": "gamg"}


@contextmanager
def coarse_solver(
    space: CellSpace, on_hats: CellForm, tied: bool = False
) -> Iterator[Callable[[Floats], Floats]]:
    """Give the map from a residual to its correction. `on_hats` is the form on P1. Collective.

    Corrections vanish where the space is held; if `tied`, they are constant on each part of that.
    """
    mesh, comm = space.mesh, space.mesh.comm
    vertex_map = mesh.topology.index_map(0)
    unknowns = _vertex_unknowns(space, tied)
    small = vertex_map.size_global <= _DIRECT_LIMIT[mesh.topology.dim]
    with ExitStack() as stack:

        def kept[T: PETSc.Object](item: T) -> T:
            stack.callback(item.destroy)
            return item

        matrix = kept(_vertex_matrix(space, on_hats, unknowns))
        solver = stack.enter_context(
            linear_solver(matrix, direct_options(comm) if small else _CYCLE)
        )
        right, answer = map(kept, matrix.createVecs())
        local = kept(PETSc.Vec().createSeq(len(unknowns), comm=MPI.COMM_SELF))
        indices = np.maximum(unknowns, 0).astype(PETSc.IntType)
        wanted = kept(PETSc.IS().createGeneral(indices, comm=MPI.COMM_SELF))
        fetch = kept(PETSc.Scatter().create(right, wanted, local, None))
        embeddings, active = _embeddings(space), unknowns >= 0

        def correct(residual: Floats) -> Floats:
            shared = space.with_ghosts(residual).copy()
            total = np.zeros(len(shared))
            for embedding in embeddings:
                local.array[:] = active * (embedding.T @ shared)
                right.zeroEntries()
                fetch.scatter(local, right, addv=True, mode=PETSc.ScatterMode.REVERSE)
                solver.solve(right, answer)
                fetch.scatter(answer, local)
                total += embedding @ (active * local.array_r)
            return space.to_owners(total)

        yield correct


def _embeddings(space: CellSpace) -> list[sparse.csr_array]:
    """Interpolate the hat functions, times each unit vector if the space has vectors.

    Any cell of an unknown gives its row. Ranks that have one share the row equally.
    """
    mesh, element, vertices = space.mesh, space.element, space.problem._adjacency.vertices
    count, width = space.dofs.shape
    place = np.full(space.size + space.index_map.num_ghosts, -1)
    place[space.dofs.ravel()] = np.arange(count * width)
    seen = np.flatnonzero(place >= 0)
    cells, functions = np.divmod(place[seen], width)
    shares = 1 / space.with_ghosts(space.to_owners(place >= 0))[seen, None]

    hats = _simplex.barycentric(element.points)
    table = element.interpolation_matrix.reshape(width, element.value_size, -1) @ hats
    table[np.abs(table) < 1e-13] = 0.0
    if element.value_size == 1:
        rows = table[functions]
    else:  # the covariant Piola map
        rows = np.empty((len(seen), *table.shape[1:]))
        order = np.argsort(cells, kind="stable")
        for block in blocks(count, table.size):
            chosen = order[slice(*np.searchsorted(cells, [block.start, block.stop], sorter=order))]
            values = np.einsum("cxr,frv->cfxv", jacobians(mesh, block), table, optimize=True)
            values = space.oriented(values.reshape(len(values), width, -1), block)
            picked = values[cells[chosen] - block.start, functions[chosen]]
            rows[chosen] = picked.reshape(-1, *table.shape[1:])
    starts = np.concatenate([[0], np.cumsum(place >= 0)]) * vertices.shape[1]
    vertex_map = mesh.topology.index_map(0)
    shape = (len(place), vertex_map.size_local + vertex_map.num_ghosts)
    columns = np.take(vertices, cells, axis=0).ravel()
    return [
        sparse.csr_array(((rows[:, axis] * shares).ravel(), columns, starts), shape=shape)
        for axis in range(element.value_size)
    ]


def _vertex_matrix(space: CellSpace, form: CellForm, unknowns: Ints) -> PETSc.Mat:
    vertices, vertex_map = space.problem._adjacency.vertices, space.mesh.topology.index_map(0)
    first, second = np.triu_indices(vertices.shape[1])
    halves = form.tables[:, first, second] * np.where(first == second, (1 + _SHIFT) / 2, 1.0)
    places = (vertices[:, first].ravel(), vertices[:, second].ravel())
    upper = sparse.csr_array(
        ((form.weights.T @ halves).ravel(), places), shape=(len(unknowns),) * 2
    )
    entries = (upper + upper.T).tocoo()
    owned = np.arange(*vertex_map.local_range)
    idle = owned[unknowns[: len(owned)] != owned]
    rows, columns = (
        np.concatenate([unknowns[side], idle]).astype(PETSc.IntType) for side in entries.coords
    )
    matrix = PETSc.Mat().create(space.mesh.comm)
    matrix.setSizes([(len(owned), vertex_map.size_global)] * 2)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(rows, columns)  # PETSc skips negative indices
    matrix.setValuesCOO(np.concatenate([entries.data, np.ones(len(idle))]))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _vertex_unknowns(space: CellSpace, tied: bool) -> Ints:
    """The global unknown of each local vertex, or -1 if it has none."""
    mesh, (cells, sides) = space.mesh, space.held
    vertex_map = mesh.topology.index_map(0)
    facets = space.problem._adjacency.vertices[cells[:, None], facet_vertices(mesh)[sides]]
    labels = la.vector(vertex_map, dtype=np.int64)
    labels.array[:] = global_indices(vertex_map, np.arange(len(labels.array)))
    held, ends = np.unique(facets, return_inverse=True)
    ends = ends.reshape(facets.shape)
    links = (np.ones(len(ends)), (ends[:, 0], ends[:, -1]))
    parts = connected_components(sparse.csr_array(links, shape=(len(held),) * 2), directed=False)[1]
    router = Router(mesh.comm, owners(vertex_map, held))
    arrivals = router.send(labels.array[held]) - vertex_map.local_range[0]
    while True:  # a part's lowest label crosses one more rank in each round
        before = labels.array[held]
        lowest = np.full(len(held), vertex_map.size_global if tied else -1)
        np.minimum.at(lowest, parts, before)
        np.minimum.at(labels.array, arrivals, router.send(lowest[parts]))
        labels.scatter_forward()
        if not global_any(mesh.comm, labels.array[held] != before):
            return labels.array.copy()
