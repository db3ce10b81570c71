"""Random fields on mapped cells, and their integrals by DOLFINx."""

import numpy as np
import ufl
from dolfinx import fem

from flux_equil.cells.flux import CellFlux, flux_space
from flux_equil.cells.polynomial import CellPolynomial


def random_function(space, seed):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(seed).normal(size=len(function.x.array))
    return function


def cell_integrals(domain, density, rule):
    test = ufl.TestFunction(fem.functionspace(domain, ("DG", 0)))
    return fem.assemble_vector(fem.form(density * test * ufl.dx(metadata=rule))).array


def random_fields(energy, by_cell):
    """A u and a flux, with u's energies and their squared misfits as `by_cell` integrates them."""
    domain, k = energy.mesh, energy.problem.diffusion
    u = random_function(fem.functionspace(domain, ("Lagrange", 1)), 0)
    sigma = random_function(flux_space(domain, ("RT", 2)), 1)
    misfit = k * ufl.grad(u) + sigma
    energies = by_cell(energy, ufl.inner(k * ufl.grad(u), ufl.grad(u)))
    misfits = by_cell(energy, ufl.inner(ufl.inv(k) * misfit, misfit))
    return CellPolynomial.of(u), CellFlux.of(sigma), energies, misfits
