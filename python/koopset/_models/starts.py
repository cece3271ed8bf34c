"""Forecasts to be made: from a user's arguments, or cut from a log."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base import checks as check
from .._data import Data, Run, by_name, note_timing
from .dynamics import lift_windows
from .filter import filtered
from .lifting import Lifting
from .view import Model


@dataclass(frozen=True, eq=False)
class Starts:
    """N forecasts of one length. Under a rank, the states are its components.

    A hidden state is estimated from any number of delays, and then has as many more past inputs.
    """

    states: np.ndarray  # (N, delays + 1, states), oldest first
    inputs: np.ndarray  # (N, input_delays + steps + feedthrough, inputs), past ones first
    steps: int
    present: np.ndarray | None = None  # as given: (states,), or (N, states) for a batch

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: slice | np.ndarray) -> "Starts":
        return Starts(self.states[index], self.inputs[index], self.steps)


def as_window(x0: Any, model: Model, *, many: bool = False) -> np.ndarray:
    """A start as (delays + 1, states), oldest first. With ``many``, it may be a stack of them."""
    lifting, hidden = model.lifting, model.lifting.observer is not None
    x = check.real_array(by_name(x0, model.state_names, "x0"), "x0", finite=not hidden)
    shape = (lifting.delays + 1, model.n_states)
    if hidden and not (many and shape[0] == 1 and x.ndim < 3):
        shape = (x.size // shape[1] if x.ndim < 2 else x.shape[-2], shape[1])
    if x.size and (x.shape == shape or (x.ndim < 2 and 1 in shape and x.size == math.prod(shape))):
        window: np.ndarray = x.reshape(shape)
    elif many and x.size and (x.shape[1:] == shape or (1, *x.shape[1:]) == shape):
        window = x.reshape(len(x), *shape)
    else:
        shape = (lifting.delays + 1, model.n_states)
        need = f"the last {shape[0]} states, oldest first, with shape {shape}"
        raise ValueError(
            f"x0 has shape {x.shape}, but this model starts from "
            + (need if lifting.delays else f"one state of shape ({shape[1]},)")
        )
    if hidden:
        _require_readings(window, model)
    return window


def _require_readings(window: np.ndarray, model: Model) -> None:
    lifting = model.lifting
    if np.isinf(window).any():
        raise ValueError("x0 has an infinite value; mend it, or mark it as NaN")
    if np.isnan(window).all(axis=(-2, -1)).any():
        raise ValueError("x0 holds only NaN; give a history with some readings in it")
    least = min(-(-lifting.fresh // lifting.states), lifting.delays + 1)
    if window.shape[-2] < least:
        raise ValueError(
            f"x0 has {window.shape[-2]} rows, too few for {lifting.fresh} hidden states; "
            f"give at least {least}, and best {lifting.delays + 1} or more, oldest first"
        )


def as_inputs(inputs: Any, steps: int, count: int, history: int = 0, ahead: int = 0) -> np.ndarray:
    """Inputs as (history + steps + ahead, count). Rows to spare at the end are dropped."""
    rows = history + steps + ahead
    if count == 0:
        if inputs is not None and np.size(inputs):
            raise ValueError("inputs were given, but the model has none; fit it with inputs=")
        return np.empty((rows, 0))
    if inputs is None and rows:
        raise ValueError(
            f"this model has inputs; pass inputs of shape ({rows}, {count}), zeros if unforced"
        )
    u = check.real_array(np.zeros((rows, count)) if inputs is None else inputs, "inputs")
    if u.ndim == 1 and count == 1:
        u = u[:, None]
    if u.ndim != 2 or u.shape[1] != count or len(u) < rows:
        besides = f", after {history} for the start's history" if history else ""
        besides += ", and one more for the feedthrough" if ahead else ""
        raise ValueError(
            f"inputs has shape {u.shape}, but needs ({rows}, {count}): a row for each step{besides}"
        )
    return u[:rows]


def as_past_inputs(past_inputs: Any, model: Model, delays: int | None = None) -> np.ndarray:
    """The inputs before the present as (input_delays, inputs), oldest first.

    For a hidden state they go with a start of so many ``delays``. Any that a dead time reaches
    back to before that start are taken to equal the oldest.
    """
    lifting, count = model.lifting, model.n_inputs
    rows = least = lifting.input_delays
    if lifting.observer and delays is not None:
        rows, least = lifting.past(delays), delays
    need = f"the {least} rows of input before the present, oldest first, with shape {least, count}"
    if past_inputs is None and rows * count:
        raise ValueError(f"this model has past inputs; pass past_inputs, {need}")
    given = () if past_inputs is None else by_name(past_inputs, model.input_names, "past_inputs")
    u = check.real_array(given, "past_inputs")
    if not (u.size or rows * count):
        return np.empty((rows, count))
    past = u.reshape(-1, count) if u.ndim < 2 and count and (count == 1 or u.size == count) else u
    if past.shape[1:] == (count,):
        if len(past) == rows:
            return past
        if lifting.observer and max(least, 1) <= len(past) <= max(rows, lifting.input_delays):
            return past.take(np.arange(len(past) - rows, len(past)), axis=0, mode="clip")
    raise ValueError(f"past_inputs has shape {u.shape}, but this model takes {need}")


def as_starts(
    model: Model,
    x0: Any,
    steps: Any,
    inputs: Any = None,
    past_inputs: Any = None,
    *,
    many: bool = False,
) -> Starts:
    """The door. With ``many``, x0 may be a stack, and the inputs shared or stacked alike."""
    steps = check.integer(steps, "steps", 0)
    window = as_window(x0, model, many=many)
    note_timing(x0, inputs, model.dt)
    inputs = by_name(inputs, model.input_names, "inputs")
    states = window.reshape(-1, *window.shape[-2:])
    check.fits_in_memory(steps * max(1, model.n_inputs), "these runs", "use fewer steps")

    def each(value: Any, name: str) -> list[Any]:
        if window.ndim == 2 or np.ndim(value) < 3:
            return [value]
        if len(value) != len(states):
            raise ValueError(f"{name} holds {len(value)} runs, but x0 holds {len(states)} starts")
        return list(value)

    pairs = [each(inputs, "inputs"), each(past_inputs, "past_inputs")]
    count = max(map(len, pairs))
    delays = states.shape[1] - 1
    u = np.array(
        [_drives(model, steps, delays, *(s[k % len(s)] for s in pairs)) for k in range(count)]
    )
    if model.reduction:
        states = model.reduction.encode(states)
    return Starts(
        states, np.broadcast_to(u, (len(states), *u.shape[1:])), steps, window[..., -1, :]
    )


def _drives(model: Model, steps: int, delays: int, inputs: Any, past_inputs: Any) -> np.ndarray:
    lifting, count = model.lifting, model.n_inputs
    rows = steps + lifting.feedthrough
    leading = lifting.delays if lifting.forcing else lifting.leading_inputs
    if leading and past_inputs is None:
        if inputs is None and not steps:
            return np.zeros((lifting.input_delays, count))
        u = as_inputs(inputs, steps, count, leading)
        return u[leading - lifting.input_delays :]
    u = as_inputs(inputs, steps, count, ahead=lifting.feedthrough)
    if u.size and past_inputs is None and max(2, delays) <= len(inputs) - rows <= delays + 1:
        check.notify(
            f"inputs has {len(inputs) - rows} rows to spare, and row 0 drives the first "
            "step; if it begins with the history of x0, leave those rows out"
        )
    return np.concatenate([as_past_inputs(past_inputs, model, delays), u])


def logged_starts(
    model: Model, data: Data, steps: int, most: int
) -> tuple[Starts, list[np.ndarray]]:
    """Up to ``most`` forecasts, evenly spread, and views of the states from each present on."""
    lifting = model.lifting
    history, delays = lifting.history, lifting.delays
    past = lifting.past(delays)
    rows = history + steps + lifting.feedthrough
    stretches = [run for run in data.windows(history + steps + 1, most) if len(run.inputs) >= rows]
    encode = model.reduction.encode if model.reduction else np.asarray
    states = np.array([encode(run.states[history - delays : history + 1]) for run in stretches])
    inputs = np.array([run.inputs[history - past : rows] for run in stretches])
    starts = Starts(
        states.reshape(len(stretches), delays + 1, lifting.states),
        inputs.reshape(len(stretches), rows - history + past, model.n_inputs),
        steps,
    )
    return starts, [run.states[history:] for run in stretches]


def every_start(lifting: Lifting, run: Run, steps: int) -> Starts:
    """A forecast from each row that has its history, as views of a run that is already encoded."""
    history, delays = lifting.history, lifting.delays
    past = lifting.past(delays)
    ahead = steps + lifting.feedthrough
    count = min(len(run.states) - steps, len(run.inputs) - ahead + 1) - history

    def stretches(series: np.ndarray, first: int, length: int) -> np.ndarray:
        if count <= 0:
            return np.empty((0, length, series.shape[1]))
        return sliding_window_view(series[first:], length, axis=0)[:count].swapaxes(1, 2)

    states = stretches(run.states, history - delays, delays + 1)
    return Starts(states, stretches(run.inputs, history - past, past + ahead), steps)


def drives(model: Model, starts: Starts) -> np.ndarray:
    """The inputs that B multiplies, (N, steps, inputs)."""
    return starts.inputs[:, model.lifting.applied(starts.states.shape[1] - 1) :]


def windows(model: Model, starts: Starts) -> np.ndarray:
    """What the lifting reads at each start, (N, window)."""
    if not len(starts):
        return np.empty((0, model.lifting.window))
    if model.lifting.observer:
        return filtered(model, starts.states, starts.inputs)[0][:, 0]
    parts = starts.states, starts.inputs[:, : model.lifting.stored]
    return np.hstack([part[:, ::-1].reshape(len(part), part[0].size) for part in parts])


def lifted(model: Model, starts: Starts) -> np.ndarray:
    """z at each start, (N, d)."""
    return lift_windows(model.lifting, windows(model, starts))
