"""Decide which columns are time, inputs and states."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from .cells import TIME_NAME
from .dates import holds_dates
from .sheet import Sheet

Columns = str | int | Iterable[str | int] | None


def _find(sheet: Sheet, key: str | int) -> list[int]:
    names = [sheet.name(i) for i in range(len(sheet.names))]
    if isinstance(key, str):
        loose = [name.strip().casefold() for name in names]
        wanted = key.strip().casefold()
        found = [i for i, name in enumerate(names) if name == key]
        found = found or [i for i, name in enumerate(names) if name == key.strip()]
        matrix = [i for i, name in enumerate(names) if name.rpartition("[")[0] == key]
        if not found and matrix and sheet.lines is None:
            return matrix
        found = found or [i for i, name in enumerate(loose) if name == wanted]
        if len(found) > 1:
            raise ValueError(f"{key!r} matches columns {found}; choose one by its index")
        if found:
            return found
        key = int(wanted) if wanted.isdecimal() else key
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(names):
        return [int(key)]
    listed = ", ".join(map(repr, names[:30])) + ", ..." * (len(names) > 30)
    raise ValueError(f"no column {key!r}; choose from {listed} or 0 to {len(names) - 1}")


def find(sheet: Sheet, keys: Columns) -> list[int]:
    if keys is None:
        return []
    several = [keys] if isinstance(keys, str) or not isinstance(keys, Iterable) else keys
    return [i for key in several for i in _find(sheet, key)]


def guess_time(sheet: Sheet, free: list[int], notices: list[str]) -> list[int]:
    """The first column that is plainly time, if any."""
    named = [i for i in free if TIME_NAME.fullmatch(sheet.names[i])]
    named.sort(key=lambda i: sheet.names[i].split(" ")[0] == "T")  # usually a temperature
    for i in named + free:
        if holds_dates(sheet, i):
            return [i]
        if i in named:
            with suppress(ValueError):
                t = sheet.numbers(i)
                t = t[~np.isnan(t)]
                if len(t) > 1 and t[-1] > t[0] and np.all(t[1:] >= t[:-1]):
                    return [i]
    for i in named[:1]:
        if sheet.names[i].split(" ")[0] != "T":
            notices.append(f"column {sheet.names[i]!r} does not increase, so it is not the time")
    return []


def is_padding(sheet: Sheet, i: int, notices: list[str]) -> bool:
    """Whether a column is a saved pandas index, or left by a separator at the end of each row."""
    if sheet.lines is None or not re.fullmatch(r"(Unnamed: \d+)?", sheet.names[i]):
        return False
    if not sheet.first(i):
        return True
    if not (any(sheet.names[1:]) and (i == 0 or sheet.names[i] == "Unnamed: 0")):
        return False
    with suppress(ValueError):
        if np.all(np.diff(sheet.numbers(i)) == 1):
            return True
    notices.append(f"left out the unnamed column {i}; to use it, give its index as time or a state")
    return True
