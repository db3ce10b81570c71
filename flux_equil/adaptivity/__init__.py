"""Marking, refinement, the adaptive loop and its history."""

from flux_equil.adaptivity._history import History, Step
from flux_equil.adaptivity._loop import AdaptResult, adapt
from flux_equil.adaptivity._marking import mark
from flux_equil.adaptivity._refine import refine

__all__ = ["AdaptResult", "History", "Step", "adapt", "mark", "refine"]
