"""How a given gain or input sequence fares on each model of a set."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._data import by_name, is_labelled
from .._linear.riccati import closed, radii
from .._models.lifting import Role
from .._models.rollout import forecast
from .._models.starts import as_inputs, as_starts
from ._cost import Cost, as_roots
from ._scenarios import Models, as_scenarios
from ._signals import applied_inputs, as_reference

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """What `stability` returns.

    Attributes
    ----------
    radii
        (n,): each closed loop's spectral radius.

    Examples
    --------
    >>> ks.control.stability(ks.KoopmanModel([[1.5]], [1.0]), gain=1)
    Stability(1 of 1 models stable; the worst is model 0, with spectral radius 0.5)
    """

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


def stability(models: Models, gain: ArrayLike) -> Stability:
    """Which models the feedback u = −gain z stabilises, by the spectral radius of K − B gain.

    A constant observable only shifts the equilibrium, so its eigenvalue 1 is left out. Every other
    lifted mode counts, even one that the input hardly reaches.

    Parameters
    ----------
    models
        A set, a list of models, or one model.
    gain
        (inputs, d) on the observables, or else (inputs, states) on the state.

    Returns
    -------
    Stability

    Examples
    --------
    >>> models = [ks.KoopmanModel([[1.5]], [b]) for b in (0.4, 1.0)]
    >>> ks.control.stability(models, gain=1).stable.tolist()
    [False, True]
    """
    pool = as_scenarios(models)
    model = pool.model
    given = check.real_array(by_name(gain, model.state_names, "gain", fill=0), "gain")
    shapes = [(model.n_inputs, len(model.operator)), (model.n_inputs, model.n_states)]
    matrix = np.atleast_2d(given)
    if matrix.shape not in shapes:
        raise ValueError(
            f"gain has shape {given.shape}; give {shapes[0]} to act on the observables, "
            f"or {shapes[1]} to act on the state"
        )
    if matrix.shape != shapes[0] or is_labelled(gain):
        matrix = matrix @ model.output_matrix
    moving = model.lifting.roles != Role.CONSTANT
    with np.errstate(over="ignore", invalid="ignore"):
        loops = closed(pool.plants, matrix)[:, moving][:, :, moving]
    if not np.isfinite(loops).all():
        raise ValueError("gain is so large that K - B gain overflows; check its units")
    return Stability(radii(loops))


def sequence_costs(
    models: Models,
    x0: ArrayLike,
    inputs: ArrayLike,
    cost: Cost,
    reference: ArrayLike | None = None,
    previous: ArrayLike | None = None,
    *,
    relift: bool = False,
    past_inputs: ArrayLike | None = None,
) -> np.ndarray:
    """The cost of applying one sequence of inputs to each model.

    Parameters
    ----------
    models
        A set, a list of models, or one model.
    x0, reference, previous, past_inputs
        As in `MPC.plan`.
    inputs
        (steps, inputs), like a plan's.
    cost
        A `Cost`.
    relift
        Lift the state anew at each step. By default the forecast is linear, as a plan's is.

    Returns
    -------
    ndarray
        (n,), and infinite where a model diverges.

    Examples
    --------
    >>> model = ks.KoopmanModel([[1.0]], [1.0])
    >>> ks.control.sequence_costs(model, [2.0], [-1, -1], ks.control.Cost(input=0.5)).round(3)
    array([2.])
    """
    pool = as_scenarios(models)
    model, roots = pool.model, as_roots(cost, pool.model)
    given = np.atleast_1d(check.real_array(by_name(inputs, model.input_names, "inputs"), "inputs"))
    u = as_inputs(given, max(len(given), 1), model.n_inputs)
    targets = as_reference(reference, len(u), model)
    applied = applied_inputs(model, previous, past_inputs, bool(roots.rate.size))
    drives, past = np.vstack([applied[-1], u]) if model.feedthrough else u, applied[:-1]
    k, b = np.dsplit(pool.plants, [len(model.operator)])
    runs = forecast(model, as_starts(model, x0, len(u), drives, past), k, b, relift=relift)
    with np.errstate(over="ignore", invalid="ignore"):
        costs = roots.total((runs - targets)[:, 1:], u, applied[-1])
    return np.where(np.isnan(costs), np.inf, costs)
