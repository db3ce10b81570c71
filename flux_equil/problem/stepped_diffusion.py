"""The integrals of `MappedDiffusion` where K jumps, so that K_h is only its mean on the cell.

On each piece of the cell, ``floor K_h <= K <= ceiling K_h``. An integrand is then at most a step
function times a polynomial, and a rule with weights of its own for each cell integrates that
exactly. Each method yields some cells, and values for them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..cells.mapping import Mapping, Region
from ..cells.point_tables import basis_table
from ..cells.polynomial import CellPolynomial
from ..formulas.pieces import Pieces
from ..support.arrays import Flags, Floats, Ints, blocks, flat_rows
from .fitted_diffusion import FittedDiffusion
from .mapped_fields import (
    MappedBlock,
    cofactor_degree,
    field_table,
    gradient_degree,
    piola_degree,
)

#: From the floors, the ceilings and the cells of some pieces, to step functions on them.
type Steps = Callable[[Floats, Floats, Ints], tuple[Floats, ...]]

_WEIGHTS_AT_ONCE = 2**21


@dataclass(frozen=True)
class _Rule:
    at: MappedBlock
    #: For each step function: shape (point, cell).
    weights: list[Floats]
    #: Polynomials above and below 1 / w.
    above: Floats
    below: Floats


class SteppedDiffusion:
    """Of the cells that have pieces, in `regions` of whole cells. `volumes` are the twins'."""

    def __init__(
        self, mapping: Mapping, fitted: FittedDiffusion, regions: list[Region], volumes: Floats
    ) -> None:
        self._mapping, self._shape, self._fitted = mapping, mapping.shape, fitted
        self._volumes, self._regions = volumes, regions

    def misfits(
        self, u: CellPolynomial | None, flux: Floats, table: Floats, degree: int
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The squared misfit from above, and how uncertain it is.

        It is ``K g . g + 2 g . sigma + K^-1 sigma . sigma``, with g for grad u. What K adds to the
        square with K_h may be negative, so one polynomial has to stand for 1 / w in both.
        """

        def steps(floors: Floats, ceilings: Floats, _: Ints) -> tuple[Floats, ...]:
            return ceilings - 1, 1 / floors - 1, ceilings - floors, 1 / floors - 1 / ceilings

        for region in self._regions:
            top = piola_degree(self._shape, region.order, table, degree)
            if u is not None:
                top = max(top, gradient_degree(self._shape, region.order, u.degree))
            for rule in self._rules(region, 2 * top, steps):
                at, weights = rule.at, rule.weights
                field = at.field(flux, field_table(self._shape, table, degree, at.points))
                slopes = np.zeros_like(field) if u is None else at.gradients(u, at.cells)
                of_u, of_flux, of_both = (
                    at.squared(slopes) * rule.above,
                    at.squared(field, inverse=True) * rule.above,
                    at.squared(field + at.diffused(slopes), inverse=True) * rule.above,
                )
                added, width = (
                    (a * of_u + b * of_flux).sum(0) for a, b in (weights[:2], weights[2:])
                )
                yield at.cells, at.weights @ of_both + added, width

    def energies(
        self, v: CellPolynomial, rows: Ints, only: Flags | None
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The `rows` of v, and its energies from below and above; on `only` some cells."""
        for region in self._regions:
            degree = 2 * gradient_degree(self._shape, region.order, v.degree)
            for rule in self._rules(region, degree, lambda *ends: ends[:2], only):
                at, (floors, ceilings) = rule.at, rule.weights
                densities = at.squared(at.gradients(v, own := rows[at.cells]))
                lower, upper = floors * rule.below, ceilings * rule.above
                yield own, (lower * densities).sum(axis=0), (upper * densities).sum(axis=0)

    def fluxes(self, u: CellPolynomial, degree: int) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The orthonormal moments of ``K grad u``, and their error in the norm of K_h^-1.

        The middle of each piece's range stands for K, and the polynomial below 1 / w for that. The
        latter is off by the share ``(1 - w / mean w)^2``.
        """
        shape, shares = self._shape, np.zeros(len(self._volumes))

        def steps(floors: Floats, ceilings: Floats, cells: Ints) -> tuple[Floats, ...]:
            middles = (floors + ceilings) / 2
            return middles, (ceilings - middles + shares[cells] * middles) ** 2

        for region in self._regions:
            shares[region.cells] = np.max((1 - region.densities / region.densities.mean(0)) ** 2, 0)
            of_u = gradient_degree(shape, region.order, u.degree)
            top = of_u + max(of_u, cofactor_degree(shape, region.order) + degree)
            for rule in self._rules(region, top, steps):
                at, (middles, misses) = rule.at, rule.weights
                values = at.fluxes(u) * (at.measures * rule.below * middles)
                moments = np.moveaxis(shape.orthonormal(degree, at.points).T @ values, 2, 0)
                squares = at.squared(at.gradients(u, at.cells)) * rule.above * misses
                yield at.cells, moments, np.sqrt(np.maximum(squares.sum(axis=0), 0.0))

    def _rules(
        self, region: Region, degree: int, steps: Steps, only: Flags | None = None
    ) -> Iterator[_Rule]:
        """For polynomials of `degree` times one that stands for 1 / w."""
        if (jumps := self._fitted.jumps) is None:
            return
        shape, power = self._shape, self._mapping.density_degree(region.order)
        counts = np.bincount(jumps.pieces.owners, minlength=len(self._volumes))
        starts = np.cumsum(counts) - counts
        wanted = counts > 0 if only is None else only & (counts > 0)
        chosen = np.flatnonzero(wanted[region.cells])
        points, weights = shape.quadrature(2 * (degree + power))
        for rows in (chosen[block] for block in blocks(len(chosen), len(points))):
            cells = region.cells[rows]
            columns = np.repeat(np.arange(len(cells)), sizes := counts[cells])
            own = np.arange(len(columns)) + (starts[cells] - np.cumsum(sizes) + sizes)[columns]
            values = steps(jumps.floors[own], jumps.ceilings[own], cells[columns])
            at = MappedBlock(self._mapping, self._fitted, region.order, cells, points, weights)
            densities = region.densities[:, rows] * self._volumes[cells]
            means = densities.mean(axis=0)
            yield _Rule(
                at,
                _step_weights(jumps.pieces[own], columns, values, degree + power),
                basis_table(shape, power, points) @ (1 / densities),
                (2 - at.measures / means) / means,
            )


def _step_weights(
    pieces: Pieces, cells: Ints, steps: tuple[Floats, ...], degree: int
) -> list[Floats]:
    """Pieces that come from halving repeat from cell to cell, and share their `weights_on`."""
    shape, count = pieces.shape, int(cells[-1]) + 1
    corners = np.ascontiguousarray(flat_rows(pieces.local))
    keys = corners.view(f"V{corners.strides[0]}")[:, 0]
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    rows = (count * np.arange(len(steps))[:, None] + cells).ravel()
    values = np.ravel(steps * pieces.shares)
    matrix = csr_array((values, (rows, np.tile(kinds, len(steps))))).tocsc()
    size = max(_WEIGHTS_AT_ONCE // len(shape.quadrature(2 * degree)[1]), 1)
    totals = sum(
        matrix[:, start : start + size]
        @ shape.weights_on(degree, pieces.local[first[start : start + size]])
        for start in range(0, len(first), size)
    )
    return [part.T for part in np.split(totals, len(steps))]
