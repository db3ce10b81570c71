"""`estimate`, which picks the estimator for what it is given."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from .._collective import global_any
from .._options import given_options
from ..meshes._geometry import is_simplex
from ..problem import Problem, require_problem
from ..schemes._solution import Solution
from ._conforming import estimate_conforming
from ._dual import estimate_on_dual_mesh, wants_dual_mesh
from ._estimate import Estimate
from ._nonconforming import estimate_crouzeix_raviart
from ._primal_hybrid import estimate_primal_hybrid

#: By scheme. Each takes the problem, the solution and keyword options.
ESTIMATORS: dict[str, Callable[..., Estimate]] = {
    "lagrange": estimate_conforming,
    "crouzeix-raviart": estimate_crouzeix_raviart,
    "primal-hybrid": estimate_primal_hybrid,
    "vertex-finite-volume": estimate_on_dual_mesh,
    "cell-finite-volume": estimate_on_dual_mesh,
    "dual-finite-element": estimate_on_dual_mesh,
}


def estimate(
    problem: Problem,
    solution: Solution | fem.Function,
    *,
    flux: Any = None,
    flux_degree: int | None = None,
    patch_solver: str | None = None,
    sharpen: bool = False,
    **options: Any,
) -> Estimate:
    """Bound the error of an approximation in the energy norm. Collective.

    Args:
        problem: The problem whose exact solution the error refers to.
        solution: What `solve` returned, or your own Function. It need not solve any discrete
            problem: an iterate or an interpolant gets a guaranteed bound too.
        flux: The name of a flux reconstruction; by default the best for the scheme and the data.
            With a continuous u_h it may be your own H(div) Function, close to ``-K grad u``.
        flux_degree: The index m of RT_m, which is Basix's ``("RT", m + 1)``. It is the degree of
            u_h by default, and at least that degree less one.
        patch_solver: ``"numba"`` for the tuned kernel, ``"petsc"`` for the general engine.
        sharpen: For Lagrange elements, spend more to tighten both `bound` and `lower`.
        options: What else the scheme's estimator takes.
    """
    solution = checked_solution(problem, solution)
    method = ESTIMATORS[solution.scheme]
    if solution.scheme == "lagrange" and wants_dual_mesh(problem, flux, options):
        method = estimate_on_dual_mesh
    named = {"flux": flux, "flux_degree": flux_degree, "patch_solver": patch_solver}
    named["sharpen"] = sharpen or None
    what = f"The estimate for the scheme {solution.scheme!r}"
    return method(problem, solution, **given_options(method, what, **named, **options))


def checked_solution(problem: Problem, solution: Solution | fem.Function) -> Solution:
    """Refuse what no estimator covers, and recognise the scheme of a bare Function."""
    require_problem(problem)
    u = solution.u if isinstance(solution, Solution) else solution
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"solution must be a Solution or a dolfinx Function, not {type(u).__name__}."
        )
    space = u.function_space
    if space.mesh.ufl_domain() != problem.mesh.ufl_domain():
        raise ValueError("u_h is on another mesh than the problem. Create both on the same Mesh.")
    if u.dtype != np.float64:
        raise ValueError(
            f"u_h has {np.dtype(u.dtype)} values. Only real float64 is supported, not complex or "
            "single precision."
        )
    if not isinstance(solution, Solution):
        scheme, unknowns = _scheme_of(space), space.dofmap.index_map.size_global
        solution = Solution(
            u=u, scheme=scheme, degree=space.ufl_element().degree, unknowns=unknowns, iterations=0
        )
    # Stale ghost values would make u_h jump between ranks.
    u.x.scatter_forward()
    if global_any(problem.mesh.comm, not np.isfinite(u.x.array.sum())):
        raise ValueError("u_h has NaN or infinite values: its solver diverged. Solve again.")
    return solution


def _scheme_of(space: fem.FunctionSpace) -> str:
    element = space.ufl_element()
    plain = not element.reference_value_shape and not element.is_mixed and not element.is_quadrature
    usable = plain and is_simplex(space.mesh) and not space.component()
    if usable and not element.discontinuous and element.element_family == basix.ElementFamily.P:
        return "lagrange"
    if usable and not element.discontinuous and element.element_family == basix.ElementFamily.CR:
        return "crouzeix-raviart"
    raise ValueError(
        f"u_h is in an unsupported space: {element}. Give a scalar Function in a continuous "
        "Lagrange or a Crouzeix-Raviart space on triangles or tetrahedra; collapse a part of a "
        "mixed Function first. For any other scheme give what solve returned, not its u."
    )
