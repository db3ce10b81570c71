"""A K that jumps inside mapped cells, against a fine grid or Gauss's rule on each side."""

from itertools import product

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mapped_integrals import cell_integrals, random_fields, random_function
from mapped_meshes import dimension, mapped_mesh, wavy

import flux_equil as fe
from flux_equil.bounds.terms import gradient_misfit
from flux_equil.cells.collapsed import orthonormal_sums
from flux_equil.cells.flux import CellFlux, flux_space
from flux_equil.cells.polynomial import CellPolynomial
from flux_equil.cells.raviart_thomas import spanning_polynomials
from flux_equil.cells.shapes import Box, Simplex
from flux_equil.problem.energy import Energy
from flux_equil.problem.moments import moment_errors, residual_moments
from flux_equil.problem.residual import Residual
from flux_equil.support.versions import geometry_dofmap

slow = pytest.mark.slow
GRID_ERROR = 0.005


@pytest.mark.parametrize("shape", [Simplex(2), Simplex(3), Box(2), Box(3)], ids=str)
def test_weights_give_the_mean_of_a_polynomial_on_each_part(shape):
    corners = shape.children[1:] @ shape.children[-1] @ shape.vertices
    inner, shares = basix.make_quadrature(shape.cell_type, 3 * shape.dim)

    def polynomial(x):
        return (0.3 + x @ [1.0, -2.0, 3.0][: shape.dim]) ** 3

    means = polynomial(shape.hats(inner) @ corners) @ shares / shares.sum()
    found = shape.weights_on(3, corners) @ polynomial(shape.quadrature(6)[0])
    assert found == pytest.approx(means, abs=1e-12)


@pytest.fixture(
    scope="module",
    params=[
        ("quadrilateral", 1),
        pytest.param(("quadrilateral", 2), marks=slow),
        pytest.param(("triangle", 2), marks=slow),
        pytest.param(("hexahedron", 1), marks=slow),
    ],
    ids=str,
)
def energy(request):
    shape, order = request.param
    n = 2 if shape == "hexahedron" else 3
    domain = mapped_mesh(shape, n, order, shake=0.1, bend=wavy, turn=True, comm=MPI.COMM_SELF)
    x = ufl.SpatialCoordinate(domain)
    step = ufl.conditional(x[0] + 0.7 * x[1] > 0.83, 10.0, 1.0)
    diffusion = ufl.as_matrix(np.eye(len(x)) + 0.6) * step
    return Energy(fe.Problem(domain, diffusion=diffusion, dirichlet=0.0))


def by_cell(energy, density):
    shape, corners = energy.shape, energy.shape.vertices[None]
    for _ in range(10 - 2 * shape.dim):
        corners = (shape.children @ corners[:, None]).reshape(-1, *corners.shape[1:])
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": corners.mean(axis=1),
        "quadrature_weights": np.full(len(corners), shape.volume / len(corners)),
    }
    return cell_integrals(energy.mesh, density, rule)


def test_energies_and_misfits_are_enclosed_closely(energy):
    polynomial, flux, exact, misfits = random_fields(energy, by_cell)
    values, errors = energy.enclosed_energies(polynomial)
    assert np.all(np.abs(values - exact) <= errors + GRID_ERROR * exact)
    assert errors.sum() < 0.1 * exact.sum()
    exact, found = misfits, gradient_misfit(energy, polynomial, flux) ** 2
    assert np.all(exact <= (1 + GRID_ERROR) * found) and found.sum() < 1.15 * exact.sum()


@pytest.mark.parametrize("contrast", [10.0, 1e6])
def test_a_misfit_on_the_soft_side_of_a_trapezoid_is_not_lost(contrast):
    domain = mapped_mesh(
        "quadrilateral", 1, bend=lambda x: [x[0], x[1] * (1 - x[0] / 2)], comm=MPI.COMM_SELF
    )
    diffusion = ufl.conditional(ufl.SpatialCoordinate(domain)[0] > 0.75, contrast, 1.0)
    energy = Energy(fe.Problem(domain, diffusion=diffusion, dirichlet=0.0), 3)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 3)))
    u.interpolate(lambda x: (1 - x[0]) ** 3)
    zero = CellFlux.of(fem.Function(flux_space(domain, ("RT", 2))))
    whole, stiff = (0.9 * t**5 + 0.75 * t**6 for t in (1.0, 0.25))  # of 9 t^4 (1 + t) / 2
    exact = whole + (contrast - 1) * stiff
    assert exact <= gradient_misfit(energy, CellPolynomial.of(u), zero)[0] ** 2 <= 1.1 * exact


def test_a_product_is_within_an_error_that_the_mean_would_exceed(energy):
    domain, k = energy.mesh, energy.problem.diffusion
    u = random_function(fem.functionspace(domain, ("Lagrange", 1)), 0)
    v = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    v.interpolate(u)
    residual, test = Residual(energy, CellPolynomial.of(u), 1), CellPolynomial.of(v)
    exact = by_cell(energy, -ufl.inner(k * ufl.grad(u), ufl.grad(v)))
    precise, rough = (
        np.abs((residual_moments(residual, choice) * test.coefficients).sum(axis=1) - exact)
        for choice in (True, False)
    )
    errors = moment_errors(residual, test)
    assert np.all(precise <= errors + GRID_ERROR * np.abs(exact))
    assert precise.max() < 0.4 * rough.max() and errors.sum() < 0.3 * np.abs(exact).sum()


class Layers:
    """A random cell in which x[0] is a reference coordinate, and a K that jumps in it.

    Fields are columns of values at Gauss's points on each side, whose squares add up to energies.
    """

    def __init__(self, name, order, degree, rng):
        dim, cut = dimension(name), rng.uniform(0.1, 0.9)
        narrow, twist = rng.choice([0.45, 0.2, 2.2, 5.0]) ** (1 / (dim - 1)), rng.uniform(-0.3, 0.3)

        def bend(x):
            across = x[1:] + twist * x[0] * np.array([x[-1] * x[0], -x[1]])[: dim - 1]
            return np.array([x[0], *(across * (1 + (narrow - 1) * x[0]))])

        domain = mapped_mesh(name, 1, order, bend=bend, comm=MPI.COMM_SELF)
        root, contrast = rng.normal(size=(dim, dim)), rng.choice([1e-6, 1e-2, 3.0, 1e2, 1e6])
        tensor = root @ root.T + np.eye(dim)
        step = ufl.conditional(ufl.SpatialCoordinate(domain)[0] > cut, contrast, 1.0)
        problem = fe.Problem(domain, diffusion=step * ufl.as_matrix(tensor), dirichlet=0.0)
        self.energy, self.shape = Energy(problem, degree), problem.cells.shape

        nodes = domain.geometry.x[geometry_dofmap(domain)[0], :dim]
        axis = nodes[self.shape.axis_ends, 0].argmax()
        points, weights = basix.make_quadrature(self.shape.cell_type, 50 - 15 * (dim - 1))
        self.points = np.array([points, points])
        self.points[..., axis] = cut * points[:, axis], cut + (1 - cut) * points[:, axis]
        self.points = self.points.reshape(-1, dim)
        element = domain.ufl_domain().ufl_coordinate_element().basix_element
        self._jacobians = (element.tabulate(1, self.points)[1:, ..., 0] @ nodes).transpose(1, 2, 0)
        self._measures = np.abs(np.linalg.det(self._jacobians))[:, None, None]
        self._scales = np.sqrt(np.outer([cut, 1 - cut], weights).reshape(-1, 1, 1) * self._measures)
        steps = np.repeat([1.0, contrast], len(weights))[:, None, None]
        self._roots = np.linalg.cholesky(steps * tensor)

    def gradients(self, degree):
        slopes = self.shape.differentiation(degree) @ self.shape.bernstein(degree, self.points).T
        values = np.linalg.solve(self._jacobians, self._roots).swapaxes(1, 2) @ slopes.T
        return (self._scales * values).reshape(-1, len(slopes))

    def fluxes(self, table, degree):
        piola = (table @ self.shape.bernstein(degree, self.points).T).T
        values = np.linalg.solve(self._roots, self._jacobians) @ piola / self._measures
        return (self._scales * values).reshape(-1, len(table))


def gathered(fields, side, rng):
    """Random coefficients, of a field that is small on one `side`."""
    _, sizes, axes = np.linalg.svd(np.split(fields, 2)[side], full_matrices=False)
    return (rng.normal(size=len(sizes)) * (sizes > 1e-9 * sizes[0]) / (sizes + 1e-9)) @ axes


@pytest.mark.parametrize(
    ("name", "order", "degree", "seeds"),
    [
        ("quadrilateral", 1, 3, 12),
        ("quadrilateral", 3, 2, 4),
        pytest.param("hexahedron", 1, 2, 4, marks=slow),
    ],
)
def test_random_fields_on_one_side_of_a_jump_are_enclosed(name, order, degree, seeds):
    for seed in range(seeds):
        cell = Layers(name, order, degree, rng := np.random.default_rng(seed))
        energy, table = cell.energy, spanning_polynomials(cell.shape, degree)
        gradients, tests = cell.gradients(degree), cell.gradients(degree + 1)
        fluxes, misfits = cell.fluxes(table, degree + 1), energy.varying_diffusion().misfits
        for side, shares in product((0, 1), ((1, 0), (0, 1), (1, 1))):
            own, flux = (s * gathered(f, side, rng) for s, f in zip(shares, (gradients, fluxes)))
            u, field = CellPolynomial(energy.dim, degree, own[None]), gradients @ own
            exact = np.sum((field + fluxes @ flux) ** 2)
            assert exact <= misfits(u, flux[None], table, degree + 1, 0)[0][0] <= 2 * exact, seed

            (value,), (error,) = energy.enclosed_energies(u)
            assert abs(value - field @ field) <= error <= 0.6 * (field @ field), seed

            residual = Residual(energy, u, degree)
            missed = residual_moments(residual)[0] + field @ tests
            worst = np.linalg.pinv(tests.T @ tests, 1e-12) @ missed
            v = CellPolynomial(energy.dim, degree + 1, worst[None])
            assert abs(missed @ worst) <= moment_errors(residual, v)[0], seed


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_sums_in_collapsed_coordinates_are_those_of_the_tabulated_basis(dim):
    inner = np.random.default_rng(0).dirichlet([0.3] * (dim + 1), 30)[:, 1:]
    points, shape = np.vstack([inner, Simplex(dim).vertices])[None], Simplex(dim)
    weights = np.linspace(1, 2, points.shape[1])
    exact = weights @ shape.orthonormal(9, points)
    assert orthonormal_sums(9, points, weights) == pytest.approx(exact, abs=1e-9)
