"""The quadratic tracking cost, and the reference that it tracks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._models.model import KoopmanModel

_ROUNDING = 1e-9  # in a weight scaled to a unit diagonal


@dataclass(frozen=True, eq=False)
class Cost:
    """J = Σ_t |x_{t+1} − r_{t+1}|²_state + |u_t|²_input + |u_t − u_{t−1}|²_rate.

    Each weight is a number, a number for each channel, or a positive semidefinite matrix.
    ``terminal`` replaces ``state`` at the last step.
    """

    state: ArrayLike = 1.0
    input: ArrayLike = 0.0
    rate: ArrayLike = 0.0
    terminal: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name != "terminal":
                weight = check.real_array(value, f"the {name} weight").copy()
                _root(weight, len(weight) if weight.ndim else 1, name)
                check.settle(self, **{name: weight if weight.ndim else float(weight)})


@dataclass(frozen=True, eq=False)
class Roots:
    """A factor W of each weight WᵀW, which makes the cost a sum of squares."""

    state: np.ndarray
    input: np.ndarray
    rate: np.ndarray
    terminal: np.ndarray

    def residuals(
        self, errors: np.ndarray, inputs: np.ndarray, previous: np.ndarray | float
    ) -> np.ndarray:
        """The terms whose squares sum to the cost, for errors (..., steps, states) from step 1."""
        inputs = np.broadcast_to(inputs, (*errors.shape[:-1], inputs.shape[-1]))
        before = np.broadcast_to(previous, inputs[..., :1, :].shape)
        terms = [
            errors[..., :-1, :] @ self.state.T,
            errors[..., -1:, :] @ self.terminal.T,
            inputs @ self.input.T,
            np.diff(inputs, axis=-2, prepend=before) @ self.rate.T,
        ]
        return np.concatenate([term.reshape(*errors.shape[:-2], -1) for term in terms], axis=-1)

    def total(self, errors: np.ndarray, inputs: np.ndarray, previous: np.ndarray) -> np.ndarray:
        return np.square(self.residuals(errors, inputs, previous)).sum(axis=-1)


def as_roots(cost: Any, model: KoopmanModel) -> Roots:
    if not isinstance(cost, Cost):
        raise TypeError(f"cost must be a Cost(state=..., input=...), not {cost!r}")
    return Roots(
        _root(cost.state, model.n_states, "state"),
        _root(cost.input, model.n_inputs, "input"),
        _root(cost.rate, model.n_inputs, "rate"),
        _root(cost.state if cost.terminal is None else cost.terminal, model.n_states, "terminal"),
    )


def _root(value: ArrayLike, size: int, name: str) -> np.ndarray:
    weight = np.asarray(value)
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"the {name} weight has shape {weight.shape}; give a number, "
            f"a diagonal of shape ({size},) or a matrix of shape ({size}, {size})"
        )
    weight = weight if weight.ndim == 2 else np.eye(size) * weight
    # A unit diagonal keeps a channel in small units from passing for rounding.
    scale = np.sqrt(np.abs(np.diag(weight)))
    scale[scale == 0] = 1
    unit = weight / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(unit)
    if np.abs(unit - unit.T).max(initial=0) > _ROUNDING:
        raise ValueError(f"the {name} weight is not symmetric; give (W + W.T) / 2")
    if values.min(initial=0) < -_ROUNDING:
        raise ValueError(
            f"the {name} weight is negative in some direction, which rewards an error; "
            "give numbers that are at least 0, or a positive semidefinite matrix"
        )
    kept = values > size * np.finfo(float).eps
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


def as_reference(reference: Any, steps: int, states: int) -> np.ndarray:
    """A target for each of the times 0 to ``steps``. A short series holds its last row."""
    given = check.real_array(np.zeros(states) if reference is None else reference, "reference")
    series = given.reshape(-1, 1) if states == 1 and given.ndim < 2 else np.atleast_2d(given)
    if series.ndim != 2 or series.shape[1] != states or not len(series):
        raise ValueError(
            f"reference has shape {given.shape}; give one target of shape ({states},), "
            f"or a series of shape (T, {states}) whose row 0 is the present"
        )
    return series[np.minimum(np.arange(steps + 1), len(series) - 1)]


def as_previous(previous: Any, count: int, needed: bool) -> np.ndarray:
    """The input of the step before, from which the first rate is measured."""
    if previous is None and needed:
        raise ValueError(
            "previous is missing, but the input's rate is weighted or bounded; "
            f"pass the input of the step before, with shape ({count},)"
        )
    u = check.real_array(np.zeros(count) if previous is None else previous, "previous")
    if u.ndim > 1 or u.size != count:
        raise ValueError(f"previous has shape {u.shape}; give one input of shape ({count},)")
    return u.reshape(count)
