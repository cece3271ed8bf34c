"""The quadratic tracking cost."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._data import by_name, is_labelled
from .._models.model import KoopmanModel
from ._series import as_series, held_rows

_ROUNDING = 1e-9  # in a weight scaled to a unit diagonal
_WIDE = 1024  # channels, above which the root of a diagonal weight is sparse
Weight = ArrayLike | dict[str, float]


@dataclass(frozen=True, eq=False)
class Cost:
    """J = Σ_t |x_{t+1} − r_{t+1}|²_state + |u_t|²_input + |u_t − u_{t−1}|²_rate.

    Parameters
    ----------
    state, input, rate
        Each is a number, a number for each channel, or a positive semidefinite matrix. A weight
        labelled with the channels' names gives 0 to those that it leaves out.
    terminal
        Replaces ``state`` at the last step of a plan.

    Examples
    --------
    >>> ks.control.Cost(state={"position": 1, "speed": 0.01}, input=0.1).input
    0.1
    """

    state: Weight = 1.0
    input: Weight = 0.0
    rate: Weight = 0.0
    terminal: Weight | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if is_labelled(value):  # it is checked once there is a model to name the channels
                check.settle(self, **{name: deepcopy(value)})
            elif value is not None or name != "terminal":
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
            _weighted(errors[..., :-1, :], self.state),
            _weighted(errors[..., -1:, :], self.terminal),
            inputs @ self.input.T,
            np.diff(inputs, axis=-2, prepend=before) @ self.rate.T,
        ]
        return np.concatenate([term.reshape(*errors.shape[:-2], -1) for term in terms], axis=-1)

    def total(self, errors: np.ndarray, inputs: np.ndarray, previous: np.ndarray) -> np.ndarray:
        return np.square(self.residuals(errors, inputs, previous)).sum(axis=-1)


def _weighted(errors: np.ndarray, root: Any) -> np.ndarray:
    return (root @ errors.reshape(-1, errors.shape[-1]).T).T


def as_roots(cost: Any, model: KoopmanModel, chosen: np.ndarray | None = None) -> Roots:
    """Only the inputs that ``chosen`` masks cost anything, and a weight may list just those."""
    if not isinstance(cost, Cost):
        raise TypeError(f"cost must be a Cost(state=..., input=...), not {cost!r}")

    def root(name: str, channels: tuple[str, ...], used: np.ndarray | None = None) -> np.ndarray:
        label = f"the {name} weight"
        weight = check.real_array(by_name(getattr(cost, name), channels, label, fill=0), label)
        if used is None:
            return _root(weight, len(channels), name)
        if weight.shape[:1] == (used.sum(),):
            return _root(weight, used.sum(), name) @ np.eye(len(used))[used]
        full = _root(weight, len(used), name) * used
        return full[full.any(axis=1)]

    state = root("state", model.state_names)
    return Roots(
        state=state,
        input=root("input", model.input_names, chosen),
        rate=root("rate", model.input_names, chosen),
        terminal=state if cost.terminal is None else root("terminal", model.state_names),
    )


def _root(value: ArrayLike, size: int, name: str) -> np.ndarray:
    weight = np.asarray(value)
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"the {name} weight has shape {weight.shape}; give a number, "
            f"a diagonal of shape ({size},) or a matrix of shape ({size}, {size})"
        )
    if weight.ndim < 2 and size > _WIDE and weight.min() >= 0:
        from scipy import sparse

        diagonal = np.sqrt(np.broadcast_to(weight, size))
        return sparse.diags(diagonal, format="csr")[diagonal > 0]
    if weight.ndim < 2 and size > _WIDE:
        return _root(weight.min(), 1, name)  # which says what is wrong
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


def as_reference(
    reference: Any, steps: int, states: int, names: tuple[str, ...] = ()
) -> np.ndarray:
    """A target for each of the times 0 to ``steps``."""
    given = np.zeros(states) if reference is None else reference
    return held_rows(as_series(given, "reference", states, names), 0, steps + 1)


def as_previous(previous: Any, count: int, needed: bool, names: tuple[str, ...] = ()) -> np.ndarray:
    """The input of the step before, from which the first rate is measured."""
    if previous is None and needed:
        raise ValueError(
            "previous is missing, but the input's rate is weighted or bounded; "
            f"pass the input of the step before, with shape ({count},)"
        )
    if previous is None:
        return np.zeros(count)
    u = check.real_array(by_name(previous, names, "previous") if names else previous, "previous")
    if u.size != count or (u.ndim > 1 and len(u) > 1):
        raise ValueError(f"previous has shape {u.shape}; give one input of shape ({count},)")
    return u.reshape(count)
