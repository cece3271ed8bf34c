"""Every scenario's cost and bounds as functions of the inputs alone, and free of units.

The inputs are u = center + size · basis v. The center minimises the mean cost without bounds, the
basis makes that cost size² |v|² plus a constant, and the size makes v about 1. So the solver sees
the same numbers in any units, and an unstable model does not spoil their conditioning. The basis
is lower triangular, so that a bound still depends on earlier moves only.
"""

from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from ._bounds import Actuator, Box
from ._cost import Roots
from ._scenarios import Scenarios

_RANK_TOLERANCE = 1e-11
_LARGEST = 1e100  # leaves room to square a forecast


@dataclass(frozen=True, eq=False)
class Instance:
    """What changes from step to step. The cost of scenario s is |factors[s] v + shifts[s]|² +
    floors[s], and the bounds are hard v ≤ hard_gaps and soft[s] v ≤ soft_gaps[s] + slack."""

    center: np.ndarray
    size: float
    shifts: np.ndarray
    floors: np.ndarray
    hard_gaps: np.ndarray
    soft_gaps: np.ndarray


class Condensed:
    """What does not change from step to step."""

    def __init__(
        self, scenarios: Scenarios, horizon: int, roots: Roots, actuator: Actuator, box: Box
    ) -> None:
        model, n = scenarios.model, len(scenarios)
        self.roots, self.actuator, self.box = roots, actuator, box
        self.shape = (horizon, model.n_inputs)
        self.offset = model.lifting.offset
        moves = horizon * model.n_inputs
        width = 6 * moves * (model.n_states + model.n_inputs) + model.n_states * len(model.operator)
        check.fits_in_memory(
            n * horizon * width, "the predictions", "use a shorter horizon or fewer scenarios"
        )
        self.unforced, self.forced = _responses(scenarios, horizon)

        units = np.eye(moves).reshape(moves, *self.shape)
        slopes = roots.residuals(self.forced, units, 0.0).swapaxes(1, 2)
        self.basis = _whitening(slopes)
        self.frames, self.factors = np.linalg.qr(slopes @ self.basis)

        hard = actuator.narrowing(self.basis.T.reshape(units.shape)).reshape(moves, -1).T
        self.hard_units = np.linalg.norm(hard, axis=1)
        self.hard = hard / self.hard_units[:, None]

        effects = np.einsum("km,sktj->smtj", self.basis, self.forced, optimize=True)
        # How far a unit of √cost moves each state, at the step where it moves it most.
        self.reach = np.sqrt(np.square(effects).sum(axis=1).mean(axis=0).max(axis=0))
        # A bound on a state that no input moves is reported, but has nothing to ask of the solver.
        self.movable = Box(
            np.where(self.reach > 0, box.lower, -np.inf),
            np.where(self.reach > 0, box.upper, np.inf),
        )
        self.soft_units = self.per_bound(self.reach)
        soft = self.movable.narrowing(effects).reshape(n, moves, -1) / self.soft_units
        self.soft = np.ascontiguousarray(soft.swapaxes(1, 2))

    def per_bound(self, values: np.ndarray) -> np.ndarray:
        """A value for each state, laid out like the rows of ``soft``."""
        return np.tile(np.tile(values, 2)[self.movable.closed], self.shape[0])

    def states(self, z: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """(scenarios, horizon, states), from step 1."""
        return (
            self.unforced @ z + self.offset + np.einsum("k,sktj->stj", inputs.ravel(), self.forced)
        )

    def inputs(self, instance: Instance, v: np.ndarray) -> np.ndarray:
        return instance.center + instance.size * (self.basis @ v).reshape(self.shape)

    def costs(self, instance: Instance, v: np.ndarray) -> np.ndarray:
        return np.square(self.factors @ v + instance.shifts).sum(axis=1) + instance.floors

    def instance(self, z: np.ndarray, targets: np.ndarray, previous: np.ndarray) -> Instance:
        n, center = len(self.factors), np.zeros(self.shape)
        for refining in (True, True, False):  # twice, since an unstable model cancels digits
            states = self.states(z, center)
            terms = self.roots.residuals(states - targets, center, previous)
            shifts = (terms[:, None] @ self.frames)[:, 0]
            if refining:
                slope = shifts.ravel() @ self.factors.reshape(shifts.size, -1) / n
                center = center - (self.basis @ slope).reshape(self.shape)
        floors = np.square(terms).sum(axis=1) - np.square(shifts).sum(axis=1)
        soft_gaps = self.movable.gaps(states).reshape(n, -1) / self.soft_units
        hard_gaps = self.actuator.gaps(center, previous).ravel() / self.hard_units

        # An admissible plan says how large the best one's cost and slack can be.
        trial = self.actuator.saturate(center, previous, self.basis)
        states = self.states(z, trial)
        cost = self.roots.total(states - targets, trial, previous).max()
        overshoot = -(self.movable.gaps(states).reshape(n, -1) / self.soft_units).min(initial=0)
        size = float(np.hypot(np.sqrt(cost), overshoot))
        if not size < _LARGEST:
            raise ValueError(
                "the cost overflows from this x0 and reference; check them and the weights, "
                "or use a shorter horizon"
            )
        size = max(size, 1 / _LARGEST)
        return Instance(
            center, size, shifts / size, floors / size**2, hard_gaps / size, soft_gaps / size
        )


def _responses(scenarios: Scenarios, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The states' response to z, (n, horizon, states, d), and to each move, (n, moves, horizon,
    states)."""
    decoder = scenarios.model.lifting.decoder
    n, _, inputs = scenarios.input_matrices.shape
    powers = np.empty((n, horizon + 1, *decoder.shape))
    powers[:, 0] = decoder
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(horizon):
            powers[:, t + 1] = powers[:, t] @ scenarios.operators
        pulses = (powers[:, :-1] @ scenarios.input_matrices[:, None]).transpose(0, 3, 1, 2)
    if not (np.abs(powers).max() < _LARGEST and np.abs(pulses).max() < _LARGEST):
        raise ValueError(
            f"a model's forecast overflows within horizon = {horizon}; use a shorter horizon, "
            "or sample with constraints=SpectralRadius(...)"
        )
    forced = np.zeros((n, horizon, inputs, horizon, len(decoder)))
    for t in range(horizon):
        forced[:, t, :, t:] = pulses[:, :, : horizon - t]
    return powers[:, 1:], forced.reshape(n, horizon * inputs, horizon, len(decoder))


def _whitening(slopes: np.ndarray) -> np.ndarray:
    """The lower triangular T that gives slopes @ T orthonormal columns, on average."""
    from scipy.linalg import solve_triangular

    n, terms, moves = slopes.shape
    stacked = slopes.reshape(n * terms, moves) / np.sqrt(n)
    if terms >= moves:
        root = np.flip(np.linalg.qr(stacked[:, ::-1], mode="r"))
        if (np.abs(np.diag(root)) > _RANK_TOLERANCE * np.linalg.norm(stacked, axis=0)).all():
            return solve_triangular(root, np.eye(moves), lower=True)
    raise ValueError(
        "cost does not single out one input sequence; give every input a positive input or rate "
        "weight, or use a shorter horizon if the models are very unstable"
    )
