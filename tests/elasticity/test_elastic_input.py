"""What is refused, and how it is named. All ranks raise."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from small_meshes import WORLD, cell_tags, facet_tags, from_arrays
from solids import box, box_arrays, sides

import flux_equil as fe
from flux_equil.support.versions import create_mesh

pytestmark = pytest.mark.parallel


def body(mesh=None, **changes):
    mesh = mesh or box(2, 2)
    data = {"young": 1.0, "poisson": 0.3, "displacement": {0: 0}, "body_force": (0, -1)}
    tags = {"facet_tags": sides(mesh), "cell_tags": cell_tags(mesh, lambda x: x[0] > 0.5)}
    return fe.Elasticity(mesh, **data | tags | changes)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"poisson": 0.5}, "poisson is not strictly between -1 and 1/2"),
        ({"poisson": {0: 0.3, 1: -1.0}}, "poisson is not strictly between"),
        ({"young": 0.0}, "young is not positive"),
        ({"young": {0: 1.0}}, "young is missing"),
        ({"young": lambda x: 1 + x[0]}, "constant on each cell"),
        ({"young": np.eye(2)}, "anisotropic"),
        ({"plane": "shell"}, "plane is 'strain' or 'stress'"),
        ({"body_force": -9.81}, "body_force must be a vector of 2"),
        ({"traction": {1: (0, 0, 1)}}, r"traction\[1\] must be a vector of 2"),
        ({"pressure": {1: (0, 1)}}, "must be a scalar"),
        ({"traction": {0: (1, 0)}}, "whose displacement is prescribed"),
        ({"traction": {7: (1, 0)}}, "unknown tag 7"),
        ({"traction": {(1.0, 1.0): (0, 1)}}, "A point load"),
        ({"displacement": {(0, 1): 0}}, "If those are tags, give each an entry"),
        ({"displacement": None}, r"rigid motion free.*force \(0, -1\)"),
        ({"displacement": {0: (0, None)}}, "rigid motion free"),
        (
            {"displacement": None, "body_force": 0, "traction": {0: (0, -1), 1: (0, 1)}},
            r"moment \(1\) about \(0.5, 0.5\)",
        ),
    ],
)
def test_bad_data_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        body(**changes)


def test_the_only_facet_quantity_is_the_normal():
    mesh = box(2, 2)
    for name in ("traction", "displacement"):
        with pytest.raises(ValueError, match=r"uses FacetArea.*only FacetNormal"):
            body(mesh, **{name: {1: (1 / ufl.FacetArea(mesh), 0)}})


def test_tags_of_vertices_are_a_point_load():
    mesh = box(2, 2)
    none = np.zeros(0, dtype=np.int32)
    with pytest.raises(ValueError, match="A point load"):
        body(mesh, facet_tags=dmesh.meshtags(mesh, 0, none, none))


def test_other_cells_are_refused_by_name():
    squares = dmesh.create_unit_square(WORLD, 2, 2, dmesh.CellType.quadrilateral)
    cubes = dmesh.create_unit_cube(WORLD, 2, 2, 2, dmesh.CellType.hexahedron)
    for mesh in (squares, cubes, dmesh.create_unit_interval(WORLD, 4)):
        with pytest.raises(ValueError, match=f"not support {mesh.topology.cell_name()} cells"):
            fe.Elasticity(mesh, young=1.0, poisson=0.3)


def test_curved_cells_are_refused_by_name():
    first = WORLD.rank == 0
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])[: 6 * first]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    cells = np.arange(6 * first, dtype=np.int64).reshape(-1, 6)
    with pytest.raises(ValueError, match="not support curved cells"):
        fe.Elasticity(create_mesh(WORLD, cells, domain, points), young=1.0, poisson=0.3)


def two_boxes(dim, shift):
    points, cells = box_arrays(dim, 1)
    points, numbers = np.unique(np.vstack([points, points + shift]), axis=0, return_inverse=True)
    return from_arrays(points, numbers.ravel()[np.vstack([cells, cells + 2**dim])])


@pytest.mark.parametrize("shift", [(1, 1), (1, 1, 1), (1, 1, 0)])
def test_hinged_parts_are_refused(shift):
    with pytest.raises(ValueError, match="hinged"):
        fe.Elasticity(two_boxes(len(shift), shift), young=1.0, poisson=0.3, displacement=0)


def test_a_loose_part_is_refused():
    mesh = two_boxes(2, (2, 0))
    with pytest.raises(ValueError, match=r"can move as a rigid body, near \(2"):
        body(mesh, facet_tags=facet_tags(mesh, lambda x: x[0] > 0))


def test_a_displacement_that_jumps_is_refused():
    solid = body(displacement={0: 0, 2: (1, 0)})
    with pytest.raises(ValueError, match="jump"):
        fe.estimate(solid, fe.solve(solid))


def test_constants_are_checked_as_they_change():
    mesh = box(2, 2)
    young, load = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    solid = body(mesh, young=young, displacement=None, body_force=0, pressure={0: 1.0, 1: load})
    load.value = 2.0
    with pytest.raises(ValueError, match="not balanced"):
        fe.solve(solid)
    young.value = -1.0
    with pytest.raises(ValueError, match="young is not positive"):
        fe.solve(solid)


def test_wrong_solutions_and_options_are_refused():
    solid = body()
    solution = fe.solve(solid)
    for element in [("Lagrange", 1), ("DG", 1, (2,)), ("Lagrange", 1, (3,)), ("RT", 1)]:
        with pytest.raises(ValueError, match="must be a displacement"):
            fe.estimate(solid, fem.Function(fem.functionspace(solid.mesh, element)))
    with pytest.raises(ValueError, match="another mesh"):
        fe.estimate(body(), solution)
    with pytest.raises(ValueError, match="degree of 1 to 3"):
        fe.solve(solid, degree=4)
    with pytest.raises(ValueError, match="Unknown scheme"):
        fe.solve(solid, scheme="mixed")
    with pytest.raises(TypeError, match="no option 'flux'"):
        fe.estimate(solid, solution, flux="ern-vohralik")
    with pytest.raises(ValueError, match="flux_degree"):
        fe.estimate(solid, solution, flux_degree=0)
    with pytest.raises(ValueError, match="no lower bound"):
        fe.estimate(solid, solution).lower  # noqa: B018
    solution.u.x.array[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fe.estimate(solid, solution)


def test_every_way_to_write_a_vector_gives_the_same_bound():
    mesh = box(2, 2)
    x, bounds = ufl.SpatialCoordinate(mesh), []
    for load in (
        ufl.as_vector([ufl.sin(x[1]), 2.0]),
        (ufl.sin(x[1]), 2),
        (lambda x: np.sin(x[1]), fem.Constant(mesh, 2.0)),
        lambda x: np.array([np.sin(x[1]), 2 + 0 * x[0]]),
    ):
        solid = body(mesh, body_force={0: load, 1: load}, traction={1: load})
        estimate = fe.estimate(solid, fe.solve(solid))
        assert estimate.proved
        bounds.append(estimate.bound)
    assert np.allclose(bounds, bounds[0], rtol=1e-4)
