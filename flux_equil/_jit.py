"""Numba compilation, cached on disk and announced once."""

import sys
from collections.abc import Callable
from typing import cast

from mpi4py import MPI

import numba
from numba.core import event


def compiled[F: Callable[..., object]](function: F, inline: bool = False) -> F:
    """Compile a kernel. Call it with one set of argument types only.

    Ranks that start together then write identical cache files, each by an atomic rename.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": inline}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache directory at all
        return cast(F, numba.njit(**options)(function))


def inlined[F: Callable[..., object]](function: F) -> F:
    """Compile a part of a kernel into its callers, where it sees the sizes that they know."""
    return compiled(function, inline=True)


class _CompileNotice(event.Listener):
    shown = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.shown and module.startswith("flux_equil") and MPI.COMM_WORLD.rank == 0:
            self.shown = True
            print(
                "flux_equil: compiling kernels; later runs reuse them", file=sys.stderr, flush=True
            )

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
