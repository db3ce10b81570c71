"""A second look at the load on the few cells where a singular f or c would sit.

Where kappa h is large the bound is all but ``||f - c u_h|| / kappa``, and so is the error. Nothing
then covers what a rule misses of that norm.
"""

from functools import cache

import numpy as np

from .. import _simplex
from .._arrays import Flags, Floats, squared_rows
from .._collective import global_any, global_sum
from ._residual import Residual

#: A cell is rough if it has this share of the squared oscillation, so at most 200 are.
_SHARE = 0.005
_GRADING = 3


def resample_rough_cells(residual: Residual, absorbing: Flags) -> None:
    """Integrate the load again on the rough ones of the `absorbing` cells. Collective, in place.

    The new load is not the one that u_h was solved for, so a flux must be built before.
    """
    medium, problem, u = residual.medium, residual.medium.problem, residual.u
    if problem._source.degree is not None and problem._reaction.degree is not None:
        return
    squares = medium.oscillation_weights**2 * residual.load_tail
    rough = squares > _SHARE * global_sum(medium.mesh.comm, squares)
    rough &= absorbing & (medium.oscillation_weights < medium.poincare)
    if not global_any(medium.mesh.comm, rough):
        return
    cells, degree = np.flatnonzero(rough), residual.degree + 1
    to_moments = _simplex.to_orthonormal(medium.dim, degree, degree).T

    def project(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        source, reaction = (
            datum.sampler(points, keep=False)(cells)
            for datum in (problem._source, problem._reaction)
        )
        values = source - reaction * (
            u.coefficients[cells] @ _simplex.bernstein(u.degree, points).T
        )
        basis = _simplex.orthonormal(degree, points)
        moments = (values * weights) @ basis
        tail = squared_rows((values - moments @ basis.T) * np.sqrt(weights))
        return moments @ to_moments * medium.volumes[cells, None], tail * medium.volumes[cells]

    old = project(*_simplex.quadrature(medium.dim, residual.rule_degree))[0]
    new, tail = project(*_graded_rule(medium.dim, max(2 * degree + 4, residual.rule_degree // 2)))
    # In double precision a point this close to a vertex may be the vertex, where f is infinite.
    finite = np.isfinite(tail)
    residual.load[cells[finite]] += (new - old)[finite]
    residual.load_tail[cells[finite]] = tail[finite]


@cache
def _graded_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """A rule of `degree` on each simplex of the barycentric subdivision, dense at its vertex."""
    nodes, node_weights = _simplex.quadrature(1, _GRADING * (degree + dim) - 1)
    ends, end_weights = _simplex.quadrature(dim - 1, degree)
    radii = nodes[:, 0] ** _GRADING
    weights = np.outer(_GRADING * radii**dim / nodes[:, 0] * node_weights, end_weights)
    points = [
        part[0] + np.multiply.outer(radii, _simplex.barycentric(ends) @ part[1:] - part[0])
        for _, part in _simplex.barycentric_subdivision(dim)
    ]
    return np.reshape(points, (-1, dim)), np.tile(dim * weights.ravel() / len(points), len(points))
