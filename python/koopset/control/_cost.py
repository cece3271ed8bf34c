"""The quadratic tracking cost."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base.arrays import positive
from .._data import by_name, is_labelled
from .._models.model import KoopmanModel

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
                as_root(weight, len(weight) if weight.ndim else 1, name)
                check.settle(self, **{name: weight if weight.ndim else float(weight)})


@dataclass(frozen=True, eq=False)
class Roots:
    """A factor W of each weight WᵀW, which makes the cost a sum of squares."""

    state: np.ndarray
    input: np.ndarray
    rate: np.ndarray
    terminal: np.ndarray

    def total(self, errors: np.ndarray, inputs: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """The cost of errors (..., steps, states) from step 1 on, under inputs (steps, inputs)."""

        def squares(root: np.ndarray, rows: np.ndarray) -> np.ndarray:
            each = np.square(root @ rows.reshape(-1, rows.shape[-1]).T).sum(axis=0)
            return each.reshape(rows.shape[:-1]).sum(axis=-1)

        on_errors = squares(self.state, errors[..., :-1, :]) + squares(
            self.terminal, errors[..., -1:, :]
        )
        u = np.vstack([previous, inputs])
        return on_errors + squares(self.input, u[1:]) + squares(self.rate, np.diff(u, axis=0))


def weights_of(cost: Any, model: KoopmanModel) -> dict[str, np.ndarray]:
    """The weights that it has, with any labels resolved."""
    if not isinstance(cost, Cost):
        raise TypeError(f"cost must be a Cost(state=..., input=...), not {cost!r}")
    weights = {}
    for name, weight in vars(cost).items():
        channels = model.input_names if name in ("input", "rate") else model.state_names
        if weight is not None:
            label = f"the {name} weight"
            weights[name] = check.real_array(by_name(weight, channels, label, fill=0), label)
    return weights


def as_roots(cost: Any, model: KoopmanModel, chosen: np.ndarray | None = None) -> Roots:
    """Only the inputs that ``chosen`` masks cost anything, and a weight may list just those."""
    used, roots = np.full(model.n_inputs, True if chosen is None else chosen), {}
    for name, weight in weights_of(cost, model).items():
        if name in ("state", "terminal"):
            roots[name] = as_root(weight, model.n_states, name)
        elif weight.shape[:1] == (used.sum(),):
            roots[name] = as_root(weight, used.sum(), name) @ np.eye(len(used))[used]
        else:
            full = as_root(weight, len(used), name) * used
            roots[name] = full[full.any(axis=1)]
    return Roots(**{"terminal": roots["state"]} | roots)


def as_root(weight: np.ndarray, size: int, name: str) -> np.ndarray:
    """W with WᵀW = weight, which is a number, a diagonal or a matrix."""
    if weight.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"the {name} weight has shape {weight.shape}; give a number, "
            f"a diagonal of shape ({size},) or a matrix of shape ({size}, {size})"
        )
    if weight.ndim < 2 and size > _WIDE:
        from scipy import sparse

        as_root(weight.min(), 1, name)  # which refuses a negative one
        diagonal = np.sqrt(np.broadcast_to(weight, size))
        return sparse.diags(diagonal, format="csr")[diagonal > 0]
    weight = weight if weight.ndim == 2 else np.eye(size) * weight
    # A unit diagonal keeps a channel in small units from passing for rounding.
    scale = positive(np.sqrt(np.abs(np.diag(weight))))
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
