"""The bound for a continuous u_h.

error^2 <= (||eta_K|| + remainder)^2 + algebraic^2 + dirichlet^2
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._collective import global_norm, global_sum
from .._options import choose, given_options
from ..fluxes._braess_schoeberl import braess_schoeberl, braess_schoeberl_bdm
from ..fluxes._cell_flux import CellFlux
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium
from ..fluxes._residual import Residual
from ..fluxes._weighted import weighted
from ..problem import Problem, require_integer
from ..schemes._solution import Solution
from ._correction import p1_correction
from ._dirichlet import dirichlet_squares
from ._estimate import Estimate
from ._flux_terms import cell_bounds, flux_terms
from ._remainder import added, by_reaction, remainder

FLUXES: dict[str, Callable[..., CellFlux]] = {
    "braess-schoeberl": braess_schoeberl,
    "braess-schoeberl-bdm": braess_schoeberl_bdm,
    "weighted": weighted,
}

#: A remainder above this share of the bound is worth a P1 solve that removes it.
_TOLERATED_REMAINDER = 0.01
_NEGLIGIBLE_REMAINDER = 0.001
_ROUNDING = 1e-12  # relative to |||u_h|||


@dataclass(frozen=True)
class ResidualBound:
    """Cell values that add up to a bound of the squared dual norm of a residual."""

    squares: Floats
    parts: dict[str, float]
    flux: CellFlux


def bound_residual(residual: Residual, flux: CellFlux) -> ResidualBound:
    """Vejchodský 2015, Theorem 1, with a remainder for cells that miss its condition (5)."""
    medium, comm = residual.medium, residual.medium.mesh.comm
    terms = flux_terms(residual, flux)
    weights, defects, absorbed = medium.oscillation_weights, terms.defect, None
    unbalanced = weights * terms.unbalanced
    if flux.relaxed is not None:
        absorbed = by_reaction(medium, defects * flux.relaxed)
        defects, unbalanced = defects * ~flux.relaxed, np.hypot(unbalanced, absorbed)
    rest = remainder(medium, defects, _NEGLIGIBLE_REMAINDER * global_norm(comm, terms.flux))
    parts = {
        "flux": terms.flux,
        "oscillation": weights * terms.oscillation,
        "residual": unbalanced,
        "neumann": terms.neumann,
        "remainder": rest,
    }
    squares = added(comm, cell_bounds(medium, terms, absorbed), rest)
    return ResidualBound(
        squares, {name: global_norm(comm, part) for name, part in parts.items()}, flux
    )


def estimate_conforming(
    problem: Problem,
    solution: Solution,
    *,
    flux: str | None = None,
    flux_degree: int | None = None,
    patch_solver: str | None = None,
) -> Estimate:
    medium, mesh, comm = Medium(problem), problem.mesh, problem.mesh.comm
    u = CellPolynomial.of(solution.u)
    degree = u.degree if flux_degree is None else flux_degree
    require_integer(degree, "flux_degree", u.degree - 1)
    name = flux or ("weighted" if medium.has_reaction else "braess-schoeberl")
    method = choose(FLUXES, name, "flux")
    options = given_options(method, f"The flux {name!r}", patch_solver=patch_solver)

    def bound_for(approximation: CellPolynomial) -> ResidualBound:
        residual = Residual(medium, approximation, int(degree))
        return bound_residual(residual, method(residual, **options))

    def energy_norm() -> float:
        return global_sum(comm, medium.energies(u)) ** 0.5

    result = bound_for(u)
    squares, algebraic, rest = result.squares, 0.0, result.parts["remainder"]
    total = global_sum(comm, squares)
    if rest > _TOLERATED_REMAINDER * total**0.5 and rest > _ROUNDING * energy_norm():
        correction = p1_correction(medium, solution.u, max(degree, u.degree))
        repaired = bound_for(u + correction.d)
        if global_sum(comm, repaired.squares + correction.squares) < total:
            result, squares = repaired, repaired.squares + correction.squares
            algebraic = global_sum(comm, correction.squares) ** 0.5
    boundary = dirichlet_squares(medium, u)
    parts = result.parts | {"algebraic": algebraic, "dirichlet": global_sum(comm, boundary) ** 0.5}
    return Estimate(
        mesh,
        squares + boundary,
        parts,
        flux=lambda: result.flux.as_function(mesh),
        energy_norm=energy_norm,
    )
