"""Decide which columns are time, inputs and states."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from .cells import TIME_NAME, is_text
from .dates import holds_dates
from .sheet import Sheet, listing

Columns = str | int | Iterable[str | int] | None
# "#" starts a spreadsheet's error values.
_NUMBER_LIKE = re.compile(r"\W*(?:\d|(?:inf|true|false)$)|#", re.I)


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
        if not found and sheet.lines is not None:  # "angle" for "Angle (rad)"
            found = [i for i, n in enumerate(loose) if re.split(r"[(\[]", n)[0].strip() == wanted]
        if len(found) > 1:
            raise ValueError(f"{key!r} matches columns {found}; choose one by its index")
        if found:
            return found
        key = int(wanted) if wanted.isdecimal() else key
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(names):
        return [int(key)]
    listed = listing([repr(name) for name in names])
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


def note_ramp(sheet: Sheet, i: int, values: np.ndarray, notices: list[str]) -> None:
    """Point out a state that may be the time under an unknown name."""
    steps = np.diff(values / 4)  # scaled, so that nothing overflows
    if len(steps) >= 4 and 0 < steps.max() <= 1.05 * steps.min():
        notices.append(
            f"column {sheet.name(i)!r} rises evenly but is used as a state; "
            "if it is the time, give it as time (--time)"
        )


def is_remarks(sheet: Sheet, i: int, notices: list[str]) -> bool:
    """Whether a named column holds words. Numbers with a unit, or among words, do not count."""
    if not (sheet.names[i] and is_text(sheet.first(i))):
        return False
    if sheet.lines is None and (
        sheet.columns[i].dtype.kind not in "SU" or sheet.columns[i].ndim > 1
    ):
        return False
    if any(_NUMBER_LIKE.match(cell) for cell in set(sheet.texts(i))):
        return False
    notices.append(f"left out column {sheet.name(i)!r}, which holds text")
    return True


def is_padding(sheet: Sheet, i: int, notices: list[str]) -> bool:
    """Whether a column is a saved pandas index, or left by a separator at the end of each row."""
    if sheet.lines is None or not re.fullmatch(r"(Unnamed: \d+)?", sheet.names[i]):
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
