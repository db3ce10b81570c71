"""Sums of a simplex's orthonormal basis over many points, by way of collapsed coordinates.

They map a box onto the simplex. There a polynomial keeps its degree along each axis, so the sums
are a product of small matrices. That is much faster than to tabulate the basis at each point.
"""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from ..support.arrays import Floats, ratio
from . import simplex


def orthonormal_sums(degree: int, points: Floats, weights: Floats) -> Floats:
    """``weights @ orthonormal(degree, points)``, for points (set, point, dim) in the simplex."""
    x = np.moveaxis(points, 2, 0).copy()
    box = np.clip(ratio(x, 1 - np.cumsum(x, axis=0) + x), 0.0, 1.0)
    *others, last = legvander(2 * box - 1, degree).swapaxes(2, 3)  # (set, degree, point)
    products = weights[None, None]
    for values in others:
        products = (products[:, :, None] * values[:, None]).reshape(len(points), -1, len(weights))
    sums = products @ last.swapaxes(1, 2)
    return sums.reshape(len(points), -1) @ _in_legendre_products(points.shape[2], degree)


@cache
def _in_legendre_products(dim: int, degree: int) -> Floats:
    """The orthonormal basis: shape (product of Legendre polynomials, function)."""
    line = leggauss(degree + 1)[0]
    box = (1 + np.stack(np.meshgrid(*[line] * dim, indexing="ij"), axis=-1)) / 2
    values = simplex.orthonormal(degree, box * np.cumprod(1 - box, axis=-1) / (1 - box))
    inverse = np.linalg.inv(legvander(line, degree))
    for axis in range(dim):
        values = np.moveaxis(np.tensordot(inverse, values, (1, axis)), 0, axis)
    return values.reshape(-1, values.shape[-1])
