"""The sample interval of a column of time stamps."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np

from .calendars import Ticks, ticks

_JITTER = 0.01  # share of a step that always passes
Where = Callable[[int], str]


class UnevenTime(ValueError):
    """Time stamps with a gap, a repeat, jitter or a step backwards."""


def _row(row: int) -> str:
    return f"row {row} (counting from 0)"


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
    """A positive step of an even grid that passes between the bounds, if there is one."""
    k = np.arange(len(low), dtype=float)
    centred = k - k.mean()
    step = centred @ (low + high) / (2 * centred @ centred)
    least, most = 0.0, np.inf
    for _ in range(100):
        i, j = np.argmax(low - k * step), np.argmin(high - k * step)
        if low[i] - i * step <= high[j] - j * step:
            return float(step) if step > 0 else None
        # The worst pair of rows bounds the step from one side.
        bound = (low[i] - high[j]) / (i - j)
        least, most = (max(least, bound), most) if i > j else (least, min(most, bound))
        if not least < most:
            break
        step = (least + most) / 2 if most < np.inf else 2 * least
    return None


def _even_step(t: np.ndarray, where: Where) -> float:
    for missing in np.flatnonzero(~np.isfinite(t))[:1]:
        raise ValueError(f"the time at {where(missing)} is missing; fill it in")
    if len(t) < 2:
        raise ValueError("a sample interval needs at least two time stamps")
    steps, mean = np.diff(t), (t[-1] - t[0]) / (len(t) - 1)
    jitter = _JITTER * mean + min(2 * np.spacing(np.abs(t).max()), mean / 10)
    if 0 < mean < np.inf and np.all(np.abs(steps - mean) <= jitter):
        return float(f"{mean:.15g}")
    usual = float(np.sort(steps[steps > 0])[(np.sum(steps > 0) - 1) // 2]) if steps.max() > 0 else 0
    below, above = _rounding(t)
    # If even the finest stamps are as coarse as a step, a gap would pass for rounding.
    if (below + above).min() < 0.6 * min(usual, mean):
        slack = _JITTER * usual / 10
        low, high = t - t[0] - below - slack, t - t[0] + above + slack
        step = _fit(low, high)
        plausible = np.abs(steps - (step or 0)) < 0.999 * (above[:-1] + below[1:]) + 2 * slack
        if step and plausible.all() and not (len(t) < 8 and steps.max() >= 2 * steps.min()):
            return step
        row = 2 + bisect_left(range(3, len(t)), True, key=lambda n: not _fit(low[:n], high[:n]))
        if row > 8:
            usual = _fit(low[: row // 2], high[: row // 2]) or usual
        # The grid can absorb a bad step for a few rows, so look back for one that stands out.
        odd = np.abs(steps - usual) > np.maximum(1.5 * (above[:-1] + below[1:]), 0.45 * usual)
        row = int(odd.argmax()) + 1 if odd[:row].any() else min(row, len(t) - 1)
    else:
        row = int(np.argmax((np.abs(steps - usual) > _JITTER * usual / 2) | (steps <= 0))) + 1
    if steps[row - 1] < 0:
        raise UnevenTime(
            f"time goes backwards at {where(row)}; sort the rows or, if a new run starts there, "
            "give read_table the column that marks runs as run (--run), or uneven='split' "
            "(--uneven split)"
        )
    raise UnevenTime(
        f"time is not evenly spaced at {where(row)}: a step of {steps[row - 1]:.6g} among steps "
        f"of about {usual:.6g}; give read_table uneven='split' to start a new run at each gap, or "
        "uneven='resample' to interpolate (--uneven split, --uneven resample)"
    )


def even_step(stamps: Ticks, where: Where = _row) -> float:
    unit = stamps.unit and f", in {stamps.unit}"
    with np.errstate(all="ignore"):
        return _even_step(stamps.t, lambda row: where(row) + unit) * stamps.size


def sample_interval(times: Any) -> float:
    """The step between evenly spaced numbers, or in seconds between dates or durations.

    Rounded stamps pass if one even grid rounds to all of them. A calendar month counts as a
    twelfth of 365.25 days, and a working day as a day.
    """
    if np.ndim(times) != 1:
        raise ValueError(f"time stamps must be one-dimensional, not of shape {np.shape(times)}")
    return even_step(ticks(times))
