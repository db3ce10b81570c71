"""Discretisations, one a file. Internal."""
