"""Cells or facets, divided until a formula is provably close to a polynomial on every piece."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Flags, Floats, Ints, powers
from .pieces import Bases, Pieces, Rows

#: The degree that a load gets on a solid cell for which its own is too low. One division makes
#: eight pieces, and gains less than this does. A higher one has no rule of few points.
RAISED_DEGREE = 7


@dataclass(frozen=True)
class Purpose:
    """What a partition is for."""

    #: Of the polynomials that stand for the formula on each piece.
    degree: int
    #: The mesh fails to resolve what is of this degree and more.
    order: int
    #: Summands up to this degree need no enclosure; -1 keeps them, and the ranges.
    exact_up_to: int
    #: Whether each base's own size of the formula is the scale, and not the whole mesh's.
    relative: bool = False

    @property
    def is_coefficient(self) -> bool:
        return self.exact_up_to < 0


@dataclass(frozen=True)
class Remainders(Rows):
    """On each piece, each group of roots is within ``modulus rho^-(n + 1)`` of degree n."""

    owners: Ints
    shares: Floats
    #: (piece, group)
    moduli: Floats
    rhos: Floats
    #: (piece, root), if no summand was left out.
    low: Floats
    high: Floats
    #: Whether the piece holds a singular point. Zero stands for the formula there, and its modulus
    #: is a root mean square.
    singular: Flags

    def beyond(self, degree: int | Ints) -> Floats:
        """An array has a row for each piece, and one column."""
        if isinstance(degree, np.ndarray):
            return self.moduli * np.power(self.rhos, -1.0 - degree)
        return self.moduli * powers(self.rhos, -degree - 1)


@dataclass(frozen=True)
class Partition:
    #: The bases that are one piece, and the other pieces.
    whole: Ints
    pieces: Pieces
    #: In that order. None if the formula is a polynomial that the rule integrates.
    remainders: Remainders | None
    #: Where, on any rank, a base has no finite enclosure. It is whole, with remainders of zero.
    unproved: str | None = None
    #: Whether the formula is one constant on each base; None unless it is on some, on any rank.
    flat: Flags | None = None
    #: Whether each of the `pieces` is meant for the RAISED_DEGREE; None if none is.
    raised: Flags | None = None

    @classmethod
    def trivial(cls, bases: Bases) -> "Partition":
        none = np.empty(0, dtype=np.int32)
        return cls(np.arange(len(bases), dtype=np.int32), bases.pieces(none, 0), None)
