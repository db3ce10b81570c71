"""Each analytic operation on numbers, on real intervals, and on complex discs.

An interval is a pair of arrays (low, high), and NaN at either end means that nothing is known. A
disc has a real centre a and a radius r. Its rule gives at least ``|f(z) - f(a)|`` on the disc, and
infinity or NaN unless f is analytic there.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..support.arrays import Flags, Floats

type Interval = tuple[Floats, Floats]
type Disc = tuple[Floats, Floats]


class Operation(NamedTuple):
    on_numbers: Callable[..., Any]
    on_intervals: Callable[..., Interval]
    on_discs: Callable[..., Floats]


def _hull(*values: Floats) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _magnitudes(x: Interval) -> Interval:
    low, high = x
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _clipped(x: Interval, least: float, most: float) -> Interval:
    """An enclosure may reach beyond a function's domain, but must not lie wholly outside it."""
    outside = np.where((x[1] < least) | (x[0] > most), np.nan, 0.0)
    return np.clip(x[0], least, most) + outside, np.clip(x[1], least, most) + outside


def _rising(
    function: Callable[[Floats], Floats], least: float = -np.inf, most: float = np.inf
) -> Callable[[Interval], Interval]:
    return lambda x: _hull(*map(function, _clipped(x, least, most)))


def _interval_product(x: Interval, y: Interval) -> Interval:
    """An end at infinity is never reached, so its product with zero is zero."""
    products = [a * b for a in x for b in y]
    return _hull(*(np.where(np.isnan(product), 0.0, product) for product in products))


def _disc_product(x: Disc, y: Disc) -> Floats:
    return np.abs(x[0]) * y[1] + (np.abs(y[0]) + y[1]) * x[1]


def _interval_inverse(x: Interval) -> Interval:
    low, high = x
    return (
        np.where((low >= 0) | (high < 0), 1 / (high + 0.0), -np.inf),
        np.where((low > 0) | (high <= 0) & (low < 0), 1 / low, np.inf),
    )


def _interval_quotient(x: Interval, y: Interval) -> Interval:
    """Dividing keeps ``a / a`` at 1, where the inverse would round."""
    direct, general = (
        _hull(*(a / b for a in x for b in y)),
        _interval_product(x, _interval_inverse(y)),
    )
    plain = ((y[0] > 0) | (y[1] < 0)) & (direct[0] <= direct[1])
    return np.where(plain, direct[0], general[0]), np.where(plain, direct[1], general[1])


def _disc_inverse(x: Disc) -> Floats:
    size = np.abs(x[0])
    return x[1] / (size * np.maximum(size - x[1], 0.0))


def power(exponent: float) -> Operation:
    size, whole = abs(exponent), float(exponent).is_integer()

    def on_intervals(x: Interval) -> Interval:
        if not whole:
            x = _clipped(x, 0.0, np.inf)
        elif size % 2 == 0:
            x = _magnitudes(x)
        result = x[0] ** size, x[1] ** size
        return result if exponent > 0 else _interval_inverse(result)

    def on_discs(x: Disc) -> Floats:
        a, r = np.abs(x[0]), x[1]
        if whole and exponent > 0:
            return -((a + r) ** exponent) * np.expm1(-exponent * np.log1p(r / a))
        if exponent > 1:
            return np.where(r < a, exponent * r * (a + r) ** (exponent - 1), np.inf)
        # The binomial series of (1 - t)^exponent has one sign after its first term.
        return np.where(r < a, a**exponent * np.abs(np.expm1(exponent * np.log1p(-r / a))), np.inf)

    return Operation(lambda x: x**exponent, on_intervals, on_discs)


def _wave(function: Callable[[Floats], Floats], crest: float) -> Callable[[Interval], Interval]:
    def on_intervals(x: Interval) -> Interval:
        def holds(place: float) -> Flags:
            return np.floor((x[1] - place) / (2 * np.pi)) >= (x[0] - place) / (2 * np.pi)

        low, high = _hull(function(x[0]), function(x[1]))
        return np.where(holds(crest + np.pi), -1.0, low), np.where(holds(crest), 1.0, high)

    return on_intervals


def _by_addition(
    function: Callable[[Floats], Floats], slope: Callable[[Floats], Floats]
) -> Callable[[Disc], Floats]:
    """For the sine and its kin, by ``sin(a + z) = sin a cos z + cos a sin z``."""

    def on_discs(x: Disc) -> Floats:
        grown = np.expm1(x[1])
        even = grown * (grown / (grown + 1)) / 2  # cosh - 1
        return np.abs(function(x[0])) * even + np.abs(slope(x[0])) * (grown - even)

    return on_discs


def _by_slope(largest: Callable[[Floats, Floats], Floats]) -> Callable[[Disc], Floats]:
    """From a bound of ``|f'|`` on the disc of centre ``|a|``."""
    return lambda x: x[1] * largest(np.abs(x[0]), x[1])


def _positive(x: Floats) -> Floats:
    return np.maximum(x, 0.0)


def _disc_tanh(x: Disc) -> Floats:
    """The difference is ``sinh z / (cosh a cosh(a + z))``, and ``|tanh z| <= tan r`` near zero.

    Of the denominator, ``|cosh(x + iy)|^2 = sinh^2 x + cos^2 y``.
    """
    a, r = np.abs(x[0]), x[1]
    is_small = r < np.pi / 2
    least = np.hypot(np.sinh(_positive(a - r)), np.where(is_small, np.cos(r), 0.0))
    by_size = -np.exp(r - a) * np.expm1(-2 * r) / ((1 + np.exp(-2 * a)) * least)
    by_sum = np.tan(r) / (np.cosh(a) ** 2 * _positive(1 - np.tanh(a) * np.tan(r)))
    return np.fmin(by_size, np.where(is_small, by_sum, np.inf))


def _disc_atan(x: Disc) -> Floats:
    """The difference is ``atan(z / (1 + a^2 + a z))``, or the slope's integral along a radius."""
    a, r = np.abs(x[0]), x[1]
    to_poles = np.hypot(1, a)
    by_sum = np.arctanh(r / _positive(1 + a * (a - r)))
    return np.fmin(by_sum, r / (to_poles * _positive(to_poles - r)))


def _erf_slope(a: Floats, r: Floats) -> Floats:
    return 2 / np.pi**0.5 * np.exp(np.where(a < 2 * r, r**2 - a**2 / 2, -((a - r) ** 2)))


def bessel(kind: str, order: int) -> Operation:
    """The slope is a mean of the neighbouring orders, whose integrals give their sizes."""
    function = partial({"J": special.jv, "Y": special.yv}[kind], order)

    def on_discs(x: Disc) -> Floats:
        if kind == "J":
            return x[1] * np.cosh(x[1])
        nearest = _positive(x[0] - x[1])
        return x[1] * (np.cosh(x[1]) + 2 / np.pi * special.kve(abs(order) + 1, nearest))

    def on_intervals(x: Interval) -> Interval:
        middle = (x[0] + x[1]) / 2
        value, radius = function(middle), on_discs((middle, x[1] - middle))
        limit = 1.0 if kind == "J" else np.inf
        return np.fmax(value - radius, -limit), np.fmin(value + radius, limit)

    return Operation(function, on_intervals, on_discs)


def interval_angle(y: Interval, x: Interval) -> Interval:
    """Of atan2 on a box that does not cross its cut; the sign of a zero y tells its side."""
    return _hull(*(np.arctan2(b, a) for b in y for a in x))


def disc_angle(y: Disc, x: Disc) -> Floats:
    """The angle from the centre's direction is the arctangent of a quotient that is small."""
    a, b = np.abs(x[0]), np.abs(y[0])
    return np.arctanh((a * y[1] + b * x[1]) / _positive(a * (a - x[1]) + b * (b - y[1])))


OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, lambda x, y: (x[0] + y[0], x[1] + y[1]), lambda x, y: x[1] + y[1]),
    "multiply": Operation(np.multiply, _interval_product, _disc_product),
    # The chain rule's product. What is constant along a facet may have an infinite slope across.
    "chain": Operation(
        lambda outer, inner: np.where(inner == 0, 0.0, outer * inner),
        _interval_product,
        _disc_product,
    ),
    "divide": Operation(
        np.divide,
        _interval_quotient,
        lambda x, y: _disc_product(x, (1 / y[0], _disc_inverse(y))),
    ),
    "exp": Operation(np.exp, _rising(np.exp), lambda x: -np.exp(x[0] + x[1]) * np.expm1(-x[1])),
    "ln": Operation(np.log, _rising(np.log, 0.0), lambda x: -np.log1p(-x[1] / np.abs(x[0]))),
    "sin": Operation(np.sin, _wave(np.sin, np.pi / 2), _by_addition(np.sin, np.cos)),
    "cos": Operation(np.cos, _wave(np.cos, 0.0), _by_addition(np.cos, np.sin)),
    "sinh": Operation(np.sinh, _rising(np.sinh), _by_addition(np.sinh, np.cosh)),
    "cosh": Operation(
        np.cosh, lambda x: _rising(np.cosh)(_magnitudes(x)), _by_addition(np.cosh, np.sinh)
    ),
    "tanh": Operation(np.tanh, _rising(np.tanh), _disc_tanh),
    "atan": Operation(np.arctan, _rising(np.arctan), _disc_atan),
    "asin": Operation(
        np.arcsin,
        _rising(np.arcsin, -1.0, 1.0),
        _by_slope(lambda a, r: (_positive(1 - a - r) * _positive(1 + a - r)) ** -0.5),
    ),
    "erf": Operation(special.erf, _rising(special.erf), _by_slope(_erf_slope)),
}
