"""The regression behind a model, and its one-step errors, on other data."""

import numpy as np

from .._data.runs import Run
from .dynamics import Model, plant
from .estimator import UNBOUNDED, along_run
from .rollout import rollout
from .starts import Starts, drives, every_start, windows
from .trials import first_rows


def regressors(model: Model, starts: Starts) -> np.ndarray:
    """[z, u] before the first step of each forecast, a row each."""
    return model.lifting.regressors(windows(model, starts), drives(model, starts)[:, 0])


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
    first, errors = model.lifting.history + 1, np.full(run.states.shape, np.nan)
    if model.lifting.observer:
        found = along_run(model, run)[1]
        errors[first : len(found)] = found[first:]
    elif len(known := first_rows(model, run, 1)):
        forecasts = rollout(model, every_start(model.lifting, run, 1)[known], limit=UNBOUNDED)
        errors[first + known] = run.states[first + known] - forecasts[0, :, 1]
    return errors
