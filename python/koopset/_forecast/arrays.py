"""Small tools on arrays, which bands and sets share."""

from typing import Any

import numpy as np

_BATCH_FLOATS = 2**20


def in_batches(count: int, floats: int) -> list[slice]:
    """Slices of ``count`` items of so many ``floats`` each, of which a batch takes a few MB."""
    size = max(1, _BATCH_FLOATS // floats)
    return [slice(k, k + size) for k in range(0, count, size)]


def held(table: np.ndarray, steps: int) -> np.ndarray:
    """A row for each step, with the last one held beyond the table."""
    return table.take(np.arange(steps), axis=0, mode="clip")


def interpolated(at: Any, places: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The rows of a table, which belong to rising ``places``, at one place or at several."""
    place = np.interp(at, places, np.arange(len(places)))
    below, above = table[place.astype(int)], table[np.ceil(place).astype(int)]
    return below + (place % 1 * (above - below).T).T


def positive(values: np.ndarray) -> np.ndarray:
    """Sizes to divide by, with 1 in place of 0."""
    return np.where(values > 0, values, 1)
