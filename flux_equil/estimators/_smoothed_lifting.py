"""A lifting of the Dirichlet mismatch with less energy: the local one, plus a v of zero trace."""

from dataclasses import replace

import numpy as np

from .. import _simplex
from .._arrays import Floats
from .._collective import global_sum
from ..descent._liftings import best_lifting, energy
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium
from ._dirichlet import Lifting

_TOLERANCE = 2e-3  # of a step, relative to the squared bound
_WORTHWHILE = 0.02  # the lifting's share of the squared bound


def lifting_terms(
    medium: Medium, lifting: Lifting | None, degree: int, beside: float | None
) -> tuple[Floats, Floats]:
    """The energy and the mean of a lifting on each cell. Collective.

    With `beside`, the square of the rest of the bound, a function of `degree` improves the lifting.
    """
    comm, (squares, means) = medium.mesh.comm, np.zeros((2, len(medium.volumes)))
    if lifting is None:
        return squares, means
    cells, w = lifting.cells, lifting.polynomial
    squares[cells], means[cells] = medium.energies(w, cells), w.coefficients.mean(axis=1)
    total = global_sum(comm, squares)
    if beside is None or total <= _WORTHWHILE * beside:
        return squares, means

    top = max(degree, w.degree)
    form, moments = energy(medium, top), np.zeros((len(means), _simplex.dimension(w.dim, degree)))
    products = replace(form, weights=form.weights[:, cells]).apply(w.elevated(top).coefficients)
    moments[cells] = -products @ _simplex.elevation(w.dim, degree, top).T
    v = best_lifting(
        medium, degree, moments, lambda gain: _TOLERANCE * (beside + total - gain), multigrid=True
    )
    smoothed = medium.energies(v)
    smoothed[cells] = medium.energies(
        w + CellPolynomial(w.dim, degree, v.coefficients[cells]), cells
    )
    if global_sum(comm, smoothed) >= total:
        return squares, means
    return smoothed, means + v.coefficients.mean(axis=1)
