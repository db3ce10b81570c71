"""Paying for the forces and moments that are left on whole cells.

They are passed from facet to facet, to the supports or, in a free body, to each other. A resultant
crosses a facet as the traction of a rigid motion. The functions return, for each cell, the sum over
its facets of ``area^1/2`` times the L2 norms of those tractions; `bound` has the trace constant.
"""

from functools import cached_property

import numpy as np

from ..support.arrays import Floats, flat_rows
from .cell_algebra import on_modes
from .frames import Frames
from .reference import hat_gradients

#: At least the speed of a motion of unit coefficients, as scaled points lie within 1/2 of 0.
_FASTEST = 1.25**0.5


class Drain:
    """All methods are collective."""

    def __init__(self, frames: Frames) -> None:
        self._frames, self._restraint = frames, frames.solid.restraint
        self._paths, dim = frames.solid.cells.paths, frames.dim
        self._distances = self._paths.distances(self._restraint.clamped_cells | self._roots())
        self._sinks = np.flatnonzero(self._restraint.clamped_cells)
        clamps = frames.fixed[self._sinks].all(axis=2)
        self._outlets = clamps / np.maximum(clamps.sum(axis=1, keepdims=True), 1)
        self._points = self._restraint.scaled(frames.points)
        self._centres = on_modes(self._points, (1 - np.eye(dim + 1)) / dim)

    def _roots(self) -> np.ndarray:
        """A largest cell of each part without a clamp, whatever the partition."""
        frames, parts, clamped = self._frames, self._restraint.parts, self._restraint.clamped_parts
        chosen = ~clamped[parts]
        if clamped.all():
            return chosen
        heights = frames.points.mean(axis=1) @ np.array([1.0, np.pi / 4, np.e / 5])[: frames.dim]
        for scores in (np.floor(np.log2(frames.volumes) + 1 / np.pi), heights):
            best = np.full(len(clamped), -np.inf)
            np.maximum.at(best, parts[chosen], scores[chosen])
            chosen &= scores == np.max(frames.mesh.comm.allgather(best), axis=0)[parts]
        owners = np.full(len(clamped), -1)
        owners[parts[chosen]] = frames.mesh.comm.rank
        chosen &= np.max(frames.mesh.comm.allgather(owners), axis=0)[parts] == frames.mesh.comm.rank
        rows = np.flatnonzero(chosen)
        return np.isin(np.arange(len(parts)), rows[np.unique(parts[rows], return_index=True)[1]])

    def of_forces(self, forces: Floats) -> Floats:
        """For forces at the vertices of each cell: (cell, vertex, axis)."""
        restraint, dim = self._restraint, self._frames.dim
        resultants = np.concatenate([forces, _moments(self._points, forces)], axis=2)
        resultants = on_modes(resultants, np.ones((dim + 1, 1)))[:, 0]
        sizes = np.zeros(len(forces))
        if not restraint.clamped_parts.all():
            totals = np.column_stack([self._by_part(column) for column in resultants.T])
            motions = np.einsum("prs,ps->pr", restraint.reactions, totals)
            reactions = np.einsum(
                "fr,frmi,fi->fmi",
                motions[restraint.parts[restraint.cells]],
                restraint.modes,
                restraint.shares,
            )
            taken = np.einsum("fmi,frmi->fr", reactions, restraint.modes)
            np.subtract.at(resultants, restraint.cells, taken)
            np.add.at(sizes, restraint.cells, np.linalg.norm(flat_rows(reactions), axis=1))
        flows = np.stack([self._flows(column) for column in resultants.T], axis=2)
        force = flows[:, :, :dim]
        moment = flows[:, :, dim:] - _moments(self._centres, force)
        return sizes + self._cost(*(np.einsum("cfi,cfi->cf", v, v) for v in (force, moment)))

    def of_magnitudes(self, magnitudes: Floats) -> Floats:
        """For loads of unknown direction, given the integral of their length on each cell."""
        restraint, sizes = self._restraint, np.zeros(len(magnitudes))
        if not restraint.clamped_parts.all():
            gains = np.linalg.norm(restraint.reactions, 2, axis=(1, 2)) * _FASTEST**2
            speeds = (gains * self._by_part(magnitudes))[restraint.parts[restraint.cells]]
            np.add.at(sizes, restraint.cells, speeds * restraint.shares.max(axis=1))
        squares = self._flows(magnitudes + sizes) ** 2
        return sizes + self._cost(squares, squares)  # no scaled lever is longer than 1

    def _by_part(self, values: Floats) -> Floats:
        sums = np.bincount(self._restraint.parts, values, len(self._restraint.clamped_parts))
        return np.asarray(self._frames.mesh.comm.allreduce(sums.astype(float)))

    def _flows(self, supply: Floats) -> Floats:
        """What reaches a root is the work on the free motions, of which the loads do none."""
        flows, collected = self._paths.flows(self._distances, np.ascontiguousarray(supply))
        flows = self._frames.sorted(flows)
        flows[self._sinks] += self._outlets * collected[self._sinks, None]
        return flows

    def _cost(self, forces: Floats, moments: Floats) -> Floats:
        """From their squares, about the facets' centres."""
        return np.einsum("cf->c", np.sqrt(forces + moments / self._gyration))

    @cached_property
    def _gyration(self) -> Floats:
        """At most each facet's least moment of inertia over its area, in scaled lengths."""
        frames, (first, second) = self._frames, np.triu_indices(self._frames.dim + 1, 1)
        units = np.eye(frames.dim + 1)
        edges = on_modes(frames.points, units[:, second] - units[:, first])
        squares = np.einsum("cei,cei->ce", edges, edges) @ (
            (1 - units[first]) * (1 - units[second])
        )
        if frames.dim == 2:
            return squares / (12 * self._restraint.diameter**2)
        normals = 3 * frames.volumes[:, None, None] * (hat_gradients(3) @ frames.inverses)
        return np.sum(normals**2, axis=2) / (3 * squares * self._restraint.diameter**2)


def _moments(points: Floats, forces: Floats) -> Floats:
    if points.shape[2] == 3:
        return np.cross(points, forces)
    return (points[:, :, 0] * forces[:, :, 1] - points[:, :, 1] * forces[:, :, 0])[:, :, None]
