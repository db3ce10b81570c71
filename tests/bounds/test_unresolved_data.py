"""Data that the mesh does not resolve: the bound holds, and it is proved."""

from itertools import product
from math import gamma

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from random_features import RADIAL, RIDGES, random_case, violations
from small_meshes import WORLD, box_arrays, facet_tags, from_arrays, integral, shaken_arrays

import flux_equil as fe
from flux_equil.formulas import effort, subdivision
from flux_equil.formulas.pieces import Bases
from flux_equil.problem.datum import Datum
from flux_equil.problem.integration import load_rule

pytestmark = pytest.mark.filterwarnings("error:Not proved")


def square(n, **options):
    domain = mesh.create_unit_square(WORLD, n, n, **options)
    return domain, ufl.SpatialCoordinate(domain)


def zero(domain):
    return fem.Function(fem.functionspace(domain, ("Lagrange", 1)))


def sides(domain, axis):
    """1 and 2 on the two sides across an axis, and 3 on the others."""
    return facet_tags(domain, lambda x: np.select([x[axis] < 1e-9, x[axis] > 1 - 1e-9], [1, 2], 3))


@pytest.mark.parametrize("kind", RIDGES)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**31))
def test_random_features_in_1d(kind, seed):
    assert violations(seed, 1, kind)[0] == []


@pytest.mark.parametrize("kind", RIDGES + RADIAL)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**31))
def test_random_features_in_2d(kind, seed):
    assert violations(seed, 2, kind)[0] == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", RIDGES)
def test_random_features_in_3d(kind):
    assert violations(RIDGES.index(kind), 3, kind)[0] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "dim, kind, seed", [*product([2], RIDGES, range(3)), *product([3], RIDGES[:2], [3])]
)
def test_random_features_in_distorted_boxes(dim, kind, seed):
    assert violations(10 * RIDGES.index(kind) + seed, dim, kind, boxes=True)[0] == []


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["interior-penalty", "mixed"])
@pytest.mark.parametrize("kind", ["layer of diffusion", "layer of reaction", "peak"])
def test_random_features_with_broken_schemes(kind, scheme):
    assert violations(3, 2, kind, {"scheme": scheme})[0] == []


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(6))
def test_random_features_on_several_ranks(seed):
    assert violations(seed, 2)[0] == []


@pytest.mark.parallel(ranks=3)
def test_the_ranks_do_not_change_the_pieces():
    def estimate_on(comm):
        domain = from_arrays(*shaken_arrays(2, 3), comm=comm)
        x, y = ufl.SpatialCoordinate(domain)
        problem = fe.Problem(
            domain,
            source=1e6 * ufl.exp(-1e6 * ((x - 0.21) ** 2 + (y - 0.8) ** 2)),
            diffusion=ufl.conditional((x - 0.6) ** 2 + (y - 0.4) ** 2 < 0.07, 5, 1),
            dirichlet=ufl.tanh(300 * (x - 0.43)),
        )
        return fe.estimate(problem, fe.solve(problem))

    alone, together = estimate_on(MPI.COMM_SELF), estimate_on(WORLD)
    assert together.parts == pytest.approx(alone.parts, rel=1e-7, abs=1e-12)
    assert together.bound == pytest.approx(alone.bound, rel=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
def test_an_interface_that_the_mesh_does_not_follow(degree):
    domain, x = square(8)
    diffusion, flux = ufl.conditional(x[0] < 0.63, 1, 10), 1 / (0.63 + 0.037)
    problem = fe.Problem(
        domain, diffusion=diffusion, dirichlet={1: 0, 2: 1}, facet_tags=sides(domain, 0)
    )
    solution = fe.solve(problem, degree=degree)
    estimate = fe.estimate(problem, solution)
    # u has the least energy, which is the flux.
    error = (estimate.energy_norm**2 - flux) ** 0.5
    assert 0 < estimate.lower <= error <= estimate.bound < 1.1 * error
    interval = fe.enclose(problem, solution, fe.Goal.flux(facets=1))
    assert interval.lower <= flux <= interval.upper


def test_a_heated_strip_that_ends_inside_two_facets():
    domain, x = square(8)
    strip = ufl.conditional(ufl.And(x[0] > 0.4, x[0] < 0.6), 1, 0)
    problem = fe.Problem(domain, dirichlet={1: 0}, neumann={2: strip}, facet_tags=sides(domain, 1))
    interval = fe.enclose(problem, fe.solve(problem, degree=2), fe.Goal.flux(facets=1))
    assert interval.lower <= 0.2 <= interval.upper < interval.lower + 1e-9


def test_adapt_finds_a_peak_between_all_points_of_the_rule():
    domain, x = square(4)
    u = ufl.exp(-1e5 * ((x[0] - 0.51) ** 2 + (x[1] - 0.117) ** 2))
    problem = fe.Problem(domain, source=-ufl.div(ufl.grad(u)), dirichlet=0)
    result = fe.adapt(problem, degree=2, tol=0.2, verbose=False)
    assert result.certified and "Certified" in str(result)
    # |||u|||^2 is pi, and the Galerkin error is orthogonal to u_h.
    assert all(step.bound**2 >= np.pi - step.energy_norm**2 for step in result.history)
    assert result.history[-1].unknowns < 3000


@pytest.mark.slow
def test_adapt_resolves_a_front_that_needs_more_pieces_than_a_coarse_mesh_has(monkeypatch):
    monkeypatch.setattr(effort, "_PIECES", 5000)
    front = fe.gallery.nist_wave_front(alpha=200)
    result = fe.adapt(front.problem, degree=2, max_unknowns=5000, verbose=False)
    first, last = result.history[0], result.history[-1]
    assert first.parts["quadrature"] > first.parts["oscillation"]
    assert 1 <= last.bound / front.error(result.solution) < 1.6


@pytest.mark.parametrize("width", [1e-2, 1e-5])
@pytest.mark.parametrize("datum", ["source", "dirichlet", "neumann"])
def test_narrow_gaussians(datum, width):
    """With u_h = 0 the error is |||u|||, which a half plane or a test function bounds below."""
    domain, (x, y) = square(4)
    w = fem.Constant(domain, width)
    along = ufl.exp(-(((x - 0.43) / w) ** 2))
    if datum == "source":
        peak = along * ufl.exp(-(((y - 0.57) / w) ** 2))
        data, least = {"source": -ufl.div(ufl.grad(peak)), "dirichlet": 0}, np.pi**0.5
    elif datum == "dirichlet":  # the H^1/2 seminorm of a Gaussian
        data, least = {"dirichlet": {1: along, 2: 0, 3: 0}}, 1.0
    else:  # tested with the half Gaussian about the same point
        data, least = {"dirichlet": {2: 0}, "neumann": {1: along / w}}, 1.0
    problem = fe.Problem(domain, facet_tags=sides(domain, 1), **data)
    estimate = fe.estimate(problem, zero(domain))
    assert estimate.proved and estimate.bound >= least
    worst = WORLD.allreduce(estimate.indicators.x.array.max(initial=0), MPI.MAX)
    assert worst > estimate.bound / 2


@pytest.mark.parametrize(("power", "width"), [(2, 1e-5), (8, 1e-3), (20, 0.01), (40, 0.04)])
def test_a_heater_whose_level_function_is_steep(power, width):
    domain, (x, y) = square(4)
    area = 4 * width**2 * gamma(1 + 1 / power) ** 2 / gamma(1 + 2 / power)
    level = ((x - 0.48) / width) ** power + ((y - 0.52) / width) ** power
    problem = fe.Problem(domain, source=ufl.conditional(level < 1, 1 / area, 0), dirichlet=0)
    solution = fe.solve(problem)
    # The hat of the nearest vertex averages above 0.7 on the heater, and its energy is 4.
    assert fe.estimate(problem, zero(domain)).bound > 0.35
    assert fe.estimate(problem, solution).energy_norm > 0.35


def test_an_interface_on_the_diagonal_of_a_quadrilateral():
    domain, (x, y) = square(4, cell_type=mesh.CellType.quadrilateral)

    def total(source):
        problem = fe.Problem(domain, source=source, dirichlet=0)
        return integral(domain, fe.solve(problem, scheme="primal-hybrid").u * ufl.dx)

    # A box is cut exactly across an axis. A diagonal is followed by halving, and paid for.
    assert total(ufl.conditional(x > 0.4, 1, 0) - ufl.conditional(x < 0.6, 1, 0)) == pytest.approx(
        0, abs=1e-11
    )
    step = ufl.conditional(x + y > 1, 1, 0)
    assert total(step) == pytest.approx(total(1) / 2, rel=1e-3)
    problem = fe.Problem(domain, source=step, dirichlet=0)
    enclosure = fe.enclose(problem, fe.solve(problem, degree=4), fe.Goal.integral())
    assert enclosure.lower <= 0.0351442537387884 / 2 <= enclosure.upper


@pytest.mark.parametrize("shape", ["bump", "logistic front"])
def test_formulas_whose_parts_overflow(shape):
    domain, (x, y) = square(4)
    q = ((x - 0.43) ** 2 + (y - 0.57) ** 2) / 0.09
    source = {
        "bump": ufl.conditional(q < 1, ufl.exp(1 / (q - 1)), 0),
        "logistic front": 1 / (1 + ufl.exp((0.43 - x) / 1e-3)),
    }[shape]
    problem = fe.Problem(domain, source=source, dirichlet=0)
    estimate = fe.estimate(problem, fe.solve(problem))
    assert estimate.proved and estimate.lower < estimate.bound < 2 * estimate.lower


def test_a_source_that_is_unbounded_at_a_point():
    domain, (x, y) = square(4)
    u = (x**2 + y**2) ** 0.75
    problem = fe.Problem(domain, source=-ufl.div(ufl.grad(u)), dirichlet=u)
    solution = fe.solve(problem)
    estimate = fe.estimate(problem, solution)
    error = integral(domain, ufl.grad(u - solution.u) ** 2 * ufl.dx(degree=30)) ** 0.5
    assert estimate.proved and error < estimate.bound < 1.6 * error


@pytest.mark.parametrize("kind", ["peak", "disc of diffusion", "layer of source"])
def test_an_estimator_and_the_stopping_rule_see_the_feature(kind):
    case = random_case(3, 2, kind, width=3e-3)
    solution = fe.solve(case.problem)
    estimator = fe.Estimator(case.problem)
    assert estimator(solution).bound == pytest.approx(fe.estimate(case.problem, solution).bound)
    inexact = fe.solve(case.problem, stop=(rule := fe.StoppingRule()))
    assert rule.estimate.proved and rule.estimate.bound >= case.error(inexact.u)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("strength", [1e-2, 1e4])
def test_a_sink_within_one_cell_fixes_the_constant(strength):
    domain, (x, y) = square(4)
    sink = ufl.conditional((x - 0.43) ** 2 + (y - 0.55) ** 2 < 1e-4, strength, 0)
    problem = fe.Problem(domain, source=sink, reaction=sink)  # u = 1
    error = (np.pi * 1e-4 * strength) ** 0.5
    assert error <= fe.estimate(problem, zero(domain)).bound < 10 * error
    assert fe.adapt(problem.replace(source=1), rtol=0.3, max_steps=25, verbose=False).certified


class TestWithoutPieces:
    """With no piece to spend, the rule sees nothing of a feature, and its term alone pays."""

    @pytest.fixture(autouse=True)
    def no_pieces(self, monkeypatch):
        monkeypatch.setattr(effort.Effort, "grant", lambda _, priorities, costs: costs < 0)

    @staticmethod
    def strip(x, inside, outside):
        return ufl.conditional(ufl.And(x > 0.43, x < 0.4301), inside, outside)

    def test_loads(self):
        domain, x = square(4)
        heater, tags = self.strip(x[0], 1e4, 0), sides(domain, 1)
        # Tested with v = y, whose energy is 1.
        for data, least in ({"source": heater}, 0.5), ({"neumann": {2: heater}}, 1.0):
            problem = fe.Problem(domain, dirichlet={1: 0}, facet_tags=tags, **data)
            estimate = fe.estimate(problem, zero(domain))
            assert estimate.bound == pytest.approx(estimate.parts["quadrature"])
            assert estimate.proved and estimate.bound >= least

    @pytest.mark.parametrize("name", ["diffusion", "reaction"])
    def test_coefficients(self, name):
        domain, x = square(4)
        data = {
            name: self.strip(x[0], 1e-4, 1) if name == "diffusion" else self.strip(x[0], 1e4, 0)
        }
        problem = fe.Problem(domain, dirichlet={1: 0, 2: 1}, facet_tags=sides(domain, 0), **data)
        u_h = zero(domain)
        u_h.interpolate(lambda x: x[0])
        # The energy of u_h less that of u, with a point sink for the thin reaction.
        least = {"diffusion": 0.4999 - 1e-4, "reaction": 0.43**2 * (1 - 1 / (1 + 0.43 * 0.57))}
        estimate = fe.estimate(problem, u_h)
        assert estimate.proved and estimate.bound**2 >= 0.99 * least[name]

    def test_the_weight_of_a_goal(self):
        domain, x = square(4)
        problem = fe.Problem(domain, source=2, dirichlet={1: 0, 2: 0}, facet_tags=sides(domain, 0))
        goal = fe.Goal.integral(weight=self.strip(x[0], 1e4, 0))
        interval = fe.enclose(problem, fe.solve(problem), goal)
        assert interval.lower <= 0.43005 * 0.56995 <= interval.upper


@pytest.mark.parallel
def test_a_smooth_peak_in_3d_costs_the_bound_little():
    def estimate_on(comm):
        domain = mesh.create_unit_cube(comm, 4, 4, 4)
        x = ufl.SpatialCoordinate(domain)
        u = ufl.exp(-25 * sum((x[i] - 0.45) ** 2 for i in range(3)))
        problem = fe.Problem(domain, source=-ufl.div(ufl.grad(u)), dirichlet=0)
        return fe.estimate(problem, fe.solve(problem))

    together = estimate_on(WORLD)
    assert 0 < together.parts["quadrature"] < 0.02 * together.bound
    if WORLD.size > 1:
        assert together.bound == pytest.approx(estimate_on(MPI.COMM_SELF).bound, rel=1e-8)


@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_cells_of_either_degree_have_their_means_within_their_errors(shape, monkeypatch):
    monkeypatch.setattr(effort, "_PIECES", 0)
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 5, 2, 2, mesh.CellType[shape])
    x = ufl.SpatialCoordinate(domain)
    source = ufl.conditional(x[0] < 0.4, ufl.sin(9 * x[0] + 4 * x[1]), ufl.exp(x[2] / 10))
    rule = load_rule(Datum(source, domain, "f"), Bases(domain), 6, 0)
    found, raised = rule.project(0), rule.partition.pieces.owners[rule.partition.raised]
    assert len(raised) and len(rule.partition.whole)
    points, weights = basix.make_quadrature(domain.basix_cell(), 25)
    values = fem.Expression(source, points, comm=domain.comm).eval(
        domain, np.arange(len(found.tail), dtype=np.int32)
    )
    means = values @ weights / weights.sum()
    spread = np.sqrt((values - means[:, None]) ** 2 @ weights / weights.sum())
    assert np.all(np.abs(found.coefficients[:, 0] - means) <= found.errors.mean + 1e-15)
    assert np.all(np.abs(np.sqrt(found.tail) - spread) <= found.errors.misfit)
    monkeypatch.setattr(subdivision, "RAISED_DEGREE", 0)
    plain = load_rule(Datum(source, domain, "f"), Bases(domain), 6, 0).project(0)
    assert np.all(found.errors.misfit[raised] < plain.errors.misfit[raised] / 4)


@pytest.mark.parallel
def test_a_raised_degree_takes_nothing_from_the_search_for_a_singular_point(monkeypatch):
    monkeypatch.setattr(effort, "_PIECES", 2500)  # six cells need 40 halvings of 7 pieces each
    domain = from_arrays(*box_arrays(3, 1))
    x = ufl.SpatialCoordinate(domain)
    rule = load_rule(Datum(ufl.dot(x, x) ** -0.3, domain, "f"), Bases(domain), 6, 0)
    assert rule.caveat is None
