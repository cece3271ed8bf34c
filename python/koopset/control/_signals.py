"""What a controller is told at each step: readings, series, and the inputs that led there.

``previous`` is always the last input applied. Under feedthrough that is the present one, which has
already acted on the state, so a controller chooses the next and there is no algebraic loop.
"""

from itertools import compress
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.arrays import held
from .._data import by_name
from .._io import listing
from .._models.dynamics import encode
from .._models.estimator import Situation
from .._models.model import KoopmanModel
from .._models.starts import Starts, as_past_inputs, as_window, windows

_PLAIN = np.ndarray, list, tuple, float, int, np.float64  # types that carry no labels


def masked(names: tuple[str, ...], mask: np.ndarray) -> tuple[str, ...]:
    return tuple(compress(names, mask))


def as_series(value: Any, name: str, names: tuple[str, ...], rows: int) -> np.ndarray:
    """One row or several, as (rows, channels)."""
    given, count = check.real_array(by_name(value, names, name), name), len(names)
    series = given.reshape(-1, 1) if count == 1 and given.ndim < 2 else np.atleast_2d(given)
    if series.shape[1:] != (count,) or not len(series):
        raise ValueError(
            f"{name} has shape {given.shape}; give one row of shape ({count},), "
            f"or a series of shape (T, {count}) whose row 0 is the present"
        )
    return held(series, rows)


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
        return as_series(given, name, names, 1)[0]
    raise ValueError(
        f"{name} has shape {given.shape}; give one row of shape ({len(names)},), "
        f"for {listing(list(names))}"
    )


def as_reference(reference: Any, steps: int, model: KoopmanModel) -> np.ndarray:
    """A target for each of the times 0 to ``steps``."""
    given = np.zeros(model.n_states) if reference is None else reference
    return as_series(given, "reference", model.state_names, steps + 1)


def as_previous(previous: Any, names: tuple[str, ...]) -> np.ndarray:
    return check.real_array(as_row(previous, "previous", names), "previous")


def as_forecast(forecast: Any, steps: int, chosen: np.ndarray, model: KoopmanModel) -> np.ndarray:
    """(steps, inputs): the measured disturbances, and 0 for the inputs that are chosen."""
    inputs, names = np.zeros((steps, len(chosen))), masked(model.input_names, ~chosen)
    require_forecast(forecast, names)
    if names:
        inputs[:, ~chosen] = as_series(forecast, "forecast", names, steps)
    return inputs


def require_forecast(forecast: Any, names: tuple[str, ...]) -> None:
    """It must be given if there are disturbances, of these ``names``, and only then."""
    if forecast is not None and not names:
        raise ValueError(
            "forecast was given, but no input is a disturbance; name them with disturbances="
        )
    if forecast is None and names:
        raise ValueError(
            f"forecast is missing; pass the present value of {', '.join(names)}, "
            f"or a series of shape (T, {len(names)})"
        )


def situation_at(
    model: KoopmanModel, x0: Any, previous: Any, past_inputs: Any, needed: bool
) -> Situation:
    """``needed`` says that ``previous`` matters to the caller even if the model stores no input."""
    rows, lifting = as_window(x0, model), model.lifting
    applied = applied_inputs(model, previous, past_inputs, needed, len(rows) - 1)
    led = applied if model.feedthrough or len(applied) < 2 else np.delete(applied, -2, axis=0)
    window = windows(
        model, Starts(encode(model, rows)[None], (led if lifting.observer else applied)[None], 0)
    )
    return Situation(model, window[0], rows[-1].copy(), applied[-1].copy())


def applied_inputs(
    model: KoopmanModel, previous: Any, past_inputs: Any, needed: bool, delays: int | None = None
) -> np.ndarray:
    """``past_inputs`` and then ``previous``. Without feedthrough, the last two are one input."""
    count, names, lifting = model.n_inputs, model.input_names, model.lifting
    delays = lifting.delays if delays is None else delays
    stored = lifting.applied(delays)
    if past_inputs is None and previous is not None and lifting.past(delays) == 1:
        past_inputs = as_previous(previous, names)[None]
    if model.feedthrough and past_inputs is not None:
        given = check.real_array(by_name(past_inputs, names, "past_inputs"), "past_inputs")
        if given.shape == (stored, count) or (given.size == stored * count and given.ndim < 2):
            return given.reshape(stored, count)  # it runs up to the present input
    past = as_past_inputs(past_inputs, model, delays)
    if previous is None and len(past):
        previous = past[-1]
    if previous is None and needed:
        raise ValueError(
            "previous is missing, but the input's rate is weighted or bounded; "
            f"pass the input of the step before, with shape ({count},)"
        )
    if previous is None and model.feedthrough:
        check.notify(
            "this model has feedthrough, so the input that is acting now matters, and it is taken "
            "to be 0; pass it as previous"
        )
    last = np.zeros(count) if previous is None else as_previous(previous, names)
    return np.concatenate([past, last[None]])
