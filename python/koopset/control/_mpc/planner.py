"""Plans in the core, from checked arguments."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._core import native
from ..._data import by_name
from ..._models.dynamics import Dynamics, encode, only_shifts, plant
from ..._models.estimator import Situation
from ..._models.model import KoopmanModel
from .._bounds import Limits
from .plan import STATUSES, Plan, SolverError
from .problem import Formulation
from .region import region_of

_KEPT_CORES = 8
_MOST_GROWTH = 1e80  # leaves room to square a forecast
_ILL_POSED = 1e7  # growth from which the rounding of the first input shows in the last state
_CONTRADICTION = 0.5  # spreads of the data, between the linear forecast and the model's own
_AT_TARGET = 0.05  # spreads of the data, or without data a share of the target
_PATIENCE = 20  # steps without progress, or half a horizon, which a swing may need
_FANNED = 1  # spreads of the data, between a scenario and the mean of them all


@dataclass(eq=False)
class Memory:
    """What passes from one plan to the next."""

    core: Any = field(default_factory=native.MpcMemory)
    input: np.ndarray | None = None
    takes_over: bool = False  # whether this is a first `step`, and was told the input before it
    outside: Any = 0.0  # under a rank, the running mean of what the components leave out


class Sides:
    """Bounds as the core takes them: a row a stage, and −lower and upper for each signal."""

    def __init__(self, source: Limits, chosen: np.ndarray) -> None:
        level, rate, soft = (
            np.stack([-box.lower, box.upper], axis=2)
            for box in (source.level, source.rate, source.soft)
        )
        self.source, self.rated = source, bool(np.isfinite(rate).any())
        self.channels = np.flatnonzero(np.isfinite(soft).any(axis=(0, 2)))  # that have a soft bound
        hard = np.hstack([level[:, chosen], rate[:, chosen & self.rated]])
        sides = np.full((len(hard) + 1, hard.shape[1] + len(self.channels), 2), np.inf)
        sides[:-1, : hard.shape[1]], sides[1:, hard.shape[1] :] = hard, soft[:, self.channels]
        self.limits = sides.reshape(len(sides), -1)

    def view(self) -> np.ndarray:
        """What the soft bounds bound, from the states."""
        combinations = self.source.combinations
        states = combinations.shape[1]
        plain = self.channels[self.channels < states, None] == np.arange(states)
        return np.vstack([plain, combinations[self.channels[len(plain) :] - states]])


@dataclass(eq=False)
class Planner:
    """``tail`` is how many of the worst costs the objective averages, or 0 for all.

    ``rate`` is the share of each new error that the disturbances take.
    """

    formulation: Formulation
    scenarios: np.ndarray  # a stack of [K B]
    tail: float
    rate: float
    heeds_noise: bool
    slack_weight: Any
    budget: tuple[int, float]  # of iterations, or 0, and of seconds
    lists_all: bool  # whether a plan names every scenario, or only those that the solver saw
    cores: dict[tuple[Any, ...], Any] = field(default_factory=dict)
    said: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        model, nonlinear = self.model, self.formulation.nonlinear
        self.plants = np.concatenate([plant(model)[None], self.scenarios])
        relift = self.formulation.relift or only_shifts(model.lifting, self.plants)
        self.dynamics = Dynamics.of(model, relift, observed=True)
        # Whether the core lifts the window for a linear forecast, and so can compare the two.
        self.compares = not (nonlinear or model.lifting.linear or model.lifting.program is None)
        self.region = region_of(model, self.formulation.roots, nonlinear)
        self._check_memory()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cores": {}}

    @property
    def model(self) -> KoopmanModel:
        return self.formulation.model

    def _check_memory(self) -> None:
        model, count, lifting = self.model, len(self.plants), self.model.lifting
        stage = 2 * model.n_states + 12 * (lifting.states + 2 * model.n_inputs)
        if self.formulation.nonlinear:
            stage += 2 * (lifting.fresh + 4) * lifting.window
        horizon = self.formulation.horizon
        solved = min(count, 2 * self.tail + 16) if self.tail else count
        factor = min(2 * (solved * lifting.size) ** 2, solved * (horizon * model.n_inputs) ** 2)
        floats = int(count * horizon * stage + factor)
        check.fits_in_memory(floats, "a plan", "use a shorter horizon or fewer scenarios")

    def _slack_weights(self, sides: Sides) -> np.ndarray:
        """Of the signals that have a soft bound, or none."""
        if self.slack_weight is None:
            return np.empty(0)
        given = by_name(self.slack_weight, self.model.state_names, "slack_weight")
        weight, count = check.real_array(given, "slack_weight"), sides.source.soft.lower.shape[1]
        if weight.shape not in ((), (count,)) or not (weight > 0).all():
            raise ValueError(
                f"slack_weight must be a positive number, or {count} of them, "
                f"not {self.slack_weight!r}"
            )
        return np.broadcast_to(weight, count)[sides.channels]

    def core(self, sides: Sides) -> Any:
        """The solver for bounds on these signals, whatever their values."""
        key = (sides.rated, sides.channels.tobytes(), sides.source.combinations.tobytes())
        if key in self.cores:
            return self.cores[key]
        own = Dynamics.of(self.model, observed=True)
        core = native.MpcPlanner(
            dynamics=self.dynamics.core,
            models=self.dynamics.coefficients(self.plants).reshape(len(self.plants), -1),
            relifted=own.core if self.compares else None,
            theta=own.coefficients(self.plants[:1]).ravel(),
            slack_weights=self._slack_weights(sides),
            tail=self.tail,
            rate=self.rate,
            heeds_noise=self.heeds_noise,
            **self.formulation.matrices(sides.rated, sides.view(), self.region["caution"] > 0),
            **self.region,
        )
        if not core.growth() < _MOST_GROWTH:
            raise ValueError(
                f"a model's forecast overflows within horizon = {self.formulation.horizon}; use a "
                "shorter horizon or feedback=True, or sample with constraints=SpectralRadius(...)"
            )
        if len(self.cores) == _KEPT_CORES:
            self.cores.popitem()
        self.cores[key] = core
        return core

    def plan(
        self, memory: Memory, now: Situation, reference: np.ndarray, known: np.ndarray, sides: Sides
    ) -> Plan:
        """``known`` holds the measured disturbances, and 0 for the inputs that are chosen."""
        core, limits, missed, field = self.core(sides), sides.limits, 0.0, self.formulation.field
        state = now.z if self.dynamics.linear and not self.compares else now.window
        measured = encode(self.model, now.measured)
        if field:
            reference, missed = field.targets(reference - memory.outside)
            if np.ndim(memory.outside):
                shifts = np.outer(sides.view() @ memory.outside, [1, -1]).ravel()
                limits = limits + np.pad(shifts, (limits.shape[1] - len(shifts), 0))
        rested = memory.takes_over and self._at_target(measured, reference[0])
        request = state, measured, now.previous, reference, known, limits, rested
        code, steps, inputs, states, costs, cost, excess, seen, leverage, *signs = core.plan(
            memory.core, *request, *self.budget
        )
        if code == len(STATUSES):
            raise ValueError(
                "the cost overflows from this x0 and reference; check them and the weights, "
                "or use a shorter horizon"
            )
        forecasts = states = states.reshape(len(costs), len(reference), -1)
        if field:
            states, costs = field.reduction.decode(states) + memory.outside, costs + missed
            if self.rate:
                memory.outside += self.rate * (field.outside(now.measured) - memory.outside)
        states[:, 0], memory.input = now.measured, inputs[0].copy()
        slack = np.zeros(sides.source.soft.lower.shape)
        slack[:, sides.channels] = excess
        plan = Plan(
            inputs,
            states,
            costs,
            cost + missed,
            slack,
            np.arange(len(costs)) if self.lists_all else np.array(seen or [costs.argmax()]),
            status=STATUSES[code],
            iterations=steps,
            extrapolation=None if np.isnan(leverage) else leverage,
            _model=self.model,
        )
        if code and not self.formulation.nonlinear and self.budget == (0, np.inf):
            if core.growth() < _ILL_POSED:
                raise SolverError("InsufficientProgress")
            check.notify(
                "a model is so unstable that rounding decides its forecast, and this plan may not "
                "be the best; use a shorter horizon, a narrower set or feedback=True"
            )
        self._warn(plan, forecasts, *signs)
        return plan

    def _at_target(self, measured: np.ndarray, target: np.ndarray) -> bool:
        """Only then is a plant taken to rest, since one on its way would pass for a load."""
        root, fit = self.formulation.roots.state, self.model.statistics
        size = np.linalg.norm(root * (fit.scale if fit else target))
        return bool(np.linalg.norm(root @ (measured - target)) <= _AT_TARGET * size)

    def _warn(self, plan: Plan, forecasts: np.ndarray, contradiction: float, idle: int) -> None:
        if contradiction > _CONTRADICTION:
            self._say_once(
                "contradicted",
                "the model's own forecast contradicts this plan, which rests on a linear forecast "
                f"of its observables: they part by {contradiction:.2g} times the spread of the "
                "data; pass relift=True to MPC",
            )
        if self.formulation.nonlinear and not plan.supported:
            self._say_once(
                "unsupported",
                "this plan leaves the region that the model's data supports, so its forecast is an "
                f"extrapolation (plan.extrapolation is {plan.extrapolation:.3g}); log the plant "
                "there, or keep it away with state_bounds",
            )
        patience = max(_PATIENCE, self.formulation.horizon // 2)
        if idle >= patience and not self.formulation.gain.any():
            apart = (forecasts - forecasts.mean(axis=0)) @ self.region["importance"].T
            if (fan := np.linalg.norm(apart, axis=2).max()) > _FANNED:
                self._say_once(
                    "fanned",
                    f"the plant has come no nearer to the reference for {idle} steps, and the "
                    f"scenarios part by {fan:.2g} times the spread of the data, so no one input "
                    "sequence suits them all; use a shorter horizon, or pass feedback=True to MPC",
                )

    def _say_once(self, cause: str, message: str) -> None:
        """Since a loop would repeat it at every step."""
        if cause not in self.said:
            self.said.add(cause)
            check.notify(message)
