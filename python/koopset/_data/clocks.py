"""A column of numbers, dates or times of day as a time axis."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._io.cells import CLOCK, DATE, MISSING, TIME_UNIT, unit_in
from .._io.sheet import Sheet
from .spacing import DAY, Ticks, elapsed, is_even, ticks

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

    def ticks(self, rows: Rows = slice(None)) -> Ticks:
        return ticks(self.stamps[rows], None if self.local is None else self.local[rows])


def holds_dates(sheet: Sheet, i: int) -> bool:
    if sheet.kind(i) != "U":
        return sheet.kind(i) in "mM" or hasattr(sheet.columns[i].cells[0], "calendar")
    return bool(DATE.fullmatch(first := sheet.first(i)) or CLOCK.fullmatch(first))


def time_columns(sheet: Sheet, i: int) -> list[int]:
    """Column ``i``, with its neighbour if the two hold a date and a time of day."""
    for date in (i, i - 1):
        if 0 <= date < len(sheet.names) - 1 and CLOCK.fullmatch(sheet.first(date + 1)):
            first = sheet.first(date)
            if DATE.fullmatch(first) and ":" not in first:
                return [date, date + 1]
    return [i]


def _year_first(cell: str, dayfirst: bool) -> str:
    if not (match := _DAY_MONTH.fullmatch(cell)):
        return cell
    a, b, year, rest = match.groups()
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    day, month = (a, b) if dayfirst else (b, a)
    # pandas would quietly swap an impossible month with the day.
    return f"{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 else ""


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


def _clock(cell: str) -> float:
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


def _stored_dates(sheet: Sheet, i: int, keep: Rows) -> Clock:
    import pandas as pd

    stamps = sheet.columns[i].cells
    try:
        if isinstance(stamps, np.ndarray):
            stamps = pd.Index(stamps.astype(stamps.dtype.newbyteorder("=")))
        stamps.as_unit("us")  # raises for years that no calendar arithmetic can take
        return Clock(stamps[keep])
    except (ValueError, OverflowError, TypeError, NotImplementedError):
        raise ValueError(f"column {sheet.name(i)!r} has unusable dates; use seconds") from None


def _numbers(sheet: Sheet, i: int, keep: Rows) -> Clock:
    t = sheet.numbers(i, "time needs numbers or dates such as 2024-01-31 12:00:00")[keep]
    cells, unit = sheet.columns[i].cells, sheet.columns[i].unit or unit_in(sheet.names[i])
    counts = TIME_UNIT.fullmatch(unit) or re.search("tick|count|milli|micro", sheet.names[i], re.I)
    if not counts and np.all((t > 1800e4) & (t < 2200e4)) and np.all(t % 1 == 0):
        stamps = _parse([f"{day:.0f}" for day in t])
        if not stamps.hasnans:
            if np.all(np.diff(t) == 1):
                sheet.notices.append(f"read {t[0]:.0f} as a date; if it counts, name its unit")
            return Clock(stamps)
    if sheet.kind(i) == "U" and 2**53 < t.max() < 2**63:  # nanoseconds, which a float would round
        texts = np.array(list(cells))[keep]
        return Clock(texts.astype(np.int64) if np.char.isdecimal(texts).all() else t, unit)
    if sheet.kind(i) in "iu":
        return Clock(cells[keep].astype(np.int64), unit)
    return Clock(cells[keep] if sheet.kind(i) == "f" and cells.itemsize == 2 else t, unit)


def read_clock(sheet: Sheet, i: int, keep: Rows, dayfirst: bool | None) -> Clock:
    """The times of the rows in ``keep``."""
    if sheet.kind(i) in "mM":
        return _stored_dates(sheet, i, keep)
    if not holds_dates(sheet, i):
        return _numbers(sheet, i, keep)
    if sheet.kind(i) == "O":
        return Clock(sheet.columns[i].cells[keep])

    keep = np.arange(sheet.rows(i))[keep]
    joined = list(map(" ".join, zip(*map(sheet.texts, time_columns(sheet, i)), strict=True)))
    cells = [joined[row].strip() for row in keep.tolist()]
    cells = [re.sub(r"(:\d\d),", r"\1.", cell) if "," in cell else cell for cell in cells]

    def check(bad: np.ndarray, problem: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            missing = cells[row].lower() in MISSING
            raise sheet.bad_cell(i, keep[row], "is missing; fill it in" if missing else problem)

    if CLOCK.fullmatch(cells[0]):
        if re.fullmatch(r"\d+:\d\d", cells[0]):
            sheet.notices.append(f"read times such as {cells[0]!r} as hours and minutes")
        t = np.array([_clock(cell) for cell in cells])
        check(~np.isfinite(t), "is not a time such as 12:00:00; mend it")
        if t.max() < DAY:
            t += DAY * np.cumsum(np.diff(t, prepend=t[0]) < -DAY / 2)  # past midnight
        return Clock(np.rint(1e9 * t).astype("m8[ns]"))

    undated = np.array([not DATE.fullmatch(cell) for cell in cells])
    check(undated, "is not a date; mend it or delete that row")
    orders = [True, False] if dayfirst is None and _DAY_MONTH.match(cells[0]) else [bool(dayfirst)]
    spelled = {order: [_year_first(cell, order) for cell in cells] for order in orders}
    parsed = {order: _parse(spelled[order]) for order in orders}
    orders.sort(key=lambda order: parsed[order].isna().sum())
    problem = "is not a date; mend it, or check dayfirst (--dayfirst, --monthfirst)"
    check(parsed[orders[0]].isna(), problem)
    orders = [order for order in orders if not parsed[order].hasnans]

    def reading(order: bool) -> Clock:
        local = None
        if _OFFSET.search(cells[0]):
            local = _parse([_OFFSET.sub(r"\1", cell) for cell in spelled[order]]).tz_localize(None)
        return Clock(parsed[order], "s", local)

    if len(orders) == 1 or np.array_equal(reading(True).time, reading(False).time):
        return reading(orders[0])
    even = [order for order in orders if is_even(reading(order).ticks())]
    if len(even) != 1:
        hint = "give read_table dayfirst=True or False (--dayfirst, --monthfirst)"
        raise sheet.bad_cell(i, keep[1], f"may have the day or the month first; {hint}")
    sheet.notices.append(f"read dates {'day' if even[0] else 'month'} first, which makes them even")
    return reading(even[0])
