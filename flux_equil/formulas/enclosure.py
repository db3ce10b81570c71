"""Walking a formula with sets in place of numbers, on many pieces at once.

With c the centre of a piece, a node's disc for rho holds its values at ``c + t (x - c)`` for all x
in the piece and all complex ``|t| <= rho``. If its radius M is finite, Cauchy's estimate says that
some polynomial of total degree n is within ``M rho^-(n + 1) / (1 - 1 / rho)`` of it on the piece.

On a box, the disc holds the values with any one coordinate stretched so, and the others in the box.
That disc contains the Bernstein ellipse of parameter r = rho + (rho^2 - 1)^1/2, so the Chebyshev
coefficients along the axis are at most ``2 M r^-k``, and its interpolant is within
``4 M r^-n / (r - 1)``. Each further axis adds that times a power of Lebesgue's constant. In all,
the first estimate holds with `_ON_BOXES` times M, and the degree n in each variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any

import numpy as np

from ..cells.shapes import Box, Shape
from ..support.arrays import Floats, Ints
from .formula import Formula
from .functions import disc_angle, interval_angle
from .graph import Node
from .pieces import UNKNOWN, Bases, Pieces, Rows

#: The last is all but infinite: it shows that a branch is a polynomial.
RHOS = np.array([2.0, 3.0, 8.0, 32.0, 256.0, 2.0**60])
_EPSILON = np.finfo(float).eps
#: Up to this degree a polynomial is enclosed as a whole, which knows what cancels in it.
_HIGHEST_DEGREE, _HIGHEST_ON_CUBES = 8, 3
#: An interface within so many roundings of a facet lies on it, as ``x <= 0.5 + 1e-14`` does.
_SLIVER = 128
_SMOOTH = np.int64(-1)
_ON_BOXES = 6.0


@dataclass(frozen=True)
class Sets:
    """What is known of one node on each piece. Numbers stand for what all pieces share."""

    centre: Any
    low: Any
    high: Any
    #: (rho, piece)
    radii: Any
    #: About how far rounding may have moved the value.
    rounding: Any
    #: A switch of unknown sign that the node depends on, or -1; and whether it may jump there.
    switch: Any = _SMOOTH
    jumps: Any = np.False_


@dataclass(frozen=True)
class Enclosures(Rows):
    """Of a formula's roots: a row for each piece, and a last axis for the roots."""

    #: With the signs that were found.
    pieces: Pieces
    centres: Floats
    low: Floats
    high: Floats
    #: (piece, rho, root)
    radii: Floats
    rounding: Floats
    jumps: Any
    #: A switch that is in the way, or -1; its function is within `margins` of the affine or
    #: multilinear one that has these `levels` at the corners.
    switches: Ints
    levels: Floats
    margins: Floats


def remainders(
    low: Floats, high: Floats, radii: Floats, degree: int | Ints, rhos: Floats = RHOS
) -> tuple[Floats, Floats]:
    """A modulus and a rho for each piece, the best for `degree`, of an array of roots.

    For every n, the Euclidean distance to some polynomials of degree n is at most
    ``modulus rho^-(n + 1)``. A rho of 1 stands for the plain range.
    """
    with np.errstate(all="ignore"):
        spans = np.concatenate([(high - low)[:, None] / 2, radii / (1 - 1 / rhos[:, None])], axis=1)
        moduli = spans[:, :, 0] if spans.shape[2] == 1 else np.hypot.reduce(spans, axis=2)
        moduli, rhos = np.where(np.isnan(moduli), np.inf, moduli), np.append(1.0, rhos)
        best = np.argmin(np.log(moduli) - (degree + 1) * np.log(rhos), axis=1)
    return moduli[np.arange(len(best)), best], rhos[best]


def enclose_pieces(formula: Formula, bases: Bases, pieces: Pieces) -> Enclosures:
    step = max(2**19 // max(len(formula.order), 32), 256)
    starts = range(0, max(len(pieces), 1), step)
    return Enclosures.joined(
        [_OnPieces(formula, bases, pieces[start : start + step]).result() for start in starts]
    )


def enclose_boxes(
    formula: Formula, centres: Floats, reach: Floats, radii: Floats
) -> tuple[Floats, Floats, Floats]:
    """The ranges on ``centres +- reach``, and the radii on polydiscs of `radii` (disc, axis)."""

    class OnBoxes(_Walk):
        def leaf(self, place: int, node: Node) -> Sets:
            x, width = centres[:, node.value], reach[node.value]
            return Sets(x, x - width, x + width, radii[:, node.value, None], 0.0)

    roots, shape = OnBoxes(formula).roots(), (len(centres),)
    return (
        _stacked([root.low for root in roots], shape),
        _stacked([root.high for root in roots], shape),
        _stacked([root.radii for root in roots], (len(radii), *shape)).swapaxes(0, 1),
    )


class _Walk:
    def __init__(self, formula: Formula) -> None:
        self.formula, self.graph = formula, formula.graph

    def leaf(self, place: int, node: Node) -> Sets:
        raise NotImplementedError

    def narrowed(self, place: int, sets: Sets) -> Sets:
        return sets

    def signs(self, place: int, of: Sets) -> Any:
        return np.where(of.low > 0, 1, np.where(of.high < 0, -1, UNKNOWN))

    def roots(self) -> list[Sets]:
        return self.walked(self.formula.order, {})

    def walked(self, order: Sequence[int], found: dict[int, Sets]) -> list[Sets]:
        """The roots, from the nodes of `order` and those that are `found` already."""
        with np.errstate(all="ignore"):
            for place in order:
                node = self.graph.nodes[place]
                of = [found[argument] for argument in node.arguments]
                if node.kind == "number":
                    sets = _constant(np.float64(node.value))
                elif not of:
                    sets = self.leaf(place, node)
                elif self.graph.degrees[place] == 0:
                    sets = _constant(node.apply(*(a.centre for a in of)))
                elif node.kind == "sign":
                    sets = _sign(self.signs(place, *of), self.formula.switches[place], *of)
                else:
                    if node.kind == "select":
                        of[1:] = (self._guarded(node, branch, found) for branch in (1, 2))
                    sets = self.narrowed(place, _settled(_applied(node, of)))
                found[place] = sets
        return [found[root] for root in self.formula.roots]

    def _guarded(self, select: Node, branch: int, found: dict[int, Sets]) -> Sets:
        """A branch that is unbounded beyond its condition, as in a bump, gets a range within it."""
        root, condition = select.arguments[branch], found[select.arguments[0]]
        sets, ordered = found[root], self.graph.orders.get(select.arguments[0])
        undecided = (condition.low < condition.high) & ~np.isfinite(sets.high - sets.low)
        if ordered is None or not np.any(undecided):
            return sets
        less, more = ordered[:: 1 if branch == 1 else -1]
        within = {
            less: replace(found[less], high=np.minimum(found[less].high, found[more].high)),
            more: replace(found[more], low=np.maximum(found[more].low, found[less].low)),
        }
        for place in self.graph.needed([root]):
            node = self.graph.nodes[place]
            if place not in within and node.kind != "sign" and within.keys() & set(node.arguments):
                within[place] = _settled(
                    _applied(node, [within.get(a, found[a]) for a in node.arguments])
                )
        inner = within.get(root, sets)
        low, high = (
            np.where(undecided, *ends) for ends in ((inner.low, sets.low), (inner.high, sets.high))
        )
        return replace(sets, low=low, high=high)


def _constant(value: Any) -> Sets:
    return Sets(value, value, value, np.float64(0.0), _EPSILON * np.abs(value))


def _sign(signs: Any, switch: int, of: Sets) -> Sets:
    """What is in the way of its argument comes first."""
    known = signs < UNKNOWN
    return Sets(
        np.where(known, signs, np.sign(of.centre)),
        np.where(known, signs, -1.0),
        np.where(known, signs, 1.0),
        np.where(known, 0.0, np.inf),
        0.0,
        np.where(known, -1, np.where(of.switch < 0, switch, of.switch)),
        ~known,
    )


def _applied(node: Node, of: list[Sets]) -> Sets:
    centre = node.apply(*(a.centre for a in of))
    match node.kind, of:
        case "holds", (sign,):
            known = sign.low == sign.high
            low, high = np.where(known, centre, 0.0), np.where(known, centre, 1.0)
            return replace(sign, centre=centre, low=low, high=high)
        case "select", (condition, a, b):
            low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
            either = replace(condition, centre=centre, low=low, high=high, radii=np.inf)
            return _where(condition.low > 0, a, _where(condition.high < 1, b, either))
        case "max", (a, b, sign):
            least = np.maximum(np.maximum(a.low, b.low), 0.0 if node.value == "abs" else -np.inf)
            most, jumps = np.maximum(a.high, b.high), a.jumps | b.jumps
            either = replace(sign, centre=centre, low=least, high=most, jumps=jumps)
            chosen = _where(sign.low >= 0, a, _where(sign.high < 0, b, either))
            return replace(chosen, low=np.maximum(chosen.low, least))
        case "atan2", (y, x, sign):
            return _angle(centre, y, x, sign)
    operation = node.operation
    return _analytic(centre, of, operation.on_intervals, operation.on_discs)


def _analytic(centre: Any, of: list[Sets], on_intervals: Any, on_discs: Any) -> Sets:
    rounding = on_discs(*((a.centre, a.rounding) for a in of))
    low, high = on_intervals(*((a.low, a.high) for a in of))
    return Sets(
        centre,
        low,
        high,
        on_discs(*((a.centre, a.radii) for a in of)),
        np.where(np.isfinite(rounding), rounding, 0.0) + _EPSILON * np.abs(centre),
        reduce(np.maximum, (a.switch for a in of)),
        reduce(np.logical_or, (a.jumps for a in of)),
    )


def _angle(centre: Any, y: Sets, x: Sets, sign: Sets) -> Sets:
    """It jumps where y changes sign at a negative x, and at the origin."""
    ends = [np.where(sign.low >= 0, np.abs(np.maximum(end, 0)), end) for end in (y.low, y.high)]
    low, high = (np.where(sign.high < 0, -np.abs(np.minimum(end, 0)), end) for end in ends)
    smooth = _analytic(centre, [replace(y, low=low, high=high), x], interval_angle, disc_angle)
    origin = (low <= 0) & (high >= 0) & (x.low <= 0) & (x.high >= 0)
    smooth = replace(smooth, jumps=smooth.jumps | origin)
    crossing = replace(sign, centre=centre, low=-np.pi, high=np.pi)
    return _where((sign.low < sign.high) & (x.low <= 0), crossing, smooth)


def _where(chosen: Any, a: Sets, b: Sets) -> Sets:
    return Sets(*(np.where(chosen, *pair) for pair in zip(vars(a).values(), vars(b).values())))


def _settled(sets: Sets) -> Sets:
    """Without NaN, and smooth where it is constant, as a product with a false condition is."""
    unknown = ~(sets.low <= sets.high)
    if unknown.any():
        low, high = np.where(unknown, -np.inf, sets.low), np.where(unknown, np.inf, sets.high)
        sets = replace(sets, low=low, high=high, radii=np.where(unknown, np.inf, sets.radii))
    sets = replace(sets, radii=np.fmin(sets.radii, np.inf))
    constant = sets.low == sets.high
    if not constant.any():
        return sets
    return _where(constant, replace(_constant(sets.low), rounding=sets.rounding), sets)


class _OnPieces(_Walk):
    def __init__(self, formula: Formula, bases: Bases, pieces: Pieces) -> None:
        super().__init__(formula)
        self._bases, self._pieces = bases, replace(pieces, signs=pieces.signs.copy())
        self._models: dict[int, tuple[Floats, Floats]] = {}
        degrees, nodes = self.graph.degrees, self.graph.nodes
        highest = _HIGHEST_ON_CUBES if bases.shape == Box(3) else _HIGHEST_DEGREE
        low = {n for n in formula.order if (d := degrees[n]) is not None and d <= highest}
        used = {a for n in formula.order if n not in low for a in nodes[n].arguments}
        affine = {n for n in low if degrees[n] == 1}
        used |= {a for n in low - affine for a in nodes[n].arguments} & affine
        self._polynomials = low & (used | set(formula.roots))

    def _at(self, place: int, hats: Floats) -> Floats:
        return self.formula.of([place]).at(self._bases, self._pieces, hats)[:, :, 0]

    def leaf(self, place: int, node: Node) -> Sets:
        size, degree = len(self._bases.shape.vertices), self.graph.degrees[place]
        if node.kind == "x" and self._bases.mapping is None:
            values = np.ascontiguousarray(self._pieces.x[:, :, node.value].T)
            centre = values[0] + (values - values[0]).mean(axis=0)
            radii = RHOS[:, None] * np.abs(values - centre).max(axis=0)
            rounding = _EPSILON * np.abs(values).max(axis=0)
            return Sets(centre, values.min(axis=0), values.max(axis=0), radii, rounding)
        centre = self._at(place, np.full((1, size), 1 / size))[:, 0]
        if not degree:
            return _constant(centre)
        if node.kind == "x":
            sizes = np.abs(self._bases.corners(self._pieces.owners)[:, :, node.value]).max(axis=1)
        else:
            cells = self._bases.cells[self._pieces.owners]
            sizes = np.abs(node.value[0].coefficients(cells, node.value[1])).sum(axis=1)
        unknown = Sets(centre, -np.inf, np.inf, np.inf, 2 * _EPSILON * sizes)
        return self._as_polynomial(place, unknown)

    def narrowed(self, place: int, sets: Sets) -> Sets:
        return self._as_polynomial(place, sets) if place in self._polynomials else sets

    def _as_polynomial(self, place: int, sets: Sets) -> Sets:
        """A polynomial is a mean of its Bernstein coefficients."""
        shape, degree = self._bases.shape, self.graph.degrees[place] or 0
        hats, to_bernstein, to_powers = _tables(shape, degree)
        values = self._at(place, hats).T
        offsets = values - sets.centre
        sizes = np.abs(to_powers @ offsets)
        if isinstance(shape, Box):
            radii = (RHOS[:, None, None] ** shape.indices(degree)[1:].T @ sizes).max(axis=1)
        else:
            radii = RHOS[:, None] ** np.arange(1, degree + 1) @ sizes.max(axis=1)
        coefficients = values if degree == 1 else sets.centre + to_bernstein @ offsets
        low, high = coefficients.min(axis=0), coefficients.max(axis=0)
        if self.graph.is_linear(place):  # a root on a facet stays on it
            slack = 2 * shape.total_degree(degree) * sets.rounding
            low, high = (np.where(np.abs(end) <= slack, 0.0, end) for end in (low, high))
        else:  # its large values must not round away its small ones
            noise = 4 * _EPSILON * np.abs(to_bernstein).sum(axis=1).max() * np.maximum(-low, high)
            low, high = np.fmax(sets.low, low - noise), np.fmin(sets.high, high + noise)
        low, high = np.minimum(low, high), np.maximum(low, high)
        return _settled(replace(sets, low=low, high=high, radii=np.fmin(sets.radii, radii)))

    def signs(self, place: int, of: Sets) -> Any:
        """Decide them on the piece itself. An analytic function's zeros have no measure."""
        switch, (argument,) = self.formula.switches[place], self.graph.nodes[place].arguments
        held = self._pieces.signs[:, switch]
        slack = np.where(np.isfinite(of.rounding), _SLIVER * of.rounding, 0.0)
        found = np.where(of.low > slack, 1, np.where(of.high < -slack, -1, held))
        if np.any(found >= UNKNOWN):
            # Both the function and its interpolant are near the best affine one, on a box along
            # each axis in turn.
            radii = np.broadcast_to(of.radii, (len(RHOS), len(held)))
            margins = (
                2
                * self._bases.shape.total_degree(1)
                * np.min(radii / (RHOS * (RHOS - 1))[:, None], axis=0)
            )
            margins = np.where(margins <= slack, 0.0, margins)
            # Only for a linear function does a small value mean a thin sliver.
            slack = np.where((margins == 0) | self.graph.is_linear(argument), slack, 0.0)
            levels = self._at(argument, np.eye(len(self._bases.shape.vertices))).T
            levels = np.where(np.abs(levels) <= slack, 0.0, levels)
            low = np.fmax(of.low, levels.min(axis=0) - margins)
            high = np.fmin(of.high, levels.max(axis=0) + margins)
            side = np.sign(levels.sum(axis=0)) * (margins < np.inf)
            for sign, holds in (
                (1, (low > slack) | (low >= -slack) & (side > 0)),
                (-1, (high < -slack) | (high <= slack) & (side < 0)),
                (0, (low >= -slack) & (high <= slack)),
            ):
                found = np.where(holds, sign, found)
            self._models[switch] = levels.T, margins
        held[:] = np.where(held < UNKNOWN, held, found)
        return held

    def result(self) -> Enclosures:
        roots, count = self.roots(), len(self._pieces)
        columns = {
            name: _stacked([getattr(root, name) for root in roots], (count,))
            for name in ("centre", "low", "high", "rounding", "jumps", "switch")
        }
        switches = columns["switch"].max(axis=1)
        levels, margins = np.zeros(self._pieces.x.shape[:2]), np.full(count, np.inf)
        for switch, model in self._models.items():
            chosen = switches == switch
            levels[chosen], margins[chosen] = (values[chosen] for values in model)
        radii = _stacked([root.radii for root in roots], (len(RHOS), count)).swapaxes(0, 1)
        with np.errstate(over="ignore"):
            radii = radii * (_ON_BOXES if self._bases.shape.is_box else 1.0)
        return Enclosures(
            self._pieces,
            columns["centre"],
            columns["low"],
            columns["high"],
            radii,
            columns["rounding"],
            columns["jumps"],
            switches,
            levels,
            margins,
        )


def _stacked(arrays: Sequence[Any], shape: tuple[int, ...]) -> Any:
    return np.stack([np.broadcast_to(array, shape) for array in arrays], axis=-1)


@cache
def _tables(shape: Shape, degree: int) -> tuple[Floats, Floats, Floats]:
    """Points, and from values there to the Bernstein coefficients of p and of its powers of t.

    On a box the last are the coefficients of p about the centre, but for the constant.
    """
    points, centre, to_bernstein = (
        shape.lattice(degree),
        shape.centre,
        shape.interpolation(degree).T,
    )
    if isinstance(shape, Box):
        monomials = np.prod((2 * points[:, None] - 1) ** shape.indices(degree), axis=2)
        return shape.hats(points), to_bernstein, np.linalg.inv(monomials)[1:]
    steps = np.cos(np.pi * np.arange(degree + 1) / degree)
    along = [shape.bernstein(degree, centre + t * (points - centre)) for t in steps]
    powers = np.tensordot(np.linalg.inv(np.vander(steps, increasing=True)), along, axes=1)
    return shape.hats(points), to_bernstein, to_bernstein @ powers[1:] @ to_bernstein
