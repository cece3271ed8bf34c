"""Follows a model's window as readings come in."""

import copy
from typing import Any

import numpy as np

from .dynamics import Dynamics, lift_windows, plant
from .filter import start_filter
from .view import Model


class Estimator:
    """The last readings and inputs, or the Kalman filter's estimate of a hidden state.

    A lost reading is replaced by the model's forecast. Before the first reading, the plant is
    taken to have rested at it.

    Attributes
    ----------
    window
        What the lifting reads, or None before the first reading.
    measured
        The last reading, with any NaN bridged.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.reset()

    def reset(self) -> None:
        self.window: np.ndarray | None = None
        self.measured = np.full(self.model.n_states, np.nan)
        self._filter: Any = None

    @property
    def z(self) -> np.ndarray:
        assert self.window is not None
        return lift_windows(self.model.lifting, self.window[None])[0]

    def update(self, measured: np.ndarray, applied: np.ndarray) -> np.ndarray:
        """``applied`` is the newest input that has reached the reading: the one before it, or
        under feedthrough the present one. Returns the window."""
        model, lifting, lost = self.model, self.model.lifting, np.isnan(measured)
        if lost.any() and (model.reduction or not lifting.observer):
            measured = np.where(lost, self._forecast(applied), measured)
        y = model.reduction.encode(measured) if model.reduction else measured
        if lifting.observer:
            self.window = self._filtered(y, applied)
        elif self.window is None:
            self.window = np.r_[np.tile(y, lifting.lags + 1), np.tile(applied, lifting.stored)]
        else:
            moved = np.concatenate([self.window, applied])[lifting.shifts]
            self.window = np.concatenate([y, moved])
        if np.isnan(measured).any():
            measured = np.where(lost, lifting.decoder @ self.z + lifting.offset, measured)
        self.measured = measured.copy()
        return self.window

    def _filtered(self, y: np.ndarray, applied: np.ndarray) -> np.ndarray:
        rows = steps = 1
        if self._filter is None:
            if np.isnan(y).all():
                raise ValueError(_NO_START)
            lifting = self.model.lifting
            self._filter = start_filter(self.model, np.tile(applied, (1, lifting.stored, 1)))
            rows, steps = lifting.delays + 1, lifting.delays
        series = np.tile(y, (rows, 1, 1)), np.tile(applied, (steps, 1, 1))
        self._filter = copy.deepcopy(self._filter)  # so that a shallow copy of this is a snapshot
        return self._filter.follow(*series, 1)[0][0, 0]

    def _forecast(self, applied: np.ndarray) -> np.ndarray:
        if self.window is None:
            raise ValueError(_NO_START)
        model, lifting = self.model, self.model.lifting
        fresh = Dynamics.of(model).rows(plant(model)[None])[0] @ np.append(self.z, applied)
        if lifting.observer:
            moved = np.concatenate([self.window, applied])[lifting.shifts]
            fresh = lifting.of_windows(np.concatenate([fresh, moved])[None])[0]
        y = (
            lifting.decoder @ fresh if lifting.reduces or lifting.observer else fresh
        ) + lifting.offset
        return model.reduction.decode(y) if model.reduction else y


_NO_START = (
    "the first reading is lost, so there is nothing to forecast it from; start at a whole one"
)
