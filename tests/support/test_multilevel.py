"""The default solver of Lagrange elements, against a factorisation of the same matrix."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from mapped_meshes import mapped_mesh, wavy
from small_meshes import WORLD, box_arrays, from_arrays

import flux_equil as fe
from flux_equil.support import linear_solver, multilevel
from flux_equil.support.mpi import global_max

DIRECT = {"pc_type": "cholesky"}


@pytest.fixture(autouse=True)
def on_small_systems(monkeypatch):
    """All but the smallest P1 levels go to GAMG."""
    monkeypatch.setattr(linear_solver, "_MULTILEVEL_FROM", {2: 100, 3: 100})


def distance(u, v):
    return global_max(WORLD, np.abs(u.x.array - v.x.array)) / global_max(WORLD, np.abs(v.x.array))


def iterations_to_the_direct_solution(problem, degree, accuracy=1e-9):
    found = fe.solve(problem, degree=degree)
    assert distance(found.u, fe.solve(problem, degree=degree, petsc_options=DIRECT).u) < accuracy
    return found.iterations


def test_the_finest_level_is_smoothed_without_an_estimate_of_its_spectrum(monkeypatch):
    found, solve = [], multilevel.Multilevel.solve

    def noting(self, *arguments):
        smoother = self._solver.getPC().getMGSmoother(1)
        found.append((smoother.getType(), smoother.getTolerances()[3], smoother.getPC().getType()))
        return solve(self, *arguments)

    monkeypatch.setattr(multilevel.Multilevel, "solve", noting)
    fe.solve(fe.gallery.square(n=8).problem, degree=2)
    assert found == [("richardson", 1, "sor")]


def inclusions(domain, contrast):
    """Stiff squares that touch neither the boundary nor each other."""
    diffusion = fem.Function(fem.functionspace(domain, ("DG", 0)))
    diffusion.interpolate(lambda x: np.where(np.all(4 * x[:2] % 1 // 0.25 % 3, 0), contrast, 1.0))
    return diffusion


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), pytest.param(2, 2, marks=pytest.mark.parallel), (2, 3), (3, 2)]
)
def test_the_iterations_do_not_grow_with_the_mesh(dim, degree):
    make, sizes = (fe.gallery.square, (12, 48)) if dim == 2 else (fe.gallery.cube, (4, 10))
    coarse, fine = (iterations_to_the_direct_solution(make(n=n).problem, degree) for n in sizes)
    assert 1 < fine <= min(coarse + 6, 25)


@pytest.mark.parametrize("contrast", [1e-6, pytest.param(1e6, marks=pytest.mark.parallel)])
def test_a_high_contrast(contrast):
    domain = mesh.create_unit_square(WORLD, 32, 32)
    problem = fe.Problem(domain, source=1.0, dirichlet=0.0, diffusion=inclusions(domain, contrast))
    assert 1 < iterations_to_the_direct_solution(problem, 2, accuracy=1e-6) <= 35


@pytest.mark.parallel(ranks=3)
def test_cells_that_three_ranks_share_need_no_factorisation():
    points, cells = box_arrays(3, 4)
    domain = from_arrays(points * [1, 1, 0.2], cells, ranks=np.arange(len(cells)))
    problem = fe.Problem(domain, source=1.0, dirichlet=0.0)
    assert 1 < iterations_to_the_direct_solution(problem, 3) <= 50


def test_a_mesh_graded_over_nine_decades():
    problem = fe.gallery.square(n=4).problem
    for level in range(30):
        near = mesh.locate_entities(
            problem.mesh,
            2,
            lambda x, level=level: np.all(np.abs(x[:2] - 0.5) <= 2.0**-level / 4, 0),
        )
        problem = fe.refine(problem, near)
    assert 1 < iterations_to_the_direct_solution(problem, 2) <= 25


@pytest.mark.parallel(ranks=3)
def test_a_pure_neumann_problem():
    domain = mesh.create_unit_square(WORLD, 20, 20)
    problem = fe.Problem(domain, source=lambda x: x[0] - 0.5)
    assert 1 < iterations_to_the_direct_solution(problem, 2) <= 30


def test_a_factorisation_takes_over_where_the_smoother_fails():
    domain = mesh.create_rectangle(WORLD, [[0, 0], [1, 1e-3]], [40, 40])
    problem = fe.Problem(domain, source=lambda x: x[0] - 0.5)
    assert iterations_to_the_direct_solution(problem, 2, accuracy=1e-5) == 1


def test_any_option_keeps_the_solver_that_it_refers_to():
    problem = fe.gallery.square(n=12).problem
    assert fe.solve(problem, degree=2, petsc_options={"mat_mumps_icntl_14": 50}).iterations == 1


def test_the_adjoint_problem_uses_it(monkeypatch):
    problem = fe.gallery.square(n=8).problem
    solution = fe.solve(problem, degree=2, petsc_options=DIRECT)
    monkeypatch.delattr(linear_solver.MatrixSolver, "solve")
    enclosure = fe.enclose(problem, solution, fe.Goal.mean())
    assert enclosure.upper - 1e-4 < enclosure.lower < 0.0351442537387884 < enclosure.upper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "n", "order", "degree"),
    [("quadrilateral", 14, 1, 3), ("hexahedron", 6, 1, 2), ("triangle", 14, 2, 2)],
)
def test_cells_that_are_not_affine(shape, n, order, degree):
    domain = mapped_mesh(shape, n, order, bend=wavy, turn=True)
    problem = fe.Problem(domain, source=1.0, dirichlet=0.0)
    assert 1 < iterations_to_the_direct_solution(problem, degree) <= 30


@pytest.mark.parallel
def test_a_rank_may_have_no_cells():
    points, cells = box_arrays(2, 10)
    domain = from_arrays(points, cells, ranks=np.full(len(cells), WORLD.size - 1))
    problem = fe.Problem(domain, source=1.0, dirichlet=1.0)
    assert 1 < iterations_to_the_direct_solution(problem, 2) <= 25
