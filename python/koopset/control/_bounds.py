"""Bounds on the inputs, their rates, the states and linear combinations of the states."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base import checks as check
from .._data import by_name
from .._models.model import KoopmanModel
from ._series import held_rows

Bounds = tuple[Any, Any] | dict[str, Any] | None
LinearBounds = tuple[Any, Any, Any] | None
BOUNDS = ("input_bounds", "rate_bounds", "state_bounds", "linear_bounds")


@dataclass(frozen=True, eq=False)
class Box:
    """A lower and an upper bound, (steps, channels), infinite where there is none."""

    lower: np.ndarray
    upper: np.ndarray

    @cached_property
    def closed(self) -> np.ndarray:
        """Which of the sides, the lower ones first, have a bound at some step."""
        return np.isfinite(np.hstack([self.lower, self.upper])).any(axis=0)

    def window(self, first: int, steps: int) -> "Box":
        return Box(held_rows(self.lower, first, steps), held_rows(self.upper, first, steps))

    def columns(self, which: slice) -> "Box":
        return Box(self.lower[:, which], self.upper[:, which])

    def beside(self, other: "Box") -> "Box":
        steps = max(len(self.lower), len(other.lower))
        a, b = self.window(0, steps), other.window(0, steps)
        return Box(np.hstack([a.lower, b.lower]), np.hstack([a.upper, b.upper]))

    def excess(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.lower - lowest, highest - self.upper), 0)


@dataclass(frozen=True, eq=False)
class Limits:
    """Every bound of a controller. ``soft`` bounds the states, and then ``combinations`` @ x."""

    level: Box
    rate: Box
    soft: Box
    combinations: np.ndarray

    def ahead(self, first: int, steps: int) -> "Limits":
        """Those of the plan made at step ``first``, whose first state is a step later."""
        level, rate = self.level.window(first, steps), self.rate.window(first, steps)
        if len(self.level.lower) > 1 and rate.closed.any():
            level = _reachable(level, rate)
        return Limits(level, rate, self.soft.window(first + 1, steps), self.combinations)

    def bounded(self, states: np.ndarray) -> np.ndarray:
        """What ``soft`` bounds, for states along the last axis but one."""
        if not len(self.combinations):
            return states
        return np.concatenate([states, self.combinations @ states], axis=-2)

    def check_reach(self, previous: np.ndarray) -> None:
        too_low = previous + self.rate.upper[0] < self.level.lower[0]
        if (too_low | (previous + self.rate.lower[0] > self.level.upper[0])).any():
            raise ValueError(
                f"previous is {previous}, from where rate_bounds cannot reach input_bounds in "
                "time; pass the input that was applied, or widen the bounds"
            )

    def clip(self, inputs: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Meets the hard bounds to the last bit."""
        if self.rate.closed.any():
            inputs = inputs.copy()
            for u, fall, rise in zip(inputs, self.rate.lower, self.rate.upper, strict=True):
                previous = np.minimum(np.maximum(u, previous + fall), previous + rise, out=u)
        return np.minimum(np.maximum(inputs, self.level.lower), self.level.upper)


def _reachable(level: Box, rate: Box) -> Box:
    """Narrows each step's bounds to the inputs from which the later ones can still be met."""
    lower, upper = level.lower.copy(), level.upper.copy()
    for t in range(len(lower) - 1, 0, -1):
        lower[t - 1] = np.maximum(lower[t - 1], lower[t] - rate.upper[t])
        upper[t - 1] = np.minimum(upper[t - 1], upper[t] - rate.lower[t])
    if (lower > upper).any():
        raise ValueError("input_bounds moves faster than rate_bounds lets the input; widen either")
    return Box(lower, upper)


def as_limits(
    model: KoopmanModel,
    chosen: np.ndarray,
    *,
    input_bounds: Bounds = None,
    rate_bounds: Bounds = None,
    state_bounds: Bounds = None,
    linear_bounds: LinearBounds = None,
) -> Limits:
    """``chosen`` masks the inputs that the controller sets. The others have no bounds."""
    level = _as_box(input_bounds, "input_bounds", model.input_names, chosen)
    rate = _as_box(rate_bounds, "rate_bounds", model.input_names, chosen)
    if (rate.lower > 0).any() or (rate.upper < 0).any():
        raise ValueError(
            f"rate_bounds runs from {rate.lower.max(axis=0)} to {rate.upper.min(axis=0)}, which "
            "does not let the input stay where it is; give (largest fall, largest rise), such as "
            "(-1, 1)"
        )
    soft = _as_box(state_bounds, "state_bounds", model.state_names)
    if linear_bounds is None:
        return Limits(level, rate, soft, np.empty((0, model.n_states)))
    if not isinstance(linear_bounds, tuple | list) or len(linear_bounds) != 3:
        raise ValueError(f"linear_bounds must be (matrix, lower, upper), not {linear_bounds!r}")
    name = "the matrix of linear_bounds"
    given = check.real_array(by_name(linear_bounds[0], model.state_names, name, fill=0), name)
    matrix = np.array(given, ndmin=2)
    if matrix.ndim != 2 or matrix.shape[1] != model.n_states:
        raise ValueError(f"{name} has shape {given.shape}; give (combinations, {model.n_states})")
    rows = tuple(f"row {k}" for k in range(len(matrix)))
    sides = [np.asarray(side) if hasattr(side, "shape") else side for side in linear_bounds[1:]]
    return Limits(level, rate, soft.beside(_as_box(sides, "linear_bounds", rows)), matrix)


def _as_box(bounds: Any, name: str, channels: tuple[str, ...], used: Any = True) -> Box:
    pair = by_name(bounds, channels, name, fill=(-np.inf, np.inf))
    pair = (None, None) if pair is None else pair.tolist() if isinstance(pair, np.ndarray) else pair
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {bounds!r}")
    used = np.full(len(channels), used)
    lower = _side(pair[0], -np.inf, f"the lower side of {name}", channels, used)
    upper = _side(pair[1], np.inf, f"the upper side of {name}", channels, used)
    box = Box(lower, upper).window(0, max(len(lower), len(upper)))
    crossed = (box.lower > box.upper) | (box.lower == np.inf) | (box.upper == -np.inf)
    if crossed.any():
        t, k = np.argwhere(crossed)[0]
        raise ValueError(
            f"{name} is crossed for {channels[k]}: no value lies between {box.lower[t, k]:g} and "
            f"{box.upper[t, k]:g}; give (lower, upper), each with an entry for every channel"
        )
    return box


def _side(
    value: Any, absent: float, name: str, channels: tuple[str, ...], used: np.ndarray
) -> np.ndarray:
    given = _filled(by_name(value, channels, name, fill=absent), absent)
    side, count = check.real_array(given, name, finite=False), len(channels)
    series = (
        side.reshape(-1, 1) if side.ndim < 2 and used.sum() == 1 and side.size != count else side
    )
    series = np.atleast_2d(series)
    if side.ndim > 2 or not side.size or (side.ndim and series.shape[1] not in (count, used.sum())):
        raise ValueError(
            f"{name} has shape {side.shape}; give a number, shape ({count},), "
            f"or a series of shape (T, {count}) whose row 0 is the present"
        )
    if np.isnan(side).any():
        raise ValueError(f"{name} has NaN; write None or an infinity where there is no bound")
    full = np.full((len(series), count), absent)
    full[:, used] = series[:, used] if series.shape[1] == count else series
    return full


def _filled(value: Any, absent: float) -> Any:
    if isinstance(value, tuple | list):
        return [_filled(entry, absent) for entry in value]
    return absent if value is None else value
