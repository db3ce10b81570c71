"""Mesh files in, results out."""

from flux_equil.io._read import TaggedMesh, read_mesh

__all__ = ["TaggedMesh", "read_mesh"]
