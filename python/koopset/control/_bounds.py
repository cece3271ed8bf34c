"""Which inputs a controller sets, and the bounds on them, their rates and the states."""

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.arrays import held
from .._base.records import storable
from .._data import by_name
from .._models.dynamics import fitted_runs
from .._models.model import KoopmanModel

Bounds = tuple[Any, Any] | dict[str, Any] | None
LinearBounds = tuple[Any, Any, Any] | None
BOUNDS = ("input_bounds", "rate_bounds", "state_bounds", "linear_bounds")


class Box(NamedTuple):
    """A lower and an upper bound, (steps, channels), infinite where there is none."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def closed(self) -> np.ndarray:
        """Which of the sides, the lower ones first, have a bound at some step."""
        return np.isfinite(np.hstack(self)).any(axis=0)

    def window(self, first: int, steps: int) -> "Box":
        return Box(held(self.lower, steps, first), held(self.upper, steps, first))


@dataclass(frozen=True, eq=False)
class Limits:
    """Every bound of a controller. ``soft`` bounds the states, and then ``combinations`` @ x."""

    level: Box
    rate: Box
    soft: Box
    combinations: np.ndarray

    def ahead(self, first: int, steps: int) -> "Limits":
        """Those of the plan made at step ``first``, whose first state is a step later."""
        (lower, upper), rate = self.level.window(first, steps), self.rate.window(first, steps)
        if len(self.level.lower) > 1 and rate.closed.any():
            # Each step's bounds narrow to the inputs from which the later ones can still be met.
            for t in range(steps - 1, 0, -1):
                lower[t - 1] = np.maximum(lower[t - 1], lower[t] - rate.upper[t])
                upper[t - 1] = np.minimum(upper[t - 1], upper[t] - rate.lower[t])
            if (lower > upper).any():
                raise ValueError(
                    "input_bounds moves faster than rate_bounds lets the input; widen either"
                )
        return Limits(
            Box(lower, upper), rate, self.soft.window(first + 1, steps), self.combinations
        )

    def arguments(self, first: int, steps: int) -> dict[str, Any]:
        """From step ``first`` on, as `as_limits` and `MPC.plan` take them."""
        level, rate, soft = (box.window(first, steps) for box in (self.level, self.rate, self.soft))
        states, rows = zip(*(np.hsplit(x, self.combinations.shape[1:]) for x in soft), strict=True)
        linear = (self.combinations, *rows) if len(self.combinations) else None
        return dict(zip(BOUNDS, (level, rate, states, linear), strict=True))

    def check_reach(self, previous: np.ndarray) -> None:
        too_low = previous + self.rate.upper[0] < self.level.lower[0]
        if (too_low | (previous + self.rate.lower[0] > self.level.upper[0])).any():
            raise ValueError(
                f"previous is {previous}, from where rate_bounds cannot reach input_bounds in "
                "time; pass the input that was applied, or widen the bounds"
            )


@storable("actuators")
@dataclass(frozen=True, eq=False)
class Actuators:
    """A linear controller's bounds on each of the model's inputs, infinite where there is none."""

    chosen: np.ndarray  # False for a measured disturbance
    lower: np.ndarray
    upper: np.ndarray
    fall: np.ndarray  # the bounds on u_t − u_{t−1}
    rise: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        """Lower, upper, fall and rise, in a row for each chosen input."""
        return np.column_stack([self.lower, self.upper, self.fall, self.rise])[self.chosen]

    def limits(self, model: KoopmanModel) -> Limits:
        return as_limits(model, self.chosen, (self.lower, self.upper), (self.fall, self.rise))

    def spread(self, model: KoopmanModel) -> np.ndarray:
        """How far each chosen input usually moves: in the log, or else by its bounds, or by 1."""
        spread = (self.upper - self.lower) / 4
        if runs := fitted_runs(model):
            spread = np.vstack([run.inputs for run in runs]).std(axis=0)
        return np.where(np.isfinite(spread) & (spread > 0), spread, 1)[self.chosen]


def as_actuators(
    model: KoopmanModel, input_bounds: Bounds, rate_bounds: Bounds, disturbances: Any
) -> Actuators:
    chosen = as_chosen(disturbances, model.input_names)
    limits = as_limits(model, chosen, input_bounds, rate_bounds)
    for name, box in zip(BOUNDS, (limits.level, limits.rate), strict=False):
        if len(box.lower) > 1:
            raise ValueError(
                f"{name} is a series of {len(box.lower)} rows, but a linear controller's bounds "
                "are fixed; give a number or one for each input, or use MPC"
            )
    return Actuators(chosen, *np.vstack(limits.level + limits.rate))


def as_chosen(disturbances: Any, names: tuple[str, ...]) -> np.ndarray:
    """A mask of the inputs that the controller sets: those not listed as disturbances."""
    chosen = np.ones(len(names), dtype=bool)
    for entry in np.array(() if disturbances is None else disturbances, dtype=object).ravel():
        index = isinstance(entry, numbers.Integral) and not isinstance(entry, bool)
        if not (-len(names) <= entry < len(names) if index else entry in names):
            raise ValueError(
                f"disturbances lists {entry!r}, but the model's inputs are {', '.join(names)}; "
                "give their names or their positions"
            )
        chosen[entry if index else names.index(entry)] = False
    if not chosen.any():
        raise ValueError("disturbances lists every input; leave at least one to the controller")
    return chosen


def as_limits(
    model: KoopmanModel,
    chosen: np.ndarray,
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
    lower, upper, least, most = _of_one_length(*soft, *_as_box(sides, "linear_bounds", rows))
    return Limits(level, rate, Box(np.hstack([lower, least]), np.hstack([upper, most])), matrix)


def _of_one_length(*series: np.ndarray) -> list[np.ndarray]:
    return [held(rows, max(map(len, series))) for rows in series]


def _as_box(bounds: Any, name: str, channels: tuple[str, ...], used: Any = True) -> Box:
    pair = by_name(bounds, channels, name, fill=(-np.inf, np.inf))
    pair = (None, None) if pair is None else pair.tolist() if isinstance(pair, np.ndarray) else pair
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {bounds!r}")
    used = np.full(len(channels), used)
    lower, upper = _of_one_length(
        _side(pair[0], -np.inf, f"the lower side of {name}", channels, used),
        _side(pair[1], np.inf, f"the upper side of {name}", channels, used),
    )
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        t, k = np.argwhere(crossed)[0]
        raise ValueError(
            f"{name} is crossed for {channels[k]}: no value lies between {lower[t, k]:g} and "
            f"{upper[t, k]:g}; give (lower, upper), each with an entry for every channel"
        )
    return Box(lower, upper)


def _side(
    value: Any, absent: float, name: str, channels: tuple[str, ...], used: np.ndarray
) -> np.ndarray:
    given = _filled(by_name(value, channels, name, fill=absent), absent)
    side, count = check.real_array(given, name, finite=False), len(channels)
    is_column = side.ndim < 2 and used.sum() == 1 and side.size != count
    series = side.reshape(-1, 1) if is_column else np.atleast_2d(side)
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
