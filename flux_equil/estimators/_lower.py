"""A guaranteed lower bound of the error of a continuous u_h.

For any v that vanishes on the Dirichlet part, and any tau with no divergence and no flux through
the Neumann part,

    error^2 >= (Res(v) / |||v|||)^2 + (<g - u_h, tau . n> / ||K^-1/2 tau||)^2.

The search for v and tau is approximate. Only these quotients have to be right.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import _simplex
from .._arrays import Floats, blocks
from .._collective import global_sum
from ..data._snapshot import Snapshot
from ..descent._liftings import best_lifting
from ..descent._solenoidal import curl_search
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium, along_last
from ..fluxes._residual import Residual
from ._estimate import Estimate
from ._functionals import balanced, mismatch_moments, residual_moments
from ._mismatch import dirichlet_mismatch
from ._steep_quadrature import flux_doubts

_TOLERANCE = 2e-3  # of a step, relative to the squared lower bound
_NOTICEABLE = 0.05  # a part of the bound, relative to the whole
_CLOSE = 0.98  # of the upper bound: too little is left to gain


def lower_on_demand(
    medium: Medium, u: CellPolynomial, sharpen: bool
) -> Callable[[Estimate], float]:
    problem = medium.problem
    pieces = problem._boundary.dirichlet + problem._boundary.neumann
    data = [problem._source, problem._diffusion, problem._reaction]
    snapshot = Snapshot(data + [piece.datum for piece in pieces])

    def compute(estimate: Estimate) -> float:
        with snapshot.restored():
            return _lower_bound(medium, u, estimate, sharpen)

    return compute


def _lower_bound(medium: Medium, u: CellPolynomial, estimate: Estimate, sharpen: bool) -> float:
    """The upper bound and its parts tell what is worth looking for."""
    bound, parts = estimate.bound, estimate.parts

    def attempt(degree: int, multigrid: bool) -> float:
        moments = residual_moments(Residual(medium, u, degree - 1))
        lower = lifted_norm(medium, moments, degree, multigrid=multigrid)
        if parts["dirichlet"] > _NOTICEABLE * bound and medium.dim > 1:
            return float(np.hypot(lower, _mismatch_norm(medium, u, degree, lower)))
        return lower

    # The error of an inexact u_h has a smooth part, which no local lifting sees.
    lower = attempt(u.degree + 1, parts["algebraic"] + parts["remainder"] > _NOTICEABLE * bound)
    if sharpen and lower < _CLOSE * bound:
        return max(lower, attempt(u.degree + 2, True))
    return lower


def lifted_norm(medium: Medium, moments: Floats, degree: int, *, multigrid: bool) -> float:
    """A lower bound of the dual norm of a functional, given as by `residual_moments`."""
    moments = balanced(medium, moments)
    v = best_lifting(medium, degree, moments, lambda gain: _TOLERANCE * gain, multigrid=multigrid)
    return _quotient(medium, moments * v.coefficients, medium.energies(v))


def _mismatch_norm(medium: Medium, u: CellPolynomial, degree: int, beside: float) -> float:
    """A lower bound of the energy of every function with the trace g - u_h."""
    moments = mismatch_moments(medium, u, degree)
    with curl_search(medium, degree) as best_curl:
        tau = best_curl(moments, lambda gain: _TOLERANCE * (gain + beside**2))
    if medium.diffusion.varies:
        rule = medium.problem._rule_degree(degree - 1)
        points = _simplex.quadrature(medium.dim, rule)[0]
        sample, table = (
            medium.problem._diffusion.sampler(points),
            _simplex.bernstein(degree, points),
        )
        squares: Floats = np.empty(len(tau))
        for block in blocks(len(tau), medium.dim * len(points)):
            fields = along_last(tau[block], table.T)
            squares[block] = medium.sampled_norms(sample(block), fields, rule, block)
    else:
        modes = along_last(tau, _simplex.to_orthonormal(medium.dim, degree, degree))
        squares = medium.metric.squared_norms(modes, slice(None))
    basis = partial(_simplex.bernstein, u.degree)
    mismatch = dirichlet_mismatch(medium.problem, u.coefficients, u.degree, basis)
    rest = None if mismatch is None else mismatch.rest
    doubts = flux_doubts(medium.problem, rest, u.degree, tau, degree)
    return max(_quotient(medium, moments * tau, squares) - _quotient(medium, doubts, squares), 0.0)


def _quotient(medium: Medium, values: Floats, squares: Floats) -> float:
    norm = global_sum(medium.mesh.comm, squares) ** 0.5
    return abs(global_sum(medium.mesh.comm, values)) / norm if norm > 0 else 0.0
