"""A controller and a plant in closed loop."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._data import by_name
from .._data.labels import match
from .._models.model import KoopmanModel
from .._models.starts import as_window
from ._bounds import BOUNDS, Bounds, Box, Limits, LinearBounds, as_limits
from ._controller.base import Controller
from ._cost import as_previous, as_reference, as_roots
from ._series import as_forecast, held_rows
from ._signals import applied_inputs, past_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClosedLoop:
    """What `simulate` returns, and what `koopset.plot.closed_loop` draws.

    Attributes
    ----------
    states, reference
        (steps + 1, states).
    inputs
        (steps, inputs).
    used_slack
        (steps,): whether that step's plan passed a state bound in some scenario.
    seconds
        (steps,): the wall time that the controller took.
    cost
        The controller's `Cost`, over the whole run.
    violation
        (states,): the farthest that the plant went past each state's bounds after the start.
        Each row of ``linear_bounds`` adds an entry.
    state_bounds, input_bounds
        (lower, upper), infinite where there is no bound, and with a row a step if they vary.
    dt, state_names, input_names
        The model's.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.5]], [1.0])
    >>> controller = ks.control.MPC(model, 3, ks.control.Cost())
    >>> ks.control.simulate(controller, model, [1.0], 8).inputs.shape
    (8, 1)
    """

    states: np.ndarray
    reference: np.ndarray
    inputs: np.ndarray
    used_slack: np.ndarray
    seconds: np.ndarray
    cost: float
    violation: np.ndarray
    state_bounds: tuple[np.ndarray, np.ndarray]
    input_bounds: tuple[np.ndarray, np.ndarray]
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"ClosedLoop({len(self.inputs)} steps, cost {self.cost:.4g}, largest violation "
            f"{self.violation.max():.3g}, slack in {self.used_slack.sum()} steps)"
        )


def simulate(
    controller: Controller,
    plant: Any,
    x0: ArrayLike,
    steps: int,
    reference: ArrayLike | None = None,
    previous: ArrayLike | None = None,
    *,
    past_inputs: ArrayLike | None = None,
    forecast: ArrayLike | None = None,
    input_bounds: Bounds = None,
    rate_bounds: Bounds = None,
    state_bounds: Bounds = None,
    linear_bounds: LinearBounds = None,
) -> ClosedLoop:
    """Reset the controller, then apply its input to ``plant`` step after step.

    Parameters
    ----------
    controller
        An `MPC`, or a result of `robust_lqr` or `robust_lqg`.
    plant
        A function (x, u) → next x, an object with such a ``step`` as in `koopset.systems`, or a
        `KoopmanModel`. Its u holds every input of the model, measured disturbances too.
    x0, reference, forecast
        As in `MPC.plan`, for the whole run. An MPC sees each series ``horizon`` steps ahead. For
        a state-space model or `robust_lqg`, x0 may be one row, at which the plant has rested.
    steps
        The length of the run.
    previous, past_inputs
        The inputs before the start, as in `MPC.plan`. By default 0, or the nearest within bounds.
        Where the plant has rested, the default is the input at which the model would.
    input_bounds, rate_bounds, state_bounds, linear_bounds
        Bounds that replace an MPC's, whose series run with the clock. A linear controller's input
        is clipped to the first two as well as to its own, and the others only judge its states.

    Returns
    -------
    ClosedLoop

    Examples
    --------
    >>> model = ks.KoopmanModel([[1.0]], [1.0])
    >>> controller = ks.control.MPC(model, 5, ks.control.Cost(), input_bounds=(-0.4, 0.4))
    >>> run = ks.control.simulate(controller, model, [0.0], 4, reference=[1.0])
    >>> run.states.ravel().round(3).tolist()
    [0.0, 0.4, 0.8, 1.0, 1.0]
    """
    if not isinstance(controller, Controller):
        raise TypeError(
            f"controller must be an MPC or come from robust_lqr or robust_lqg, not {controller!r}"
        )
    model, steps = controller.model, check.integer(steps, "steps")
    ahead, chosen = controller.preview + 1, controller.chosen
    check.fits_in_memory(3 * steps * (model.n_states + model.n_inputs), "this run", "shorten it")
    advance = _as_step(plant, model)
    targets = as_reference(reference, steps + ahead, model.n_states, model.state_names)
    known = as_forecast(forecast, steps + ahead, chosen, model.input_names)
    given = dict(zip(BOUNDS, (input_bounds, rate_bounds, state_bounds, linear_bounds), strict=True))
    given = {name: bounds for name, bounds in given.items() if bounds is not None}
    limits = _limits(controller, given)
    passed = [name for name in given if name in controller.step_bounds]

    start, rest = _start(controller, x0), known[0]
    if controller.starts_at_rest:
        rest = controller._idle(start[-1], rest)  # noqa: SLF001
    rest = np.clip(rest, limits.level.lower[0], limits.level.upper[0])
    before = _before(model, previous, past_inputs, rest, len(start) - 1)
    earlier = held_rows(start, len(start) - model.delays - 1, model.delays + 1)
    history = np.vstack([earlier, np.empty((steps, model.n_states))])
    inputs = np.vstack([before, np.empty((steps, model.n_inputs))])
    used_slack, seconds = np.zeros(steps, dtype=bool), np.empty(steps)

    controller.reset()
    controller._resume(earlier, before)  # noqa: SLF001
    for t in range(steps):
        window, last = history[t : t + model.delays + 1], inputs[t + len(before) - 1]
        options = _bounds_from(limits, t, ahead, passed)
        if forecast is not None:
            options["forecast"] = known[t : t + ahead, ~chosen]
        began = time.perf_counter()
        u = controller.step(window[-1], targets[t : t + ahead], last, **options)
        seconds[t], used_slack[t] = time.perf_counter() - began, controller.used_slack
        if len(passed) < len(given):
            u = limits.ahead(t, 1).clip(u[None], last)[0]
        inputs[t + len(before)] = u
        x = advance(window.copy(), inputs[: t + len(before) + 1])
        x = check.real_array(
            by_name(x, model.state_names, "plant's state"), f"plant's state at step {t + 1}"
        )
        if x.size != model.n_states:
            raise ValueError(
                f"plant returned shape {x.shape}; it must return the next state, "
                f"with shape ({model.n_states},)"
            )
        history[t + model.delays + 1] = x.ravel()

    states, targets, inputs = history[model.delays :], targets[: steps + 1], inputs[len(before) :]
    roots, bounded = as_roots(controller.cost, model, chosen), limits.bounded(states[1:].T).T
    return ClosedLoop(
        states=states,
        reference=targets,
        inputs=inputs,
        used_slack=used_slack,
        seconds=seconds,
        cost=float(roots.total((states - targets)[1:], inputs, before[-1])),
        violation=limits.soft.window(1, steps).excess(bounded, bounded).max(axis=0),
        state_bounds=_sides(limits.soft.columns(slice(model.n_states)), steps + 1),
        input_bounds=_sides(limits.level, steps),
        dt=model.dt,
        state_names=model.state_names,
        input_names=model.input_names,
    )


def _start(controller: Controller, x0: Any) -> np.ndarray:
    model = controller.model
    given = check.real_array(by_name(x0, model.state_names, "x0"), "x0")
    if controller.starts_at_rest and given.size == model.n_states:
        return np.tile(given.ravel(), (model.delays + 1, 1))
    return as_window(given, model)


def _before(
    model: KoopmanModel, previous: Any, past_inputs: Any, rest: np.ndarray, delays: int
) -> np.ndarray:
    """The inputs applied before the start, oldest first, and at least one."""
    if past_inputs is None or not np.size(past_inputs):
        last = rest if previous is None else previous
        return as_previous(last, model.n_inputs, True, model.input_names)[None]
    applied = applied_inputs(model, previous, past_inputs, True, delays)
    return applied if model.feedthrough else np.delete(applied, -2, axis=0)


def _limits(controller: Controller, given: dict[str, Any]) -> Limits:
    """The run's bounds. A series of the controller's own moves with it, so one row of it counts."""
    own = _bounds_from(controller.limits.ahead(0, 1), 0, 1, BOUNDS)
    return as_limits(controller.model, controller.chosen, **own | given)


def _bounds_from(limits: Limits, first: int, rows: int, names: Sequence[str]) -> dict[str, Any]:
    """The named bounds, from step ``first`` on, as arguments of `step`."""
    states, bounds = limits.combinations.shape[1], {}
    soft = (limits.soft.columns(slice(states)), limits.soft.columns(slice(states, None)))
    for name, whole in zip(BOUNDS, (limits.level, limits.rate, *soft), strict=True):
        if name in names and whole.lower.size:
            box = whole.window(first, rows)
            matrix = [limits.combinations] if name == "linear_bounds" else []
            bounds[name] = (*matrix, box.lower, box.upper)
    return bounds


def _sides(box: Box, steps: int) -> tuple[np.ndarray, np.ndarray]:
    box = box.window(0, steps)
    steady = (box.lower == box.lower[0]).all() and (box.upper == box.upper[0]).all()
    return (box.lower[0], box.upper[0]) if steady else (box.lower, box.upper)


def _as_step(plant: Any, model: KoopmanModel) -> Callable[[np.ndarray, np.ndarray], Any]:
    """The plant as a function of the controller's window of states and of the inputs so far."""
    step = getattr(plant, "step", plant)
    if isinstance(plant, type) or not (callable(step) or isinstance(plant, KoopmanModel)):
        raise TypeError(
            "plant must be a function (x, u) -> next x, an object with such a step method, "
            f"or a KoopmanModel, not {plant!r}"
        )
    dt = getattr(plant, "dt", None)
    if isinstance(dt, float) and model.dt and not math.isclose(dt, model.dt, rel_tol=1e-6):
        raise ValueError(
            f"plant has dt = {dt:g}, but the controller's model has dt = {model.dt:g}; "
            "give them one sample time"
        )
    if isinstance(plant, KoopmanModel):
        channels = (plant.n_states, plant.n_inputs) == (model.n_states, model.n_inputs)
        if not channels or plant.delays > model.delays:
            raise ValueError(
                f"plant is {plant!r}, but the controller's model is {model!r}; "
                "it needs the same states and inputs, and no more delays"
            )
        states = match(model.state_names, plant.state_names, "the controller's state") or slice(
            None
        )
        inputs = match(model.input_names, plant.input_names, "the controller's input") or slice(
            None
        )
        back = np.argsort(np.arange(model.n_states)[states])
        return lambda window, u: _model_step(plant, window[:, states], u[:, inputs])[back]
    return lambda window, inputs: step(window[-1], inputs[-1].copy())


def _model_step(plant: KoopmanModel, window: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    present, past = inputs[-1 - plant.feedthrough :], past_of(plant, inputs[:-1])
    return plant.simulate(window[-1 - plant.delays :], 1, present, past_inputs=past)[1]
