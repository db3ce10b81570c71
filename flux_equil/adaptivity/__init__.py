"""Marking, refinement, the adaptive loop and its history. Internal."""
