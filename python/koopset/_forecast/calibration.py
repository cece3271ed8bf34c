"""What `calibrate` adds to a set: the size of the errors to expect, and conformal factors on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.records import storable
from .error_model import ErrorModel, held
from .fields import Field, left_out
from .spread import Forecasts, Units

FEWEST_MODELS = 100  # of a subset, whose spread is then within about a tenth of the whole set's
_FAIR = 1.15  # how far a subset's mean distance may be from the whole set's, as a ratio


@storable("conformal_scores")
@dataclass(frozen=True, eq=False)
class Scores:
    """Order statistics of |error| / σ on the validation forecasts, a row for each of ``levels``.

    Many states share one column.
    """

    levels: np.ndarray
    pointwise: np.ndarray  # (levels, steps, states or 1)
    path: np.ndarray  # (levels, steps): the worst state and step so far
    constant: np.ndarray  # as pointwise, for a σ that is the same at every start
    count: int  # of the forecasts
    independent: np.ndarray  # (steps,): how many of them do not overlap up to each step

    def _rows(self, level: float, count: np.ndarray) -> np.ndarray:
        """The conformal rank ⌈level · (count + 1)⌉, or the last."""
        rows = np.searchsorted(self.levels, level * (1 + 1 / count) - 1e-12)
        return np.minimum(rows, len(self.levels) - 1)

    def factors(self, level: float, steps: int, path: bool) -> np.ndarray:
        """The half-width of a band over σ, as (steps, states or 1)."""
        rows, columns = self._rows(level, self.independent), np.arange(len(self.independent))
        factors = held(self.pointwise[rows, columns], steps)
        if path and steps:
            return np.maximum(factors, held(self.path[rows, columns], steps)[-1])
        return factors

    def constant_factors(self, level: float, steps: int) -> np.ndarray:
        """Those of plain split conformal prediction, which ignores the overlap."""
        return held(self.constant[self._rows(level, np.array(self.count))], steps)

    def shortfall(self, level: float, steps: int) -> str | None:
        """Why there are too few forecasts for a level, if so."""
        count = held(self.independent, max(1, steps))[-1]
        if level <= (most := count / (count + 1)) + 1e-12:
            return None
        return (
            f"the validation data holds {count} forecasts of {steps} steps that do not overlap, "
            f"which vouch for a level of {np.floor(1000 * most) / 1000:g} at most, not {level:g}; "
            "give calibrate more data, or lower steps or level"
        )


@storable("calibration_2")
@dataclass(frozen=True, eq=False)
class Calibration:
    """A band is the nominal's forecast ± a conformal factor times σ, and σ follows the set."""

    units: Units
    errors: ErrorModel
    truncation: np.ndarray | None  # the root mean square that a rank leaves out of each channel
    scores: Scores
    relift: bool
    size: int  # of the set that was calibrated
    distance: float  # and its mean distance

    @property
    def steps(self) -> int:
        return len(self.errors.scale)

    def constant_margin(self, field: Field, level: float, steps: int) -> np.ndarray:
        """The half-width of the constant-width conformal band, (steps, states)."""
        deviation = usual_deviation(self.errors, self.truncation, field)
        return self.scores.constant_factors(level, steps) * held(deviation, steps)

    def objection(self, distances: np.ndarray, level: float, steps: int) -> str | None:
        """Why these models, at this level, may not cover what they say."""
        fair = self.distance / _FAIR <= distances.mean() <= self.distance * _FAIR
        if len(distances) < min(self.size, FEWEST_MODELS) or not fair:
            return (
                f"these {len(distances)} models do not stand for the {self.size} that were "
                f"calibrated; use the whole set, or a leading slice of at least {FEWEST_MODELS}"
            )
        return self.scores.shortfall(level, steps)

    def check(self, count: int, states: int, inputs: int, channels: int | None) -> None:
        """Raise unless the arrays fit a set of ``count`` models, with ``channels`` under a rank."""
        errors, scores, steps = self.errors, self.scores, max(1, self.steps)
        rows = max(1, len(scores.levels)), steps
        columns = 1 if channels or scores.pointwise.shape[-1] == 1 else states
        shapes: list[tuple[tuple[int, ...], list[Any]]] = [
            ((states + inputs,), [self.units.center, self.units.scale]),
            ((steps, states), [errors.scale, errors.spread_unit, errors.mean_term]),
            ((states,), [errors.share, errors.growth]),
            ((steps,), [errors.amplitude_unit, errors.most_excess, scores.independent]),
            ((*rows, columns), [scores.pointwise, scores.constant]),
            (rows, [scores.path]),
            (rows[:1], [scores.levels]),
            ((channels,) if channels else (), [self.truncation]),
        ]
        if any(np.shape(array) != shape for shape, arrays in shapes for array in arrays):
            raise ValueError("the calibration's arrays do not have the shapes of its model")
        divisors = errors.spread_unit, errors.mean_term, errors.amplitude_unit, scores.independent
        positive = (*divisors, errors.scale, errors.share, 1 - errors.share, errors.trusted)
        if not all(
            np.min(array) > 0 for array in (*positive, self.size, self.distance, scores.count)
        ):
            raise ValueError("the calibration's scales are out of range")


def deviations(
    errors: ErrorModel,
    truncation: np.ndarray | None,
    field: Field,
    forecasts: Forecasts,
    present: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """σ, and the part of it that follows the models, for forecasts from the states ``present``."""
    noise, models = map(field.deviations, errors.parts(forecasts))
    if truncation is not None and field.reduction:
        # A start that the components describe worse than usual is likely to stay so.
        unexplained = np.linalg.norm(left_out(field.reduction, present), axis=-1)
        excess = np.maximum(unexplained / np.linalg.norm(truncation), 1)
        noise = np.sqrt(noise**2 + (excess[:, None, None] * truncation[field.channels]) ** 2)
        return np.sqrt(noise**2 + models**2), models
    return np.hypot(noise, models), models


def usual_deviation(errors: ErrorModel, truncation: np.ndarray | None, field: Field) -> np.ndarray:
    """σ for a typical start, (steps, states)."""
    rest = 0 if truncation is None else truncation[field.channels]
    return np.hypot(field.deviations(errors.scale), rest)
