"""The values that a problem's Constants and Functions had at one time."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ._datum import Datum


class Snapshot:
    """What is computed on demand must see the data of its estimate, whatever changed since."""

    def __init__(self, data: Iterable[Datum]) -> None:
        terminals = {t for datum in data for t in traverse_unique_terminals(datum.expression)}
        self._arrays = [t.value for t in terminals if isinstance(t, fem.Constant)]
        self._arrays += [t.x.array for t in terminals if isinstance(t, fem.Function)]
        self._terminals = terminals  # they own the arrays
        self._values = [array.copy() for array in self._arrays]

    @contextmanager
    def restored(self) -> Iterator[None]:
        changed = [
            (array, then, array.copy())
            for array, then in zip(self._arrays, self._values)
            if not np.array_equal(array, then)
        ]
        try:
            for array, then, _ in changed:
                array[...] = then
            yield
        finally:
            for array, _, now in changed:
                array[...] = now
