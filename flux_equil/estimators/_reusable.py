"""Many estimates on one mesh."""

from typing import Any

from dolfinx import fem

from ..problem import Problem, require_problem
from ..schemes._solution import Solution
from ._dispatch import estimate
from ._estimate import Estimate


class Estimator:
    """`estimate` for many solutions on one mesh: time steps, iterates, a parameter sweep.

    It keeps the patches, the cells' geometry and the samples of the data. It notices which
    Constants and Functions have changed, so every call gives what `estimate` would give.

    Args:
        problem: The problem.
        options: Keyword arguments of `estimate`.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        require_problem(problem)
        self._problem = problem._remembering()
        self._options = options

    def __call__(self, solution: Solution | fem.Function, **changes: Any) -> Estimate:
        """Bound the error of `solution`. Collective.

        `changes` are arguments of `Problem`, such as ``source=``, for this call alone.
        """
        problem = self._problem.replace(**changes) if changes else self._problem
        return estimate(problem, solution, **self._options)
