"""How a given gain or input sequence fares on each model of a set."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._models.model import KoopmanModel
from .._models.rollout import as_inputs, forecast
from .._sets.uncertainty_set import UncertaintySet
from ._cost import Cost, as_previous, as_reference, as_roots
from ._scenarios import Scenarios, as_scenarios

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """What `stability` returns. ``radii`` holds each closed loop's spectral radius, (n,)."""

    radii: np.ndarray

    @property
    def stable(self) -> np.ndarray:
        """A mask of the models that the gain stabilises. A radius that rounds to 1 is out."""
        return self.radii < 1 - _ROUNDING

    @property
    def share(self) -> float:
        """The share of the set that the gain stabilises."""
        return float(self.stable.mean())

    @property
    def worst(self) -> int:
        """The index of the model with the largest radius."""
        return int(self.radii.argmax())

    def __repr__(self) -> str:
        return (
            f"Stability({self.stable.sum()} of {len(self.radii)} models stable; "
            f"the worst is model {self.worst}, with spectral radius {self.radii.max():.6g})"
        )


def stability(models: UncertaintySet | KoopmanModel, gain: ArrayLike) -> Stability:
    """Which models the feedback u = −gain z stabilises, by the spectral radius of K − B gain.

    ``gain`` is (inputs, d) on the observables, or else (inputs, states) on the state. A constant
    observable only shifts the equilibrium, so its eigenvalue 1 is left out.
    """
    pool = as_scenarios(models)
    model, given = pool.model, check.real_array(gain, "gain")
    shapes = [(model.n_inputs, len(model.operator)), (model.n_inputs, model.n_states)]
    matrix = np.atleast_2d(given)
    if matrix.shape not in shapes:
        raise ValueError(
            f"gain has shape {given.shape}; give {shapes[0]} to act on the observables, "
            f"or {shapes[1]} to act on the state"
        )
    if matrix.shape != shapes[0]:
        matrix = matrix @ model.lifting.decoder
    moving = ~_constants(pool)
    with np.errstate(over="ignore", invalid="ignore"):
        closed = (pool.operators - pool.input_matrices @ matrix)[:, moving][:, :, moving]
    if not np.isfinite(closed).all():
        raise ValueError("gain is so large that K - B gain overflows; check its units")
    return Stability(np.abs(np.linalg.eigvals(closed)).max(axis=1))


def _constants(pool: Scenarios) -> np.ndarray:
    """The observables that no model changes. A state that stays put is a real marginal mode."""
    rows = np.concatenate([pool.operators, pool.input_matrices], axis=2)
    held = (np.abs(rows - np.eye(*rows.shape[1:])) <= _ROUNDING).all(axis=(0, 2))
    return held & ~pool.model.lifting.decoder.any(axis=0)


def sequence_costs(
    models: UncertaintySet | KoopmanModel,
    x0: ArrayLike,
    inputs: ArrayLike,
    cost: Cost,
    reference: ArrayLike | None = None,
    previous: ArrayLike | None = None,
    *,
    relift: bool = False,
) -> np.ndarray:
    """The cost of applying ``inputs``, (steps, inputs), to each model: (n,), inf if it diverges.

    ``x0``, ``reference`` and ``previous`` are those of `MPC.plan`. The forecast is linear, as a
    plan's is, unless ``relift`` lifts the state anew at each step.
    """
    pool = as_scenarios(models)
    model, roots = pool.model, as_roots(cost, pool.model)
    given = np.atleast_1d(check.real_array(inputs, "inputs"))
    u = as_inputs(given, max(len(given), 1), model.n_inputs)
    targets = as_reference(reference, len(u), model.n_states)
    before = as_previous(previous, model.n_inputs, bool(roots.rate.size))
    runs = forecast(model, pool.operators, pool.input_matrices, x0, len(u), u, relift=relift)
    with np.errstate(over="ignore", invalid="ignore"):
        costs = roots.total((runs - targets)[:, 1:], u, before)
    return np.where(np.isnan(costs), np.inf, costs)
