"""The diffusion and reaction coefficients on each cell: checked, averaged, and enclosed."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..cells.geometry import first_place, refuse_cells
from ..cells.shapes import Shape
from ..formulas.effort import MOST_UNBOUNDED, Effort
from ..formulas.enclosure import enclose_pieces, remainders
from ..formulas.partition import Purpose
from ..formulas.pieces import Bases, Pieces, Rows
from ..support.arrays import Flags, Floats, Ints, blocks
from ..support.caveats import Caveat
from ..support.mpi import global_any
from .datum import Datum
from .integration import CompositeRule

_SAMPLED_DEGREE = 2  # of the interpolant of a coefficient that is no polynomial
_INSET = 1e-7  # keeps samples off the facets, where a coefficient may jump
_ROUNDING = 1e-12
#: A floor this far below the samples is worth a closer look.
_WEAK = 0.1
_MOST_LOOKS = 30
#: The looks at a formula share so many parts, and so many more for each weak piece.
_LOOKED_AT, _LOOKED_AT_BY_PIECE = 1_000_000, 8
_LOOKED_AT_ONCE = 2**15


@dataclass(frozen=True)
class CellCoefficient:
    """On each owned cell, ``floor * mean <= coefficient(x) <= ceiling * mean`` as matrices.

    The arrays have a single row when all cells share it. A scalar is a 1 x 1 matrix.
    """

    mean: Floats
    floor: Floats
    ceiling: Floats
    #: Whether it varies within each cell; None if it does in no cell of any rank.
    varying: Flags | None = None
    #: The floor and the ceiling on each piece of its `coefficient_rule`.
    on_pieces: Floats | None = None
    caveat: Caveat | None = None
    #: Where it varies, the mean of those floors on each cell.
    mean_floor: Floats | None = None

    @property
    def varies(self) -> bool:
        return self.varying is not None

    @property
    def piece_count(self) -> int:
        """How many more pieces than cells this rank has."""
        return 0 if self.on_pieces is None else len(self.on_pieces) - len(self.mean)

    @property
    def least(self) -> Floats:
        """A lower bound of the smallest eigenvalue on each cell."""
        return self.floor * smallest_eigenvalues(self.mean)

    def most(self, cells: Ints) -> Floats:
        """A matrix that it does not exceed, for each of `cells`."""
        rows = cells if len(self.mean) > 1 else np.zeros_like(cells)
        return self.mean[rows] * (self.ceiling[cells, None, None] if self.varies else 1.0)


def coefficient_rule(datum: Datum, degree: int, facets: Bases | None = None) -> CompositeRule:
    """For K or c, or alpha on `facets`, between functions of `degree`. Collective."""
    definite = datum.name == "diffusion"
    # If only the density varies, no mesh has to resolve it: the few digits of a constant will do.
    order = 0 if datum.plain.degree == 0 else degree + (not definite)
    purpose = Purpose(degree + 2, order, -1, relative=definite)
    return CompositeRule(
        [datum], Bases(datum.mesh) if facets is None else facets, 2 * degree + 4, purpose
    )


def diffusion_on_cells(datum: Datum, degree: int, exempt: Flags | None = None) -> CellCoefficient:
    """It may reach zero on the `exempt` cells, whose floors are then of no use."""
    cure = "Give a symmetric positive definite diffusion."
    survey = _Survey(datum, degree)
    refuse_cells(datum.mesh, survey.asymmetric, "diffusion is not symmetric", cure)
    refuse_cells(datum.mesh, survey.indefinite, "diffusion is not positive definite", cure)
    if exempt is not None:
        survey.exempt(exempt)
    survey.look_closer(definite=True)
    cause = "diffusion is not uniformly positive definite: it reaches zero"
    refuse_cells(datum.mesh, survey.by_cell(np.minimum, survey.least) <= _ROUNDING, cause, cure)
    if datum.is_polynomial:
        refuse_cells(
            datum.mesh,
            survey.by_cell(np.minimum, survey.floors) <= _ROUNDING,
            f"{cause}, or comes too close to zero to be shown positive,",
            f"{cure} If it is one, refine the mesh there.",
        )
    return survey.coefficient(survey.floors <= _ROUNDING, "positive definite")


def reaction_on_cells(datum: Datum, degree: int) -> CellCoefficient:
    survey = _Survey(datum, degree)
    survey.look_closer(definite=False)
    negative = survey.negative | (survey.by_cell(np.minimum, survey.least) < -_ROUNDING)
    refuse_cells(datum.mesh, negative, "reaction is negative", "The bounds need reaction >= 0.")
    return survey.coefficient(survey.floors < -_ROUNDING, "at least zero")


def robin_on_facets(datum: Datum, degree: int, facets: Bases) -> CellCoefficient:
    """Its rows are those of the `facets`."""
    survey = _Survey(datum, degree, facets)
    survey.look_closer(definite=False)
    negative = survey.negative | (survey.by_cell(np.minimum, survey.least) < -_ROUNDING)
    cause, cure = f"{datum.name} has a negative alpha", "The bounds need alpha >= 0."
    refuse_cells(datum.mesh, np.bincount(facets.cells[negative], minlength=1) > 0, cause, cure)
    return survey.coefficient(survey.floors < -_ROUNDING, "at least zero")


def refuse_infinite(datum: Datum, values: Floats) -> None:
    """Raise on all ranks unless the rows of `values`, one a cell, are finite."""
    if global_any(datum.mesh.comm, not np.isfinite(values.sum())):
        wrong = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        refuse_cells(datum.mesh, wrong, f"{datum.name} is NaN or infinite", "Give finite data.")


@dataclass(frozen=True)
class _Look(Rows):
    """What a closer look finds on some pieces; `switches` are those still undecided, or -1."""

    pieces: Pieces
    switches: Ints
    floors: Floats
    ceilings: Floats
    least: Floats
    smooth: Flags


class _Survey:
    """A coefficient on each piece, relative to its cell's mean. All of it is collective.

    Its interpolant is a mean of the Bernstein coefficients, and the enclosure bounds the rest.
    """

    def __init__(self, datum: Datum, degree: int, facets: Bases | None = None) -> None:
        self._datum, self._size = datum, datum.shape[0] if datum.shape else 1
        self._varying: Flags | None = None
        if datum.degree == 0:
            if facets is None:
                values = datum.cellwise()
            else:
                centre = facets.shape.centre
                values = coefficient_rule(datum, degree, facets).sampler(datum, centre)(slice(None))
            self.mean = values.reshape(-1, self._size, self._size)
            self.floors = self.ceilings = self.least = np.ones(1)
            self._check_means()
            return
        self._rule = coefficient_rule(datum, degree, facets)
        self._bases, partition = self._rule.bases, self._rule.partition
        self._owners = np.concatenate([partition.whole, partition.pieces.owners])
        self._degree = (datum.degree or 0) if datum.is_polynomial else _SAMPLED_DEGREE
        self._survey()

    def _check_means(self) -> None:
        refuse_infinite(self._datum, self.mean)
        pivots = _definiteness(self.mean)
        self.asymmetric, self.indefinite, self.negative = (
            _asymmetric(self.mean),
            pivots <= 0,
            pivots < 0,
        )

    def _survey(self) -> None:
        partition, known, size = self._rule.partition, self._rule.partition.remainders, self._size
        count = len(self._bases)
        shares = np.ones(len(self._owners)) if known is None else known.shares
        values = np.empty((len(shares), size, size))
        sampled = np.arange(len(shares))
        if known is not None:
            values[:] = known.low.reshape(-1, size, size)
            sampled = np.flatnonzero(np.any(known.low != known.high, axis=1))
        self.floors, self.ceilings, self.least = np.ones((3, len(shares)))
        varies, skew = np.zeros((2, len(shares)), dtype=bool)
        batches = self._sampled(sampled)
        for rows, samples, _ in batches:
            values[rows] = samples[:, 0] + (samples - samples[:, :1]).mean(axis=1)
            varies[rows] = (known is not None) | np.any(samples != samples[:, :1], axis=(1, 2, 3))
            skew[rows] = _asymmetric(samples).any(axis=1)
        whole, parts = len(partition.whole), partition.pieces.owners
        self.mean = np.zeros((count, size, size))
        self.mean[partition.whole] = values[:whole]
        # Offsets from one piece keep the mean of equal values exact.
        self.mean[parts] = values[whole:]
        offsets = (values[whole:] - self.mean[parts]) * shares[whole:, None, None]
        varies[whole:] |= offsets.any(axis=(1, 2))
        np.add.at(self.mean, parts, offsets)
        self._check_means()
        self.asymmetric |= self.by_cell(np.logical_or, skew | _asymmetric(values))
        self.indefinite |= self.by_cell(np.logical_or, _definiteness(values) <= 0)
        varying = self.by_cell(np.logical_or, varies)
        if not global_any(self._bases.mesh.comm, varying):
            return
        self._varying = varying
        self._scale(known.high[:, 0] if known is not None and size == 1 else None)
        constant = np.setdiff1d(np.flatnonzero(varying[self._owners]), sampled, assume_unique=True)
        relative = self._relative(values[constant, None], self._owners[constant])[:, 0]
        self.floors[constant] = self.least[constant] = smallest_eigenvalues(relative)
        self.ceilings[constant] = _largest(relative)
        for rows, samples, to_bernstein in batches:
            sets = None
            if known is not None:
                sets = known[rows].beyond(self._degree)[:, 0], known.low[rows], known.high[rows]
            found = self._bounds(samples, to_bernstein, self._owners[rows], sets)
            self.floors[rows], self.ceilings[rows], self.least[rows] = found
            self.indefinite[self._owners[rows][np.any(_definiteness(samples) <= 0, axis=1)]] = True

    def _scale(self, highest: Floats | None) -> None:
        """A reaction may vanish at all samples of a cell, and not between them."""
        if highest is not None:
            top = self.by_cell(np.maximum, np.where(highest < np.inf, highest, 0.0))
            self.mean[:, 0, 0] = np.maximum(self.mean[:, 0, 0], _ROUNDING * top)
        self._units = self.mean.copy()
        self._units[_definiteness(self.mean) <= 0] = np.eye(self._size)

    def _sampled(self, rows: Ints) -> list[tuple[Ints, Floats, Floats]]:
        """In blocks: the rows, the values on a lattice, and the map to Bernstein coefficients."""
        partition, bases, size = self._rule.partition, self._bases, self._size
        points, to_bernstein = _interpolation(bases.shape, self._degree, _INSET)
        sample = self._rule.sampler(self._datum, points, keep=False)
        whole, batches = rows[rows < len(partition.whole)], []
        for block in blocks(len(whole), len(points) * size**2):
            values = sample(partition.whole[whole[block]]).reshape(-1, len(points), size, size)
            batches.append((whole[block], values, to_bernstein))
        split = rows[len(whole) :]
        for block in blocks(len(split), len(points) * size**2):
            pieces = partition.pieces[split[block] - len(partition.whole)]
            batches.append((split[block], self._at(pieces, points), to_bernstein))
        return batches

    def _at(self, pieces: Pieces, points: Floats) -> Floats:
        assert self._rule.formula is not None
        values = self._rule.formula.at(self._bases, pieces, self._bases.shape.hats(points))
        return values.reshape(len(pieces), len(points), self._size, self._size)

    def _relative(self, values: Floats, cells: Ints) -> Floats:
        if self._size == 1:
            return values / self._units[cells, None]
        whitening = np.linalg.inv(np.linalg.cholesky(self._units[cells]))
        table = np.einsum("cij,ckl->cjlik", whitening, whitening)
        size = self._size**2
        return (values.reshape(*values.shape[:2], size) @ table.reshape(-1, size, size)).reshape(
            values.shape
        )

    def _bounds(
        self, samples: Floats, to_bernstein: Floats, cells: Ints, sets: tuple[Floats, ...] | None
    ) -> tuple[Floats, Floats, Floats]:
        """A floor, a ceiling and the least sample. `sets` has the remainders and the ranges."""
        relative = self._relative(samples, cells)
        control = np.einsum("pb,cpij->cbij", to_bernstein, relative, optimize=True)
        floors, ceilings = smallest_eigenvalues(control).min(axis=1), _largest(control).max(axis=1)
        if sets is not None:
            (errors, low, high), units = sets, smallest_eigenvalues(self._units[cells])
            margins = (1 + np.abs(to_bernstein).sum(axis=0).max()) * errors / units
            floors, ceilings = floors - margins, ceilings + margins
            if self._size == 1:
                floors = np.fmax(floors, low[:, 0] / units)
                ceilings = np.fmin(ceilings, high[:, 0] / units)
        return floors, ceilings, smallest_eigenvalues(relative).min(axis=1)

    def exempt(self, cells: Flags) -> None:
        self.floors[cells[self._owners]] = self.least[cells[self._owners]] = 1.0

    def look_closer(self, definite: bool) -> None:
        """Raise the floors that are too low, on parts of their pieces; their ceilings fall too."""

        def is_weak(floors: Floats, least: Floats, smooth: Flags | bool) -> Flags:
            wanted = np.maximum(_WEAK * least * smooth, _ROUNDING) if definite else -_ROUNDING
            return ~(floors > wanted) & (least > (_ROUNDING if definite else -_ROUNDING))

        if self._varying is None:
            return
        partition, bases, known = self._rule.partition, self._bases, self._rule.partition.remainders
        weak = is_weak(self.floors, self.least, known is None or known.rhos[:, 0] > 1)
        if not global_any(bases.mesh.comm, weak) or (formula := self._datum.formula()) is None:
            return
        self._rule.formula, whole = self._rule.formula or formula, len(partition.whole)
        formula, rows = self._rule.formula, np.flatnonzero(weak)
        first = bases.pieces(partition.whole[rows[rows < whole]], len(formula.switches))
        pieces = (
            Pieces.joined([first, partition.pieces[rows[rows >= whole] - whole]])
            if known
            else first
        )
        floors, ceilings = np.where(weak, np.inf, self.floors), np.where(weak, -np.inf, np.inf)
        # A cell may hold thousands of weak pieces, so a limit for each of them is not enough.
        budget = _LOOKED_AT + _LOOKED_AT_BY_PIECE * bases.mesh.comm.allreduce(len(rows))
        effort = Effort(bases, lambda _: budget)
        for remaining in range(_MOST_LOOKS, -1, -1):
            starts = range(0, max(len(pieces), 1), _LOOKED_AT_ONCE)
            found = _Look.joined([self._look(pieces[s : s + _LOOKED_AT_ONCE]) for s in starts])
            pieces, floor, least = found.pieces, found.floors, found.least
            # A branch that was only tried may be wrong on its piece.
            np.fmin.at(self.least, rows, np.where(pieces.shares > 0, least, np.nan))
            again = is_weak(floor, np.fmax(self.least[rows], least), found.smooth) & (remaining > 0)
            # Enough halvings prove a polynomial positive, even if it is small on a whole surface.
            unproved = ~(floor > _ROUNDING)
            is_few = np.bincount(rows, again, len(weak))[rows] <= MOST_UNBOUNDED
            again &= is_few | unproved & (definite and known is None)
            # The entries of two tensors do not enclose them well, so try each branch.
            branching = (found.switches >= 0) & (self._size > 1)
            costs = np.where(branching, 2, 2**bases.dim)[again]
            again[again] = effort.grant(np.where(unproved[again], 1.0, 0.1), costs)
            np.minimum.at(floors, rows[~again], np.nan_to_num(floor[~again], nan=-np.inf))
            np.maximum.at(ceilings, rows[~again], found.ceilings[~again])
            if not global_any(bases.mesh.comm, again):
                break
            branching &= again
            tried = replace(pieces[branching], shares=np.zeros(branching.sum()))
            sides = [tried.with_sign(found.switches[branching], sign) for sign in (-1, 1)]
            pieces = Pieces.joined([pieces[again & ~branching].split(), *sides])
            rows = np.concatenate(
                [rows[again & ~branching].repeat(2**bases.dim), *[rows[branching]] * 2]
            )
        self.floors = np.maximum(self.floors, floors)
        self.ceilings = np.minimum(self.ceilings, ceilings)

    def _look(self, pieces: Pieces) -> _Look:
        assert self._rule.formula is not None
        points, to_bernstein = _interpolation(self._bases.shape, self._degree, 0.0)
        found = enclose_pieces(self._rule.formula, self._bases, pieces)
        moduli, rhos = remainders(found.low, found.high, found.radii, self._degree)
        errors = moduli * rhos ** -(self._degree + 1.0)
        if self._rule.partition.remainders is None:  # a polynomial is its interpolant
            errors[:] = 0.0
        sets, samples = (errors, found.low, found.high), self._at(found.pieces, points)
        floors, ceilings, least = bounds = np.empty((3, len(pieces)))
        flat = np.all(found.low == found.high, axis=1)  # one sample tells all
        bounds[:, flat] = self._bounds(samples[flat, :1], np.eye(1), pieces.owners[flat], None)
        bounds[:, ~flat] = self._bounds(
            samples[~flat], to_bernstein, pieces.owners[~flat], tuple(s[~flat] for s in sets)
        )
        ceilings[np.isnan(ceilings)] = np.inf
        return _Look(found.pieces, found.switches, floors, ceilings, least, rhos > 1)

    def by_cell[T: np.generic](self, reduction: np.ufunc, values: NDArray[T]) -> NDArray[T]:
        if self._datum.degree == 0:
            return values
        whole = len(self._rule.partition.whole)
        totals = np.empty(len(self._bases), dtype=values.dtype)
        totals[self._owners] = values
        reduction.at(totals, self._owners[whole:], values[whole:])
        return totals

    def coefficient(self, unsure: Flags, needs: str) -> CellCoefficient:
        """Samples stand in for the floors that are `unsure`."""
        caveat, name = None if self._datum.degree == 0 else self._rule.caveat, self._datum.name
        if self._varying is None:
            return CellCoefficient(self.mean, np.ones(1), np.ones(1), caveat=caveat)
        if (
            caveat is None
            and (
                place := first_place(
                    self._bases.mesh.comm, self._bases.corners(self._owners[unsure]).mean(axis=1)
                )
            )
            is not None
        ):
            sentence = f"{name} could not be shown to be {needs} {place}, but for its samples."
            caveat = Caveat(name, sentence)
        floors = np.maximum(np.where(unsure, self.least, self.floors), 0.0)
        cells = self.by_cell(np.minimum, floors), self.by_cell(np.maximum, self.ceilings)
        on_pieces = np.column_stack([floors, self.ceilings])
        known = self._rule.partition.remainders
        shares = 1.0 if known is None else known.shares
        means = np.bincount(self._owners, floors * shares, len(self._bases)).astype(float)
        return CellCoefficient(self.mean, *cells, self._varying, on_pieces, caveat, means)


def _interpolation(shape: Shape, degree: int, inset: float) -> tuple[Floats, Floats]:
    """Points of the shape, and the map from values there to Bernstein coefficients."""
    points = shape.lattice(degree) * (1 - inset) + inset * shape.centre
    return points, np.linalg.inv(shape.bernstein(degree, points)).T


def _asymmetric(matrices: Floats) -> Flags:
    if matrices.shape[-1] == 1:
        return np.zeros(matrices.shape[:-2], dtype=bool)
    skew = np.abs(matrices - np.swapaxes(matrices, -1, -2)).max(axis=(-1, -2))
    return skew > _ROUNDING * np.abs(matrices).max(axis=(-1, -2))


def _definiteness(matrices: Floats) -> Floats:
    """The smallest pivot of the elimination, which is positive for a definite matrix only."""
    pivot = matrices[..., 0, 0]
    if matrices.shape[-1] == 1:
        return pivot
    column = matrices[..., 1:, :1] / np.where(pivot > 0, pivot, 1.0)[..., None, None]
    return np.minimum(pivot, _definiteness(matrices[..., 1:, 1:] - column * matrices[..., :1, 1:]))


def smallest_eigenvalues(matrices: Floats) -> Floats:
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    if matrices.shape[-1] == 2:
        a, b, c = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
        return (a + c) / 2 - np.hypot((a - c) / 2, b)
    return np.linalg.eigvalsh(np.nan_to_num(matrices))[..., 0]


def _largest(matrices: Floats) -> Floats:
    """At least the largest eigenvalue, and close to it for a multiple of the identity."""
    size = matrices.shape[-1]
    if size < 3:
        return -smallest_eigenvalues(-matrices)
    middle = np.einsum("...ii", matrices) / size
    return middle + np.linalg.norm(matrices - middle[..., None, None] * np.eye(size), axis=(-1, -2))
