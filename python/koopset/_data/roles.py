"""Which index levels and columns of a frame hold its time and mark its runs."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from .._tables import is_run_name, is_time_name

Rows = slice | np.ndarray
_MOST_COLUMNS = 512
_DATES = ("datetime64", "timedelta64", "period", "date", "datetime", "timedelta", "time")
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


def _holds_dates(values: Any) -> bool:
    import pandas as pd

    if values.dtype.kind in "biufc":
        return False
    return values.dtype.kind in "mM" or pd.Index(values).inferred_type in _DATES


def _as_stamps(values: Any) -> Any:
    """An index of numbers or dates that can be ordered, or None."""
    import pandas as pd

    index = pd.Index(values)
    if isinstance(index, pd.IntervalIndex):
        index = index.left
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if index.inferred_type == "time":
        return pd.to_timedelta(index.astype(str))
    if index.dtype.kind in "iuf" and not isinstance(index.dtype, np.dtype):  # masked, or Arrow's
        return pd.Index(index.to_numpy(float, na_value=np.nan) if index.hasnans else index.tolist())
    if index.dtype.kind in "iuf" or _holds_dates(index) or type(index).__name__ == "CFTimeIndex":
        return index
    if index.inferred_type == "string" and re.match(r"\d{4}-\d\d", str(index[0])):
        with suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601", utc=True)
    return None


def _rises(time: Any) -> np.ndarray:
    import pandas as pd

    return pd.array(time[1:] > time[:-1], dtype="boolean").to_numpy(bool, na_value=False)


def blocks(starts: np.ndarray, rows: int) -> list[Rows]:
    edges = [0, *starts.tolist(), rows]
    return [slice(*edge) for edge in pairwise(edges)]


def _grouped(labels: Any, time: Any) -> tuple[list[Rows], list[Any]]:
    """The rows of each label. Runs may be interleaved only if they share a time."""
    codes, keys = labels.factorize(use_na_sentinel=False)
    starts = np.flatnonzero(np.diff(codes)) + 1
    if len(starts) + 1 == len(keys) or (time is not None and _rises(time).all()):
        return blocks(starts, len(codes)), [keys[k] for k in codes[[0, *starts]]]
    order = np.argsort(codes, kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(codes))[:-1])), list(keys)


def is_smooth(steps: np.ndarray) -> bool:
    """Whether steps change gradually, as a state's do. A clock's are even, or jump at random."""
    spread = np.median(np.abs(steps - np.median(steps)))
    varies = spread > 1e-6 * np.abs(steps).max()
    return bool(len(steps) > 2 and varies and np.median(np.abs(np.diff(steps))) < spread / 3)


def _read_index(index: Any, roles: Roles) -> None:
    import pandas as pd

    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if len(levels) > 1 and all(_CALENDAR.fullmatch(str(level.name)) for level in levels):
        return  # such as (year, month), which is one run
    if len(levels) == 1 and is_run_name(index.name) and not index.is_unique:
        roles.runs, roles.keys = _grouped(index, None)
        return
    ranks = [
        (_holds_dates(v), is_time_name(v.name), not is_run_name(v.name), k)
        for k, v in enumerate(levels)
    ]
    clock = levels.pop(max(ranks)[-1])
    stamps = _as_stamps(clock)
    roles.firm = clock.dtype.kind in "iuf" or _holds_dates(clock)
    if levels:
        labels = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        if not labels.is_unique:
            roles.runs, roles.keys = _grouped(labels, stamps)
    if stamps is not None and stamps.dtype.kind in "iu" and not is_time_name(clock.name):
        roles.counter = stamps
    else:
        roles.time = stamps


def _is_clock(column: Any, roles: Roles) -> bool:
    """Whether a column holds dates, or is called time and mostly rises."""
    name = column.name
    if _holds_dates(column):
        return True
    if name == "T" or not is_time_name(name) or (stamps := _as_stamps(column)) is None:
        return False
    distinct = stamps.dropna().unique()
    plain = _PLAIN_TIME.match(name)  # others, such as t or travel_time, may be measurements
    if len(distinct) > 1 and _rises(distinct).mean() > 0.8:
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
    if not _holds_dates(frame.iloc[:, k]):
        roles.notices.append(
            f"column {frame.columns[k]!r} is taken as the {role}, not as data; to choose the "
            f"columns yourself, pass koopset.read_table(data, {role}=..., states=...)"
        )


def _read_clocks(frame: Any, free: list[int], roles: Roles, timed: bool) -> None:
    """No clock is data. The time is the index, or else the first column of dates or of times."""
    for k in sorted(free, key=lambda k: not _holds_dates(frame.iloc[:, k])):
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
            roles.counter = _as_stamps(column)
        elif roles.time is None:
            roles.time, roles.firm = _as_stamps(column), True


def _run_column(frame: Any, free: list[int], clock: Any, roles: Roles) -> int | None:
    """A column called run, or any that explains why the time restarts or repeats."""
    broken = clock is not None and not _rises(clock).all()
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
            and len(keys) in (np.sum(~_rises(clock)) + 1, clock.value_counts().max())
            and all(_rises(clock[rows]).all() for rows in runs)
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
    starts = np.flatnonzero(_rises(clock[::-1])[::-1]) + 1
    again = len(starts) and 2 * len(starts) < len(clock) and (clock[starts] == clock[0]).all()
    return starts if again else starts[:0]


def find_roles(frame: Any, free: list[int], runs: list[Rows] | None, *, timed: bool) -> Roles:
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
