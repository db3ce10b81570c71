"""The dual problem of a goal: the same K, c and kinds of conditions, with the goal as its data.

Q(u) = (f*, u) + <h*, u>_Neumann - <K grad u . n, g*>_Dirichlet + (theta, grad u) + known
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.mesh import meshtags

from .. import _simplex
from .._arrays import Flags, Floats, blocks
from .._collective import global_any, global_sum
from ..data._boundary import DIRICHLET, INTERIOR, NEUMANN, BoundaryPiece
from ..data._by_tag import cell_datum, cell_function, tagged
from ..data._coefficients import refuse_infinite
from ..data._datum import Datum, as_expression
from ..estimators._functionals import facet_rule
from ..estimators._rest import Rest
from ..estimators._steep_quadrature import doubts
from ..fluxes._medium import Medium
from ..meshes._geometry import facet_areas
from ..problem import Problem
from ._goal import Goal

_HELD, _DRIVEN, _LOADED = 1, 2, 3  # the dual problem's facet tags
_WEIGHT = "The goal's weight"
#: By the mesh's dimension: the degree that stands for a weight that is no polynomial, on a facet.
_WEIGHT_DEGREE = {2: 40, 3: 10}


@dataclass(frozen=True)
class Dual:
    problem: Problem
    #: What the goal takes from the Dirichlet data on each cell, by a coarse and by a fine rule.
    known: tuple[Floats | float, Floats | float] = (0.0, 0.0)
    #: The flux of a field theta in RT_0 out of each facet of each cell; None if it is zero. With
    #: its divergence, which is part of f*, it stands for an integral over interior facets.
    flows: Floats | None = None
    #: What the fine rule may miss of `known` on each cell, given the rest of g. Collective.
    known_doubts: Callable[[Rest | None], Floats] | None = None


def dual_of(goal: Goal, medium: Medium, rule: int) -> Dual:
    """`rule` is the least quadrature degree. Collective."""
    if goal._facets is None:
        return _over_cells(goal, medium, rule)
    problem, mesh = medium.problem, medium.mesh
    if isinstance(goal._weight, Mapping):
        raise TypeError(f"{_WEIGHT} on facets cannot be a dict. Enclose one goal for each tag.")
    weight = _scalar(Datum(as_expression(goal._weight, mesh, _WEIGHT), mesh, _WEIGHT))
    chosen, kinds = _chosen_facets(goal, problem), problem._boundary.kinds
    if goal._kind == "flux":
        if global_any(mesh.comm, chosen & (kinds != DIRICHLET)):
            raise ValueError(
                "A flux goal needs Dirichlet facets, but its tag holds others. On the Neumann part "
                "the flux is the given datum; for interior facets, enclose the flux through the "
                "Dirichlet part on one side of them."
            )
        return Dual(_problem(medium, rule, 0.0, chosen, weight.expression))
    return _over_facets(goal, medium, rule, weight, chosen)


def _over_cells(goal: Goal, medium: Medium, rule: int) -> Dual:
    problem, mesh = medium.problem, medium.mesh
    factors = np.full(len(medium.volumes), float(goal._cells is None))
    for key in goal._cells or ():
        factors[tagged(mesh, problem.cell_tags, key, "The goal", "cell_tags")] = 1.0
    if goal._kind == "mean":
        factors /= global_sum(mesh.comm, factors * medium.volumes)
    weight = _scalar(cell_datum(goal._weight, mesh, problem.cell_tags, _WEIGHT, 0.0))
    if weight.needs_facet:
        raise ValueError(f"{_WEIGHT} is needed inside the cells: remove FacetNormal.")
    refuse_infinite(weight, values := weight.cellwise())
    if weight.degree == 0:
        source = factors * values
        if _floats(medium):  # a constant has to cancel exactly, or its rounding is no balanced load
            source -= mesh.comm.allreduce(source.max(initial=-np.inf), MPI.MAX)
        source += _balancing(medium, source * medium.volumes)
        return Dual(_problem(medium, rule, cell_function(mesh, source)))
    expression = cell_function(mesh, factors) * weight.expression
    if _floats(medium):
        points, weights = _simplex.quadrature(medium.dim, max(rule, weight.degree or 0))
        sample, means = weight.sampler(points), np.empty(len(factors))
        for block in blocks(len(means), len(points)):
            means[block] = sample(block) @ weights
        shift = _balancing(medium, factors * means * medium.volumes)
        expression += as_expression(shift, mesh, _WEIGHT)
    return Dual(_problem(medium, rule, expression))


def _over_facets(goal: Goal, medium: Medium, rule: int, weight: Datum, chosen: Flags) -> Dual:
    problem, mesh, comm = medium.problem, medium.mesh, medium.mesh.comm
    kinds, (cells, sides) = problem._boundary.kinds, np.nonzero(chosen)
    inside = kinds[cells, sides] == INTERIOR
    has_interior = global_any(comm, inside)
    if has_interior and (weight.degree != 0 or weight.needs_facet):
        raise ValueError(
            f"{_WEIGHT} must be constant on each cell if the facets are interior. Split them by "
            "tags, or integrate over a thin layer of cells."
        )
    areas = facet_areas(mesh, cells, sides) * np.where(inside, 0.5, 1.0)  # seen from both sides
    scale = 1 / global_sum(comm, areas) if goal._kind == "mean" else 1.0
    points, weights = _simplex.quadrature(medium.dim - 1, max(rule, weight.degree or 0))
    facets = problem._adjacency.facets[cells, sides]
    weighted = BoundaryPiece(weight, facets, cells, sides)
    loads = weighted.sample(_simplex.on_facets(points))
    loads *= scale * areas[:, None] * weights

    coarse, fine = (scale * _known(medium, weight, chosen, fine) for fine in (False, True))
    totals = np.zeros(chosen.shape)
    totals[cells, sides] = loads.sum(axis=1)
    flows = totals * (kinds == INTERIOR)
    source = flows.sum(axis=1) / medium.volumes + _balancing(medium, totals)
    density = scale * goal._weight if isinstance(goal._weight, Real) else weight.expression
    dual = _problem(medium, rule, cell_function(mesh, source), chosen & (kinds == NEUMANN), density)
    known_doubts = partial(_known_doubts, problem, weighted, scale * areas)
    return Dual(dual, (coarse, fine), flows if has_interior else None, known_doubts)


def _known_doubts(
    problem: Problem, weighted: BoundaryPiece, areas: Floats, rest: Rest | None
) -> Floats:
    sizes, weight = np.zeros(problem._boundary.kinds.shape), weighted.datum
    if rest is None or rest.steep is None:
        return sizes[:, 0]
    dim = problem.mesh.topology.dim
    degree = _WEIGHT_DEGREE[dim] if weight.degree is None else weight.degree
    points, weights = _simplex.quadrature(dim - 1, 2 * degree)
    squares = weighted.sample(_simplex.on_facets(points)) ** 2 @ weights
    sizes[weighted.cells, weighted.sides] = areas * np.sqrt(squares)
    return doubts(
        problem,
        rest,
        lambda g: facet_rule(problem, 0, [weight, g], fine=True),
        degree,
        lambda *facets: sizes[facets],
    )


def _known(medium: Medium, weight: Datum, chosen: Flags, fine: bool) -> Floats:
    """The integral of ``weight * g`` over the `chosen` Dirichlet facets of each cell."""
    known = np.zeros(len(medium.volumes))
    for piece in medium.problem._boundary.dirichlet:
        both = chosen[piece.cells, piece.sides]
        if global_any(medium.mesh.comm, both):
            points, weights = facet_rule(medium.problem, 0, [weight, piece.datum], fine)
            on_facets, cells, sides = (
                _simplex.on_facets(points),
                piece.cells[both],
                piece.sides[both],
            )
            values = BoundaryPiece(weight, piece.facets[both], cells, sides).sample(on_facets)
            means = (values * piece.sample(on_facets)[both]) @ weights
            np.add.at(known, cells, means * facet_areas(medium.mesh, cells, sides))
    return known


def _chosen_facets(goal: Goal, problem: Problem) -> Flags:
    """Whether each facet of each owned cell belongs to the goal."""
    marks = la.vector(problem._adjacency.facet_map)
    for key in goal._facets or ():
        marks.array[tagged(problem.mesh, problem.facet_tags, key, "The goal", "facet_tags")] = 1.0
    marks.scatter_forward()
    return marks.array[problem._adjacency.facets] > 0


def _problem(
    medium: Medium, rule: int, source: Any, chosen: Flags | None = None, datum: Any = None
) -> Problem:
    """The boundary data are zero, but for `datum` on the `chosen` facets."""
    problem, mesh, kinds = medium.problem, medium.mesh, medium.problem._boundary.kinds
    labels = np.where(kinds == DIRICHLET, _HELD, 0).astype(np.int32)
    if chosen is not None:
        labels[chosen] = np.where(kinds[chosen] == DIRICHLET, _DRIVEN, _LOADED)
    facets, labels = problem._adjacency.facets[labels > 0], labels[labels > 0]
    order = np.argsort(facets)

    def present(data: dict[int, Any]) -> dict[int, Any]:
        return {tag: value for tag, value in data.items() if global_any(mesh.comm, labels == tag)}

    return Problem(
        mesh,
        source=source,
        diffusion=problem.diffusion,
        reaction=problem.reaction,
        dirichlet=present({_HELD: 0.0, _DRIVEN: datum}),
        neumann=present({_LOADED: datum}),
        facet_tags=meshtags(mesh, medium.dim - 1, facets[order], labels[order]),
        quadrature_degree=rule,
    )


def _floats(medium: Medium) -> bool:
    return medium.anchoring is not None and medium.anchoring.floating


def _balancing(medium: Medium, loads: Floats) -> float:
    """The constant source that makes the goal refer to the solution of mean zero, if u floats."""
    comm = medium.mesh.comm
    return -global_sum(comm, loads) / global_sum(comm, medium.volumes) if _floats(medium) else 0.0


def _scalar(weight: Datum) -> Datum:
    if weight.shape:
        raise ValueError(f"{_WEIGHT} must be a scalar, but has shape {weight.shape}.")
    return weight
