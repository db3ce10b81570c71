"""The primal and the dual approximation, each with its equilibrated flux."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from .. import _simplex
from .._arrays import Floats
from .._collective import global_sum
from ..estimators._conforming import _TOLERATED_REMAINDER, bound_residual
from ..estimators._correction import p1_correction
from ..estimators._functionals import residual_moments
from ..fluxes._cell_flux import CellFlux, from_cell_values
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium
from ..fluxes._residual import Residual
from ..meshes._geometry import jacobians
from ..patches._frame import frame_polynomials
from ..schemes._forms import energy_form, load_form
from ..schemes._lagrange import dirichlet_condition
from ..schemes._linear import solve_forms
from ._dual import Dual

type Equilibration = Callable[[Residual], CellFlux]


@dataclass(frozen=True)
class Side:
    residual: Residual
    #: Its normal component may jump by the load of an interior facet.
    flux: CellFlux
    #: Cell values that add up to a bound of the residual's squared dual norm.
    squares: Floats
    #: As `residual_moments` gives them, with the loads of interior facets.
    moments: Floats

    @property
    def bound(self) -> float:
        return global_sum(self.residual.medium.mesh.comm, self.squares) ** 0.5


def primal_side(medium: Medium, u: fem.Function, degree: int, equilibrate: Equilibration) -> Side:
    """Any approximation serves to enclose Q(u), so an inexact one is simply improved."""
    polynomial = CellPolynomial.of(u)
    residual = Residual(medium, polynomial, degree)
    result = bound_residual(residual, flux := equilibrate(residual))
    size = global_sum(medium.mesh.comm, result.squares) ** 0.5
    if result.parts["remainder"] > _TOLERATED_REMAINDER * size:
        polynomial += p1_correction(medium, u, max(degree, polynomial.degree)).d
        residual = Residual(medium, polynomial, degree)
        result = bound_residual(residual, flux := equilibrate(residual))
    return Side(residual, flux, result.squares, residual_moments(residual))


def solve_dual(dual: Dual, medium: Medium, degree: int) -> fem.Function:
    problem, mesh = dual.problem, medium.mesh
    space = fem.functionspace(mesh, ("Lagrange", degree))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    load = load_form(problem, test, degree)
    if dual.flows is not None:
        values = jacobians(mesh, slice(None)) @ _theta(dual.flows) / medium.volumes[:, None, None]
        fields = fem.functionspace(mesh, ("DG", 1, (medium.dim,)))
        load += (
            ufl.dot(from_cell_values(fields, np.swapaxes(values, 1, 2)), ufl.grad(test)) * ufl.dx
        )
    z = fem.Function(space, name="dual")
    solve_forms(
        energy_form(problem, trial, test, degree),
        load,
        z,
        [dirichlet_condition(problem, space)],
        None,
        floating=medium.anchoring is not None and medium.anchoring.floating,
    )
    return z


def dual_side(
    dual: Dual, medium: Medium, z: fem.Function, degree: int, equilibrate: Equilibration
) -> Side:
    residual = driven = Residual(medium, CellPolynomial.of(z), degree)
    if dual.flows is None:
        flux = equilibrate(residual)
    else:
        # Equilibrate with K grad z_h - theta. Less theta, that flux has the jumps that the load
        # asks for, and the cell terms of a problem without it.
        dim, theta, driven = medium.dim, _theta(dual.flows), copy(residual)
        driven.target_degree = degree
        driven.target = residual.target @ _simplex.elevation(dim, residual.target_degree, degree)
        driven.target -= (
            _simplex.barycentric_gradients(dim) @ theta @ _simplex.elevation(dim, 1, degree)
        )
        flux = equilibrate(driven)
        flux = flux.plus(-theta, 1)
        residual.load = residual.load - (dual.flows.sum(axis=1) / residual.load.shape[1])[:, None]
    return Side(residual, flux, bound_residual(residual, flux).squares, residual_moments(driven))


def combination(primal: Side, dual: Side, a: float, b: float) -> Side:
    """``a primal + b dual``. Both must have the same quadrature rule."""
    first, second, residual = primal.residual, dual.residual, copy(primal.residual)
    residual.u = replace(first.u, coefficients=a * first.u.coefficients + b * second.u.coefficients)
    residual.target = a * first.target + b * second.target
    residual.load = a * first.load + b * second.load
    residual.load_tail = (abs(a) * first.load_tail**0.5 + abs(b) * second.load_tail**0.5) ** 2
    residual.neumann = replace(
        first.neumann, values=a * first.neumann.values + b * second.neumann.values
    )
    flux = replace(
        primal.flux, coefficients=a * primal.flux.coefficients + b * dual.flux.coefficients
    )
    squares = bound_residual(residual, flux).squares
    return Side(residual, flux, squares, a * primal.moments + b * dual.moments)


def _theta(flows: Floats) -> Floats:
    """The field in RT_0, in Piola coordinates: shape (cell, axis, vertex)."""
    return np.tensordot(flows, frame_polynomials(flows.shape[1] - 1, 0), 1)
