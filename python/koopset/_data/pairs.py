"""Snapshot pairs, whose rows are in no order, so that a gap between them means nothing."""

from typing import Any

import numpy as np

from .._base import checks as check
from .arguments import read_arguments, with_columns
from .layout import refuse_transposed
from .logs import Log
from .pairing import on_one_scale
from .runs import Data, Run, missing_rows


def _lag(before: Log, after: Log) -> float | None:
    """The time from each snapshot to its successor, if the labels give just one."""
    if (scaled := on_one_scale(before.roles.time, after.roles.time)) is None:
        return None
    lags = scaled[1] - scaled[0]
    even = lags.min() > 0 and np.ptp(lags) <= 0.01 * lags.mean()
    return float(f"{lags.mean():.12g}") if even else None


def _values(logs: list[Log], name: str, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """Arrays whose shapes begin like these."""
    arrays = [log.numbers(name) for log in logs]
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
    """Snapshots with a row of inputs each, and what follows them, paired by position."""
    logs, drives = read_arguments(trajectories, inputs, "trajectories", ((), ()))
    for notice in dict.fromkeys(notice for log in logs for notice in log.roles.notices):
        check.notify(notice)
    logs, state_names = with_columns(logs, (), "trajectories")
    x = [log.numbers("trajectories") for log in logs]
    if not all(run.size and run.shape[1] == x[0].shape[1] for run in x):
        raise ValueError("trajectories is empty, or differs in its columns; give each the same")
    if not wide:
        refuse_transposed(x, "trajectories")
    later = read_arguments(next_states, None, "next_states", (state_names, ()))[0]
    later = with_columns(later, state_names, "next_states")[0]
    y = _values(later, "next_states", [run.shape for run in x])
    u = [run[:, :0] for run in x]
    input_names: tuple[str, ...] = ()
    if drives is not None:
        drives, input_names = with_columns(drives, (), "inputs")
        u = _values(drives, "inputs", [run.shape[:1] for run in x])

    runs, following, skipped = [], [], 0
    for before, drive, after in zip(x, u, y, strict=True):
        gaps = missing_rows([before, drive, after], "trajectories or next_states")
        skipped += len(gaps)
        for start, stop in zip([0, *(gaps + 1)], [*gaps, len(before)], strict=True):
            if stop > start:
                runs.append(Run(before[start:stop], drive[start:stop]))
                following.append(after[start:stop])
    if not runs:
        raise ValueError("every pair holds a NaN; drop the columns that are empty")
    if skipped:
        check.notify(f"skipped {skipped} pairs that hold NaN")
    return Data(runs, _lag(logs[0], later[0]), state_names, input_names), following
