"""Estimates a hidden state from readings and inputs, by the core's Kalman filter."""

from typing import Any

import numpy as np

from .._core import native
from .._data.runs import Run
from .dynamics import Dynamics, plant
from .view import Model


def start_filter(model: Model, stored: np.ndarray, dynamics: Any = None) -> Any:
    """A filter of some runs, before their first reading. ``stored`` is (runs, stored, inputs)."""
    observer = model.lifting.observer
    assert observer is not None
    return native.Filter(
        dynamics or Dynamics.of(model).core,
        plant(model)[: model.lifting.fresh],
        observer.gain,
        observer.correction,
        observer.noise_root,
        observer.mean,
        observer.prior_root,
        stored[:, ::-1].reshape(len(stored), -1),
    )


def filtered(
    model: Model, states: np.ndarray, inputs: np.ndarray, kept: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The last ``kept`` windows of each run, and the errors of the forecasts of their readings.

    ``states`` is (runs, rows, outputs). ``inputs`` holds what the window stores at the first row,
    oldest first, and then an input for each step. Both results are (runs, kept, ...).
    """
    stored, dynamics = model.lifting.stored, Dynamics.of(model).core
    lost = np.isnan(states)
    together = model.lifting.linear and (lost == lost[:1]).all()
    results = []
    for runs in [slice(None)] if together else [slice(k, k + 1) for k in range(len(states))]:
        u = inputs[runs, : stored + states.shape[1] - 1]
        series = states[runs].swapaxes(0, 1), u[:, stored:].swapaxes(0, 1)
        results.append(start_filter(model, u[:, :stored], dynamics).follow(*series, kept))
    windows, errors = (
        np.concatenate(side, 1).swapaxes(0, 1) for side in zip(*results, strict=True)
    )
    return windows, errors


def along_run(model: Model, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The window and the forecast's error at every row. Before the run, its first input was held.

    Under feedthrough, a last row without an input is left out.
    """
    lifting, (states, inputs) = model.lifting, (run.states, run.inputs)
    if lifting.inputs:
        states = states[: len(inputs) + (not lifting.feedthrough)]
        before = lifting.stored - lifting.feedthrough
        first = inputs[:1] if len(inputs) else np.zeros((1, lifting.inputs))
        inputs = np.concatenate([first.repeat(before, axis=0), inputs])
    else:
        inputs = np.empty((len(states), 0))
    windows, errors = filtered(model, states[None], inputs[None], len(states))
    return windows[0], errors[0]
