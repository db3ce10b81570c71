"""The bound for primal hybrid elements: Oliari, Bösing, de Siqueira and Devloo, Theorem 1.

error^2 <= (||eta_F + eta_R + neumann|| + remainder)^2 + ||eta_NC + dirichlet||^2

It asks nothing of u_h and lambda_h, so it holds after an inexact solve too.
"""

import numpy as np

from .._arrays import Floats
from .._collective import global_norm
from ..data._boundary import NEUMANN
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._mapped_cells import MappedCells, combine
from ..fluxes._medium import Medium
from ..fluxes._multiplier_flux import MultiplierFlux
from ..fluxes._quadrilateral_medium import QuadrilateralMedium
from ..meshes._geometry import is_simplex, refuse_cells
from ..potentials._skeleton import skeleton_potential
from ..problem import Problem
from ..schemes._multipliers import FacetRule, cell_signs, facet_unknowns
from ..schemes._primal_hybrid import HybridSolution, require_supported
from ._dirichlet import dirichlet_squares
from ._estimate import Estimate
from ._quadrilateral_lifting import quadrilateral_dirichlet_squares
from ._remainder import added, remainder

_NEGLIGIBLE_REMAINDER = 0.001


def estimate_primal_hybrid(
    problem: Problem, solution: HybridSolution, *, patch_solver: str = "numba"
) -> Estimate:
    require_supported(problem)
    mesh, comm, degree = problem.mesh, problem.mesh.comm, solution.degree + solution.enrichment
    medium = Medium(problem) if is_simplex(mesh) else QuadrilateralMedium(problem)
    cells, space, count = (
        MappedCells(problem, degree),
        solution.u.function_space,
        len(medium.volumes),
    )
    nodal = solution.u.x.array[space.dofmap.list[:count]]

    multipliers, neumann = _multipliers(medium, solution)
    flux = MultiplierFlux(cells, degree, multipliers, patch_solver)
    potential = skeleton_potential(medium, cells, degree, nodal)
    gaps = potential.x.array[potential.function_space.dofmap.list[:count]] - nodal
    if is_simplex(mesh):
        dirichlet = np.sqrt(dirichlet_squares(medium, CellPolynomial.of(potential)))
    else:
        dirichlet = np.sqrt(quadrilateral_dirichlet_squares(problem, potential))

    slopes = cells.gradients(space.element.basix_element)
    source = problem._source.sampler(cells.points)
    misfit, nonconformity, unbalanced, defects, energies = np.empty((5, count))
    for metric in cells.metrics():
        rows, coefficients = metric.rows, flux.coefficients[metric.rows]
        gradient = metric.gradient_units(combine(nodal[rows] - nodal[rows, :1], slopes))
        energies[rows] = np.einsum("cxq,cxq,q->c", gradient, gradient, cells.weights)
        total = gradient + metric.flux_units(combine(coefficients, flux.values))
        misfit[rows] = cells.flux_squares(metric, total, medium.diffusion)
        nonconformity[rows] = metric.squared_norms(
            metric.gradient_units(combine(gaps[rows], slopes))
        )
        # (f - div t_h) |det J|, which is no polynomial projection's error on a distorted cell.
        residual = source(rows) * metric.determinants - coefficients @ flux.divergences
        defects[rows] = residual @ cells.weights
        residual -= (defects[rows] / medium.volumes[rows])[:, None] * metric.determinants
        unbalanced[rows] = np.sum(residual**2 * metric.weights / metric.determinants, axis=1)

    eta_f, eta_nc = np.sqrt(misfit), np.sqrt(nonconformity)
    eta_r = medium.poincare * np.sqrt(unbalanced)
    rest = remainder(medium, defects, _NEGLIGIBLE_REMAINDER * global_norm(comm, eta_f))
    parts = {
        "flux": eta_f,
        "residual": eta_r,
        "nonconformity": eta_nc,
        "neumann": neumann,
        "dirichlet": dirichlet,
        "remainder": rest,
    }
    return Estimate(
        mesh,
        added(comm, eta_f + eta_r + neumann, rest) + (eta_nc + dirichlet) ** 2,
        {name: global_norm(comm, part) for name, part in parts.items()},
        flux=flux.as_function,
        potential=lambda: potential,
        energy_norm=lambda: global_norm(comm, np.sqrt(energies)),
    )


def _multipliers(medium: Medium, solution: HybridSolution) -> tuple[Floats, Floats]:
    """Each cell's own lambda_h, (cell, facet, moment), and its Neumann oscillation.

    On the Neumann part it is taken from the data, which may have changed since the solve.
    """
    problem, function = medium.problem, solution.multiplier
    space = function.function_space
    function.x.scatter_forward()
    own = function.x.array[space.dofmap.list[: len(medium.volumes)]] * cell_signs(space)
    cause = "The multiplier is NaN or infinite"
    refuse_cells(problem.mesh, ~np.isfinite(own).all(axis=1), cause, "Solve again.")
    rule = FacetRule(problem, solution.degree, solution.degree + solution.enrichment)
    given, missed = rule.neumann_multipliers()
    natural = problem._boundary.kinds == NEUMANN
    own = np.where(natural[:, :, None], given, own[:, facet_unknowns(space.element.basix_element)])
    oscillation = missed.sum(axis=1)
    loaded = np.flatnonzero(oscillation)
    oscillation[loaded] *= medium.trace_weights(loaded)
    return own, oscillation
