"""Fields with no divergence, and no flux through the Neumann part.

They are the curls of a stream function in 2D, and of a vector potential in 3D. Adding one to an
equilibrated flux leaves it equilibrated.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import _simplex
from .._arrays import Floats, blocks
from .._collective import global_sum
from ..data._boundary import NEUMANN
from ..fluxes._cell_flux import CellFlux, _piola_scales
from ..fluxes._medium import Medium
from ..fluxes._residual import Residual
from ._coarse import coarse_solver
from ._energy import stiffness
from ._iteration import descend
from ._space import CellForm, CellSpace, flux_metrics

_MOST_STEPS = 200
_TOLERANCE = {2: 4e-3, 3: 1e-3}  # of a step, relative to the squared flux term


def best_curl(
    medium: Medium, degree: int, moments: Floats, negligible: Callable[[float], float]
) -> Floats:
    """Raise ``2 l(tau) - ||K^-1/2 tau||^2`` over such fields of a degree. Collective.

    Fields are in Piola coordinates, of shape (cell, axis, Bernstein function), and `moments` holds
    l of each of those functions.
    """
    dim = medium.dim
    space = CellSpace(medium.problem, "Lagrange" if dim == 2 else "N1curl", degree + 1, NEUMANN)
    basis = space.bernstein()
    slopes = np.einsum("fxb,bya->fyxa", basis, _simplex.differentiation(dim, degree + 1))
    if dim == 2:
        curls = np.stack([slopes[:, 1, 0], -slopes[:, 0, 0]], axis=1)
    else:
        curls = slopes[:, [1, 2, 0], [2, 0, 1]] - slopes[:, [2, 0, 1], [1, 2, 0]]
    scales = _piola_scales(medium.mesh)
    form = CellForm.of_fields(curls, degree, flux_metrics(medium.metric.factors) * scales**2)
    if dim == 2:
        on_hats = form.in_basis(_simplex.barycentric(space.element.points).T)
    else:
        on_hats, mean = stiffness(medium, 1), medium.diffusion.mean
        size = mean[:, 0, 0] if mean.shape[1] == 1 else np.cbrt(np.linalg.det(mean))
        on_hats = replace(on_hats, weights=on_hats.weights / size**2)

    table = curls.reshape(len(curls), -1)
    load = (moments.reshape(len(moments), table.shape[1]) @ table.T) * scales[:, None]
    with coarse_solver(space, on_hats, tied=dim == 2) as coarse:
        values = descend(
            space, form, load, coarse=coarse, negligible=negligible, most_steps=_MOST_STEPS
        )
    return ((values @ table) * scales[:, None]).reshape(moments.shape)


def corrected_flux(residual: Residual, flux: CellFlux) -> CellFlux:
    """Add the curl that brings the flux closest to ``-K grad u_h``, in the same space."""
    medium, dim, (family, degree) = residual.medium, residual.medium.dim, flux.element
    degree -= family == "RT"  # of the element's members that have no divergence
    if dim == 1:
        return flux
    from_flux = flux.polynomials @ _simplex.to_orthonormal(dim, flux.degree, flux.degree)
    from_flux = from_flux.reshape(len(from_flux), -1)
    from_target = np.kron(
        np.eye(dim + 1)[:, 1:], _simplex.to_orthonormal(dim, residual.target_degree, flux.degree)
    )
    to_moments = _simplex.to_orthonormal(dim, degree, flux.degree).T
    moments, squares = np.empty((len(medium.volumes), dim, to_moments.shape[1])), 0.0
    for block in blocks(len(moments), from_flux.shape[1]):
        misfit = flux.coefficients[block] @ from_flux
        misfit += residual.target[block].reshape(len(misfit), -1) @ from_target
        misfit, factors = misfit.reshape(len(misfit), dim, -1), medium.metric.factors[block]
        squares += medium.metric.squared_norms(misfit, block).sum()
        products = (misfit.reshape(-1, len(to_moments)) @ to_moments).reshape(moments[block].shape)
        moments[block] = -(factors @ (np.swapaxes(factors, 1, 2) @ products))
    total = global_sum(medium.mesh.comm, squares)

    curl = best_curl(medium, degree, moments, lambda gain: _TOLERANCE[dim] * (total - gain))
    return flux.plus(curl, degree)
