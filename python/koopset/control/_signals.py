"""What a controller is told at each step: where the plant is, and the inputs that led there.

``previous`` is always the last input applied. Under feedthrough that is the present one, which has
already acted on the state, so a controller chooses the next and there is no algebraic loop.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._data import by_name
from .._models.model import KoopmanModel
from .._models.starts import Starts, as_past_inputs, as_window, lifted
from ._cost import as_previous


@dataclass(frozen=True, eq=False)
class Start:
    """The last states, oldest first, their observables, and the last input applied."""

    window: np.ndarray
    z: np.ndarray
    previous: np.ndarray


def lifted_start(
    model: KoopmanModel, x0: Any, previous: Any, past_inputs: Any, needed: bool
) -> Start:
    """``needed`` says that ``previous`` matters to the caller even if the model stores no input."""
    window = as_window(x0, model)
    applied = applied_inputs(model, previous, past_inputs, needed)
    states = model.reduction.encode(window) if model.reduction else window
    z = lifted(model, Starts(states[None], applied[None], 0))[0]
    return Start(window.copy(), z, applied[-1].copy())


def applied_inputs(
    model: KoopmanModel, previous: Any, past_inputs: Any, needed: bool
) -> np.ndarray:
    """``past_inputs`` and then ``previous``. Without feedthrough, the last two are one input."""
    count, names, stored = model.n_inputs, model.input_names, model.lifting.stored
    if past_inputs is None and previous is not None and model.input_delays == 1:
        past_inputs = as_previous(previous, count, True, names)[None]
    if model.feedthrough and past_inputs is not None:
        given = check.real_array(by_name(past_inputs, names, "past_inputs"), "past_inputs")
        if given.shape == (stored, count) or (given.size == stored * count and given.ndim < 2):
            return given.reshape(stored, count)  # it runs up to the present input
    past = as_past_inputs(past_inputs, model)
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
