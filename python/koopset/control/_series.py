"""Series that look ahead from the present, and the inputs that are measured instead of chosen."""

import numbers
from typing import Any

import numpy as np

from .._base import checks as check
from .._data import by_name


def held_rows(series: np.ndarray, first: int, count: int) -> np.ndarray:
    """``count`` rows from row ``first`` on. A short series holds its last row."""
    return series.take(np.arange(first, first + count), axis=0, mode="clip")


def as_series(value: Any, name: str, count: int, names: tuple[str, ...] = ()) -> np.ndarray:
    """One row or several, as (T, count)."""
    given = check.real_array(by_name(value, names, name) if names else value, name)
    series = given.reshape(-1, 1) if count == 1 and given.ndim < 2 else np.atleast_2d(given)
    if series.ndim != 2 or series.shape[1] != count or not len(series):
        raise ValueError(
            f"{name} has shape {given.shape}; give one row of shape ({count},), "
            f"or a series of shape (T, {count}) whose row 0 is the present"
        )
    return series


def as_chosen(disturbances: Any, names: tuple[str, ...]) -> np.ndarray:
    """A mask of the inputs that the controller sets: those not listed as disturbances."""
    chosen = np.ones(len(names), dtype=bool)
    for entry in np.array(() if disturbances is None else disturbances, dtype=object).ravel():
        index = isinstance(entry, numbers.Integral) and not isinstance(entry, bool)
        if not (-len(names) <= entry < len(names) if index else entry in names):
            raise ValueError(
                f"disturbances lists {entry!r}, but the model's inputs are {', '.join(names)}; "
                "give their names or their positions"
            )
        chosen[entry if index else names.index(entry)] = False
    if not chosen.any():
        raise ValueError("disturbances lists every input; leave at least one to the controller")
    return chosen


def as_forecast(
    forecast: Any, steps: int, chosen: np.ndarray, names: tuple[str, ...]
) -> np.ndarray:
    """(steps, inputs): the measured disturbances, and 0 for the inputs that are chosen."""
    inputs = np.zeros((steps, len(names)))
    measured = tuple(name for name, free in zip(names, chosen, strict=True) if not free)
    if forecast is not None and not measured:
        raise ValueError(
            "forecast was given, but no input is a disturbance; name them with MPC(disturbances=)"
        )
    if forecast is None and measured:
        raise ValueError(
            f"forecast is missing; pass the present value of {', '.join(measured)}, "
            f"or a series of shape (T, {len(measured)})"
        )
    if measured:
        inputs[:, ~chosen] = held_rows(
            as_series(forecast, "forecast", len(measured), measured), 0, steps
        )
    return inputs
