"""A model and a cost as a linear-quadratic problem: what moves, what is weighed, where it rests."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._data import by_name
from ..._linear.gramians import factor, responses
from ..._linear.riccati import Optimum, checked_optimum, closed
from ..._linear.system import LinearSystem
from ..._models.dynamics import plant
from ..._models.lifting import Role
from ..._models.model import KoopmanModel
from ..._sets.drift.moving import MovingPart
from .._controller.gain import with_memory
from .._controller.steady import SteadyStates, steady_states
from .._cost import Cost, as_roots

LEAK = 1e-3  # of a drift in a step: a design needs every mode that it cannot reach to decay
_SHAKEN = 2000  # steps
_SLOWNESS = 3  # of the integrals
_FLOOR = 1e-6  # of the cost, spread over all starts, so that no mode goes unexcited


@dataclass(frozen=True, eq=False)
class Rest:
    """The equilibrium [z; u] for a reference r and disturbances d is ``base + slope @ [r; d]``."""

    base: np.ndarray
    slope: np.ndarray


def integrands(
    integral: Any, steady: SteadyStates, cost_to_go: np.ndarray, slowness: float
) -> np.ndarray:
    """E, where the integrals obey s⁺ = s + E (y − r) and cost |s|².

    By default their time is ``slowness`` times what the plain regulator takes to reach a set point.
    """
    errors = steady.errors
    if isinstance(integral, bool | np.bool_) and not integral:
        return errors[:0]
    if not len(errors):
        raise ValueError(
            "integral is set, but no steady input moves a state that cost weights; "
            "weight the states that are to reach a set point"
        )
    if not isinstance(integral, bool | np.bool_):
        return errors / check.number(integral, "integral, unless True or False,", "[1, 1e6]")
    steps = steady.slope[: len(cost_to_go), : errors.shape[1]] @ np.linalg.pinv(errors)
    lasts = np.trace(steps.T @ cost_to_go @ steps) / len(errors)
    return errors / (slowness * lasts)


class Regulator:
    """Its state is the observables that move, then any integrals, then any previous input.

    An input that is not ``chosen`` has no effect here and a unit weight, so it gets no gain.
    """

    def __init__(self, model: KoopmanModel, cost: Cost, chosen: np.ndarray, integral: Any) -> None:
        from scipy.linalg import block_diag

        self.part = part = MovingPart(model)
        self.model, self.moving, self.constant = model, part.moving, part.constant
        self.chosen, self.roots = chosen, as_roots(cost, model, chosen)
        drifts = np.pad(model.lifting.roles == Role.DRIFT, (0, model.n_inputs))
        self.fold = part.fold * (1 - LEAK * drifts)
        size, reading = len(part.plant), model.output_matrix @ self.fold[: len(self.moving)]
        self.output = reading[:, part.kept][:, :size]
        seen, effort = self.roots.state @ self.output, self.roots.input
        if not seen.any():
            raise ValueError("cost has no weight on any state; give one, as in Cost(state=1)")
        self.weight = block_diag(seen.T @ seen, effort.T @ effort + np.diag(~chosen))
        self.plant = self._rows(plant(model))
        self._names = list(np.array(_observable_names(model))[self.moving])
        sizes = None if part.deviations is None else part.sizes
        self.plain = checked_optimum(self.plant, self.weight, self._names, sizes)

        # The constant is one more disturbance, and the outputs' offset shifts the reference.
        ones, outputs = np.pad(self.constant, (0, model.n_inputs)), model.n_states
        rows = plant(model)[self.moving] @ self.fold
        a, b = np.hsplit(np.column_stack([rows[:, part.kept], rows @ ones]), [size])
        system = LinearSystem(a, b, self.output, np.zeros((outputs, len(b.T))))
        roots = replace(self.roots, input=np.pad(effort, ((0, 0), (0, 1))))
        steady = steady_states(system, roots, np.append(chosen, False))
        slope, offset = steady.slope[:-1], model.output_offset + reading @ ones
        self.rest = Rest(slope[:, -1] - slope[:, :outputs] @ offset, slope[:, :-1])
        self.integrands = integrands(integral, steady, self.plain.cost_to_go, _SLOWNESS)
        self.remembered = model.n_inputs if len(self.roots.rate) else 0

    def _rows(self, plants: np.ndarray) -> np.ndarray:
        """[A B] from [K B]."""
        acting = np.append(np.ones(len(self.moving)), self.chosen)
        return plants[..., self.moving, :] @ (self.fold * acting)[:, self.part.kept]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The typical size of each of [z; u], when noise at the inputs shakes the closed loop."""
        gain, to_go, curvature = self.plain
        b, noise = self.plant[:, len(gain.T) :], np.linalg.inv(curvature)
        moves = responses(closed(self.plant, gain), b @ factor(noise), _SHAKEN)
        # What the inputs cannot shake gets the size at which it costs as much as their noise.
        price = np.where(np.diag(to_go) > 0, np.diag(to_go), np.inf)
        squares = np.square(np.vstack([moves, gain @ moves])).sum(axis=1)
        return self.part.shared(np.sqrt(squares + np.append(1 / price, np.diag(noise))))

    @cached_property
    def missed(self) -> np.ndarray | None:
        """The share of an error in the whole state's forecast that a reading leaves, if any."""
        if (observer := self.model.lifting.observer) is None:
            return None
        order, missed = len(observer.mean), np.zeros((len(self.whole_plant),) * 2)
        seen = (self.model.lifting.decoder @ self.fold[: len(self.moving)])[:, :order]
        missed[:order, :order] = np.eye(order) - observer.correction @ seen
        return missed

    def extended(self, stack: np.ndarray) -> np.ndarray:
        """A stack of [K B] as a stack of [A B] on the regulator's whole state."""
        return with_memory(self._rows(stack), self.integrands @ self.output, self.remembered)

    @cached_property
    def whole_plant(self) -> np.ndarray:
        return self.extended(plant(self.model)[None])[0]

    @cached_property
    def whole_weight(self) -> np.ndarray:
        from scipy.linalg import block_diag

        size, rate = len(self.plant), self.roots.rate
        q, r = self.weight[:size, :size], self.weight[size:, size:]
        weight = block_diag(q, np.eye(len(self.integrands)), np.zeros((self.remembered,) * 2), r)
        if self.remembered:
            change = np.hstack([-rate, rate])
            weight[-2 * self.remembered :, -2 * self.remembered :] += change.T @ change
        return weight

    @cached_property
    def best(self) -> Optimum:
        """Nominal LQR on the whole state."""
        added = len(self.whole_plant) - len(self.plant)
        if not added:
            return self.plain
        names = [*self._names, *["its memory"] * added]
        return checked_optimum(self.whole_plant, self.whole_weight, names)

    def covariance(self, initial: Any) -> np.ndarray:
        """Of the whole state at the start."""
        size, to_go = len(self.plant), self.best.cost_to_go
        root = np.diag(self.sizes) if self.part.deviations is None else self.part.deviations
        start = root[:size] @ root[:size].T
        start = start if initial is None else self._given(initial, start)
        level = np.sum(start * to_go[:size, :size])
        if not level > 0:
            raise ValueError("initial excites nothing that cost sees; give a larger covariance")
        # An integral that starts off its resting value is a load that has just come on.
        added = level / len(to_go) / np.diag(to_go)[size:].clip(1e-300)
        added[np.diag(to_go)[size:] <= 0] = 1
        floor = self.sizes[:size] ** 2
        start = start + np.diag(_FLOOR * level / (floor @ np.diag(to_go)[:size]) * floor)
        return np.pad(start, (0, len(added))) + np.diag(np.pad(added, (size, 0)))

    def _given(self, initial: Any, typical: np.ndarray) -> np.ndarray:
        model = self.model
        given = check.real_array(by_name(initial, model.state_names, "initial"), "initial")
        counts = dict.fromkeys([len(self.moving), len(typical), model.n_states])
        if given.shape not in [(), *((n,) for n in counts), *((n, n) for n in counts)]:
            raise ValueError(
                f"initial has shape {given.shape}; give a variance, one for each of the "
                f"{model.n_states} states or {len(self.moving)} observables, or their covariance"
            )
        count = len(given) if given.ndim else model.n_states
        matrix = given if given.ndim == 2 else np.eye(count) * given
        spread = np.sqrt(np.abs(np.diag(matrix)))
        unit = matrix / np.outer(*2 * [np.where(spread > 0, spread, 1)])
        if np.abs(unit - unit.T).max() > 1e-8 or np.linalg.eigvalsh(unit)[0] < -1e-8:
            raise ValueError("initial is no covariance; give a symmetric, semidefinite matrix")
        if count == len(self.moving):
            return matrix[self.moving][:, self.moving]
        if count != model.n_states:
            return matrix
        # The other observables start where they typically are, given the state.
        joint = self.output @ typical
        spread = np.sqrt(np.einsum("ij,ij->i", joint, self.output)).clip(1e-150)[:, None]
        lift = (joint / spread).T @ np.linalg.pinv(joint / spread @ (self.output / spread).T)
        return lift @ (matrix / spread / spread.T) @ lift.T


def _observable_names(model: KoopmanModel) -> list[str]:
    """A state's name where an observable is that state, and else z0, z1, …."""
    lifting, present = model.lifting, model.state_names
    if lifting.observer or model.reduction:
        present = ()
    return [present[s] if 0 <= s < len(present) else f"z{k}" for k, s in enumerate(lifting.sources)]
