"""A guaranteed lower bound of the error of a continuous u_h.

For any v that vanishes on the Dirichlet part, and any tau with no divergence and no flux through
the Neumann part,

    error^2 >= (Res(v) / |||v|||)^2 + (<g - u_h, tau . n> / ||K^-1/2 tau||)^2.

The search for v and tau is approximate. Only these quotients have to be right.
"""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from .. import _simplex
from .._arrays import Floats, blocks
from .._collective import global_sum
from ..data._boundary import DIRICHLET
from ..data._snapshot import Snapshot
from ..descent._coarse import coarse_solver
from ..descent._curls import best_curl
from ..descent._energy import energy
from ..descent._iteration import descend
from ..descent._space import CellSpace
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium, along_last
from ..fluxes._residual import Residual
from ._estimate import Estimate
from ._functionals import mismatch_moments, residual_moments

_LOCAL_STEPS, _MOST_STEPS = 10, 100
_TOLERANCE = 2e-3  # of a step, relative to the squared lower bound
_NOTICEABLE = 0.05  # a part of the bound, relative to the whole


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
    """The parts of the upper bound tell what is worth looking for."""
    degree, bound, parts = u.degree + (2 if sharpen else 1), estimate.bound, estimate.parts
    inexact = parts["algebraic"] + parts["remainder"] > _NOTICEABLE * bound
    moments = residual_moments(Residual(medium, u, degree - 1))
    lower = lifted_norm(medium, moments, degree, multigrid=sharpen or inexact)
    if parts["dirichlet"] > _NOTICEABLE * bound and medium.dim > 1:
        lower = float(np.hypot(lower, _mismatch_norm(medium, u, degree, lower)))
    return lower


def lifted_norm(medium: Medium, moments: Floats, degree: int, *, multigrid: bool) -> float:
    """A lower bound of the dual norm of a functional, given as by `residual_moments`."""
    comm, space = medium.mesh.comm, CellSpace(medium.problem, "Lagrange", degree, DIRICHLET)
    if medium.anchoring is not None and medium.anchoring.floating:
        # Test with v less its mean, so that a constant in v cannot multiply a quadrature error.
        density = global_sum(comm, moments) / global_sum(comm, medium.volumes)
        moments = moments - (density / moments.shape[1] * medium.volumes)[:, None]
    basis, form = space.bernstein()[:, 0], energy(medium, degree)
    hats = _simplex.elevation(medium.dim, 1, degree)
    with coarse_solver(space, form.in_basis(hats)) if multigrid else nullcontext() as coarse:
        values = descend(
            space,
            form.in_basis(basis),
            moments @ basis.T,
            coarse=coarse,
            negligible=lambda gain: _TOLERANCE * gain,
            most_steps=_MOST_STEPS if multigrid else _LOCAL_STEPS,
        )
    v = CellPolynomial(medium.dim, degree, values @ basis)
    return _quotient(medium, np.vdot(moments, v.coefficients), medium.energies(v))


def _mismatch_norm(medium: Medium, u: CellPolynomial, degree: int, beside: float) -> float:
    """A lower bound of the energy of every function with the trace g - u_h."""
    moments = mismatch_moments(medium, u, degree)
    tau = best_curl(medium, degree, moments, lambda gain: _TOLERANCE * (gain + beside**2))
    if medium.diffusion.varies:
        points, weights = _simplex.quadrature(medium.dim, medium.problem._rule_degree(degree - 1))
        sample, table = (
            medium.problem._diffusion.sampler(points),
            _simplex.bernstein(degree, points),
        )
        squares = np.empty(len(tau))
        for block in blocks(len(tau), medium.dim * len(points)):
            fields = along_last(tau[block], table.T)
            squares[block] = medium.sampled_norms(sample(block), fields, weights, block)
    else:
        modes = along_last(tau, _simplex.to_orthonormal(medium.dim, degree, degree))
        squares = medium.metric.squared_norms(modes, slice(None))
    return _quotient(medium, np.vdot(moments, tau), squares)


def _quotient(medium: Medium, value: float, squares: Floats) -> float:
    norm = global_sum(medium.mesh.comm, squares) ** 0.5
    return abs(global_sum(medium.mesh.comm, value)) / norm if norm > 0 else 0.0
