"""Which pieces are worth dividing. That decides what their remainders cost, never a guarantee."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..cells.geometry import bounding_box
from ..support.arrays import Flags, Floats, Ints, along_last, blocks, ratio
from .enclosure import enclose_pieces, remainders
from .formula import Formula
from .partition import Purpose, Remainders
from .pieces import Bases, Pieces, Rows

#: By the dimension of a base: its remainders, relative to what the mesh fails to resolve of the
#: formula. Along an interface that is out of reach, and they are relative to the jump.
_TOLERANCES = {1: 1e-5, 2: 5e-4, 3: 2e-3}
_INTERFACE_TOLERANCES = {1: 1e-4, 2: 0.08, 3: 0.12}
#: More pieces without a disc than this, times those of one split, lie along an interface.
_AROUND_A_POINT = 16
#: Beyond so many pieces of one size in a base, its tolerance grows with them, up to a limit.
_CHEAP, _MOST_LENIENT = {1: 600, 2: 40, 3: 320}, 20
_FINEST_SCALE = 1e-11
#: An error of a base's mean is carried to the boundary: over so many of its sizes, at most.
_FARTHEST = 1000


@dataclass(frozen=True)
class Leaves(Rows):
    """Pieces, with what their enclosures say about some groups of roots."""

    pieces: Pieces
    remainders: Remainders
    #: (piece, root): zero where they say little about the piece.
    centres: Floats
    #: (piece, group): at least the square of the formula.
    ceilings: Floats
    #: As in `Enclosures`.
    switches: Ints
    levels: Floats
    margins: Floats

    @classmethod
    def of(
        cls,
        formula: Formula,
        groups: list[slice],
        bases: Bases,
        pieces: Pieces,
        purpose: Purpose,
        degree: int | Ints,
    ) -> "Leaves":
        found = enclose_pieces(formula, bases, pieces)
        low, high, radii = found.low, found.high, found.radii
        best = [remainders(low[:, g], high[:, g], radii[:, :, g], degree + 1) for g in groups]
        moduli, rhos = np.moveaxis(np.array(best), 0, 2)
        kept, none = slice(None if purpose.is_coefficient else 0), np.zeros(len(pieces), dtype=bool)
        known = Remainders(
            pieces.owners, pieces.shares, moduli, rhos, low[:, kept], high[:, kept], none
        )
        typical = np.all(known.beyond(degree) ** 2 <= squares(found.centres, groups), axis=1)
        centres = np.where(typical[:, None] & np.isfinite(found.centres), found.centres, 0.0)
        ceilings = squares(np.maximum(-low, high), groups)
        return cls(
            found.pieces, known, centres, ceilings, found.switches, found.levels, found.margins
        )

    @cached_property
    def unbounded(self) -> Flags:
        return np.any(self.remainders.moduli == np.inf, axis=1)

    @cached_property
    def bases(self) -> tuple[Ints, Ints]:
        """Their distinct owners, and each piece's row among those."""
        return np.unique(self.pieces.owners, return_inverse=True)

    @property
    def widest(self) -> Ints:
        """Each base's most pieces of one depth. They are few about a point, however deep."""
        (owners, rows), depths = self.bases, self.pieces.depths
        keys, counts = np.unique(rows + len(owners) * depths.astype(int), return_counts=True)
        widest = np.zeros(len(owners), dtype=int)
        np.maximum.at(widest, keys % max(len(owners), 1), counts)
        return widest

    def by_base(self, values: Floats | Flags) -> Floats:
        owners, rows = self.bases
        if values.ndim == 1:
            return np.bincount(rows, values, len(owners)).astype(float)
        return np.stack([self.by_base(column) for column in values.T], axis=1)


def squares(values: Floats, groups: list[slice]) -> Floats:
    return np.stack([np.sum(values[..., group] ** 2, axis=-1) for group in groups], axis=-1)


@dataclass(frozen=True)
class Judgement:
    """Of each leaf."""

    wanted: Flags
    #: Its squared remainder, weighted so that all bases compare.
    priorities: Floats
    #: Whether its base would meet the tolerance if the curved interfaces were cut now.
    ripe: Flags
    #: How many times the tolerance its base's remainder is, away from interfaces.
    excess: Floats
    #: (scale or variance or whether it has an interface, base, group), for `Judge.retire`.
    shares: Floats


class Judge:
    """Compares squared remainders, which are means over a base, with that base's and the mesh's."""

    def __init__(self, groups: list[slice], bases: Bases, purpose: Purpose) -> None:
        self._groups, self._bases, self._purpose = groups, bases, purpose
        self._comm, topology = bases.mesh.comm, bases.mesh.topology
        self._count = self._comm.allreduce(len(bases))
        width = topology.index_map(topology.dim).size_global ** (-1 / topology.dim)
        #: The share of a smooth formula that a mesh of so many cells fails to resolve.
        self._resolution = max(width**purpose.order, _FINEST_SCALE)
        #: A remainder of this share of the formula's size is small enough anywhere.
        self.negligible = _TOLERANCES[bases.dim] * self._resolution
        self._retired = np.zeros((3, len(groups)))

    def start(self, formula: Formula, leaves: Leaves) -> None:
        """Weigh the bases, and sample what the mesh fails to resolve where that may matter."""
        bases, owners, purpose = self._bases, leaves.pieces.owners, self._purpose
        self._weights, self._unresolved = np.zeros((2, len(bases), len(self._groups)))
        self._journeys, sizes = np.zeros((len(bases), 1)), squares(leaves.centres, self._groups)
        if purpose.relative:
            own = np.where(leaves.ceilings < np.inf, leaves.ceilings, sizes)
            self._weights[owners] = ratio(1.0, own, 1.0)
        else:  # as in a term of the bound
            lengths = np.ptp(leaves.pieces.x, axis=1).max(axis=1, keepdims=True)
            self._weights[owners] = lengths ** (bases.dim + 1 + bases.are_cells)
            extent = np.ptp(bounding_box(bases.mesh), axis=0).max()
            self._journeys[owners] = np.minimum(extent / lengths, _FARTHEST)
        if purpose.order == 0:
            return
        too_large = leaves.remainders.beyond(purpose.degree) > self.negligible * np.sqrt(sizes)
        doubtful = leaves.pieces[too_large.any(axis=1)]
        points, weights = bases.shape.quadrature(2 * max(purpose.degree, purpose.order))
        basis = bases.basis(purpose.order - 1, points)
        for block in blocks(len(doubtful), len(points)):
            values = formula.at(bases, doubtful[block], bases.shape.hats(points)).swapaxes(1, 2)
            values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
            rest = values - along_last(along_last(values, basis * weights[:, None]), basis.T)
            found = squares(np.sqrt(rest**2 @ weights), self._groups)
            np.maximum.at(self._unresolved, doubtful.owners[block], found)

    def __call__(self, leaves: Leaves, slabs: Floats, degree: int | Ints) -> Judgement:
        """`slabs` is the share of its remainder that a cut would leave a piece. Collective."""
        (owners, rows), dim, by_base = leaves.bases, self._bases.dim, leaves.by_base
        shares, weights = leaves.pieces.shares[:, None], self._weights[owners]
        errors = shares * leaves.remainders.beyond(degree) ** 2
        of_means = shares * leaves.remainders.beyond(2 * degree)
        errors[leaves.unbounded] = of_means[leaves.unbounded] = 0.0
        of_means[leaves.switches >= 0] = 0.0  # a cut leaves next to nothing of them
        errors += of_means * (self._journeys[owners] * by_base(of_means))[rows]
        rough = leaves.remainders.rhos == 1
        many = by_base(rough & (errors > 0)) > _AROUND_A_POINT * 2**dim
        interface = rough & (many[rows] | (leaves.switches >= 0)[:, None])
        totals = by_base(errors * ~interface), by_base(errors * interface)

        means = by_base(shares * leaves.centres)
        variances = by_base(shares * squares(leaves.centres - means[rows], self._groups))
        scales = self._resolution**2 * (variances + squares(means, self._groups))
        scales, crossed = np.maximum(scales, self._unresolved[owners]), totals[1] > 0
        own = np.array([scales * weights, variances * weights * crossed, crossed])
        scale, variance, count = self._comm.allreduce(self._retired + own.sum(axis=1))
        counts = np.bincount(rows, minlength=len(owners))[:, None]
        tolerances = _TOLERANCES[dim] * np.clip(
            leaves.widest[:, None] / _CHEAP[dim], 1, _MOST_LENIENT
        )
        smooth = tolerances**2 * (scales + scale / self._count / weights)
        along = _INTERFACE_TOLERANCES[dim] ** 2 * (variances + ratio(variance, count) / weights)
        along += smooth

        allowed = np.where(interface, along[rows], smooth[rows])
        exceeded = np.where(interface, totals[1][rows], totals[0][rows]) > allowed
        large = errors * counts[rows] > allowed
        excess = np.where(totals[0] > 0, ratio(totals[0], smooth, np.inf), 0.0)
        return Judgement(
            np.any(exceeded & large, axis=1) | leaves.unbounded,
            np.where(leaves.unbounded, np.inf, np.max(errors * weights[rows], axis=1, initial=0)),
            np.all(by_base(errors * interface * slabs[:, None]) <= along / 2, axis=1)[rows],
            np.where(leaves.unbounded, np.inf, np.sqrt(excess.max(axis=1, initial=0))[rows]),
            own,
        )

    def retire(self, judgement: Judgement, done: Flags) -> None:
        """Bases that are `done` still count in the scales of the whole mesh."""
        self._retired += judgement.shares[:, done].sum(axis=1)
