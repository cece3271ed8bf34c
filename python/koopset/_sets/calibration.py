"""What `calibrate` adds to a set's bands: residual noise, and a conformal widening."""

from dataclasses import dataclass

import numpy as np

from .._models.rollout import Noise
from .._records import storable


def trailing_mean(values: np.ndarray, span: int) -> np.ndarray:
    """At each index, the mean of the last ``span`` values, or of as many as there are."""
    sums = np.convolve(values, np.ones(span))[: len(values)] if len(values) else values
    return sums / np.minimum(np.arange(1, len(values) + 1), span)


@storable("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """Errors grow with a state's leverage, so the noise is stored for a leverage of 1."""

    noise: np.ndarray  # (rows, states): one-step residuals in their order of time
    offsets: np.ndarray  # where each model enters them
    least_leverage: float  # the noise shrinks no further
    levels: np.ndarray
    widening: np.ndarray  # (levels, calibrated steps + 1, states), at least 1

    def disturbances(self, leverage: np.ndarray) -> Noise:
        """For a forecast whose nominal run has the given leverage at each step."""
        steps, models = len(leverage), len(self.offsets)
        recent = trailing_mean(leverage, self.widening.shape[1] - 1)
        series = self.noise.take(np.add.outer(self.offsets, np.arange(steps)), 0, mode="wrap")
        series *= np.sqrt(np.maximum(recent, self.least_leverage))[:, None]
        return Noise(series.reshape(-1, self.noise.shape[1]), np.arange(models) * steps)

    def factors(self, level: float, steps: int) -> np.ndarray:
        """Interpolated between levels, and held beyond the last calibrated step."""
        position = np.interp(level, self.levels, np.arange(len(self.levels)))
        below, above = self.widening[int(position)], self.widening[int(np.ceil(position))]
        factors = below + (position % 1) * (above - below)
        return factors[np.minimum(np.arange(steps + 1), len(factors) - 1)]
