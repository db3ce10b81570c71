"""Repairing an inexact u_h by one P1 solve."""

from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._arrays import Floats
from .._collective import global_sum
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium
from ..schemes._forms import energy_form, load_form
from ..schemes._lagrange import dirichlet_condition
from ..schemes._linear import System


@dataclass(frozen=True)
class Correction:
    """A d in P1 for which the residual Res' of u_h + d vanishes on the hat functions.

    However inexact d is, ``||Res||^2 = ||Res'||^2 + 2 Res(d) - |||d|||^2`` in the dual norm.
    """

    d: CellPolynomial
    #: Cell values that add up to at least ``2 Res(d) - |||d|||^2``.
    squares: Floats


def p1_correction(medium: Medium, u: fem.Function, degree: int) -> Correction:
    problem, comm = medium.problem, medium.mesh.comm
    with _system(medium, degree) as system:
        test, d = ufl.TestFunction(system.space), fem.Function(system.space)
        form = load_form(problem, test, degree) - energy_form(problem, u, test, degree)
        load = fem.assemble_vector(fem.form(form))
        residual = load.array.copy()
        system.solve(load, d)
    polynomial = CellPolynomial.of(d)
    squares = medium.energies(polynomial)
    energy = global_sum(comm, squares)
    gain = 2 * global_sum(comm, residual @ d.x.array) - energy
    return Correction(polynomial, squares * np.maximum(gain / (energy or 1.0), 1.0))


def _system(medium: Medium, degree: int) -> AbstractContextManager[System]:
    """A problem that remembers keeps it while K, c and the Dirichlet part stay. Collective."""
    problem, comm = medium.problem, medium.mesh.comm

    def assembled() -> System:
        space = fem.functionspace(medium.mesh, ("Lagrange", 1))
        form = energy_form(problem, ufl.TrialFunction(space), ufl.TestFunction(space), degree)
        floating = medium.anchoring is not None and medium.anchoring.floating
        conditions = [dirichlet_condition(problem, space, homogeneous=True)]
        return System(form, space, conditions, None, floating=floating)

    def to_keep() -> System:
        PETSc.garbage_cleanup(comm)  # in parallel, PETSc frees a dropped solver only when told to
        return assembled()

    if not problem._memory.keeps:
        return closing(assembled())
    versions = [
        datum.recall("version", object) for datum in (problem._diffusion, problem._reaction)
    ]
    inputs = [np.array([*versions, degree, problem._rule_degree(degree)]), problem._boundary.kinds]
    return nullcontext(problem._memory.recall("correction", inputs, to_keep, comm))
