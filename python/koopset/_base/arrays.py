"""Small tools on arrays: batches, series that hold their ends, and even picks."""

from typing import Any

import numpy as np

_BATCH_FLOATS = 2**20


def in_batches(count: int, floats: int) -> list[slice]:
    """Slices of ``count`` items of so many ``floats`` each, of which a batch takes a few MB."""
    size = max(1, _BATCH_FLOATS // floats)
    return [slice(k, k + size) for k in range(0, count, size)]


def held(series: np.ndarray, count: int, first: int = 0) -> np.ndarray:
    """``count`` rows from row ``first`` on. Beyond its ends, a series holds its nearest row."""
    return series.take(np.arange(first, first + count), axis=0, mode="clip")


def evenly(count: int, most: int) -> np.ndarray:
    """The places of up to ``most`` of ``count`` items, spread from the first to the last."""
    return np.linspace(0, count - 1, min(most, count)).round().astype(np.int64)


def interpolated(at: Any, places: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The rows of a table, which belong to rising ``places``, at one place or at several."""
    place = np.interp(at, places, np.arange(len(places)))
    below, above = table[place.astype(int)], table[np.ceil(place).astype(int)]
    return below + (place % 1 * (above - below).T).T


def positive(values: np.ndarray) -> np.ndarray:
    """Sizes to divide by, with 1 in place of 0."""
    return np.where(values > 0, values, 1)
