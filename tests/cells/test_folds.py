"""Cells that are inverted as a whole."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import create_unit_interval
from mapped_meshes import SHAPES, mapped_mesh, wavy
from small_meshes import from_arrays, shaken_arrays

from flux_equil.cells.cells import Cells


@pytest.mark.parallel
@pytest.mark.parametrize(("shape", "order"), [*product(SHAPES, [1]), *product(SHAPES[::2], [2])])
def test_a_layer_of_inverted_cells_is_refused_with_its_place(shape, order):
    def mesh(levels):
        def bend(x):
            return wavy(np.array([np.interp(3 * x[0], range(4), levels), *x[1:]]), 0.02)

        return mapped_mesh(shape, 3, order, bend=bend, turn=True)

    Cells(mesh([0.0, 0.4, 0.6, 1.0]))
    Cells(mesh([1.0, 0.6, 0.4, 0.0]))  # a mirror image is no fold
    with pytest.raises(ValueError, match=r"folded: a cell is inverted.* near \(0\.[2-7]"):
        Cells(mesh([0.0, 0.6, 0.4, 1.0]))


@pytest.mark.parallel
def test_intervals_that_overlap_are_refused():
    domain = create_unit_interval(MPI.COMM_WORLD, 4)
    domain.geometry.x[np.isclose(domain.geometry.x[:, 0], 0.5), 0] = 0.8
    with pytest.raises(ValueError, match="folded"):
        Cells(domain)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_inner_cell_that_is_given_twice_is_refused(dim):
    points, cells = shaken_arrays(dim, 3)
    inner = cells[np.abs(points[cells].mean(axis=1) - 0.5).sum(axis=1).argmin()]
    with pytest.raises(ValueError, match="folded: a cell is inverted or repeated"):
        Cells(from_arrays(points, np.vstack([cells, inner]), comm=MPI.COMM_SELF))
