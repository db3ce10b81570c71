"""Paying for what a flux leaves unbalanced on whole cells.

An inexact u_h, another quadrature rule for f, or a vertex that joins parts with no common facet
leaves ``div sigma`` off by a constant rho on some cells. Each function here returns cell values
whose Euclidean norm bounds ``(rho, v) / |||v|||`` for every admissible v.
"""

from mpi4py import MPI

import numpy as np

from .._arrays import Floats, ratio
from .._collective import global_any, global_min, global_norm, global_sum
from ..data._anchoring import Anchoring, one_cell
from ..data._boundary import DIRICHLET
from ..fluxes._medium import Medium
from ..meshes._drainage import UNREACHED


def remainder(medium: Medium, defects: Floats, negligible: float = 0.0) -> Floats:
    """The smallest bound at hand, given the integral of rho over each cell. Collective.

    Draining costs the most, so it is left out if another bound is `negligible` already.
    """
    comm = medium.mesh.comm
    candidates = [by_friedrichs(medium, defects)] if medium.anchoring is None else []
    if medium.has_reaction and global_min(comm, medium.least_reaction) > 0:
        candidates.append(by_reaction(medium, defects))
    if all(global_norm(comm, values) > negligible for values in candidates):
        candidates += [_by_draining(medium, defects), *_by_pooling(medium, defects)]
    return min(candidates, key=lambda values: global_norm(comm, values))


def by_reaction(medium: Medium, defects: Floats) -> Floats:
    """``||rho|| / kappa`` on the cells with a defect, which must have a reaction."""
    return ratio(np.abs(defects), np.sqrt(medium.least_reaction * medium.volumes))


def by_friedrichs(medium: Medium, defects: Floats) -> Floats:
    """With v = 0 on all of the boundary, the first eigenvalue of the bounding box serves."""
    comm, sides = medium.mesh.comm, medium.problem._extents
    eigenvalue = np.pi**2 * np.sum(sides**-2.0) * global_min(comm, medium.diffusion.least)
    return np.abs(defects) / np.sqrt(eigenvalue * medium.volumes)


def _by_draining(medium: Medium, defects: Floats) -> Floats:
    """Carry the defects to the sinks by a flux tau in RT_0: ``(rho, v) = -(tau, grad v)``."""
    problem = medium.problem
    anchoring = medium.anchoring or Anchoring(problem._dirichlet_distances, floating=False)
    if anchoring.floating:  # v is only fixed up to a constant, so take it with mean zero
        comm = medium.mesh.comm
        defects = defects - medium.volumes * global_sum(comm, defects) / global_sum(
            comm, medium.volumes
        )
    flows, collected = problem._drainage.flows(anchoring.distances, defects)
    sinks = np.flatnonzero(anchoring.distances == 0)
    outlets = problem._boundary.kinds[sinks] == DIRICHLET
    flows[sinks] += outlets * ratio(collected[sinks], outlets.sum(axis=1))[:, None]
    collected[sinks[outlets.any(axis=1)]] = 0.0

    squares = medium.flow_energies(flows)
    if medium.has_reaction:
        squares += by_reaction(medium, collected) ** 2
    return np.sqrt(squares)


def _by_pooling(medium: Medium, defects: Floats) -> list[Floats]:
    """With no Dirichlet part, leave a weak reaction only the sum of the defects, if it can be.

    The cells share that sum as they share the reaction. The rest adds up to zero, so a flux in
    RT_0 can carry all of it to one cell.
    """
    comm, problem = medium.mesh.comm, medium.problem
    if not medium.has_reaction or global_any(comm, problem._boundary.kinds == DIRICHLET):
        return []
    distances = problem._drainage.distances(one_cell(medium.mesh))
    absorption = medium.least_reaction * medium.volumes
    total = global_sum(comm, absorption)
    if total == 0 or global_any(comm, distances == UNREACHED):
        return []
    shares = absorption * (global_sum(comm, defects) / total)
    flows = problem._drainage.flows(distances, defects - shares)[0]
    return [np.sqrt(medium.flow_energies(flows) + by_reaction(medium, shares) ** 2)]


def added(comm: MPI.Comm, first: Floats, second: Floats) -> Floats:
    """Cell values that add up to ``(||first|| + ||second||)^2``."""
    a, b = global_norm(comm, first), global_norm(comm, second)
    return (a + b) * (first**2 / (a or 1.0) + second**2 / (b or 1.0))
