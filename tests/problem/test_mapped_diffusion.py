"""The integrals and constants of mapped cells, against DOLFINx's geometry and a very fine rule."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mapped_integrals import cell_integrals, random_fields, random_function
from mapped_meshes import bulging, mapped_mesh, sector

import flux_equil as fe
from flux_equil.bounds.terms import gradient_misfit
from flux_equil.cells.polynomial import CellPolynomial
from flux_equil.problem.energy import Energy
from flux_equil.problem.moments import moment_errors, residual_moments
from flux_equil.problem.residual import Residual
from flux_equil.support.versions import Expression, evaluate

slow = pytest.mark.slow
CASES = [
    ("quadrilateral", 1, False),
    ("triangle", 2, True),
    pytest.param(("quadrilateral", 3, True), marks=slow),
    pytest.param(("hexahedron", 1, False), marks=slow),
    pytest.param(("tetrahedron", 2, False), marks=slow),
]


@pytest.fixture(scope="module", params=CASES, ids=str)
def energy(request):
    shape, order, varying = request.param
    domain = mapped_mesh(shape, 2, order, shake=0.2, bend=sector, turn=True, comm=MPI.COMM_SELF)
    x = ufl.SpatialCoordinate(domain)
    diffusion = ufl.as_matrix(np.eye(len(x)) + 0.6) * (2 + ufl.sin(3 * x[0]) if varying else 1)
    return Energy(fe.Problem(domain, diffusion=diffusion, dirichlet=0.0))


def by_cell(energy, density):
    return cell_integrals(energy.mesh, density, {"quadrature_degree": 30 - 8 * (energy.dim - 2)})


def test_energies_and_misfits_are_enclosed(energy):
    polynomial, flux, exact, misfits = random_fields(energy, by_cell)
    values, errors = energy.enclosed_energies(polynomial)
    assert np.all(np.abs(values - exact) <= errors + 1e-12 * exact)
    assert np.all(exact <= (1 + 1e-12) * energy.energies(polynomial))
    exact, found = misfits, gradient_misfit(energy, polynomial, flux) ** 2
    assert np.all(exact <= (1 + 1e-12) * found)
    assert energy.given_diffusion.varies or found.sum() < 1.3 * exact.sum()


def test_a_product_is_within_its_error_which_the_schemes_rule_is_not(energy):
    domain, k = energy.mesh, energy.problem.diffusion
    u, v = (random_function(fem.functionspace(domain, ("Lagrange", p)), p) for p in (1, 2))
    residual, test = Residual(energy, CellPolynomial.of(u), 1), CellPolynomial.of(v)
    exact = by_cell(energy, -ufl.inner(k * ufl.grad(u), ufl.grad(v)))
    precise, rough = (
        np.abs((residual_moments(residual, choice) * test.coefficients).sum(axis=1) - exact)
        for choice in (True, False)
    )
    errors = moment_errors(residual, test)
    assert np.all(precise <= errors + 1e-12 * np.abs(exact).max())
    assert energy.given_diffusion.varies or precise.max() < 0.1 * rough.max()
    assert precise.max() > 2e-12 * np.abs(exact).max()  # so the errors are needed


def test_the_pulled_back_tensor_lies_between_its_floor_and_its_ceiling(energy):
    domain, points = energy.mesh, energy.shape.lattice(6)
    inverse = ufl.JacobianInverse(domain)
    pulled = abs(ufl.JacobianDeterminant(domain)) * inverse * energy.problem.diffusion * inverse.T
    cells, factors = np.arange(len(energy.volumes)), energy.metric.factors[:, None]
    tensors = evaluate(Expression(pulled, points), domain, cells) * energy.shape.volume
    tensors = tensors.reshape(*tensors.shape[:2], energy.dim, energy.dim)
    relative = np.linalg.eigvalsh(factors.swapaxes(2, 3) @ tensors @ factors)
    assert np.all(energy.diffusion.floor <= relative.min(axis=(1, 2)) * (1 + 1e-12))
    assert np.all(energy.diffusion.ceiling >= relative.max(axis=(1, 2)) * (1 - 1e-12))
    assert relative.min() < 0.8 < 1.25 < relative.max()


def test_the_bounding_box_holds_a_side_that_bulges_beyond_its_nodes():
    domain = mapped_mesh("quadrilateral", 1, 3, bend=bulging, comm=MPI.COMM_SELF)
    # The parabola through the two inner nodes peaks 1 / 8 above them.
    peak = 1 + 0.05 * np.sin(np.pi / 3) * 9 / 8
    assert domain.geometry.x.max() < peak <= fe.Problem(domain).cells.bounding_box[1, 0]
