"""Quantities of interest, and intervals that are guaranteed to hold them."""

from ._enclose import enclose
from ._enclosure import Enclosure
from ._goal import Goal

__all__ = ["Enclosure", "Goal", "enclose"]
