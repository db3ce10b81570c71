"""A rotation is free only if no support stops it, however small that support is."""

import numpy as np
import pytest
import ufl
from small_meshes import box_arrays, facet_tags, from_arrays
from solids import energy, lame

import flux_equil as fe

pytestmark = pytest.mark.parallel


def pyramid(tip, layers, supports=None):
    """Its base 1 is on rollers, so only its flat `tip` 2 stops the rotation about z.

    Other `supports` may hold the side x = 0 too, which is 3.
    """
    corners, cube = box_arrays(3, 1)
    square = [(0, 0), (1, 0), (0, 1), (1, 1)]
    points = [(a * s, b * s, 1 - s) for s in np.geomspace(tip, 1, layers + 1) for a, b in square]
    cube = np.rint(corners @ [1, 2, 4]).astype(int)[cube]
    mesh = from_arrays(points, np.vstack([cube + 4 * layer for layer in range(layers)]))
    tags = facet_tags(mesh, lambda x: [1, 2, 3] @ (np.abs([x[2], x[2] - 1 + tip, x[0]]) < 1e-12))
    supports = supports or {1: (None, None, 0), 2: (0, 0, None)}
    return fe.Elasticity(mesh, young=1.0, poisson=0.3, displacement=supports, facet_tags=tags)


def test_a_twist_about_a_small_support_is_paid_for():
    """The unloaded body is at rest, so all of a twisted displacement is error."""
    solid = pyramid(1e-3, 10)
    x = ufl.SpatialCoordinate(solid.mesh)
    twisted = fe.solve(solid.replace(body_force=(0.375 - x[1], x[0] - 0.375, 0)), degree=2).u
    error = energy(twisted, *lame(1.0, 0.3)) ** 0.5
    assert error <= fe.estimate(solid, twisted, flux_degree=2).bound <= 1.5 * error


@pytest.mark.parametrize("tip", [1e-3, 1e-4])
def test_a_small_support_counts_beside_a_large_one_along_the_same_axis(tip):
    along_y, along_z = (None, 0, None), (None, None, 0)
    for supports in ({1: along_y, 2: along_y}, {2: along_z, 3: along_z}):
        assert len(pyramid(tip, 8, supports).restraint.free) == 3


def test_a_tilt_that_only_such_a_support_stops_is_paid_for():
    solid = pyramid(1e-3, 10, {1: (None, 0, None), 2: (0, None, 0), 3: (None, 0, 0)})
    x = ufl.SpatialCoordinate(solid.mesh)
    tilted = fe.solve(solid.replace(body_force=(0, 0, x[0])), degree=2).u
    error = energy(tilted, *lame(1.0, 0.3)) ** 0.5
    assert error <= fe.estimate(solid, tilted, flux_degree=2).bound <= 1.5 * error


def test_a_lever_that_is_too_short_is_refused():
    with pytest.raises(ValueError, match="stops a rotation by a lever"):
        pyramid(1e-6, 10)


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_a_tangential_support_leaves_a_rotation_free_unless_it_is_tilted(offset):
    def body(tilt):
        points, cells = box_arrays(2, 3)
        mesh = from_arrays(points @ [[1, 0], [tilt, 1]] + offset / 3, cells)
        tags = facet_tags(mesh, lambda x: x[0] < offset / 3 + 1e-3)
        held = {1: (None, 0)}
        return fe.Elasticity(mesh, young=1.0, poisson=0.3, displacement=held, facet_tags=tags)

    assert [len(body(tilt).restraint.free) for tilt in (1e-15, 1e-3)] == [2, 1]
    with pytest.raises(ValueError, match="stops a rotation by a lever"):
        body(1e-7)
