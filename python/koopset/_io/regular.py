"""Even runs out of a log with jitter, gaps and repeated stamps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .calendars import Ticks
from .dates import Clock
from .timing import UnevenTime, even_step

_BRIDGED = 5  # steps; interpolating across a longer gap would invent dynamics


class Stretch(NamedTuple):
    """One run."""

    values: np.ndarray
    time: np.ndarray | None


def _usual(t: np.ndarray) -> float:
    steps = np.diff(t)
    return (
        float(np.quantile(steps[steps > 0], 0.5, method="lower")) if np.any(steps > 0) else np.nan
    )


def _step(runs: list[Ticks]) -> float:
    """The mean of the steps that are neither gaps nor repeats."""
    steps = np.concatenate([np.diff(run.t) * run.size for run in runs])
    if not np.any(steps > 0):
        raise ValueError("the time never advances; choose another column as time (--time)")
    usual = _usual(np.cumsum(np.append(0, steps)))
    return float(f"{steps[np.abs(steps / usual - 1) < 0.6].mean():.12g}")


def _split(t: np.ndarray, run: Stretch, step: float) -> list[Stretch]:
    assert run.time is not None
    same = (run.values[1:] == run.values[:-1]) | np.isnan(run.values[1:] + run.values[:-1])
    rows = np.flatnonzero(np.append(True, (np.diff(t) != 0) | ~same.all(axis=1)))
    cuts = np.flatnonzero(np.abs(np.diff(t[rows]) / step - 1) >= 0.5) + 1
    if 2 * len(cuts) > len(rows) > 4:
        raise ValueError("most time steps are uneven; give uneven='resample' (--uneven resample)")
    return [Stretch(run.values[part], run.time[part]) for part in np.split(rows, cuts)]


def _interpolated(t: np.ndarray, column: np.ndarray, grid: np.ndarray, step: float) -> np.ndarray:
    """Each column has its own samples, since a logger may write its channels in turn."""
    known = ~np.isnan(column)
    if not known.any():
        return np.full(len(grid), np.nan)
    t, group = np.unique(t[known], return_inverse=True)
    values = np.interp(grid, t, np.bincount(group, column[known]) / np.bincount(group))
    slack, ends = 1e-3 * step, np.concatenate([[-np.inf], t, [np.inf]])
    before, after = np.searchsorted(t, grid + slack), np.searchsorted(t, grid - slack) + 1
    gap = ends[after] - ends[before]
    return np.where(gap <= _BRIDGED * np.fmax(step, _usual(t)) + slack, values, np.nan)


def _resample(t: np.ndarray, run: Stretch, step: float) -> list[Stretch]:
    assert run.time is not None
    steps, pieces = np.diff(t), []
    cuts = np.flatnonzero((steps < 0) | (steps > 1.001 * _BRIDGED * step)) + 1
    for rows in np.split(np.arange(len(t)), cuts):
        since = t[rows] - t[rows[0]]
        grid = step * np.arange(int(since[-1] / step + 1e-3) + 1)
        columns = [_interpolated(since, column, grid, step) for column in run.values[rows].T]
        pieces.append(Stretch(np.column_stack(columns), np.interp(grid, since, run.time[rows])))
    return pieces


def _common_step(runs: list[np.ndarray], counts: list[Ticks], where: Callable) -> float | None:
    steps = [
        even_step(count, lambda row, rows=rows: where(rows[row]))  # type: ignore[misc]
        for rows, count in zip(runs, counts, strict=True)
        if len(rows) > 1
    ]
    if steps and max(steps) > 1.01 * min(steps):
        raise UnevenTime(
            f"the runs have time steps from {min(steps):.6g} to {max(steps):.6g}; "
            "give uneven='resample' (--uneven resample)"
        )
    return steps[0] if steps else None


def even_runs(
    values: np.ndarray,
    clock: Clock,
    runs: list[np.ndarray],
    uneven: str | None,
    where: Callable[[int], str],
    notices: list[str],
) -> tuple[list[Stretch], float | None]:
    """The rows of each of ``runs``, mended as ``uneven`` says, and their time step."""
    counts = [clock.ticks(rows) for rows in runs]
    whole = [Stretch(values[rows], clock.time[rows]) for rows in runs]
    try:
        return whole, _common_step(runs, counts, where)
    except UnevenTime:
        if uneven is None:
            raise
    step, mend = _step(counts), _split if uneven == "split" else _resample
    pieces = [
        piece
        for count, run in zip(counts, whole, strict=True)
        for piece in mend(count.t * count.size, run, step)
    ]
    did = "split" if uneven == "split" else "resampled"
    notice = f"{did} into {len(pieces)} run{'s' * (len(pieces) > 1)} with a step of {step:.6g}"
    ratios = np.concatenate([np.diff(run.t) * run.size / step for run in counts])
    jitter = np.abs(ratios - 1)[np.abs(ratios - 1) < 0.5].max(initial=0)
    if uneven == "split" and jitter > 0.01:
        notice += f" give or take {jitter:.0%}, which uneven='resample' would remove"
    notices.append(notice)
    return pieces, step
