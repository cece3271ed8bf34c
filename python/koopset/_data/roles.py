"""Which index levels and columns of a frame hold its time and mark its runs."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from .._io import is_run_name, is_time_name
from .stamps import as_stamps, holds_dates, is_smooth, rises

Rows = slice | np.ndarray
_MOST_COLUMNS = 512
_PLAIN_TIME = re.compile("time|date", re.I)
_COUNTER = re.compile(r"(time_?)?steps?|frame|sample|iter(ation)?|index|k|Unnamed: 0", re.I)
_CALENDAR = re.compile(r"(year|quarter|month|week|day|date|hour|minute|second|time)s?", re.I)


@dataclass
class Roles:
    time: Any = None  # a pandas Index
    counter: Any = None  # an index of whole numbers that is not known to be time
    firm: bool = True  # whether uneven stamps are an error, or merely not the time
    dt: float | None = None  # if it is known already
    runs: list[Rows] = field(default_factory=lambda: [slice(None)])
    keys: list[Any] | None = None  # a label for each run
    taken: list[int] = field(default_factory=list)  # the columns that hold these
    notices: list[str] = field(default_factory=list)


def blocks(starts: np.ndarray, rows: int) -> list[Rows]:
    edges = [0, *starts.tolist(), rows]
    return [slice(*edge) for edge in pairwise(edges)]


def _grouped(labels: Any, time: Any) -> tuple[list[Rows], list[Any]]:
    """The rows of each label. Runs may be interleaved only if they share a time."""
    codes, keys = labels.factorize(use_na_sentinel=False)
    starts = np.flatnonzero(np.diff(codes)) + 1
    if len(starts) + 1 == len(keys) or (time is not None and rises(time).all()):
        return blocks(starts, len(codes)), [keys[k] for k in codes[[0, *starts]]]
    order = np.argsort(codes, kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(codes))[:-1])), list(keys)


def _names_steps(name: Any) -> bool:
    return is_time_name(name) or bool(_COUNTER.fullmatch(str(name)))


def _is_ordered(level: Any) -> bool:
    return as_stamps(level) is not None


def _read_index(index: Any, roles: Roles) -> None:
    import pandas as pd

    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if len(levels) > 1 and all(_CALENDAR.fullmatch(str(level.name)) for level in levels):
        if holds_dates(levels[0]):
            roles.notices.append(
                f"the rows are read as one run; if each {levels[0].name} is a run of its own, "
                "pass data.groupby(level=0)"
            )
        return  # such as (year, month), which is one run
    if len(levels) == 1 and is_run_name(index.name) and not index.is_unique:
        roles.runs, roles.keys = _grouped(index, None)
        return
    ranks = [
        (holds_dates(v) or _names_steps(v.name), not is_run_name(v.name), _is_ordered(v), k)
        for k, v in enumerate(levels)
    ]
    clock = levels.pop(position := max(ranks)[-1])
    stamps = as_stamps(clock)
    roles.firm = clock.dtype.kind in "iuf" or holds_dates(clock)
    if levels:
        labels = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        if not labels.is_unique:
            roles.runs, roles.keys = _grouped(labels, stamps)
        roles.firm &= len(roles.runs) > 1
        inner = levels[position:] if len(roles.runs) > 1 else []
        if any(_is_ordered(v) and not is_run_name(v.name) for v in inner):
            roles.notices.append(
                f"level {position} of the index is taken as the time, and the others to mark "
                "runs; if the rows are one run, drop the index, or else put the time level last"
            )
    if stamps is not None and stamps.dtype.kind in "iu" and not is_time_name(clock.name):
        roles.counter = stamps
    else:
        roles.time = stamps


def _is_clock(column: Any, roles: Roles) -> bool:
    """Whether a column holds dates, or is called time and mostly rises."""
    name = column.name
    if holds_dates(column):
        return True
    if name == "T" or not is_time_name(name) or (stamps := as_stamps(column)) is None:
        return False
    distinct = stamps.dropna().unique()
    plain = _PLAIN_TIME.match(name)  # others, such as t or travel_time, may be measurements
    if len(distinct) > 1 and rises(distinct).mean() > 0.8:
        if plain or stamps.dtype.kind != "f" or not is_smooth(np.diff(distinct)):
            return True
    elif not plain:
        return False
    roles.notices.append(
        f"column {name!r} does not rise like a clock, so it is used as data; if it is the time, "
        f"sort by it and pass koopset.read_table(data, time={name!r})"
    )
    return False


def _is_counter(column: Any) -> bool:
    if not (_COUNTER.fullmatch(str(column.name)) and column.dtype.kind in "iuf"):
        return False
    distinct = column.dropna().unique()
    return len(distinct) > 2 and np.mean(np.diff(np.asarray(distinct, dtype=float)) == 1) > 0.8


def _take(frame: Any, k: int, roles: Roles, role: str) -> None:
    roles.taken.append(k)
    if not holds_dates(frame.iloc[:, k]):
        roles.notices.append(
            f"column {frame.columns[k]!r} is taken as the {role}, not as data; to choose the "
            f"columns yourself, pass koopset.read_table(data, {role}=..., states=...)"
        )


def _read_clocks(frame: Any, free: list[int], roles: Roles, timed: bool) -> None:
    """No clock is data. The time is the index, or else the column that tells most rows apart."""
    indexed = roles.time is not None
    for k in sorted(free, key=lambda k: not holds_dates(frame.iloc[:, k])):
        column = frame.iloc[:, k]
        if len(roles.taken) + 1 == frame.shape[1]:
            return
        if not ((clock := _is_clock(column, roles)) or _is_counter(column)):
            continue
        if not timed and column.dtype.kind in "iuf":
            roles.notices.append(
                f"column {column.name!r} is used as an input; if it is the time, make it the index"
            )
            continue
        _take(frame, k, roles, "time")
        if not clock:
            roles.counter = as_stamps(column)
        elif roles.time is None or (not indexed and column.nunique() > roles.time.nunique()):
            roles.time, roles.firm = as_stamps(column), True


def _run_column(frame: Any, free: list[int], clock: Any, roles: Roles) -> int | None:
    """A column called run, or any that explains why the time restarts or repeats."""
    broken = clock is not None and not rises(clock).all()
    for k in sorted(free, key=lambda k: not is_run_name(frame.columns[k], plainly=True)):
        labels = frame.iloc[:, k]
        named, plain = is_run_name(labels.name), is_run_name(labels.name, plainly=True)
        if not (named or (broken and labels.dtype.kind not in "fc")):
            continue
        if labels.dtype.kind == "f" and not (labels % 1 == 0).all():
            continue
        runs, keys = _grouped(labels, clock if broken else None)
        if 2 * len(runs) > len(frame) or not (broken or isinstance(runs[0], slice)):
            continue
        if plain or (
            broken
            and len(keys) in (np.sum(~rises(clock)) + 1, clock.value_counts().max())
            and all(rises(clock[rows]).all() for rows in runs)
        ):
            return k
        if named and len(runs) > 1:
            roles.notices.append(
                f"column {labels.name!r} is used as data; if it marks runs, pass "
                f"koopset.read_table(data, run={labels.name!r})"
            )
    return None


def _restarts(clock: Any) -> np.ndarray:
    """The rows at which the time starts again from its first value."""
    starts = np.flatnonzero(rises(clock[::-1])[::-1]) + 1
    again = len(starts) and 2 * len(starts) < len(clock) and (clock[starts] == clock[0]).all()
    return starts if again else starts[:0]


def find_roles(
    frame: Any, free: list[int], runs: list[Rows] | None = None, *, timed: bool = True
) -> Roles:
    """Only the ``free`` columns may be given a role. ``runs`` serve if the frame marks none.

    Unless ``timed``, a column of numbers stays data whatever it is called.
    """
    roles = Roles()
    if len(frame) < 2:
        return roles
    _read_index(frame.index, roles)
    if len(free) > _MOST_COLUMNS:  # a field keeps its time at an edge
        free = free[:8] + free[-8:]
    _read_clocks(frame, free, roles, timed)
    clock = roles.counter if roles.time is None else roles.time
    free = [k for k in free if k not in roles.taken]
    spare = roles.keys is None and frame.shape[1] > len(roles.taken) + 1
    if spare and (k := _run_column(frame, free, clock, roles)) is not None:
        _take(frame, k, roles, "run")
        roles.runs, roles.keys = _grouped(frame.iloc[:, k], clock)
    elif roles.keys is None and runs is not None:
        roles.runs = runs
    elif roles.keys is None and clock is not None and len(starts := _restarts(clock)):
        roles.runs = blocks(starts, len(frame))
        roles.notices.append(
            f"the time or index restarts {len(starts)} times, and each starts a new run; to say "
            "so, pass a list of the runs"
        )
    return roles
