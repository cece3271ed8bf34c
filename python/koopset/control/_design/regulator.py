"""A model and a cost as a linear-quadratic problem: what moves, what is weighed, where it rests."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._data import by_name
from ..._linear.gramians import factor, responses
from ..._linear.riccati import Optimum, balancing, checked_optimum, closed, rescaled
from ..._sets.kernel import augmented
from .._analysis import constants
from .._cost import Cost, as_roots
from .._scenarios import Scenarios
from .observables import data_moments, linearising, observable_names

_RANK = 1e-9
_SHAKEN = 2000  # steps
_INTEGRAL_TIME = 3  # in units of the time that the plain regulator takes to reach a set point
_FLOOR = 1e-6  # of the cost, spread over all starts, so that no mode goes unexcited


@dataclass(frozen=True, eq=False)
class Rest:
    """The equilibrium [z; u] nearest to a reference r is ``base + slope @ r``."""

    base: np.ndarray
    slope: np.ndarray
    errors: np.ndarray  # maps x − r to the parts of it that a steady input can remove


class Regulator:
    """Its state is the observables that move, then any integrals, then any previous input."""

    def __init__(self, pool: Scenarios, cost: Cost, integral: Any = False) -> None:
        from scipy.linalg import block_diag

        self.model = model = pool.model
        self.roots = roots = as_roots(cost, model)
        self.constant = constants(pool)
        self.fold = linearising(model, self.constant)
        self.moving = ~self.constant & (np.diag(self.fold)[: len(self.constant)] == 1)
        self.kept = np.append(self.moving, np.ones(model.n_inputs, dtype=bool))
        self.plant = self._rows(augmented(model)[: len(self.moving)])[:, self.kept]
        self.output = model.output_matrix[:, self.moving]
        self.seen = roots.state @ self.output
        if not self.seen.any():
            raise ValueError("cost has no weight on any state; give one, as in Cost(state=1)")
        self.weight = block_diag(self.seen.T @ self.seen, roots.input.T @ roots.input)
        self.mean, self.deviations = data_moments(model, self.kept, self.constant)
        sizes = None if self.deviations is None else np.linalg.norm(self.deviations, axis=1)
        names = np.array(observable_names(model))[self.moving]
        self.plain = checked_optimum(self.plant, self.weight, list(names), sizes)
        self.integrands = self._integrands(integral)
        self.remembered = model.n_inputs if len(roots.rate) else 0

    def _rows(self, plants: np.ndarray) -> np.ndarray:
        return plants[..., self.moving, :] @ self.fold

    @cached_property
    def measured(self) -> np.ndarray:
        """A mask of the moving observables that the state is read from."""
        return np.count_nonzero(self.output, axis=0) > 0

    @cached_property
    def sources(self) -> np.ndarray:
        """The column of [z; u] whose past value each observable merely stores, or −1."""
        column = np.abs(self.plant).argmax(axis=1)
        stores = (np.count_nonzero(self.plant, axis=1) == 1) & (self.plant.sum(axis=1) == 1)
        stores &= column != np.arange(len(column))
        return np.where(stores & ~stores[self.measured].all(), column, -1)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The typical size of each of [z; u], when noise at the inputs shakes the closed loop."""
        gain, to_go, curvature = self.plain
        b, noise = self.plant[:, len(gain.T) :], np.linalg.inv(curvature)
        moves = responses(closed(self.plant, gain), b @ factor(noise), _SHAKEN)
        # What the inputs cannot shake gets the size at which it costs as much as their noise.
        price = np.where(np.diag(to_go) > 0, np.diag(to_go), np.inf)
        squares = np.square(np.vstack([moves, gain @ moves])).sum(axis=1)
        squares += np.append(1 / price, np.diag(noise))
        for row in np.tile(np.flatnonzero(self.sources >= 0), len(price)):
            squares[row] = squares[self.sources[row]]  # a lag that nothing reads has no price
        return np.sqrt(np.where(squares > 0, squares, 1))

    @cached_property
    def rest(self) -> Rest:
        """Of the nominal's equilibria, those of least state cost, and of these the cheapest."""
        size, model, scale = len(self.plant), self.model, balancing(self.plant, self.weight)
        ones = np.pad(self.constant, (0, model.n_inputs))
        drift = self._rows(augmented(model)[: len(self.moving)]) @ ones / scale[:size]
        offset = model.output_offset + model.output_matrix @ self.constant
        left, values, right = np.linalg.svd(rescaled(self.plant, scale) - np.eye(*self.plant.shape))
        one = -scale * (drift @ left / values @ right[:size])
        others = (right[size:] * scale).T

        left, values, right = np.linalg.svd(
            self.seen @ others[:size], len(self.seen) < len(others.T)
        )
        rank = np.count_nonzero(values > _RANK * np.linalg.norm(self.seen * scale[:size]))
        errors = (self.roots.state.T @ left[:, :rank]).T
        steered, idle = others @ right[:rank].T / values[:rank], others @ right[rank:].T
        effort = self.roots.input @ np.eye(len(scale))[size:]
        cheapest = np.eye(len(scale))
        if idle.size and effort.size:
            effort = np.vstack([effort, _RANK * np.diag(1 / scale)])
            cheapest -= idle @ np.linalg.pinv(effort @ idle) @ effort
        base = one - steered @ errors @ (self.output @ one[:size] + offset)
        return Rest(cheapest @ base, cheapest @ steered @ errors, errors)

    def _integrands(self, integral: Any) -> np.ndarray:
        """E, where the integrals obey s⁺ = s + E (x − r) and cost |s|²."""
        if isinstance(integral, bool | np.bool_) and not integral:
            return np.empty((0, self.model.n_states))
        if not len(errors := self.rest.errors):
            raise ValueError(
                "integral is set, but no steady input moves a state that cost weights; "
                "weight the states that are to reach a set point"
            )
        if not isinstance(integral, bool | np.bool_):
            return errors / check.number(integral, "integral, unless True or False,", "[1, 1e6]")
        steps = self.rest.slope[: len(self.plant)] @ np.linalg.pinv(errors)
        lasts = np.trace(steps.T @ self.plain.cost_to_go @ steps) / len(errors)
        return errors / (_INTEGRAL_TIME * lasts)

    def extended(self, operators: np.ndarray, input_matrices: np.ndarray) -> np.ndarray:
        """A stack of [A B] on the regulator's whole state."""
        size, inputs = len(self.plant), self.model.n_inputs
        integrals = slice(size, size + len(self.integrands))
        whole = integrals.stop + self.remembered
        plants = np.zeros((len(operators), whole, whole + inputs))
        rows = self._rows(np.concatenate([operators, input_matrices], axis=2))[:, :, self.kept]
        plants[:, :size, :size], plants[:, :size, whole:] = rows[:, :, :size], rows[:, :, size:]
        plants[:, integrals, :size] = self.integrands @ self.output
        plants[:, integrals, integrals] = np.eye(len(self.integrands))
        plants[:, integrals.stop :, whole:] = np.eye(self.remembered, inputs)
        return plants

    @cached_property
    def whole_plant(self) -> np.ndarray:
        assert self.model.input_matrix is not None
        return self.extended(self.model.operator[None], self.model.input_matrix[None])[0]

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
        names = [*np.array(observable_names(self.model))[self.moving], *["its memory"] * added]
        return checked_optimum(self.whole_plant, self.whole_weight, names)

    def covariance(self, initial: Any) -> np.ndarray:
        """Of the whole state at the start."""
        size, to_go = len(self.plant), self.best.cost_to_go
        root = np.diag(self.sizes) if self.deviations is None else self.deviations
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
