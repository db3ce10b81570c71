"""The residual and the Dirichlet mismatch, tested with the Bernstein basis of each cell."""

import numpy as np

from .. import _simplex
from .._arrays import Floats
from .._collective import global_sum
from ..data._datum import Datum
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium
from ..fluxes._residual import Residual
from ..problem import Problem

#: By the mesh's dimension. They resolve all that the interpolant of the Dirichlet data can.
_FINE_FACET_RULE = {1: 0, 2: 79, 3: 30}


def residual_moments(residual: Residual) -> Floats:
    """``Res(v) = sum(moments * v.coefficients)`` for v of one degree more than the residual's."""
    dim, degree, load = residual.medium.dim, residual.degree, residual.neumann
    products = _simplex.products(dim, residual.target_degree, degree)
    table = np.einsum("ta,bxa->xtb", products, _simplex.differentiation(dim, degree + 1))
    table = np.concatenate([np.zeros_like(table[:1]), table]).reshape(-1, table.shape[2])
    moments = residual.load - residual.target.reshape(len(residual.load), len(table)) @ table
    for side, points in enumerate(_simplex.on_facets(load.points)):
        chosen = load.sides == side
        basis = _simplex.bernstein(degree + 1, points)
        moments[load.cells[chosen]] += (load.values[chosen] * load.weights) @ basis
    return moments


def balanced(medium: Medium, moments: Floats) -> Floats:
    """If u floats, test with v less its mean: a constant must not multiply a quadrature error."""
    if medium.anchoring is None or not medium.anchoring.floating:
        return moments
    density = global_sum(medium.mesh.comm, moments) / global_sum(medium.mesh.comm, medium.volumes)
    return moments - (density / moments.shape[1] * medium.volumes)[:, None]


def facet_rule(
    problem: Problem, degree: int, data: list[Datum], fine: bool
) -> tuple[Floats, Floats]:
    """For the product of `data` and a polynomial of `degree`; exact if they are polynomials.

    Otherwise the rule that is not `fine` tells how far the fine one can be trusted.
    """
    dim, given = problem.mesh.topology.dim, problem._given["quadrature_degree"] or 0
    degree += sum(datum.degree or 0 for datum in data)
    if any(datum.degree is None for datum in data):
        degree = max(2 * degree + 8, _FINE_FACET_RULE[dim], 2 * given) // (1 if fine else 2)
    return _simplex.quadrature(dim - 1, degree)


def mismatch_moments(medium: Medium, u: CellPolynomial, degree: int, fine: bool = True) -> Floats:
    """``<g - u, tau . n> = sum(moments * tau)`` on the Dirichlet part. Collective.

    tau is in Piola coordinates, of shape (cell, axis, Bernstein function of `degree`).
    """
    problem, dim = medium.problem, medium.dim
    moments = np.zeros((len(medium.volumes), dim, _simplex.dimension(dim, degree)))
    for piece in problem._boundary.dirichlet:
        points, weights = facet_rule(problem, u.degree + degree, [piece.datum], fine)
        on_facets = _simplex.on_facets(points)
        data = piece.sample(on_facets)
        for side, gradient in enumerate(_simplex.barycentric_gradients(dim)):
            cells = piece.cells[piece.sides == side]
            values = u.coefficients[cells] @ _simplex.bernstein(u.degree, on_facets[side]).T
            mismatch = (data[piece.sides == side] - values) * weights
            means = mismatch @ _simplex.bernstein(degree, on_facets[side])
            moments[cells] -= dim * gradient[:, None] * means[:, None]
    return moments
