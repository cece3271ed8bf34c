"""Plans in the core, from checked arguments."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._core import native
from ..._models.dynamics import Dynamics, plant
from ..._models.model import KoopmanModel
from .._bounds import Limits
from .._cost import Roots
from .._signals import Situation
from .field import Field
from .plan import STATUSES, Plan, SolverError
from .problem import Formulation, note_dead_time
from .region import region_of

_KEPT_CORES = 8
_MOST_GROWTH = 1e80  # leaves room to square a forecast
_ILL_POSED = 1e7  # growth from which the rounding of the first input shows in the last state
_CONTRADICTION = 0.5  # spreads of the data, between the linear forecast and the model's own


@dataclass(eq=False)
class Memory:
    """What passes from one plan to the next."""

    core: Any = field(default_factory=native.MpcMemory)
    input: np.ndarray | None = None
    outside: Any = 0.0  # under a rank, the running mean of what the components leave out


@dataclass(frozen=True, eq=False)
class Sides:
    """Bounds as the core takes them: a row a stage, and −lower and upper for each signal."""

    limits: np.ndarray
    rated: bool
    channels: np.ndarray  # the states and combinations that have a bound
    source: Limits

    @classmethod
    def of(cls, limits: Limits, chosen: np.ndarray) -> "Sides":
        level, rate, soft = (
            np.stack([-box.lower, box.upper], axis=2)
            for box in (limits.level, limits.rate, limits.soft)
        )
        rated = bool(np.isfinite(rate).any())
        channels = np.flatnonzero(np.isfinite(soft).any(axis=(0, 2)))
        hard = np.hstack([level[:, chosen], rate[:, chosen & rated]])
        sides = np.full((len(hard) + 1, hard.shape[1] + len(channels), 2), np.inf)
        sides[:-1, : hard.shape[1]], sides[1:, hard.shape[1] :] = hard, soft[:, channels]
        return cls(sides.reshape(len(sides), -1), rated, channels, limits)

    def view(self) -> np.ndarray:
        """What the soft bounds bound, from the states."""
        combinations = self.source.combinations
        states = combinations.shape[1]
        plain = self.channels[self.channels < states, None] == np.arange(states)
        return np.vstack([plain, combinations[self.channels[len(plain) :] - states]])


class Planner:
    """``tail`` is how many of the worst costs the objective averages, or 0 for all."""

    def __init__(
        self,
        model: KoopmanModel,
        plants: np.ndarray,
        horizon: int,
        roots: Roots,
        chosen: np.ndarray,
        *,
        gain: np.ndarray | None,
        settles: bool,
        rate: float,
        heeds_noise: bool,
        relift: bool,
        tail: float,
    ) -> None:
        lifting, self.model, self.horizon, self.rate, self.tail = (
            model.lifting,
            model,
            horizon,
            rate,
            tail,
        )
        self.heeds_noise = heeds_noise
        self.plants = np.concatenate([plant(model)[None], plants])
        self.dynamics = Dynamics.of(
            model, relift or _only_shifts(model, self.plants), observed=True
        )
        if not self.dynamics.compiled:
            raise ValueError(
                "relift=True needs observables that the core can run, and this model's are Python "
                "code; fit it with koopset's own, such as Polynomial, or leave relift out"
            )
        self.nonlinear = not (self.dynamics.linear or lifting.linear)
        # Whether the core lifts the window for a linear forecast, and so can compare the two.
        self.compares = not (self.nonlinear or lifting.linear) and lifting.program is not None
        self._check_memory()
        self.field = Field(model.reduction, roots) if model.reduction else None
        roots = self.field.roots if self.field else roots
        self.formulation = Formulation(
            model,
            horizon,
            roots,
            chosen,
            gain=gain,
            settles=settles,
            offset_free=rate > 0,
            nonlinear=self.nonlinear,
        )
        if gain is None or not settles:
            note_dead_time(model, horizon, roots, chosen)
        self.region = region_of(model, roots, self.nonlinear)
        self.cores: dict[tuple[Any, ...], Any] = {}
        self.contradicted = self.extrapolated = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cores": {}}

    def _check_memory(self) -> None:
        model, count, lifting = self.model, len(self.plants), self.model.lifting
        stage = 2 * model.n_states + 12 * (lifting.states + 2 * model.n_inputs)
        if self.nonlinear:
            stage += 2 * (lifting.fresh + 4) * lifting.window
        solved = min(count, 2 * self.tail + 16) if self.tail else count
        factor = min(
            2 * (solved * lifting.size) ** 2, solved * (self.horizon * model.n_inputs) ** 2
        )
        floats = int(count * self.horizon * stage + factor)
        check.fits_in_memory(floats, "a plan", "use a shorter horizon or fewer scenarios")

    def core(self, sides: Sides, weights_of: Callable[[int], np.ndarray | None]) -> Any:
        """The solver for bounds on these signals, whatever their values."""
        key = (sides.rated, sides.channels.tobytes(), sides.source.combinations.tobytes())
        if key in self.cores:
            return self.cores[key]
        model, view, own = self.model, sides.view(), Dynamics.of(self.model, observed=True)
        level = view @ model.reduction.mean if model.reduction else np.zeros(len(view))
        view = view @ model.reduction.basis if model.reduction else view
        slack_weights = weights_of(sides.source.soft.lower.shape[1])
        core = native.MpcPlanner(
            dynamics=self.dynamics.core,
            models=self.dynamics.coefficients(self.plants).reshape(len(self.plants), -1),
            relifted=own.core if self.compares else None,
            theta=own.coefficients(self.plants[:1]).ravel(),
            horizon=self.horizon,
            offset=model.lifting.offset,
            slack_weights=np.empty(0) if slack_weights is None else slack_weights[sides.channels],
            tail=self.tail,
            rate=self.rate,
            heeds_noise=self.heeds_noise,
            **self.formulation.matrices(sides.rated, view, level, self.region["caution"] > 0),
            **self.region,
        )
        if not core.growth() < _MOST_GROWTH:
            raise ValueError(
                f"a model's forecast overflows within horizon = {self.horizon}; use a shorter "
                "horizon or feedback=True, or sample with constraints=SpectralRadius(...)"
            )
        if len(self.cores) == _KEPT_CORES:
            self.cores.popitem()
        self.cores[key] = core
        return core

    def plan(
        self,
        core: Any,
        memory: Memory,
        now: Situation,
        reference: np.ndarray,
        known: np.ndarray,
        sides: Sides,
        budget: tuple[int, float],
        lazy: bool,
    ) -> Plan:
        """``known`` holds the measured disturbances, and 0 for the inputs that are chosen."""
        state = now.z if self.dynamics.linear and not self.compares else now.window
        measured, limits, missed, field = now.measured, sides.limits, 0.0, self.field
        if field:
            measured = field.reduction.encode(measured)
            reference, missed = field.targets(reference - memory.outside)
            if np.ndim(memory.outside):
                shifts = np.outer(sides.view() @ memory.outside, [1, -1]).ravel()
                limits = limits + np.pad(shifts, (limits.shape[1] - len(shifts), 0))
        code, steps, inputs, states, costs, excess, seen, leverage, contradiction = core.plan(
            memory.core, state, measured, now.previous, reference, known, limits, *budget
        )
        if code == len(STATUSES):
            raise ValueError(
                "the cost overflows from this x0 and reference; check them and the weights, "
                "or use a shorter horizon"
            )
        states = states.reshape(len(costs), self.horizon + 1, -1)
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
            _tail_mean(costs, self.tail or len(costs)),
            slack,
            np.array(seen or [costs.argmax()]) if lazy else np.arange(len(costs)),
            status=STATUSES[code],
            iterations=steps,
            extrapolation=None if np.isnan(leverage) else leverage,
            _model=self.model,
        )
        if plan.status != "optimal" and not self.nonlinear and budget == (0, np.inf):
            if core.growth() < _ILL_POSED:
                raise SolverError("InsufficientProgress")
            check.notify(
                "a model is so unstable that rounding decides its forecast, and this plan may not "
                "be the best; use a shorter horizon, a narrower set or feedback=True"
            )
        self._warn(plan, contradiction)
        return plan

    def _warn(self, plan: Plan, contradiction: float) -> None:
        """Once for each cause, since a loop would repeat it at every step."""
        if contradiction > _CONTRADICTION and not self.contradicted:
            self.contradicted = True
            check.notify(
                "the model's own forecast contradicts this plan, which rests on a linear forecast "
                f"of its observables: they part by {contradiction:.2g} times the spread of the "
                "data; pass relift=True to MPC"
            )
        if self.nonlinear and not plan.supported and not self.extrapolated:
            self.extrapolated = True
            check.notify(
                "this plan leaves the region that the model's data supports, so its forecast is an "
                f"extrapolation (plan.extrapolation is {plan.extrapolation:.3g}); log the plant "
                "there, or keep it away with state_bounds"
            )


def _only_shifts(model: KoopmanModel, plants: np.ndarray) -> bool:
    """Whether lifting anew gives the linear forecast, without its products by 0 and 1."""
    lifting = model.lifting
    rows, repeated = list(lifting.copies), np.eye(plants.shape[2])[list(lifting.copies.values())]
    whole = lifting.linear and len(rows) == lifting.size - lifting.fresh
    return whole and bool((plants[:, rows] == repeated).all())


def _tail_mean(costs: np.ndarray, tail: float) -> float:
    if tail == 1:
        return float(costs.max())
    shares = np.clip(tail - np.arange(len(costs)), 0, 1)
    return float(shares @ np.sort(costs)[::-1] / tail)
