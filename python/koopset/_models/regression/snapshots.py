"""A log as the pairs ([z; u], z⁺) that a fit regresses on, a batch at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._data.runs import Run
from ..lifting import Lifting


class Series(NamedTuple):
    """A run with time along its columns."""

    states: np.ndarray
    latest: np.ndarray  # the last input to have acted on each state

    @classmethod
    def of(cls, run: Run, feedthrough: bool, rows: slice = slice(0, None)) -> "Series":
        start, stop, _ = rows.indices(min(len(run.states), len(run.inputs) + (not feedthrough)))
        if feedthrough:
            return cls(run.states[start:stop].T, run.inputs[start:stop].T)
        unread = np.zeros((1, run.inputs.shape[1]))
        return cls(
            run.states[start:stop].T, np.concatenate([unread, run.inputs[start : stop - 1]]).T
        )


class Snapshots(NamedTuple):
    """A column for each step."""

    regressors: np.ndarray  # [z; u]
    targets: np.ndarray  # z⁺
    changes: np.ndarray  # of the state


def lift_finite(z: np.ndarray) -> np.ndarray:
    if not np.abs(z).max() < 1e150:
        raise ValueError(
            "the observables are NaN, infinite or above 1e150 on the data; "
            "rescale the data, or change the observables"
        )
    return np.ascontiguousarray(z)  # sums then round alike for data in any layout


def along_runs(runs: list[Run], lifting: Lifting, rows: int) -> Iterator[Snapshots]:
    """Long runs are cut and short ones gathered, so that each batch has about ``rows`` steps."""
    batch, total, history = [], 0, lifting.history
    for run in runs:
        for start in range(0, len(run.states) - history - 1, rows):
            batch.append(
                Series.of(run, lifting.feedthrough, slice(start, start + rows + history + 1))
            )
            total += batch[-1].states.shape[1] - 1
            if total >= rows:
                yield _joined(batch, lifting)
                batch, total = [], 0
    if batch:
        yield _joined(batch, lifting)


def _joined(batch: list[Series], lifting: Lifting) -> Snapshots:
    """The batch is lifted whole, and its seams are skipped."""
    history = lifting.history
    x, latest = (np.ascontiguousarray(np.concatenate(part, 1)) for part in zip(*batch, strict=True))
    real = np.ones(x.shape[1], dtype=bool)
    ends = np.cumsum([series.states.shape[1] for series in batch])
    real[np.subtract.outer(ends, np.arange(1, history + 2))] = False
    now = np.flatnonzero(real)
    z = lift_finite(lifting.of_series(x, latest))
    return Snapshots(
        np.vstack([z.take(now, 1), latest.take(now + history + 1, 1)]),
        z.take(now + 1, 1),
        np.diff(x[:, history:]).take(now, 1),
    )


def of_pairs(
    runs: list[Run], following: list[np.ndarray], lifting: Lifting, rows: int
) -> Iterator[Snapshots]:
    """Row i of ``following`` is one step after row i of its run."""
    for run, after in zip(runs, following, strict=True):
        for part in (slice(k, k + rows) for k in range(0, len(after), rows)):
            x, y = run.states[part].T, after[part].T
            z = lift_finite(lifting(x))
            yield Snapshots(np.vstack([z, run.inputs[part].T]), lift_finite(lifting(y)), y - x)
