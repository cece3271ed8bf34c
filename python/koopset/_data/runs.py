"""Measured data in any accepted form, as a list of runs or of snapshot pairs."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.arrays import evenly
from .._io.columns import reporting
from .arguments import Samples, read_arguments
from .labels import Names
from .layouts import note_layout, refuse_transposed
from .pairing import among_inputs, paired, same_order
from .rows import note_clock
from .spacing import common_step, on_one_scale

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
        picks, windows = evenly(ends[-1], most), []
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
        gaps = [missing_rows([run.states], "the log") for run in self.runs]
        return replace(self, runs=_between(self.runs, gaps))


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


def _between(runs: list[Run], gaps: list[np.ndarray]) -> list[Run]:
    return [
        Run(run.states[gap + 1 : stop], run.inputs[gap + 1 : stop])
        for run, rows in zip(runs, gaps, strict=True)
        for gap, stop in pairwise([-1, *rows.tolist(), len(run.states)])
        if stop > gap + 1
    ]


def _bridged(inputs: np.ndarray) -> np.ndarray:
    """Inputs with the gaps filled that lie within a level, and are shorter than most levels."""
    if not len(missing_rows([inputs], "inputs")):
        return inputs
    inputs = inputs.copy()
    for column in inputs.T:
        known = np.flatnonzero(~np.isnan(column))
        spans, level = np.diff(known), np.diff(column[known]) == 0
        hold = np.median(np.diff([0, *known[1:][~level], len(column)]))
        for k in np.flatnonzero(level & (spans > 1) & (spans <= hold)):
            column[known[k] : known[k + 1]] = column[known[k]]
    return inputs


def _usable(whole: list[Run], names: Names, name: str, gaps: bool) -> list[Run]:
    """The runs, split where an input is missing or, unless they may have ``gaps``, a reading."""
    if gaps:
        whole = [Run(run.states, _bridged(run.inputs)) for run in whole]
    lost = [missing_rows([run.states, run.inputs], name) for run in whole]
    if gaps and any(map(len, lost)):
        unread = np.isnan([np.fmax.reduce(run.states, axis=0) for run in whole]).all(axis=0)
        for k in np.flatnonzero(unread):
            column = repr(names[k]) if names else k
            raise ValueError(f"column {column} of {name} holds only NaN; drop it")
        lost = [missing_rows([run.inputs], name) for run in whole]
        runs = [run for run in _between(whole, lost) if not np.isnan(run.states).all()]
    else:
        runs = _between(whole, lost)
    if not runs:
        raise ValueError(f"every row of {name} holds a NaN; drop the columns that are empty")
    if missing := sum(map(len, lost)):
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
    logs, state_names, drives, input_names = read_arguments(trajectories, inputs, name, order)
    states, forces = ([run for log in side for run in log.runs()] for side in (logs, drives))
    values = [run.values for run in states]
    if not (wide or values[0].shape[1] == len(order[0])):
        refuse_transposed(values, name)
    pairs = list(zip(states, same_order(states, forces, name), strict=True)) if drives else []
    spread = gaps and any(among_inputs(x, u) is not None for x, u in pairs)
    clocked = drives if spread else logs
    with reporting("inputs" if spread else name):
        for fault in filter(None, (log.reading.fault for log in clocked)):
            raise fault
        dt = common_step([log.reading.dt for log in clocked if log.reading.dt])
        if dt is None and not order[0]:
            note_clock(values, state_names)
    whole = [Run(*paired(x, u, gaps)) for x, u in pairs] or [Run(x, x[:, :0]) for x in values]
    runs = _usable(whole, state_names, name, gaps)
    if not (order[0] or any(log.reading.keys or log.time is not None for log in logs)):
        sides = [run.states for run in whole], [run.inputs for run in whole]
        note_layout(trajectories, *sides, name, wide=wide)
    if order[0] and any(log.time is not None and log.time.dtype.kind == "i" for log in clocked):
        dt = None  # whole numbers may count in other units than the model's dt
    return Data(runs, dt, state_names, input_names)


def _lag(before: Samples, after: Samples) -> float | None:
    """The time from each snapshot to its successor, if the labels give just one."""
    if (scaled := on_one_scale(before.time, after.time)) is None:
        return None
    lags = scaled[1] - scaled[0]
    even = lags.min() > 0 and np.ptp(lags) <= 0.01 * lags.mean()
    return float(f"{lags.mean():.12g}") if even else None


def _values(logs: list[Samples], name: str, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """Arrays whose shapes begin like these."""
    arrays = [log.values for log in logs]
    if [array.shape[: len(shapes[0])] for array in arrays] != shapes:
        raise ValueError(
            f"{name} has shape {arrays[0].shape} in the first of its {len(arrays)} run(s), and "
            f"trajectories has {shapes[0][0]} rows in the first of {len(shapes)}; with "
            "next_states, give a row for each pair, and the same states"
        )
    return arrays


def as_pairs(
    trajectories: Any, next_states: Any, inputs: Any, *, wide: bool = False
) -> tuple[Data, list[np.ndarray]]:
    """Snapshots with a row of inputs each, and what follows them, paired by position.

    The rows are in no order, so a gap between them means nothing.
    """
    logs, state_names, drives, input_names = read_arguments(trajectories, inputs, "trajectories")
    x = [log.values for log in logs]
    if not wide:
        refuse_transposed(x, "trajectories")
    later = read_arguments(next_states, None, "next_states", (state_names, ()))[0]
    y = _values(later, "next_states", [run.shape for run in x])
    empty = [run[:, :0] for run in x]
    u = _values(drives, "inputs", [run.shape[:1] for run in x]) if drives else empty
    what = "trajectories or next_states"
    gaps = [missing_rows([*sides], what) for sides in zip(x, u, y, strict=True)]
    runs, following = (_between(list(map(Run, side, u)), gaps) for side in (x, y))
    if not runs:
        raise ValueError("every pair holds a NaN; drop the columns that are empty")
    if skipped := sum(map(len, gaps)):
        check.notify(f"skipped {skipped} pairs that hold NaN")
    data = Data(runs, _lag(logs[0], later[0]), state_names, input_names)
    return data, [run.states for run in following]
