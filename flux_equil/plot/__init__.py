"""Pictures of meshes, solutions and estimates (PyVista) and of convergence (Matplotlib).

Call each function on all ranks. With ``path=`` it saves the picture, and needs no display.
Without, it shows the picture in the notebook or in a window.
"""

from ._convergence import convergence
from ._fields import effectivity, flux, indicators, mesh, solution

__all__ = ["convergence", "effectivity", "flux", "indicators", "mesh", "solution"]
