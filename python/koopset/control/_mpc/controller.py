"""Receding-horizon control that answers for many models at once."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._models.model import KoopmanModel
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import BOUNDS, Bounds, Limits, LinearBounds, as_limits
from .._cost import Cost, as_reference, as_roots
from .._scenarios import Scenarios, as_scenarios, leading
from .._series import as_chosen, as_forecast
from .._signals import Start, lifted_start
from .gain import as_gain
from .offset import Origin
from .plan import Plan
from .planner import Planner
from .problem import Problem

_DEFAULT_SCENARIOS = 20
_MAX_MOVES = 2000  # the problem is dense in them, so a step would take minutes
_DEFAULT_RATE = 0.2


@dataclass(frozen=True, eq=False)
class _Memory:
    origin: Origin
    start: Start
    input: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class MPC:
    """Model predictive control with one plan for every model of a set.

    Without ``offset_free`` a controller remembers nothing between steps. It owns a solver, so each
    thread needs its own.

    Parameters
    ----------
    models
        An `UncertaintySet` with inputs, a list of models, or one `KoopmanModel`.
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
        How many leading models to use, by default up to 20, or "all".
    input_bounds, rate_bounds
        Hard bounds (lower, upper) on u_t and on u_t − u_{t−1}. Each side is None, a number, one for
        each channel, or a series (T, channels) like the reference. Or {name: (lower, upper)}.
    state_bounds
        Soft bounds, in the same form, on every scenario's states.
    linear_bounds
        (matrix, lower, upper): soft bounds on ``matrix @ x``, with a channel for each row.
    slack_weight
        The price of a unit of slack at one step: a number, or one for each state and then each
        row of ``linear_bounds``. By default the bounds come first, whatever the cost.
    disturbances
        The names or positions of the model's inputs that are measured instead of chosen.
    feedback
        A result of `robust_lqr`, a gain, or True for the robust gain of the nominal model. Each
        scenario's prediction then corrects its distance from the nominal's with u = −gain z. The
        cost of settling under that gain is the terminal cost, unless ``cost`` has one. "worst" and
        "cvar" rank the scenarios by what the plan costs each of them beyond the gain alone.
    offset_free
        True estimates a constant disturbance from one plan to the next, which leaves no steady
        error. Call `plan` once a sample, and `reset` after a break. A number in (0, 1] is the
        share of each new error that the estimate takes, and True is 0.2.

    References
    ----------
    Muske and Badgwell, "Disturbance modeling for offset-free linear model predictive control",
    Journal of Process Control 12, 2002.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.9]], [0.1])
    >>> cost = ks.control.Cost(state=1, input=0.1)
    >>> controller = ks.control.MPC(model, 10, cost, input_bounds=(-3, 3), offset_free=True)
    >>> run = ks.control.simulate(controller, lambda x, u: 0.9 * x + 0.1 * u - 0.05, 0, 90, 1)
    >>> run.states[-1].round(4), run.inputs[-1].round(4)
    (array([1.]), array([1.5]))
    """

    models: UncertaintySet | KoopmanModel | Sequence[KoopmanModel]
    horizon: int
    cost: Cost
    _: KW_ONLY
    objective: Literal["worst", "mean", "cvar", "nominal"] = "worst"
    level: float = 0.9
    scenarios: int | Literal["all"] | None = None
    input_bounds: Bounds = None
    rate_bounds: Bounds = None
    state_bounds: Bounds = None
    linear_bounds: LinearBounds = None
    slack_weight: ArrayLike | None = None
    disturbances: Sequence[str | int] | str | int | None = None
    feedback: Any = None
    offset_free: bool | float = False
    _problem: Problem = field(init=False)
    _limits: Limits = field(init=False)
    _planner: Planner = field(init=False)
    _memory: _Memory | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        whole = as_scenarios(self.models)
        model, pool = whole.model, leading(whole, self.scenarios, _DEFAULT_SCENARIOS)
        objective = check.choice(self.objective, "objective", ("worst", "mean", "cvar", "nominal"))
        if objective == "nominal":
            pool = Scenarios.of(model)
        horizon = check.integer(self.horizon, "horizon", 1, _MAX_MOVES // model.n_inputs)
        level = check.number(self.level, "level", "[0, 1)")
        chosen = as_chosen(self.disturbances, model.input_names)
        limits = as_limits(model, chosen, **{name: getattr(self, name) for name in BOUNDS})
        tail = {"worst": 1.0, "cvar": max((1 - level) * len(pool), 1.0)}.get(objective, len(pool))
        problem = Problem(
            pool,
            horizon,
            as_roots(self.cost, model, chosen),
            chosen=chosen,
            gain=as_gain(self.feedback, self.models, self.cost, chosen),
            settles=self.cost.terminal is None,
            offset_free=self._rate > 0,
            tail=tail if tail < len(pool) else None,
            lazy=self.scenarios == "all",
            slack_weight=self.slack_weight,
        )
        limits = limits.ahead(0, horizon)
        check.settle(self, horizon=horizon, level=level, _problem=problem, _limits=limits)
        check.settle(self, _planner=problem.planner(limits))

    def __repr__(self) -> str:
        count = len(self._planner.condensed.slopes)
        return f"MPC({count} scenarios, horizon {self.horizon}, objective {self.objective!r})"

    @property
    def model(self) -> KoopmanModel:
        """The nominal model."""
        return self._problem.model

    @property
    def _rate(self) -> float:
        if isinstance(self.offset_free, bool | np.bool_):
            return _DEFAULT_RATE * bool(self.offset_free)
        return check.number(self.offset_free, "offset_free, if it is not True or False,", "[0, 1]")

    def reset(self) -> None:
        """Forget the disturbance that ``offset_free`` has estimated, and the last step.

        Examples
        --------
        >>> controller = ks.control.MPC(
        ...     ks.KoopmanModel([[0.5]], [1.0]), 3, ks.control.Cost(), offset_free=True
        ... )
        >>> [controller.plan([1.0]).input.round(6).item() for _ in range(2)]  # x did not move
        [-0.5, -0.7]
        >>> controller.reset()
        >>> controller.plan([1.0]).input.round(6).item()
        -0.5
        """
        check.settle(self, _memory=None)

    def plan(
        self,
        x0: ArrayLike,
        reference: ArrayLike | None = None,
        previous: ArrayLike | None = None,
        *,
        past_inputs: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
        input_bounds: Bounds = None,
        rate_bounds: Bounds = None,
        state_bounds: Bounds = None,
        linear_bounds: LinearBounds = None,
    ) -> Plan:
        """The best inputs from ``x0``. Every argument may be labelled with the channels' names.

        Parameters
        ----------
        x0
            The present state, or with delays the last delays + 1 states, oldest first.
        reference
            One target, (states,), by default 0. Or a series (T, states), whose row t is the target
            t steps from now, and whose last row is held.
        previous
            The last input applied, which is needed if the rate is weighted or bounded. Under
            feedthrough it is the present input, which has already acted on ``x0``, and the plan
            begins with the next sample's.
        past_inputs
            The model's ``input_delays`` inputs before the present, oldest first. The last of them
            stands in for a missing ``previous``, and ``previous`` will do if it is the only one.
        forecast
            The measured disturbances: one row, or a series whose row t goes with the plan's input
            t, and whose last row is held.
        input_bounds, rate_bounds, state_bounds, linear_bounds
            Bounds that replace the controller's for this plan.

        Returns
        -------
        Plan

        Raises
        ------
        SolverError
            If no solver finds the optimum.

        Examples
        --------
        >>> controller = ks.control.MPC(ks.KoopmanModel([[1.0]], [1.0]), 3, ks.control.Cost())
        >>> plan = controller.plan([0.0], [1.0], state_bounds=(None, [0, 0.25, 0.5, 2]))
        >>> plan.states.ravel().round(4).tolist()
        [0.0, 0.25, 0.5, 1.0]
        """
        problem, model, limits, memory = self._problem, self.model, self._limits, self._memory
        given = (input_bounds, rate_bounds, state_bounds, linear_bounds)
        if any(new is not None for new in given):
            bounds: dict[str, Any] = {
                name: getattr(self, name) if new is None else new
                for name, new in zip(BOUNDS, given, strict=True)
            }
            limits = as_limits(model, problem.chosen, **bounds).ahead(0, self.horizon)
        targets = as_reference(reference, self.horizon, model.n_states, model.state_names)[1:]
        known = as_forecast(forecast, self.horizon, problem.chosen, model.input_names)
        if (
            memory
            and previous is None
            and (model.feedthrough or not model.input_delays or past_inputs is None)
        ):
            previous = memory.input
        rated = bool(problem.tracking.roots.rate.size or limits.rate.closed.any())
        start = lifted_start(model, x0, previous, past_inputs, rated)
        limits.check_reach(start.previous)

        origin = memory.origin.after(memory.start, start, self._rate) if memory else problem.zero
        plan = problem.plan(start, origin, targets, known, limits)
        if self.offset_free:
            check.settle(self, _memory=_Memory(origin, start, plan.input.copy()))
        return plan
