"""The controller itself, bounds and all, across the log's range on a nonlinear model of the log.

A plant that is unstable and not linear can run away in a large step, however sound its small-signal
loop is: a reactor ignites when it is heated too fast. The model is the log's long regression, with
the squares and cubes of the outputs as further inputs.
"""

import copy

import numpy as np

from ..._models.model import KoopmanModel
from ..._scores.spectrum import LogMoments, kept_runs
from .._controller.base import Controller
from .._controller.linear import LinearController

# Set points, as quantiles of the log's levels. Reactors ignited under the linear controllers that
# saturated and overshot at 0.85. Without such a sign, the step goes farther.
_LOW, _MIDDLE, _HIGH, _HIGHER, _NEAR = 0.1, 0.5, 0.85, 0.9, 0.05
_OVERSHOOT = 0.25
_HOLD = 100  # steps
_AWAY = 1.5  # times the farthest that the log went from its mean


def runaway(controller: Controller, model: KoopmanModel) -> np.ndarray | None:
    """The set point on the way to which the plant runs away, or may, if there is one."""
    runs = kept_runs(model)
    y, u0 = np.vstack([run.states for run in runs]), np.vstack([run.inputs for run in runs]).mean(0)
    y = y[np.isfinite(y).all(axis=1)]
    y0, spread = y.mean(axis=0), np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), np.inf)
    axes = np.linalg.svd((y - y0) / spread, full_matrices=False)[2][:2].T / spread[:, None]

    def terms(rows: np.ndarray) -> np.ndarray:
        """The products of two and of three of the leading principal components."""
        parts = ((rows - y0) @ axes).T
        squares = [parts[0] * part for part in parts] + [part * part for part in parts[1:]]
        return np.transpose(squares + [part * part * other for part in parts for other in parts])

    if (moments := LogMoments.of_fit(model, terms)) is None:
        return None
    plant, centre = moments.plant(False).system, np.append(u0, terms(y).mean(axis=0))
    ranked, limit = y[np.argsort((y - y0) @ axes[:, 0])], _AWAY * np.abs(y - y0).max(axis=0)
    known = {} if controller.chosen.all() else {"forecast": u0[~controller.chosen]}
    own, x, u = copy.copy(controller), np.zeros(plant.order), u0
    own.reset()
    bounds = own.actuators.bounds[:, :2] if isinstance(own, LinearController) else np.inf
    for quantile in _MIDDLE, _LOW, _MIDDLE, _HIGH if np.isfinite(bounds).any() else _HIGHER:
        first, last = (int((quantile + side) * len(y)) for side in (-_NEAR, _NEAR))
        target, path, saturated = ranked[first:last].mean(axis=0), [], False
        for _ in range(_HOLD):
            path.append(now := y0 + plant.c @ x)
            if (np.abs(now - y0) > limit)[np.isfinite(spread)].any():
                return target
            u = own.step(now, target, u, **known)
            x = plant.a @ x + plant.b @ (np.append(u, terms(now)) - centre)
            saturated |= bool((u[own.chosen, None] == bounds).any())
        if saturated and _overshoot(np.array(path) / spread) > _OVERSHOOT:
            return target
    return None


def _overshoot(path: np.ndarray) -> float:
    """The largest, over the outputs that move by half their spread or more."""
    moves = path - path[0]
    moves = moves[:, np.abs(moves[-1]) > 0.5]
    return float((moves / moves[-1]).max(initial=1) - 1)
