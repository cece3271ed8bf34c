"""Saves an optimiser's loop from working on the same nominal again at every call."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import numpy as np

_Result = TypeVar("_Result")
_MOST_BYTES = 8 * 128**2  # beyond this, the workspaces behind a result are too large to hold on to


class LastResult(Generic[_Result]):
    """One result, kept for as long as what it depends on has the same contents."""

    def __init__(self) -> None:
        self._last: tuple[list[Any], _Result] | None = None

    def get(self, inputs: Iterable[Any], compute: Callable[[], _Result]) -> _Result:
        key = []
        for item in inputs:
            if isinstance(item, np.ndarray) and item.nbytes > _MOST_BYTES:
                return compute()
            key.append((item.shape, item.tobytes()) if isinstance(item, np.ndarray) else item)
        last = self._last  # another thread may replace it
        if last is None or last[0] != key:
            self._last = last = key, compute()
        return last[1]
