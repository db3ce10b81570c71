"""The bound for a continuous u_h.

error^2 <= (||eta_K|| + remainder)^2 + algebraic^2 + dirichlet^2
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dolfinx import fem

from .._arrays import Floats
from .._collective import global_norm, global_sum
from .._options import choose, given_options
from ..data._snapshot import Snapshot
from ..descent._correction import corrected_flux
from ..fluxes._ainsworth_vejchodsky import ainsworth_vejchodsky
from ..fluxes._braess_schoeberl import braess_schoeberl, braess_schoeberl_bdm
from ..fluxes._cell_flux import CellFlux
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._global import global_a, global_b, global_c
from ..fluxes._medium import Medium
from ..fluxes._resampling import resample_load
from ..fluxes._residual import Residual
from ..fluxes._weighted import weighted
from ..problem import Problem, require_integer
from ..schemes._solution import Solution
from ._correction import p1_correction
from ._dirichlet import dirichlet_lifting, with_rest
from ._estimate import Estimate
from ._flux_terms import flux_terms
from ._given_flux import given_flux, with_neumann_means
from ._indicators import INDICATORS
from ._layer_lifting import thinned
from ._lower import lower_on_demand
from ._remainder import added, remainder
from ._sharpest import sharpest
from ._smoothed_lifting import lifting_terms

FLUXES: dict[str, Callable[..., CellFlux]] = {
    "braess-schoeberl": braess_schoeberl,
    "braess-schoeberl-bdm": braess_schoeberl_bdm,
    "weighted": weighted,
    "ainsworth-vejchodsky": ainsworth_vejchodsky,
    "global-a": global_a,
    "global-b": global_b,
    "global-c": global_c,
}

#: The indicators that accept a flux which leaves a part of the load to the reaction.
_RELAXING = (None, "b", "ab")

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


def bound_residual(
    residual: Residual, flux: CellFlux, indicator: str | None = None
) -> ResidualBound:
    """Vejchodský 2015, Theorem 1, with a remainder for cells that miss its condition (5)."""
    medium, comm = residual.medium, residual.medium.mesh.comm
    if indicator is None:
        terms = flux_terms(residual, flux)
        cells = sharpest(residual, flux, terms)
    else:
        terms = flux_terms(residual, flux, residual.u.degree)
        cells = INDICATORS[indicator](residual, terms)
    defects = terms.defect if cells.absorbing is None else terms.defect * ~cells.absorbing
    rest = remainder(medium, defects, _NEGLIGIBLE_REMAINDER * global_norm(comm, cells.flux))
    parts = {
        "flux": cells.flux,
        "oscillation": medium.oscillation_weights * terms.oscillation,
        "residual": cells.residual,
        "neumann": terms.neumann,
        "remainder": rest,
    }
    squares = added(comm, cells.bounds, rest)
    return ResidualBound(
        squares, {name: global_norm(comm, part) for name, part in parts.items()}, flux
    )


def _sharpened(residual: Residual, result: ResidualBound, indicator: str | None) -> ResidualBound:
    """The curl lowers the flux term. Beside the other terms that may not pay, so compare."""
    corrected = bound_residual(residual, corrected_flux(residual, result.flux), indicator)
    comm = residual.medium.mesh.comm
    return min(result, corrected, key=lambda candidate: global_sum(comm, candidate.squares))


def _bound_by_given_flux(
    medium: Medium, u: CellPolynomial, function: fem.Function, indicator: str | None, sharpen: bool
) -> ResidualBound:
    """Its defects are paid for by the reaction or by the remainder, whichever is cheaper."""
    flux = given_flux(medium, function)
    residual = Residual(medium, u, max(u.degree, flux.divergence_degree))
    candidates = [with_neumann_means(residual, flux)]
    if medium.has_reaction and indicator in _RELAXING:
        resample_load(residual, medium.least_reaction > 0)
    if medium.has_reaction and indicator is None:
        candidates.append(replace(candidates[0], relaxed=medium.least_reaction > 0))
    results = [bound_residual(residual, candidate, indicator) for candidate in candidates]
    best = min(results, key=lambda result: global_sum(medium.mesh.comm, result.squares))
    return _sharpened(residual, best, indicator) if sharpen else best


def bound_dual_norm(
    medium: Medium,
    solution: Solution,
    u: CellPolynomial,
    less: Floats | None = None,
    beside: float = 0.0,
    *,
    flux: str | fem.Function | None = None,
    flux_degree: int | None = None,
    patch_solver: str | None = None,
    indicator: str | None = None,
    sharpen: bool = False,
) -> ResidualBound:
    """Bound the residual of `solution`, which is `u` and may be broken, for f - `less`.

    `beside` is the square of the terms that will be added, next to which a remainder may be small.
    """
    comm = medium.mesh.comm
    degree = u.degree if flux_degree is None else flux_degree
    require_integer(degree, "flux_degree", u.degree - 1)
    if indicator is not None:
        choose(INDICATORS, indicator, "indicator")
    if flux is None:
        flux = "weighted" if medium.has_reaction and indicator in _RELAXING else "braess-schoeberl"
    elif not isinstance(flux, str | fem.Function):
        raise TypeError(
            f"flux must be a name or a dolfinx Function, not {type(flux).__name__}. Interpolate "
            "an expression into an RT space first."
        )
    elif not isinstance(flux, str) and (flux_degree is not None or patch_solver is not None):
        raise TypeError("flux_degree and patch_solver do not apply to a flux of your own.")

    def bound_for(approximation: CellPolynomial) -> ResidualBound:
        if isinstance(flux, fem.Function):
            return _bound_by_given_flux(medium, approximation, flux, indicator, sharpen)
        method = choose(FLUXES, flux, "flux")
        options = given_options(method, f"The flux {flux!r}", patch_solver=patch_solver)
        residual = Residual(medium, approximation, int(degree)).less(less)
        built = method(residual, **options)
        if built.relaxed is not None and built.layers is None and indicator in _RELAXING:
            resample_load(residual, built.relaxed)
        local = bound_residual(residual, built, indicator)
        return _sharpened(residual, local, indicator) if sharpen else local

    result = bound_for(u)
    squares, algebraic, rest = result.squares, 0.0, result.parts["remainder"]
    total = global_sum(comm, squares)
    repairable = isinstance(flux, str) and rest > _TOLERATED_REMAINDER * (total + beside) ** 0.5
    if repairable and less is None and rest > _ROUNDING * energy_norm(medium, u):
        correction = p1_correction(medium, solution.u, max(degree, u.degree))
        repaired = bound_for(u + correction.d)
        if global_sum(comm, repaired.squares + correction.squares) < total:
            result, squares = repaired, repaired.squares + correction.squares
            algebraic = global_sum(comm, correction.squares) ** 0.5
    return ResidualBound(squares, result.parts | {"algebraic": algebraic}, result.flux)


def energy_norm(medium: Medium, u: CellPolynomial) -> float:
    return global_sum(medium.mesh.comm, medium.energies(u)) ** 0.5


def energy_norm_on_demand(medium: Medium, u: CellPolynomial) -> Callable[[], float]:
    """With K and c as they are now. The medium holds those that are constant on each cell."""
    data = [
        (medium.problem._diffusion, medium.diffusion),
        (medium.problem._reaction, medium.reaction),
    ]
    snapshot = Snapshot(datum for datum, coefficient in data if coefficient.varies)

    def compute() -> float:
        with snapshot.restored():
            return energy_norm(medium, u)

    return compute


def _oscillates(medium: Medium, result: ResidualBound) -> bool:
    """Whether adding the terms, and not their squares, costs 8 %: the data are barely resolved."""
    squares = sum(part**2 for part in result.parts.values())
    return global_sum(medium.mesh.comm, result.squares) > 1.08**2 * squares


def estimate_conforming(
    problem: Problem,
    solution: Solution,
    *,
    flux: str | fem.Function | None = None,
    flux_degree: int | None = None,
    patch_solver: str | None = None,
    indicator: str | None = None,
    sharpen: bool = False,
) -> Estimate:
    medium, mesh, u = Medium(problem), problem.mesh, CellPolynomial.of(solution.u)
    options: dict[str, Any] = {
        "patch_solver": patch_solver,
        "indicator": indicator,
        "sharpen": sharpen,
    }
    bound = partial(bound_dual_norm, medium, solution, u, flux=flux, **options)
    result = bound(flux_degree=flux_degree)
    if sharpen and flux is None and flux_degree is None and _oscillates(medium, result):
        richer = bound(flux_degree=u.degree + 1)
        result = min(result, richer, key=lambda found: global_sum(mesh.comm, found.squares))
    beside, lifting = global_sum(mesh.comm, result.squares), dirichlet_lifting(problem, u, sharpen)
    boundary = lifting_terms(medium, lifting, u.degree + 2, beside if sharpen else None)[0]
    if lifting is not None:
        boundary = with_rest(problem, thinned(medium, lifting, boundary, beside), lifting.rest)
    return Estimate(
        mesh,
        result.squares + boundary,
        result.parts | {"dirichlet": global_sum(mesh.comm, boundary) ** 0.5},
        flux=lambda: result.flux.as_function(mesh),
        energy_norm=energy_norm_on_demand(medium, u),
        lower=lower_on_demand(medium, u, sharpen),
    )
