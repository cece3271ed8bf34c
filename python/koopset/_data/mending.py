"""Even runs out of a log with several rates, jitter, gaps or repeated stamps."""

from dataclasses import replace

import numpy as np

from .._io.columns import CHOOSE, Column, note, quoted
from .clocks import Clock, Rows, read_clock
from .roles import Choices, Roles
from .spacing import on_one_scale, placed, usual_step

_BRIDGED = 5  # steps; interpolating across a longer gap would invent dynamics
Piece = tuple[np.ndarray, np.ndarray]  # the values of a run, and their time


def onto_one_clock(columns: list[Column], roles: Roles, asked: Choices) -> None:
    """Put channels that have their own times on the rows of the fastest, by time.

    Between its samples a state is NaN, and an input is held. States that were not chosen are
    left out if their rate is not that of the inputs, or else of the fastest.
    """
    own = roles.own
    clocks = {t: read_clock(columns, t, slice(None), asked.dayfirst) for t in own.values()}
    steps = {t: usual_step(np.diff(clock.time)) for t, clock in clocks.items()}

    def rows_among(time: Column, base: Column) -> np.ndarray:
        """For each stamp of ``time``, the row of ``base`` that is at that time, or -1."""
        scaled = on_one_scale(clocks[base].stamps, clocks[time].stamps)
        if not scaled or len({clocks[base].unit, clocks[time].unit} - {""}) > 1:
            return np.full(time.size, -1)
        s, t = scaled
        if len(base.runs) == len(time.runs) > 1:  # the time may start again in each run
            shifts = 2 * (np.ptp(s) + np.ptp(t)) * np.arange(len(base.runs))
            s, t = s + shifts.repeat(base.runs), t + shifts.repeat(time.runs)
        return np.arange(len(s)) if np.array_equal(s, t, equal_nan=True) else placed(t, s)

    def moved(column: Column, held: bool) -> Column:
        if (time := own.get(column, base)) is base:
            return column
        at, values = rows_among(time, base), np.full(base.size, np.nan)
        if np.sum(at >= 0) < 2:
            other = next(c.name for c in own if own[c] is base)
            raise ValueError(
                f"column {column.name!r} and {other!r} were logged at different times; {CHOOSE}"
            )
        for shift in reversed(range(round(steps[time] / steps[base]) or 1 if held else 1)):
            inside = (at >= 0) & (at + shift < base.size)
            values[at[inside] + shift] = column.numbers[inside]
        if not np.array_equal(at, np.arange(base.size)):
            note(
                f"column {column.name!r} has its own times, with a time step of "
                f"{steps[time]:.6g}, and is put on rows {steps[base]:.6g} apart, "
                f"{'held' if held else 'with NaN'} between them"
            )
        return replace(column, cells=values, runs=())

    base = min(clocks, key=lambda t: float(f"{steps[t]:.1e}"))
    if asked.states is None:
        lead = own.get(roles.inputs[0], base) if roles.inputs else base
        alike = [
            t for t in clocks if np.unique(rows_among(t, lead)).size > 0.75 * max(t.size, lead.size)
        ]
        if kept := [c for c in roles.states if own.get(c, lead) in alike]:
            if names := quoted(c.name for c in roles.states if c not in kept):
                note(f"skipped {names}, at another rate or time; {CHOOSE}")
            roles.states, base = kept, lead
    roles.time, roles.inputs = base, [moved(column, held=True) for column in roles.inputs]
    roles.states = [moved(column, held=False) for column in roles.states]


def _split(t: np.ndarray, values: np.ndarray, time: np.ndarray, step: float) -> list[Piece]:
    same = (values[1:] == values[:-1]) | np.isnan(values[1:] + values[:-1])
    rows = np.flatnonzero(np.append(True, (np.diff(t) != 0) | ~same.all(axis=1)))
    cuts = np.flatnonzero(np.abs(np.diff(t[rows]) / step - 1) >= 0.5) + 1
    if 2 * len(cuts) > len(rows) > 4:
        raise ValueError("most time steps are uneven; give uneven='resample' (--uneven resample)")
    return [(values[part], time[part]) for part in np.split(rows, cuts)]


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
    return np.where(gap <= _BRIDGED * np.fmax(step, usual_step(np.diff(t))) + slack, values, np.nan)


def _resample(t: np.ndarray, values: np.ndarray, time: np.ndarray, step: float) -> list[Piece]:
    steps, pieces = np.diff(t), []
    cuts = np.flatnonzero((steps < 0) | (steps > 1.001 * _BRIDGED * step)) + 1
    for rows in np.split(np.arange(len(t)), cuts):
        since = t[rows] - t[rows[0]]
        grid = step * np.arange(int(since[-1] / step + 1e-3) + 1)
        columns = [_interpolated(since, column, grid, step) for column in values[rows].T]
        pieces.append((np.column_stack(columns), np.interp(grid, since, time[rows])))
    return pieces


def mended(
    values: np.ndarray, clock: Clock, runs: list[Rows], uneven: str
) -> tuple[list[Piece], float]:
    """The runs, split or resampled, and their step: the mean of those that are no gap or repeat."""
    counts, time = [*map(clock.ticks, runs)], clock.time
    steps = np.concatenate([np.diff(t) for t in counts])
    if not np.any(steps > 0):
        raise ValueError("the time never advances; choose another column as time (--time)")
    step = float(f"{steps[np.abs(steps / usual_step(steps) - 1) < 0.6].mean():.12g}")
    mend, did = (_split, "split") if uneven == "split" else (_resample, "resampled")
    pieces = []
    for t, run in zip(counts, runs, strict=True):
        pieces += mend(t, values[run], time[run], step)
    notice = f"{did} into {len(pieces)} run{'s' if pieces[1:] else ''} with a step of {step:.6g}"
    off = np.abs(steps / step - 1)
    if uneven == "split" and (jitter := off[off < 0.5].max(initial=0)) > 0.01:
        notice += f" give or take {jitter:.0%}, which uneven='resample' would remove"
    note(notice)
    return pieces, step
