"""A log, as forecasts for a model to make and the states that really followed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data import as_data
from ..._data.runs import Data, Run
from ..._forecast.arrays import in_batches
from ..._models.model import KoopmanModel
from ..._models.starts import Starts, logged_starts
from ..coordinates import steps_differ

_ROUNDING = 1e-12


def as_log(model: KoopmanModel, trajectories: Any, inputs: Any, name: str) -> Data:
    """A missing reading stays in its run, but for a field, whose components need every channel."""
    names, wide = (model.state_names, model.input_names), model.reduction is not None
    data = as_data(trajectories, inputs, name, names, wide=wide, gaps=not wide)
    if data.has_gaps and not _on_own_clock(model, data):
        slow = as_data(trajectories, inputs, name, names)
        data = slow if max(len(run.states) for run in slow.runs) > 1 else data
    found = data.runs[0].states.shape[1], data.runs[0].inputs.shape[1]
    if found != (model.n_states, model.n_inputs):
        raise ValueError(
            f"{name} has {found[0]} states and {found[1]} inputs, but the model has "
            f"{model.n_states} and {model.n_inputs}; give the same columns as in the fit"
        )
    if steps_differ(data.dt, model.dt):
        raise ValueError(
            f"{name} has a time step of {data.dt:.6g}, but the model has {model.dt:.6g}; "
            "resample it"
        )
    return data


def _on_own_clock(model: KoopmanModel, data: Data) -> bool:
    """False where a slow sensor went on its inputs' clock, and the model steps by the sensor's."""
    if data.dt and model.dt:
        return not steps_differ(data.dt, model.dt)
    return bool(model.order) or any(len(run.states) > 1 for run in data.without_gaps().runs)


def moving_channels(data: Data) -> np.ndarray:
    """Which states change within some run. Any band holds the others, so they prove nothing."""
    moves = np.zeros(data.runs[0].states.shape[1], dtype=bool)
    for run in data.runs:
        low, high = np.fmin.reduce(run.states, axis=0), np.fmax.reduce(run.states, axis=0)
        moves |= high - low > _ROUNDING * np.abs(high)
    return moves


def _firsts(model: KoopmanModel, run: Run, steps: int) -> np.ndarray:
    """The rows of a run at which the history of a forecast can begin."""
    history = model.lifting.history
    rows = min(len(run.states), len(run.inputs) + 1 - model.feedthrough)
    firsts = np.arange(max(rows - history - steps, 0))
    if not len(firsts) or model.reduction:
        return firsts
    # A hidden state can be estimated from any reading, and a window needs them all.
    enough, least = (np.any, 1) if model.order else (np.all, model.delays + 1)
    read = np.append(0, enough(~np.isnan(run.states), axis=1).cumsum())
    return firsts[read[firsts + history + 1] - read[firsts + history - model.delays] >= least]


def start_counts(model: KoopmanModel, data: Data, steps: int) -> np.ndarray:
    """How many forecasts of that length each run holds."""
    return np.array([len(_firsts(model, run, steps)) for run in data.runs])


@dataclass(frozen=True, eq=False)
class Trials:
    """Forecasts spread evenly over a log."""

    starts: Starts
    measured: list[np.ndarray]  # views of (steps + 1, states), from each present on, NaN if lost

    @classmethod
    def of(cls, model: KoopmanModel, data: Data, steps: int, most: int) -> "Trials":
        if data.has_gaps:  # at random, since an even stride could keep time with a slow sensor
            firsts = [_firsts(model, run, steps) for run in data.runs]
            runs, rows = np.repeat(range(len(firsts)), list(map(len, firsts))), np.hstack(firsts)
            picks = np.sort(np.random.default_rng(0).permutation(len(rows))[:most])
            length = model.lifting.history + steps + 1
            cuts = [(data.runs[runs[k]], slice(rows[k], rows[k] + length)) for k in picks]
            data = replace(data, runs=[Run(run.states[cut], run.inputs[cut]) for run, cut in cuts])
        return cls(*logged_starts(model, data, steps, most))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: np.ndarray) -> "Trials":
        return Trials(self.starts[index], [self.measured[k] for k in index])

    def batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The measured states as arrays, a few forecasts at a time because a field is large."""
        for part in in_batches(len(self), self.measured[0].size):
            yield part, np.array(self.measured[part])
