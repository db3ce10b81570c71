"""The weak form of a problem, in UFL."""

import ufl
from ufl.classes import Expr

from ..data._datum import Datum
from ..problem import Problem


def data_measure(problem: Problem, datum: Datum, degree: int) -> ufl.Measure:
    """The rule that the estimators use for this datum, so that both see the same integrals."""
    dx = ufl.dx(problem.mesh)
    exact = datum.degree == 0 and problem.mesh.topology.cell_name() != "quadrilateral"
    return dx if exact else dx(degree=problem._rule_degree(degree))


def energy_form(problem: Problem, u: Expr, v: Expr, degree: int) -> ufl.Form:
    """``(K grad u, grad v) + (c u, v)``, cell by cell. Collective."""
    diffusive = ufl.inner(problem.diffusion * ufl.grad(u), ufl.grad(v))
    form = diffusive * data_measure(problem, problem._diffusion, degree)
    if not problem._reaction.is_zero():
        form += problem.reaction * u * v * data_measure(problem, problem._reaction, degree)
    return form


def load_form(problem: Problem, v: Expr, degree: int) -> ufl.Form:
    """``(f, v) + <h, v>`` on the Neumann part."""
    form = problem.source * v * data_measure(problem, problem._source, degree)
    for flux, ds in problem._neumann_terms:
        form += flux * v * ds(degree=problem._rule_degree(degree))
    return form
