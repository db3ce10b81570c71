"""Continuous functions that vanish on the Dirichlet part, and nearly minimise an energy.

The search freezes K and c at their means on each cell.
"""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from .. import _simplex
from .._arrays import Floats
from ..data._boundary import DIRICHLET
from ..fluxes._cell_polynomial import CellPolynomial
from ..fluxes._medium import Medium
from ._coarse import coarse_solver
from ._iteration import descend
from ._space import CellForm, CellSpace

_LOCAL_STEPS, _MOST_STEPS = 10, 100


def best_lifting(
    medium: Medium,
    degree: int,
    moments: Floats,
    negligible: Callable[[float], float],
    *,
    multigrid: bool,
) -> CellPolynomial:
    """Raise ``2 l(v) - |||v|||^2``, given l of each cell's Bernstein functions. Collective."""
    space, form = CellSpace(medium.problem, "Lagrange", degree, DIRICHLET), energy(medium, degree)
    basis, hats = space.bernstein()[:, 0], _simplex.elevation(medium.dim, 1, degree)
    with coarse_solver(space, form.in_basis(hats)) if multigrid else nullcontext() as coarse:
        values = descend(
            space,
            form.in_basis(basis),
            moments @ basis.T,
            coarse=coarse,
            negligible=negligible,
            most_steps=_MOST_STEPS if multigrid else _LOCAL_STEPS,
        )
    return CellPolynomial(medium.dim, degree, values @ basis)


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
