"""A column of numbers, dates or times of day as a time axis."""

import re
import warnings
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._io.cells import CLOCK, DATE, TIME_UNIT, is_text, unit_in
from .._io.columns import Column, note
from .spacing import DAY, elapsed, is_even, ticks

Rows = slice | np.ndarray
_DAY_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b,?(.*)", re.S)
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|[-+]\d\d:?\d{0,2})$")


class Clock(NamedTuple):
    stamps: Any  # an array of numbers or of cftime's dates, or a pandas index
    unit: str = "s"
    local: Any = None  # the wall-clock readings of dates that were converted to UTC

    @property
    def time(self) -> np.ndarray:
        """Numbers as they are, and dates as seconds since the first."""
        return elapsed(self.stamps, 0 if self.stamps.dtype.kind in "if" else self.stamps[0])

    def ticks(self, rows: Rows = slice(None)) -> np.ndarray:
        return ticks(self.stamps[rows], None if self.local is None else self.local[rows])


def time_columns(columns: list[Column], time: Column) -> list[Column]:
    """The time's column, with its neighbour if the two hold a date and a time of day."""
    for date, hour in pairwise(columns):
        if (
            time in (date, hour)
            and CLOCK.fullmatch(hour.first)
            and DATE.fullmatch(date.first)
            and ":" not in date.first
        ):
            return [date, hour]
    return [time]


def _year_first(cell: str, dayfirst: bool) -> str:
    """A date that pandas cannot take in the wrong order, or "" for what is no date."""
    if not (match := _DAY_MONTH.fullmatch(cell)):
        return cell if DATE.fullmatch(cell) else ""
    a, b, year, rest = match.groups()
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    day, month = (a, b) if dayfirst else (b, a)
    # pandas would quietly swap an impossible month with the day.
    return (
        f"{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 and DATE.fullmatch(cell) else ""
    )


def _parse(cells: list[str]) -> Any:
    """Dates in UTC, with NaT for what is not one."""
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        if any(cells[row] for row in np.flatnonzero(stamps.isna())):
            # "Jan-24" would become the 24th of January in the year 1.
            cells = [re.sub(r"^([A-Za-z]+)[- ](\d\d)$", r"1 \1 \2", cell) for cell in cells]
            stamps = pd.to_datetime(cells, format="mixed", utc=True, errors="coerce")
    return stamps


def _seconds(cell: str) -> float:
    """Seconds in h:mm, h:mm:ss or m:ss.f, or NaN."""
    if day := re.fullmatch(r"1900-01-(\d\d) ?(.*)", cell):  # Excel's time of day, beyond a day
        cell = f"{day[1]} days {day[2] or '0:00'}"
    if not CLOCK.fullmatch(cell):
        return np.nan
    parts = [float(part) for part in re.findall(r"-?[\d.]+", cell)]
    days = parts.pop(0) if "day" in cell.lower() else 0
    if len(parts) == 2:
        parts.insert(0 if "." in cell else 2, 0)
    if cell[-1] in "mM":
        parts[0] = parts[0] % 12 + 12 * (cell[-2] in "pP")
    return ((days * 24 + parts[0]) * 60 + parts[1]) * 60 + parts[2]


def _stored_dates(column: Column, keep: Rows) -> Clock:
    import pandas as pd

    stamps = column.cells
    try:
        if isinstance(stamps, np.ndarray):
            stamps = pd.Index(stamps.astype(stamps.dtype.newbyteorder("=")))
        stamps.as_unit("us")  # raises for years that no calendar arithmetic can take
        return Clock(stamps[keep])
    except (ValueError, OverflowError, TypeError, NotImplementedError):
        raise ValueError(f"column {column.name!r} has unusable dates; use seconds") from None


def _numbers(column: Column, keep: Rows) -> Clock:
    if column.kind == "U" and is_text(column.first):
        way_out = "time needs numbers or dates such as 2024-01-31 12:00:00"
        raise column.bad_cell(column.missing.argmin(), f"is not a number; {way_out}")
    t, unit = column.numbers[keep], column.unit or unit_in(column.name)
    counts = TIME_UNIT.fullmatch(unit) or re.search("tick|count|milli|micro", column.name, re.I)
    if not counts and np.all((t > 1800e4) & (t < 2200e4)) and np.all(t % 1 == 0):  # 20240131
        stamps = _parse([f"{day:.0f}" for day in t])
        if not stamps.hasnans:
            if np.all(np.diff(t) == 1):
                note(f"read {t[0]:.0f} as a date; if it counts, name its unit")
            return Clock(stamps)
    # Whole numbers stay whole, since a float would round nanoseconds.
    if column.kind in "iu" or (column.kind == "U" and t.max() > 2**53):
        with suppress(ValueError, OverflowError):
            return Clock(
                np.array([*column.cells] if column.kind == "U" else column.cells, np.int64)[keep],
                unit,
            )
    return Clock(column.cells[keep] if column.cells.dtype == np.float16 else t, unit)


def _dates(column: Column, rows: np.ndarray, cells: list[str], dayfirst: bool | None) -> Clock:
    """Where the day or the month may be first, the order that gives dates, or else even ones."""
    orders = [True, False] if dayfirst is None and _DAY_MONTH.match(cells[0]) else [bool(dayfirst)]
    clocks, failed = {}, []
    for order in orders:
        spelled = [_year_first(cell, order) for cell in cells]
        if (stamps := _parse(spelled)).hasnans:
            failed.append(rows[stamps.isna()])
        elif _OFFSET.search(cells[0]):
            local = _parse([_OFFSET.sub(r"\1", cell) for cell in spelled])
            clocks[order] = Clock(stamps, "s", local.tz_localize(None))
        else:
            clocks[order] = Clock(stamps)
    if not clocks:
        problem = (
            "is not a date; mend it, delete that row, or check dayfirst (--dayfirst, --monthfirst)"
        )
        raise column.bad_cell(min(failed, key=len)[0], problem)
    if len(clocks) == 1 or np.array_equal(clocks[True].time, clocks[False].time):
        return clocks.popitem()[1]
    even = [order for order in clocks if is_even(clocks[order].ticks())]
    if len(even) != 1:
        hint = "give read_table dayfirst=True or False (--dayfirst, --monthfirst)"
        raise column.bad_cell(rows[1], f"may have the day or the month first; {hint}")
    note(f"read dates {'day' if even[0] else 'month'} first, which makes them even")
    return clocks[even[0]]


def read_clock(columns: list[Column], column: Column, keep: Rows, dayfirst: bool | None) -> Clock:
    """The times of the rows in ``keep``."""
    if not column.dated:
        return _numbers(column, keep)
    if column.kind != "U":
        return Clock(column.cells[keep]) if column.kind == "O" else _stored_dates(column, keep)
    rows = np.arange(column.size)[keep]
    for row in rows[column.missing[keep]]:
        raise column.bad_cell(row, "is missing; fill it in")
    parts = zip(*(part.cells for part in time_columns(columns, column)), strict=True)
    joined = np.array([*map(" ".join, parts)], object)[keep]
    cells = [re.sub(r"(:\d\d),", r"\1.", cell) if "," in cell else cell.strip() for cell in joined]
    if not CLOCK.fullmatch(cells[0]):
        return _dates(column, rows, cells, dayfirst)
    if re.fullmatch(r"\d+:\d\d", cells[0]):
        note(f"read times such as {cells[0]!r} as hours and minutes")
    t = np.array([*map(_seconds, cells)])
    for row in rows[~np.isfinite(t)]:
        raise column.bad_cell(row, "is not a time such as 12:00:00; mend it")
    if t.max() < DAY:
        t += DAY * np.cumsum(np.diff(t, prepend=t[0]) < -DAY / 2)  # past midnight
    return Clock(np.rint(1e9 * t).astype("m8[ns]"))
