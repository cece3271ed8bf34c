"""Estimates a model's window from readings and inputs: along a log, or as they come in.

A hidden state is estimated by the core's Kalman filter, which cpp/dynamics/filter.hpp derives.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._base.arrays import held
from .._core import native
from .._data.runs import Run
from .dynamics import Dynamics, Model, decode, encode, lift_windows, plant
from .statistics import run_length

UNBOUNDED = 1e300  # as the limit of a rollout: only an overflow counts as divergence


def _filter(model: Model, stored: np.ndarray) -> Any:
    """A filter of some runs, before their first reading. ``stored`` is (runs, stored, inputs)."""
    lifting, newest_first = model.lifting, stored[:, ::-1].reshape(len(stored), -1)
    theta = plant(model)[: lifting.fresh]
    return native.Filter(Dynamics.of(model).core, theta, lifting.observer, newest_first)


@lru_cache(maxsize=4)  # outside the estimator, which could not be pickled with the core's object
def _idle_filter(model: Model) -> Any:
    return _filter(model, np.zeros((1, model.lifting.stored, model.n_inputs)))


def filtered(model: Model, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The window at the end of each run.

    ``states`` is (runs, rows, outputs). ``inputs`` holds what the window stores at the first row,
    oldest first, and then an input for each step.
    """
    stored, lost = model.lifting.stored, np.isnan(states)
    # Runs share one covariance if the model is linear, and they lose the same readings.
    groups = 1 if model.lifting.linear and (lost == lost[0]).all() else len(states)
    inputs = inputs[:, : stored + states.shape[1] - 1]
    windows = []
    for y, u in zip(np.split(states, groups), np.split(inputs, groups), strict=True):
        series = y.swapaxes(0, 1), u[:, stored:].swapaxes(0, 1)
        windows.append(_filter(model, u[:, :stored]).follow(*series, 1)[0][0])
    return np.concatenate(windows)


def along_run(model: Model, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The window and the forecast's error at every row. Before the run, its first input was held.

    Under feedthrough, a last row without an input is left out.
    """
    lifting, rows = model.lifting, run_length(run, model.lifting.feedthrough)
    u = run.inputs if len(run.inputs) else np.zeros((1, lifting.inputs))
    u = held(u, lifting.stored + rows - 1, lifting.feedthrough - lifting.stored)
    follower = _filter(model, u[None, : lifting.stored])
    windows, errors = follower.follow(run.states[:rows, None], u[lifting.stored :, None], rows)
    return windows[:, 0], errors[:, 0]


@dataclass(frozen=True, eq=False)
class Situation:
    """What a law acts on: the lifting's window, the present outputs, and the last input applied."""

    model: Model
    window: np.ndarray
    measured: np.ndarray  # in which the estimate takes the place of any NaN
    previous: np.ndarray

    def __post_init__(self) -> None:
        if (lost := np.isnan(self.measured)).any():
            self.measured[lost] = decode(self.model, self.model.lifting.read(self.z))[lost]

    @cached_property
    def z(self) -> np.ndarray:
        return lift_windows(self.model.lifting, self.window[None])[0]


class Estimator:
    """The last readings and inputs, or the Kalman filter's estimate of a hidden state.

    A lost reading is replaced by the model's forecast. Before the first reading, the plant is
    taken to have rested at it.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.window: np.ndarray | None = None  # before the first reading
        self._state: Any = None  # the filter's. It is replaced, so a shallow copy is a snapshot.

    def update(self, measured: np.ndarray, applied: np.ndarray) -> Situation:
        """``applied`` is the newest input that has reached the reading: the one before it, or
        under feedthrough the present one."""
        model, lifting, lost = self.model, self.model.lifting, np.isnan(measured)
        skipped = lifting.observer and not model.reduction  # the filter does without what is lost
        if self.window is None and (lost.all() if skipped else lost.any()):
            raise ValueError(
                "the first reading is lost, so there is nothing to forecast it from; "
                "start at a whole one"
            )
        if lost.any() and not skipped:
            measured = np.where(lost, self._forecast(applied), measured)
        y = encode(model, measured)
        if lifting.observer:
            self.window = self._filtered(y, applied)
        elif self.window is None:
            self.window = np.r_[np.tile(y, lifting.lags + 1), np.tile(applied, lifting.stored)]
        else:
            moved = np.concatenate([self.window, applied])[lifting.shifts]
            self.window = np.concatenate([y, moved])
        return Situation(model, self.window, measured.copy(), applied)

    def _filtered(self, y: np.ndarray, applied: np.ndarray) -> np.ndarray:
        lifting, readings, drives = self.model.lifting, y[None, None], applied[None, None]
        if self._state is None:
            follower = _filter(self.model, drives.repeat(lifting.stored, 1))
            readings, drives = (
                readings.repeat(lifting.delays + 1, 0),
                drives.repeat(lifting.delays, 0),
            )
        else:
            follower = _idle_filter(self.model).resumed(self._state)
        windows, self._state = follower.follow(readings, drives, 1)[0], follower.state()
        return windows[0, 0]

    def _forecast(self, applied: np.ndarray) -> np.ndarray:
        assert self.window is not None
        model, window, u = self.model, self.window[None], applied[None, None]
        runs = Dynamics.of(model).run([plant(model)[None]], window, u, UNBOUNDED)
        return decode(model, runs[0, 0, 1])
