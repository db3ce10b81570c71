"""Geometry, adjacency, dual meshes and refinement. Internal."""
