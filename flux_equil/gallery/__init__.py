"""Benchmark problems with accurate true errors.

A new problem is a function that returns a ``Benchmark``, and its place in ``PROBLEMS``.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType

from flux_equil.gallery._benchmark import Benchmark
from flux_equil.gallery._checkerboard import checkerboard
from flux_equil.gallery._lshape import lshape
from flux_equil.gallery._smooth import smooth2d, smooth3d
from flux_equil.gallery._unit_load import cube, fichera, square

#: Every problem by name. Each can be called with no argument, and takes ``n=`` and ``comm=``.
#: The first line of its docstring describes it.
PROBLEMS: Mapping[str, Callable[..., Benchmark]] = MappingProxyType(
    {
        "smooth2d": smooth2d,
        "smooth3d": smooth3d,
        "square": square,
        "cube": cube,
        "lshape": lshape,
        "checkerboard": checkerboard,
        "fichera": fichera,
    }
)

__all__ = ["PROBLEMS", "Benchmark"]
__all__.extend(PROBLEMS)
