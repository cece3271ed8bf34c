"""What `calibrate` adds to a set: the size of the errors to expect, and conformal factors on it."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import held
from .._base.records import storable
from .error_model import ErrorModel, Histories
from .fields import FieldView, left_out
from .spread import EDGE, Channels, Dispersion

FEWEST_MODELS = 100  # of a subset, whose spread is then within about a tenth of the whole set's
_FAIR = 1.15  # how far a subset's mean distance may be from the whole set's, as a ratio
# Tuned on fits of eleven simulated oscillators and a reactor, driven to 1.5 to 3 times their data.
_EXTRAPOLATION = 0.6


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

    def _rows(self, level: float, count: np.ndarray | int) -> np.ndarray:
        """The conformal rank ⌈level · (count + 1)⌉, or the last."""
        rows = np.searchsorted(self.levels, level * (1 + 1 / count) - 1e-12)
        return np.minimum(rows, len(self.levels) - 1)

    def factors(self, level: float, steps: int, path: bool) -> np.ndarray:
        """A band's width over σ, below and above, as (2, steps, states or 1)."""
        count, each = self.independent, np.arange(len(self.independent))
        rows = self._rows(level, count)
        factors = np.array([self.pointwise[rows, each]] * 2)
        if self.sides:
            one_sided = (1 + level) / 2
            own = self.sides.pointwise[:, self._rows(one_sided, count), each]
            enough = one_sided <= count / (count + 1)  # each tail takes twice the forecasts
            factors = np.where(self.sides.skewed & enough[:, None], own, factors)
        if path and steps:
            whole = held(self.path[rows, each], steps)[-1]
            factors = np.maximum(factors, whole * (self.sides.balance if self.sides else 1))
        return np.array([held(side, steps) for side in factors])

    def constant_factors(self, level: float) -> np.ndarray:
        """Those of plain split conformal prediction, which ignores the overlap."""
        return self.constant[self._rows(level, self.count)]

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


@dataclass(frozen=True, eq=False)
class ExpectedError:
    """σ, the standard deviation that is expected of a forecast's error."""

    units: Channels
    errors: ErrorModel
    truncation: np.ndarray | None  # the root mean square that a rank leaves out of each channel
    histories: Histories | None = None  # for a state-space model

    def deviations(
        self, field: FieldView, forecasts: Dispersion, windows: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """σ, and the part of it that follows the models. ``windows`` are the starts' histories.

        The terms that a nonlinear model lacks show only beyond its data. Within it they are lost in
        σ, and they are smaller than the terms that the model has. So their error is taken to be the
        geometric mean of the two, times the way past the edge.
        """
        noise, models = self.errors.parts(forecasts)
        past = _EXTRAPOLATION * np.clip(forecasts.reach - EDGE, 0, 1e50)[..., None]
        lacking = past * np.sqrt(forecasts.nonlinearity) * np.sqrt(np.hypot(noise, models))
        models = np.hypot(models, lacking)
        if self.histories:
            widening = self.histories.widening(windows, self.errors.scale, noise.shape[1])
            noise = np.sqrt((noise * widening) ** 2 + (widening**2 - 1) * models**2)
        noise, models = field.deviations(noise), field.deviations(models)
        if self.truncation is None or not field.reduction:
            return np.hypot(noise, models), models
        # A start that the components describe worse than usual is likely to stay so.
        unexplained = np.linalg.norm(left_out(field.reduction, present), axis=-1)
        excess = np.fmax(unexplained / np.linalg.norm(self.truncation), 1)
        rest = excess[:, None, None] * self.truncation[field.channels]
        return np.sqrt(noise**2 + rest**2 + models**2), models

    def usual_deviation(self, field: FieldView) -> np.ndarray:
        """σ for a typical start, (steps, states)."""
        rest = 0 if self.truncation is None else self.truncation[field.channels]
        return np.hypot(field.deviations(self.errors.scale), rest)


@storable("calibration_2")
@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(ExpectedError):
    """A band is the nominal's forecast ± a conformal factor times σ, and σ follows the set."""

    scores: Scores
    relift: bool
    size: int  # of the set that was calibrated
    distance: float  # and its mean distance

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
        return held(
            field.columns(self.scores.constant_factors(level)) * self.usual_deviation(field), steps
        )

    def objection(self, distances: np.ndarray, level: float, steps: int) -> str | None:
        """Why these models, at this level, may not cover what they say."""
        fair = self.distance / _FAIR <= distances.mean() <= self.distance * _FAIR
        if len(distances) < min(self.size, FEWEST_MODELS) or not fair:
            return (
                f"these {len(distances)} models do not stand for the {self.size} that were "
                f"calibrated; use the whole set, or a leading slice of at least {FEWEST_MODELS}"
            )
        return self.scores.shortfall(level, steps)
