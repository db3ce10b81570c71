"""Cells, or their affine twins, as a cellwise constant diffusion tensor K sees them.

A vector field is held in Piola coordinates, ``sigma = J sigma_ref / volume``. Its squared norm
weighted by K^-1 is then the mean of ``sigma_ref . M sigma_ref``, with ``M = J^T K^-1 J / volume``.
"""

import numpy as np
from dolfinx.mesh import Mesh

from ..support.arrays import Floats, Ints, blocks, flat_rows
from ..support.jit import compiled, generic
from ..support.simd_tables import banded, scratch
from . import metric_kernels as kernels
from .geometry import is_simplex, twin_simplices
from .matrices import largest_eigenvalues


def edges(dim: int) -> list[tuple[int, int]]:
    return [(first, last) for last in range(dim + 1) for first in range(last)]


class CellMetric:
    """M of each owned cell, from `diffusion` of shape (cells or 1, n, n) with n = 1 or dim."""

    def __init__(self, mesh: Mesh, volumes: Floats, diffusion: Floats) -> None:
        count, dim = len(volumes), mesh.topology.dim
        self.volumes = volumes
        #: Lower triangular, with ``M = factors @ factors.T``.
        self.factors = np.empty((count, dim, dim))
        #: The Poincaré constant times pi: the longest edge, measured by K^-1. For a box it is the
        #: most that a unit of the reference cell, whose constant is 1 / pi, is stretched to.
        self.diameters = np.empty(count)
        _factorise(
            *twin_simplices(mesh),
            volumes,
            np.array(diffusion, order="C"),
            self.factors,
            self.diameters,
        )
        for block in blocks(count * (not is_simplex(mesh)), dim**2):
            largest = largest_eigenvalues(self.factors[block].transpose(1, 2, 0))
            self.diameters[block] = np.sqrt(largest * volumes[block])

    def squared_norms(self, fields: Floats, cells: slice | Ints) -> Floats:
        """Sum ``v . M v`` over the last axis of fields of shape (cell, dim, n)."""
        norms = np.empty(len(fields))
        kernels.squared_norms(self.factors[cells], np.ascontiguousarray(fields), norms)
        return norms

    def flux_of(self, gradients: Floats, cells: slice | Ints) -> Floats:
        """Turn reference gradients of shape (cell, dim, n) into K grad, in Piola coordinates."""
        fields = np.array(gradients, order="C")
        kernels.invert(self.factors[cells], fields)
        return fields

    def mapped_norms(self, first: Floats, second: Floats, matrix: Floats) -> Floats:
        """The root of `squared_norms` for the fields ``[first, second] @ matrix`` of all cells."""
        norms, width = np.empty(len(first)), matrix.shape[1] // self.factors.shape[1]
        arrays = np.ascontiguousarray(first), np.ascontiguousarray(second)
        kernels.mapped_norms(self.factors, *arrays, banded(matrix), width, scratch(matrix), norms)
        return norms

    def hat_fluxes(self, coefficients: Floats, to_gradient: Floats) -> Floats:
        """``volume * K grad . grad hat_i`` by (cell, i, n), given the map to (dim, n)."""
        _, dim, width = to_gradient.shape
        fluxes, matrix = np.empty((len(coefficients), dim + 1, width)), flat_rows(to_gradient)
        coefficients = np.ascontiguousarray(coefficients)
        kernels.hat_fluxes(self.factors, coefficients, banded(matrix), scratch(matrix), fluxes)
        return fluxes


@compiled
def _factorise(
    x: Floats, nodes: Ints, volumes: Floats, diffusion: Floats, factors: Floats, diameters: Floats
) -> None:
    root, side = np.zeros((3, 3)), np.zeros((3, 3))
    # With a constant for the dimension, the compiler unrolls the loops over a cell's edges.
    if nodes.shape[1] == 3:
        _orthogonalise(x, nodes, volumes, diffusion, factors, diameters, root, side, 2)
    elif nodes.shape[1] == 4:
        _orthogonalise(x, nodes, volumes, diffusion, factors, diameters, root, side, 3)
    else:
        _orthogonalise(x, nodes, volumes, diffusion, factors, diameters, root, side, 1)


@generic
def _orthogonalise(
    x: Floats,
    nodes: Ints,
    volumes: Floats,
    diffusion: Floats,
    factors: Floats,
    diameters: Floats,
    root: Floats,
    side: Floats,
    dim: int,
) -> None:
    """The columns of K^-1/2 J: forming M would square the aspect ratio."""
    for cell in range(len(volumes)):
        if cell < len(diffusion):
            for i in range(dim):
                for j in range(i + 1):
                    if diffusion.shape[1] > 1:
                        entry = diffusion[cell, i, j]
                    else:
                        entry = diffusion[cell, 0, 0] if i == j else 0.0
                    for k in range(j):
                        entry -= root[i, k] * root[j, k]
                    root[i, j] = 1 / np.sqrt(entry) if i == j else entry * root[j, j]
        origin = np.uintp(nodes[cell, 0])
        longest = 0.0
        for e in range(dim):
            end = np.uintp(nodes[cell, e + 1])
            a = (x[end, 0] - x[origin, 0]) * root[0, 0]
            b = (x[end, 1] - x[origin, 1] - root[1, 0] * a) * root[1, 1]
            c = (x[end, 2] - x[origin, 2] - root[2, 0] * a - root[2, 1] * b) * root[2, 2]
            side[e, 0], side[e, 1], side[e, 2] = a, b, c
            for f in range(-1, e):
                if f < 0:
                    squared = a * a + b * b + c * c
                else:
                    squared = (a - side[f, 0]) ** 2 + (b - side[f, 1]) ** 2 + (c - side[f, 2]) ** 2
                longest = max(longest, squared)
        diameters[cell] = np.sqrt(longest)
        scale = np.sqrt(1 / volumes[cell])
        for e in range(dim):
            a, b, c = side[e, 0], side[e, 1], side[e, 2]
            length = np.sqrt(a * a + b * b + c * c)
            factors[cell, e, e] = scale * length
            for f in range(e + 1, dim):
                inverse = 1 / length
                along = (a * side[f, 0] + b * side[f, 1] + c * side[f, 2]) * inverse
                factors[cell, f, e], factors[cell, e, f] = scale * along, 0.0
                along *= inverse
                side[f, 0] -= along * a
                side[f, 1] -= along * b
                side[f, 2] -= along * c
