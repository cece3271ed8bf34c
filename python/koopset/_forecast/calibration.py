"""What `calibrate` adds to a set: the size of the errors to expect, and conformal factors on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.records import storable
from .error_model import ErrorModel, Histories, extrapolation_error, held
from .fields import FieldView, left_out
from .spread import Channels, Dispersion

FEWEST_MODELS = 100  # of a subset, whose spread is then within about a tenth of the whole set's
_FAIR = 1.15  # how far a subset's mean distance may be from the whole set's, as a ratio


@storable("conformal_sides")
@dataclass(frozen=True, eq=False)
class SidedScores:
    """For errors that are skewed. The first axis of each table is below, and then above."""

    skewed: np.ndarray  # (states or 1,): which take a width for each side
    pointwise: np.ndarray  # (2, levels, steps, states or 1): order statistics of ∓error / σ
    balance: np.ndarray  # (2, steps, states or 1): each side's width, for a path score of 1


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
    sides: SidedScores | None = None

    def _rows(self, level: float, count: np.ndarray) -> np.ndarray:
        """The conformal rank ⌈level · (count + 1)⌉, or the last."""
        rows = np.searchsorted(self.levels, level * (1 + 1 / count) - 1e-12)
        return np.minimum(rows, len(self.levels) - 1)

    def factors(self, level: float, steps: int, path: bool) -> np.ndarray:
        """A band's width over σ, below and above, as (2, steps, states or 1)."""
        count, each = self.independent, np.arange(len(self.independent))
        factors, balance = np.array([self.pointwise[self._rows(level, count), each]] * 2), None
        if self.sides:
            one_sided = (1 + level) / 2
            own = self.sides.pointwise[:, self._rows(one_sided, count), each]
            enough = one_sided <= count / (count + 1)  # each tail takes twice the forecasts
            factors = np.where(self.sides.skewed & enough[:, None], own, factors)
            balance = self.sides.balance
        if path and steps:
            whole = held(self.path[self._rows(level, count), each], steps)[-1]
            factors = np.maximum(factors, whole if balance is None else whole * balance)
        return np.array([held(side, steps) for side in factors])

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

    units: Channels
    errors: ErrorModel
    truncation: np.ndarray | None  # the root mean square that a rank leaves out of each channel
    scores: Scores
    relift: bool
    size: int  # of the set that was calibrated
    distance: float  # and its mean distance
    histories: Histories | None = None  # for a state-space model

    @property
    def steps(self) -> int:
        return len(self.errors.scale)

    @property
    def model_share(self) -> float:
        """Of the variance, as a mean over the states that move."""
        moving = self.units.scale[: len(self.errors.share)] > 0
        return float(self.errors.share[moving | (not moving.any())].mean())

    def constant_margin(self, field: FieldView, level: float, steps: int) -> np.ndarray:
        """The half-width of the constant-width conformal band, (steps, states)."""
        deviation = usual_deviation(self.errors, self.truncation, field)
        factors = self.scores.constant_factors(level, steps)
        if factors.shape[1] > 1:
            factors = factors[:, field.channels]
        return factors * held(deviation, steps)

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
        if self.units.extent is not None:
            shapes.append(((2, states + inputs), [self.units.extent]))
        if histories := self.histories:
            lengths = max(1, len(histories.lengths))
            shapes += [((lengths,), [histories.lengths]), ((states,), [histories.ages])]
            shapes.append(((lengths, steps, states), [histories.ratios]))
            if (
                histories.ages.dtype.kind != "i"
                or not min(histories.read, histories.ratios.min()) > 0
            ):
                raise ValueError("the calibration's histories are out of range")
        if sides := scores.sides:
            shapes += [((columns,), [sides.skewed]), ((2, *rows, columns), [sides.pointwise])]
            shapes.append(((2, steps, columns), [sides.balance]))
        if any(np.shape(array) != shape for shape, arrays in shapes for array in arrays):
            raise ValueError("the calibration's arrays do not have the shapes of its model")
        if not all(a is None or np.isfinite(a).all() for _, arrays in shapes for a in arrays):
            raise ValueError("the calibration's arrays are not finite")
        divisors = errors.spread_unit, errors.mean_term, errors.amplitude_unit, scores.independent
        positive = (*divisors, errors.scale, errors.share, 1 - errors.share, errors.trusted)
        if not all(
            np.min(array) > 0 for array in (*positive, self.size, self.distance, scores.count)
        ):
            raise ValueError("the calibration's scales are out of range")


def deviations(
    errors: ErrorModel,
    truncation: np.ndarray | None,
    field: FieldView,
    forecasts: Dispersion,
    present: np.ndarray,
    widening: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """σ, and the part of it that follows the models, for forecasts from the states ``present``."""
    noise, models = errors.parts(forecasts)
    models = np.hypot(models, extrapolation_error(forecasts, np.hypot(noise, models)))
    if widening is not None:
        noise = np.sqrt((noise * widening) ** 2 + (widening**2 - 1) * models**2)
    noise, models = field.deviations(noise), field.deviations(models)
    if truncation is not None and field.reduction:
        # A start that the components describe worse than usual is likely to stay so.
        unexplained = np.linalg.norm(left_out(field.reduction, present), axis=-1)
        excess = np.fmax(unexplained / np.linalg.norm(truncation), 1)
        noise = np.sqrt(noise**2 + (excess[:, None, None] * truncation[field.channels]) ** 2)
        return np.sqrt(noise**2 + models**2), models
    return np.hypot(noise, models), models


def usual_deviation(
    errors: ErrorModel, truncation: np.ndarray | None, field: FieldView
) -> np.ndarray:
    """σ for a typical start, (steps, states)."""
    rest = 0 if truncation is None else truncation[field.channels]
    return np.hypot(field.deviations(errors.scale), rest)
