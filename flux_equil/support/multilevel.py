"""Conjugate gradients for Lagrange elements, with P1 as the coarse level and GAMG below it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .arrays import Flags, Floats, Ints
from .petsc_options import in_database

#: Gauss-Seidel needs no estimate of the spectrum, which graded meshes and contrasts spoil.
_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
#: Each rank sweeps on its own, which is sure to converge on two ranks only. On more, the cycle of
#: a higher degree is often indefinite unless its sweeps are scaled to the spectrum.
_SCALED_SMOOTHER = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "sor"}
#: Without a threshold, aggregates reach across jumps of the coefficient.
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.01}
_FULL_ACCURACY = 1e-12
#: The P1 part of an algebraic error unbalances the patches, and the bound overrates it. So it is
#: made smaller than the rest by this factor.
_BALANCE = 1e-3


@dataclass
class Convergence:
    """What the solves on a sequence of similar meshes have found out about the preconditioner."""

    #: The least Ritz value of the preconditioned matrix so far; None before the first solve.
    least_eigenvalue: float | None = None

    def residual_for(self, error: float) -> float:
        """The natural norm of the residual at which the energy error is about `error` or less."""
        return error * (self.least_eigenvalue or 1e-6) ** 0.5

    def note(self, eigenvalue: float) -> None:
        if eigenvalue > 0:
            self.least_eigenvalue = min(eigenvalue, self.least_eigenvalue or 1.0)


@dataclass(frozen=True)
class Shortcut:
    """Lets a solve start close to its result, and end when it is close enough."""

    #: Gives the owned unknowns of the first iterate.
    start: Callable[[fem.FunctionSpace], Floats]
    #: The algebraic error that may remain, in the energy norm.
    error: float
    convergence: Convergence


def has_levels(space: fem.FunctionSpace) -> bool:
    """Whether it is a continuous scalar Lagrange space, which holds the hat functions."""
    element = space.ufl_element()
    is_plain = not (element.is_mixed or element.reference_value_shape or element.discontinuous)
    return is_plain and element.element_family == basix.ElementFamily.P


class Multilevel:
    """The solver of a matrix on a scalar Lagrange space, with only a diagonal in `fixed` rows.

    `direct` has the options of a factorisation, for a P1 level of at most `small` unknowns. All
    methods are collective.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: fem.FunctionSpace,
        fixed: Flags,
        direct: dict[str, Any],
        small: int,
    ) -> None:
        self._matrix, self._fixed, self._objects = matrix, fixed, ExitStack()
        self._unknown, self._load = map(self._kept, matrix.createVecs())
        self._prolongation, coarse = None, matrix
        if space.element.basix_element.degree > 1:
            self._prolongation = self._kept(_hat_functions(space, self._fixed))
            coarse = self._kept(matrix.ptap(self._prolongation))
            coarse.setOption(PETSc.Mat.Option.SPD, True)
        multigrid = _prefixed("mg_levels_", _SMOOTHER) | _GAMG
        options = direct if coarse.getSize()[0] <= small else multigrid
        self._coarse = self._solver = self._conjugate_gradients(coarse)
        self._set_up(self._coarse, options | {"ksp_type": "cg"})
        if self._prolongation is not None:
            self._solver = self._conjugate_gradients(matrix)
            cycle = self._solver.getPC()
            cycle.setType("mg")
            cycle.setMGLevels(2)
            cycle.setMGInterpolation(1, self._prolongation)
            cycle.getMGCoarseSolve().setPC(self._coarse.getPC())
            # The levels exist already, so they would not take the prefix of their parent.
            smoother = cycle.getMGSmoother(1)
            smoother.setOperators(matrix)
            self._set_up(smoother, _SMOOTHER if matrix.comm.size <= 2 else _SCALED_SMOOTHER)
            self._set_up(self._solver, {})

    def close(self) -> None:
        self._objects.close()

    def solve(self, load: Floats, patience: int) -> tuple[Floats, int] | None:
        """The owned unknowns and the iterations; None unless `patience` of them were enough."""
        right, unknown = self._load, self._unknown
        right.array[:] = load
        return self._result(_iterate(self._solver, right, unknown, patience, None))

    def improve(
        self, start: Floats, load: Floats, patience: int, shortcut: Shortcut
    ) -> tuple[Floats, int] | None:
        """Likewise from `start`, until the error is as small as `shortcut` asks."""
        self._load.array[:] = load
        self._unknown.array[:] = np.where(self._fixed[: len(load)], 0.0, start)
        norm, hats = shortcut.convergence.residual_for(shortcut.error), self._prolongation
        step = self._kept(self._unknown.duplicate())
        share = _BALANCE if hats is None else 1.0
        converged = _iterate(self._solver, self._residual(), step, patience, share * norm)
        self._unknown.axpy(1.0, step)
        if self._solver.getIterationNumber() > 0:
            shortcut.convergence.note(self._solver.computeExtremeSingularValues()[1])
        if converged and hats is not None:
            step, right = (self._kept(hats.createVecRight()) for _ in range(2))
            hats.multTranspose(self._residual(), right)
            converged = _iterate(self._coarse, right, step, patience, _BALANCE * norm)
            hats.multAdd(step, self._unknown, self._unknown)
        return self._result(converged)

    def _residual(self) -> PETSc.Vec:
        residual = self._kept(self._load.duplicate())
        self._matrix.mult(self._unknown, residual)
        residual.aypx(-1.0, self._load)
        return residual

    def _result(self, converged: bool) -> tuple[Floats, int] | None:
        iterations = int(self._solver.getIterationNumber())
        return (self._unknown.array_r.copy(), iterations) if converged else None

    def _kept[T: PETSc.Object](self, made: T) -> T:
        self._objects.callback(made.destroy)
        return made

    def _conjugate_gradients(self, matrix: PETSc.Mat) -> PETSc.KSP:
        solver = self._kept(PETSc.KSP().create(matrix.comm))
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.setComputeSingularValues(True)
        return solver

    @staticmethod
    def _set_up(solver: PETSc.KSP, options: dict[str, Any]) -> None:
        with in_database(options) as prefix:
            solver.setOptionsPrefix(prefix)
            solver.setFromOptions()
            solver.setUp()


def _iterate(
    solver: PETSc.KSP, right: PETSc.Vec, unknown: PETSc.Vec, patience: int, norm: float | None
) -> bool:
    """From zero to full accuracy, or until the residual has this natural `norm`."""
    kinds = PETSc.KSP.NormType
    solver.setNormType(kinds.PRECONDITIONED if norm is None else kinds.NATURAL)
    solver.setTolerances(rtol=_FULL_ACCURACY, atol=norm or 0.0, max_it=patience)
    solver.solve(right, unknown)
    return bool(solver.getConvergedReason() > 0)


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in options.items()}


def owned_nodes(space: fem.FunctionSpace) -> tuple[Ints, Ints]:
    """For each owned unknown, an owned cell that has it and its local number there."""
    topology, index_map = space.mesh.topology, space.dofmap.index_map
    dofs = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    places = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    places[dofs.ravel()] = np.arange(dofs.size)
    return np.divmod(places[: index_map.size_local], dofs.shape[1])


def hats_at(cell: basix.CellType, points: Floats) -> Floats:
    """The hat functions of a reference cell: (point, vertex)."""
    values = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, points)[0, :, :, 0]
    return np.where(np.abs(values) < 1e-14, 0.0, values)


def _hat_functions(space: fem.FunctionSpace, fixed: Flags) -> PETSc.Mat:
    """The unknowns of each vertex's hat function, as columns. A fixed vertex has only its own."""
    mesh, element = space.mesh, space.element.basix_element
    topology, vertex_map = mesh.topology, mesh.topology.index_map(0)
    cells, nodes = owned_nodes(space)
    hats = hats_at(element.cell_type, element.points)
    rows, corners = np.nonzero((hats != 0)[nodes])
    cells, nodes = cells[rows], nodes[rows]
    at_vertex = space.dofmap.list[cells, np.ravel(element.entity_dofs[0])[corners]]
    kept = (rows == at_vertex) | ~(fixed[rows] | fixed[at_vertex])
    vertices = topology.connectivity(topology.dim, 0).array[cells * hats.shape[1] + corners]
    columns = np.asarray(vertex_map.local_to_global(vertices[kept]), dtype=PETSc.IntType)
    size = space.dofmap.index_map.size_local
    starts = np.append(0, np.cumsum(np.bincount(rows[kept], minlength=size)))
    return PETSc.Mat().createAIJ(
        ((size, None), (vertex_map.size_local, None)),
        csr=(starts.astype(PETSc.IntType), columns, hats[nodes, corners][kept]),
        comm=mesh.comm,
    )
