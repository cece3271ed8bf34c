"""How far a model is off along a run, and how far that run is from the model's data."""

import numpy as np
from numpy.typing import ArrayLike

from .model import KoopmanModel
from .rollout import as_inputs, as_window
from .runs import Run
from .stages import Shift

_MOST_LEVERAGE = 1e12


def _regressors(model: KoopmanModel, run: Run) -> np.ndarray:
    """[z; u] before each step of a run, a column a step."""
    lifting, before = model._lifting, run.states[:-1].T
    drives = run.inputs[model.delays :].T
    if lifting.forcing:
        shift = Shift(model.delays)
        drives = lifting.forcing(np.vstack([shift(before), shift(run.inputs.T)]))
    return np.vstack([lifting(before), drives])


def residuals(model: KoopmanModel, run: Run) -> np.ndarray:
    """Measured minus predicted states, one step ahead."""
    matrices = [m for m in (model.operator, model.input_matrix) if m is not None]
    predicted = model._lifting.decoder @ np.hstack(matrices) @ _regressors(model, run)
    return run.states[model.delays + 1 :] - predicted.T - model._lifting.offset


def leverage(model: KoopmanModel, run: Run) -> np.ndarray:
    """The mean square of the whitened [z; u] at each step, which is about 1 on the fitted data.

    It is exactly 1 for a model that kept no data.
    """
    if model._fit is None or not model._fit.scale.any() or len(run.inputs) <= model.delays:
        return np.ones(len(run.inputs) - model.delays)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = ((model._fit.readout @ _regressors(model, run)) ** 2).mean(axis=0)
    return np.fmin(squares, _MOST_LEVERAGE)


def forecast_leverage(
    model: KoopmanModel, x0: ArrayLike, steps: int, inputs: ArrayLike | None, relift: bool
) -> np.ndarray:
    """Along the model's own forecast, which is held where it diverges."""
    b = None if model.input_matrix is None else model.input_matrix[None]
    forecast = model._run(model.operator[None], b, x0, steps, inputs, relift=relift)[0]
    lost = np.isnan(forecast[:, 0])
    forecast[lost] = forecast[~lost][-1]
    history = model.delays if model._lifting.forcing else 0
    drives = as_inputs(inputs, len(forecast) - 1, model.n_inputs, history)
    drives = np.vstack([np.zeros((model.delays - history, model.n_inputs)), drives])
    return leverage(model, Run(np.vstack([as_window(x0, model._lifting)[:-1], forecast]), drives))
