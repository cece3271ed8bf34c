"""Even runs out of a log with several rates, jitter, gaps or repeated stamps."""

from dataclasses import replace

import numpy as np

from .._io.sheet import Sheet, listing
from .clocks import Clock, Rows, read_clock
from .roles import CHOOSE, Choices, Roles
from .spacing import on_one_scale, placed, usual_step

_BRIDGED = 5  # steps; interpolating across a longer gap would invent dynamics
Piece = tuple[np.ndarray, np.ndarray]  # the values of a run, and their time


def _rows_among(sheet: Sheet, clocks: dict[int, Clock], k: int, base: int) -> np.ndarray:
    """For each stamp of column ``k``, the row of column ``base`` that is at that time, or -1."""
    scaled = on_one_scale(clocks[base].stamps, clocks[k].stamps)
    if not scaled or len({clocks[base].unit, clocks[k].unit} - {""}) > 1:
        return np.full(sheet.rows(k), -1)
    (s, t), runs = scaled, (sheet.columns[base].runs, sheet.columns[k].runs)
    if len(runs[0]) == len(runs[1]) > 1:  # the time may start again in each run
        shifts = 2 * (np.ptp(s) + np.ptp(t)) * np.arange(len(runs[0]))
        s, t = s + shifts.repeat(runs[0]), t + shifts.repeat(runs[1])
    return np.arange(len(s)) if np.array_equal(s, t, equal_nan=True) else placed(t, s)


def onto_one_clock(sheet: Sheet, roles: Roles, asked: Choices) -> None:
    """Put channels that have their own times on the rows of the fastest, by time.

    Between its samples a state is NaN, and an input is held. States that were not chosen are
    left out if their rate is not that of the inputs, or else of the fastest.
    """
    own = roles.own
    clocks = {k: read_clock(sheet, k, slice(None), asked.dayfirst) for k in own.values()}
    steps = {k: usual_step(np.diff(clock.time)) for k, clock in clocks.items()}
    base = min(clocks, key=lambda k: float(f"{steps[k]:.1e}"))
    if asked.states is None:
        lead = own.get(roles.inputs[0], base) if roles.inputs else base
        hits = {k: np.unique(_rows_among(sheet, clocks, k, lead)).size for k in clocks}
        alike = [k for k in clocks if hits[k] > 0.75 * max(sheet.rows(k), sheet.rows(lead))]
        if kept := [i for i in roles.states if own.get(i, lead) in alike]:
            names = listing([repr(sheet.name(i)) for i in roles.states if i not in kept])
            if names:
                sheet.notices.append(f"skipped {names}, at another rate or time; {CHOOSE}")
            roles.states, base = kept, lead
    roles.time, size = base, sheet.rows(base)
    for i in [i for i in roles.inputs + roles.states if own.get(i, base) != base]:
        at, name = _rows_among(sheet, clocks, own[i], base), f"column {sheet.name(i)!r}"
        if np.sum(at >= 0) < 2:
            other = next(sheet.name(j) for j in own if own[j] == base)
            raise ValueError(f"{name} and {other!r} were logged at different times; {CHOOSE}")
        values, held = np.full(size, np.nan), i in roles.inputs
        for shift in reversed(range(round(steps[own[i]] / steps[base]) or 1 if held else 1)):
            inside = (at >= 0) & (at + shift < size)
            values[at[inside] + shift] = sheet.numbers(i)[inside]
        sheet.columns[i] = replace(sheet.columns[i], cells=values, runs=())
        if not np.array_equal(at, np.arange(size)):
            sheet.notices.append(
                f"{name} has its own times, with a time step of {steps[own[i]]:.6g}, and is put on "
                f"rows {steps[base]:.6g} apart, {'held' if held else 'with NaN'} between them"
            )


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
    values: np.ndarray, clock: Clock, runs: list[Rows], uneven: str, notices: list[str]
) -> tuple[list[Piece], float]:
    """The runs, split or resampled, and their step: the mean of those that are no gap or repeat."""
    counts, time = [count.t * count.size for count in map(clock.ticks, runs)], clock.time
    steps = np.concatenate([np.diff(t) for t in counts]).astype(float)
    if not np.any(steps > 0):
        raise ValueError("the time never advances; choose another column as time (--time)")
    step = float(f"{steps[np.abs(steps / usual_step(steps) - 1) < 0.6].mean():.12g}")
    mend, did = (_split, "split") if uneven == "split" else (_resample, "resampled")
    pieces = [
        p
        for t, run in zip(counts, runs, strict=True)
        for p in mend(t, values[run], time[run], step)
    ]
    notice = (
        f"{did} into {len(pieces)} run{'s' if len(pieces) > 1 else ''} with a step of {step:.6g}"
    )
    off = np.abs(steps / step - 1)
    if uneven == "split" and (jitter := off[off < 0.5].max(initial=0)) > 0.01:
        notice += f" give or take {jitter:.0%}, which uneven='resample' would remove"
    notices.append(notice)
    return pieces, step
