"""Forecasts to be made: from a user's arguments, or cut from a log."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base import checks as check
from .._base.arrays import held
from .._data import Run, by_name, note_timing
from .dynamics import Model, encode
from .estimator import filtered
from .lifting import Lifting
from .statistics import run_length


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


def drives(model: Model, starts: Starts) -> np.ndarray:
    """The inputs that B multiplies, (N, steps, inputs)."""
    return starts.inputs[:, model.lifting.applied(starts.states.shape[1] - 1) :]


def windows(model: Model, starts: Starts) -> np.ndarray:
    """What the lifting reads at each start, (N, window)."""
    if not len(starts):
        return np.empty((0, model.lifting.window))
    if model.lifting.observer:
        return filtered(model, starts.states, starts.inputs)
    parts = starts.states, starts.inputs[:, : model.lifting.stored]
    return np.hstack([part[:, ::-1].reshape(len(part), -1) for part in parts])


def cut_starts(lifting: Lifting, states: np.ndarray, inputs: np.ndarray, steps: int) -> Starts:
    """The forecast from row ``history`` of each stretch of a log."""
    now, delays = lifting.history, lifting.delays
    inputs = inputs[:, now - lifting.past(delays) : now + steps + lifting.feedthrough]
    return Starts(states[:, now - delays : now + 1], inputs, steps)


def every_start(lifting: Lifting, run: Run, steps: int) -> Starts:
    """A forecast from each row that has its history, as views of a run that is already encoded."""
    rows = lifting.history + steps
    count = run_length(run, lifting.feedthrough) - rows

    def stretches(series: np.ndarray, length: int) -> np.ndarray:
        if count <= 0:
            return np.empty((0, length, series.shape[1]))
        return sliding_window_view(series, length, axis=0)[:count].swapaxes(1, 2)

    inputs = stretches(run.inputs, rows + lifting.feedthrough)
    return cut_starts(lifting, stretches(run.states, rows + 1), inputs, steps)


def as_rows(array: np.ndarray, channels: int) -> np.ndarray:
    """A flat array is the series of a single channel, and else one row."""
    if array.ndim > 1:
        return array
    return array.reshape(-1, 1) if channels == 1 else array.reshape(1, -1)


def as_window(x0: Any, model: Model, *, many: bool = False) -> np.ndarray:
    """A start as (delays + 1, states), oldest first. With ``many``, it may be a stack of them."""
    lifting, hidden = model.lifting, model.lifting.observer
    x = check.real_array(by_name(x0, model.state_names, "x0"), "x0", finite=not hidden)
    rows, count = shape = lifting.delays + 1, model.n_states
    window = x[:, None] if many and rows == 1 and x.ndim == 2 and len(x) > 1 else as_rows(x, count)
    found = (rows if hidden else window.shape[-2], window.shape[-1])
    if found != shape or not x.size or x.ndim > 2 + many:
        need = f"the last {rows} states, oldest first, with shape {shape}"
        raise ValueError(
            f"x0 has shape {x.shape}, but this model starts from "
            + (need if lifting.delays else f"one state of shape ({count},)")
        )
    if hidden and np.isinf(window).any():
        raise ValueError("x0 has an infinite value; mend it, or mark it as NaN")
    if hidden and np.isnan(window).all(axis=(-2, -1)).any():
        raise ValueError("x0 holds only NaN; give a history with some readings in it")
    if window.shape[-2] < lifting.fewest_rows:
        raise ValueError(
            f"x0 has {window.shape[-2]} rows, too few for {lifting.fresh} hidden states; "
            f"give at least {lifting.fewest_rows}, and best {rows} or more, oldest first"
        )
    return window


def as_inputs(inputs: Any, steps: int, count: int, history: int = 0, ahead: int = 0) -> np.ndarray:
    """Inputs as (history + steps + ahead, count). Rows to spare at the end are dropped."""
    rows, _ = shape = history + steps + ahead, count
    if not count and inputs is not None and np.size(inputs):
        raise ValueError("inputs were given, but the model has none; fit it with inputs=")
    if not count or (inputs is None and not rows):
        return np.empty(shape)
    if inputs is None:
        raise ValueError(f"this model has inputs; pass inputs of shape {shape}, zeros if unforced")
    u = check.real_array(inputs, "inputs")
    u = u[:, None] if u.ndim == count == 1 else u
    if u.shape[1:] != (count,) or len(u) < rows:
        besides = f", after {history} for the start's history" if history else ""
        besides += ", and one more for the feedthrough" if ahead else ""
        raise ValueError(
            f"inputs has shape {u.shape}, but needs {shape}: a row for each step{besides}"
        )
    return u[:rows]


def as_past_inputs(past_inputs: Any, model: Model, delays: int) -> np.ndarray:
    """The inputs before the present, oldest first, for a start with so many ``delays``.

    Any that a hidden state's dead time reaches back to before that start equal the oldest.
    """
    lifting, count = model.lifting, model.n_inputs
    rows = lifting.past(delays)
    least = min(max(delays, 1), rows) if lifting.observer else rows
    need = f"the {least} rows of input before the present, oldest first, with shape {least, count}"
    if past_inputs is None and rows * count:
        raise ValueError(f"this model has past inputs; pass past_inputs, {need}")
    given = () if past_inputs is None else by_name(past_inputs, model.input_names, "past_inputs")
    u = check.real_array(given, "past_inputs")
    if not (u.size or rows * count):
        return np.empty((rows, count))
    past = as_rows(u, count)
    if past.shape[1:] != (count,) or not max(least, 1) <= len(past) <= max(
        rows, lifting.input_delays
    ):
        raise ValueError(f"past_inputs has shape {u.shape}, but this model takes {need}")
    return held(past, rows, len(past) - rows)


def as_starts(
    model: Model,
    x0: Any,
    steps: Any,
    inputs: Any = None,
    past_inputs: Any = None,
    *,
    many: bool = False,
) -> Starts:
    """Checks a user's arguments. With ``many``, x0 may be a stack, and the inputs too."""
    steps = check.integer(steps, "steps", 0)
    window = as_window(x0, model, many=many)
    note_timing(x0, inputs, model.dt)
    check.fits_in_memory(steps * max(1, model.n_inputs), "these runs", "use fewer steps")
    states = encode(model, window.reshape(-1, *window.shape[-2:]))

    def each(value: Any, name: str) -> list[Any]:
        if window.ndim == 2 or np.ndim(value) < 3:
            return [value]
        if len(value) != len(states):
            raise ValueError(f"{name} holds {len(value)} runs, but x0 holds {len(states)} starts")
        return list(value)

    later = each(by_name(inputs, model.input_names, "inputs"), "inputs")
    past, delays = each(past_inputs, "past_inputs"), states.shape[1] - 1
    u = [
        _all_inputs(model, steps, delays, later[k % len(later)], past[k % len(past)])
        for k in range(max(len(later), len(past)))
    ]
    return Starts(states, np.broadcast_to(u, (len(states), *u[0].shape)), steps, window[..., -1, :])


def _all_inputs(model: Model, steps: int, delays: int, inputs: Any, past_inputs: Any) -> np.ndarray:
    """Those of one forecast, past ones first."""
    lifting, count = model.lifting, model.n_inputs
    leading = lifting.delays if lifting.forcing else lifting.leading_inputs
    if leading and past_inputs is None:  # as in pykoop, inputs begins with the start's history
        if inputs is None and not steps:
            return np.zeros((lifting.input_delays, count))
        return as_inputs(inputs, steps, count, leading)[leading - lifting.input_delays :]
    u = as_inputs(inputs, steps, count, ahead=lifting.feedthrough)
    if u.size and past_inputs is None and max(2, delays) <= len(inputs) - len(u) <= delays + 1:
        check.notify(
            f"inputs has {len(inputs) - len(u)} rows to spare, and row 0 drives the first "
            "step; if it begins with the history of x0, leave those rows out"
        )
    return np.concatenate([as_past_inputs(past_inputs, model, delays), u])
