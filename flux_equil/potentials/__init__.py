"""Potential reconstructions, one a file. Internal."""
