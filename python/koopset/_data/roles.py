"""Which columns of a file or a frame are its time, states and inputs."""

import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby, islice, pairwise
from typing import NamedTuple

import numpy as np

from .._io.cells import TIME_NAME, TIME_UNIT, is_run_name, is_time_name
from .._io.columns import CHOOSE, Column, Sheet, listing, note, quoted
from .clocks import time_columns
from .spacing import is_even, is_smooth

Columns = str | int | Iterable[str | int] | None
_WORD = re.compile(r"[^\W_]+")
_PLAIN_TIME = re.compile("time|date", re.I)  # others, such as t or travel_time, may be measured
_COUNTER = re.compile(r"(time_?)?steps?|frame|sample|iter(ation)?|index|k|Unnamed: 0", re.I)
CALENDAR = re.compile(r"(year|quarter|month|week|day|date|hour|minute|second|time)s?", re.I)
_MOSTLY = 0.8  # the share of a clock's steps that go forward, despite restarts and faults


class Choices(NamedTuple):
    """The arguments of `read_table`."""

    time: str | int | None = None
    states: Columns = None
    inputs: Columns = None
    run: Columns = None
    uneven: str | None = None
    dayfirst: bool | None = None


class Evidence(IntEnum):
    """Why a column may be the time, from the best reason to the worst."""

    STATED = 1  # by the user or the file, or as a frame's index
    PLAIN = 2  # it holds dates, or is called time
    VAGUE = 3  # it has a name such as sample_time
    CAPITAL_T = 4  # which is usually a temperature
    COUNTER = 5  # it counts the rows, so its step is no dt


Clocks = dict[Column, Evidence]


@dataclass
class Roles:
    states: list[Column]
    inputs: list[Column]
    run: list[Column]
    free: list[Column]  # those that may yet mark the runs, or be remarks
    time: Column | None
    clocks: Clocks
    own: dict[Column, Column]  # the clock of each state and input


def _group(column: Column) -> str:
    """Its struct or group, as in "rig." for "rig.pos"."""
    return column.path[: column.path.rfind(".") + 1]


def _leaf(column: Column) -> str:
    return column.name.removeprefix(_group(column))


def _within(columns: list[Column], key: str) -> list[Column]:
    """The columns of a matrix "X", of a field "rig.pos" or "/rig/pos", or the signals of "rig"."""
    path = key.strip("/").replace("/", ".")
    inside = [c for c in columns if c.path.startswith(f"{path}.") and not is_time_name(_leaf(c))]
    return (
        [c for c in columns if re.fullmatch(rf"{re.escape(key)}\[\d+]", c.name)]
        or [c for c in columns if c.path and path in (c.path, c.path.rpartition("[")[0])]
        or [c for c in inside if not c.spare]
        or inside
    )


def _chosen(sheet: Sheet, keys: Columns) -> list[Column]:
    """Each key is a name, then a variable, then a name in any case or without its unit."""
    columns, chosen, exact = sheet.columns, [], defaultdict(list)
    for i, column in enumerate(columns):
        exact[column.name].append(i)
    for key in keys if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]:
        found, wanted = [], str(key).strip().casefold()
        if isinstance(key, str) and not (found := exact[key] or exact[key.strip()]):
            if several := _within(columns, key):
                chosen += several
                continue
            names = [column.name.strip().casefold() for column in columns]
            bare = names if wanted in names else [re.split(r"\s*[(\[]", n)[0] for n in names]
            found = [i for i, name in enumerate(bare) if name == wanted]
        if not found and wanted.isdecimal() and int(wanted) < len(columns):
            found = [int(wanted)]
        if len(found) > 1:
            raise ValueError(f"{key!r} matches columns {found}; choose one by its index")
        if not found:
            skipped = f" (skipped {listing(sheet.skipped)})" if sheet.skipped else ""
            listed = f"{quoted(c.name for c in columns)} or 0 to {len(columns) - 1}"
            raise ValueError(f"no column {key!r}; choose from {listed}{skipped}")
        chosen.append(columns[found[0]])
    return chosen


def _read_index(levels: list[Column]) -> None:
    """One level of a frame's index is the time or counts the rows, and the others mark runs."""
    if len(levels) > 1 and all(CALENDAR.fullmatch(_leaf(c)) for c in levels):  # (year, month)
        if levels[0].dated:
            way_out = f"if each {levels[0].name} is a run of its own, pass data.groupby(level=0)"
            note(f"the rows are read as one run; {way_out}")
        return

    def rank(level: Column) -> tuple[bool, ...]:
        name = _leaf(level)
        steps = level.dated or is_time_name(name) or bool(_COUNTER.fullmatch(name))
        return steps, not is_run_name(name), level.kind != "U" or level.dated

    clock = max(levels[::-1], key=rank)
    for level in levels:
        level.role = "run"
    _, unlike_runs, ordered = rank(clock)
    if len(levels) > 1 or unlike_runs:
        counts = clock.kind in "iu" and not is_time_name(_leaf(clock))
        clock.role = "counter" if counts else "time" if ordered else "index"
    if any(all(rank(level)[1:]) for level in levels[levels.index(clock) + 1 :]):
        note(
            f"level {levels.index(clock)} of the index is taken as the time, and the others to "
            "mark runs; if the rows are one run, drop the index, or else put the time level last"
        )


def _evidence(column: Column, first: bool, mended: bool) -> Evidence | None:
    """None unless a column is known as a clock, or is named and rises like one."""
    if column.role:
        return Evidence.COUNTER if column.role == "counter" else Evidence.STATED
    if column.dated:
        return Evidence.PLAIN
    named = TIME_NAME.fullmatch(name := _leaf(column))
    timely = is_time_name(name) or (first and TIME_UNIT.fullmatch(column.unit))
    if not (timely or _COUNTER.fullmatch(name)):
        return None
    try:
        t = column.numbers[~column.missing]
    except ValueError:
        return None
    rises = np.sum(np.diff(t) > 0) / (len(t) - 1)
    # Each value counts once, so that restarts, repeats and runs in turn do not matter.
    distinct = t if rises == 1 else t[np.sort(np.unique(t, return_index=True)[1])]
    steps = np.diff(distinct)
    if not len(steps) or not (named or rises > 0.5 or len(distinct) ** 2 > len(t)):
        return None  # such as a setting that takes a few levels
    if not timely:
        return Evidence.COUNTER if len(steps) > 1 and np.mean(steps == 1) > _MOSTLY else None
    if name.split(" ")[0] == "T":
        even = rises > _MOSTLY and (mended or is_even(distinct))
        return Evidence.CAPITAL_T if even else None
    newest_first = named and len(steps) > 1 and np.all(steps < 0)
    plain = _PLAIN_TIME.match(name) or mended or not t[0] or column.kind in "iu"
    if (newest_first or np.mean(steps > 0) > _MOSTLY) and (plain or not is_smooth(steps)):
        return Evidence.PLAIN if named else Evidence.VAGUE
    return None


def _clocks(free: list[Column], first: Column, mended: bool) -> Clocks:
    """The columns that may be the time, the likeliest first. A finer one beats a coarser."""
    found = {c: why for c in free if (why := _evidence(c, c is first, mended))}

    def rank(c: Column) -> tuple[int, ...]:
        changes = len([*groupby(islice(c.cells, 256), str)])
        return found[c] != Evidence.STATED, max(found[c], Evidence.VAGUE), -changes, found[c]

    return {c: found[c] for c in sorted(found, key=rank)} if len(found) > 1 else found


def _own_clock(column: Column, clocks: Clocks) -> Column | None:
    """The time that the file gives a column, or that of its closest group, or its namesake."""

    def closeness(clock: Column) -> tuple[int, ...]:
        depth = len(_group(clock)) if column.path.startswith(_group(clock)) else -1
        shared = set(_WORD.findall(column.path)) & set(_WORD.findall(clock.path))
        return column.times is clock, clocks[clock] != Evidence.COUNTER, depth, len(shared)

    return max((c for c in clocks if c.size == column.size), key=closeness, default=None)


def padding(columns: list[Column]) -> list[Column]:
    """A saved index of pandas or R, and the columns that a separator leaves at each row's end."""
    headed = any(column.named for column in columns[1:])
    return [
        c
        for c in columns
        if (re.fullmatch(r"Unnamed: \d+", c.name) if c.named else c.kind == "U")
        and (not c.first or (headed and (c is columns[0] or c.name == "Unnamed: 0")))
    ]


def _states(columns: list[Column], rest: list[Column], clocks: Clocks) -> list[Column]:
    """Every signal that is no clock. A spare one that has a time serves if there is no other."""
    times = [c for clock in islice(clocks, 1) for c in time_columns(columns, clock)]
    unused = [c for c in padding(columns) if c in rest and c not in times]
    for c in unused:
        counted = enumerate(map(str, c.cells), c.first == "1")  # R counts from 1
        if c.first and not all(cell == str(k) for k, cell in counted):
            note(f"left out the unnamed column {columns.index(c)}; to use it, give its index")
    others = [c for c in clocks if c not in times + unused and clocks[c] != Evidence.CAPITAL_T]
    signals = [c for c in rest if c not in times + unused + others]
    states = [c for c in signals if not c.spare] or [c for c in signals if _own_clock(c, clocks)]
    others = [c for c in others if not (c.role or c.spare)]
    if not states and others and not others[0].path:
        note(f"column {others[0].name!r} may be a time, but is the only data")
        return others[:1]
    for c in others:
        if all(_own_clock(state, clocks) is not c for state in states):
            note(f"left out column {c.name!r}, which is a time too")
    return states


def find_roles(sheet: Sheet, asked: Choices, data: Container[Column] = ()) -> Roles:
    """The roles that were asked for, and a guess at the others. ``data`` are never guessed at."""
    t, x, u, r = ([] if keys is None else _chosen(sheet, keys) for keys in asked[:4])
    if len(t) > 1:
        raise ValueError(f"time must be one column, not {len(t)}")
    columns, taken = sheet.columns, Counter(t + x + u + r)
    for twice in [c for c in taken if taken[c] > 1]:
        raise ValueError(f"column {twice.name!r} is chosen twice; give it one role")
    index = [c for c in columns if c.role == "index"]
    for _, levels in groupby(index, _group):
        _read_index(list(levels))
    rest = [c for c in columns if c not in taken and c.role not in ("run", "index")]
    alone = len(columns) - len(index) == 1  # the only column is data, whatever it is called
    free = [c for c in rest if c.role or not (alone or c in data)]
    free = [c for c in free if c.path or not (c.spare or (t and x))]
    clocks = dict.fromkeys(t, Evidence.STATED) | _clocks(free, columns[0], bool(asked.uneven))
    for before, c in pairwise(columns) if len({c.name for c in clocks}) < len(clocks) else ():
        if c not in clocks and not c.times:  # as in time, a, time, b
            c.times = before if before in clocks else before.times
    for c in [] if clocks else free:
        if TIME_NAME.fullmatch(c.name) and c.name.split(" ")[0] != "T":
            note(
                f"column {c.name!r} does not rise like a clock, so it is not the time; if it is, "
                "sort by it and give it to read_table as time (--time)"
            )
    x = _states(columns, rest, clocks) if asked.states is None else x
    if not x:
        raise ValueError(f"no column is left for the states; {CHOOSE}")
    # A time that was asked for overrules the file's own, unless it is one of them.
    overrules = t and (t[0].times or not (t[0].path and is_time_name(_leaf(t[0]))))
    usable = dict.fromkeys(t, Evidence.STATED) if overrules else clocks
    own = {c: clock for c in u + x if (clock := _own_clock(c, usable))}
    for c in [c for c in own if not c.path.startswith(_group(own[c]))][:1]:
        borrowed = f"is taken to be at the rate of {own[c].path!r}"
        note(f"{c.path!r} has no time in its group, and {borrowed}")
    # A time of another length is taken too, so that the lengths are refused.
    unfit = t or [c for c in clocks if asked.states is None and not c.spare]
    beside = [c for c in columns if c.size == x[0].size and c not in taken]
    marks = r or [c for c in beside if c.role == "run" and _group(c) == _group(x[0])]
    free = [c for c in beside if not (c.role or c in data or c in clocks)]
    return Roles(x, u, marks, free, next(iter([*own.values(), *unfit]), None), clocks, own)
