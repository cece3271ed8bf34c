"""Which row of the inputs goes with which row of the states."""

from typing import Any

import numpy as np

from .._base import checks as check
from .frames import is_instance, names_of
from .logs import Stretch


def same_order(states: list[Stretch], inputs: list[Stretch], what: str) -> list[Stretch]:
    """The runs of the inputs, by their labels if both have them."""
    wanted, by_key = [run.key for run in states], {run.key: run for run in inputs}
    if None not in by_key and len(by_key) == len(inputs) and by_key.keys() >= set(wanted):
        return [by_key[key] for key in wanted]
    if len(inputs) != len(states):
        raise ValueError(f"inputs has {len(inputs)} runs, but {what} has {len(states)}")
    if None not in wanted and None not in by_key and wanted != [run.key for run in inputs]:
        odd = next(k for k, run in enumerate(inputs) if run.key != wanted[k])
        check.notify(
            f"run {wanted[odd]!r} of {what} is paired by position with run {inputs[odd].key!r} of "
            "inputs; give the runs the same labels"
        )
    return inputs


def on_one_scale(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Two indexes as numbers from one origin, if they can be compared."""
    import pandas as pd

    if first is None or second is None:
        return None
    try:
        first, second = (
            index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
            for index in (first, second)
        )
        if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
            a, b = (
                np.asarray(i, np.int64 if i.dtype.kind in "iu" else float) for i in (first, second)
            )
            return (a - a[0]).astype(float), (b - a[0]).astype(float)
        a, b = (pd.TimedeltaIndex(i - first[0]).total_seconds() for i in (first, second))
        return np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    except (TypeError, ValueError):  # such as dates against numbers
        return None


def _span(index: Any) -> str:
    return f"{index[0]} to {index[-1]}"


def _nearest(times: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    order = np.argsort(stamps, kind="stable")
    return order[np.searchsorted((stamps[order][1:] + stamps[order][:-1]) / 2, times)]


def _aligned(states: Stretch, inputs: Stretch, fits: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows that the two indexes share, or None to go by position."""
    x, u = states.values, inputs.values
    timed = states.time is not None and inputs.time is not None
    first, second = (states.time, inputs.time) if timed else (states.counter, inputs.counter)
    if len(x) < 2 or first is None or (fits and first[: len(u)].equals(second)):
        return None
    if (scaled := on_one_scale(first, second)) is None:
        return None
    t, s = scaled
    near = 0.45 * np.median(np.diff(t))
    # An index that counts from 0 may be no more than pandas' default.
    defaults = [not timed and np.array_equal(i, np.arange(len(i))) for i in (first, second)]
    if all(defaults) or (fits and (np.abs(t[: len(s)] - s) <= near).all()):
        return None
    rows = _nearest(t, s)
    hit = np.abs(s[rows] - t) <= near
    covered = np.sum((t >= s.min() - near) & (t <= s.max() + near))
    default = any(defaults) and (np.diff(s) > 0).all()
    late = len(u) == len(x) - 1 and hit[1:].all()  # stamped at the end of the step that it drove
    found = f"the states' index runs from {_span(first)}, and that of inputs from {_span(second)}"
    if hit.sum() > max(1, 0.75 * covered) and not (fits and (default or late)):
        check.notify(
            f"{found}, so their rows are aligned by index, where {hit.sum()} of {len(x)} have "
            "both; to pair them by position, pass the inputs as an array"
        )
        start, stop = hit.argmax(), len(x) - hit[::-1].argmax()
        return x[start : stop + 1], np.where(hit[:, None], u[rows], np.nan)[start:stop]
    if not fits:
        raise ValueError(
            f"{found}, with {len(x)} and {len(u)} rows that do not align; give inputs a row for "
            "each state, for instance with inputs.reindex(states.index, method='ffill')"
        )
    if timed or hit.any():
        check.notify(
            f"{found}, but their rows are paired by position; to align them by index, pass "
            "inputs.reindex(states.index)"
        )
    return None


def on_fast_clock(states: Stretch, inputs: Stretch) -> np.ndarray | None:
    """The states with a row for each input, and NaN between readings, if they have fewer."""
    timed = states.time is not None and inputs.time is not None
    first, second = (states.time, inputs.time) if timed else (states.counter, inputs.counter)
    if len(states.values) < 2 or len(inputs.values) <= len(states.values):
        return None
    if (scaled := on_one_scale(first, second)) is None:
        return None
    t, s = scaled
    rows = _nearest(t, s)
    hit = np.abs(s[rows] - t) <= 0.501 * np.median(np.diff(s))
    if hit.sum() < 2 or np.diff(rows[hit]).min() < 1 or np.diff(rows[hit]).max() == 1:
        return None
    spread = np.full((len(s), states.values.shape[1]), np.nan)
    spread[rows[hit]] = states.values[hit]
    return spread


def paired(states: Stretch, inputs: Stretch) -> tuple[np.ndarray, np.ndarray]:
    """States and inputs whose rows go together. The last input may be missing."""
    x, u = states.values, inputs.values
    fits = len(u) in (len(x), len(x) - 1)
    if aligned := _aligned(states, inputs, fits):
        return aligned
    if not fits:
        hint = ", and looks transposed" if abs(u.shape[1] - len(x)) <= 1 else ""
        raise ValueError(
            f"inputs has shape {u.shape} for a run of {len(x)} states{hint}; "
            "give it a row for each state, or one fewer"
        )
    return x, u


def _stamps(value: Any) -> Any:
    """The times of a pandas object's rows. A row cut from a frame has its time as its name."""
    if not is_instance(value, "pandas", "DataFrame", "Series") or not len(value):
        return None
    import pandas as pd

    index = pd.Index([value.name]) if value.ndim == 1 and names_of(value.index) else value.index
    return index if index.dtype.kind in "fmM" else None


def note_timing(x0: Any, inputs: Any, dt: float | None) -> None:
    """Warn if the time index of a forecast's inputs disagrees with its start or its model."""
    start, times = _stamps(x0), _stamps(inputs)
    if times is None or len(times) < 2 or (scaled := on_one_scale(times, times)) is None:
        return
    step = np.median(np.diff(scaled[0]))
    if dt and not 0.9 < step / dt < 1.1:  # which passes months of any length
        check.notify(
            f"inputs has a time step of {step:.6g}, but the model has {dt:.6g}; resample it"
        )
    if (scaled := on_one_scale(times, start)) and 0.5 * step < scaled[1][-1] <= scaled[0][-1]:
        check.notify(
            f"x0 is at {start[-1]}, but the index of inputs begins at {times[0]}, and row 0 drives "
            "the first step; pass inputs.loc[start:]"
        )
