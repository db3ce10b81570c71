"""The ``flux-equil`` command."""

from flux_equil.cli._main import main

__all__ = ["main"]
