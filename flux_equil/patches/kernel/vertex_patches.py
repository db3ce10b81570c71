"""Running the tuned kernel on all vertex patches of a distributed mesh."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from dolfinx.mesh import Mesh

from ...cells.raviart_thomas import frame_size
from ...support.arrays import Flags, Floats, blocks
from ...support.budget import MemoryBudget
from ...support.cache import Cache
from ...support.simd import LANES, aligned
from .batching import OPENED, RELAXED, PatchCells, Plan
from .corner_tables import CornerTables, Orderings, corner_tables, orderings
from .interface import Interface
from .planning import find_stars, plan_patches
from .solver import CURRENT, EMPTY, OUTDATED, Factors, factor_lengths, solve_patches

#: Below so many basis functions in all corners, the seconds of compilation would not pay: in one
#: call, and in many.
_SPECIALISED_FROM = {False: 900_000, True: 300_000}


@dataclass
class _Group:
    """Nearby patches of one variant, and how many corners all patches of that variant have."""

    variant: int
    total: int
    plan: Plan
    #: By flux degree, the factors and the version of the weights that they were made for.
    kept: dict[int, tuple[Factors, object]] = field(default_factory=dict)


def equilibrate_vertex_patches(
    mesh: Mesh, cells: PatchCells, degree: int, target_degree: int, cache: Cache
) -> Floats:
    """The sum of the patch fluxes in RT_degree, as frame coefficients on the owned cells.

    Collective.
    """
    if mesh.comm.size == 1:
        every = np.ones(mesh.topology.index_map(0).size_local, dtype=bool)
        return _solve(cells, every, degree, target_degree, cache)
    interface = cache.get("interface", (), lambda: Interface(mesh, cells.vertices), mesh.comm)
    copies = interface.copies(cells)
    fluxes = _solve(cells, interface.complete, degree, target_degree, cache)
    pieces = _solve(copies, interface.claimed, degree, target_degree, cache.part("copies"))
    interface.add_back(pieces, fluxes)
    return fluxes


def _solve(
    cells: PatchCells, wanted: Flags, degree: int, target_degree: int, cache: Cache
) -> Floats:
    dim = cells.vertices.shape[1] - 1
    count, width = len(cells.volumes), frame_size(dim, degree)
    fluxes = aligned(count * width // LANES + 1).ravel()[: count * width].reshape(count, width)
    order = orderings(dim, degree, target_degree)
    shapes = cache.part("shapes", (cells.kinds, cells.penalties > 0))
    groups = shapes.replay("groups", (), _groups(cells, wanted))
    weights = cells.metrics, cells.penalties, cells.conductances[cells.conductances > 0]
    version = shapes.get("weights", weights, object)
    for group in groups:
        opened, relaxed = bool(group.variant & OPENED), bool(group.variant & RELAXED)
        tables = corner_tables(dim, degree, target_degree, opened, relaxed)
        if degree in group.kept:
            factors, made_for = group.kept[degree]
            factors = factors._replace(state=CURRENT if made_for is version else OUTDATED)
        else:
            factors = _room(order, tables, group.plan, cache.budget)
        specialise = group.total * tables.size >= _SPECIALISED_FROM[cache.keeps]
        solve_patches(cells, order, tables, group.plan, factors, fluxes, specialise)
        if factors.starts[-1] > 0:
            group.kept[degree] = factors, version
    return fluxes


def _room(
    order: Orderings, tables: CornerTables, plan: Plan, budget: MemoryBudget | None
) -> Factors:
    """For the factors of all batches if the budget covers them, else of one at a time."""
    lengths = factor_lengths(order, tables, plan)
    starts = np.concatenate([[0], np.cumsum(lengths)])
    if budget is not None:
        with suppress(MemoryError):
            return Factors(aligned(starts[-1], budget.take), starts, EMPTY)
    return Factors(aligned(int(lengths.max())), np.zeros_like(starts), EMPTY)


def _groups(cells: PatchCells, wanted: Flags) -> Iterator[_Group]:
    stars = find_stars(cells, len(wanted))
    wanted = wanted & (stars.sizes > 0)
    for variant in range((OPENED | RELAXED) + 1):
        patches = np.flatnonzero(wanted & (stars.variants == variant))
        total = int(stars.sizes[patches].sum())
        for block in blocks(len(patches), total // max(len(patches), 1)):
            by_size = patches[block][np.argsort(stars.sizes[patches[block]], kind="stable")]
            yield _Group(variant, total, plan_patches(cells, stars, by_size))
