"""Results that a reusable estimator keeps for as long as their inputs stay the same."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Inputs = Sequence[NDArray[Any]]


class Memory:
    """Each rank decides for itself, so what is computed must make no collective call."""

    def __init__(self, keeps: bool = True) -> None:
        self.keeps = keeps
        self._kept: dict[Hashable, tuple[Inputs, Any]] = {}

    def recall[T](self, name: Hashable, inputs: Inputs, compute: Callable[[], T]) -> T:
        if not self.keeps:
            return compute()
        if name not in self._kept or not _same(self._kept[name][0], inputs):
            self._kept.pop(name, None)
            self._kept[name] = ([array.copy() for array in inputs], compute())
        result: T = self._kept[name][1]
        return result

    def replay[T](self, name: Hashable, inputs: Inputs, items: Iterable[T]) -> Iterable[T]:
        """Recall what a generator yields; without keeping, one item lives at a time."""
        return self.recall(name, inputs, lambda: list(items)) if self.keeps else items


def _same(old: Inputs, new: Inputs) -> bool:
    return len(old) == len(new) and all(map(np.array_equal, old, new))


FORGETFUL = Memory(keeps=False)
