"""Repairing an inexact u_h by one P1 solve."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from .._arrays import Floats
from .._collective import global_sum
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium
from ..schemes._forms import energy_form, load_form
from ..schemes._lagrange import dirichlet_condition
from ..schemes._linear import solve_forms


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
    space = fem.functionspace(medium.mesh, ("Lagrange", 1))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    residual = load_form(problem, test, degree) - energy_form(problem, u, test, degree)
    d = fem.Function(space)
    solve_forms(
        energy_form(problem, trial, test, degree),
        residual,
        d,
        [dirichlet_condition(problem, space, homogeneous=True)],
        None,
        floating=medium.anchoring is not None and medium.anchoring.floating,
    )
    polynomial = CellPolynomial.of(d)
    squares = medium.energies(polynomial)
    energy = global_sum(comm, squares)
    gain = 2 * global_sum(comm, fem.assemble_vector(fem.form(residual)).array @ d.x.array) - energy
    return Correction(polynomial, squares * np.maximum(gain / (energy or 1.0), 1.0))
