"""A log, as forecasts for a model to make and the states that really followed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data import as_data
from ..._data.runs import Data
from ..._models.model import KoopmanModel
from ..._models.starts import Starts, logged_starts

_BATCH_FLOATS = 2**20


def as_log(model: KoopmanModel, trajectories: Any, inputs: Any, name: str) -> Data:
    names = model.state_names, model.input_names
    data = as_data(trajectories, inputs, name, names, wide=model.reduction is not None)
    found = data.runs[0].states.shape[1], data.runs[0].inputs.shape[1]
    if found != (model.n_states, model.n_inputs):
        raise ValueError(
            f"{name} has {found[0]} states and {found[1]} inputs, but the model has "
            f"{model.n_states} and {model.n_inputs}; give the same columns as in the fit"
        )
    if data.dt and model.dt and not math.isclose(data.dt, model.dt, rel_tol=0.01):
        raise ValueError(
            f"{name} has a time step of {data.dt:.6g}, but the model has {model.dt:.6g}; "
            "resample it"
        )
    return data


def start_counts(model: KoopmanModel, data: Data, steps: int) -> np.ndarray:
    """How many forecasts of that length each run holds."""
    rows = [min(len(run.states), len(run.inputs) + 1 - model.feedthrough) for run in data.runs]
    return np.maximum(np.array(rows) - model.lifting.history - steps, 0)


@dataclass(frozen=True, eq=False)
class Trials:
    """Forecasts spread evenly over a log."""

    starts: Starts
    measured: list[np.ndarray]  # views of (steps + 1, states), from each present on

    @classmethod
    def of(cls, model: KoopmanModel, data: Data, steps: int, most: int) -> "Trials":
        return cls(*logged_starts(model, data, steps, most))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: np.ndarray) -> "Trials":
        return Trials(self.starts[index], [self.measured[k] for k in index])

    def batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The measured states as arrays, a few forecasts at a time because a field is large."""
        size = max(1, _BATCH_FLOATS // self.measured[0].size)
        for part in (slice(k, k + size) for k in range(0, len(self), size)):
            yield part, np.array(self.measured[part])

    def components(self, model: KoopmanModel) -> np.ndarray:
        """What followed, as the model's rollouts give it: (forecasts, steps, states or rank)."""
        encode = model.reduction.encode if model.reduction else np.asarray
        return np.array([encode(states[1:]) for states in self.measured])
