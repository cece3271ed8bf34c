"""A log, as forecasts for a model to make and the states that really followed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import evenly, in_batches
from .._data.runs import Data, Run, as_data
from .._data.spacing import steps_differ
from .dynamics import Model, encode
from .starts import Starts, cut_starts
from .statistics import run_length

_ROUNDING = 1e-12


def as_log(model: Model, trajectories: Any, inputs: Any, name: str) -> Data:
    """A missing reading stays in its run, but for a field, whose components need every channel."""
    names, wide = (model.state_names, model.input_names), model.reduction is not None
    data = as_data(trajectories, inputs, name, names, wide=wide, gaps=not wide)
    if data.has_gaps and not _on_own_clock(model, data):
        slow = as_data(trajectories, inputs, name, names)
        data = slow if max(len(run.states) for run in slow.runs) > 1 else data
    require_columns(model, data, name)
    if steps_differ(data.dt, model.dt):
        raise ValueError(
            f"{name} has a time step of {data.dt:.6g}, but the model has {model.dt:.6g}; "
            "resample it"
        )
    return data


def require_columns(model: Model, data: Data, name: str) -> None:
    found = data.runs[0].states.shape[1], data.runs[0].inputs.shape[1]
    if found != (model.n_states, model.n_inputs):
        raise ValueError(
            f"{name} has {found[0]} states and {found[1]} inputs, but the model has "
            f"{model.n_states} and {model.n_inputs}; give the same columns as in the fit"
        )


def _on_own_clock(model: Model, data: Data) -> bool:
    """False where a slow sensor went on its inputs' clock, and the model steps by the sensor's."""
    if data.dt and model.dt:
        return not steps_differ(data.dt, model.dt)
    return bool(model.lifting.observer) or any(
        len(run.states) > 1 for run in data.without_gaps().runs
    )


def moving_channels(data: Data) -> np.ndarray:
    """Which states change within some run. Any band holds the others, so they prove nothing."""
    moves = np.zeros(data.runs[0].states.shape[1], dtype=bool)
    for run in data.runs:
        low, high = np.fmin.reduce(run.states, axis=0), np.fmax.reduce(run.states, axis=0)
        moves |= high - low > _ROUNDING * np.abs(high)
    return moves


def first_rows(model: Model, run: Run, steps: int) -> np.ndarray:
    """The rows of a run at which the history of a forecast can begin."""
    lifting, history = model.lifting, model.lifting.history
    firsts = np.arange(max(run_length(run, lifting.feedthrough) - history - steps, 0))
    if not len(firsts) or model.reduction:
        return firsts
    # A hidden state can be estimated from any reading, and a window needs them all.
    enough, least = (np.any, 1) if lifting.observer else (np.all, lifting.delays + 1)
    read = np.append(0, enough(~np.isnan(run.states), axis=1).cumsum())
    return firsts[read[firsts + history + 1] - read[firsts + history - lifting.delays] >= least]


def start_counts(model: Model, data: Data, steps: int) -> np.ndarray:
    """How many forecasts of that length each run holds."""
    return np.array([len(first_rows(model, run, steps)) for run in data.runs])


@dataclass(frozen=True, eq=False)
class Trials:
    """Forecasts spread evenly over a log."""

    starts: Starts
    measured: list[np.ndarray]  # views of (steps + 1, states), from each present on, NaN if lost

    @classmethod
    def of(cls, model: Model, data: Data, steps: int, most: int) -> "Trials":
        """Up to ``most`` of them, from data that holds at least one."""
        firsts, now = [first_rows(model, run, steps) for run in data.runs], model.lifting.history
        runs, rows = np.repeat(range(len(firsts)), list(map(len, firsts))), np.hstack(firsts)
        picks = evenly(len(rows), most)
        if data.has_gaps:  # at random, since an even stride could keep time with a slow sensor
            picks = np.sort(np.random.default_rng(0).permutation(len(rows))[:most])
        cuts = [(data.runs[runs[k]], rows[k]) for k in picks]
        states = np.array([encode(model, run.states[t : t + now + 1]) for run, t in cuts])
        inputs = [run.inputs[t : t + now + steps + model.lifting.feedthrough] for run, t in cuts]
        measured = [run.states[t + now : t + now + steps + 1] for run, t in cuts]
        return cls(cut_starts(model.lifting, states, np.array(inputs), steps), measured)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: np.ndarray) -> "Trials":
        return Trials(self.starts[index], [self.measured[k] for k in index])

    def batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The measured states as arrays, a few forecasts at a time because a field is large."""
        for part in in_batches(len(self), self.measured[0].size):
            yield part, np.array(self.measured[part])
