"""Which rows of a file or a frame make up each run, and when they were logged."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._io.cells import is_run_name, is_text
from .._io.columns import CHOOSE, NOTES, Column, Sheet, listing, note
from .clocks import Clock, Rows, read_clock
from .roles import CALENDAR, Choices, Evidence, Roles, padding
from .spacing import UnevenTime, common_step, even_step

_SAMPLE = 512  # rows that a column is judged on
_WIDEST = 64  # columns that are all looked at
# "#" starts a spreadsheet's error values.
_NUMBER_LIKE = re.compile(r"\W*(?:\d|(?:inf|true|false)$)|#", re.I)


@dataclass
class Reading:
    """What the rows and columns of a sheet mean."""

    states: list[Column] = field(default_factory=list)
    keep: Rows = field(default_factory=lambda: slice(None))  # the rows that are not empty
    runs: list[Rows] = field(default_factory=lambda: [slice(None)])  # places among those
    keys: list[Any] | None = None  # a label for each run
    clock: Clock | None = None
    counts: bool = False  # whether the clock only counts, so that its step is no dt
    dt: float | None = None
    fault: ValueError | None = None  # why the clock has no step


def blocks(codes: np.ndarray) -> list[Any]:
    """A slice for each stretch of equal numbers."""
    edges = np.flatnonzero(np.diff(codes)) + 1
    return [slice(*edge) for edge in pairwise([0, *edges.tolist(), len(codes)])]


def filled_rows(columns: list[Column]) -> Rows:
    """The rows in which some column has a value."""
    blank = columns[0].missing
    for column in columns:
        blank = blank & (blank.any() and column.missing)
    return np.flatnonzero(~blank) if blank.any() and not blank.all() else slice(None)


def _grouped(codes: np.ndarray, time: np.ndarray) -> list[Rows]:
    """Each block of one label is a run, unless the labels take turns."""
    changes, rows = np.count_nonzero(np.diff(codes)), np.argsort(codes, kind="stable")
    within = np.diff(codes[rows]) == 0
    # A label that comes back, with its own time going on but not the file's, is still one run.
    resumes = np.any(np.diff(time) <= 0) and np.all(np.diff(time[rows])[within] >= 0)
    if changes > np.sum(~within) and (resumes or 2 * changes > len(codes)):
        return [rows[block] for block in blocks(codes[rows])]
    return blocks(codes)


def _run_column(free: list[Column], rows: np.ndarray, time: np.ndarray) -> list[Column]:
    """A column called run, or any that explains why the time restarts or repeats."""
    breaks = np.sum(np.diff(time) <= 0)
    for column in sorted(free, key=lambda c: not is_run_name(c.name, plainly=True)):
        named = is_run_name(name := column.name) and column.kind in "biufU"
        whole = breaks and column.kind in "biuU" and not {".", ","} & {*column.first}
        if not (named or whole) or (codes := column.labels[0][rows])[0] < 0:
            continue
        if 2 * (count := np.count_nonzero(np.bincount(codes))) > len(codes):
            continue
        if breaks:
            runs = [time[run] for run in _grouped(codes, time)]
            left = sum(np.count_nonzero(t[1:] <= t[:-1]) for t in runs)
            # The quarters of each year take turns too, but are a finer time.
            in_turn = count == np.unique(time, return_counts=True)[1].max()
            fits = count == breaks + 1 or (in_turn and not CALENDAR.fullmatch(name))
            if (named and left < breaks) or (fits and not left):
                return [column]
        if named and len(blocks(codes)) == count:
            if is_run_name(name, plainly=True):
                return [column]
            if count > 1:
                way_out = f"if it does, give read_table run={name!r} (--run)"
                note(f"column {name!r} is not taken to mark runs; {way_out}")
    return []


def _runs(
    used: list[Column], marks: list[Column], rows: np.ndarray, time: np.ndarray
) -> tuple[list[Rows], list[Any] | None]:
    """Runs and their keys: by labels, by what the file holds apart, or where the time restarts."""
    stored, codes = {column.runs for column in used} - {()}, 0 * rows
    if len(stored) > 1:
        raise ValueError("the columns' runs differ in length; choose states (--states) that agree")
    for lengths in stored:
        codes = np.arange(len(lengths)).repeat(lengths)[rows]
        note(f"read {len(lengths)} runs, one from each cell, group or capture")
    for column in marks:
        numbers, keys = column.labels
        if numbers[rows[0]] < 0:
            raise column.bad_cell(rows[0], "is missing; give each row the label of its run")
        codes = codes * len(keys) + numbers[rows]
    runs = _grouped(codes, time) if stored or marks else []
    if 0 < len(runs) < len(rows):  # or else an index has a label for each row
        labels = [column.labels for column in marks]
        keys = [tuple(keys[numbers[rows[run][0]]] for numbers, keys in labels) for run in runs]
        return runs, keys if marks else None
    restarts = np.diff(time, prepend=time[0]) < 0
    if 0 < 2 * restarts.sum() < len(time) and np.all(time[restarts] == time[0]):
        note(f"the time restarts {restarts.sum()} times, and each starts a run")
        return blocks(restarts.cumsum()), None
    return [slice(None)], None


def _is_remarks(column: Column) -> bool:
    """Whether a named column holds words. Numbers with a unit, or among words, do not count."""
    words = column.named and column.kind == "U" and is_text(column.first)
    if words := words and not any(map(_NUMBER_LIKE.match, set(column.cells))):
        note(f"left out column {column.name!r}, which holds text")
    return words


def _read(sheet: Sheet, roles: Roles, asked: Choices, t: Column | None) -> Reading:
    """The reading in which ``t`` is the time."""
    used, marks = ([t] if t else []) + roles.states + roles.inputs, roles.run
    if len(sizes := {column.size: column.name for column in used + marks}) > 1:
        listed = listing(f"{name!r} has {size}" for size, name in sizes.items())
        raise ValueError(
            f"the arrays differ in their number of rows ({listed}); choose states (--states), "
            "or transpose a matrix that does not have one row per time step"
        )
    reading = Reading()
    time = rows = np.arange(used[0].size)  # without a clock, the rows keep the order
    if t:
        reading.keep = filled_rows(used)  # a lost sample then shows as a gap in time
        reading.clock = read_clock(sheet.columns, t, reading.keep, asked.dayfirst)
        reading.counts = roles.clocks[t] == Evidence.COUNTER
        rows, time = rows[reading.keep], reading.clock.time
        for row in rows[~np.isfinite(time)]:
            raise ValueError(f"the time at {t.where(row)} is missing; fill it in")
        if asked.time is None and not (t.role or t.dated or t in padding(sheet.columns)):
            note(f"using column {t.name!r} as the time, and not as data")
    else:
        NOTES.get().extend(sheet.blanks)
    free = [column for column in roles.free if roles.states != [column]]
    if asked.run is None and not marks and (marks := _run_column(free, rows, time)):
        note(f"using column {marks[0].name!r} to tell the runs apart")
    guessed = set(roles.free)
    reading.states = [
        c for c in roles.states if not (c in marks or (c in guessed and _is_remarks(c)))
    ]
    if not reading.states:
        raise ValueError(f"column {roles.states[0].name!r} holds words, not numbers; {CHOOSE}")
    reading.runs, reading.keys = _runs(used, marks, rows, time)
    if t and reading.clock:
        try:
            runs = [run for run in reading.runs if len(rows[run]) > 1]
            steps = [even_step(reading.clock.ticks(run), rows[run], t.where) for run in runs]
            reading.dt = None if reading.counts else common_step(steps)
        except UnevenTime as fault:
            reading.fault = fault
    return reading


def read_rows(sheet: Sheet, roles: Roles, asked: Choices) -> Reading:
    """The runs and their time. A time that is only a guess is given up if it fails."""
    if not (t := roles.time) or asked.time is not None or asked.uneven:
        return _read(sheet, roles, asked, t)
    said = len(NOTES.get())
    firm = asked.states is None and roles.clocks[t] == Evidence.PLAIN
    firm |= bool(t.role) and not (t.kind == "U" and t.dated)  # which may be mere labels
    way_out = "" if t.role else f"; to ignore column {t.name!r}, {CHOOSE}"
    try:
        reading = _read(sheet, roles, asked, t)
        if t.role and roles.run and not reading.keys:  # an index of several levels that is one run
            firm = False
        if reading.fault and not firm:
            raise reading.fault
    except ValueError as error:
        if firm:
            raise ValueError(f"{error}{way_out}") from None
        NOTES.get()[said:] = [f"not using column {t.name!r} as the time or as a state: {error}"]
        return _read(sheet, roles, asked, None)
    return replace(reading, fault=reading.fault and ValueError(f"{reading.fault}{way_out}"))


def _rises_like_a_clock(runs: list[np.ndarray], column: int) -> bool:
    """Whether a column rises by one step in every run: evenly, or if it is first with jitter."""
    steps = np.concatenate([np.diff(run[: _SAMPLE // len(runs), column]) for run in runs])
    if len(steps) < 4 or not (usual := np.median(steps)) > 0:
        return False
    off = np.abs(steps / usual - 1)
    if np.mean(off < 0.01) > 0.75:  # the rest may be gaps and restarts
        return True
    near = column == 0 and len(steps) >= 20 and steps.min() > 0 and np.mean(off < 0.6) > 0.95
    # The jitter of a clock is uncorrelated, and the speed of a state is not.
    return bool(near and np.corrcoef(steps[1:], steps[:-1])[0, 1] < 0.4)


def note_clock(states: list[np.ndarray], names: tuple[str, ...]) -> None:
    """Point out a state that may be the time, under no name or an unknown one."""
    width, runs = states[0].shape[1], states[:: len(states) // 16 + 1]
    for k in range(width) if width <= _WIDEST else (0, width - 1):
        if width > 1 and _rises_like_a_clock(runs, k):
            column = repr(names[k]) if names else k
            note(
                f"column {column} rises like a clock but is used as a state; if it is the time, "
                f"give read_table time={column} (--time)"
            )
            return
