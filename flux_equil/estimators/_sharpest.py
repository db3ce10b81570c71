"""The default indicator: on each cell, the least of the bounds that its flux allows."""

import numpy as np

from .._arrays import Floats, ratio
from .._collective import global_any, global_sum
from ..fluxes._cell_flux import CellFlux
from ..fluxes._residual import Residual
from ._flux_terms import CellBounds, FluxTerms, cell_bounds
from ._layer_terms import layer_terms
from ._remainder import by_reaction

#: A layer is tried from this kappa h on, where the flux's misfit has this share of the square.
_LAYERS_FROM, _LEAST_SHARE = 4.0, 0.2


def sharpest(residual: Residual, flux: CellFlux, terms: FluxTerms) -> CellBounds:
    medium = residual.medium
    unbalanced = medium.oscillation_weights * terms.unbalanced
    if flux.relaxed is None:
        return CellBounds(cell_bounds(medium, terms, None), None, terms.flux, unbalanced)
    absorbed = by_reaction(medium, terms.defect * flux.relaxed)
    bounds, misfits = cell_bounds(medium, terms, absorbed), terms.flux.copy()
    unbalanced = np.sqrt(unbalanced**2 + absorbed**2)

    kappa = np.sqrt(medium.least_reaction)
    promising = flux.relaxed & (kappa * medium.metric.diameters > _LAYERS_FROM)
    promising &= misfits**2 > _LEAST_SHARE * np.maximum(bounds**2, _negligible(residual, bounds))
    if global_any(medium.mesh.comm, promising):
        cells = np.flatnonzero(promising)
        fields, rests = layer_terms(residual, flux, cells)
        rests = ratio(rests, kappa[cells])
        layered = np.hypot(fields, rests) + terms.neumann[cells]
        better = layered < bounds[cells]
        for values, new in ((bounds, layered), (misfits, fields), (unbalanced, rests)):
            values[cells[better]] = new[better]
    return CellBounds(bounds, flux.relaxed, misfits, unbalanced)


def _negligible(residual: Residual, bounds: Floats) -> float:
    """A square so small that all cells below it have a thousandth of the sum."""
    comm = residual.medium.mesh.comm
    return 1e-3 * global_sum(comm, bounds @ bounds) / global_sum(comm, len(bounds))
