"""Lagrange elements on quadrilaterals, hexahedra and curved cells."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mapped_meshes import SHAPES, bulging, mapped_mesh, sector, wavy
from old_dolfinx import linear_problem
from random_mapped import random_mapped_case, random_mapped_goal
from random_problems import spoiled
from small_meshes import by_input_cell, facet_tags, integral, interpolant

import flux_equil as fe
from flux_equil.bounds.dirichlet import cone_lifting
from flux_equil.goals import adjoint

slow = pytest.mark.slow


def sines(domain, degree):
    """The true error and the estimate for a product of sines on the unit box."""
    u = np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(domain)])
    problem = fe.Problem(domain, source=domain.topology.dim * np.pi**2 * u, dirichlet=0.0)
    solution = fe.solve(problem, degree=degree)
    gap = ufl.grad(u - solution.u)
    error = integral(domain, ufl.inner(gap, gap) * ufl.dx(degree=2 * degree + 8)) ** 0.5
    return error, fe.estimate(problem, solution)


@pytest.mark.parametrize(
    ("shape", "n", "degree", "expected"),
    [
        ("quadrilateral", 12, 1, 0.998),
        ("quadrilateral", 12, 2, 0.999),
        pytest.param("quadrilateral", 12, 3, 1.000, marks=slow),
        ("hexahedron", 4, 1, 0.980),
    ],
)
def test_the_flux_term_is_that_of_a_dense_solve_of_each_patch(shape, n, degree, expected):
    """Those figures come from a separate program with Basix's RT elements."""
    error, estimate = sines(mapped_mesh(shape, n, turn=True), degree)
    assert estimate.parts["flux"] / error == pytest.approx(expected, abs=1.5e-3)


@pytest.mark.parametrize(
    ("shape", "n", "order", "degree"),
    [
        ("quadrilateral", 12, 1, 1),
        ("triangle", 8, 2, 2),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("quadrilateral", 8, 1, 4),
                ("quadrilateral", 10, 3, 2),
                ("triangle", 10, 3, 1),
                ("hexahedron", 10, 1, 1),
                ("hexahedron", 7, 2, 2),
                ("hexahedron", 5, 1, 3),
                ("tetrahedron", 7, 2, 2),
            ]
        ),
    ],
)
def test_the_bound_is_sharp_on_a_resolved_smooth_problem(shape, n, order, degree):
    domain = mapped_mesh(shape, n, order, shake=0.15 * (degree < 3), bend=wavy, turn=True)
    error, estimate = sines(domain, degree)
    assert estimate.proved and error <= estimate.bound <= 1.1 * error


@pytest.mark.parametrize(
    ("shape", "order", "degree", "varying", "seeds"),
    [
        ("quadrilateral", 1, 1, False, range(1, 4)),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("quadrilateral", 1, 1, False, range(4, 16)),
                ("quadrilateral", 2, 2, True, range(6)),
                ("triangle", 3, 2, False, range(6)),
                ("hexahedron", 1, 1, False, range(3)),
                ("tetrahedron", 2, 1, False, range(3)),
            ]
        ),
    ],
)
def test_every_guarantee_holds_on_random_problems(shape, order, degree, varying, seeds):
    for seed in seeds:
        case = random_mapped_case(seed, shape, order, varying)
        u_h = spoiled(fe.solve(case.problem, degree=degree).u, seed, [0, 0, 1e-3, 1.0][seed % 4])
        estimate = fe.estimate(case.problem, u_h, sharpen=seed % 5 == 0)
        assert estimate.proved and estimate.lower <= case.error(u_h) <= estimate.bound
        goal, exact = random_mapped_goal(case, seed)
        enclosure = fe.enclose(case.problem, u_h, goal)
        assert enclosure.proved and enclosure.lower <= exact <= enclosure.upper


@pytest.mark.parametrize("shape", ["quadrilateral", pytest.param("hexahedron", marks=slow)])
def test_a_linear_solution_has_no_error_on_twisted_cells(shape):
    domain = mapped_mesh(shape, 3, shake=0.25, bend=sector, turn=True)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    u = 1 + x[0] - 2 * x[len(x) - 1]
    problem = fe.Problem(domain, dirichlet=u)
    assert fe.estimate(problem, fe.solve(problem)).bound < 1e-11
    loaded = problem.replace(dirichlet=None, neumann=ufl.dot(ufl.grad(u), n), robin=(3.0, u))
    assert (
        fe.estimate(loaded, fe.solve(loaded)).bound < 1e-2
    )  # the facets' areas are no polynomials


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("shape", ["quadrilateral", pytest.param("hexahedron", marks=slow)])
def test_the_flux_is_equilibrated_and_the_same_on_any_ranks(shape):
    def estimated(comm):
        domain = mapped_mesh(shape, 4, shake=0.2, turn=True, comm=comm)
        tags = facet_tags(domain, lambda x: 1 + (x[0] > 0.01) + (x[0] > 0.99))
        conditions = {"dirichlet": {1: 1.0}, "neumann": {2: 0.5}, "robin": {3: (20.0, 2.0)}}
        problem = fe.Problem(domain, source=1.0, facet_tags=tags, **conditions)
        return problem, fe.estimate(problem, fe.solve(problem))

    (problem, estimate), (_, serial) = map(estimated, (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert by_input_cell(estimate.indicators) == pytest.approx(
        by_input_cell(serial.indicators), rel=1e-6
    )
    assert fe.checks.normal_jumps(estimate.flux) < 1e-12
    assert fe.checks.divergence_defect(problem, estimate.flux) < 1e-8
    assert fe.checks.neumann_defect(problem, estimate.flux) < 1e-11


def test_the_first_script_of_the_dolfinx_tutorial_is_certified():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, mesh.CellType.quadrilateral)
    g = interpolant(domain, ("Lagrange", 1), lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2)
    space = g.function_space
    domain.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, load = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(domain, -6.0) * v * ufl.dx
    bcs, options = [fem.dirichletbc(g, dofs)], {"ksp_type": "preonly", "pc_type": "lu"}
    u_h = linear_problem(a, load, bcs=bcs, petsc_options=options).solve()
    estimate = fe.certify(a, load, bcs, u_h, dirichlet=lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2)
    error = (5 / 3) ** 0.5 / 8  # u_h is the interpolant
    assert estimate.proved and estimate.lower <= error <= estimate.bound <= 1.1 * error


@pytest.mark.parametrize("contrast", [30.0, 1 / 30])
def test_an_interface_inside_quadrilaterals_is_paid_for(contrast):
    """The mean of K alone would call the linear u_h exact."""
    domain = mapped_mesh("quadrilateral", (1, 2))
    x, tags = ufl.SpatialCoordinate(domain), facet_tags(domain, lambda x: x[0] % 1 < 1e-9)
    diffusion = ufl.conditional(x[0] < 0.3, contrast, 1.0)
    problem = fe.Problem(domain, diffusion=diffusion, dirichlet={1: x[0]}, facet_tags=tags)
    error = (0.3 * contrast + 0.7 - 1 / (0.3 / contrast + 0.7)) ** 0.5
    estimate = fe.estimate(problem, fe.solve(problem))
    assert estimate.proved and 0.5 * error < estimate.lower <= error <= estimate.bound < 3 * error


@slow
def test_a_peak_between_the_nodes_of_a_face_is_paid_for(monkeypatch):
    domain, centre, depth = mapped_mesh("hexahedron", 1), (0.36, 0.37), 0.01
    offsets = ufl.SpatialCoordinate(domain) - ufl.as_vector([*centre, -depth])
    problem = fe.Problem(domain, dirichlet=offsets[2] / ufl.dot(offsets, offsets) ** 1.5)
    u_h = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    # The dipole's energy in the half space; less than a thousandth of it is outside the cube.
    error = (np.pi / (2 * depth**3)) ** 0.5
    estimate = fe.estimate(problem, u_h, sharpen=False)
    assert estimate.proved and error <= estimate.bound <= 15 * error
    monkeypatch.setattr(cone_lifting, "face_rest_norms", lambda energy, rest: (0.0, 0.0))
    assert fe.estimate(problem, u_h, sharpen=False).bound < 0.9 * error


@slow
def test_two_faces_that_differ_between_the_nodes_of_their_edge_are_refused():
    domain = mapped_mesh("hexahedron", 1, turn=True)
    x, tags = ufl.SpatialCoordinate(domain), facet_tags(domain, lambda x: 1 + (x[2] > 0.99))
    peak = ufl.exp(-1e4 * ((x[0] - 0.37) ** 2 + x[1] ** 2))
    u_h = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    problem = fe.Problem(domain, dirichlet={1: peak * x[2], 2: peak}, facet_tags=tags)
    assert fe.estimate(problem, u_h, sharpen=False).proved
    with pytest.raises(ValueError, match=r"jump where two tags meet.* near \(0.5, 0, 1\)"):
        fe.estimate(problem.replace(dirichlet={1: 0.0, 2: peak}), u_h)


@slow
def test_a_jump_inside_a_face_is_not_proved():
    domain = mapped_mesh("hexahedron", 1)
    x = ufl.SpatialCoordinate(domain)
    step = ufl.conditional((x[0] - 0.36) ** 2 + (x[1] - 0.37) ** 2 < 1e-3, 1.0, 0.0)
    problem = fe.Problem(domain, dirichlet=step)
    with pytest.warns(UserWarning, match="may hide a jump"):
        assert not fe.estimate(problem, fe.solve(problem)).proved


@slow
@pytest.mark.parametrize("shape", ["quadrilateral", "hexahedron"])
def test_thin_boxes_are_sharpened(shape):
    domain = mapped_mesh(shape, 6 if shape == "quadrilateral" else 4, turn=True)
    x = ufl.SpatialCoordinate(domain)
    k, u = ufl.as_matrix(np.diag([1.0, 1e-4, 1.0][: len(x)])), np.prod([y * (1 - y) for y in x])
    problem = fe.Problem(domain, diffusion=k, source=-ufl.div(k * ufl.grad(u)), dirichlet=0.0)
    solution = fe.solve(problem)
    gap = ufl.grad(u - solution.u)
    error = integral(domain, ufl.inner(k * gap, gap) * ufl.dx) ** 0.5
    estimate = fe.estimate(problem, solution)
    assert (
        error
        <= estimate.bound
        <= 1.1 * error
        < 1.3 * error
        < fe.estimate(problem, solution, sharpen=False).bound
    )


@slow
def test_a_mean_over_interior_facets_of_quadrilaterals():
    domain = mapped_mesh("quadrilateral", 8, shake=0.2, turn=True)
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    u = np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(domain)])
    tags = mesh.meshtags(domain, 1, facets, 1)
    problem = fe.Problem(domain, source=2 * np.pi**2 * u, dirichlet=0.0, facet_tags=tags)
    enclosure = fe.enclose(problem, fe.solve(problem, degree=2), fe.Goal.mean(facets=1))
    assert enclosure.lower <= 2 / np.pi <= enclosure.upper and enclosure.width < 2e-3


@pytest.mark.parallel
@pytest.mark.parametrize("shape", SHAPES[:2])
def test_the_methods_for_straight_simplices_refuse_by_name(shape):
    problem = fe.Problem(mapped_mesh(shape, 2, 2, bend=bulging), source=1.0, dirichlet=0.0)
    u_h = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    for scheme in ("crouzeix-raviart", "interior-penalty", "mixed", "vertex-finite-volume"):
        with pytest.raises(ValueError, match=r"straight|needs triangles"):
            fe.solve(problem, scheme=scheme)
    for flux in ("braess-schoeberl-bdm", "global-a", "ainsworth-vejchodsky", "dual-direct"):
        with pytest.raises(ValueError, match=r"straight|needs triangles"):
            fe.estimate(problem, u_h, flux=flux)
    for call in (
        lambda: fe.solve(problem, scheme="primal-hybrid"),
        lambda: problem.replace(flux_source=[1.0, 0.0]),
        lambda: problem.replace(axisymmetric=True),
        lambda: fe.HeatEstimator(problem, initial=0.0, time=fem.Constant(problem.mesh, 0.0)),
    ):
        with pytest.raises(ValueError, match=r"straight|needs triangles"):
            call()


@slow
def test_a_mean_pays_for_what_is_unknown_of_a_curved_side_s_length(monkeypatch):
    domain = mapped_mesh("quadrilateral", 2, 2, bend=lambda x: bulging(x, 0.2))
    facets = [
        mesh.locate_entities_boundary(domain, 1, side)
        for side in (lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9)
    ]
    values = np.zeros(domain.topology.index_map(1).size_local, dtype=np.int32)
    values[facets[0]], values[facets[1]] = 1, 2
    tags = mesh.meshtags(domain, 1, np.flatnonzero(values).astype(np.int32), values[values > 0])
    problem = fe.Problem(domain, dirichlet={1: 5.0}, facet_tags=tags)
    precise = adjoint.precise_projection

    def one_per_cent_off(piece, degree):
        found = precise(piece, degree)
        if piece.datum.name == "The area":
            found.errors.mean[:] += 0.01 * found.coefficients[:, 0]
            found.coefficients[:] *= 1.01
        return found

    monkeypatch.setattr(adjoint, "precise_projection", one_per_cent_off)
    found = fe.enclose(problem, fe.solve(problem), fe.Goal.mean(facets=2))
    assert 4.9 < found.lower <= 5 <= found.upper < 5.001


@pytest.mark.parametrize(
    ("shape", "order", "size"),
    [("quadrilateral", 1, ufl.CellVolume), ("triangle", 2, ufl.CellDiameter)],
)
def test_a_size_that_ufl_lacks_on_these_cells_is_refused(shape, order, size):
    domain = mapped_mesh(shape, 2, order, bend=wavy)
    with pytest.raises(ValueError, match=f"source holds {size.__name__}.*DG0"):
        fe.Problem(domain, source=size(domain), dirichlet=0.0)


@slow
def test_the_kernel_that_is_compiled_for_its_sizes_gives_the_same_bound(monkeypatch):
    problem = fe.Problem(mapped_mesh("quadrilateral", 4, shake=0.2), source=1.0, dirichlet=0.0)
    solution = fe.solve(problem)
    general = fe.estimate(problem, solution).bound
    monkeypatch.setattr("flux_equil.patches.kernel.box_solver._SPECIALISED_FROM", 0)
    assert fe.estimate(problem, solution).bound == pytest.approx(general, rel=1e-12)
