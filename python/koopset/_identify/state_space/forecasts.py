"""Scores a model with a hidden state on the very forecasts that score a window model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._linear.riccati import kalman
from ..._models.regression.log import Log, Windows
from ..innovations import MOST_DELAYS
from .criterion import Criterion, Scored
from .segments import Segments

_PRIOR = 1 / 3**2  # the precision of a whitened state before a history is seen, as in a forecast
_DISTURBANCES = (1e-3, 3e-2)  # on each whitened state at a step, over the error of a free run
_GAIN_STEPS = 6


@dataclass(frozen=True, eq=False)
class Forecasts(Segments):
    """Each segment's readings are hidden after its first ``history`` rows."""

    history: int = 1

    @classmethod
    def along(cls, log: Log, windows: Windows, delays: int) -> "Forecasts":
        return cls(log, windows.starts - delays, windows.lengths + delays + 1, history=delays + 1)

    @cached_property
    def ahead(self) -> np.ndarray:
        return self.ages >= self.history

    @cached_property
    def truth(self) -> np.ndarray:
        return self.log.values[self.rows, : self.log.states]

    @cached_property
    def readings(self) -> np.ndarray:
        return np.where(self.ahead[:, None], np.nan, self.truth)

    @np.errstate(over="ignore", invalid="ignore")
    def error(self, scored: Scored) -> float:
        """The root mean square. The model's state must be whitened."""
        criterion = Criterion(self, 0, start_ridge=_PRIOR)
        predictions = criterion.filtered(scored.realisation, scored.covariance)[0]
        truth = self.truth[self.ahead]
        squares = np.fmin((predictions[self.ahead] - truth) ** 2, self.log.limit**2)
        return float(np.sqrt(squares[np.isfinite(truth)].mean()))


def with_best_gain(free_run: Scored, one_step: Criterion, steps: int) -> Scored:
    """A filter for a model that was fitted without one, to start forecasts of so many steps.

    The gain with the least one-step error is not always that. On a smooth log it differentiates
    the model's own misfit, and throws the state far off.
    """
    segments, model = one_step.segments, free_run.realisation
    delays = min(MOST_DELAYS, int(segments.lengths.max()) // 3)
    long = segments.lengths > delays + 1
    stretches = Windows(segments.starts[long] + delays, segments.lengths[long] - delays - 1)
    forecasts = Forecasts.along(segments.log, stretches.cut(steps, 2**12), delays)
    free = np.zeros(model.theta.shape, dtype=bool)
    free[: model.order, -model.outputs :] = True
    noise = np.eye(model.outputs, model.order + model.outputs, model.order)
    options = []
    for size in _DISTURBANCES:
        process = size * np.eye(model.order, model.order + model.outputs)
        if steady := kalman(model.a, model.c, process, noise):
            options.append(one_step.scored(model.with_gain(steady.gain), free_run.covariance))
    start = min(options, key=lambda found: found.loss, default=one_step.started(model))
    options.append(one_step.refined(start, _GAIN_STEPS, 1e-3, free))
    return min(options, key=lambda found: forecasts.error(found) if found.loss < np.inf else np.inf)
