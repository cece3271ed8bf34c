"""How far a model is off along a run, and how far that run is from the model's data."""

import numpy as np
from numpy.typing import ArrayLike

from .._data.runs import Run
from .model import KoopmanModel
from .rollout import as_inputs, as_window, forecast
from .stages import Shift

_MOST_LEVERAGE = 1e12


def _regressors(model: KoopmanModel, run: Run) -> np.ndarray:
    """[z; u] before each step of a run, a column a step."""
    lifting, before = model.lifting, run.states[:-1].T
    drives = run.inputs[model.delays : len(run.states) - 1].T
    if lifting.forcing:
        shift = Shift(model.delays)
        drives = lifting.forcing(
            np.vstack([shift(before), shift(run.inputs[: len(run.states) - 1].T)])
        )
    return np.vstack([lifting(before), drives])


def residuals(model: KoopmanModel, run: Run) -> np.ndarray:
    """Measured minus predicted states, one step ahead."""
    matrices = [m for m in (model.operator, model.input_matrix) if m is not None]
    predicted = model.lifting.decoder @ np.hstack(matrices) @ _regressors(model, run)
    return run.states[model.delays + 1 :] - predicted.T - model.lifting.offset


def leverage(model: KoopmanModel, run: Run) -> np.ndarray:
    """The mean square of the whitened [z; u] at each step, which is about 1 on the fitted data.

    It is exactly 1 for a model that kept no data.
    """
    steps = len(run.states) - 1 - model.delays
    if model.statistics is None or not model.statistics.scale.any() or steps <= 0:
        return np.ones(steps)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = ((model.statistics.readout @ _regressors(model, run)) ** 2).mean(axis=0)
    return np.fmin(squares, _MOST_LEVERAGE)


def forecast_leverage(
    model: KoopmanModel, x0: ArrayLike, steps: int, inputs: ArrayLike | None, relift: bool
) -> np.ndarray:
    """Along the model's own forecast, which is held where it diverges."""
    b = None if model.input_matrix is None else model.input_matrix[None]
    run = forecast(model, model.operator[None], b, x0, steps, inputs, relift=relift)[0]
    lost = np.isnan(run[:, 0])
    run[lost] = run[~lost][-1]
    history = model.delays if model.lifting.forcing else 0
    drives = as_inputs(inputs, len(run) - 1, model.n_inputs, history)
    drives = np.vstack([np.zeros((model.delays - history, model.n_inputs)), drives])
    return leverage(model, Run(np.vstack([as_window(x0, model.lifting)[:-1], run]), drives))
