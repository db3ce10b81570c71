"""Random problems with a peak, step, disc or layer that the mesh does not follow.

Each solution is a function of one variable s: the distance from a plane, or from a point. So its
true error is an integral over s with known break points, which needs nothing of the package.
"""

from dataclasses import dataclass
from itertools import pairwise, permutations, product
from types import SimpleNamespace

import basix
import numpy as np
import ufl
from dolfinx import fem
from mapped_meshes import mapped_mesh
from small_meshes import facet_tags, interpolant, shaken_box

import flux_equil as fe
from flux_equil.support.versions import geometry_dofmap

NUMPY = SimpleNamespace(exp=np.exp, tanh=np.tanh, sin=np.sin, ln=np.log, conditional=np.where)
vars(NUMPY).update(max_value=np.maximum, min_value=np.minimum, And=np.logical_and)
SPREAD = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 9, 13, 20])


@dataclass
class Profile:
    """u, K and c take s and NumPy or UFL. u' is in NumPy; f is in UFL, or found from u."""

    u: object
    slope: object
    breaks: np.ndarray
    source: object = None
    diffusion: object = lambda s, m: 1.0
    reaction: object = lambda s, m: 0.0
    #: For a goal.
    weight: object = lambda s, m: 1.0


def ridge_profile(kind, w, contrast):
    """The feature lies between s = 0 and w, or about s = 0."""

    def inside(s, m, value, other):
        return m.conditional(m.And(s > 0, s < w), value, other)

    def ramp(s, m, power):
        return m.max_value(s, 0) ** power - m.max_value(s - w, 0) ** power

    ends, graded = np.array([0, w]), w * np.concatenate([-SPREAD, [0], SPREAD])
    return {
        "layer of source": Profile(
            lambda s, m: ramp(s, m, 2) / (2 * w),
            lambda s: ramp(s, NUMPY, 1) / w,
            ends,
            source=lambda s: inside(s, ufl, -1 / w, 0),
            weight=lambda s, m: inside(s, m, 1 / w, 0.0),
        ),
        "layer of diffusion": Profile(
            lambda s, m: s + (1 / contrast - 1) * ramp(s, m, 1),
            lambda s: inside(s, NUMPY, 1 / contrast, 1.0),
            ends,
            source=lambda s: 0.0,
            diffusion=lambda s, m: inside(s, m, contrast, 1.0),
        ),
        "layer of reaction": Profile(
            lambda s, m: m.sin(3 * s + 1),
            lambda s: 3 * np.cos(3 * s + 1),
            ends,
            reaction=lambda s, m: inside(s, m, contrast / w, 0.0),
        ),
        "front": Profile(
            lambda s, m: m.tanh(s / w),
            lambda s: (1 - np.tanh(s / w) ** 2) / w,
            graded,
            weight=lambda s, m: m.exp(-((s / w) ** 2)),
        ),
        "smooth layer of diffusion": Profile(
            lambda s, m: s + contrast * w * m.tanh(s / w),
            lambda s: 1 + contrast * (1 - np.tanh(s / w) ** 2),
            graded,
            source=lambda s: 0.0,
            diffusion=lambda s, m: 1 / (1 + contrast * (1 - m.tanh(s / w) ** 2)),
        ),
    }[kind]


def radial_profile(kind, w, contrast):
    """In 2D. Here the functions take the squared distance, and `slope` the distance."""
    return {
        "peak": Profile(
            lambda q, m: m.exp(-q / w**2),
            lambda r: -2 * r / w**2 * np.exp(-((r / w) ** 2)),
            w * SPREAD[:7],
            weight=lambda q, m: m.exp(-q / w**2) / w**2,
        ),
        "disc of source": Profile(
            lambda q, m: m.min_value(q / w**2, 1) + m.ln(m.max_value(q / w**2, 1)),
            lambda r: np.where(r < w, 2 * r / w**2, 2 / r),
            w * 2.0 ** np.arange(np.log2(3 / w)),
            source=lambda q: ufl.conditional(q < w**2, -4 / w**2, 0),
            weight=lambda q, m: m.conditional(q < w**2, 1 / w**2, 0.0),
        ),
        "disc of diffusion": Profile(
            lambda q, m: q + (1 / contrast - 1) * (m.min_value(q, w**2) - w**2),
            lambda r: 2 * r * np.where(r < w, 1 / contrast, 1),
            np.array([w]),
            source=lambda q: -4.0,
            diffusion=lambda q, m: m.conditional(q < w**2, contrast, 1.0),
        ),
    }[kind]


RIDGES = ["layer of source", "layer of diffusion", "layer of reaction", "front"]
RIDGES += ["smooth layer of diffusion"]
RADIAL = ["peak", "disc of source", "disc of diffusion"]


def panels(breaks, count):
    """Gauss points between the sorted `breaks` of each row: their rows, places and weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    rows, columns = np.nonzero(np.diff(breaks) > 0)
    start, length = breaks[rows, columns, None], np.diff(breaks)[rows, columns, None]
    return (
        rows.repeat(count),
        (start + length * (1 + points) / 2).ravel(),
        (length * weights / 2).ravel(),
    )


def by_slices(corners, normal, offset, breaks):
    """Points (cell, x, weight) on the sections of simplices with the planes of constant s."""
    dim = corners.shape[2]
    order = np.argsort(corners @ normal, axis=1)
    corners = np.take_along_axis(corners, order[:, :, None], axis=1)
    levels = corners @ normal - offset
    # The edges that hold a section's corners, between each two levels.
    edges = {1: ["01"], 2: ["01 02", "12 02"], 3: ["01 02 03 03", "02 03 12 13", "03 13 23 23"]}
    found, (line, line_weights) = [], np.polynomial.legendre.leggauss(5)
    for (low, high), section in zip(pairwise(levels.T), edges[dim]):
        ends = np.sort(np.clip([-np.inf, *breaks, np.inf], low[:, None], high[:, None]))
        cells, s, weights = panels(ends, 7)
        rim = []
        for i, j in (map(int, edge) for edge in section.split()):
            along = (s - levels[cells, i]) / (levels[cells, j] - levels[cells, i])
            rim.append(corners[cells, i] + along[:, None] * (corners[cells, j] - corners[cells, i]))
        for place in product(zip((1 + line) / 2, line_weights / 2), repeat=dim - 1):
            x, area = rim[0], np.prod([weight for _, weight in place])
            if dim == 2:
                x, area = x + place[0][0] * (rim[1] - x), area * np.hypot(*(rim[1] - x).T)
            if dim == 3:
                (p, _), (q, _), (a, b, c, d) = *place, rim
                x = (1 - q) * (a + p * (b - a)) + q * (c + p * (d - c))
                spans = (1 - q) * (b - a) + q * (d - c), (1 - p) * (c - a) + p * (d - b)
                area = area * np.abs(np.cross(*spans) @ normal)
            found.append((cells, x, weights * area))
    return map(np.concatenate, zip(*found))


def by_rays(corners, centre, breaks):
    """A triangle is the signed sum of those that join its edges to the centre."""
    start = (corners - centre).reshape(-1, 2)
    span = np.roll(corners - centre, -1, axis=1).reshape(-1, 2) - start
    cross = start[:, 0] * span[:, 1] - start[:, 1] * span[:, 0]
    turn = np.sign(cross.reshape(-1, 3).sum(axis=1)).repeat(3)
    length = np.hypot(*span.T)[:, None]
    foot, distance = (
        -np.sum(start * span, axis=1)[:, None] / length**2,
        np.abs(cross)[:, None] / length,
    )
    away = np.hstack(
        [np.sqrt(np.maximum(breaks**2 - distance**2, 0)), distance * 3.0 ** np.arange(9)]
    )
    ends = np.sort(
        np.clip(
            np.hstack([foot - away / length, foot + away / length, 0 * foot, 1 + 0 * foot]), 0, 1
        )
    )
    edges, t, edge_weights = panels(ends, 7)
    tips = start[edges] + t[:, None] * span[edges]
    rays, r, weights = panels(np.minimum([0, *breaks, np.inf] / np.hypot(*tips.T)[:, None], 1), 7)
    weights *= r * (edge_weights * (cross * turn)[edges])[rays]
    return edges[rays] // 3, centre + r[:, None] * tips[rays], weights


def distorted_boxes(rng, dim):
    """Their faces are flat, so simplices fill them. A projective map keeps that so."""
    tilt, n = rng.uniform(-0.25, 0.8, dim), int(rng.integers(1, 4 if dim == 2 else 3))
    shape, shake = ("quadrilateral", 0.24) if dim == 2 else ("hexahedron", 0.0)

    def bend(x):
        return x * (1 + tilt)[:, None] / (1 + tilt @ x)

    return mapped_mesh(shape, n, shake=shake, bend=bend, turn=True, seed=rng.integers(99))


def simplices_in(domain):
    """The corners of simplices that fill the owned cells, and the cell of each."""
    dim = domain.topology.dim
    owned = domain.topology.index_map(dim).size_local
    corners = domain.geometry.x[geometry_dofmap(domain)[:owned]][:, :, :dim]
    if corners.shape[1] == dim + 1:
        return corners, np.arange(owned)
    parts = 5 - dim  # u_h is no polynomial in x, so one rule for the cell would be too coarse
    walks = [np.tri(dim + 1, dim, -1)[:, order] for order in permutations(range(dim))]
    local = np.array([start + walk for start in np.ndindex(*[parts] * dim) for walk in walks])
    hats = vertex_element(domain).tabulate(0, local.reshape(-1, dim) / parts)[0, :, :, 0]
    return (hats @ corners).reshape(-1, dim + 1, dim), np.arange(owned).repeat(len(local))


def vertex_element(domain):
    return basix.create_element(basix.ElementFamily.P, domain.basix_cell(), 1)


def evaluated(element, unknowns, cells, points):
    """Values and reference slopes, by powers, which are quicker to evaluate than Basix's basis."""
    dim, degree = points.shape[1], element.degree
    size = sum if len(basix.geometry(element.cell_type)) == dim + 1 else max
    powers = [p for p in np.ndindex(*[degree + 1] * dim) if size(p) <= degree]
    nodes = basix.create_lattice(element.cell_type, degree, basix.LatticeType.equispaced, True)
    change = np.linalg.solve(
        np.prod(nodes[:, None] ** np.array(powers), axis=2), element.tabulate(0, nodes)[0, :, :, 0]
    )
    values, slopes = np.zeros(len(cells)), np.zeros(points.shape)
    table = [np.vander(axis, degree + 1, increasing=True).T.copy() for axis in points.T]
    for power, coefficients in zip(powers, change @ unknowns.T):
        own = coefficients[cells]
        values += own * np.prod([t[n] for t, n in zip(table, power)], axis=0)
        for axis in np.flatnonzero(power):
            lower = [t[n - (i == axis)] for i, (t, n) in enumerate(zip(table, power))]
            slopes[:, axis] += power[axis] * own * np.prod(lower, axis=0)
    return values, slopes


def pulled_back(domain, cells, points):
    """The reference points, by Newton's method, and the inverses of the transposed Jacobians."""
    dim, element = points.shape[1], vertex_element(domain)
    corners = domain.geometry.x[geometry_dofmap(domain)][:, :, :dim]
    if element.dim == dim + 1:
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])[cells]
        return np.einsum("px,pxr->pr", points - corners[cells, 0], inverses), inverses
    reference = np.full(points.shape, 0.5)
    for _ in range(20):
        x, slopes = zip(*(evaluated(element, axis.T, cells, reference) for axis in corners.T))
        inverses, gaps = np.linalg.inv(np.stack(slopes, axis=2)), points - np.transpose(x)
        if np.all(np.abs(gaps) < 1e-13):
            return reference, inverses
        reference = np.clip(reference + np.einsum("px,pxr->pr", gaps, inverses), -1e-9, 1 + 1e-9)
    raise AssertionError("A point lies outside its cell.")


@dataclass
class Case:
    name: str
    problem: fe.Problem
    goal: fe.Goal
    profile: Profile
    #: At the points of a rule: the cell, the reference point, the weight, s and grad u.
    rule: tuple
    #: There, the matrices that turn reference slopes into gradients.
    inverses: np.ndarray

    def exact_goal(self):
        _, _, weights, s, _ = self.rule
        values = weights * self.profile.weight(s, NUMPY) * self.profile.u(s, NUMPY)
        return self.problem.mesh.comm.allreduce(values.sum())

    def flux_error(self, flux):
        (cells, points, weights, s, gradients), domain = self.rule, self.problem.mesh
        dim, degree = points.shape[1], flux.ufl_element().degree
        broken = interpolant(domain, ("DG", degree, (dim,)), flux)
        space, diffusion = broken.function_space, self.profile.diffusion(s, NUMPY)
        basis = space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        nodal = broken.x.array.reshape(-1, dim)[space.dofmap.list[cells]]
        gaps = np.einsum("pn,pnx->xp", basis, nodal) + diffusion * gradients.T
        return max(domain.comm.allreduce(weights @ (np.sum(gaps**2, 0) / diffusion)), 0.0) ** 0.5

    def error(self, u_h):
        (cells, points, weights, s, gradients), space = self.rule, u_h.function_space
        domain, profile, element = space.mesh, self.profile, space.element.basix_element
        values, slopes = evaluated(element, u_h.x.array[space.dofmap.list], cells, points)
        gaps = gradients - np.einsum("pxr,pr->px", self.inverses, slopes)
        density = profile.diffusion(s, NUMPY) * np.sum(gaps**2, axis=1)
        density += profile.reaction(s, NUMPY) * (profile.u(s, NUMPY) - values) ** 2
        return max(domain.comm.allreduce(weights @ density), 0.0) ** 0.5


def random_case(seed, dim, kind=None, width=None, boxes=False):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(*{1: (1, 9), 2: (1, 5), 3: (1, 3)}[dim]))
    domain = distorted_boxes(rng, dim) if boxes else shaken_box(dim, size, seed % 7)
    # The rule by rays reaches out of its cell, where the map of a box may have no inverse.
    kind = kind or rng.choice(RIDGES + 2 * RADIAL * (dim == 2 and not boxes))
    smooth_ridge = kind in ("front", "smooth layer of diffusion")
    # A smooth layer needs pieces of its own width all along it.
    narrowest = {1: -5, 2: -2, 3: -1}[dim] if smooth_ridge else -5
    w, contrast = width or 10 ** rng.uniform(narrowest, -0.3), 10 ** rng.uniform(-3, 3)
    centre, x = rng.uniform(0, 1, dim), ufl.SpatialCoordinate(domain)
    if rng.random() < 0.4:  # then it shows in the boundary data
        centre[rng.integers(dim)] = rng.integers(2) + w * rng.uniform(-1, 1)
    corners, owners = simplices_in(domain)
    offsets = x - fem.Constant(domain, centre)
    if kind in RADIAL:
        profile, s = radial_profile(kind, w, contrast), ufl.dot(offsets, offsets)
        cells, points, weights = by_rays(corners, centre, profile.breaks)
        r = np.hypot(*(points - centre).T)
        at, gradients = r**2, (points - centre) * (profile.slope(r) / r)[:, None]
    else:
        normal = rng.normal(size=dim)
        normal /= np.linalg.norm(normal)
        profile, s = (
            ridge_profile(kind, w, contrast),
            ufl.dot(fem.Constant(domain, normal), offsets),
        )
        cells, points, weights = by_slices(
            corners, normal, normal @ centre, np.sort(profile.breaks)
        )
        at = (points - centre) @ normal
        gradients = profile.slope(at)[:, None] * normal
    cells = owners[cells]
    reference, inverses = pulled_back(domain, cells, points)

    u, diffusion, reaction = (f(s, ufl) for f in (profile.u, profile.diffusion, profile.reaction))
    flux, direction = diffusion * ufl.grad(u), rng.normal(size=3)
    source = profile.source(s) if profile.source else reaction * u - ufl.div(flux)
    boundary = {"dirichlet": u}
    if rng.random() < 0.6:
        boundary = {"dirichlet": {1: u}, "neumann": ufl.dot(flux, ufl.FacetNormal(domain))}
    tags = facet_tags(domain, lambda y: 1 + ((y[0] > 1e-9) & (np.sin(7 * direction @ y) > 0)))
    data = {"source": source, "diffusion": diffusion, "reaction": reaction}
    problem = fe.Problem(domain, facet_tags=tags, **data, **boundary)
    goal = fe.Goal.integral(weight=profile.weight(s, ufl))
    return Case(
        f"{kind} of width {w:.1e}",
        problem,
        goal,
        profile,
        (cells, reference, weights, at, gradients),
        inverses,
    )


def violations(seed, dim, kind=None, method=None, boxes=False):
    """What fails on one random problem with a random method, and its effectivity."""
    case, rng = random_case(seed, dim, kind, boxes=boxes), np.random.default_rng(seed + 1)
    methods = [{"degree": degree} for degree in (1, 1, 2, 2, 3)[: 3 if dim == 3 else None]]
    methods += [{"scheme": "crouzeix-raviart"}] * (dim > 1)
    methods += [{"scheme": "interior-penalty", "degree": 1 + seed % 2}]
    methods += [{"scheme": "mixed", "degree": seed % 2}] * (dim > 1)
    if "reaction" not in case.name:
        methods += [{"scheme": "primal-hybrid", "enrichment": 2}] * (dim == 2)
        methods += [{"scheme": "vertex-finite-volume"}] * ("diffusion" not in case.name)
    if boxes:
        methods = [m for m in methods if m.get("scheme") in (None, "primal-hybrid")]
    method = method or methods[rng.integers(len(methods))]
    solution = fe.solve(case.problem, **method)
    estimate, error = fe.estimate(case.problem, solution), case.error(solution.u)
    wrong = {}
    if solution.scheme == "mixed":
        error, of_potential = case.flux_error(solution.flux), case.error(estimate.postprocessed)
        wrong["postprocessed"] = estimate.postprocessed_bound < (1 - 1e-6) * of_potential - 1e-10
    # The reference has about seven digits, and the rounding of a difference of u and u_h.
    slack = 1e-6 * error + 1e-11 * (1 + estimate.energy_norm)
    wrong |= {"proved": not estimate.proved, "bound": estimate.bound < error - slack}
    if "scheme" not in method and rng.random() < 0.3:
        wrong["lower"] = estimate.lower > error + slack
    if "scheme" not in method and rng.random() < 0.3:
        interval, exact = fe.enclose(case.problem, solution, case.goal), case.exact_goal()
        wrong["goal"] = abs(exact - interval.value) > interval.width / 2 + 1e-7 * abs(exact) + 1e-11
        wrong["proved"] |= not interval.proved
    failures = [
        f"{name}: seed {seed}, {dim}D {case.name}, {method}" for name in wrong if wrong[name]
    ]
    return failures, estimate.bound / error if error > 1e3 * slack else np.nan
