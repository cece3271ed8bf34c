"""Make a `Table` of the columns that were read."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .cells import is_text
from .choose import (
    Columns,
    find,
    guess_time,
    is_named_time,
    is_other_time,
    is_padding,
    is_remarks,
    note_ramps,
)
from .dates import holds_dates, read_clock, time_columns
from .regular import Stretch, even_runs
from .runs import guess_run, rows_by_run
from .sheet import Sheet, listing
from .table import Table


class Request(NamedTuple):
    """The arguments of `read_table`."""

    time: str | int | None
    states: Columns
    inputs: Columns
    run: Columns
    uneven: str | None
    dayfirst: bool | None


class _Roles(NamedTuple):
    time: list[int]
    states: list[int]
    inputs: list[int]
    run: list[int]
    free: list[int]  # the columns that were given no role


def row_count(sheet: Sheet, used: list[int]) -> int:
    if sheet.lines is not None:
        return len(sheet.lines)
    lengths = {len(sheet.columns[i].cells): sheet.name(i) for i in used}
    if len(lengths) > 1:
        listed = listing([f"{name!r} has {n}" for n, name in lengths.items()])
        raise ValueError(
            f"the arrays differ in their number of rows ({listed}); choose states (--states), "
            "or transpose a matrix that does not have one row per time step"
        )
    return lengths.popitem()[0]


def kept_rows(sheet: Sheet, values: np.ndarray, t: list[int], notices: list[str]) -> np.ndarray:
    """Drop the empty rows, except where they may stand for lost samples. ``t`` is the time."""
    blank = np.isnan(values).all(axis=1) & bool(t or sheet.lines is not None)
    for i in t if sheet.lines is None else range(len(sheet.names)):
        if blank.any():
            text = sheet.kind(i) == "U"
            blank &= np.array([not cell for cell in sheet.texts(i)]) if text else sheet.missing(i)
    keep = np.flatnonzero(~blank)
    if t:  # a lost sample then shows as a gap in time
        return keep
    for row in np.flatnonzero(blank[keep[0] : keep[-1]])[:1] + keep[0]:
        notices.append(f"{sheet.where(row)} has only empty cells: a missing sample, unless deleted")
    keep = np.arange(keep[0], keep[-1] + 1)
    if sheet.lines is not None and (len(sheet.names) == 1 or sheet.line == "row"):
        gaps = np.diff(sheet.lines) > 1
        if gaps.any() and not gaps.all():
            line = f"{sheet.line} {sheet.lines[gaps.argmax()] + 1}"
            notices.append(f"skipped {line}; if it is a missing sample, write NaN there")
    return keep


def _values(sheet: Sheet, used: list[int]) -> np.ndarray:
    columns = []
    for i in used:
        text = sheet.kind(i) == "U" and is_text(sheet.first(i))
        hint = "mend it, or leave out a column of text by choosing states (--states)"
        columns.append(sheet.numbers(i, hint) if text else sheet.numbers(i))
        if np.isnan(columns[-1]).all():
            raise ValueError(f"column {sheet.name(i)!r} is empty; choose states (--states)")
    row_count(sheet, used)
    return np.column_stack(columns)


def _roles(sheet: Sheet, asked: Request, notices: list[str]) -> _Roles:
    t, x, u, r = (find(sheet, keys) for keys in asked[:4])
    if len(t) > 1:
        raise ValueError(f"time must be one column, not {len(t)}")
    taken = set(chosen := t + x + u + r)
    if len(taken) < len(chosen):
        twice = next(i for i in taken if chosen.count(i) > 1)
        raise ValueError(f"column {sheet.name(twice)!r} is chosen twice; give it one role")
    rest = [i for i in range(len(sheet.names)) if i not in taken]
    r = r or [i for i in rest if sheet.columns[i].role == "run"]
    if chosen:  # a file may hold signals at several rates, each with its time
        rows = len(sheet.columns[(x or chosen)[0]].cells)
        fitting = [i for i in rest if len(sheet.columns[i].cells) == rows]
        rest = fitting if x else rest
    spare = {
        i for i in rest if sheet.columns[i].role == "spare" and not (x and sheet.columns[i].path)
    }
    free = [i for i in rest if i not in spare and sheet.columns[i].role != "run"]
    times = guess_time(sheet, free, [] if t else notices) if not (t and x) else []
    t = t or times[:1]
    joined = time_columns(sheet, t[0]) if t else []
    free = [i for i in free if i not in joined]
    if asked.states is None:
        free = [i for i in free if not (i in times and is_other_time(sheet, i, notices))]
        x = [i for i in free if not is_padding(sheet, i, notices)]
        x = [i for i in x if not is_remarks(sheet, i, notices)]
    if not x:
        raise ValueError("no column is left for the states; choose states (--states)")
    return _Roles(t, x, u, r, free)


def _table(
    sheet: Sheet, roles: _Roles, asked: Request, values: np.ndarray, notices: list[str]
) -> Table:
    t, x, u, marks, free = roles
    row_count(sheet, t + x + marks)
    keep = kept_rows(sheet, values, t, notices)
    clock = read_clock(sheet, t[0], keep, asked.dayfirst, notices) if t else None
    stamps = None if clock is None else clock.time
    for row in [] if stamps is None else np.flatnonzero(np.isnan(stamps))[:1]:
        raise ValueError(f"the time at {sheet.where(keep[row])} is missing; fill it in")
    if asked.run is None and not marks and (marks := guess_run(sheet, free, keep, stamps)):
        notices.append(f"using column {sheet.name(marks[0])!r} to tell the runs apart")
    if not (x := [i for i in x if i not in marks]):
        raise ValueError("no column is left for the states; choose states (--states)")
    values = values[keep][:, [i not in marks for i in roles.states + u]]
    runs = rows_by_run(sheet, marks, t + x + u, keep, stamps)
    if len(runs) > 1 and not marks:
        notices.append(f"read {len(runs)} runs, one from each cell, struct or group")

    if clock is None:
        pieces, dt = [Stretch(values[rows], None) for rows in runs], None
        if asked.uneven:
            notices.append("has no time column, so uneven does nothing; give time (--time)")
    else:
        pieces, dt = even_runs(
            values, clock, runs, asked.uneven, lambda row: sheet.where(keep[row]), notices
        )
        if asked.time is None and not sheet.columns[t[0]].role:
            notices.append(f"using column {sheet.name(t[0])!r} as the time")
    if asked.states is None:
        note_ramps(sheet, x, pieces[0].values[:, : len(x)], notices)

    values, n = np.concatenate([piece.values for piece in pieces]), len(x)
    names = tuple(map(sheet.name, x + u))
    table = Table(values[:, :n], values[:, n:] if u else None, None, None, names[:n], names[n:])
    table.units.update({sheet.name(i): unit for i in x + u if (unit := sheet.columns[i].unit)})
    if len(pieces) > 1:
        lengths = [len(piece.values) for piece in pieces]
        table = replace(table, run=np.repeat(np.arange(len(pieces)), lengths))
    if clock is None or (asked.time is None and sheet.columns[t[0]].role == "counter"):
        return table
    time = np.concatenate([piece.time for piece in pieces if piece.time is not None])
    return replace(table, time=time, dt=dt, time_unit=clock.unit)


def assemble(sheet: Sheet, asked: Request, notices: list[str]) -> Table:
    roles = _roles(sheet, asked, notices)
    values = _values(sheet, roles.states + roles.inputs)
    said: list[str] = []
    try:
        table = _table(sheet, roles, asked, values, said)
    except ValueError as error:
        if asked.time is not None or asked.uneven or not roles.time:
            raise
        i = roles.time[0]
        if sheet.columns[i].role:
            raise
        if asked.states is None and (is_named_time(sheet, i) or holds_dates(sheet, i)):
            way_out = f"to ignore column {sheet.name(i)!r}, choose states (--states)"
            raise ValueError(f"{error}; {way_out}") from None
        said = [f"not using column {sheet.name(i)!r} as the time or as a state: {error}"]
        table = _table(sheet, roles._replace(time=[]), asked, values, said)
    notices += said
    return table
