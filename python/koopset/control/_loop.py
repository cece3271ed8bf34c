"""A controller and a plant in closed loop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base.arrays import held
from .._data import by_name
from .._data.labels import match
from .._models.model import KoopmanModel
from .._models.starts import as_window
from ._bounds import BOUNDS, Bounds, LinearBounds, as_limits
from ._controller.base import Controller
from ._cost import as_roots
from ._signals import applied_inputs, as_forecast, as_previous, as_reference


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
    targets = as_reference(reference, steps + ahead, model)
    known = as_forecast(forecast, steps + ahead, chosen, model)
    sides = zip(BOUNDS, (input_bounds, rate_bounds, state_bounds, linear_bounds), strict=True)
    given: dict[str, Any] = {name: bounds for name, bounds in sides if bounds is not None}
    passed = [name for name in given if name in controller.step_bounds]
    # A series of the controller's own moves with it, so one row of it counts.
    limits = as_limits(model, chosen, **controller.limits.ahead(0, 1).arguments(0, 1) | given)

    start, rest = check.real_array(by_name(x0, model.state_names, "x0"), "x0"), known[0]
    if controller.starts_at_rest and start.size == model.n_states:
        start = np.tile(start.ravel(), (model.delays + 1, 1))
    start = as_window(start, model)
    if controller.starts_at_rest:
        rest = controller._idle(start[-1], forecast)  # noqa: SLF001
    rest = rest.clip(*limits.level)[0]
    before = _before(model, previous, past_inputs, rest, len(start) - 1)
    earlier = held(start, model.delays + 1, len(start) - model.delays - 1)
    states = np.vstack([earlier, np.empty((steps, model.n_states))])
    inputs = np.vstack([before, np.empty((steps, model.n_inputs))])
    used_slack, seconds = np.zeros(steps, dtype=bool), np.empty(steps)

    controller.reset()
    controller._resume(earlier, before)  # noqa: SLF001
    for t in range(steps):
        window, applied = states[t : t + len(earlier)], inputs[: t + len(before) + 1]
        bounds = limits.arguments(t, ahead) if passed else {}
        options = {name: bounds[name] for name in passed}
        if forecast is not None:
            options["forecast"] = known[t : t + ahead, ~chosen]
        began = time.perf_counter()
        u = controller.step(window[-1], targets[t : t + ahead], applied[-2], **options)
        seconds[t], used_slack[t] = time.perf_counter() - began, controller.used_slack
        if given and not passed:
            u = u.clip(*applied[-2] + limits.rate.window(t, 1)).clip(*limits.level.window(t, 1))
        applied[-1] = u
        x = by_name(advance(window.copy(), applied), model.state_names, "plant's state")
        x = check.real_array(x, f"plant's state at step {t + 1}")
        if x.size != model.n_states:
            raise ValueError(
                f"plant returned shape {x.shape}; it must return the next state, "
                f"with shape ({model.n_states},)"
            )
        states[t + len(earlier)] = x.ravel()

    states, targets, inputs = states[model.delays :], targets[: steps + 1], inputs[len(before) :]
    roots, (lower, upper) = as_roots(controller.cost, model, chosen), limits.soft.window(1, steps)
    bounded = np.hstack([states, states @ limits.combinations.T])[1:]
    return ClosedLoop(
        states=states,
        reference=targets,
        inputs=inputs,
        used_slack=used_slack,
        seconds=seconds,
        cost=float(roots.total((states - targets)[1:], inputs, before[-1])),
        violation=np.maximum(lower - bounded, bounded - upper).max(axis=0, initial=0),
        state_bounds=_sides(*limits.arguments(0, steps + 1)["state_bounds"]),
        input_bounds=_sides(*limits.level.window(0, steps)),
        dt=model.dt,
        state_names=model.state_names,
        input_names=model.input_names,
    )


def _before(
    model: KoopmanModel, previous: Any, past_inputs: Any, rest: np.ndarray, delays: int
) -> np.ndarray:
    """The inputs applied before the start, oldest first, and at least one."""
    if past_inputs is None or not np.size(past_inputs):
        return as_previous(rest if previous is None else previous, model.input_names)[None]
    applied = applied_inputs(model, previous, past_inputs, True, delays)
    return applied if model.feedthrough else np.delete(applied, -2, axis=0)


def _sides(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each, unless they vary."""
    steady = (lower == lower[0]).all() and (upper == upper[0]).all()
    return (lower[0], upper[0]) if steady else (lower, upper)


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
    if not isinstance(plant, KoopmanModel):
        return lambda window, inputs: step(window[-1], inputs[-1].copy())
    channels = (plant.n_states, plant.n_inputs) == (model.n_states, model.n_inputs)
    if not channels or plant.delays > model.delays:
        raise ValueError(
            f"plant is {plant!r}, but the controller's model is {model!r}; "
            "it needs the same states and inputs, and no more delays"
        )
    states = match(model.state_names, plant.state_names, "the controller's state") or slice(None)
    drives = match(model.input_names, plant.input_names, "the controller's input") or slice(None)
    back = np.argsort(np.arange(model.n_states)[states])

    def forecast(window: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        past, count = plant.input_delays, plant.input_delays + 1 + plant.feedthrough
        u = held(inputs, count, len(inputs) - count)[:, drives]
        x0 = window[-1 - plant.delays :, states]
        return plant.simulate(x0, 1, u[past:], past_inputs=u[:past])[1, back]

    return forecast
