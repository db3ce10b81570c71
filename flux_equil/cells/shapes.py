"""The reference cells, simplices and boxes, behind one interface.

A degree is the total one on a simplex, and that in each variable on a box. As in `simplex`,
integrals are means and polynomials are in the Bernstein basis. A box's functions and vertices are
numbered with the first axis running fastest.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Floats, Ints, blocks
from . import simplex
from .collapsed import orthonormal_sums

_BOXES = {2: basix.CellType.quadrilateral, 3: basix.CellType.hexahedron}


@dataclass(frozen=True)
class Shape(ABC):
    dim: int
    is_box = False

    @property
    @abstractmethod
    def cell_type(self) -> basix.CellType: ...

    @property
    @abstractmethod
    def vertices(self) -> Floats: ...

    @property
    @abstractmethod
    def normals(self) -> Floats:
        """The mean of ``normals[i] . sigma`` on facet i is the outflow, in Piola coordinates."""

    @property
    @abstractmethod
    def children(self) -> Floats:
        """The parts when all edges are halved, by their corners' `hats`: (child, corner, hat)."""

    @abstractmethod
    def dimension(self, degree: int) -> int: ...

    @abstractmethod
    def slope_degree(self, degree: int) -> int:
        """The degree that holds the derivatives of a polynomial."""

    @abstractmethod
    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        """Points, and positive weights that add up to one."""

    @abstractmethod
    def lattice(self, degree: int) -> Floats:
        """Interpolation points that neighbouring cells share."""

    @abstractmethod
    def bernstein(self, degree: int, points: Floats) -> Floats:
        """Shape (point, function)."""

    @abstractmethod
    def orthonormal(self, degree: int, points: Floats) -> Floats:
        """Sorted by degree, the constant 1 first: shape (..., function)."""

    @abstractmethod
    def peak(self, degree: int) -> float:
        """At least a polynomial's largest value over its root mean square."""

    @abstractmethod
    def interpolation(self, degree: int) -> Floats:
        """From values on the `lattice` to Bernstein coefficients."""

    @abstractmethod
    def differentiation(self, degree: int) -> Floats:
        """To the reference gradient: shape (function, axis, function of the `slope_degree`)."""

    @abstractmethod
    def elevation(self, degree: int, target: int) -> Floats: ...

    @abstractmethod
    def facet_positions(self, degree: int) -> Ints:
        """Where the Bernstein basis of each facet sits in the cell's: (facet, function)."""

    @property
    def facet(self) -> "Shape":
        return Box(2) if self.is_box and self.dim == 3 else Simplex(self.dim - 1)

    @property
    def centre(self) -> Floats:
        return self.vertices.mean(axis=0, keepdims=True)

    @property
    def volume(self) -> float:
        return float(basix.cell.volume(self.cell_type)) if self.dim else 1.0

    @property
    def axis_ends(self) -> list[int]:
        """The vertices next to the first, one along each axis."""
        return [2**axis if self.is_box else axis + 1 for axis in range(self.dim)]

    def hats(self, points: Floats) -> Floats:
        """The function of each vertex: shape (point, vertex)."""
        if not self.is_box:
            return simplex.barycentric(points)
        return np.where(self.vertices > 0, points[:, None], 1 - points[:, None]).prod(axis=2)

    def on_facets(self, points: Floats) -> Floats:
        """Place points of the reference facet on each facet: shape (facet, point, dim)."""
        return self.facet.hats(points) @ self.vertices[self.facet_positions(1)]

    def total_degree(self, degree: int) -> int:
        return degree * self.dim if self.is_box else degree

    def to_orthonormal(self, degree: int, target: int) -> Floats:
        """Project Bernstein coefficients of `degree` onto the orthonormal basis of `target`."""
        return _to_orthonormal(self, degree, target)

    def products(self, degree: int, other: int) -> Floats:
        """The means of the Bernstein functions of `degree` times those of `other`."""
        common = min(degree, other)
        return self.to_orthonormal(degree, common) @ self.to_orthonormal(other, common).T

    def facet_products(self, degree: int) -> Floats:
        """The same on each facet: shape (facet, function, function)."""
        traces = np.eye(self.dimension(degree))[self.facet_positions(degree)]
        return traces.swapaxes(1, 2) @ self.facet.products(degree, degree) @ traces

    def restriction(self, high: int, low: int) -> Floats:
        """From Bernstein coefficients of degree `high` to those of their interpolant in `low`."""
        return self.bernstein(high, self.lattice(low)).T @ self.interpolation(low)

    def spreading(self, degree: int, points: Floats) -> Floats:
        """From a polynomial's values on the `lattice` to those at `points`.

        On a facet, only the values there count.
        """
        nodal, wanted = (self.orthonormal(degree, at) for at in (self.lattice(degree), points))
        table = np.linalg.solve(nodal.T, wanted.T)
        return np.where(np.abs(table) < 1e-13, 0.0, table)

    def weights_on(self, degree: int, corners: Floats) -> Floats:
        """For a polynomial's mean on parts of the cell, at the points of the rule of 2 `degree`.

        The parts have the cell's shape and these `corners`. The result has the shape (part, point).
        """
        (points, weights), (inner, shares) = self.quadrature(2 * degree), self.quadrature(degree)
        means = np.empty((len(corners), self.dimension(degree)))
        for block in blocks(len(means), len(inner) * (degree + 1)):
            means[block] = orthonormal_sums(degree, self.hats(inner) @ corners[block], shares)
        return means @ (self.orthonormal(degree, points).T * weights)

    def divergences(self, fields: Floats, degree: int) -> Floats:
        """From (field, axis, Bernstein function) to (field, function of the `slope_degree`)."""
        return np.tensordot(fields, self.differentiation(degree), axes=((1, 2), (1, 0)))


class Simplex(Shape):
    """Facet i lies opposite vertex i."""

    @property
    def cell_type(self) -> basix.CellType:
        return simplex.CELL_TYPES[self.dim]

    @property
    def vertices(self) -> Floats:
        return simplex.vertices(self.dim)

    @property
    def normals(self) -> Floats:
        return -self.dim * simplex.barycentric_gradients(self.dim)

    @property
    def children(self) -> Floats:
        return simplex.children(self.dim)

    def dimension(self, degree: int) -> int:
        return simplex.dimension(self.dim, degree)

    def slope_degree(self, degree: int) -> int:
        return degree - 1

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        return simplex.quadrature(self.dim, degree)

    def lattice(self, degree: int) -> Floats:
        return simplex.lattice(self.dim, degree)

    def bernstein(self, degree: int, points: Floats) -> Floats:
        return simplex.bernstein(degree, points)

    def orthonormal(self, degree: int, points: Floats) -> Floats:
        return simplex.orthonormal(degree, points)

    def peak(self, degree: int) -> float:
        return simplex.peak(self.dim, degree)

    def interpolation(self, degree: int) -> Floats:
        return simplex.interpolation(self.dim, degree)

    def differentiation(self, degree: int) -> Floats:
        return simplex.differentiation(self.dim, degree)

    def elevation(self, degree: int, target: int) -> Floats:
        return simplex.elevation(self.dim, degree, target)

    def facet_positions(self, degree: int) -> Ints:
        return simplex.facet_positions(self.dim, degree)

    def to_orthonormal(self, degree: int, target: int) -> Floats:
        return simplex.to_orthonormal(self.dim, degree, target)


class Box(Shape):
    """The unit square or cube, with Basix's order of the facets."""

    is_box = True

    @property
    def cell_type(self) -> basix.CellType:
        return _BOXES[self.dim]

    @property
    def vertices(self) -> Floats:
        return self.indices(1).astype(float)

    @cached_property
    def sides(self) -> list[tuple[int, int]]:
        """For each facet, the axis across it, and that coordinate's value on it."""
        axes = range(self.dim)
        return [*((axis, 0) for axis in reversed(axes)), *((axis, 1) for axis in axes)]

    @property
    def normals(self) -> Floats:
        return np.array([(2 * end - 1) * np.eye(self.dim)[axis] for axis, end in self.sides])

    @property
    def children(self) -> Floats:
        return _box_children(self)

    def indices(self, degree: int) -> Ints:
        """Each Bernstein function's index along each axis."""
        return _box_indices(self.dim, degree)

    def dimension(self, degree: int) -> int:
        return int(max(degree + 1, 0) ** self.dim)

    def slope_degree(self, degree: int) -> int:
        return degree

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        return _gauss(self.dim, degree // 2 + 1)

    def lattice(self, degree: int) -> Floats:
        return np.sort(simplex.lattice(1, degree)[:, 0])[self.indices(degree)]

    def bernstein(self, degree: int, points: Floats) -> Floats:
        lines = simplex.bernstein(degree, points.T.reshape(-1, 1)).reshape(
            *points.T.shape, degree + 1
        )
        return reduce(np.multiply, (b[:, i] for b, i in zip(lines, self.indices(degree).T)))

    def modes(self, degree: int) -> Ints:
        """Each orthonormal function's degree along each axis."""
        indices = self.indices(degree)
        return indices[np.argsort(indices.max(axis=1), kind="stable")]

    def orthonormal(self, degree: int, points: Floats) -> Floats:
        lines = np.polynomial.legendre.legvander(2 * np.moveaxis(points, -1, 0) - 1, degree)
        lines = lines * np.sqrt(2 * np.arange(degree + 1) + 1)
        return reduce(np.multiply, (b[..., i] for b, i in zip(lines, self.modes(degree).T)))

    def peak(self, degree: int) -> float:
        return float(self.dimension(degree))

    def interpolation(self, degree: int) -> Floats:
        nodes = np.sort(simplex.lattice(1, degree), axis=0)
        return self._product(np.linalg.inv(simplex.bernstein(degree, nodes)).T)

    def differentiation(self, degree: int) -> Floats:
        slope, same = np.zeros((degree + 1,) * 2), np.eye(degree + 1)
        if degree:
            slope = simplex.differentiation(1, degree)[:, 0] @ simplex.elevation(
                1, degree - 1, degree
            )
        axes = range(self.dim)
        tables: list[list[Floats]] = [
            [slope if other == axis else same for other in reversed(axes)] for axis in axes
        ]
        return np.stack([reduce(np.kron, factors) for factors in tables], axis=1)

    def elevation(self, degree: int, target: int) -> Floats:
        return self._product(simplex.elevation(1, degree, target))

    def facet_positions(self, degree: int) -> Ints:
        indices = self.indices(degree)
        return np.array([np.flatnonzero(indices[:, a] == end * degree) for a, end in self.sides])

    def weights_on(self, degree: int, corners: Floats) -> Floats:
        ends = corners[:, [0, -1]].T[..., None].swapaxes(1, 2)
        lines = (Shape.weights_on(Box(1), degree, along) for along in ends)
        return reduce(np.multiply, (w[:, i] for w, i in zip(lines, self.indices(degree).T)))

    def _product(self, table: Floats) -> Floats:
        return reduce(np.kron, [table] * self.dim)


def shape_of(mesh: Mesh) -> Shape:
    dim = mesh.topology.dim
    return Box(dim) if mesh.basix_cell() in _BOXES.values() else Simplex(dim)


def shape_with(dim: int, degree: int, size: int) -> Shape:
    """The shape on which the polynomials of a positive degree have so many coefficients."""
    return Simplex(dim) if size == simplex.dimension(dim, degree) else Box(dim)


@cache
def _box_indices(dim: int, degree: int) -> Ints:
    return np.ascontiguousarray(np.indices([degree + 1] * dim).reshape(dim, -1)[::-1].T)


@cache
def _box_children(box: Box) -> Floats:
    return np.array([box.hats((start + box.vertices) / 2) for start in box.vertices])


@cache
def _gauss(dim: int, count: int) -> tuple[Floats, Floats]:
    (points, weights), indices = (
        np.polynomial.legendre.leggauss(count),
        _box_indices(dim, count - 1),
    )
    return (points[indices] + 1) / 2, (weights[indices] / 2).prod(axis=1)


@cache
def _to_orthonormal(shape: Shape, degree: int, target: int) -> Floats:
    points, weights = shape.quadrature(degree + target)
    return (shape.bernstein(degree, points).T * weights) @ shape.orthonormal(target, points)
