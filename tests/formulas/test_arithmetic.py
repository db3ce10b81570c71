"""Random expression trees lie inside their enclosures, and have the values that FFCx gives them."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mapped_meshes import mapped_mesh, sector
from small_meshes import WORLD, interpolant, shaken_box

from flux_equil.cells import simplex
from flux_equil.formulas.clusters import clustered
from flux_equil.formulas.enclosure import RHOS, enclose_pieces
from flux_equil.formulas.functions import OPERATIONS
from flux_equil.formulas.pieces import UNKNOWN, Bases
from flux_equil.problem.datum import Datum
from flux_equil.support.versions import Expression


def size(a):
    """UFL makes abs(abs(a)) its own operand."""
    return a if isinstance(a, ufl.classes.Abs) else abs(a)


UNARY = [ufl.exp, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh, ufl.atan, ufl.erf]
UNARY += [size, ufl.sign, lambda a: a**2, lambda a: a**3, lambda a: a**-1, lambda a: a**-2]
UNARY += [lambda a: (30 * a) ** 8, lambda a: ufl.exp(40 * a)]
UNARY += [lambda a: ufl.sqrt(size(a)), lambda a: size(a) ** 1.7, lambda a: size(a) ** -0.3]
UNARY += [lambda a: ufl.ln(size(a)), lambda a: 2**a, lambda a: ufl.asin(ufl.sin(a) / 1.1)]
UNARY += [lambda a: ufl.acos(ufl.tanh(a)), lambda a: ufl.bessel_J(1, a), lambda a: a.dx(0)]
UNARY += [lambda a: ufl.bessel_Y(2, 0.1 + a * a)]
BINARY = [lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: a / b] * 2
BINARY += [ufl.max_value, ufl.min_value, ufl.atan2, lambda a, b: (1 + a * a) ** b]
BINARY += [
    lambda a, b: ufl.conditional(a < b, a, 2 * b),
    lambda a, b: ufl.conditional((30 * a) ** 8 + (30 * b) ** 8 < 1, 1, 0),
    lambda a, b: ufl.min_value(ufl.exp(90 * a), 1 + b * b),
    lambda a, b: ufl.conditional(a < b, ufl.exp(1 / (a - b)), 0),
    lambda a, b: ufl.conditional(ufl.And(a >= 0, ufl.Not(b > 0.5)), a, b),
    lambda a, b: ufl.conditional(ufl.Or(ufl.eq(a, b), ufl.ne(ufl.sign(b), 1)), 1, a),
]


def leaves_of(domain):
    """Constants keep UFL from folding, and from refusing a derivative."""
    x = ufl.SpatialCoordinate(domain)
    quadratic = interpolant(domain, ("Lagrange", 2), lambda y: np.sin(3 * y[0] + y[1]))
    steps = interpolant(domain, ("DG", 0), lambda y: np.cos(9 * y[0] + 5 * y[1]))
    return [*x, *x, ufl.dot(x, x), quadratic, steps * x[0]]


def random_tree(rng, leaves, depth, unary=UNARY):
    if depth == 0:
        return rng.uniform(-4, 4) * leaves[rng.integers(len(leaves))] + rng.uniform(-1, 1)
    parts = (random_tree(rng, leaves, rng.integers(depth), unary) for _ in range(2))
    if rng.random() < 0.5:
        return unary[rng.integers(len(unary))](random_tree(rng, leaves, depth - 1, unary))
    return BINARY[rng.integers(len(BINARY))](*parts)


def random_pieces(rng, bases, formula):
    pieces = bases.pieces(np.arange(len(bases)), len(formula.switches))
    for _ in range(rng.integers(7)):
        pieces = pieces.split()
        pieces = pieces[rng.permutation(len(pieces))[:40]]
    return pieces


def random_hats(rng, shape, count):
    if shape.is_box:
        return shape.hats(rng.beta(0.5, 0.5, (count, shape.dim)))
    return rng.dirichlet(np.ones(shape.dim + 1) / 2, count)


def distance_to_degree(values, points, degree, basis=simplex.orthonormal):
    """In the root mean square over the points, so at most the largest distance of the best."""
    basis = np.linalg.qr(basis(degree, points))[0]
    offsets = values - values[:, :1]
    return np.sqrt(np.mean((offsets - offsets @ basis @ basis.T) ** 2, axis=1))


MESHES = {
    "intervals": lambda: shaken_box(1, 5),
    "triangles": lambda: shaken_box(2, 3),
    "tetrahedra": lambda: shaken_box(3, 1),
    "quadrilaterals": lambda: distorted_quadrilaterals(),
    "curved triangles": lambda: mapped_mesh("triangle", 3, 3, bend=sector),
    "hexahedra": lambda: mapped_mesh("hexahedron", 2, shake=0.2, bend=sector, turn=True),
}


def distorted_quadrilaterals():
    domain = mesh.create_unit_square(WORLD, 3, 3, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] *= 1 + domain.geometry.x[:, 1] / 2
    return domain


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=[pytest.mark.slow] * (n > 3)) for n, name in enumerate(MESHES)
    ],
)
def leaves(request):
    domain = MESHES[request.param]()
    return domain, leaves_of(domain)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1))
def test_values_lie_in_their_enclosures(leaves, seed):
    (domain, leaves), rng = leaves, np.random.default_rng(seed)
    bases = Bases(domain)
    tree = random_tree(rng, leaves, 3, UNARY)
    formula = Datum(tree, domain, "f").formula()
    found = enclose_pieces(formula, bases, pieces := random_pieces(rng, bases, formula))
    hats = random_hats(rng, bases.shape, 200)
    values = formula.at(bases, pieces, hats)[:, :, 0]  # each point takes its own branches
    rows = np.flatnonzero(np.all(np.abs(values) < 1e8, axis=1))
    values, found = values[rows], found[rows]
    slack = 1e-9 * (1 + np.abs(values).max(axis=1, initial=0))
    assert np.all(values.min(axis=1, initial=np.inf) >= found.low[:, 0] - slack)
    assert np.all(values.max(axis=1, initial=-np.inf) <= found.high[:, 0] + slack)
    for degree in range(4):
        remainders = found.radii[:, :, 0] * RHOS ** -(degree + 1.0) / (1 - 1 / RHOS)
        assert np.all(
            distance_to_degree(values, hats @ bases.shape.vertices, degree, bases.basis)
            <= remainders.min(axis=1) + slack
        )


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_cut_parts_the_two_branches_and_keeps_the_measure(leaves, seed):
    (domain, leaves), rng = leaves, np.random.default_rng(seed)
    level, bases = random_tree(rng, leaves, rng.integers(2), [ufl.sin, ufl.exp]), Bases(domain)
    formula = Datum(ufl.conditional(level > 0, 1, 0), domain, "f").formula()
    found = enclose_pieces(formula, bases, random_pieces(rng, bases, formula))
    found = found[(found.switches >= 0) & (found.margins < np.inf)]
    if bases.shape.is_box:  # only across an axis
        two_levels = np.sum(np.diff(np.sort(found.levels)) > 1e-14, axis=1) == 1
        halves = np.abs(np.sign(found.levels).sum(axis=1)) == 0
        found = found[(found.margins == 0) & two_levels & halves]
    parts = found.pieces.cut(found.switches, found.levels, found.margins)
    assert parts.shares.sum() == pytest.approx(found.pieces.shares.sum())
    sizes = np.abs(np.linalg.det(parts.local[:, bases.shape.axis_ends] - parts.local[:, :1]))
    assert parts.shares == pytest.approx(sizes, abs=1e-12)
    hats, unheld = random_hats(rng, bases.shape, 50), parts[np.arange(len(parts))]
    unheld.signs[:] = UNKNOWN
    assert np.array_equal(formula.at(bases, parts, hats), formula.at(bases, unheld, hats))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_box_encloses_each_of_its_cells(fine_square, seed):
    rng, x, bases = (
        np.random.default_rng(seed),
        ufl.SpatialCoordinate(fine_square),
        Bases(fine_square),
    )
    formula = Datum(random_tree(rng, list(x), 2), fine_square, "f").formula()
    found = clustered(formula, [slice(1)], fine_square, np.array([[0.0, 0], [1, 1]]), 3)
    cells, points = (
        rng.permutation(len(bases))[:200].astype(np.int32),
        rng.dirichlet([1, 1, 1], 60)[:, 1:],
    )
    values = formula.on_cells(bases, points, cells)[:, :, 0]
    tame = np.all(np.abs(values) < 1e8, axis=1)
    cells, values = cells[tame], values[tame]
    slack = 1e-9 * (1 + np.abs(values))
    assert np.all(values >= found.low[found.boxes[cells]] - slack)
    assert np.all(values <= found.high[found.boxes[cells]] + slack)
    for degree in range(3):
        remainders = (found.moduli * found.rhos ** -(degree + 1.0))[cells, 0]
        assert not np.any(distance_to_degree(values, points, degree) > remainders + slack[:, 0])


@pytest.fixture(scope="module")
def fine_square():
    return mesh.create_unit_square(WORLD, 48, 48)


@pytest.mark.parametrize("cell", ["triangles", pytest.param("tetrahedra", marks=pytest.mark.slow)])
def test_every_operator_and_its_derivative_agree_with_ffcx(cell):
    domain = MESHES[cell]()
    x, (*_, quadratic, steps) = ufl.SpatialCoordinate(domain), leaves_of(domain)
    a, b = 0.8 - 2 * x[0] * x[1], quadratic * x[1] + steps
    scalars = [rule(a) for rule in UNARY] + [rule(a, b) for rule in BINARY[4:]]
    tensor = ufl.outer(x, ufl.grad(b)) + ufl.Identity(len(x)) * (4 + x[0])
    variable, (i, j) = ufl.variable(a), ufl.indices(2)
    algebra = [ufl.det(tensor), ufl.tr(ufl.inv(tensor)), tensor[i, j] * ufl.dev(tensor)[j, i]]
    algebra += [
        ufl.inner(ufl.sym(tensor), ufl.cofac(tensor)),
        ufl.div(tensor * x),
        ufl.curl(b * x) ** 2,
    ]
    algebra += [ufl.diff(ufl.sin(variable), variable), ufl.CellDiameter(domain) ** steps]
    expression = ufl.as_vector([*scalars, *(s.dx(1) for s in scalars), *algebra])
    points, bases = simplex.quadrature(len(x), 2)[0], Bases(domain)
    ours = Datum(expression, domain, "f").formula().on_cells(bases, points, bases.cells)
    theirs = Expression(expression, points).eval(domain, bases.cells)
    assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-9)


def test_a_long_sum():
    domain = shaken_box(1, 2)
    x, points = ufl.SpatialCoordinate(domain)[0], np.array([[0.3]])
    bases, datum = Bases(domain), Datum(sum(ufl.sin(k * x) for k in range(1, 350)), domain, "f")
    places = Datum(x, domain, "x").formula().on_cells(bases, points, bases.cells)
    expected = np.sin(places * np.arange(1, 350)).sum(axis=2, keepdims=True)
    assert datum.formula().on_cells(bases, points, bases.cells) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["exp", "sin", "cos", "sinh", "cosh", "tanh", "atan", "erf"])
def test_a_disc_holds_the_values_on_its_rim(name):
    rng, operation = np.random.default_rng(0), OPERATIONS[name]
    centres, radii = rng.normal(0, 3, 2000), 10 ** rng.uniform(-2, 1, 2000)
    rim = centres[:, None] + radii[:, None] * np.exp(1j * np.linspace(0, np.pi, 200))
    with np.errstate(all="ignore"):
        found = operation.on_discs((centres, radii))
        moved = np.abs(operation.on_numbers(rim) - operation.on_numbers(centres)[:, None]).max(1)
    assert not np.any(moved > (1 + 1e-9) * found + 1e-15)
    small = (radii < 0.5) & (np.abs(centres) < 2)
    assert np.all(found[small] < 2.5 * moved[small])
