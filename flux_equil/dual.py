"""Dual meshes, for the finite volume schemes and the estimates of Vohralík (2011)."""

from .data._on_volumes import coefficient
from .estimators._residual_indicator import residual_indicator
from .gallery._dual import bracket
from .meshes._dual import DualMesh, barycentric, voronoi
from .meshes._squares import Squares, squares

__all__ = [
    "DualMesh",
    "Squares",
    "barycentric",
    "bracket",
    "coefficient",
    "residual_indicator",
    "squares",
    "voronoi",
]
