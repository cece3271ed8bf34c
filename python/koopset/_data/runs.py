"""Measured data in any accepted form, as a list of gap-free runs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .arguments import common_interval, read_arguments, with_columns
from .labels import Names
from .layout import note_clock, note_layout, refuse_transposed
from .pairing import paired, same_order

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


def _gap_free(whole: list[Run], name: str) -> list[Run]:
    for label, widths in (
        (name, {run.states.shape[1] for run in whole}),
        ("inputs", {run.inputs.shape[1] for run in whole}),
    ):
        if len(widths) > 1:
            raise ValueError(
                f"the runs in {label} differ in their number of columns, {sorted(widths)}; time "
                "runs along rows, so check that none is transposed"
            )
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
) -> Data:
    """Runs of states and inputs, which are views of the caller's float64 arrays.

    ``order`` holds a model's state and input names, to pick labelled columns by. ``wide`` admits
    a field, with more channels than rows.
    """
    logs, drives = read_arguments(trajectories, inputs, name, order)
    for notice in dict.fromkeys(n for log in logs + (drives or []) for n in log.roles.notices):
        check.notify(notice)
    logs, state_names = with_columns(logs, order[0], name)
    states = [run for log in logs for run in log.stretches(name)]
    dt = common_interval(logs, name)
    values = [run.values for run in states]
    if not (wide or values[0].shape[1] == len(order[0])):
        refuse_transposed(values, name)

    if drives is None:
        input_names: Names = ()
        whole = [Run(x, np.empty((len(x), 0))) for x in values]
    else:
        drives, input_names = with_columns(drives, order[1], "inputs")
        forces = same_order(states, [run for u in drives for run in u.stretches("inputs")], name)
        whole = [_whole(*paired(x, u)) for x, u in zip(states, forces, strict=True)]
    runs = _gap_free(whole, name)

    if not order[0]:  # a model has settled these doubts
        if not any(log.roles.keys or log.roles.time is not None for log in logs):
            sides = [run.states for run in whole], [run.inputs for run in whole]
            note_layout(trajectories, *sides, name, wide=wide)
        if dt is None:
            note_clock(values, state_names, name)
    elif any(log.roles.time is not None and log.roles.time.dtype.kind in "iu" for log in logs):
        dt = None  # whole numbers may count in other units than the model's dt
    return Data(runs, dt, state_names, input_names)
