"""The calibration of version-1 files: each model replays the one-step errors, and bands widen."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._base import checks as check
from .._base.arrays import held, interpolated
from .._base.records import storable
from .._models.model import KoopmanModel
from .._models.residuals import regressors
from .._models.rollout import rollout
from .._models.starts import Starts
from .calibration import FEWEST_MODELS

_MOST_LEVERAGE = 1e12


@storable("calibration")
@dataclass(frozen=True, eq=False)
class Replay:
    """Errors grow with a state's leverage, so the noise is stored for a leverage of 1."""

    noise: np.ndarray  # (rows, states): one-step residuals in their order of time
    offsets: np.ndarray  # where each model enters them
    least_leverage: float  # the noise shrinks no further
    levels: np.ndarray
    widening: np.ndarray  # (levels, calibrated steps + 1, states), at least 1
    whole: bool = True  # or a subset of the models that were calibrated
    relift: ClassVar = True

    @property
    def steps(self) -> int:
        return self.widening.shape[1] - 1

    def disturbances(self, model: KoopmanModel, start: Starts, relift: bool) -> np.ndarray:
        """For one forecast, by the mean leverage of the nominal's last ``steps`` states."""
        steps, models = start.steps, len(self.offsets)
        check.fits_in_memory(3 * models * steps, "these runs", "use fewer steps")
        sums = np.convolve(np.append(_leverage(model, start, relift), 0), np.ones(self.steps))
        recent = sums[:steps] / np.minimum(np.arange(1, steps + 1), self.steps)
        series = self.noise.take(np.add.outer(self.offsets, np.arange(steps)), 0, mode="wrap")
        return series * np.sqrt(np.maximum(recent, self.least_leverage))[:, None]

    def widened(self, edge: np.ndarray, median: np.ndarray, level: float) -> np.ndarray:
        """The factors are interpolated between levels, and held beyond the last step."""
        factors = held(interpolated(level, self.levels, self.widening), median.shape[-2])
        return np.where(np.isfinite(edge), median + (edge - median) * factors, edge)

    def objection(self, distances: np.ndarray, level: float, steps: int) -> str | None:
        if not self.whole and len(distances) < FEWEST_MODELS:
            return f"{len(distances)} models are too few of those calibrated; use the whole set"
        if level > self.levels[-1]:
            return f"it is calibrated for levels up to {self.levels[-1]:g}; lower level"
        return None


def _leverage(model: KoopmanModel, start: Starts, relift: bool) -> np.ndarray:
    """The mean square of the whitened [z; u] along the nominal's forecast, held if it diverges."""
    if model.statistics is None or not model.statistics.scale.any() or not start.steps:
        return np.ones(start.steps)
    run = rollout(model, start, relift=relift)[0, 0]
    lost = np.isnan(run[:, 0])
    run[lost] = run[~lost][-1]
    steps = np.arange(start.steps)[:, None]
    states = np.vstack([start.states[0, :-1], run])[steps + np.arange(model.delays + 1)]
    inputs = start.inputs[0][steps + np.arange(model.input_delays + 1)]
    with np.errstate(over="ignore", invalid="ignore"):
        whitened = regressors(model, Starts(states, inputs, 1)) @ model.statistics.readout.T
        return np.fmin((whitened**2).mean(axis=1), _MOST_LEVERAGE)
