"""Which row of the inputs goes with which row of the states."""

from typing import Any

import numpy as np

from .._base import checks as check
from .._io.columns import quoted
from .._io.frames import is_instance, names_of
from .arguments import Samples
from .spacing import nearest, on_one_scale, placed

Pair = tuple[np.ndarray, np.ndarray]  # states and inputs whose rows go together


def same_order(states: list[Samples], inputs: list[Samples], what: str) -> list[Samples]:
    """The runs of the inputs, by their labels if both have them."""
    wanted, by_key = [run.key for run in states], {run.key: run for run in inputs}
    if None not in by_key and len(by_key) == len(inputs) and by_key.keys() >= set(wanted):
        return [by_key[key] for key in wanted]
    if len(inputs) != len(states):
        raise ValueError(f"inputs has {len(inputs)} runs, but {what} has {len(states)}")
    for x, u in zip(states, inputs, strict=True):
        if x.key and u.key and x.key != u.key:
            check.notify(
                f"run {quoted(x.key)} of {what} is paired by position with run {quoted(u.key)} of "
                "inputs; give the runs the same labels"
            )
            break
    return inputs


def _averaged(x: np.ndarray, u: np.ndarray, rows: np.ndarray) -> Pair:
    """The states among faster inputs, with the mean of the inputs over each of their steps."""
    check.notify(
        f"inputs has {len(u)} rows for {len(x)} states, at a faster rate, so it is averaged over "
        "each step of the states; koopset.fit uses every row"
    )
    means = np.add.reduceat(u, rows[rows >= 0])[:-1] / np.diff(rows[rows >= 0])[:, None]
    means[np.diff(np.flatnonzero(rows >= 0)) > 1] = np.nan  # where the inputs have a gap
    return x[rows >= 0], means


def _indexes(states: Samples, inputs: Samples) -> tuple[Any, Any]:
    timed = states.time is not None and inputs.time is not None
    return (states.time, inputs.time) if timed else (states.counter, inputs.counter)


def among_inputs(states: Samples, inputs: Samples) -> np.ndarray | None:
    """If the inputs were logged more often, the row of theirs for each state, or -1 for none."""
    sparser = 1 < len(states.values) < len(inputs.values)
    if not (scaled := sparser and on_one_scale(*_indexes(states, inputs))):
        return None
    rows = placed(*scaled)
    steps = np.diff(rows[rows >= 0])
    return rows if len(steps) and steps.min() > 0 and steps.max() > 1 else None


def _aligned(states: Samples, inputs: Samples, fits: bool) -> Pair | None:
    """The rows that the two indexes share, or None to go by position."""
    x, u, (first, second) = states.values, inputs.values, _indexes(states, inputs)
    if len(x) < 2 or first is None or (fits and np.array_equal(first[: len(u)], second)):
        return None
    if not (scaled := on_one_scale(first, second)):
        return None
    (t, s), timed = scaled, first is states.time
    near = 0.45 * np.median(np.diff(t))
    # An index that counts from 0 may be no more than pandas' default.
    defaults = [not timed and np.array_equal(i, np.arange(len(i))) for i in (first, second)]
    if all(defaults) or (fits and (np.abs(t[: len(s)] - s) <= near).all()):
        return None
    rows = nearest(t, s)
    hit = np.abs(s[rows] - t) <= near
    covered = np.sum((t >= s.min() - near) & (t <= s.max() + near))
    default = any(defaults) and (np.diff(s) > 0).all()
    late = len(u) == len(x) - 1 and hit[1:].all()  # stamped at the end of the step that it drove
    found = (
        f"the states' index runs from {first[0]} to {first[-1]}, and that of inputs from "
        f"{second[0]} to {second[-1]}"
    )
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


def paired(states: Samples, inputs: Samples, gaps: bool) -> Pair:
    """States and inputs whose rows go together. The last input drives no step, so may lack.

    With ``gaps``, states that were read less often go on the rows of the inputs.
    """
    x, u = states.values, inputs.values
    fits = len(u) in (len(x), len(x) - 1)
    if (rows := among_inputs(states, inputs)) is not None and gaps:
        x = np.full((len(u), x.shape[1]), np.nan)
        x[rows[rows >= 0]] = states.values[rows >= 0]
    elif rows is not None:
        x, u = _averaged(x, u, rows)
    elif aligned := _aligned(states, inputs, fits):
        x, u = aligned
    elif not fits:
        hint = ", and looks transposed" if abs(u.shape[1] - len(x)) <= 1 else ""
        raise ValueError(
            f"inputs has shape {u.shape} for a run of {len(x)} states{hint}; "
            "give it a row for each state, or one fewer"
        )
    return x, u if np.isfinite(u[len(x) - 1 :]).all() else u[: len(x) - 1]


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
