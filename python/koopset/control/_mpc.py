"""Receding-horizon control that answers for many models at once."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._models.model import KoopmanModel
from .._models.rollout import as_window
from .._sets.uncertainty_set import UncertaintySet
from ._bounds import Actuator, as_box
from ._condensed import Condensed
from ._cost import Cost, as_previous, as_reference, as_roots
from ._planner import TOLERANCE, Planner
from ._scenarios import as_scenarios, leading

_DEFAULT_SCENARIOS = 20
_MAX_MOVES = 2000  # the problem is dense in them, so a step would take minutes
Bounds = tuple[Any, Any] | None


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `MPC.plan` returns.

    Attributes
    ----------
    inputs
        (horizon, inputs), within the input and rate bounds.
    states
        (scenarios, horizon + 1, states): each scenario's linear forecast under these inputs.
    costs
        (scenarios,), without the price of slack.
    cost
        The objective: the largest of the costs, their mean or their CVaR.
    slack
        (horizon, states): how far the worst scenario passes a state bound, from step 1 on.
    scenarios
        The indices of the models that the solver saw.
    """

    inputs: np.ndarray
    states: np.ndarray
    costs: np.ndarray
    cost: float
    slack: np.ndarray
    scenarios: np.ndarray

    @property
    def input(self) -> np.ndarray:
        """The input to apply now, (inputs,)."""
        return self.inputs[0]

    @property
    def used_slack(self) -> bool:
        """Whether some scenario passes a state bound."""
        return bool(self.slack.any())

    def __repr__(self) -> str:
        return f"Plan(input={self.input}, cost={self.cost:.4g}, used_slack={self.used_slack})"


@dataclass(frozen=True, eq=False, repr=False)
class MPC:
    """Model predictive control with one input sequence for every model of a set.

    A controller remembers nothing between steps. It owns a solver, so each thread needs its own.

    Parameters
    ----------
    models
        An `UncertaintySet` with inputs, or one `KoopmanModel`.
    horizon
        The number of steps planned.
    cost
        A `Cost`.
    objective
        "worst", "mean" or "cvar" of the scenarios' costs. "nominal" ignores the set, for the
        bounds too.
    level
        "cvar" is the mean of the costs above this quantile.
    scenarios
        How many leading models to use, by default up to 20. "all" answers for the whole set, by
        adding its worst violators to a small problem until none is left.
    input_bounds, rate_bounds
        Hard bounds (lower, upper) on u_t and on u_t − u_{t−1}. Each side is a number, a number for
        each channel, or None.
    state_bounds
        Soft bounds (lower, upper) on every scenario's states.
    slack_weight
        The price of a unit of slack at one step: a number, or one for each state. By default it
        follows the size of the step's cost, high enough that the bounds come first.
    """

    models: UncertaintySet | KoopmanModel
    horizon: int
    cost: Cost
    _: KW_ONLY
    objective: Literal["worst", "mean", "cvar", "nominal"] = "worst"
    level: float = 0.9
    scenarios: int | Literal["all"] | None = None
    input_bounds: Bounds = None
    rate_bounds: Bounds = None
    state_bounds: Bounds = None
    slack_weight: ArrayLike | None = None
    _model: KoopmanModel = field(init=False)
    _planner: Planner = field(init=False)

    def __post_init__(self) -> None:
        pool = leading(as_scenarios(self.models), self.scenarios, _DEFAULT_SCENARIOS)
        model = pool.model
        objective = check.choice(self.objective, "objective", ("worst", "mean", "cvar", "nominal"))
        if objective == "nominal":
            pool = as_scenarios(model)
        horizon = check.integer(self.horizon, "horizon", 1, _MAX_MOVES // model.n_inputs)
        level = check.number(self.level, "level", "[0, 1)")
        actuator = Actuator(
            as_box(self.input_bounds, "input_bounds", model.input_names),
            as_box(self.rate_bounds, "rate_bounds", model.input_names),
        )
        box = as_box(self.state_bounds, "state_bounds", model.state_names)
        slack_weight = _slack_weight(self.slack_weight, model.n_states)
        condensed = Condensed(pool, horizon, as_roots(self.cost, model), actuator, box)
        tail = {"worst": 1.0, "cvar": max((1 - level) * len(pool), 1.0)}.get(objective, len(pool))
        planner = Planner(
            condensed, tail if tail < len(pool) else None, self.scenarios == "all", slack_weight
        )
        check.settle(self, horizon=horizon, level=level, _model=model, _planner=planner)

    def __repr__(self) -> str:
        count = len(self._planner.condensed.factors)
        return f"MPC({count} scenarios, horizon {self.horizon}, objective {self.objective!r})"

    def plan(
        self, x0: ArrayLike, reference: ArrayLike | None = None, previous: ArrayLike | None = None
    ) -> Plan:
        """The best inputs from ``x0``. Raises `SolverError` if the solver does not find them.

        Parameters
        ----------
        x0
            The present state, or with delays the last delays + 1 states, oldest first.
        reference
            One target, (states,), by default 0. Or a series (T, states), whose row t is the target
            t steps from now, and whose last row is held.
        previous
            The input of the step before. It is needed if the rate is weighted or bounded.
        """
        model, condensed = self._model, self._planner.condensed
        roots, actuator = condensed.roots, condensed.actuator
        window = as_window(x0, model.lifting)
        targets = as_reference(reference, self.horizon, model.n_states)[1:]
        rated = bool(roots.rate.size or actuator.rate.closed.any())
        before = as_previous(previous, model.n_inputs, rated)
        actuator.check_reach(before)
        z = model.lift(window)[0]

        with np.errstate(over="ignore", invalid="ignore"):
            instance = condensed.instance(z, targets, before)
        v, chosen = self._planner.solve(instance)
        # The solver meets a bound to its tolerance, and an actuator needs it met exactly.
        inputs = actuator.saturate(condensed.inputs(instance, v), before, condensed.basis)

        states = condensed.states(z, inputs)
        costs = roots.total(states - targets, inputs, before)
        slack = condensed.box.excess(states).max(axis=0)
        rounding = 1e-12 * np.abs(states).max(axis=(0, 1))
        slack[slack <= TOLERANCE * instance.size * condensed.reach + rounding] = 0
        starts = np.broadcast_to(window[-1], (len(states), 1, model.n_states))
        cost = _tail_mean(costs, self._planner.tail or len(costs))
        return Plan(inputs, np.concatenate([starts, states], axis=1), costs, cost, slack, chosen)


def _slack_weight(value: ArrayLike | None, states: int) -> np.ndarray | None:
    if value is None:
        return None
    weight = check.real_array(value, "slack_weight")
    if weight.shape not in ((), (states,)) or not (weight > 0).all():
        raise ValueError(
            f"slack_weight must be a positive number, or {states} of them, not {value!r}"
        )
    return np.broadcast_to(weight, states).copy()


def _tail_mean(costs: np.ndarray, tail: float) -> float:
    shares = np.clip(tail - np.arange(len(costs)), 0, 1)
    return float(shares @ np.sort(costs)[::-1] / tail)
