"""A K that jumps inside mapped cells, against DOLFINx's integrals on a fine grid of points."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mapped_meshes import mapped_mesh, wavy

import flux_equil as fe
from flux_equil.bounds.terms import gradient_misfit
from flux_equil.cells.flux import CellFlux, flux_space
from flux_equil.cells.polynomial import CellPolynomial
from flux_equil.cells.shapes import Box, Simplex
from flux_equil.problem.energy import Energy
from flux_equil.problem.moments import moment_errors, residual_moments
from flux_equil.problem.residual import Residual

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


def random_function(space, seed):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(seed).normal(size=len(function.x.array))
    return function


def by_cell(energy, density):
    shape, corners = energy.shape, energy.shape.vertices[None]
    for _ in range(10 - 2 * shape.dim):
        corners = (shape.children @ corners[:, None]).reshape(-1, *corners.shape[1:])
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": corners.mean(axis=1),
        "quadrature_weights": np.full(len(corners), shape.volume / len(corners)),
    }
    test = ufl.TestFunction(fem.functionspace(energy.mesh, ("DG", 0)))
    return fem.assemble_vector(fem.form(density * test * ufl.dx(metadata=rule))).array


def test_energies_and_misfits_are_enclosed_closely(energy):
    domain, k = energy.mesh, energy.problem.diffusion
    u = random_function(fem.functionspace(domain, ("Lagrange", 1)), 0)
    sigma = random_function(flux_space(domain, ("RT", 2)), 1)
    exact = by_cell(energy, ufl.inner(k * ufl.grad(u), ufl.grad(u)))
    values, errors = energy.enclosed_energies(polynomial := CellPolynomial.of(u))
    assert np.all(np.abs(values - exact) <= errors + GRID_ERROR * exact)
    assert errors.sum() < 0.1 * exact.sum()
    misfit = k * ufl.grad(u) + sigma
    exact = by_cell(energy, ufl.inner(ufl.inv(k) * misfit, misfit))
    found = gradient_misfit(energy, polynomial, CellFlux.of(sigma)) ** 2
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
