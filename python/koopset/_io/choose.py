"""Decide which columns are time, inputs and states."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from .cells import TIME_NAME, TIME_UNIT, is_text, is_time_name
from .dates import holds_dates
from .sheet import Sheet, listing

Columns = str | int | Iterable[str | int] | None
# "#" starts a spreadsheet's error values.
_NUMBER_LIKE = re.compile(r"\W*(?:\d|(?:inf|true|false)$)|#", re.I)


def _within(sheet: Sheet, key: str) -> list[int]:
    """The columns of a nested variable such as "rig.pos" or "/rig/pos", or the signals of "rig"."""
    key = key.strip("/").replace("/", ".")
    paths = [column.path for column in sheet.columns]
    found = [i for i, path in enumerate(paths) if key and key in (path, path.rpartition("[")[0])]
    inside = [i for i, path in enumerate(paths) if path.startswith(f"{key}.")]
    signals = [i for i in inside if not is_time_name(sheet.names[i])]
    return found or [i for i in signals if sheet.columns[i].role != "spare"] or signals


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


def find(sheet: Sheet, keys: Columns) -> list[int]:
    if keys is None:
        return []
    several = [keys] if isinstance(keys, str) or not isinstance(keys, Iterable) else keys
    counts = Counter(sheet.names)  # spares a field's thousands of names a search each
    exact = {name: [i] for i, name in enumerate(sheet.names) if name and counts[name] == 1}
    return [
        i for key in several for i in (isinstance(key, str) and exact.get(key)) or _find(sheet, key)
    ]


def _is_temperature(sheet: Sheet, i: int) -> bool:
    return sheet.names[i].split(" ")[0] == "T"  # usually


def is_named_time(sheet: Sheet, i: int) -> bool:
    """Whether a column is called the time, and not only something like it."""
    leaf = sheet.names[i].rpartition(".")[2] if sheet.columns[i].path else sheet.names[i]
    return sheet.columns[i].role in ("time", "counter") or bool(TIME_NAME.fullmatch(leaf))


def _may_be_time(sheet: Sheet, i: int) -> bool:
    in_seconds = i == 0 and TIME_UNIT.fullmatch(sheet.columns[i].unit)
    return bool(is_named_time(sheet, i) or is_time_name(sheet.names[i]) or in_seconds)


def _advances(sheet: Sheet, i: int) -> bool:
    """Whether a column rises, or under a plain name does so but for restarts or its order."""
    try:
        t = sheet.numbers(i)
    except ValueError:
        return False
    steps = np.diff(t[~np.isnan(t)] / 4)  # scaled, so that nothing overflows
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    if _is_temperature(sheet, i) or not _may_be_time(sheet, i):
        return bool(rises and not falls and is_named_time(sheet, i))
    if is_named_time(sheet, i):
        repeats = rises > falls and 2 * len(np.unique(t)) <= len(t)  # in short runs
        return bool(rises > 4 * falls or repeats or (falls > 1 and not rises))
    return bool(rises > 4 * falls and 2 * rises > len(steps))


def guess_time(sheet: Sheet, free: list[int], notices: list[str]) -> list[int]:
    """The columns that are plainly time, the likeliest first."""

    def doubt(i: int) -> tuple[bool, ...]:
        role, named = sheet.columns[i].role, is_named_time(sheet, i)
        return role != "time", role == "counter", _is_temperature(sheet, i), not named

    found = [
        i
        for i in sorted(free, key=doubt)
        if sheet.columns[i].role in ("time", "counter")
        or holds_dates(sheet, i)
        or (_may_be_time(sheet, i) and _advances(sheet, i))
    ]
    for i in [i for i in free if not found and is_named_time(sheet, i)][:1]:
        if not _is_temperature(sheet, i):
            notices.append(f"column {sheet.names[i]!r} does not increase, so it is not the time")
    return found


def is_other_time(sheet: Sheet, i: int, notices: list[str]) -> bool:
    """Whether a column that ``guess_time`` found, beside the time, is to be left out."""
    if _is_temperature(sheet, i):
        return False
    if not (is_named_time(sheet, i) or holds_dates(sheet, i)):
        low, usual, high = np.nanquantile(np.diff(sheet.numbers(i) / 4), [0.25, 0.5, 0.75])
        if not high - low < usual / 4:
            notices.append(
                f"column {sheet.name(i)!r} is used as a state, although it may be a time"
            )
            return False
    if not sheet.columns[i].role:
        notices.append(f"left out column {sheet.name(i)!r}, which is a time too")
    return True


def note_ramps(sheet: Sheet, columns: list[int], values: np.ndarray, notices: list[str]) -> None:
    """Point out a state that may be the time under an unknown name."""
    steps = np.diff(values / 4, axis=0)
    if len(steps) < 4:
        return
    least, most = steps.min(axis=0), steps.max(axis=0)
    even = (most > 0) & (most <= 1.05 * least)
    # With jitter and gaps, a clock still keeps its pace from the first half to the second.
    early, late = (np.median(half[:, 0]) for half in np.array_split(steps, 2))
    steady = len(steps) >= 20 and least[0] >= 0 < early and 0.7 * early < late < 1.4 * early
    for k in np.flatnonzero(even)[:1] if even.any() else [0] * bool(steady):
        notices.append(
            f"column {sheet.name(columns[k])!r} rises {'evenly' if even[k] else 'steadily'} but is "
            "used as a state; if it is the time, give it as time (--time)"
        )


def is_remarks(sheet: Sheet, i: int, notices: list[str]) -> bool:
    """Whether a named column holds words. Numbers with a unit, or among words, do not count."""
    if not (sheet.names[i] and sheet.kind(i) == "U" and is_text(sheet.first(i))):
        return False
    if any(_NUMBER_LIKE.match(cell) for cell in set(sheet.texts(i))):
        return False
    notices.append(f"left out column {sheet.name(i)!r}, which holds text")
    return True


def is_padding(sheet: Sheet, i: int, notices: list[str]) -> bool:
    """Whether a column is a saved pandas index, or left by a separator at the end of each row."""
    unnamed = r"Unnamed: \d+" if sheet.lines is None else r"(Unnamed: \d+)?"
    if not re.fullmatch(unnamed, sheet.names[i]):
        return False
    if not sheet.first(i):
        return True
    if not (any(sheet.names[1:]) and (i == 0 or sheet.names[i] == "Unnamed: 0")):
        return False
    with suppress(ValueError):
        index = sheet.numbers(i)
        if np.all(index[1:] == index[:-1] + 1):
            return True
    notices.append(f"left out the unnamed column {i}; to use it, give its index as time or a state")
    return True
