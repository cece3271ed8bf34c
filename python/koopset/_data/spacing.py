"""The step between time stamps, on the calendar that makes regular ones even."""

import math
from bisect import bisect_left
from calendar import monthrange
from collections.abc import Callable
from typing import Any

import numpy as np

_HOUR, DAY = 3600, 86400
MONTH = 365.25 * DAY / 12
_JITTER = 0.01  # share of a step that always passes


class UnevenTime(ValueError):
    """Time stamps with a gap, a repeat, jitter or a step backwards."""


def elapsed(stamps: Any, origin: Any) -> np.ndarray:
    """The time since ``origin``: in seconds, unless the stamps are plain numbers."""
    since = np.asarray(stamps - origin)
    if since.dtype.kind == "O":  # the dates of a climate model's calendar
        since = since.astype("m8[us]")
    return since / np.timedelta64(1, "s") if since.dtype.kind == "m" else since.astype(float)


def _working_days(days: np.ndarray) -> np.ndarray:
    """A count of days that passes over the weekdays on which nothing is ever logged."""
    worked = np.isin(np.arange(7), (days.astype(np.int64) + 3) % 7)  # 1970 began on a Thursday
    # Any other week than Monday to Friday must repeat, to be told from a lost day.
    repeats = (days[-1] - days[0]).astype(int) >= 21 and worked.sum() >= 4
    usual = worked[:5].all() and worked.sum() == 5
    return np.busday_count(days[0], days, worked.tolist() if repeats or usual else "1111111")


def _ruled_step(stamps: Any, mean: float) -> float | None:
    """The step of a rule of pandas that gives these dates, such as one with holidays."""
    from pandas import date_range, offsets

    rule, office = stamps.freq, offsets.BusinessHour()
    if not rule and len(stamps) > 16:
        spans = stamps[:17], stamps  # the first two days spare most logs a slow comparison
        if all(s.equals(date_range(s[0], periods=len(s), freq=office)) for s in spans):
            rule = office
    if rule is None or isinstance(rule, offsets.Tick | offsets.Day | offsets.Week):
        return None
    if isinstance(rule, offsets.BusinessHour | offsets.BusinessDay):
        return rule.n * (DAY if isinstance(rule, offsets.BusinessDay) else _HOUR)
    return round(2 * mean / MONTH) * MONTH / 2  # any other counts some number of half months


def ticks(stamps: Any, local: Any = None) -> np.ndarray:
    """Stamps as numbers that are even if the stamps are regular, and for dates in seconds.

    ``local`` holds the wall-clock readings of dates that were converted to UTC.
    """
    if stamps.dtype == np.float16:
        even = np.linspace(float(stamps[0]), float(stamps[-1]), len(stamps))
        return np.where(np.all(abs(even - stamps) <= abs(np.spacing(stamps))), even, stamps)
    if stamps.dtype.kind == "f":
        return stamps  # whose digits show how they were rounded
    true = elapsed(stamps, stamps[0])
    if stamps.dtype.kind not in "MO" or np.diff(true).max(initial=0) < _HOUR:
        return true
    civil = stamps.dtype.kind == "M"  # a climate model's calendar has no rules, zones or weekends
    if civil and (step := _ruled_step(stamps, np.diff(true).mean())):
        return step * np.arange(len(stamps), dtype=float)
    if local is None:
        local = stamps.tz_localize(None) if civil else stamps
    wall = elapsed(local, local[0])
    steps = np.diff(wall)
    if steps.min() > 24 * DAY:  # perhaps each month's first or last working day
        dates = [(12 * s.year + s.month, s.day, monthrange(s.year, s.month)[1]) for s in local]
        month, day, last = np.transpose(dates)
        spread = min(np.ptp(day), np.ptp(last - day))
        if spread == 0 or (spread <= 3 and np.ptp(steps) > 0):
            return MONTH * (month - month[0])
    daily = not np.any(steps % DAY)
    if civil and daily and np.median(steps) == DAY:
        return float(DAY) * _working_days(local.to_numpy().astype("M8[D]"))
    # Across a daylight-saving change, long steps are even on the wall clock only.
    evener = steps.min() >= 2 * _HOUR and np.ptp(steps) < np.ptp(np.diff(true))
    return wall if daily or evener else true


def _rounding(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far below and above each stamp the true time can be, given the digits in use."""
    size = np.abs(t)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 0, size, 1e-30)) + 1e-14)

    def coarsest(unit: Any) -> Any:
        for digits in range(15):
            scaled = t / (unit * 10.0**-digits)
            if np.all(np.abs(scaled - np.rint(scaled)) <= 1e-15 * np.abs(scaled)):
                return unit * 10.0**-digits
        return 0.0

    single = t.astype(np.float32)
    binary = np.spacing(np.abs(single)) if np.all(single == t) else 4 * np.spacing(size)
    fixed, significant = np.maximum(coarsest(decade.max()), binary), coarsest(decade)
    outward = np.maximum(fixed, significant) / 2
    # Just below a power of ten, the same significant digits resolve ten times finer.
    inward = np.where(
        np.isclose(size, decade, 1e-14, 0), np.maximum(fixed, significant / 10) / 2, outward
    )
    return np.where(t > 0, inward, outward), np.where(t > 0, outward, inward)


def _fit(low: np.ndarray, high: np.ndarray) -> float | None:
    """A positive step of an even grid that passes between the bounds, if there is one.

    A step h fits if max(low[i] − i h) ≤ min(high[j] − j h). If it does not, the rows i and j that
    attain these give h ≥ (low[i] − high[j]) / (i − j) for i > j, and h ≤ the same for i < j.
    So the step is bisected, starting from that of least squares.
    """
    k = np.arange(len(low), dtype=float)
    centred = k - k.mean()
    step = centred @ (low + high) / (2 * centred @ centred)
    least, most = 0.0, np.inf
    for _ in range(100):
        i, j = np.argmax(low - k * step), np.argmin(high - k * step)
        if low[i] - i * step <= high[j] - j * step:
            return float(step) if step > 0 else None
        bound = (low[i] - high[j]) / (i - j)
        least, most = (max(least, bound), most) if i > j else (least, min(most, bound))
        if not least < most:
            break
        step = (least + most) / 2 if most < np.inf else 2 * least
    return None


def even_step(t: np.ndarray, rows: np.ndarray, where: Callable[[int], str]) -> float:
    """The step of two or more stamps. Rounded ones pass if one even grid rounds to them all."""
    steps, mean = t[1:] - t[:-1], (t[-1] - t[0]) / (len(t) - 1)
    jitter = _JITTER * mean + min(2 * math.ulp(max(-t[0], t[-1])), mean / 10)
    if 0 < mean < np.inf and abs(steps - mean).max() <= jitter:
        return float(f"{mean:.15g}")
    usual = np.nan_to_num(usual_step(steps))
    below, above = _rounding(t)
    # If even the finest stamps are as coarse as a step, a gap would pass for rounding.
    if (below + above).min() < 0.6 * min(usual, mean):
        slack = _JITTER * usual / 10
        low, high = t - t[0] - below - slack, t - t[0] + above + slack
        # A few stamps fit many grids, so there a step of twice another counts as a gap.
        if (step := _fit(low, high)) and not (len(t) < 8 and steps.max() >= 2 * steps.min()):
            return step
        row = 2 + bisect_left(range(3, len(t)), True, key=lambda n: not _fit(low[:n], high[:n]))
        # The grid can absorb a bad step for a few rows, so look back for one that stands out.
        odd = np.abs(steps - usual) > np.maximum(1.5 * (above[:-1] + below[1:]), 0.45 * usual)
        row = int(odd.argmax()) + 1 if odd[:row].any() else min(row, len(t) - 1)
    else:
        row = int(np.argmax((np.abs(steps - usual) > _JITTER * usual / 2) | (steps <= 0))) + 1
    place = where(rows[row])
    if steps[row - 1] < 0:
        raise UnevenTime(
            f"time goes backwards at {place}; sort the rows or, if a new run starts there, "
            "give read_table the column that marks runs as run (--run), or uneven='split' "
            "(--uneven split)"
        )
    raise UnevenTime(
        f"time is not evenly spaced at {place}: a step of {steps[row - 1]:.6g} among steps "
        f"of about {usual:.6g}; give read_table uneven='split' to start a new run at each gap, or "
        "uneven='resample' to interpolate (--uneven split, --uneven resample)"
    )


def is_even(t: np.ndarray) -> bool:
    try:
        return even_step(t, np.arange(len(t)), str) > 0
    except UnevenTime:
        return False


def steps_differ(one: float | None, other: float | None) -> bool:
    """Whether two time steps are known, and not the same."""
    return bool(one and other and not math.isclose(one, other, rel_tol=_JITTER))


def common_step(steps: list[float]) -> float | None:
    if steps and max(steps) > (1 + _JITTER) * min(steps):
        raise UnevenTime(
            f"the runs have time steps from {min(steps):.6g} to {max(steps):.6g}; resample them to "
            "one, or give read_table uneven='resample' (--uneven resample)"
        )
    return steps[0] if steps else None


def usual_step(steps: np.ndarray) -> float:
    """The median of the steps forward."""
    forward = np.sort(steps[steps > 0])
    return forward[(len(forward) - 1) // 2] if len(forward) else np.nan


def is_smooth(steps: np.ndarray) -> bool:
    """Whether steps change gradually, as a state's do. A clock's are even, or jump at random."""
    spread = np.median(np.abs(steps - np.median(steps)))
    varies = spread > 1e-6 * np.abs(steps).max()
    return bool(len(steps) > 2 and varies and np.median(np.abs(np.diff(steps))) < spread / 3)


def nearest(times: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """For each of ``times``, the row of the closest of ``stamps``."""
    order = np.argsort(stamps, kind="stable")
    return order[np.searchsorted((stamps[order][1:] + stamps[order][:-1]) / 2, times)]


def on_one_scale(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Two sets of stamps as numbers from one origin, if they can be compared."""
    if first is None or second is None or len({s.dtype.kind in "iuf" for s in (first, second)}) > 1:
        return None
    try:
        return elapsed(first, first[0]), elapsed(second, first[0])
    except TypeError:  # such as dates against durations
        return None


def placed(times: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """For each of ``times``, the row of ``stamps`` within half a step of it, or else -1."""
    rows = nearest(times, stamps)
    return np.where(np.abs(stamps[rows] - times) <= 0.501 * usual_step(np.diff(stamps)), rows, -1)
