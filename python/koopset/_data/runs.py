"""Measured data in any accepted form, as a list of gap-free runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .arguments import common_interval, read_arguments, with_columns
from .labels import Names
from .layout import note_clock, note_layout, refuse_transposed
from .pairing import on_fast_clock, paired, same_order

_SCAN_FLOATS = 2**17


@dataclass(frozen=True, eq=False)
class Run:
    states: np.ndarray  # (T, states)
    inputs: np.ndarray  # (T or T − 1, inputs): row t drives the step from t to t + 1


@dataclass(frozen=True, eq=False)
class Data:
    runs: list[Run]
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def windows(self, length: int, most: int) -> list[Run]:
        """Up to ``most`` stretches of ``length`` states, evenly spread over the data."""
        ends = np.cumsum([max(0, len(run.states) - length + 1) for run in self.runs])
        picks = np.linspace(0, ends[-1] - 1, min(most, ends[-1])).round().astype(np.int64)
        windows = []
        for pick, k in zip(picks, np.searchsorted(ends, picks, side="right"), strict=True):
            run, start = self.runs[k], pick - (ends[k - 1] if k else 0)
            stop = start + length
            windows.append(Run(run.states[start:stop], run.inputs[start:stop]))
        return windows

    @property
    def has_gaps(self) -> bool:
        """Whether any reading is NaN, which only ``as_data(..., gaps=True)`` lets through."""
        return any(len(missing_rows([run.states], "the log")) for run in self.runs)

    def without_gaps(self) -> "Data":
        """The stretches in which every reading is there. There may be none."""
        runs = [
            p for run in self.runs for p in _between(run, missing_rows([run.states], "the log"))
        ]
        return replace(self, runs=runs)


def missing_rows(arrays: list[np.ndarray], name: str) -> np.ndarray:
    """The rows in which any of the arrays holds a NaN."""
    rows = [np.arange(0)]
    for array in arrays:
        size = _SCAN_FLOATS // max(array.shape[1], 1) + 1
        for start in range(0, len(array), size):
            block = array[start : start + size]
            if not np.isfinite(block).all():
                if np.isinf(block).any():
                    row = start + np.isinf(block).any(axis=1).argmax()
                    raise ValueError(
                        f"{name} has an infinite value in row {row}; mend it, or mark it as NaN"
                    )
                rows.append(start + np.flatnonzero(np.isnan(block).any(axis=1)))
    return np.unique(np.concatenate(rows)) if len(rows) > 1 else rows[0]


def _between(run: Run, gaps: np.ndarray) -> Iterator[Run]:
    if not len(gaps):
        yield run
        return
    for start, stop in zip([0, *(gaps + 1)], [*gaps, len(run.states)], strict=True):
        if stop > start:
            yield Run(run.states[start:stop], run.inputs[start:stop])


def _whole(states: np.ndarray, inputs: np.ndarray) -> Run:
    """The last input drives no step, so it may be missing."""
    usable = np.isfinite(inputs[len(states) - 1 :]).all()
    return Run(states, inputs if usable else inputs[: len(states) - 1])


def _bridged(inputs: np.ndarray) -> np.ndarray:
    """Inputs with the gaps filled that lie within a level, and are shorter than most levels."""
    if not len(missing_rows([inputs], "inputs")):
        return inputs
    inputs = inputs.copy()
    for column in inputs.T:
        known, lost = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
        if len(known) > 1:
            changes = known[1:][np.diff(column[known]) != 0]
            hold = np.median(np.diff([0, *changes, len(column)]))
            place = np.searchsorted(known, lost).clip(1, len(known) - 1)
            a, b = known[place - 1], known[place]
            held = (a < lost) & (lost < b) & (b - a <= hold) & (column[a] == column[b])
            column[lost[held]] = column[a[held]]
    return inputs


def _with_gaps(whole: list[Run], names: Names, name: str) -> list[Run]:
    """Runs that end only where an input is unknown."""
    whole = [Run(run.states, _bridged(run.inputs)) for run in whole]
    for run in whole:
        missing_rows([run.states], name)  # refuses infinities
    gaps = [missing_rows([run.inputs], "inputs") for run in whole]
    runs = [piece for run, rows in zip(whole, gaps, strict=True) for piece in _between(run, rows)]
    tops = [np.fmax.reduce(run.states, axis=0) for run in runs]
    if not runs:
        raise ValueError("every row of inputs holds a NaN; drop the columns that are empty")
    for k in np.flatnonzero(np.isnan(tops).all(axis=0)):
        column = repr(names[k]) if names else k
        raise ValueError(f"column {column} of {name} holds only NaN; drop it")
    if missing := sum(map(len, gaps)):
        check.notify(f"skipped {missing} rows whose inputs hold NaN, and split the runs there")
    return [run for run, top in zip(runs, tops, strict=True) if not np.isnan(top).all()]


def _check_widths(whole: list[Run], name: str) -> None:
    for label, widths in (
        (name, {run.states.shape[1] for run in whole}),
        ("inputs", {run.inputs.shape[1] for run in whole}),
    ):
        if len(widths) > 1:
            raise ValueError(
                f"the runs in {label} differ in their number of columns, {sorted(widths)}; time "
                "runs along rows, so check that none is transposed"
            )


def _gap_free(whole: list[Run], name: str) -> list[Run]:
    gaps = [missing_rows([run.states, run.inputs], name) for run in whole]
    runs = [piece for run, rows in zip(whole, gaps, strict=True) for piece in _between(run, rows)]
    if not runs:
        raise ValueError(f"every row of {name} holds a NaN; drop the columns that are empty")
    if missing := sum(map(len, gaps)):
        check.notify(f"skipped {missing} rows of {name} that hold NaN, and split the runs there")
    return runs


def as_data(
    trajectories: Any,
    inputs: Any,
    name: str,
    order: tuple[Names, Names] = ((), ()),
    *,
    wide: bool = False,
    gaps: bool = False,
) -> Data:
    """Runs of states and inputs, which are views of the caller's float64 arrays.

    ``order`` holds a model's state and input names, to pick labelled columns by. ``wide`` admits
    a field, with more channels than rows. With ``gaps``, a missing reading stays in its run as NaN,
    and states that are read less often than the inputs go on the inputs' clock.
    """
    logs, drives = read_arguments(trajectories, inputs, name, order)
    for notice in dict.fromkeys(n for log in logs + (drives or []) for n in log.roles.notices):
        check.notify(notice)
    logs, state_names = with_columns(logs, order[0], name)
    states = [run for log in logs for run in log.stretches(name)]
    clocked = logs
    values = [run.values for run in states]
    if not (wide or values[0].shape[1] == len(order[0])):
        refuse_transposed(values, name)

    if drives is None:
        input_names: Names = ()
        whole = [Run(x, np.empty((len(x), 0))) for x in values]
    else:
        drives, input_names = with_columns(drives, order[1], "inputs")
        forces = same_order(states, [run for u in drives for run in u.stretches("inputs")], name)
        pairs = list(zip(states, forces, strict=True))
        fast = [on_fast_clock(x, u) if gaps else None for x, u in pairs]
        clocked = logs if all(x is None for x in fast) else drives
        whole = [
            _whole(*paired(x, u)) if spread is None else _whole(spread, u.values)
            for (x, u), spread in zip(pairs, fast, strict=True)
        ]
    dt = common_interval(clocked, name)
    _check_widths(whole, name)
    runs = _with_gaps(whole, state_names, name) if gaps else _gap_free(whole, name)

    if not order[0]:  # a model has settled these doubts
        if not any(log.roles.keys or log.roles.time is not None for log in logs):
            sides = [run.states for run in whole], [run.inputs for run in whole]
            note_layout(trajectories, *sides, name, wide=wide)
        if dt is None:
            note_clock(values, state_names, name)
    elif any(log.roles.time is not None and log.roles.time.dtype.kind in "iu" for log in logs):
        dt = None  # whole numbers may count in other units than the model's dt
    return Data(runs, dt, state_names, input_names)
