"""The map from the reference cell, where it is more than that of a straight simplex.

Each cell has an affine twin: the simplex of its corners, or the parallelepiped of its mean edges.
Its density is ``|det J|`` over that of the twin. It is a polynomial, so it lies between the least
and the largest of its Bernstein coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Flags, Floats, Ints, blocks
from ..support.jit import compiled
from ..support.mpi import global_max
from ..support.versions import geometry_dofmap
from .adjacency import cell_count
from .geometry import FLAT, corner_nodes, corners
from .matrices import determinants
from .point_tables import basis_table, gradient_table
from .shapes import Shape, shape_of

#: A node lies on the straight cell if it is off by no more than these shares of the cell's size
#: and of its coordinates: files round them.
_STRAIGHT, _ROUNDING = 1e-11, 1e-14
#: A part of a cell is halved while its density varies by more than this factor, so often at most,
#: and while the cell has few parts that wait for it.
_EVEN, _DEEPEST, _MOST_WAITING = 2.5, {1: 12, 2: 12, 3: 6}, 32

_MAPPINGS: WeakKeyDictionary[Mesh, "Mapping | None"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Region:
    """The same part of the reference cell in each of `cells`, which have one order."""

    order: int
    #: The child that is taken at each halving.
    path: tuple[int, ...]
    cells: Ints
    #: The density's Bernstein coefficients on that part: shape (function, cell).
    densities: Floats


class Mapping:
    """Of the owned cells. Creating it is not collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.shape = shape = shape_of(mesh)
        self._points, self._corners = mesh.geometry.x, corner_nodes(mesh)
        self._x = self._points[:, : shape.dim]
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        #: Of each cell's map: 0 if it is affine, 1 if multilinear, and else the mesh's degree.
        self.orders = np.zeros(len(self._corners), dtype=np.int8)
        if shape.is_box:
            self.orders[self._find_multilinear()] = 1
        #: The cells of the mesh's degree, and how far their nodes are from the straight cells'.
        self.curved, self._offsets = self._find_curved(mesh)
        self.orders[self.curved] = self._element.embedded_superdegree
        #: The highest of the `orders`; on all ranks, if it comes from `mapping_of`.
        self.order = int(self.orders.max(initial=0))

    @property
    def has_flat_facets(self) -> bool:
        """Whether the map of each facet is affine."""
        return self.order <= (self.shape.dim == 2) or self.shape.dim == 1

    def density_degree(self, order: int) -> int:
        dim = self.shape.dim
        return order and (dim * order - 1 if self.shape.is_box else dim * (order - 1))

    def groups(self, cells: Ints | None = None) -> Iterator[tuple[int, Ints]]:
        """Each order above 0, and which of `cells`, or of all, have it."""
        orders = self.orders if cells is None else self.orders[cells]
        for order in sorted({1, self.order} - {0}):
            if len(rows := np.flatnonzero(orders == order)):
                yield order, rows

    def control_points(self, cells: Ints, degree: int) -> Floats:
        """The map less its first corner, in Bernstein form: shape (axis, function, cell)."""
        if degree > 1 and np.all(self.orders[cells] > 1):
            return _columns(self._curved_points, self._places[cells])
        points = self._spans(cells)
        if degree == 1:
            return points
        points = self.shape.elevation(1, degree).T @ points
        rows = np.flatnonzero(self.orders[cells] > 1)
        points[:, :, rows] = self._curved_points[:, :, self._places[cells[rows]]]
        return points

    def twin_jacobians(self, cells: Ints) -> Floats:
        """Shape (axis, reference axis, cell)."""
        return gradient_table(self.shape, 1, self.shape.centre) @ self._spans(cells)

    def orientations(self, cells: Ints) -> Floats:
        """The sign of det J in valid cells."""
        signs, centre = np.empty(len(cells)), self.shape.centre
        for block in blocks(len(cells), len(self._element.points)):
            signs[block] = np.sign(
                determinants(self.jacobians(cells[block], self.order, centre))[0]
            )
        return signs

    def jacobians(self, cells: Ints, order: int, points: Floats) -> Floats:
        """At reference points, for cells of `order`: (axis, reference axis, point, cell)."""
        dim, table = self.shape.dim, gradient_table(self.shape, max(order, 1), points)
        values = table @ self.control_points(cells, max(order, 1))
        return values.reshape(dim, dim, len(points), len(cells))

    def densities(self, cells: Ints, points: Floats) -> Floats:
        """At reference points: shape (cell, point)."""
        values = np.ones((len(cells), len(points)))
        for order, rows in self.groups(cells):
            basis = basis_table(self.shape, self.density_degree(order), points)
            coefficients = _columns(self._densities[order][1], self._places[cells[rows]])
            values[rows] = coefficients.T @ basis.T
        return values

    def displacements(self, cells: Ints, points: Floats) -> tuple[Ints, Floats]:
        """Which of `cells` are curved, and how far from the straight ones: (axis, cell, point).

        The reference `points` are the same for all, or of shape (cell, point, axis).
        """
        rows, offsets = self._offsets_of(cells)
        points = points[None] if points.ndim == 2 else points[rows]
        if not len(rows):
            return rows, np.zeros((self.shape.dim, 0, points.shape[1]))
        basis = self._element.tabulate(0, points.reshape(-1, self.shape.dim))[0, :, :, 0]
        # A flat facet keeps its coordinate exactly, as a formula like sqrt(1 - x[0]) needs.
        basis[np.abs(basis) < _ROUNDING] = 0.0
        return rows, np.moveaxis(basis.reshape(*points.shape[:2], -1) @ offsets, 2, 0)

    def extent(self) -> Floats:
        """The lowest and the highest corner of a box that holds the curved cells: (axis, 2)."""
        origins = self._x[self._corners[self.curved, 0]].T
        lowest = (self._curved_points.min(axis=1) + origins).min(axis=1, initial=np.inf)
        highest = (self._curved_points.max(axis=1) + origins).max(axis=1, initial=-np.inf)
        return np.column_stack([lowest, highest])

    @property
    def regions(self) -> list[Region]:
        """Parts that make up the cells of order above 0, each with a density that varies little."""
        return self._divided[0]

    @property
    def wholes(self) -> list[Region]:
        """The cells of order above 0 whose density has positive coefficients without halving."""
        found = []
        for order, (cells, densities) in self._densities.items():
            kept = densities.min(axis=0) > 0
            found.append(Region(order, (), cells[kept], densities[:, kept]))
        return found

    @property
    def least_densities(self) -> Floats:
        """A lower bound on each cell; it is not positive if none was found that is."""
        return self._divided[1]

    @cached_property
    def mean_densities(self) -> Floats:
        means = np.ones(len(self.orders))
        for cells, coefficients in self._densities.values():
            means[cells] = coefficients.mean(axis=0)
        return means

    @cached_property
    def _densities(self) -> dict[int, tuple[Ints, Floats]]:
        """By order, the cells and their Bernstein coefficients (function, cell)."""
        found: dict[int, tuple[Ints, Floats]] = {}
        for order, cells in self.groups():
            degree = self.density_degree(order)
            lattice, table = self.shape.lattice(degree), self.shape.interpolation(degree).T
            coefficients = np.empty((len(table), len(cells)))
            for block in blocks(len(cells), self.shape.dim**2 * len(table)):
                values = determinants(self.jacobians(cells[block], order, lattice))
                with np.errstate(all="ignore"):  # a flat twin is refused
                    values /= determinants(self.twin_jacobians(cells[block]))
                    values *= np.sign(values.sum(axis=0))
                    coefficients[:, block] = 1 + table @ (values - 1)
            found[order] = cells, coefficients
        return found

    @cached_property
    def _divided(self) -> tuple[list[Region], Floats]:
        shape, done, least = self.shape, [], np.where(self.orders > 0, np.inf, 1.0)
        waiting = [Region(order, (), *known) for order, known in self._densities.items()]
        counts = np.zeros(len(least), dtype=int)
        while waiting:
            parts, crowded, counts = [], counts > _MOST_WAITING * 2**shape.dim, 0 * counts
            for region in waiting:
                cells, densities, path = region.cells, region.densities, region.path
                low = densities.min(axis=0)
                halved = (densities.max(axis=0) > _EVEN * low) & ~crowded[cells]
                halved &= (len(path) < _DEEPEST[shape.dim]) & (densities.mean(axis=0) > 0)
                kept = np.flatnonzero(~halved) if halved.any() else slice(None)
                least[cells[kept]] = np.minimum(least[cells[kept]], low[kept])
                if not halved.all():
                    done.append(Region(region.order, path, cells[kept], densities[:, kept]))
                if halved.any():
                    cells, densities = cells[halved], densities[:, halved]
                    counts[cells] += 2**shape.dim
                    tables = _to_children(shape, self.density_degree(region.order))
                    parts += [
                        Region(region.order, (*path, child), cells, table @ densities)
                        for child, table in enumerate(tables)
                    ]
            waiting = parts
        return done, least

    def _spans(self, cells: Ints) -> Floats:
        """From the first corner to each: shape (axis, corner, cell)."""
        if self.shape.is_box:
            return _columns(self._box_spans, cells)
        return _from_first_corner(self._points, self._corners.take(cells, 0), self.shape.dim)

    @cached_property
    def _box_spans(self) -> Floats:
        return _from_first_corner(self._points, self._corners.copy(), self.shape.dim)

    @cached_property
    def _curved_points(self) -> Floats:
        table = self.shape.elevation(1, self._element.embedded_superdegree).T
        return table @ self._spans(self.curved) + self._to_bernstein @ self._offsets.T

    @cached_property
    def _places(self) -> Ints:
        """Each cell's place among those of its order."""
        places = np.zeros(len(self.orders), dtype=np.int32)
        for _, cells in self.groups():
            places[cells] = np.arange(len(cells))
        return places

    def _offsets_of(self, cells: Ints) -> tuple[Ints, Floats]:
        rows = np.flatnonzero(self.orders[cells] > 1)
        return rows, self._offsets[self._places[cells[rows]]]

    @cached_property
    def _to_bernstein(self) -> Floats:
        degree = self._element.embedded_superdegree
        nodal = self._element.tabulate(0, self.shape.lattice(degree))[0, :, :, 0]
        return self.shape.interpolation(degree).T @ nodal

    def _find_multilinear(self) -> Flags:
        shape, found = self.shape, np.empty(len(self._corners), dtype=bool)
        twists = np.eye(2**shape.dim) - shape.vertices @ np.eye(2**shape.dim)[shape.axis_ends]
        for block in blocks(len(found), 3 * 2**shape.dim):
            spans = self._box_spans[:, :, block]
            origins = self._points.take(self._corners[block, 0], axis=0).T[: shape.dim]
            noise = 0.1 * _ROUNDING * (np.abs(spans).max(axis=1) + np.abs(origins))
            found[block] = np.any(np.abs(twists @ spans).max(axis=1) > noise, axis=0)
        return found

    def _find_curved(self, mesh: Mesh) -> tuple[Ints, Floats]:
        hats, count = self.shape.hats(self._element.points), len(self.shape.vertices)
        nodes = geometry_dofmap(mesh)[: cell_count(mesh) * (len(hats) > count)]
        cells = np.flatnonzero(_are_curved(self._points, np.array(nodes), hats))
        points = np.take(self._x.T, nodes[cells].T, axis=1)
        offsets, straight = points - hats @ points[:, :count], points[:, :count]
        offsets[np.abs(offsets) <= 0.1 * _ROUNDING * np.abs(straight).max(1, keepdims=True)] = 0.0
        return cells, offsets.T


def mapping_of(mesh: Mesh, anew: bool = False) -> Mapping | None:
    """None if all cells are straight simplices. Collective the first time, and `anew`."""
    if anew or mesh not in _MAPPINGS:
        mapping, is_box = None, shape_of(mesh).is_box
        if is_box or mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree > 1:
            mapping = Mapping(mesh)
            mapping.order = int(global_max(mesh.comm, [mapping.order]))
        _MAPPINGS[mesh] = mapping if mapping and (is_box or mapping.order) else None
    return _MAPPINGS[mesh]


def positions(mesh: Mesh, cells: Ints, points: Floats) -> Floats:
    """Where reference points are in each of `cells`: shape (cell, point, axis)."""
    places = shape_of(mesh).hats(points) @ corners(mesh, cells)
    if (mapping := mapping_of(mesh)) is not None:
        rows, shifts = mapping.displacements(cells, points)
        places[rows] += np.moveaxis(shifts, 0, 2)
    return places


def invalid_cells(mesh: Mesh) -> Flags:
    """Whether each owned cell may be inverted in a part of it, or is all but degenerate."""
    return ~(Mapping(mesh).least_densities > FLAT)


@compiled
def _are_curved(x: Floats, nodes: Ints, hats: Floats) -> Flags:
    """Whether any node is off the place that its `hats` give it between the corners."""
    curved, count = np.zeros(len(nodes), dtype=np.bool_), hats.shape[1]
    corners = np.empty((count, 3))
    for cell in range(len(nodes)):
        size = far = 0.0
        for axis in range(3):
            low, high = np.inf, -np.inf
            for corner in range(count):
                corners[corner, axis] = value = x[np.uint32(nodes[cell, corner]), axis]
                low, high = min(low, value), max(high, value)
            size, far = max(size, high - low), max(far, -low, high)
        allowed = _STRAIGHT * size + _ROUNDING * far
        for node in range(count, len(hats)):
            row = np.uint32(nodes[cell, node])
            a, b, c = x[row, 0], x[row, 1], x[row, 2]
            for corner in range(count):
                a -= hats[node, corner] * corners[corner, 0]
                b -= hats[node, corner] * corners[corner, 1]
                c -= hats[node, corner] * corners[corner, 2]
            curved[cell] |= not ((abs(a) <= allowed) & (abs(b) <= allowed) & (abs(c) <= allowed))
    return curved


def _columns(table: Floats, columns: Ints) -> Floats:
    """``table[..., columns]``, as a copy. Most often they follow each other."""
    if len(columns) and np.all(np.diff(columns) == 1):
        return table[..., columns[0] : columns[-1] + 1].copy()
    return table.take(columns, axis=-1)


@compiled
def _from_first_corner(x: Floats, nodes: Ints, dim: int) -> Floats:
    spans = np.empty((dim, nodes.shape[1], len(nodes)))
    for cell in range(len(nodes)):
        for corner in range(nodes.shape[1]):
            for axis in range(dim):
                spans[axis, corner, cell] = x[nodes[cell, corner], axis] - x[nodes[cell, 0], axis]
    return spans


def points_in(shape: Shape, path: tuple[int, ...], points: Floats) -> Floats:
    """Place points of the reference cell in a `Region`."""
    corners = shape.vertices
    for child in path:
        corners = shape.children[child] @ corners
    return shape.hats(points) @ corners


@cache
def _to_children(shape: Shape, degree: int) -> list[Floats]:
    """From a polynomial's Bernstein coefficients to those on each child."""
    lattice, table = shape.lattice(degree), shape.interpolation(degree).T
    places = (points_in(shape, (child,), lattice) for child in range(2**shape.dim))
    return [table @ shape.bernstein(degree, points) for points in places]
