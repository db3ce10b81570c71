"""A DOLFINx script of elasticity gets the bound of the same body stated by hand."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from old_dolfinx import linear_problem
from small_meshes import cell_tags, integral
from solids import box, lame, sides

import flux_equil as fe

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Script:
    def __init__(self, dim=2, degree=1, cells=None):
        self.mesh, self.dim = box(dim, cells or 6 - dim - degree), dim
        self.space = fem.functionspace(self.mesh, ("Lagrange", degree, (dim,)))
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.tags = sides(self.mesh)
        self.ds = ufl.Measure("ds", self.mesh, subdomain_data=self.tags)
        self.force = fem.Constant(self.mesh, -np.eye(dim)[1])
        self.weight = ufl.dot(self.force, self.v) * ufl.dx

    def energy(self, young=1.0, poisson=0.3):
        mu, lam = (fem.Constant(self.mesh, value) for value in lame(young, poisson))
        strain = ufl.sym(ufl.grad(self.u))
        stress = lam * ufl.nabla_div(self.u) * ufl.Identity(self.dim) + 2 * mu * strain
        return ufl.inner(stress, ufl.sym(ufl.grad(self.v)))

    def held(self, side, value, axis=None):
        space = self.space if axis is None else self.space.sub(axis)
        dofs = fem.locate_dofs_topological(space, self.dim - 1, self.tags.find(side))
        if isinstance(value, fem.Function):
            return fem.dirichletbc(value, dofs)
        return fem.dirichletbc(np.array(value, dtype=float), dofs, space)

    def pin(self, places, axis):
        points = self.space.tabulate_dof_coordinates()[:, None, :2]
        nodes = np.flatnonzero(np.isclose(points, np.atleast_2d(places)).all(axis=2).any(axis=1))
        return fem.dirichletbc(0.0, (2 * nodes + axis).astype(np.int32), self.space.sub(axis))

    def same_bound(self, estimate, u, **data):
        solid = fe.Elasticity(self.mesh, facet_tags=self.tags, **{"poisson": 0.3} | data)
        assert estimate.bound == pytest.approx(fe.estimate(solid, u).bound, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("dim, degree", [(2, 1), pytest.param(3, 2, marks=pytest.mark.slow)])
def test_materials_rollers_and_a_pressure(dim, degree):
    s = Script(dim, degree)
    materials = cell_tags(s.mesh, lambda x: x[0] > 0.5)
    dx = ufl.Measure("dx", s.mesh, subdomain_data=materials)
    a = s.energy(1.0) * dx(0) + s.energy(7.0) * dx(1)
    L = ufl.dot(s.force, s.v) * dx(1) - 2 * ufl.dot(ufl.FacetNormal(s.mesh), s.v) * s.ds(3)
    bcs = [s.held(0, [0.0] * dim), s.held(1, 0.1, axis=0)]
    script = linear_problem(a, L, bcs=bcs, petsc_options=DIRECT)
    script.solve()
    estimate, u = fe.certify(script), script.u
    assert estimate.proved
    energy = integral(s.mesh, ufl.action(ufl.action(a, u), u))
    assert estimate.energy_norm**2 == pytest.approx(energy)
    data = {"displacement": {0: 0, 1: [0.1, None, None][:dim]}, "pressure": {3: 2.0}}
    data |= {"young": {0: 1.0, 1: 7.0}, "body_force": {1: s.force}, "cell_tags": materials}
    s.same_bound(estimate, u, **data)


@pytest.mark.parametrize("poisson", [0.25, -0.8])
def test_plane_stress_in_voigt_notation(poisson):
    s = Script()
    young, nu = fem.Constant(s.mesh, 3.0), fem.Constant(s.mesh, poisson)
    matrix = young / (1 - nu**2) * ufl.as_matrix([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]])
    u, v = (ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)]) for w in (s.u, s.v))
    forms = ufl.dot(matrix * u, v) * ufl.dx, s.weight, [s.held(0, [0, 0])]
    u = fe.solve(fe.Elasticity.from_forms(*forms)).u
    data = {"displacement": {0: 0}, "body_force": (0, -1), "plane": "stress", "poisson": poisson}
    s.same_bound(fe.estimate(fe.Elasticity.from_forms(*forms), u), u, young=3.0, **data)

    thin = fe.solve(fe.Elasticity.from_forms(*forms, plane="stress"))
    by_hand = fe.solve(fe.Elasticity(s.mesh, young=3.0, facet_tags=s.tags, **data))
    assert not thin.stress.x.array[8::9].any()
    assert np.allclose(thin.von_mises.x.array, by_hand.von_mises.x.array)


@pytest.mark.slow
def test_a_function_in_a_condition_or_its_formula():
    s = Script()
    g, x = fem.Function(s.space), ufl.SpatialCoordinate(s.mesh)
    g.interpolate(lambda x: np.array([x[1] ** 2, 0 * x[1]]))
    forms = s.energy() * ufl.dx, 0, [s.held(0, g)]
    u = fe.solve(fe.Elasticity.from_forms(*forms)).u
    s.same_bound(fe.certify(*forms, u), u, young=1.0, displacement={0: g})
    estimate = fe.certify(*forms, u, displacement=(x[1] ** 2, 0))
    assert estimate.parts["dirichlet"] > 0
    s.same_bound(estimate, u, young=1.0, displacement={0: (x[1] ** 2, 0)})


@pytest.mark.parallel
def test_pins_may_only_hold_a_free_body():
    s = Script()
    a, x = s.energy() * ufl.dx, ufl.SpatialCoordinate(s.mesh)
    L = x[1] ** 2 * s.v[0] * s.ds(1) - x[1] ** 2 * s.v[0] * s.ds(0)
    pins = [s.pin((0, 0), 0), s.pin((0, 0), 1), s.pin((1, 0), 1)]
    script = linear_problem(a, L, bcs=pins, petsc_options=DIRECT)
    script.solve()
    estimate = fe.certify(script)
    assert estimate.proved and "hold a free body" in estimate.notes[0]
    s.same_bound(estimate, script.u, young=1.0, traction={0: (-(x[1] ** 2), 0), 1: (x[1] ** 2, 0)})
    with pytest.raises(ValueError, match="not balanced"):
        fe.certify(a, s.weight, pins, script.u)
    with pytest.raises(ValueError, match="point support"):
        fe.certify(a, L, [s.held(0, [0, 0]), pins[2]], script.u)

    # What counts is the motions that they stop, and not their number or how they are grouped.
    grouped = [pins[0], s.pin([(0, 0), (1, 0)], 1)]
    assert fe.certify(a, L, grouped, script.u).bound == pytest.approx(estimate.bound)
    roller = s.held(0, 0.0, axis=0)
    alone, pinned = (fe.certify(a, L, [roller, *more], script.u) for more in ([], pins[:2]))
    assert pinned.bound == pytest.approx(alone.bound)
    for bcs in ([roller, s.pin((1, 1), 0)], [pins[0], pins[1], s.pin((1, 0), 0)]):
        with pytest.raises(ValueError, match="can carry a load"):
            fe.certify(a, L, bcs, script.u)


def test_other_terms_are_refused():
    s = Script()
    a, u, x = s.energy() * ufl.dx, fem.Function(s.space), ufl.SpatialCoordinate(s.mesh)
    for bilinear, linear, cause in [
        (ufl.inner(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx, s.weight, "isotropic"),
        (a + s.u[0].dx(0) * s.v[0].dx(0) * ufl.dx, s.weight, "isotropic"),
        (a + ufl.dot(s.u, s.v) * s.ds(1), s.weight, "springs"),
        (x[0] * s.energy() * ufl.dx, s.weight, "varies inside the cells"),
        (-a, s.weight, "not positive"),
        (a, ufl.div(s.v) * ufl.dx, "thermal strains"),
        (a, s.v[0] * ufl.dP, "acts at points"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fe.certify(bilinear, linear, [s.held(0, [0, 0])], u)


@pytest.mark.parallel
def test_a_loaded_roller_between_two_clamps_stays_a_support():
    """Its only facet has both vertices on the clamps, and a load names it."""
    s = Script(cells=1)
    x, bcs = ufl.SpatialCoordinate(s.mesh), [s.held(side, [0, 0]) for side in (2, 3)]
    forms = s.energy() * ufl.dx, 1e-3 * s.v[1] * s.ds(0), [*bcs, s.held(0, 0.0, axis=0)]
    u, bulge = fem.Function(s.space), x[1] * (1 - x[1])
    data = {"displacement": {0: (bulge, None), 2: 0, 3: 0}, "traction": {0: (0, 1e-3)}}
    s.same_bound(fe.certify(*forms, u, displacement=(bulge, 0)), u, young=1.0, **data)


@pytest.mark.parallel
def test_supports_by_tag_take_the_place_of_the_conditions():
    """One condition on the top and the bottom does not tell whether it holds the ends too."""
    s = Script(cells=1)
    nodes = fem.locate_dofs_geometrical(s.space, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    both = fem.dirichletbc(np.zeros(2), nodes, s.space)
    forms, u = (s.energy() * ufl.dx, s.weight, [both]), fem.Function(s.space)
    stated = {"displacement": {2: 0, 3: (0, 0)}}
    estimate = fe.certify(*forms, u, facet_tags=s.tags, **stated)
    s.same_bound(estimate, u, young=1.0, body_force=(0, -1), **stated)
    with pytest.raises(ValueError, match="give it every support"):
        fe.certify(*forms, u, facet_tags=s.tags, displacement={2: 0, 3: (0, None)})


def test_a_plane_that_the_form_cannot_stand_for_is_refused():
    s = Script()
    for poisson, plane in ((0.4, "stress"), (-3.0, "strain")):
        a = s.energy(1.0 + poisson, poisson) * ufl.dx
        with pytest.raises(ValueError, match=f"a is not that of plane {plane}"):
            fe.Elasticity.from_forms(a, s.weight, [s.held(0, [0, 0])], plane=plane)
