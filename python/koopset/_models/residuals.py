"""The regression behind a model, on forecasts cut from other data."""

import numpy as np

from .model import KoopmanModel
from .starts import Starts, windows


def regressors(model: KoopmanModel, starts: Starts) -> np.ndarray:
    """[z, u] before the first step of each forecast, a row each."""
    lifting, window = model.lifting, windows(model, starts)
    drives = starts.inputs[:, lifting.stored]
    if lifting.forcing:
        recent = starts.inputs[:, model.delays :: -1].reshape(len(starts), -1)
        drives = lifting.forcing(np.hstack([window, recent]).T).T
    return np.hstack([lifting.of_windows(window), drives])


def residuals(model: KoopmanModel, starts: Starts, following: np.ndarray) -> np.ndarray:
    """Measured minus predicted z one step on, where the states are then ``following``."""
    states = np.concatenate([starts.states[:, 1:], following[:, None]], axis=1)
    after = model.lifting.of_windows(windows(model, Starts(states, starts.inputs[:, 1:], 0)))
    matrices = [m for m in (model.operator, model.input_matrix) if m is not None]
    with np.errstate(over="ignore", invalid="ignore"):
        return after - regressors(model, starts) @ np.hstack(matrices).T
