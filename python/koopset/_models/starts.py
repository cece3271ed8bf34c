"""Forecasts to be made: from a user's arguments, or cut from a log."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks as check
from .._data import Data, by_name, note_timing

if TYPE_CHECKING:
    from .model import KoopmanModel


@dataclass(frozen=True, eq=False)
class Starts:
    """N forecasts of one length. Under a rank, the states are its components."""

    states: np.ndarray  # (N, delays + 1, states), oldest first
    inputs: np.ndarray  # (N, input_delays + steps + feedthrough, inputs), past ones first
    steps: int
    present: np.ndarray | None = None  # as given: (states,), or (N, states) for a batch

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: slice | np.ndarray) -> "Starts":
        return Starts(self.states[index], self.inputs[index], self.steps)


def as_window(x0: Any, model: "KoopmanModel", *, many: bool = False) -> np.ndarray:
    """A start as (delays + 1, states), oldest first. With ``many``, it may be a stack of them."""
    x = check.real_array(by_name(x0, model.state_names, "x0"), "x0")
    shape = (model.delays + 1, model.n_states)
    if x.shape == shape or (x.ndim < 2 and 1 in shape and x.size == shape[0] * shape[1]):
        return x.reshape(shape)
    if many and x.size and (x.shape[1:] == shape or (1, *x.shape[1:]) == shape):
        return x.reshape(len(x), *shape)
    need = f"the last {shape[0]} states, oldest first, with shape {shape}"
    raise ValueError(
        f"x0 has shape {x.shape}, but this model starts from "
        + (need if model.delays else f"one state of shape ({shape[1]},)")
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
        besides = f", after {history} for the start's history" * bool(history)
        besides += ", and one more for the feedthrough" * ahead
        raise ValueError(
            f"inputs has shape {u.shape}, but needs ({rows}, {count}): a row for each step{besides}"
        )
    return u[:rows]


def as_past_inputs(past_inputs: Any, model: "KoopmanModel") -> np.ndarray:
    """The inputs before the present as (input_delays, inputs), oldest first."""
    shape = (model.input_delays, model.n_inputs)
    if past_inputs is None and not model.input_delays:
        return np.empty(shape)
    need = f"the {shape[0]} rows of input before the present, oldest first, with shape {shape}"
    if past_inputs is None:
        raise ValueError(f"this model has past inputs; pass past_inputs, {need}")
    u = check.real_array(by_name(past_inputs, model.input_names, "past_inputs"), "past_inputs")
    if u.size == shape[0] * shape[1] and (u.shape == shape or (u.ndim < 2 and 1 in shape)):
        return u.reshape(shape)
    if not (u.size or model.input_delays):
        return np.empty(shape)
    raise ValueError(f"past_inputs has shape {u.shape}, but this model takes {need}")


def as_starts(
    model: "KoopmanModel",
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
    u = np.array(
        [_drives(model, steps, *(side[k % len(side)] for side in pairs)) for k in range(count)]
    )
    if model.reduction:
        states = model.reduction.encode(states)
    return Starts(
        states, np.broadcast_to(u, (len(states), *u.shape[1:])), steps, window[..., -1, :]
    )


def _drives(model: "KoopmanModel", steps: int, inputs: Any, past_inputs: Any) -> np.ndarray:
    lifting, count = model.lifting, model.n_inputs
    rows = steps + model.feedthrough
    leading = lifting.delays if lifting.forcing else lifting.leading_inputs
    if leading and past_inputs is None:
        if inputs is None and not steps:
            return np.zeros((model.input_delays, count))
        u = as_inputs(inputs, steps, count, leading)
        return u[leading - model.input_delays :]
    u = as_inputs(inputs, steps, count, ahead=model.feedthrough)
    if (
        u.size
        and past_inputs is None
        and max(2, model.delays) <= len(inputs) - rows <= model.delays + 1
    ):
        check.notify(
            f"inputs has {len(inputs) - rows} rows to spare, and row 0 drives the first "
            "step; if it begins with the history of x0, leave those rows out"
        )
    return np.concatenate([as_past_inputs(past_inputs, model), u])


def logged_starts(
    model: "KoopmanModel", data: Data, steps: int, most: int
) -> tuple[Starts, list[np.ndarray]]:
    """Up to ``most`` forecasts, evenly spread, and views of the states from each present on."""
    history, lags = model.lifting.history, model.delays
    stretches = data.windows(history + steps + 1, most)
    rows = history + steps + model.feedthrough
    stretches = [run for run in stretches if len(run.inputs) >= rows]
    encode = model.reduction.encode if model.reduction else np.asarray
    states = np.array([encode(run.states[history - lags : history + 1]) for run in stretches])
    inputs = np.array([run.inputs[history - model.input_delays : rows] for run in stretches])
    starts = Starts(
        states.reshape(len(stretches), lags + 1, model.lifting.states),
        inputs.reshape(len(stretches), rows - history + model.input_delays, model.n_inputs),
        steps,
    )
    return starts, [run.states[history:] for run in stretches]


def windows(model: "KoopmanModel", starts: Starts) -> np.ndarray:
    """What the lifting reads at each start, (N, window)."""
    parts = starts.states, starts.inputs[:, : model.lifting.stored]
    return np.hstack([part[:, ::-1].reshape(len(part), part[:1].size) for part in parts])


def lifted(model: "KoopmanModel", starts: Starts) -> np.ndarray:
    """z at each start, (N, d)."""
    z = model.lifting.of_windows(windows(model, starts))
    if not np.isfinite(z).all():
        raise ValueError("the observables are NaN or infinite at x0; start elsewhere")
    return z
