"""The energy of a problem as a form on Bernstein coefficients, with K and c frozen on each cell."""

import numpy as np

from .. import _simplex
from ..fluxes._medium import Medium
from ._space import CellForm


def stiffness(medium: Medium, degree: int) -> CellForm:
    dim, count = medium.dim, len(medium.volumes)
    inverses = medium.metric.flux_of(np.broadcast_to(np.eye(dim), (count, dim, dim)), slice(None))
    metrics = np.array([inverses[:, i, j] for i, j in zip(*np.triu_indices(dim))])
    return CellForm.of_fields(_simplex.differentiation(dim, degree), degree - 1, metrics)


def energy(medium: Medium, degree: int) -> CellForm:
    form = stiffness(medium, degree)
    if not medium.has_reaction:
        return form
    modes = _simplex.to_orthonormal(medium.dim, degree, degree)
    weights = medium.reaction.mean[:, 0, 0] * medium.volumes
    return form + CellForm(weights[None], (modes @ modes.T)[None])
