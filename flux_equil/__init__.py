"""Guaranteed error bounds and adaptive refinement for FEniCSx, by equilibrated fluxes.

The public interface is what this module exports; the sub-packages' other modules are internal.
"""

from . import _requirements  # noqa: F401, I001 (first: it explains a missing DOLFINx)
from . import checks, crouzeix_raviart, dual, gallery, plot
from .adaptivity import AdaptResult, History, adapt, mark, refine
from .estimators._dispatch import estimate
from .estimators._estimate import Estimate
from .estimators._iterate import estimate_iterate
from .estimators._stopping_rule import StoppingRule
from .goals import Enclosure, Goal, enclose
from .io import read_mesh
from .estimators._reusable import Estimator
from .problem import Problem
from .schemes._solution import Solution
from .schemes._solve import solve

__all__ = [
    "AdaptResult",
    "Enclosure",
    "Estimate",
    "Estimator",
    "Goal",
    "History",
    "Problem",
    "Solution",
    "StoppingRule",
    "adapt",
    "checks",
    "crouzeix_raviart",
    "dual",
    "enclose",
    "estimate",
    "estimate_iterate",
    "gallery",
    "mark",
    "plot",
    "read_mesh",
    "refine",
    "solve",
]
