"""The reference energy of ``fe.gallery.fichera``, from hp elements on a tensor-product grid.

The grid on (-1, 1)^3 is graded towards every coordinate plane and face. The box is solved by fast
diagonalisation, with multipliers that hold u = 0 on the three re-entrant faces; the octant that
they cut off is then a unit cube, whose energy is subtracted. The values increase to the exact one.
"""

import basix
import numpy as np
import scipy.linalg


def interval_modes(nodes: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Dirichlet eigenvalues, L2-normalised modes (one a column), and the modes' integrals."""
    cell = basix.CellType.interval
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
    )
    points, weights = basix.make_quadrature(cell, 2 * degree)
    values, slopes = element.tabulate(1, points)[:, :, np.argsort(element.points[:, 0]), 0]
    size = degree * (len(nodes) - 1) + 1
    stiffness, mass = np.zeros((2, size, size))
    for index, length in enumerate(np.diff(nodes)):
        block = slice(degree * index, degree * (index + 1) + 1)
        stiffness[block, block] += (slopes.T * weights) @ slopes / length
        mass[block, block] += (values.T * weights) @ values * length
    # A Jacobi SVD keeps the relative accuracy of eigenvalues that span fifteen decades.
    mass_root = scipy.linalg.cholesky(mass[1:-1, 1:-1])
    inverse_root = scipy.linalg.solve_triangular(mass_root, np.eye(size - 2))
    factor = scipy.linalg.cholesky(stiffness[1:-1, 1:-1]) @ inverse_root
    roots, _, vectors, *_ = scipy.linalg.lapack.dgejsv(factor, joba=2)
    modes = inverse_root @ vectors
    return roots**2, modes, mass.sum(axis=0)[1:-1] @ modes


def box_solution(eigenvalues: np.ndarray, integrals: np.ndarray) -> tuple[np.ndarray, ...]:
    """The inverse Laplacian and the load f = 1 of a box, both in its eigenbasis."""
    inverse = 1 / np.add.outer(np.add.outer(eigenvalues, eigenvalues), eigenvalues)
    return inverse, np.einsum("a,b,c->abc", integrals, integrals, integrals)


def fichera_energy(layers: int, degree: int) -> float:
    half = np.concatenate([[0], 0.5 * 0.15 ** np.arange(layers, -1, -1), [0.9, 1]])
    eigenvalues, _, integrals = interval_modes(half, degree)
    inverse, load = box_solution(eigenvalues, integrals)
    octant = np.sum(inverse * load**2)

    eigenvalues, modes, integrals = interval_modes(np.append(-half[:0:-1], half), degree)
    inverse, load = box_solution(eigenvalues, integrals)
    face = modes[len(modes) // 2 :]
    plane = face[0]
    # By symmetry the three faces share one symmetric multiplier, indexed by j <= k.
    j, k = np.triu_indices(len(face))

    def trace(coefficients: np.ndarray) -> np.ndarray:
        return (face @ np.tensordot(plane, coefficients, 1) @ face.T)[j, k]

    def response(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        pair = np.outer(first, second)
        force = np.multiply.outer(plane, pair + pair.T)
        return trace(inverse * (force + force.transpose(1, 0, 2) + force.transpose(1, 2, 0)))

    matrix = np.array([response(face[a], face[b]) for a, b in zip(j, k, strict=True)])
    scale = matrix.diagonal() ** -0.5
    right = scale * trace(inverse * load)
    multiplier = np.linalg.solve(matrix * np.outer(scale, scale), right)
    return float(np.sum(inverse * load**2) - 6 * right @ multiplier - octant)


if __name__ == "__main__":
    for layers, degree in [(2, 3), (3, 4), (4, 5), (5, 6), (6, 7)]:
        print(
            f"{layers} layers, degree {degree}: {fichera_energy(layers, degree):.12f}", flush=True
        )
