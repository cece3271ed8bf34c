"""Arrays whose axes may have been meant in another order.

A reading is judged by how well an affine map explains its steps.
"""

from typing import Any

import numpy as np

from .._base import checks as check

_SAMPLE = 512  # rows that a reading is judged on
_WIDEST = 64  # channels


def refuse_transposed(states: list[np.ndarray], what: str) -> None:
    rows, width = max(map(len, states)), states[0].shape[1]
    if width > rows and (width > check.MAX_SIZE or sum(map(len, states)) < 3 * width):
        raise ValueError(
            f"{what} has {rows} rows and {width} columns, which looks transposed; time runs along "
            'rows, so pass its transpose, or fit a field of that many channels with rank="auto"'
        )


def _misfit(before: np.ndarray, after: np.ndarray) -> float:
    """The share of the variance of ``after`` that no affine map explains, or NaN if unknown."""
    before, after = (a.reshape(-1, a.shape[-1])[:_SAMPLE] for a in (before, after))
    spare = len(before) - before.shape[1] - 1
    with np.errstate(all="ignore"):
        x, y = (a - a.mean(axis=0) for a in (before, after))
        x, y = (a / np.where(a.any(axis=0), a.std(axis=0), 1) for a in (x, y))
        if spare < 8 or not (np.isfinite(x).all() and np.isfinite(y).all()):
            return np.nan
        left = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
        return float(np.sum(left**2) / np.sum(y**2) * len(y) / spare)


def _step_misfit(runs: np.ndarray, width: int | None = None) -> float:
    """Of one step of the first ``width`` channels, in an array (runs, time, channels)."""
    runs = runs[: max(_SAMPLE // runs.shape[1], 16), : _SAMPLE // min(len(runs), 16) + 1]
    return _misfit(runs[:, :-1], runs[:, 1:, :width]) if runs.shape[1] > 1 else np.nan


def _beats(other: float, ours: float) -> bool:
    return ours > 0.05 and other < ours / 4


def _second_reading(
    value: Any, states: list[np.ndarray], inputs: list[np.ndarray], wide: bool
) -> str | None:
    count, (rows, width) = len(states), states[0].shape
    if any(run.shape != (rows, width) for run in states):
        return None
    flat = isinstance(value, list | tuple) and np.ndim(value[0]) == 1
    if rows < width and (rows < 8 if count == 1 else width <= check.MAX_SIZE or rows < 8):
        return "if time runs along the last axis, transpose each run, as with data.swapaxes(-1, -2)"
    if flat and wide and count >= 16:
        return "if each item is one snapshot of a field, pass numpy.array(data)"
    if width + inputs[0].shape[1] > _WIDEST:
        return None
    most, length = _SAMPLE if count > rows else _WIDEST, min(_SAMPLE + 1, *map(len, inputs))
    if length < 1:
        return None
    sample, drives = (np.array([run[:length] for run in side[:most]]) for side in (states, inputs))
    both = np.dstack([sample, drives])
    ours = _step_misfit(both, width)
    if count == 1:
        if width > 4 and ours > 0.5 and _beats(_step_misfit(sample[0, :, :, None]), 2 * ours):
            return f"if it is {rows} scalar runs, pass numpy.array(data)[:, :, None]"
    elif count == 2 and not drives.size and _are_pairs(sample, ours):
        return "if it is snapshot pairs (X, Y), pass X, with next_states=Y"
    elif flat and _beats(_step_misfit(sample.T), ours):
        return "if each item is a channel of one run, pass numpy.column_stack(data)"
    elif count > rows and _beats(_step_misfit(both.swapaxes(0, 1), width), ours):
        return (
            "if time runs along the first axis, pass data.swapaxes(0, 1) for runs, or "
            "data.reshape(len(data), -1) for a field"
        )
    return None


def _are_pairs(sample: np.ndarray, ours: float) -> bool:
    x, y = sample
    shifted = len(x) > 2 and (x[1:] == y[:-1]).all(axis=1).mean() > 0.5
    return bool(shifted) or _beats(_misfit(x, y), ours)


def note_layout(
    value: Any, states: list[np.ndarray], inputs: list[np.ndarray], what: str, *, wide: bool
) -> None:
    """Warn if the data would make better sense read in another way."""
    if other := _second_reading(value, states, inputs, wide):
        runs = "one run" if len(states) == 1 else f"{len(states)} runs"
        rows, width = states[0].shape
        check.notify(f"{what} is read as {runs} of {rows} steps and {width} channels, but {other}")
