"""Integrals of data by a rule on each piece of their partition, and what the rule may miss.

The rule has positive weights and is exact to degree 2n. If a datum is within E of a polynomial of
degree n on a piece, it is within 2E, in the root mean square, of the polynomial that the rule fits
to it. That polynomial stands for the datum in every term of a bound, and 2E is paid for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import ufl

from ..cells.geometry import facet_points, refuse_cells
from ..cells.shapes import Shape
from ..cells.simplex import positive_rule_degree
from ..formulas.formula import Formula
from ..formulas.partition import RAISED_DEGREE, Partition, Purpose, Remainders
from ..formulas.pieces import Bases, Rows
from ..formulas.subdivision import partitioned
from ..support.arrays import Flags, Floats, Ints, along_last, blocks, flat_rows, squared_rows
from ..support.caveats import Caveat, report
from .datum import Datum

_LOAD_NEEDS = "be square-integrable, and bounded except at single points"
_CANCELLATION = 4e-15  # of a difference of two sums of squares


@dataclass(frozen=True)
class Samples:
    """The data at a rule's points on some pieces. Fields have the points as their last axis."""

    bases: Bases
    #: Which of the partition's pieces, and the base of each.
    rows: slice | Ints
    owners: slice | Ints
    #: The shares of their bases; None if all are whole.
    shares: Floats | None
    rule: int
    #: The pieces' corners on the reference base; None if all are whole.
    corners: Floats | None
    weights: Floats
    #: For each datum, (piece, point, *its shape).
    values: list[Floats]
    #: None if the rule is exact.
    remainders: Remainders | None

    def of(self, coefficients: Floats, degree: int) -> Floats:
        """The values of polynomials on the bases, from (piece, ..., orthonormal function)."""
        basis, spreading = self._basis(degree)
        if spreading is None:
            return along_last(coefficients, basis.T)
        values = np.einsum("n...b,nqb->n...q", coefficients, basis, optimize=coefficients.ndim > 2)
        return along_last(values, spreading)

    def moments(self, fields: Floats, degree: int) -> Floats:
        """Each piece's part of the means of `fields` times its base's orthonormal functions."""
        basis, spreading = self._basis(degree)
        if spreading is None or self.shares is None:
            return along_last(fields, basis * self.weights[:, None])
        weighted = np.einsum(
            "n...q,n->n...q", along_last(fields, (spreading * self.weights).T), self.shares
        )
        return np.einsum("n...q,nqb->n...b", weighted, basis, optimize=fields.ndim > 2)

    def _basis(self, degree: int) -> tuple[Floats, Floats | None]:
        """At the points; or at each piece's own lattice, with the map from there to its points."""
        if self.corners is None:
            return self.bases.basis(degree, self.points), None
        shape = self.bases.shape
        nodes, spreading = _lattice(shape, degree, self.rule)
        # Neighbouring rows are often the same piece of different bases.
        is_new = np.ones(len(self.corners), dtype=bool)
        is_new[1:] = np.any(self.corners[1:] != self.corners[:-1], axis=(1, 2))
        basis = shape.orthonormal(degree, nodes @ self.corners[is_new])
        return basis if is_new.all() else basis[np.cumsum(is_new) - 1], spreading

    def add(self, totals: Floats, values: Floats, rows: Ints | None = None) -> None:
        """Add the pieces' values to their bases' rows of `totals`, or to these `rows`."""
        chosen: Any = self.owners if rows is None else rows
        if self.shares is None:
            totals[chosen] += values
        else:
            np.add.at(totals, chosen, values)

    def in_base(self, means: Floats) -> Floats:
        """From means over the pieces to their parts of the means over the bases."""
        return means if self.shares is None else means * self.shares

    @property
    def points(self) -> Floats:
        """On the reference base: (point, axis) if all are whole, else (piece, point, axis)."""
        points = self.bases.shape.quadrature(self.rule)[0]
        return points if self.corners is None else self.bases.shape.hats(points) @ self.corners

    def missed(self, group: int, degree: int, *factors: tuple[Floats, int]) -> Floats:
        """How far a datum times polynomials is from `degree`, in the mean square on each piece.

        Each factor is a field and its degree. Its part of degree j leaves the datum j degrees
        less. With two factors, this bounds the mean of the distance.
        """
        if self.remainders is None:
            return np.zeros(len(self.values[0]))
        result = self.remainders.beyond(degree - sum(own for _, own in factors))[:, group]
        for field, own in factors:
            modes = along_last(field, _to_modes(self.bases.shape, self.rule, own)) ** 2
            modes = modes.reshape(len(modes), -1, modes.shape[-1]).sum(axis=1)
            starts = [self.bases.shape.dimension(j - 1) for j in range(own + 1)]
            sizes = np.sqrt(np.add.reduceat(modes, starts, axis=1))
            powers = self.remainders.rhos[:, [group]] ** np.arange(-own, 1.0)
            result = result * np.einsum("nj,nj->n", sizes, powers)
        return result


@cache
def _lattice(shape: Shape, degree: int, rule: int) -> tuple[Floats, Floats]:
    return shape.hats(shape.lattice(degree)), shape.spreading(degree, shape.quadrature(rule)[0])


@cache
def _to_modes(shape: Shape, rule: int, degree: int) -> Floats:
    points, weights = shape.quadrature(rule)
    return shape.orthonormal(degree, points) * weights[:, None]


@dataclass(frozen=True)
class QuadratureErrors(Rows):
    """For each base, bounds of how far a datum is from what stands for it."""

    #: In the root mean square.
    misfit: Floats
    mean: Floats
    #: Of the projections onto the test functions, in the root mean square.
    moments: Floats


def combined_errors(*terms: tuple[float, QuadratureErrors | None]) -> QuadratureErrors | None:
    """Of a linear combination of data."""
    arrays = [abs(a) * np.array([*vars(of).values()]) for a, of in terms if of is not None]
    return QuadratureErrors(*np.sum(arrays, axis=0)) if arrays else None


@dataclass(frozen=True)
class Projection:
    #: (base, orthonormal function)
    coefficients: Floats
    #: The mean square of what it misses of the polynomials that stand for the datum.
    tail: Floats
    #: None if the datum is a polynomial.
    errors: QuadratureErrors | None

    def error_rows(self) -> Floats:
        """The three `errors` as one array, of zeros for a polynomial."""
        if self.errors is None:
            return np.zeros((3, len(self.tail)))
        return np.array([*vars(self.errors).values()])


class CompositeRule:
    """One rule of degree `rule` for some scalar data, or for one tensor. All of it is collective.

    A datum keeps its partitions, so it must always come with the same `bases`.
    """

    def __init__(self, data: Sequence[Datum], bases: Bases, rule: int, purpose: Purpose) -> None:
        self.data, self.bases, self.rule = data, bases, rule
        ends = list(accumulate((int(np.prod(datum.shape)) for datum in data), initial=0))
        self._groups = [slice(*pair) for pair in pairwise(ends)]
        self.formula: Formula | None = None
        self.caveat: Caveat | None = None
        if bases.dim == 0 or all(datum.is_polynomial for datum in data):
            self.partition = Partition.trivial(bases)
            return
        first, *others = data
        self.formula, self.partition, self.caveat = first.cached(
            (purpose, len(others)), lambda: self._subdivided(purpose), others
        )
        report(self.caveat)

    def _subdivided(self, purpose: Purpose) -> tuple[Formula | None, Partition, Caveat | None]:
        joint, bases = self.data[0], self.bases
        if len(self.data) > 1:
            name = " or ".join(datum.name for datum in self.data if not datum.is_polynomial)
            joint = Datum(ufl.as_vector([d.expression for d in self.data]), bases.mesh, name)
        if (formula := joint.formula()) is None:
            return None, Partition.trivial(bases), joint.unknown_operator
        plain = None if joint.plain is joint or not bases.are_cells else joint.plain.formula()
        partition = partitioned(formula, self._groups, bases, purpose, plain)
        if partition.unproved is None:
            return formula, partition, None
        needs = "be bounded" if purpose.is_coefficient else _LOAD_NEEDS
        sentence = (
            f"{joint.name} could not be enclosed {partition.unproved}, so samples stand for it "
            f"there. It has to {needs}. So has each quotient, power or logarithm in it."
        )
        return formula, partition, Caveat(joint.name, sentence)

    def samples(self, rule: int | None = None, only: Flags | None = None) -> Iterator[Samples]:
        """By a rule of at least the degree that it was made for; on `only` some of the bases."""
        bases, partition, rule = self.bases, self.partition, rule or self.rule
        known, count = partition.remainders, len(partition.whole)
        points, weights = bases.shape.quadrature(rule)
        samplers = [self.sampler(datum, points) for datum in self.data]
        chosen = None if only is None else np.flatnonzero(only[partition.whole])
        for block in blocks(count if chosen is None else len(chosen), self._width(points)):
            rows = block if chosen is None else chosen[block]
            owners = rows if count == len(bases) else partition.whole[rows]
            values = [sample(owners) for sample in samplers]
            yield Samples(
                bases, rows, owners, None, rule, None, weights, values, known and known[rows]
            )
        for own, pieces in self._pieces_by_rule(rule):
            owners = partition.pieces.owners[pieces]
            yield from self._on_pieces(own, pieces if only is None else pieces[only[owners]])

    def _pieces_by_rule(self, rule: int) -> list[tuple[int, Ints]]:
        if (raised := self.partition.raised) is None:
            return [(rule, np.arange(len(self.partition.pieces)))]
        higher = positive_rule_degree(self.bases.shape.cell_type, max(rule, 2 * RAISED_DEGREE))
        return [(rule, np.flatnonzero(~raised)), (higher, np.flatnonzero(raised))]

    def _on_pieces(self, rule: int, chosen: Ints) -> Iterator[Samples]:
        bases, partition = self.bases, self.partition
        known, count = partition.remainders, len(partition.whole)
        points, weights = bases.shape.quadrature(rule)
        hats, width = bases.shape.hats(points), self._width(points)
        local = flat_rows(partition.pieces.local)  # equal ones get equal keys, and so meet
        chosen = chosen[np.argsort((local @ np.cos(range(local.shape[1])))[chosen], kind="stable")]
        for block in blocks(len(chosen), width):
            assert self.formula is not None and known is not None
            pieces, rows = partition.pieces[chosen[block]], count + chosen[block]
            found = self.formula.at(bases, pieces, hats)
            found = np.where(known.singular[rows, None, None], 0.0, found)
            values = [
                found[:, :, group].reshape(*found.shape[:2], *datum.shape)
                for group, datum in zip(self._groups, self.data)
            ]
            places = pieces.owners, pieces.shares, rule, pieces.local, weights
            yield Samples(bases, rows, *places, values, known[rows])

    def _width(self, points: Floats) -> int:
        return len(points) * self._groups[-1].stop * max(self.bases.dim, 1)

    def sampler(
        self, datum: Datum, points: Floats, keep: bool = True
    ) -> Callable[[slice | Ints], Floats]:
        bases = self.bases
        if bases.sides is None:
            return datum.sampler(points, keep)
        whole, on_facets = self.partition.whole, facet_points(bases.mesh, points)
        values = np.empty((len(bases), len(points)))
        values[whole] = datum.on_facets(on_facets, bases.cells[whole], bases.sides[whole])
        return values.__getitem__

    def project(
        self, degree: int, tested: int | None = None, factor: tuple[Floats, int] | None = None
    ) -> Projection:
        """The first datum, less the second times a `factor` of orthonormal coefficients.

        The errors are for test functions of degree `tested`, or else of `degree`.
        """
        bases, count = self.bases, len(self.bases)
        size = bases.basis(degree, np.zeros((1, bases.dim))).shape[1]
        coefficients, tail, squares = np.zeros((count, size)), np.zeros(count), np.zeros(count)
        sums = ErrorSums(bases, degree if tested is None else tested)
        flat = self.partition.flat if factor is None else None
        if flat is not None:
            sample = self.sampler(self.data[0], bases.shape.centre)
            coefficients[flat, 0] = sample(np.flatnonzero(flat))[:, 0]
        for at in self.samples(only=None if flat is None else ~flat):
            values, factors = at.values[0], []
            if factor is not None:
                factors = [(at.of(factor[0][at.owners], factor[1]), factor[1])]
                values = values - at.values[1] * factors[0][0]
            with np.errstate(invalid="ignore", over="ignore"):  # refused below
                at.add(coefficients, moments := at.moments(values, degree))
                if at.shares is None:
                    tail[at.owners] = (values - at.of(moments, degree)) ** 2 @ at.weights
                else:
                    at.add(squares, at.in_base(values**2 @ at.weights))
            if factors:
                sums.add(at, lambda n, at=at, f=factors: at.missed(0, n) + at.missed(1, n, *f))  # type: ignore[misc]
        refuse_not_finite(self.data[0], bases, coefficients[:, 0] + tail + squares)
        split = np.flatnonzero(squares)
        tail[split] = (1 + _CANCELLATION) * squares[split] - squared_rows(coefficients[split])
        if (known := self.partition.remainders) is None:
            return Projection(coefficients, np.maximum(tail, 0.0), None)
        if factor is None:
            whole = len(self.partition.whole)
            sums.add_all(known[:whole], self.rule)
            for rule, chosen in self._pieces_by_rule(self.rule):
                sums.add_all(known[whole + chosen], rule)
        return Projection(coefficients, np.maximum(tail, 0.0), sums.errors())


class ErrorSums:
    """From each piece's distance to polynomials, to the errors of its base."""

    def __init__(self, bases: Bases, tested: int) -> None:
        self._tested, self._peak = tested, bases.shape.peak(tested)
        self._sums = np.zeros((len(bases), 4))

    def add(self, at: Samples, distance: Callable[[int], Floats]) -> None:
        at.add(self._sums, np.stack([*map(at.in_base, self._terms(at.rule, distance))], axis=1))

    def add_all(self, known: Remainders, rule: int) -> None:
        for block in blocks(len(known), 4):
            some = known[block]
            terms = self._terms(rule, lambda n, some=some: some.beyond(n)[:, 0])  # type: ignore[misc]
            for total, term in zip(self._sums.T, terms):
                np.add.at(total, some.owners, some.shares * term)

    def _terms(self, rule: int, distance: Callable[[int], Floats]) -> list[Floats]:
        tested = distance(rule - self._tested)
        return [distance(rule // 2) ** 2, distance(rule), tested**2, tested]

    def errors(self) -> QuadratureErrors:
        """A test function cannot gather on a small piece, which helps a thin slab."""
        misfits, means, squares, sizes = self._sums.T
        moments = np.minimum(np.sqrt(squares), self._peak * sizes)
        return QuadratureErrors(2 * np.sqrt(misfits), 2 * means, 2 * moments)


def load_rule(datum: Datum, bases: Bases, rule: int, order: int) -> CompositeRule:
    """For a datum that only multiplies test functions; `order` is that of `Purpose`."""
    return CompositeRule([datum], bases, rule, Purpose(rule // 2, order, rule // 2))


def refuse_not_finite(datum: Datum, bases: Bases, values: Floats) -> None:
    """Raise on all ranks unless `values`, one for each base, are finite."""
    wrong = np.zeros(bases.cells.max(initial=-1) + 1, dtype=bool)
    wrong[bases.cells[~np.isfinite(values)]] = True
    refuse_cells(bases.mesh, wrong, f"{datum.name} is NaN or infinite", "Give finite data.")
