"""The integrals of `VaryingDiffusion` on mapped cells, each with what its rule may miss.

Every integrand is a polynomial over w, the measure of a cell at a point. As 1 / w is convex, it is
at most the polynomial that has the inverses of w's Bernstein coefficients, and a rule integrates
that exactly. A polynomial stands for K. Where K jumps, `SteppedDiffusion` may know better. All
methods are collective.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ..cells.mapping import Mapping, Region, points_in
from ..cells.matrices import cofactors, determinants, largest_eigenvalues
from ..cells.metric import CellMetric
from ..cells.point_tables import basis_table
from ..cells.polynomial import CellPolynomial
from ..cells.shapes import Shape
from ..support.arrays import Flags, Floats, Ints, along_last, blocks, flat_rows, rows_of
from .coefficients import CellCoefficient
from .fitted_diffusion import FittedDiffusion
from .mapped_fields import (
    MappedBlock,
    cofactor_degree,
    field_table,
    gradient_degree,
    piola_degree,
    times,
)
from .problem import Problem
from .stepped_diffusion import SteppedDiffusion
from .varying import VaryingDiffusion, rows_in

#: A precise rule may miss this share of what the mesh resolves, if so many more degrees do it.
_PRECISION, _MOST_DEGREES = 1e-2, 24


def pulled_back(known: CellCoefficient, mapping: Mapping) -> CellCoefficient:
    """K as the affine twins see it: with E the map from there, ``det E E^-1 K E^-T``."""
    shape, stretches = mapping.shape, np.ones(len(mapping.orders))
    for order, cells in mapping.groups():
        # A norm is convex, so it is largest at one of the Bernstein coefficients of J.
        table = flat_rows(shape.differentiation(order)).T
        for block in (cells[rows] for rows in blocks(len(cells), shape.dim * len(table))):
            own: Floats = (table @ mapping.control_points(block, order)).reshape(
                shape.dim, shape.dim, -1, len(block)
            )
            twins = mapping.twin_jacobians(block)[:, :, None]
            if known.mean.shape[1] > 1:
                roots = np.linalg.inv(np.linalg.cholesky(rows_of(known.mean, block)))
                own, twins = (times(roots.transpose(1, 2, 0)[:, :, None], m) for m in (own, twins))
            maps = np.einsum("ia...,ja...->ij...", own, cofactors(twins, 1 / determinants(twins)))
            stretches[block] = largest_eigenvalues(maps).max(axis=0)
    least = mapping.least_densities
    return replace(
        known,
        floor=known.floor * least / stretches,
        ceiling=known.ceiling * stretches ** (shape.dim - 1) / least,
        varying=(mapping.orders > 0) | (False if known.varying is None else known.varying),
    )


def solving_rule(problem: Problem, order: int, degree: int, fitted: FittedDiffusion) -> int:
    """The quadrature degree that a scheme and its flux share on mapped cells."""
    shape, given = problem.cells.shape, problem.arguments["quadrature_degree"] or 0
    return max(2 * (degree + shape.is_box) + fitted.degree + shape.dim * max(order - 1, 0), given)


class MappedDiffusion:
    """`straight` serves the straight simplices in which K varies. `known` is pulled back."""

    def __init__(
        self,
        problem: Problem,
        fitted: FittedDiffusion,
        known: CellCoefficient,
        metric: CellMetric,
        straight: VaryingDiffusion | None,
    ) -> None:
        mapping, self._problem = problem.cells.mapping, problem
        assert mapping is not None
        self.mapping, self.shape, self.fitted = mapping, mapping.shape, fitted
        self._known, self._metric, self._straight = known, metric, straight
        self._regions, self._groups = list(mapping.regions), list(mapping.groups())
        assert known.varying is not None
        wholes = mapping.wholes if fitted.jumps else []
        affine = np.flatnonzero(known.varying & (mapping.orders == 0) & self.shape.is_box)
        if len(affine):
            self._regions.append(Region(0, (), affine, np.ones((1, len(affine)))))
            self._groups.append((0, affine))
            wholes += self._regions[-1:] if fitted.jumps else []
        self._mapped = known.varying if self.shape.is_box else mapping.orders > 0
        self._stepped = SteppedDiffusion(mapping, fitted, wholes, metric.volumes)

    def projected_flux(
        self, u: CellPolynomial, degree: int, rule: int, into: Floats
    ) -> Floats | None:
        """By the rule of the scheme, so that the patches balance. `flux_gap` has what it misses."""
        errors = None
        if self._straight is not None:
            errors = self._straight.projected_flux(u, degree, rule, into)
        for order, cells in self._groups:
            exactness = solving_rule(self._problem, order, degree - self.shape.is_box, self.fitted)
            for at in self._blocks(Region(order, (), cells, np.empty(0)), exactness):
                table = _projection(self.shape, degree, exactness)
                into[at.cells] = np.moveaxis(table @ at.fluxes(u), 2, 0)
        return None if errors is None else errors * ~self._mapped

    def flux_gap(self, u: CellPolynomial, degree: int, resolution: float) -> tuple[Floats, Floats]:
        """What makes `projected_flux` precise, and the norm of the error that is left then.

        Less that projection, the flux is a polynomial N over the density. If a polynomial is
        within e of the density's inverse, a rule that is exact with it misses at most 2 e ||N||.
        """
        shape, count = self.shape, len(self._mapped)
        rough, gaps = np.zeros((2, count, shape.dim, shape.dimension(degree)))
        self._alone.projected_flux(u, degree, 0, rough)
        squares, to_modes = np.zeros(count), shape.to_orthonormal(degree, degree)
        for region in self._regions:
            own, power = region.order, self.mapping.density_degree(region.order)
            of_flux = gradient_degree(self.shape, own, u.degree) + self.fitted.degree
            of_flux += cofactor_degree(shape, own)
            top = max(of_flux, power + degree)
            steps, misses = _chebyshev(region.densities, _PRECISION * resolution, power)
            for step in np.unique(steps):
                chosen = steps == step
                part, known = replace(region, cells=region.cells[chosen]), misses[chosen]
                for at in self._blocks(part, top + max(top, degree + int(step) * power)):
                    values = basis_table(shape, degree, at.points)
                    rests = at.fluxes(u) - values @ np.moveaxis(rough[at.cells], 0, 2)
                    tests = shape.orthonormal(degree, at.points).T * at.weights
                    gaps[at.cells] += np.moveaxis(tests @ rests, 2, 0)
                    rests *= at.measures / self._metric.volumes[at.cells]
                    rests *= np.sqrt(at.weights)[:, None]
                    sizes = self._metric.squared_norms(np.moveaxis(rests, 2, 0), at.cells)
                    squares[at.cells] += (
                        4 * known[np.searchsorted(part.cells, at.cells)] ** 2 * sizes
                    )
        errors = np.sqrt(squares)
        if self.fitted.distances.any():
            errors += self.fitted.distances * np.sqrt(self._known.ceiling * self._energies(u)[1])
        for cells, moments, missed in self._stepped.fluxes(u, degree):
            missed *= np.sqrt(self._known.ceiling[cells] / self.fitted.most[cells])
            better = missed < errors[cells]
            cells, known = cells[better], along_last(rough[cells[better]], to_modes)
            gaps[cells], errors[cells] = moments[better] - known, missed[better]
        return gaps @ np.linalg.inv(to_modes), errors

    def energies(
        self, v: CellPolynomial, cells: Ints | None, rule: int, from_above: bool = False
    ) -> tuple[Floats, Floats]:
        """The error `from_above` is less than that to either side."""
        values, errors = np.zeros((2, len(v.coefficients)))
        if self._straight is not None:
            values[:], errors[:] = self._straight.energies(v, cells, rule)
        chosen = slice(None) if cells is None else cells
        middle, upper, lower = self._energies(v, cells)
        least, most = (rows_of(ends, chosen) for ends in (self.fitted.least, self.fitted.most))
        lower, upper = least * lower, most * upper
        for rows, below, above in self._stepped.energies(v, *rows_in(cells, len(self._mapped))):
            lower[rows], upper[rows] = (
                np.maximum(lower[rows], below),
                np.minimum(upper[rows], above),
            )
            middle[rows] = (lower[rows] + upper[rows]) / 2
        missed = np.maximum(upper - middle, (middle - lower) * (not from_above))
        mapped = self._mapped[chosen]
        return np.where(mapped, middle, values), np.where(mapped, np.maximum(missed, 0.0), errors)

    def misfits(
        self, u: CellPolynomial | None, flux: Floats, table: Floats, degree: int, rule: int
    ) -> tuple[Floats, Floats]:
        """The second result is the part of the first that pays for what is unknown of K."""
        shape, fitted, (squares, added) = self.shape, self.fitted, np.zeros((2, len(flux)))
        for region in self._regions:
            top = piola_degree(shape, region.order, table, degree)
            if u is not None:
                top = max(top, gradient_degree(self.shape, region.order, u.degree) + fitted.degree)
            values = None
            for at, ceilings, _ in self._bounded(region, 2 * top + fitted.degree):
                if values is None:
                    values = field_table(shape, table, degree, at.points)
                fields = at.field(flux, values)
                if u is not None:
                    fields += at.diffused(at.gradients(u, at.cells))
                squares[at.cells] += at.weights @ (at.squared(fields, inverse=True) * ceilings)
        if fitted.distances.any():
            apart = 0.0 if u is None else fitted.distances * np.sqrt(self._energies(u)[1])
            enlarged = (np.sqrt(squares / fitted.least) + apart) ** 2
            squares, added = enlarged, enlarged - squares
            for cells, stepped, width in self._stepped.misfits(u, flux, table, degree):
                squares[cells] = np.clip(stepped, 0.0, squares[cells])
                added[cells] = np.clip(width, 0.0, squares[cells])
        if self._straight is None:
            return squares, added
        others = self._straight.misfits(u, flux, table, degree, rule)
        return np.where(self._mapped, squares, others[0]), np.where(self._mapped, added, others[1])

    @cached_property
    def _alone(self) -> "MappedDiffusion":
        return MappedDiffusion(self._problem, self.fitted, self._known, self._metric, None)

    def _energies(self, v: CellPolynomial, cells: Ints | None = None) -> Floats:
        """With K_h: a rule's value, and bounds from above and below."""
        (rows, only), sums = rows_in(cells, len(self._mapped)), np.zeros((3, len(v.coefficients)))
        for region in self._regions:
            rule = 2 * gradient_degree(self.shape, region.order, v.degree) + self.fitted.degree
            for at, ceilings, means in self._bounded(region, rule, only):
                densities = at.squared(at.gradients(v, own := rows[at.cells]))
                tangents = (2 - at.measures / means) / means
                for total, inverses in zip(sums, (1 / at.measures, ceilings, tangents)):
                    total[own] += at.weights @ (densities * inverses)
        return np.maximum(sums, 0.0)

    def _blocks(self, region: Region, rule: int) -> Iterator[MappedBlock]:
        points, weights = self.shape.quadrature(rule)
        points = points_in(self.shape, region.path, points)
        weights = weights / 2 ** (self.shape.dim * len(region.path))
        for rows in blocks(len(region.cells), 2 * self.shape.dim * len(weights)):
            yield MappedBlock(
                self.mapping, self.fitted, region.order, region.cells[rows], points, weights
            )

    def _bounded(
        self, region: Region, degree: int, only: Flags | None = None
    ) -> Iterator[tuple[MappedBlock, Floats, Floats]]:
        """For polynomials of `degree`; with a polynomial above 1 / w, and the mean of w."""
        if only is not None:
            kept = only[region.cells]
            region = replace(region, cells=region.cells[kept], densities=region.densities[:, kept])
        # In 2D, high degrees and the few cells that were divided can afford a closer polynomial.
        known, start = self.mapping.density_degree(region.order), 0
        power = known + (self.shape.dim < 3 and known > 0) * (7 if region.path else degree // 6 * 2)
        densities = region.densities
        if power > known:
            densities = self.shape.elevation(known, power).T @ densities
        basis = basis_table(self.shape, power, self.shape.quadrature(degree + power)[0])
        for at in self._blocks(region, degree + power):
            own = densities[:, start : (start := start + len(at.cells))]
            own = own * self._metric.volumes[at.cells]
            yield at, basis @ (1 / own), own.mean(axis=0)


def _chebyshev(densities: Floats, tolerance: float, degree: int) -> tuple[Ints, Floats]:
    """For each cell, a degree k, and how close a polynomial of that degree in w gets to 1 / w.

    It is ``(1 - T_(k+1)(z) / T_(k+1)(z_0)) / w``, with z the affine map of w's range onto [-1, 1].
    """
    low, high = densities.min(axis=0), densities.max(axis=0)
    rates = np.arccosh((high + low) / np.maximum(high - low, 1e-30))
    steps = np.ceil(np.log(2 / tolerance) / rates) - 1
    steps = np.clip(steps, 0, _MOST_DEGREES // max(degree, 1)).astype(int)
    return steps, 1 / (np.cosh(np.minimum((steps + 1) * rates, 100)) * low)


@cache
def _projection(shape: Shape, degree: int, rule: int) -> Floats:
    """From the values at a rule's points to Bernstein coefficients."""
    points, weights = shape.quadrature(rule)
    tests = shape.orthonormal(degree, points).T * weights
    return np.linalg.solve(shape.to_orthonormal(degree, degree).T, tests)
