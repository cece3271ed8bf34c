"""Bounds on the inputs, their rates and the states."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check


class Box(NamedTuple):
    """A lower and an upper bound for each channel, infinite where there is none."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def closed(self) -> np.ndarray:
        """Which of the sides that `gaps` lists have a bound."""
        return np.isfinite(np.concatenate([self.lower, self.upper]))

    def gaps(self, values: np.ndarray) -> np.ndarray:
        """The room left to each finite bound: (..., channels) to (..., sides)."""
        return np.concatenate([values - self.lower, self.upper - values], -1)[..., self.closed]

    def narrowing(self, changes: np.ndarray) -> np.ndarray:
        """How much a change of the values takes from each of the `gaps`."""
        return np.concatenate([-changes, changes], -1)[..., self.closed]

    def excess(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0)


def as_box(bounds: Any, name: str, channels: tuple[str, ...]) -> Box:
    pair = (None, None) if bounds is None else bounds
    pair = pair.tolist() if isinstance(pair, np.ndarray) else pair
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {bounds!r}")
    lower = _side(pair[0], -np.inf, f"the lower side of {name}", len(channels))
    upper = _side(pair[1], np.inf, f"the upper side of {name}", len(channels))
    for channel, low, high in zip(channels, lower, upper, strict=True):
        if low > high or low == np.inf or high == -np.inf:
            raise ValueError(
                f"{name} is crossed for {channel}: no value lies between {low:g} and {high:g}; "
                "give (lower, upper), each with an entry for every channel"
            )
    return Box(lower, upper)


def _side(value: Any, absent: float, name: str, count: int) -> np.ndarray:
    if isinstance(value, tuple | list):
        value = [absent if entry is None else entry for entry in value]
    side = check.real_array(absent if value is None else value, name, finite=False)
    if side.shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {side.shape}; give a number, or shape ({count},)")
    if np.isnan(side).any():
        raise ValueError(f"{name} has NaN; write None or an infinity where there is no bound")
    return np.broadcast_to(side, count).copy()


@dataclass(frozen=True, eq=False)
class Actuator:
    """The hard bounds, on a sequence of inputs (..., steps, inputs)."""

    level: Box
    rate: Box

    def __post_init__(self) -> None:
        if self.rate.excess(np.zeros(1)).any():
            raise ValueError(
                f"rate_bounds runs from {self.rate.lower} to {self.rate.upper}, which does not let "
                "the input stay where it is; give (largest fall, largest rise), such as (-1, 1)"
            )

    def gaps(self, inputs: np.ndarray, previous: np.ndarray) -> np.ndarray:
        rates = np.diff(inputs, axis=0, prepend=previous[None])
        return np.concatenate([self.level.gaps(inputs), self.rate.gaps(rates)], -1)

    def narrowing(self, changes: np.ndarray) -> np.ndarray:
        rates = np.diff(changes, axis=-2, prepend=0)
        return np.concatenate([self.level.narrowing(changes), self.rate.narrowing(rates)], -1)

    def check_reach(self, previous: np.ndarray) -> None:
        too_low = previous + self.rate.upper < self.level.lower
        if (too_low | (previous + self.rate.lower > self.level.upper)).any():
            raise ValueError(
                f"previous is {previous}, from where rate_bounds cannot reach input_bounds in one "
                "step; pass the input that was applied, or widen the bounds"
            )

    def saturate(
        self, inputs: np.ndarray, previous: np.ndarray, feedback: np.ndarray
    ) -> np.ndarray:
        """Clip each input in turn. Column k of ``feedback`` is how later ones offset the k-th."""
        if (self.gaps(inputs, previous) >= 0).all():
            return inputs
        count = len(previous)
        limits = np.column_stack([*self.level, *self.rate]).tolist()
        u = np.concatenate([previous, inputs.ravel()])
        for k in range(inputs.size):
            low, high, fall, rise = limits[k % count]
            before, wanted = u[k], u[k + count]
            allowed = min(max(wanted, low, before + fall), high, before + rise)
            if allowed != wanted:
                u[k + count :] += feedback[k:, k] * ((allowed - wanted) / feedback[k, k])
                u[k + count] = allowed
        return u[count:].reshape(inputs.shape)
