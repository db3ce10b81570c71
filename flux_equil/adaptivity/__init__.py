"""Marking, refinement, the adaptive loop and its history."""

from ._history import History, Step
from ._loop import AdaptResult, adapt
from ._marking import mark
from ._refine import refine

__all__ = ["AdaptResult", "History", "Step", "adapt", "mark", "refine"]
