"""How large a forecast's error is expected to be, given how far the set's models disagree on it."""

from dataclasses import dataclass

import numpy as np

from .._base.records import storable
from .spread import EDGE, Forecasts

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

    def parts(self, forecasts: Forecasts) -> tuple[np.ndarray, np.ndarray]:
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


def extrapolation_error(forecasts: Forecasts, deviation: np.ndarray) -> np.ndarray:
    """The error of the terms that a nonlinear model lacks, which shows only beyond its data.

    Within the data they are lost in the ``deviation``, and they are smaller than the terms that the
    model has. So they are taken to be the geometric mean of the two, times the way past the edge.
    """
    past = np.clip(forecasts.reach - EDGE, 0, 1e50)[..., None]
    return _EXTRAPOLATION * past * np.sqrt(forecasts.nonlinearity) * np.sqrt(deviation)
