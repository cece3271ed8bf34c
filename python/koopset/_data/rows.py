"""Which rows of a file or a frame make up each run, and when they were logged."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._io.cells import is_run_name
from .._io.sheet import Sheet, listing
from .clocks import Clock, Rows, holds_dates, read_clock
from .roles import CALENDAR, CHOOSE, Choices, Evidence, Roles, is_padding, is_remarks
from .spacing import UnevenTime, common_step, even_step, is_smooth

_SAMPLE = 512  # rows that a column is judged on
_WIDEST = 64  # columns that are all looked at


@dataclass
class Reading:
    """What the rows and columns of a sheet mean."""

    states: list[int] = field(default_factory=list)
    keep: Rows = field(default_factory=lambda: slice(None))  # the rows that are not empty
    runs: list[Rows] = field(default_factory=lambda: [slice(None)])  # places among those
    keys: list[Any] | None = None  # a label for each run
    clock: Clock | None = None
    counts: bool = False  # whether the clock only counts, so that its step is no dt
    dt: float | None = None
    fault: ValueError | None = None  # why the clock has no step


def blocks(starts: np.ndarray, rows: int) -> list[Any]:
    return [slice(*edge) for edge in pairwise([0, *starts.tolist(), rows])]


def row_count(sheet: Sheet, used: list[int]) -> int:
    lengths = {sheet.rows(i): sheet.name(i) for i in used}
    if len(lengths) > 1:
        listed = listing([f"{name!r} has {n}" for n, name in lengths.items()])
        raise ValueError(
            f"the arrays differ in their number of rows ({listed}); choose states (--states), "
            "or transpose a matrix that does not have one row per time step"
        )
    return lengths.popitem()[0]


def kept_rows(sheet: Sheet, used: list[int], timed: bool) -> Rows:
    """Drop the empty rows, except where they may stand for lost samples."""
    blank = np.full(row_count(sheet, used), timed or sheet.lines is not None)
    for i in used:
        blank &= blank.any() and sheet.missing(i)
    for i in [] if timed else range(len(sheet.names)):
        blank &= blank.any() and np.array([not cell for cell in sheet.texts(i)])
    if blank.all() or (timed and not blank.any()):
        return slice(None)
    keep = np.flatnonzero(~blank)
    if timed:  # a lost sample then shows as a gap in time
        return keep
    for row in np.flatnonzero(blank[keep[0] : keep[-1]])[:1] + keep[0]:
        sheet.notices.append(f"{sheet.where(row)} has only empty cells, so is a lost sample")
    if sheet.lines is not None and (len(sheet.names) == 1 or sheet.line == "row"):
        gaps = np.diff(sheet.lines) > 1
        if gaps.any() and not gaps.all():
            line = f"{sheet.line} {sheet.lines[gaps.argmax()] + 1}"
            sheet.notices.append(f"skipped {line}; if it is a missing sample, write NaN there")
    return slice(keep[0], keep[-1] + 1)


def _labels(sheet: Sheet, columns: list[int], keep: Rows) -> tuple[np.ndarray, Any]:
    """A number for each row's label, in order of appearance, and the labels by their number."""
    import pandas as pd

    labels = []
    for i in columns:
        if sheet.kind(i) == "V":
            raise ValueError(f"run {sheet.name(i)!r} is no column; give one with a label a row")
        cells = sheet.columns[i].cells
        cells = np.array([*sheet.texts(i)], object) if sheet.kind(i) == "U" else np.asarray(cells)
        given, rows = ~sheet.missing(i)[keep], np.arange(len(cells))[keep]
        if not given[0]:
            raise sheet.bad_cell(i, rows[0], "is missing; give each row the label of its run")
        # A spreadsheet gives a label once, in merged cells.
        labels.append(cells[np.maximum.accumulate(np.where(given, rows, 0))])
    return pd.factorize(labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels))


def _grouped(codes: np.ndarray, time: Any) -> list[Rows]:
    """Each block of one label is a run, unless the labels take turns."""
    edges, rows = np.flatnonzero(np.diff(codes)) + 1, np.argsort(codes, kind="stable")
    within = np.diff(codes[rows]) == 0
    # A label that comes back, with its own time going on but not the file's, is still one run.
    resumes = time is not None and np.diff(time).min(initial=1) <= 0
    resumes = resumes and np.all(np.diff(time[rows])[within] >= 0)
    if len(edges) > codes.max() and (resumes or 2 * len(edges) > len(codes)):
        return list(np.split(rows, np.flatnonzero(~within) + 1))
    return blocks(edges, len(codes))


def _run_column(sheet: Sheet, free: list[int], keep: Rows, time: Any) -> list[int]:
    """A column called run, or any that explains why the time restarts or repeats."""
    breaks = 0 if time is None else np.sum(np.diff(time) <= 0)
    for i in sorted(free, key=lambda i: not is_run_name(sheet.names[i], plainly=True)):
        name, kind = sheet.names[i], sheet.kind(i)
        named, plain = is_run_name(name), is_run_name(name, plainly=True)
        whole = kind in "biu" or (kind == "U" and breaks and not {".", ","} & {*sheet.first(i)})
        if not ((named and kind in "biufU") or (breaks and whole)) or sheet.missing(i)[keep][0]:
            continue
        codes = _labels(sheet, [i], keep)[0]
        if 2 * (count := codes.max() + 1) > len(codes):
            continue
        if time is not None and breaks:
            left = sum(np.sum(np.diff(time[rows]) <= 0) for rows in _grouped(codes, time))
            in_turn = count == np.unique(time, return_counts=True)[1].max()
            # The quarters of each year take turns too, but are a finer time.
            fits = count == breaks + 1 or (in_turn and not CALENDAR.fullmatch(name))
            if (named and left < breaks) or (fits and not left):
                return [i]
        if named and np.count_nonzero(np.diff(codes)) + 1 == count:
            if plain:
                return [i]
            if count > 1:
                way_out = f"if it does, give read_table run={name!r} (--run)"
                sheet.notices.append(f"column {name!r} is not taken to mark runs; {way_out}")
    return []


def _runs(sheet: Sheet, used: list[int], marks: list[int], reading: Reading, time: Any) -> None:
    """By the labels, by what the file holds apart, or else where the time starts again."""
    stored = {sheet.columns[i].runs for i in used} - {()}
    if len(stored) > 1:
        raise ValueError("the columns' runs differ in length; choose states (--states) that agree")
    codes, keys = _labels(sheet, marks, reading.keep) if marks else (np.zeros(1, int), ())
    if len(keys) == len(codes):  # an index with a label for each row
        codes, keys = np.zeros(1, int), ()
    for lengths in stored:
        numbers = np.arange(len(lengths)).repeat(lengths)[reading.keep]
        codes, keys = codes + (codes.max() + 1) * numbers, ()
        sheet.notices.append(f"read {len(lengths)} runs, one from each cell, group or capture")
    if len(codes) > 1:
        reading.runs = _grouped(codes, time)
        reading.keys = [keys[codes[run][0]] for run in reading.runs] if len(keys) else None
    elif time is not None:
        starts = np.flatnonzero(np.diff(time) < 0) + 1
        if 0 < 2 * len(starts) < len(time) and np.all(time[starts] == time[0]):
            reading.runs = blocks(starts, len(time))
            sheet.notices.append(f"the time restarts {len(starts)} times, and each starts a run")


def _read(sheet: Sheet, roles: Roles, asked: Choices) -> Reading:
    t = [] if roles.time is None else [roles.time]
    used, marks, time = t + roles.states + roles.inputs, roles.run, None
    rows = np.arange(row_count(sheet, used + marks))
    reading = Reading(keep=kept_rows(sheet, used, bool(t)))
    rows = rows[keep := reading.keep]
    for i in t:
        reading.clock = read_clock(sheet, i, keep, asked.dayfirst)
        reading.counts, time = roles.clocks[i] == Evidence.COUNTER, reading.clock.time
        for row in rows[~np.isfinite(time)][:1]:
            raise ValueError(f"the time at {sheet.where(row)} is missing; fill it in")
        known = asked.time is not None or sheet.columns[i].role or holds_dates(sheet, i)
        if not (known or is_padding(sheet, i)):
            sheet.notices.append(f"using column {sheet.name(i)!r} as the time, and not as data")
    free = [i for i in roles.free if roles.states != [i]]
    if asked.run is None and not marks and (marks := _run_column(sheet, free, keep, time)):
        sheet.notices.append(f"using column {sheet.name(marks[0])!r} to tell the runs apart")
    guessed = set(roles.free) if asked.states is None else set()
    states = [i for i in roles.states if i not in marks]
    reading.states = [i for i in states if not (i in guessed and is_remarks(sheet, i))]
    if states and not reading.states:
        raise ValueError(f"column {sheet.name(states[0])!r} holds words, not numbers; {CHOOSE}")
    if not reading.states:
        raise ValueError(f"no column is left for the states; {CHOOSE}")
    _runs(sheet, used, marks, reading, time)
    try:
        steps = [
            even_step(reading.clock.ticks(run), rows[run], sheet.where)
            for run in reading.runs
            if reading.clock and len(rows[run]) > 1
        ]
        reading.dt = None if reading.counts else common_step(steps)
    except UnevenTime as fault:
        reading.fault = fault
    return reading


def read_rows(sheet: Sheet, roles: Roles, asked: Choices) -> Reading:
    """The runs and their time. A time that is only a guess is given up if it fails."""
    if (i := roles.time) is None or asked.time is not None or asked.uneven:
        return _read(sheet, roles, asked)
    said, stated = len(sheet.notices), sheet.columns[i].role
    firm = asked.states is None and roles.clocks[i] == Evidence.PLAIN
    firm |= bool(stated) and not (sheet.kind(i) == "U" and holds_dates(sheet, i))  # mere labels
    way_out = "" if stated else f"; to ignore column {sheet.name(i)!r}, {CHOOSE}"
    try:
        reading = _read(sheet, roles, asked)
        if stated and roles.run and not reading.keys:  # an index of several levels that is one run
            firm = False
        if reading.fault and not firm:
            raise reading.fault
    except ValueError as error:
        if firm:
            raise ValueError(f"{error}{way_out}") from None
        unused = f"not using column {sheet.name(i)!r} as the time or as a state: {error}"
        sheet.notices[said:] = [unused]
        return _read(sheet, replace(roles, time=None), asked)
    return replace(reading, fault=reading.fault and ValueError(f"{reading.fault}{way_out}"))


def _rises_like_a_clock(runs: list[np.ndarray], column: int) -> bool:
    """Whether a column rises by one step in every run: evenly, or if it is first with jitter."""
    with np.errstate(all="ignore"):
        steps = np.concatenate([np.diff(run[: _SAMPLE // len(runs), column]) for run in runs])
        if len(steps) < 4 or not 0 < (usual := np.median(steps)) < 1e150:
            return False
        off = np.abs(steps / usual - 1)
    if np.mean(off < 0.01) > 0.75:  # the rest may be gaps and restarts
        return True
    near = column == 0 and len(steps) >= 20 and steps.min() > 0 and np.mean(off < 0.6) > 0.95
    return bool(near and not is_smooth(steps) and np.corrcoef(steps[1:], steps[:-1])[0, 1] < 0.4)


def note_clock(states: list[np.ndarray], names: tuple[str, ...], notices: list[str]) -> None:
    """Point out a state that may be the time, under no name or an unknown one."""
    width, runs = states[0].shape[1], states[:: len(states) // 16 + 1]
    columns = (range(width) if width <= _WIDEST else (0, width - 1)) if width > 1 else ()
    for k in [k for k in columns if _rises_like_a_clock(runs, k)][:1]:
        column = repr(names[k]) if names else k
        notices.append(
            f"column {column} rises like a clock but is used as a state; if it is the time, give "
            f"read_table time={column} (--time)"
        )
