"""A reusable estimator and the specialised kernel give what a plain estimate gives."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from random_problems import random_case
from small_meshes import by_input_cell, facet_tags, interpolant, shaken_box

import flux_equil as fe


def assert_same(reused, fresh):
    assert reused.bound == pytest.approx(fresh.bound, rel=1e-11)
    np.testing.assert_allclose(by_input_cell(reused.indicators), by_input_cell(fresh.indicators))


@pytest.mark.parallel
def test_estimator_follows_every_change():
    domain = shaken_box(2, 6)
    x = ufl.SpatialCoordinate(domain)
    time, diffusion, reaction = (fem.Constant(domain, value) for value in (1.0, 1.0, 0.0))
    previous = interpolant(domain, ("Lagrange", 1), lambda x: x[0])
    data = {
        "source": ufl.sin(time * x[0]) + previous,
        "diffusion": diffusion,
        "reaction": reaction,
        "dirichlet": {1: 0.0},
        "facet_tags": facet_tags(domain, lambda x: x[0] < 1e-9),
    }
    estimator = fe.Estimator(fe.Problem(domain, **data))

    def check(degree=1, **changes):
        problem = fe.Problem(domain, **(data | changes))
        solution = fe.solve(problem, degree=degree)
        assert_same(estimator(solution, **changes), fe.estimate(problem, solution))

    check()
    time.value = 3.0
    check()
    previous.x.array[:] *= -2
    check()
    diffusion.value = 7.0
    check()
    reaction.value = 1e4
    check()
    check(degree=2)
    check(source=2.0)
    check(dirichlet={0: 1.0})
    check()


def test_specialised_kernel(monkeypatch):
    problem = random_case(8, 2, "neumann", 0.0).problem
    solution = fe.solve(problem)
    general = fe.estimate(problem, solution)
    monkeypatch.setattr("flux_equil.patches._vertex_patches._SPECIALISED_FROM", 0)
    assert_same(fe.estimate(problem, solution), general)


def test_a_mesh_that_moved_is_refused():
    problem = fe.Problem(shaken_box(2, 3), source=1.0, dirichlet=0.0)
    solution = fe.solve(problem)
    problem.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        fe.estimate(problem, solution)


def test_an_estimate_keeps_the_data_of_its_time():
    domain = shaken_box(2, 3)
    least = fem.Constant(domain, 1.0)
    problem = fe.Problem(domain, diffusion=lambda x: least + x[0], dirichlet=0.0)
    estimate = fe.Estimator(problem)(interpolant(domain, ("Lagrange", 1), lambda x: x[0]))
    least.value = 5.0
    assert estimate.energy_norm == pytest.approx(1.5**0.5)
    assert least.value == 5.0
