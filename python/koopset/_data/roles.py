"""Which columns of a file or a frame are its time, states and inputs."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from .._io.cells import TIME_NAME, TIME_UNIT, is_run_name, is_text, is_time_name
from .._io.sheet import Sheet, listing
from .clocks import holds_dates, time_columns
from .spacing import Ticks, is_even, is_smooth

Columns = str | int | Iterable[str | int] | None
CHOOSE = "choose states in read_table (--states)"
# "#" starts a spreadsheet's error values.
_NUMBER_LIKE = re.compile(r"\W*(?:\d|(?:inf|true|false)$)|#", re.I)
_WORD = re.compile(r"[^\W_]+")
_PLAIN_TIME = re.compile("time|date", re.I)  # others, such as t or travel_time, may be measured
_COUNTER = re.compile(r"(time_?)?steps?|frame|sample|iter(ation)?|index|k|Unnamed: 0", re.I)
CALENDAR = re.compile(r"(year|quarter|month|week|day|date|hour|minute|second|time)s?", re.I)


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

    STATED = 0  # by the user or the file, or as a frame's index
    PLAIN = 1  # it holds dates, or is called time
    VAGUE = 2  # it has a name such as sample_time
    CAPITAL_T = 3  # which is usually a temperature
    COUNTER = 4  # it counts the rows, so its step is no dt


@dataclass
class Roles:
    states: list[int]
    inputs: list[int]
    run: list[int]
    free: list[int]  # the columns that may yet mark the runs
    time: int | None
    clocks: dict[int, Evidence]
    own: dict[int, int]  # the clock of each state and input


def _within(sheet: Sheet, key: str) -> list[int]:
    """The columns of a nested variable such as "rig.pos" or "/rig/pos", or the signals of "rig"."""
    key = key.strip("/").replace("/", ".")
    paths = [column.path for column in sheet.columns]
    found = [i for i, path in enumerate(paths) if key and key in (path, path.rpartition("[")[0])]
    inside = [i for i, path in enumerate(paths) if path.startswith(f"{key}.")]
    signals = [i for i in inside if not is_time_name(_leaf(sheet, i))]
    return found or [i for i in signals if not sheet.columns[i].spare] or signals


def _find(sheet: Sheet, key: str | int) -> list[int]:
    names = [sheet.name(i) for i in range(len(sheet.names))]
    if isinstance(key, str):
        loose = [name.strip().casefold() for name in names]
        wanted = key.strip().casefold()
        found = [i for i, name in enumerate(names) if name == key]
        found = found or [i for i, name in enumerate(names) if name == key.strip()]
        matrix = [i for i, name in enumerate(names) if name.rpartition("[")[0] == key]
        if not found and sheet.lines is None and (several := matrix or _within(sheet, key)):
            return several
        found = found or [i for i, name in enumerate(loose) if name == wanted]
        if not found:  # "angle" for "Angle (rad)"
            found = [i for i, n in enumerate(loose) if re.split(r"[(\[]", n)[0].strip() == wanted]
        if len(found) > 1:
            raise ValueError(f"{key!r} matches columns {found}; choose one by its index")
        if found:
            return found
        key = int(wanted) if wanted.isdecimal() else key
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(names):
        return [int(key)]
    listed = listing([repr(name) for name in names])
    skipped = f" (skipped {listing(sheet.skipped)})" if sheet.skipped else ""
    raise ValueError(f"no column {key!r}; choose from {listed} or 0 to {len(names) - 1}{skipped}")


def _chosen(sheet: Sheet, keys: Columns) -> list[int]:
    if keys is None:
        return []
    several = [keys] if isinstance(keys, str) or not isinstance(keys, Iterable) else keys
    counts = Counter(sheet.names)  # spares a field's thousands of names a search each
    exact = {name: [i] for i, name in enumerate(sheet.names) if name and counts[name] == 1}
    return [
        i for key in several for i in (isinstance(key, str) and exact.get(key)) or _find(sheet, key)
    ]


def _group(sheet: Sheet, i: int) -> str:
    return "".join(sheet.columns[i].path.rpartition(".")[:2])


def _leaf(sheet: Sheet, i: int) -> str:
    return sheet.names[i].removeprefix(_group(sheet, i))


def _read_index(sheet: Sheet, levels: list[int]) -> None:
    """One level of a frame's index is the time or counts the rows, and the others mark runs."""
    names = {i: _leaf(sheet, i) for i in levels}
    ordered = {i: sheet.kind(i) != "U" or holds_dates(sheet, i) for i in levels}

    def rank(i: int) -> tuple[int, ...]:
        steps = holds_dates(sheet, i) or is_time_name(names[i]) or _COUNTER.fullmatch(names[i])
        return bool(steps), not is_run_name(names[i]), ordered[i], i

    if len(levels) > 1 and all(map(CALENDAR.fullmatch, names.values())):  # such as (year, month)
        if holds_dates(sheet, levels[0]):
            way_out = f"if each {names[levels[0]]} is a run of its own, pass data.groupby(level=0)"
            sheet.notices.append(f"the rows are read as one run; {way_out}")
        return
    clock = max(levels, key=rank)
    for i in levels:
        sheet.columns[i].role = "run"
    if len(levels) > 1 or not is_run_name(names[clock]):
        counts = sheet.kind(clock) in "iu" and not is_time_name(names[clock])
        sheet.columns[clock].role = "counter" if counts else "time" if ordered[clock] else "index"
    if any(i > clock and ordered[i] and not is_run_name(names[i]) for i in levels):
        sheet.notices.append(
            f"level {levels.index(clock)} of the index is taken as the time, and the others to "
            "mark runs; if the rows are one run, drop the index, or else put the time level last"
        )


def _evidence(sheet: Sheet, i: int, mended: bool) -> Evidence | None:
    """None unless a column is known as a clock, or is named and rises like one."""
    column, name = sheet.columns[i], _leaf(sheet, i)
    if column.role:
        return Evidence.COUNTER if column.role == "counter" else Evidence.STATED
    if holds_dates(sheet, i):
        return Evidence.PLAIN
    named = TIME_NAME.fullmatch(name)
    timely = named or is_time_name(name) or (i == 0 and TIME_UNIT.fullmatch(column.unit))
    try:
        t = sheet.numbers(i) if timely or _COUNTER.fullmatch(name) else np.empty(0)
    except ValueError:
        return None
    t = t[~np.isnan(t)] / 4  # scaled, so that nothing overflows
    rises = np.mean(np.diff(t) > 0) if len(t) > 1 else 0
    # Each value counts once, so that restarts, repeats and runs in turn do not matter.
    distinct = t if rises == 1 else t[np.sort(np.unique(t, return_index=True)[1])]
    steps = np.diff(distinct)
    if not len(steps) or not (named or rises > 0.5 or len(distinct) ** 2 > len(t)):
        return None  # such as a setting that takes a few levels
    if not timely:
        return Evidence.COUNTER if len(steps) > 1 and np.mean(4 * steps == 1) > 0.8 else None
    if name.split(" ")[0] == "T":
        even = rises > 0.8 and (mended or is_even(Ticks(4 * distinct)))
        return Evidence.CAPITAL_T if even else None
    newest_first = named and len(steps) > 1 and np.all(steps < 0)
    plain = _PLAIN_TIME.match(name) or mended or not distinct[0] or sheet.kind(i) in "iu"
    if (newest_first or np.mean(steps > 0) > 0.8) and (plain or not is_smooth(steps)):
        return Evidence.PLAIN if named else Evidence.VAGUE
    return None


def _clocks(sheet: Sheet, free: list[int], mended: bool) -> dict[int, Evidence]:
    """The columns that may be the time, the likeliest first. A finer one beats a coarser."""
    found = {i: why for i in free if (why := _evidence(sheet, i, mended)) is not None}

    def rank(i: int) -> tuple[int, ...]:
        changes = len([*groupby(islice(sheet.texts(i), 256))])
        return found[i] != Evidence.STATED, max(found[i], Evidence.VAGUE), -changes, found[i]

    return {i: found[i] for i in sorted(found, key=rank)} if len(found) > 1 else found


def _own_clock(sheet: Sheet, i: int, clocks: dict[int, Evidence]) -> int | None:
    """The time that the file gives a column, or that of its closest group, or its namesake."""
    column = sheet.columns[i]

    def closeness(k: int) -> tuple[int, ...]:
        clock, group = sheet.columns[k], _group(sheet, k)
        depth = len(group) if column.path.startswith(group) else -1
        shared = set(_WORD.findall(column.path)) & set(_WORD.findall(clock.path))
        return column.times is clock, clocks[k] != Evidence.COUNTER, depth, len(shared)

    fitting = [k for k in clocks if k != i and sheet.rows(k) == sheet.rows(i)]
    return max(fitting, key=closeness, default=None)


def is_remarks(sheet: Sheet, i: int) -> bool:
    """Whether a named column holds words. Numbers with a unit, or among words, do not count."""
    if not (sheet.names[i] and sheet.kind(i) == "U" and is_text(sheet.first(i))):
        return False
    if any(_NUMBER_LIKE.match(cell) for cell in set(sheet.texts(i))):
        return False
    sheet.notices.append(f"left out column {sheet.name(i)!r}, which holds text")
    return True


def is_padding(sheet: Sheet, i: int) -> bool:
    """Whether a column is a saved pandas index, or left by a separator at the end of each row."""
    unnamed = r"Unnamed: \d+" if sheet.lines is None else r"(Unnamed: \d+)?"
    if not re.fullmatch(unnamed, sheet.names[i]):
        return False
    if not (first := sheet.first(i)):
        return True
    if not (any(sheet.names[1:]) and (i == 0 or sheet.names[i] == "Unnamed: 0")):
        return False
    if any(cell != str(k) for k, cell in enumerate(sheet.texts(i), int(first == "1"))):
        sheet.notices.append(f"left out the unnamed column {i}; to use it, choose it by its index")
    return True


def _states(sheet: Sheet, rest: list[int], clocks: dict[int, Evidence]) -> list[int]:
    """Every signal that is no clock. A spare one that has a time serves if there is no other."""
    times = [i for k in [*clocks][:1] for i in time_columns(sheet, k)]
    others = [i for i in clocks if i not in times and clocks[i] != Evidence.CAPITAL_T]
    x = [i for i in rest if not (i in times or is_padding(sheet, i) or i in others)]
    x = [i for i in x if not sheet.columns[i].spare] or [
        i for i in x if sheet.columns[i].path and _own_clock(sheet, i, clocks) is not None
    ]
    if not x and others and not any(sheet.columns[i].role or sheet.columns[i].path for i in others):
        sheet.notices.append(
            f"column {sheet.name(others[0])!r} may be a time, but is the only data"
        )
        return others[:1]
    for i in set(others) - {_own_clock(sheet, i, clocks) for i in x if others}:
        if not (sheet.columns[i].role or sheet.columns[i].spare or is_padding(sheet, i)):
            sheet.notices.append(f"left out column {sheet.name(i)!r}, which is a time too")
    return x


def find_roles(sheet: Sheet, asked: Choices, data: Iterable[int] = ()) -> Roles:
    """The roles that were asked for, and a guess at the others. ``data`` are never guessed at."""
    t, x, u, r = (_chosen(sheet, keys) for keys in asked[:4])
    if len(t) > 1:
        raise ValueError(f"time must be one column, not {len(t)}")
    for twice in [i for i, count in Counter(t + x + u + r).items() if count > 1]:
        raise ValueError(f"column {sheet.name(twice)!r} is chosen twice; give it one role")
    columns, taken = sheet.columns, {*t, *x, *u, *r}
    index = [i for i, column in enumerate(columns) if column.role == "index"]
    for _, levels in groupby(index, lambda i: _group(sheet, i)):
        _read_index(sheet, list(levels))
    rest = [i for i, c in enumerate(columns) if i not in taken and c.role not in ("run", "index")]
    alone = len(columns) - len(index) == 1
    free = [i for i in rest if columns[i].role or not (alone or i in data)]
    free = [i for i in free if columns[i].path or not (columns[i].spare or (t and x))]
    clocks = dict.fromkeys(t, Evidence.STATED) | _clocks(sheet, free, bool(asked.uneven))
    for i in [i for i in free if not clocks and TIME_NAME.fullmatch(sheet.names[i])][:1]:
        if sheet.names[i].split(" ")[0] != "T":
            sheet.notices.append(
                f"column {sheet.names[i]!r} does not rise like a clock, so it is not the time; if "
                "it is, sort by it and give it to read_table as time (--time)"
            )
    x = _states(sheet, rest, clocks) if asked.states is None else x
    if not x:
        raise ValueError(f"no column is left for the states; {CHOOSE}")
    # A time that was asked for overrules the file's own, unless it is one of them.
    usable = clocks
    if t and (columns[t[0]].times or not (columns[t[0]].path and is_time_name(_leaf(sheet, t[0])))):
        usable = {t[0]: Evidence.STATED}
    own = {i: k for i in u + x if (k := _own_clock(sheet, i, usable)) is not None}
    for i in [i for i, k in own.items() if not columns[i].path.startswith(_group(sheet, k))][:1]:
        borrowed = f"is taken to be at the rate of {columns[own[i]].path!r}"
        sheet.notices.append(f"{columns[i].path!r} has no time in its group, and {borrowed}")
    unfit = t or [i for i in clocks if asked.states is None and not columns[i].spare]
    beside = [i for i in range(len(columns)) if sheet.rows(i) == sheet.rows(x[0])]
    marks = [i for i in beside if columns[i].role == "run" and i not in taken]
    marks = r or [i for i in marks if _group(sheet, i) == _group(sheet, x[0])]
    free = [i for i in set(rest) & set(beside) if i not in data and i not in clocks]
    return Roles(x, u, marks, sorted(free), next(iter([*own.values(), *unfit]), None), clocks, own)
