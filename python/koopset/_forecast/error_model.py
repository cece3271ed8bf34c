"""The expected size of a forecast's error, given the set's spread and the start's history."""

from dataclasses import dataclass

import numpy as np

from .._base.records import storable
from .._models.lifting import Lifting
from .spread import EDGE, Dispersion

_AMPLE = 4  # times the trusted spread, which is alarming enough as it is
# Tuned on fits of eleven simulated oscillators and a reactor, driven to 1.5 to 3 times their data.
_EXTRAPOLATION = 0.6


def held(table: np.ndarray, steps: int) -> np.ndarray:
    """A row for each step, with the last one held beyond the table."""
    return table[np.minimum(np.arange(steps), len(table) - 1)]


def model_term(spread: np.ndarray, excess: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
    """The squared spread, amplified where the amplitude is in ``excess`` of the usual one.

    A spread above 1 is rare in the validation data. Little says that the amplification holds out
    there, so it fades.
    """
    return np.maximum(spread**2, spread * np.minimum(spread, 1) * excess**growth)


@storable("error_model")
@dataclass(frozen=True, eq=False)
class ErrorModel:
    """σ² = scale² · (1 − share + share · term / mean_term), for each step and state."""

    scale: np.ndarray  # (steps, states)
    share: np.ndarray  # (states,): of the mean variance, that follows the models
    growth: np.ndarray  # (states,): above 0 where errors outgrow the models' spread
    spread_unit: np.ndarray  # (steps, states)
    mean_term: np.ndarray  # (steps, states)
    amplitude_unit: np.ndarray  # (steps,)
    most_excess: np.ndarray  # (steps,)
    trusted: float  # the largest spread that the validation data can speak for

    def parts(self, forecasts: Dispersion) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviations of the noise and of the models' error, like ``nominal``."""
        steps = forecasts.amplitude.shape[1]
        amplitude = forecasts.amplitude / held(self.amplitude_unit, steps)
        excess = np.clip(amplitude, 1, held(self.most_excess, steps))[..., None]
        spread = np.minimum(forecasts.spread / held(self.spread_unit, steps), 1e100)
        term = model_term(spread, excess, self.growth) / held(self.mean_term, steps)
        scale = held(self.scale, steps)
        noise = np.broadcast_to(scale * np.sqrt(1 - self.share), term.shape)
        # Beyond its data a model has errors that no change of its coefficients can imitate.
        beyond = np.clip(spread / self.trusted, 1, _AMPLE)
        inflation = np.minimum(beyond, _AMPLE / beyond)
        return noise, scale * np.sqrt(self.share * term) * inflation


def extrapolation_error(forecasts: Dispersion, deviation: np.ndarray) -> np.ndarray:
    """The error of the terms that a nonlinear model lacks, which shows only beyond its data.

    Within the data they are lost in the ``deviation``, and they are smaller than the terms that the
    model has. So they are taken to be the geometric mean of the two, times the way past the edge.
    """
    past = np.clip(forecasts.reach - EDGE, 0, 1e50)[..., None]
    return _EXTRAPOLATION * past * np.sqrt(forecasts.nonlinearity) * np.sqrt(deviation)


@storable("histories")
@dataclass(frozen=True, eq=False)
class Histories:
    """What validation showed of starts with fewer rows than the model's own window."""

    lengths: np.ndarray  # in rows, rising to the window's
    ratios: np.ndarray  # (lengths, steps, states): the error over that from the whole window
    read: float  # the share of the rows that held a reading
    ages: np.ndarray  # (states,): how many rows old the median start's last reading was

    def widening(self, windows: np.ndarray, scale: np.ndarray, steps: int) -> np.ndarray:
        """The factor on σ, (starts, steps, states). ``scale`` is the usual error at each step.

        A history with lost rows counts as a shorter one. If its last reading is k rows older than
        usual, step h has the error of step h + k. Beyond the table, the variance goes on growing as
        it did over the table's second half.
        """
        rows = (~np.isnan(windows)).any(axis=2).sum(axis=1) / self.read
        place = np.interp(
            np.minimum(rows, windows.shape[1]), self.lengths, range(len(self.lengths))
        )
        below, above = self.ratios[place.astype(int)], self.ratios[np.ceil(place).astype(int)]
        ahead, known = np.arange(steps), len(scale)
        short = (below * (above / below) ** (place % 1)[:, None, None])[:, ahead.clip(0, known - 1)]

        halfway = scale[known // 2 - 1] / scale[-1] if known > 1 else 0
        growth = np.maximum(1 - halfway**2, 0) / (known - known // 2)

        def error(at: np.ndarray) -> np.ndarray:
            usual = scale[at.clip(0, known - 1), np.arange(scale.shape[1])]
            return usual * np.sqrt(1 + growth * np.maximum(at + 1 - known, 0))

        delay = np.maximum(reading_ages(windows) - self.ages, 0)[:, None]
        return short * np.maximum(error(ahead[:, None] + delay) / error(ahead[:, None]), 1)


def fewest_rows(lifting: Lifting) -> int:
    """That a forecast can start from."""
    window = lifting.delays + 1
    return min(-(-lifting.fresh // lifting.states), window) if lifting.observer else window


def reading_ages(windows: np.ndarray) -> np.ndarray:
    """(starts, states): the rows since each state's last reading."""
    return np.logical_and.accumulate(np.isnan(windows[:, ::-1]), axis=1).sum(axis=1)
