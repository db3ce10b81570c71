"""Making a partition: whole boxes of cells first, then single bases, then their pieces."""

import numpy as np

from ..cells.geometry import bounding_box, first_place
from ..support.arrays import Flags, Floats, Ints, powers, ratio
from ..support.mpi import global_any, global_max, global_sum
from .clusters import clustered
from .effort import (
    FALLING,
    MOST_UNBOUNDED,
    Effort,
    for_rough_pieces,
    for_smooth_pieces,
    last_blocks,
)
from .enclosure import _SLIVER
from .formula import Formula
from .partition import RAISED_DEGREE, Partition, Purpose, Remainders
from .pieces import UNKNOWN, Bases, Pieces
from .tolerances import Judge, Leaves, squares

#: Pieces whose squared remainder is below this share of the largest wait, since it may be a peak.
_URGENT = 1e-6
#: So many more pieces does a curved cut make, by dimension.
_CUT_COSTS = {1: 2, 2: 6, 3: 20}
#: Crude enclosures about a singular point that grow this fast will not fall when refined.
_HOPELESS = 16
#: Pieces with so wide a disc share the budget of the smooth ones.
_SMOOTH_RHO = 8
#: On a mesh of more cells, the degree is raised only for a larger excess, and up to this one.
_CHEAP_TO_RAISE, _MOST_EXCESS = 30_000, 4


def partitioned(
    formula: Formula,
    groups: list[slice],
    bases: Bases,
    purpose: Purpose,
    on_affine_cells: Formula | None = None,
) -> Partition:
    """Each of the `groups` of roots gets its own remainders. Collective.

    `on_affine_cells` is the formula without its density, if it has one.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        return _Subdivision(formula, groups, bases, purpose).run(on_affine_cells)


class _Subdivision:
    def __init__(
        self, formula: Formula, groups: list[slice], bases: Bases, purpose: Purpose
    ) -> None:
        self._full, self._formula = formula, formula.without_polynomials(purpose.exact_up_to)
        self._groups, self._bases, self._purpose = groups, bases, purpose
        self._comm, self._judge = bases.mesh.comm, Judge(groups, bases, purpose)
        self._for_rough, self._for_unbounded = Effort(bases, for_rough_pieces), Effort(bases)
        self._for_smooth = Effort(bases, for_smooth_pieces)
        self._done: list[Leaves] = []
        #: The pieces without an enclosure, of the bases that are given up.
        self._lost: list[Pieces] = []
        #: Whether each base has the RAISED_DEGREE.
        self._raised = np.zeros(len(bases), dtype=bool)

    def run(self, on_affine_cells: Formula | None) -> Partition:
        by_boxes, rest = self._by_clusters(on_affine_cells or self._formula)
        leaves = self._enclosed(self._bases.pieces(rest, len(self._formula.switches)))
        self._judge.start(self._full, leaves)
        leaves = self._with_raised_degrees(leaves)
        while global_any(self._comm, len(leaves)):
            leaves = self._round(leaves)
        lost = Pieces.joined([leaves.pieces, *self._lost])
        return self._assembled(by_boxes, Leaves.joined([leaves, *self._done]), lost)

    def _enclosed(self, pieces: Pieces) -> Leaves:
        degrees = self._degrees(pieces)
        return Leaves.of(self._formula, self._groups, self._bases, pieces, self._purpose, degrees)

    def _degrees(self, pieces: Pieces) -> int | Ints:
        raised, own = self._raised[pieces.owners, None], self._purpose.degree
        return np.where(raised, RAISED_DEGREE, own) if raised.any() else own

    def _with_raised_degrees(self, leaves: Leaves) -> Leaves:
        """For the cells that miss the tolerance, though they hold no interface."""
        bases, purpose = self._bases, self._purpose
        if bases.dim < 3 or purpose.is_coefficient or purpose.degree >= RAISED_DEGREE:
            return leaves
        excess = self._judge(leaves, np.zeros(len(leaves)), purpose.degree).excess
        limit = np.clip(self._comm.allreduce(len(bases)) / _CHEAP_TO_RAISE, 1, _MOST_EXCESS)
        chosen = (excess > limit) & (leaves.switches < 0)
        if not chosen.any():
            return leaves
        self._raised[leaves.pieces.owners[chosen]] = True
        return Leaves.joined([leaves[~chosen], self._enclosed(leaves.pieces[chosen])])

    def _by_clusters(self, formula: Formula) -> tuple[list[Remainders], Ints]:
        """The cells that their boxes settle, and the other bases."""
        bases, degree, found = self._bases, self._purpose.degree, None
        if bases.are_cells and formula.depends_on_x_alone:
            box = bounding_box(bases.mesh)
            found = clustered(formula, self._groups, bases.mesh, box, degree + 1)
        if found is None:
            return [], np.arange(len(bases), dtype=np.int32)
        sizes = np.sqrt(squares(np.maximum(-found.low, found.high), self._groups))
        allowed = np.where(sizes < np.inf, self._judge.negligible * sizes, -1.0)[found.boxes]
        good = np.all(found.moduli * powers(found.rhos, -degree - 1) <= allowed, axis=1)
        if bases.mapping is not None:  # a polynomial in x keeps its degree on a multilinear cell
            good &= bases.mapping.orders <= (formula is self._formula)
        cells, kept = np.flatnonzero(good), slice(None if self._purpose.is_coefficient else 0)
        low, high = (ends[:, kept][found.boxes[cells]] for ends in (found.low, found.high))
        moduli, rhos, ones = found.moduli[cells], found.rhos[cells], np.ones(len(cells))
        settled = Remainders(cells.astype(np.int32), ones, moduli, rhos, low, high, ones < 0)
        return [settled], np.flatnonzero(~good).astype(np.int32)

    def _round(self, leaves: Leaves) -> Leaves:
        """Divide the most urgent leaves, and put away the bases that want no more."""
        (owners, rows), pieces, dim = leaves.bases, leaves.pieces, self._bases.dim
        deepest, unbounded = self._bases.deepest(owners), leaves.unbounded
        straight, slabs = self._cuts(leaves)
        judgement, curved = self._judge(leaves, slabs, self._degrees(pieces)), slabs > 0
        # A curved cut leaves a slab that is hard to improve, so it is the last step.
        cost_of_cuts = _CUT_COSTS[dim] * global_sum(self._comm, judgement.wanted & curved)
        cutting = curved & (judgement.ripe | (2**dim * cost_of_cuts > self._for_rough.left))
        wanted = straight | judgement.wanted & (cutting | (pieces.depths < deepest[rows]))

        contents = np.where(unbounded, 0.0, pieces.shares * leaves.ceilings.sum(axis=1))
        last, quotients, _ = last_blocks(contents, rows, pieces.depths, deepest)
        counts = leaves.by_base(unbounded)
        singular = (counts > 0) & (leaves.by_base(unbounded & wanted) == 0)
        hopeless = ~(quotients < _HOPELESS) | self._purpose.is_coefficient
        failed = (counts > MOST_UNBOUNDED) | singular & hopeless
        wanted &= ~failed[rows]

        costs = np.where(cutting, _CUT_COSTS[dim], 2**dim - 1)
        # The rule of a raised degree has many more points, but a proof comes first.
        costs *= 1 + (self._raised[pieces.owners] & ~unbounded)
        urgent, waiting = self._urgent(leaves, wanted, straight, judgement.priorities, costs)
        failed |= ~waiting & (counts > 0) & ~(singular & (quotients < FALLING))
        self._judge.retire(judgement, ~waiting)
        self._lost.append(pieces[unbounded & failed[rows]])
        # Beyond the last level, the geometric series is continued.
        tails = ratio(last * quotients, (1 - quotients) * leaves.by_base(unbounded * pieces.shares))
        self._finish(leaves, ~(waiting | failed)[rows], np.sqrt(tails)[rows])

        staying, cutting = leaves[waiting[rows] & ~urgent], cutting | straight
        if not urgent.any():
            return staying
        cut = leaves[urgent & cutting]
        parts = [
            pieces[urgent & ~cutting].split(),
            cut.pieces.cut(cut.switches, cut.levels, cut.margins),
        ]
        return Leaves.joined([staying, self._enclosed(Pieces.joined(parts))])

    def _cuts(self, leaves: Leaves) -> tuple[Flags, Floats]:
        """Which leaves a straight interface crosses; the slabs' shares where a curved one does."""
        crossed = np.flatnonzero(leaves.switches >= 0)
        uncut = np.zeros(len(leaves), dtype=bool)
        uncut[crossed] = leaves.pieces.signs[crossed, leaves.switches[crossed]] == UNKNOWN
        if self._bases.shape.is_box:
            return uncut & (leaves.margins == 0) & _along_one_axis(leaves), np.zeros(len(leaves))
        slabs = ratio(2 * self._bases.dim * leaves.margins, np.ptp(leaves.levels, axis=1), 1.0)
        thin = uncut & (slabs < 0.5) & ~leaves.unbounded
        return uncut & (leaves.margins == 0), np.where(thin, slabs, 0.0)

    def _urgent(
        self, leaves: Leaves, wanted: Flags, straight: Flags, priorities: Floats, costs: Ints
    ) -> tuple[Flags, Flags]:
        """The leaves to divide now, and the bases that are not done. Unbounded leaves go first."""
        largest = global_max(self._comm, priorities[wanted])
        urgent, searching = (
            wanted & (straight | (priorities >= _URGENT * largest)),
            largest == np.inf,
        )
        effort = self._for_unbounded if searching else self._for_rough
        smooth = np.all(leaves.remainders.rhos >= _SMOOTH_RHO, axis=1) & ~straight & (not searching)
        for some, source in ((urgent & ~smooth, effort), (urgent & smooth, self._for_smooth)):
            urgent[some] = source.grant(priorities[some], costs[some])
        waiting = leaves.by_base(wanted) > 0
        if not global_any(self._comm, urgent & (leaves.unbounded | (not searching))):
            waiting &= searching & (leaves.by_base(leaves.unbounded) == 0)
        return urgent & waiting[leaves.bases[1]], waiting

    def _finish(self, leaves: Leaves, chosen: Flags, singular_moduli: Floats) -> None:
        done, singular = leaves[chosen], leaves.unbounded[chosen]
        done.remainders.singular[:], done.remainders.rhos[singular] = singular, 1.0
        done.remainders.moduli[singular] = singular_moduli[chosen][singular, None]
        self._done.append(done)

    def _assembled(self, by_boxes: list[Remainders], leaves: Leaves, lost: Pieces) -> Partition:
        bases, pieces, known = self._bases, leaves.pieces, leaves.remainders
        # A function that vanishes on a whole piece would turn its branches by rounding.
        plain = (pieces.shares == 1) & np.all(pieces.signs != 0, axis=1)
        plain &= ~self._raised[pieces.owners]
        whole = (np.bincount(pieces.owners, ~plain) == 0)[pieces.owners] & bases.are_cells
        ones = np.ones(len(unproved := np.unique(lost.owners)))
        groups, roots = (np.ones((len(ones), each.shape[1])) for each in (known.moduli, known.low))
        sampled = Remainders(
            unproved, ones, 0 * groups, groups, -np.inf * roots, np.inf * roots, ones < 0
        )
        first = Remainders.joined([*by_boxes, known[whole], sampled])
        if np.any(np.diff(first.owners) < 0):
            first = first[np.argsort(first.owners, kind="stable")]
        everything = Remainders.joined([first, known[~whole]]) if not whole.all() else first
        centres = bases.positions(lost, bases.shape.hats(bases.shape.centre))
        place = first_place(self._comm, centres[:, :, 0].T)
        raised = self._raised[pieces.owners[~whole]] if self._raised.any() else None
        return Partition(
            first.owners, pieces[~whole], everything, place, self._flat(first, unproved), raised
        )

    def _flat(self, whole: Remainders, unproved: Ints) -> Flags | None:
        flat = np.zeros(len(self._bases), dtype=bool)
        nothing_left_out = self._full.without_polynomials(0).roots == self._formula.roots
        if nothing_left_out:
            flat[whole.owners] = whole.moduli[:, 0] == 0
            flat[unproved] = False
        return flat if global_any(self._comm, flat) else None


def _along_one_axis(leaves: Leaves) -> Flags:
    """Whether the levels on each box change along one axis alone, but for rounding."""
    x, levels, shape = leaves.pieces.x, leaves.levels, leaves.pieces.shape
    rises = levels[:, shape.axis_ends] - levels[:, :1]
    steepest = np.abs(rises).max(axis=1)
    others = levels - levels[:, :1] - (rises * (np.abs(rises.T) == steepest).T) @ shape.vertices.T
    rounding = _SLIVER * np.finfo(float).eps * np.abs(x).max(axis=(1, 2))
    alone = np.sum(np.abs(rises.T) == steepest, axis=0) == 1
    return alone & (
        np.abs(others).max(axis=1) * np.ptp(x, axis=1).max(axis=1) < rounding * steepest
    )
