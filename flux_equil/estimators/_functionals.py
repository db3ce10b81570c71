"""The residual and the Dirichlet mismatch, tested with the Bernstein basis of each cell."""

import numpy as np

from .. import _simplex
from .._arrays import Floats
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium
from ..fluxes._residual import Residual


def residual_moments(residual: Residual) -> Floats:
    """``Res(v) = sum(moments * v.coefficients)`` for v of one degree more than the residual's."""
    dim, degree, load = residual.medium.dim, residual.degree, residual.neumann
    products = (
        _simplex.to_orthonormal(dim, residual.target_degree, degree)
        @ _simplex.to_orthonormal(dim, degree, degree).T
    )
    table = np.einsum("ta,bxa->xtb", products, _simplex.differentiation(dim, degree + 1))
    table = np.concatenate([np.zeros_like(table[:1]), table]).reshape(-1, table.shape[2])
    moments = residual.load - residual.target.reshape(len(residual.load), len(table)) @ table
    for side, points in enumerate(_simplex.on_facets(load.points)):
        chosen = load.sides == side
        basis = _simplex.bernstein(degree + 1, points)
        moments[load.cells[chosen]] += (load.values[chosen] * load.weights) @ basis
    return moments


def mismatch_moments(medium: Medium, u: CellPolynomial, degree: int) -> Floats:
    """``<g - u, tau . n> = sum(moments * tau)`` on the Dirichlet part. Collective.

    tau is in Piola coordinates, of shape (cell, axis, Bernstein function of `degree`).
    """
    problem, dim = medium.problem, medium.dim
    moments = np.zeros((len(medium.volumes), dim, _simplex.dimension(dim, degree)))
    # The rule has to resolve the mismatch, which is of a higher order than g.
    rule = max(problem._rule_degree(u.degree), 2 * degree) + 8
    points, weights = _simplex.quadrature(dim - 1, rule)
    on_facets = _simplex.on_facets(points)
    for piece in problem._boundary.dirichlet:
        data = piece.sample(on_facets)
        for side, gradient in enumerate(_simplex.barycentric_gradients(dim)):
            cells = piece.cells[piece.sides == side]
            values = u.coefficients[cells] @ _simplex.bernstein(u.degree, on_facets[side]).T
            mismatch = (data[piece.sides == side] - values) * weights
            means = mismatch @ _simplex.bernstein(degree, on_facets[side])
            moments[cells] -= dim * gradient[:, None] * means[:, None]
    return moments
