"""The regression behind a model, and its one-step errors, on other data."""

import numpy as np

from .._data.runs import Run
from .dynamics import plant
from .filter import along_run
from .rollout import rollout
from .starts import Starts, drives, every_start, windows
from .view import Model


def regressors(model: Model, starts: Starts) -> np.ndarray:
    """[z, u] before the first step of each forecast, a row each."""
    lifting, window, u = model.lifting, windows(model, starts), drives(model, starts)[:, 0]
    if lifting.forcing:
        recent = starts.inputs[:, lifting.lags :: -1].reshape(len(starts), -1)
        u = lifting.forcing(np.hstack([window, recent]).T).T
    return np.hstack([lifting.of_windows(window), u])


def residuals(model: Model, starts: Starts, following: np.ndarray) -> np.ndarray:
    """Measured minus predicted z one step on, where the states are then ``following``."""
    first = 0 if model.lifting.observer else 1  # an estimate keeps all its history
    states = np.concatenate([starts.states[:, first:], following[:, None]], axis=1)
    after = model.lifting.of_windows(windows(model, Starts(states, starts.inputs[:, first:], 0)))
    with np.errstate(over="ignore", invalid="ignore"):
        return after - regressors(model, starts) @ plant(model).T


def one_step_errors(model: Model, run: Run) -> np.ndarray:
    """Each row less its forecast from the rows before. Under a rank, the run is its components.

    It is NaN over the model's history, and wherever a reading that it needs is lost.
    """
    lifting, errors = model.lifting, np.full(run.states.shape, np.nan)
    if lifting.observer:
        found = along_run(model, run)[1][lifting.history + 1 :]
    else:
        starts = every_start(lifting, run, 1)
        found = np.full((len(starts), lifting.states), np.nan)
        known = np.flatnonzero(np.isfinite(starts.states).all(axis=(1, 2)))
        if len(known):
            forecasts = rollout(model, starts[known], limit=1e300)[0, :, 1]
            found[known] = run.states[lifting.history + 1 + known] - forecasts
    errors[lifting.history + 1 :][: len(found)] = found
    return errors
