"""Time stamps of any kind as numbers, on the calendar that makes regular ones even."""

import datetime
from typing import Any, NamedTuple

import numpy as np

DAY = 86400
MONTH = 365.25 * DAY / 12


class Ticks(NamedTuple):
    t: np.ndarray
    size: float = 1.0  # of one tick, in seconds where the stamps are dates
    unit: str = ""  # for messages, where it is not the stamps' own


def seconds(stamps: Any) -> np.ndarray:
    """Seconds since the first of some pandas dates or durations."""
    return (stamps - stamps[0]).to_numpy() / np.timedelta64(1, "s")


def _months(year: Any, month: Any) -> Ticks:
    return Ticks(12.0 * np.asarray(year) + np.asarray(month), MONTH, "months")


def _working_days(days: np.ndarray) -> Ticks | None:
    """A count that passes over the weekdays on which nothing is ever logged."""
    worked = np.isin(np.arange(7), (days.astype(np.int64) + 3) % 7)  # 1970 began on a Thursday
    # Any other week than Monday to Friday must repeat, to be told from a lost day.
    repeats = (days[-1] - days[0]).astype(int) >= 21 and 4 <= worked.sum() < 7
    if not (repeats or worked.tolist() == [True] * 5 + [False] * 2):
        return None
    return Ticks(np.busday_count(days[0], days, worked).astype(float), DAY, "working days")


def _by_rule(stamps: Any) -> Ticks | None:
    """A count of the rows, if pandas knows a rule that gives them, such as one with holidays."""
    from pandas import date_range, offsets

    rule = stamps.freq
    if rule is None and len(stamps) > 16 and (stamps[1] - stamps[0]).total_seconds() >= 3600:
        office = date_range(stamps[0], periods=17, freq=offsets.BusinessHour())
        if (office == stamps[:17]).all():
            office = date_range(stamps[0], periods=len(stamps), freq=office.freq)
            rule = office.freq if (office == stamps).all() else None
    sizes = {
        offsets.BusinessDay: DAY,
        offsets.BusinessHour: 3600,
        offsets.SemiMonthBegin: MONTH / 2,
        offsets.SemiMonthEnd: MONTH / 2,
        offsets.WeekOfMonth: MONTH,
        offsets.LastWeekOfMonth: MONTH,
        offsets.CustomBusinessMonthBegin: MONTH,
        offsets.CustomBusinessMonthEnd: MONTH,
        offsets.FY5253Quarter: 3 * MONTH,
        offsets.FY5253: 12 * MONTH,
    }
    size = next((size for kind, size in sizes.items() if isinstance(rule, kind)), None)
    if size is None:
        return None
    return Ticks(rule.n * np.arange(len(stamps), dtype=float), size)


def _dates(stamps: Any, local: Any) -> Ticks:
    if stamps.hasnans:
        return Ticks(np.where(stamps.isna(), np.nan, 0))
    if ruled := _by_rule(stamps):
        return ruled
    wall, months = seconds(local), _months(local.year, local.month)
    steps = np.diff(wall)
    if np.all(np.diff(months.t) > 0):  # perhaps each month's first or last working day
        spread = min(np.ptp(local.day), np.ptp(local.days_in_month - local.day))
        if spread == 0 or (spread <= 3 and np.ptp(steps) > 0):
            return months
    daily = not np.any(steps % DAY)
    if daily and np.median(steps) == DAY:
        return _working_days(local.to_numpy().astype("M8[D]")) or Ticks(wall)
    # Across a daylight-saving change, long steps are even on the wall clock only.
    on_the_wall = daily or (
        steps.min() >= 2 * 3600 and np.ptp(steps) < np.ptp(np.diff(seconds(stamps)))
    )
    return Ticks(wall if on_the_wall and steps.all() else seconds(stamps))


def _objects(stamps: np.ndarray) -> Ticks | None:
    """Times of day, and the dates of climate models' calendars, which pandas does not hold."""
    if isinstance(stamps[0], datetime.time):
        t = np.array(
            [3600 * s.hour + 60 * s.minute + s.second + s.microsecond / 1e6 for s in stamps]
        )
        return Ticks(past_midnight(t))
    if not hasattr(stamps[0], "calendar"):
        return None
    t = np.array([(stamp - stamps[0]).total_seconds() for stamp in stamps])
    months = _months([s.year for s in stamps], [s.month for s in stamps])
    monthly = np.all(np.diff(months.t) > 0) and np.ptp([s.day for s in stamps]) <= 3
    return months if monthly else Ticks(t)


def past_midnight(t: np.ndarray) -> np.ndarray:
    """Seconds since the first of some times of day."""
    return np.round(t - t[0] + DAY * np.cumsum(np.diff(t, prepend=t[0]) < -DAY / 2), 9)


def ticks(times: Any, local: Any = None) -> Ticks:
    """``local`` holds the wall-clock readings of dates that were converted to UTC."""
    plain = np.asarray(times)
    if plain.dtype.kind in "iu" and len(plain) and plain.max() > 2**53:  # nanoseconds since 1970
        plain = plain.astype(np.int64) - plain.astype(np.int64)[0]
    if len(plain) < 2 or plain.dtype.kind in "biuf":
        return Ticks(plain.astype(float) if len(plain) > 1 else np.zeros(len(plain)))
    if plain.dtype.kind == "O" and (found := _objects(plain)):
        return found
    import pandas as pd

    native = isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)
    stamps = times if native else pd.Index(plain).infer_objects()
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    if isinstance(stamps, pd.TimedeltaIndex):
        return Ticks(seconds(stamps))
    try:
        if not isinstance(stamps, pd.DatetimeIndex):
            numbers = pd.to_numeric(stamps, errors="coerce")
            if stamps.inferred_type not in ("date", "datetime") and numbers.notna().any():
                return Ticks(numbers.to_numpy(float, na_value=np.nan))
            local = pd.DatetimeIndex([pd.Timestamp(stamp).tz_localize(None) for stamp in stamps])
            stamps = pd.to_datetime(stamps, utc=True, format="ISO8601")
    except (TypeError, ValueError):
        raise ValueError(
            f"time stamps such as {plain[0]!r} are not numbers or ISO dates; convert them, or "
            "pass the data through koopset.read_table"
        ) from None
    return _dates(stamps, stamps.tz_localize(None) if local is None else local)
