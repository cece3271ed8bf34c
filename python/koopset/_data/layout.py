"""How an argument divides into runs, and the layouts that have a second reading."""

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np

from .._base import checks as check
from .._io.cells import is_run_name
from .._io.frames import is_frame, is_instance
from .labels import is_xarray, names_of, xarray_frame
from .table import Table

_SAMPLE = 512  # rows that a reading is judged on
_WIDEST = 64  # channels


def _is_run(item: Any) -> bool:
    if isinstance(item, Mapping):
        return any(map(np.ndim, item.values()))
    return isinstance(item, Table) or is_xarray(item) or is_frame(item) or np.ndim(item) > 1


def _is_row(item: Any) -> bool:
    if is_instance(item, "pandas", "Series"):
        return bool(names_of(item.index)) and not item.index[0][:1].isdigit()
    return isinstance(item, Mapping) and not _is_run(item)


def _as_list(value: Any) -> Any:
    """Any other collection of runs as a list of them, and anything else as it is."""
    if is_instance(value, "pandas.api.typing", "DataFrameGroupBy", "SeriesGroupBy"):
        return [group for _, group in value]
    if is_instance(value, "pandas", "DataFrame") and value.columns.nlevels > 1:
        for level in filter(is_run_name, value.columns.names):  # runs side by side
            return [value.xs(key, axis=1, level=level) for key in value.columns.unique(level)]
    if isinstance(value, Mapping) and value and all(map(_is_whole, value.values())):
        return list(value.values())
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:  # such as a cell
        return list(value.flat) if np.ndim(value.flat[0]) else value
    return list(value) if isinstance(value, Iterator | ValuesView) else value


def split(value: Any, what: str, count: int | None = None) -> list[Any]:
    """The items in an argument, of which there are ``count`` if that is known."""
    if is_xarray(value):
        return [xarray_frame(value)]
    value = _as_list(value)
    if isinstance(value, Table) or is_frame(value):
        return [value]
    if isinstance(value, list | tuple) and value:
        if all(map(_is_row, value)):
            import pandas as pd

            return [pd.DataFrame([dict(row) for row in value])]
        if all(is_instance(item, "pandas", "DataFrame") for item in value):
            return [_like(frame, value[0].columns) for frame in value]
        if _is_run(value[0]):
            return [xarray_frame(item) if is_xarray(item) else item for item in value]
        if np.ndim(value[0]):
            # Flat items are runs of one channel, unless they look like the rows of one run.
            lengths = {np.size(item) for item in value}
            if len(value) == count or (count is None and max(lengths) > len(value)):
                return list(value)
            if len(lengths) > 1 and min(lengths) > 1:
                return list(value)
    array = check.real_array(value, what, finite=False)
    several = array.ndim == 3 or (array.ndim == 2 and len(array) == count != 1)
    return list(array) if several else [array]


def _like(frame: Any, columns: Any) -> Any:
    """A frame with these columns in their order, even if their labels are not text."""
    same = columns.is_unique and len(columns) == frame.shape[1] and set(columns) == set(frame)
    return frame[columns] if same and not frame.columns.equals(columns) else frame


def _is_whole(item: Any) -> bool:
    """Whether an entry of a dict is a run, and not a column."""
    return _is_run(item) and len(getattr(item, "shape", "..")) > 1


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
