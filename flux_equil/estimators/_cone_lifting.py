"""A lifting of the rest r: what the interpolant on the Dirichlet facets misses of g.

r vanishes at the vertices. Each Dirichlet facet is the base of a cone to its cell's centre. In 3D,
each Dirichlet edge is the base of cones to the centres of a cell and of its other faces at that
edge. The lifting is ``t^n r(mu)`` on each cone and zero elsewhere, where t is the sum of the hats
of the base, and mu those hats over t. With one n >= 1 for the whole mesh it is continuous.

On a simplex t and mu are independent, and ``grad = t^(n - 1) (n r grad t + sum D_i r grad hat_i)``
with D_i the derivative from mu towards vertex i. So only r and D_i r on the bases are integrated.
"""

from dataclasses import dataclass
from itertools import combinations
from math import factorial

import numpy as np

from .. import _simplex
from .._arrays import Floats, Ints, ratio, squared_rows
from .._collective import global_sum
from ..data._coefficients import upper_bounds
from ..meshes._entities import share_on_entities
from ..meshes._geometry import corners, facet_corners
from ..problem import Problem

_STEP = 1e-6  # of the difference quotients, relative to a facet
_POWERS = 2 ** np.arange(0, 32, 0.25)


@dataclass(frozen=True)
class Rest:
    """r at the `rest_points` of `degree`, on facet ``sides[i]`` of ``cells[i]``."""

    cells: Ints
    sides: Ints
    degree: int
    values: Floats


@dataclass(frozen=True)
class _Cones:
    cells: Ints
    #: (cone, vertex, axis), the base first.
    vertices: Floats
    #: The mean of r^2 on the base.
    squares: Floats
    #: (cone, i, j): at least the mean of ``D_i r D_j r``, as a quadratic form.
    slopes: Floats


def rest_points(dim: int, degree: int) -> Floats:
    """Points of a reference facet of dimension `dim`, for r beside an interpolant of `degree`."""
    stencils = []
    for base in _bases(dim):
        hats, ends = _rule(len(base), degree)[0], _simplex.vertices(dim)[list(base)]
        stencils.append(((1 - _STEP) * (hats @ ends)[:, None] + _STEP * ends).reshape(-1, dim))
    return np.vstack(stencils)


def cone_norms(problem: Problem, rest: Rest | None) -> tuple[Floats, Floats]:
    """At least the lifting's energy norm and its L2 norm, on each owned cell. Collective."""
    count, dim, comm = len(problem._volumes), problem.mesh.topology.dim, problem.mesh.comm
    if rest is None:
        return np.zeros(count), np.zeros(count)
    parts, totals = [], np.zeros(len(_POWERS))
    for cones in _cones(problem, rest):
        size = cones.slopes.shape[1]
        terms, masses = _energy_terms(problem, cones)
        slow, fast = (_mean_power(dim, size, 2 * n) for n in (_POWERS - 1, _POWERS))
        factors = np.array([_POWERS**2 * slow, 2 * _POWERS * slow, slow, fast])
        totals += np.array([global_sum(comm, term) for term in terms]) @ factors
        parts.append((cones.cells, terms, masses, factors))
    best, energies, squares = np.argmin(totals), np.zeros(count), np.zeros(count)
    for cells, terms, masses, factors in parts:
        np.add.at(energies, cells, factors[:, best] @ terms)
        np.add.at(squares, cells, factors[-1, best] * masses)
    return np.sqrt(energies), np.sqrt(squares)


def _bases(dim: int) -> list[tuple[int, ...]]:
    """The reference facet's vertices, then those of each edge if it is a triangle."""
    return [tuple(range(dim + 1)), *(combinations(range(3), 2) if dim == 2 else ())]


def _rule(size: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points on a base of `size` vertices. It is exact for the next degree's square."""
    points, weights = _simplex.quadrature(size - 1, (4 if size == 2 else 2) * degree + 2)
    return _simplex.barycentric(points), weights


def _moments(rest: Rest, dim: int) -> list[tuple[Floats, Floats]]:
    """The means of r^2 and of ``D_i r D_j r``, for each of a facet's `_bases`."""
    moments, start = [], 0
    for base in _bases(dim - 1):
        hats, weights = _rule(len(base), rest.degree)
        samples = rest.values[:, start : start + hats.size].reshape(-1, *hats.shape)
        # Rounding puts some points just outside, where a g like sqrt(1 - x) is NaN.
        finite = np.isfinite(samples).all(axis=2, keepdims=True)
        roots = np.sqrt(ratio(weights[:, None], (weights @ finite)[:, None]))
        samples = np.where(finite, samples, 0.0) * roots
        values = np.einsum("cqi,qi->cq", samples, hats)
        slopes = (samples - values[:, :, None]) / _STEP
        moments.append((squared_rows(values), np.swapaxes(slopes, 1, 2) @ slopes))
        start += hats.size
    return moments


def _cones(problem: Problem, rest: Rest) -> list[_Cones]:
    mesh, dim = problem.mesh, problem.mesh.topology.dim
    on_facets, *on_edges = _moments(rest, dim)
    centres = corners(mesh, rest.cells).mean(axis=1, keepdims=True)
    vertices = np.concatenate([facet_corners(mesh, rest.cells, rest.sides), centres], axis=1)
    cones = [_Cones(rest.cells, vertices, *on_facets)]
    return [*cones, _edge_cones(problem, rest, on_edges)] if on_edges else cones


def _edge_cones(problem: Problem, rest: Rest, moments: list[tuple[Floats, Floats]]) -> _Cones:
    """Two numbers that do not depend on an edge's direction reach all of its cells."""
    mesh, numbers = problem.mesh, np.zeros((2, len(rest.cells), _simplex.dimension(2, 2)))
    for edge, (squares, slopes) in zip(_bases(2)[1:], moments):
        # With the slope s along the edge, D_0 r = -mu_1 s and D_1 r = mu_0 s.
        numbers[:, :, _middle(2, edge)] = squares, slopes @ [1, -1] @ [1, -1]
    shared, steepness = (
        share_on_entities(mesh, problem._adjacency, rest.cells, rest.sides, 2, values)
        for values in numbers
    )
    found = []
    for edge in combinations(range(4), 2):
        bits = sum(1 << vertex for vertex in edge)
        for third in sorted(set(range(4)) - set(edge)):
            rows = np.flatnonzero(shared.known[:, bits] & ~shared.known[:, bits | 1 << third])
            points = corners(mesh, shared.cells[rows])
            centres = [points[:, [*edge, third]].mean(axis=1), points.mean(axis=1)]
            found.append(
                (
                    shared.cells[rows],
                    np.stack([points[:, edge[0]], points[:, edge[1]], *centres], axis=1),
                    shared.coefficients[rows, _middle(3, edge)],
                    steepness.coefficients[rows, _middle(3, edge), None, None] * np.eye(2),
                )
            )
    return _Cones(*map(np.concatenate, zip(*found)))


def _middle(dim: int, edge: tuple[int, ...]) -> Ints:
    """The position of an edge's Bernstein function of degree 2."""
    return _simplex.positions(np.bincount(edge, minlength=dim + 1), 2)


def _energy_terms(problem: Problem, cones: _Cones) -> tuple[Floats, Floats]:
    """The integrals that n^2, 2 n and 1 multiply, then that of c r^2; and the integral of r^2."""
    rule, size, dim = problem._rule_degree(1), cones.slopes.shape[1], cones.vertices.shape[2]
    diffusion = upper_bounds(problem._diffusion, rule, cones.cells)
    reaction = upper_bounds(problem._reaction, rule, cones.cells)[:, 0, 0]
    spans = np.swapaxes(cones.vertices[:, :-1] - cones.vertices[:, -1:], 1, 2)
    volumes, gradients = np.abs(np.linalg.det(spans)) / factorial(dim), np.linalg.inv(spans)
    gradients = gradients[:, :size]
    fluxes = gradients * diffusion if diffusion.shape[1] == 1 else gradients @ diffusion
    across = np.einsum("cix,cjx->c", fluxes, gradients) * cones.squares
    along = np.einsum("cij,cij->c", fluxes @ np.swapaxes(gradients, 1, 2), cones.slopes)
    across, along = np.maximum(across, 0.0), np.maximum(along, 0.0)
    terms = [across, np.sqrt(across) * np.sqrt(along), along, reaction * cones.squares]
    return volumes * np.array(terms), volumes * cones.squares


def _mean_power(dim: int, size: int, exponents: Floats) -> Floats:
    """The mean of t^exponent on a simplex, where t is the sum of `size` hats."""
    return np.prod([j / (j + exponents) for j in range(size, dim + 1)], axis=0)
