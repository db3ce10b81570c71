"""Conforming Lagrange elements."""

import numpy as np
import ufl
from dolfinx import fem, la

from ..meshes._geometry import is_simplex
from ..problem import Problem, require_integer
from ._early_stop import Stop, watched_by
from ._forms import energy_form, load_form
from ._linear import PetscOptions, solve_forms
from ._solution import Solution


def solve_lagrange(
    problem: Problem,
    *,
    degree: int = 1,
    petsc_options: PetscOptions | None = None,
    stop: Stop | None = None,
) -> Solution:
    """Find u_h in P_degree, equal to g at the Dirichlet nodes, with B(u_h, v) = F(v)."""
    require_integer(degree, "degree", 1)
    if not is_simplex(problem.mesh):
        raise ValueError(
            "Lagrange elements need triangles or tetrahedra. On quadrilaterals use "
            "scheme='primal-hybrid'."
        )
    anchoring = problem._checked_coefficients()[2]
    space = fem.functionspace(problem.mesh, ("Lagrange", int(degree)))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    u, condition = fem.Function(space, name="u"), dirichlet_condition(problem, space)
    options, prepare = watched_by(stop, problem, space, condition, petsc_options)
    iterations = solve_forms(
        energy_form(problem, trial, test, degree),
        load_form(problem, test, degree),
        u,
        [condition],
        options,
        floating=anchoring is not None and anchoring.floating,
        prepare=prepare,
    )
    unknowns = space.dofmap.index_map.size_global
    return Solution(u=u, scheme="lagrange", degree=degree, unknowns=unknowns, iterations=iterations)


def dirichlet_condition(
    problem: Problem, space: fem.FunctionSpace, homogeneous: bool = False
) -> fem.DirichletBC:
    """Interpolate g at the nodes of the Dirichlet facets, using its values there alone."""
    element, dim = space.element.basix_element, problem.mesh.topology.dim
    on_side = np.array(element.entity_closure_dofs[dim - 1][:: -1 if dim == 1 else 1])
    total, count = fem.Function(space), fem.Function(space)
    for piece in problem._boundary.dirichlet:
        dofs = space.dofmap.list[piece.cells[:, None], on_side[piece.sides]]
        np.add.at(count.x.array, dofs, 1.0)
        if not homogeneous:
            np.add.at(total.x.array, dofs, piece.sample(element.points[on_side]))
    for function in (total, count):
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
    fixed = np.flatnonzero(count.x.array).astype(np.int32)
    total.x.array[fixed] /= count.x.array[fixed]
    return fem.dirichletbc(total, fixed)
