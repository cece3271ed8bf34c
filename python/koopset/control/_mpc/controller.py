"""Receding-horizon control that answers for many models at once."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._models.estimator import Situation
from ..._models.model import KoopmanModel
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import BOUNDS, Bounds, LinearBounds, as_chosen, as_limits
from .._controller.base import Controller
from .._cost import Cost
from .._scenarios import as_scenarios, leading
from .._signals import as_forecast, as_reference, situation_at
from .plan import Plan
from .planner import Memory, Planner, Sides
from .problem import Formulation

_DEFAULT_SCENARIOS = 20
_MAX_MOVES = 20_000
_DEFAULT_RATE = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class MPC(Controller):
    """Model predictive control with one plan for every model of a set.

    In a loop, call `step` with each sample's readings. `plan` gives a whole plan from any start.
    Without ``offset_free`` or ``relift``, a plan owes nothing to the one before. Each thread needs
    its own controller.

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
        A result of `robust_lqr`, a gain, or True for the robust gain of the nominal model, which
        with ``relift`` is linearised first. Each scenario's prediction then corrects its distance
        from the nominal's with u = −gain z. The cost of settling under that gain is the terminal
        cost, unless ``cost`` has one. "worst" and "cvar" rank the scenarios by what the plan costs
        each of them beyond the gain alone.
    offset_free
        True estimates a constant disturbance from one plan to the next, which leaves no steady
        error. Call `plan` once a sample, and `reset` after a break. A number in (0, 1] is the
        share of each new error that the estimate takes, and True is 0.2. For a linear fit, True
        takes as little as 0.02 of errors that look like noise.
    relift
        Whether each scenario is lifted anew at every step, as in `KoopmanModel.simulate`, which a
        nonlinear model needs. Each plan then starts from the last. If not, z evolves linearly.
    max_iterations, time_limit
        The most convex problems to solve for one plan, and about the most seconds to spend on it.
        A plan that either cuts short keeps the hard bounds, and its ``status`` says so.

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
    relift: bool = False
    max_iterations: int | None = None
    time_limit: float | None = None
    _planner: Planner = field(init=False)
    _sides: Sides = field(init=False)
    _memory: Memory = field(init=False, default_factory=Memory)
    _last: Plan | None = field(init=False, default=None)

    step_bounds = BOUNDS

    def __post_init__(self) -> None:
        pool = leading(as_scenarios(self.models), self.scenarios, _DEFAULT_SCENARIOS)
        model = pool.model
        objective = check.choice(self.objective, "objective", ("worst", "mean", "cvar", "nominal"))
        if objective == "nominal":
            pool = as_scenarios(model)
        horizon = check.integer(self.horizon, "horizon", 1, _MAX_MOVES // model.n_inputs)
        level = check.number(self.level, "level", "[0, 1)")
        if not isinstance(self.relift, bool | np.bool_):
            raise TypeError(f"relift must be True or False, not {self.relift!r}")
        steps, seconds = self.max_iterations, self.time_limit
        budget = (
            0 if steps is None else check.integer(steps, "max_iterations", 1, 10**9),
            np.inf if seconds is None else check.number(seconds, "time_limit", "(0, inf]"),
        )
        chosen, rate = as_chosen(self.disturbances, model.input_names), self._rate()
        formulation = Formulation(
            pool, horizon, self.cost, chosen, self.feedback, rate > 0, bool(self.relift)
        )
        tail = {"worst": 1.0, "cvar": max((1 - level) * len(pool), 1.0)}.get(objective, len(pool))
        # A model that was not fitted tells of no noise, and a nonlinear one's errors jump with the
        # input even without any.
        linear_fit = model.statistics is not None and model.lifting.linear
        planner = Planner(
            formulation,
            pool.plants,
            tail=tail if tail < len(pool) else 0,
            rate=rate,
            heeds_noise=self.offset_free is True and linear_fit,
            slack_weight=self.slack_weight,
            budget=budget,
            lists_all=self.scenarios != "all",
        )
        check.settle(self, horizon=horizon, level=level, _planner=planner)
        check.settle(self, _sides=self._sides_of({}))
        planner.core(self._sides)

    def __repr__(self) -> str:
        count, lifted = len(self._planner.scenarios), ", relifted" if self.relift else ""
        return (
            f"MPC({count} scenarios, horizon {self.horizon}, objective {self.objective!r}{lifted})"
        )

    @property
    def model(self) -> KoopmanModel:
        """The nominal model."""
        return self._planner.model

    @property
    def preview(self) -> int:
        """The horizon."""
        return self.horizon

    @property
    def chosen(self) -> np.ndarray:
        """A mask of the model's inputs that it sets. The others are measured disturbances."""
        return self._planner.formulation.chosen

    @property
    def last_plan(self) -> Plan | None:
        """The plan behind the last input, or None after `reset`."""
        return self._last

    @property
    def used_slack(self) -> bool:
        """Whether the last plan passed a state bound in some scenario."""
        return self._last is not None and self._last.used_slack

    def _rate(self) -> float:
        if isinstance(self.offset_free, bool | np.bool_):
            return _DEFAULT_RATE if self.offset_free else 0.0
        return check.number(self.offset_free, "offset_free, if it is not True or False,", "[0, 1]")

    def _sides_of(self, given: dict[str, Any]) -> Sides:
        """The controller's bounds, with any that are given in their place."""
        bounds = {name: getattr(self, name) for name in BOUNDS} | given
        limits = as_limits(self.model, self.chosen, **bounds)
        return Sides(limits.ahead(0, self.horizon), self.chosen)

    def _bounds_now(self, bounds: dict[str, Any]) -> Sides:
        given = {name: value for name, value in bounds.items() if value is not None}
        return self._sides_of(given) if given else self._sides

    def reset(self) -> None:
        """Forget the run so far: its readings, its last plan, and any disturbance estimated.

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
        super().reset()
        check.settle(self, _memory=Memory(), _last=None)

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
            The present state, or with delays the last delays + 1 states, oldest first. A hidden
            state is estimated from a history of any length.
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
            If the solver does not find the optimum of a linear forecast, and has no limit.

        Examples
        --------
        >>> controller = ks.control.MPC(ks.KoopmanModel([[1.0]], [1.0]), 3, ks.control.Cost())
        >>> plan = controller.plan([0.0], [1.0], state_bounds=(None, [0, 0.25, 0.5, 2]))
        >>> plan.states.ravel().round(4).tolist()
        [0.0, 0.25, 0.5, 1.0]
        """
        given = (input_bounds, rate_bounds, state_bounds, linear_bounds)
        model, sides = self.model, self._bounds_now(dict(zip(BOUNDS, given, strict=True)))
        untold = model.feedthrough or not model.input_delays or past_inputs is None
        if previous is None and untold and (self.offset_free or self.relift):
            previous = self._memory.input
        rated = self._planner.formulation.remembers or sides.rated
        now = situation_at(model, x0, previous, past_inputs, rated)
        return self._plan(now, reference, forecast, sides)

    def _step(
        self, measured: Any, reference: Any, previous: Any, forecast: Any, **bounds: Any
    ) -> np.ndarray:
        self._memory.takes_over = self._estimator is None and previous is not None
        try:
            return super()._step(measured, reference, previous, forecast, **bounds)
        finally:
            self._memory.takes_over = False

    def _decide(self, now: Situation, reference: Any, forecast: Any, **bounds: Any) -> np.ndarray:
        return self._plan(now, reference, forecast, self._bounds_now(bounds)).input.copy()

    def _plan(self, now: Situation, reference: Any, forecast: Any, sides: Sides) -> Plan:
        model, planner = self.model, self._planner
        targets = as_reference(reference, self.horizon, model)
        known = as_forecast(forecast, self.horizon, self.chosen, model)
        if sides.rated:
            sides.source.check_reach(now.previous)
        plan = planner.plan(self._memory, now, targets, known, sides)
        check.settle(self, _last=plan)
        return plan
