"""The nonconforming element of Crouzeix and Raviart."""

import numpy as np
import ufl
from dolfinx import fem

from .. import _simplex
from ..meshes._geometry import is_simplex
from ..meshes._sums import shared_sums
from ..problem import Problem
from ._early_stop import Stop, watched_by
from ._forms import energy_form, load_form
from ._linear import PetscOptions, solve_forms
from ._solution import Solution


def solve_crouzeix_raviart(
    problem: Problem,
    *,
    degree: int = 1,
    petsc_options: PetscOptions | None = None,
    stop: Stop | None = None,
) -> Solution:
    """Ern and Vohralík 2013, equation (2), with the mean of g on each Dirichlet face."""
    if isinstance(degree, bool) or degree != 1:
        raise ValueError(
            f"Crouzeix-Raviart elements have degree 1, not {degree!r}. For a higher degree use "
            "scheme='lagrange'."
        )
    if not is_simplex(problem.mesh) or problem.mesh.topology.dim == 1:
        raise ValueError(
            "Crouzeix-Raviart elements need triangles or tetrahedra. Use scheme='lagrange' on "
            "intervals, and scheme='primal-hybrid' on quadrilaterals."
        )
    anchoring = problem._checked_coefficients()[2]
    space = fem.functionspace(problem.mesh, ("CR", 1))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    u, condition = fem.Function(space, name="u"), _face_means(problem, space)
    options, prepare = watched_by(stop, problem, space, condition, petsc_options)
    iterations = solve_forms(
        energy_form(problem, trial, test, 1),
        load_form(problem, test, 1),
        u,
        [condition],
        options,
        floating=anchoring is not None and anchoring.floating,
        prepare=prepare,
    )
    unknowns = space.dofmap.index_map.size_global
    return Solution(
        u=u, scheme="crouzeix-raviart", degree=1, unknowns=unknowns, iterations=iterations
    )


def _face_means(problem: Problem, space: fem.FunctionSpace) -> fem.DirichletBC:
    points, weights = _simplex.quadrature(problem.mesh.topology.dim - 1, problem._rule_degree(1))
    means, faces = fem.Function(space), [np.empty(0, dtype=np.int32)]
    for piece in problem._boundary.dirichlet:
        faces.append(space.dofmap.list[piece.cells, piece.sides])
        means.x.array[faces[-1]] = piece.sample(_simplex.on_facets(points)) @ weights
    index_map, own = space.dofmap.index_map, np.concatenate(faces)
    means.x.array[:] = shared_sums(index_map, own, means.x.array[own])
    fixed = np.flatnonzero(shared_sums(index_map, own, 1.0))
    return fem.dirichletbc(means, fixed.astype(np.int32))
