"""Flux reconstructions, one a file. Internal."""
