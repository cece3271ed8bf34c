"""What a controller is told at each step: where the plant is, and the inputs that led there.

``previous`` is always the last input applied. Under feedthrough that is the present one, which has
already acted on the state, so a controller chooses the next and there is no algebraic loop.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base import checks as check
from .._data import by_name
from .._io import listing
from .._models.dynamics import lift_windows
from .._models.model import KoopmanModel
from .._models.starts import Starts, as_past_inputs, as_window, windows
from ._cost import as_previous
from ._series import as_series

_PLAIN = np.ndarray, list, tuple, float, int, np.float64  # types that carry no labels


@dataclass(frozen=True, eq=False)
class Situation:
    """What a law acts on: the lifting's window, the present outputs, and the last input applied."""

    model: KoopmanModel
    window: np.ndarray
    measured: np.ndarray
    previous: np.ndarray

    @cached_property
    def z(self) -> np.ndarray:
        return lift_windows(self.model.lifting, self.window[None])[0]


def situation_at(
    model: KoopmanModel, x0: Any, previous: Any, past_inputs: Any, needed: bool
) -> Situation:
    """``needed`` says that ``previous`` matters to the caller even if the model stores no input."""
    rows, lifting = as_window(x0, model), model.lifting
    applied = applied_inputs(model, previous, past_inputs, needed, len(rows) - 1)
    states = model.reduction.encode(rows) if model.reduction else rows
    led = applied if model.feedthrough or len(applied) < 2 else np.delete(applied, -2, axis=0)
    window = windows(model, Starts(states[None], (led if lifting.observer else applied)[None], 0))
    now = Situation(model, window[0], rows[-1].copy(), applied[-1].copy())
    if (lost := np.isnan(now.measured)).any():
        now.measured[lost] = (model.output_matrix @ now.z + model.output_offset)[lost]
    return now


def as_row(value: Any, name: str, names: tuple[str, ...], *, series: bool = False) -> np.ndarray:
    """One number for each channel, which may be NaN. Of a ``series``, the first row."""
    if type(value) in _PLAIN:  # a step takes microseconds, and the checks below take more
        try:
            row = np.asarray(value)
        except ValueError:
            row = np.empty(0)
        if row.size == len(names) and row.ndim < 2 and row.dtype.kind in "fi":
            return row if row.ndim else row[None]
    given = check.real_array(by_name(value, names, name), name, finite=False)
    if given.size == len(names) and given.shape[:-1] in ((), (1,)):
        return given.reshape(-1)
    if series:
        return as_series(given, name, len(names))[0]
    raise ValueError(
        f"{name} has shape {given.shape}; give one row of shape ({len(names)},), "
        f"for {listing(list(names))}"
    )


def applied_inputs(
    model: KoopmanModel, previous: Any, past_inputs: Any, needed: bool, delays: int | None = None
) -> np.ndarray:
    """``past_inputs`` and then ``previous``. Without feedthrough, the last two are one input."""
    count, names, lifting = model.n_inputs, model.input_names, model.lifting
    delays = lifting.delays if delays is None else delays
    stored = lifting.applied(delays)
    if past_inputs is None and previous is not None and lifting.past(delays) == 1:
        past_inputs = as_previous(previous, count, True, names)[None]
    if model.feedthrough and past_inputs is not None:
        given = check.real_array(by_name(past_inputs, names, "past_inputs"), "past_inputs")
        if given.shape == (stored, count) or (given.size == stored * count and given.ndim < 2):
            return given.reshape(stored, count)  # it runs up to the present input
    past = as_past_inputs(past_inputs, model, delays)
    if previous is None and len(past):
        previous = past[-1]
    if previous is None and model.feedthrough and not needed:
        check.notify(
            "this model has feedthrough, so the input that is acting now matters, and it is taken "
            "to be 0; pass it as previous"
        )
    return np.concatenate([past, as_previous(previous, count, needed, names)[None]])


def past_of(model: KoopmanModel, applied: np.ndarray) -> np.ndarray:
    """The ``past_inputs`` of a plan made after these inputs. Before them, the first was held."""
    end = len(applied) - model.feedthrough
    return applied.take(np.arange(end - model.input_delays, end), axis=0, mode="clip")
