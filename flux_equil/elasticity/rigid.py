"""Rigid motions, and which of them the supports leave free."""

import numpy as np
from dolfinx.mesh import Mesh

from ..cells import simplex
from ..cells.cells import Cells
from ..cells.contact import JOINING
from ..cells.geometry import facet_areas, facet_corners, refuse_cells
from ..support.arrays import Flags, Floats, flat_rows, ratio
from ..support.sums import shared_sums

_FREE = 1e-13  # an eigenvalue of the supports' products, over the largest, that is rounding
#: Likewise, one that is too small to give accurate reactions. Its lever is about 1e-5 diameters.
_WEAK = 1e-11
_AT_REST = 1e-10  # the speed of a free motion of unit size on a support, if that is rounding


def motion_count(dim: int) -> int:
    return dim * (dim + 1) // 2


def motions(points: Floats) -> Floats:
    """The translations, then the rotations about the origin: shape (..., motion, axis)."""
    dim = points.shape[-1]
    values = np.zeros((*points.shape[:-1], motion_count(dim), dim))
    values[..., np.arange(dim), np.arange(dim)] = 1.0
    for row, (i, j) in enumerate([(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)], start=dim):
        values[..., row, i], values[..., row, j] = -points[..., j], points[..., i]
    return values


def linear_modes(corners: Floats) -> Floats:
    """Of the `motions` on simplices (simplex, vertex, axis): (simplex, motion, mode, axis)."""
    (count, size, dim), table = corners.shape, simplex.to_orthonormal(corners.shape[1] - 1, 1, 1)
    at_zero = motions(np.zeros(dim))
    slopes = np.einsum("xri,vm->vxrmi", motions(np.eye(dim)) - at_zero, table)
    modes = flat_rows(corners) @ slopes.reshape(size * dim, -1)
    modes += np.einsum("ri,vm->rmi", at_zero, table).ravel()
    return modes.reshape(count, len(at_zero), size, dim)


def held_and_free(products: Floats, least: float = _FREE) -> tuple[Floats, Floats]:
    """The inverses of Gram matrices of motions where they have one, and the rest of the bases.

    The second result has a row for each motion, which is zero unless that motion is free.
    """
    sizes, vectors = np.linalg.eigh(products)
    free = sizes <= least * sizes[:, -1:]
    inverses = vectors * (~free / np.where(free, 1.0, sizes))[:, None] @ vectors.swapaxes(1, 2)
    return inverses, vectors.swapaxes(1, 2) * free[:, :, None]


class Restraint:
    """How the supports hold each part of the mesh. Creating it is collective.

    `fixed` says which components are prescribed: (cell, facet, axis). Motions are those of
    `scaled` points.
    """

    def __init__(self, mesh: Mesh, cells: Cells, fixed: Flags) -> None:
        box = cells.bounding_box
        self.centre, self.diameter = box.mean(axis=0), float(np.linalg.norm(box[1] - box[0]))
        total, self.parts = cells.paths.parts()
        if total > 1:
            self._refuse_hinges(mesh, cells)
        #: The cells with a facet that is fixed in all components, and the parts with such a cell.
        self.clamped_cells: Flags = np.any(fixed.all(axis=2), axis=1)
        clamps = np.bincount(self.parts, self.clamped_cells, total)
        self.clamped_parts: Flags = mesh.comm.allreduce(clamps) > 0
        #: The supported facets of the other parts, and the modes of what they prevent there.
        self.cells, self.sides = np.nonzero(
            fixed.any(axis=2) & ~self.clamped_parts[self.parts, None]
        )
        areas = facet_areas(mesh, self.cells, self.sides)
        modes = linear_modes(self.scaled(facet_corners(mesh, self.cells, self.sides)))
        self.modes = modes * fixed[self.cells, self.sides, None, None]
        held = fixed[self.cells, self.sides].astype(float)
        by_area = self._shares(mesh, held * areas[:, None])
        # By area alone, a small support is lost beside a large one that holds the same axis.
        evened = (by_area + self._shares(mesh, held)) / 2
        cheapest, unseen = self._held_and_free(mesh, by_area)
        reactions, free = self._held_and_free(mesh, evened)
        enough = unseen.any(axis=2).sum(axis=1) == free.any(axis=2).sum(axis=1)
        #: (facet, axis): its share of what holds this axis of its part. Any would give a bound.
        self.shares = np.where(enough[self.parts[self.cells], None], by_area, evened)
        #: For each part, from a resultant to the motion whose `modes`, times the `shares`, are the
        #: moments of a traction with it.
        self.reactions = np.where(enough[:, None, None], cheapest, reactions)
        free[self.clamped_parts] = 0.0
        self._refuse_weak_supports(mesh, free)
        if total > 1:
            refuse_cells(
                mesh,
                free.any(axis=(1, 2))[self.parts],
                "A part of the mesh that shares no facet with the others can move as a rigid body,",
                f"Is it meant to touch them? {JOINING} Otherwise support it, or solve it alone.",
            )
        #: (free motion, motion)
        self.free: Floats = free[0][free[0].any(axis=1)]

    def scaled(self, points: Floats) -> Floats:
        return (points - self.centre) / self.diameter

    def _shares(self, mesh: Mesh, areas: Floats) -> Floats:
        totals, parts = np.zeros((len(self.clamped_parts), areas.shape[1])), self.parts[self.cells]
        np.add.at(totals, parts, areas)
        return ratio(areas, mesh.comm.allreduce(totals)[parts])

    def _held_and_free(self, mesh: Mesh, shares: Floats) -> tuple[Floats, Floats]:
        each = np.einsum("fi,frmi,fsmi->frs", shares, self.modes, self.modes)
        products = np.zeros((len(self.clamped_parts), *each.shape[1:]))
        np.add.at(products, self.parts[self.cells], each)
        return held_and_free(mesh.comm.allreduce(products), _WEAK)

    def _refuse_weak_supports(self, mesh: Mesh, free: Floats) -> None:
        """The bound drops the work on a `free` motion, so that must not move any support."""
        speeds = np.einsum("fkr,frmi->fkmi", free[self.parts[self.cells]], self.modes)
        rounding = max(_AT_REST, 1e-14 * float(np.linalg.norm(self.centre)) / self.diameter)
        moved = np.zeros(len(self.parts), dtype=bool)
        moved[self.cells[np.any(flat_rows(np.abs(speeds)) > rounding, axis=1)]] = True
        refuse_cells(
            mesh,
            moved,
            "A support stops a rotation by a lever of about 1e-5 of the mesh's size or less, too "
            "short to compute with,",
            "Widen it, or fix all of its components. If the rotation is meant to be free, align "
            "the support's facets exactly with the axis that it holds.",
        )

    def _refuse_hinges(self, mesh: Mesh, cells: Cells) -> None:
        vertex_map, parts = mesh.topology.index_map(0), self.parts[:, None].astype(float)
        count, total = (shared_sums(vertex_map, cells.vertices, v) for v in (1.0, parts))
        refuse_cells(
            mesh,
            np.any(total[cells.vertices] != parts * count[cells.vertices], axis=1),
            "Two parts of the mesh are hinged: they share a vertex or an edge but no facet,",
            "Such a joint carries no force in a continuum, though it does in the elements. Give "
            "it a width, or mesh the parts apart.",
        )
