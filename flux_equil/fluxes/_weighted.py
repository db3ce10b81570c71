"""A vertex-patch flux that stays sharp for any reaction."""

import numpy as np

from ._braess_schoeberl import vertex_patch_flux
from ._cell_flux import CellFlux
from ._residual import Residual

#: Below this kappa h, exact equilibration is as sharp, and needs no division by a tiny c.
_RELAXED_FROM = 0.1 * np.e


def weighted(residual: Residual, *, patch_solver: str = "numba") -> CellFlux:
    """Minimise ``||sigma + psi K grad u_h||^2 + ||div sigma - load||^2 / c`` on each patch.

    This is indicator (7) of Vejchodský 2015, localised as Braess and Schöberl do.
    """
    medium = residual.medium
    relaxed = np.sqrt(medium.least_reaction) * medium.metric.diameters > _RELAXED_FROM
    return vertex_patch_flux(residual, relaxed, patch_solver)
