"""A controller and a plant in closed loop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._models.model import KoopmanModel
from .._models.rollout import as_window
from ._cost import as_previous, as_reference
from ._mpc import MPC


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
        (steps,): the wall time of each plan.
    cost
        The controller's `Cost`, over the whole run.
    violation
        (states,): the farthest that the plant went past each state's bounds after the start.
    state_bounds, input_bounds
        (lower, upper), infinite where there is no bound.
    dt, state_names, input_names
        The model's.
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
    controller: MPC,
    plant: Any,
    x0: ArrayLike,
    steps: int,
    reference: ArrayLike | None = None,
    previous: ArrayLike | None = None,
) -> ClosedLoop:
    """Plan, apply the first input to ``plant``, and repeat.

    Parameters
    ----------
    plant
        A function (x, u) → next x, an object with such a ``step`` as in `koopset.systems`, or a
        `KoopmanModel`.
    x0, reference
        As in `MPC.plan`. The controller sees a series ``horizon`` steps ahead.
    previous
        The input before the start. By default 0, or the nearest input within the bounds.
    """
    if not isinstance(controller, MPC):
        raise TypeError(f"controller must be an MPC, not {controller!r}")
    model, condensed = controller._model, controller._planner.condensed  # noqa: SLF001
    steps, horizon = check.integer(steps, "steps"), controller.horizon
    check.fits_in_memory(3 * steps * (model.n_states + model.n_inputs), "this run", "shorten it")
    advance = _as_step(plant, model)
    targets = as_reference(reference, steps + horizon, model.n_states)
    history = np.vstack([as_window(x0, model.lifting), np.empty((steps, model.n_states))])
    inputs = np.empty((steps + 1, model.n_inputs))
    level = condensed.actuator.level
    inputs[0] = as_previous(
        np.clip(0, *level) if previous is None else previous, model.n_inputs, True
    )
    used_slack, seconds = np.empty(steps, dtype=bool), np.empty(steps)

    for t in range(steps):
        window, start = history[t : t + model.delays + 1], time.perf_counter()
        plan = controller.plan(window, targets[t : t + horizon + 1], inputs[t])
        seconds[t] = time.perf_counter() - start
        inputs[t + 1], used_slack[t] = plan.input, plan.used_slack
        x = check.real_array(advance(window.copy(), plan.input), f"plant's state at step {t + 1}")
        if x.size != model.n_states:
            raise ValueError(
                f"plant returned shape {x.shape}; it must return the next state, "
                f"with shape ({model.n_states},)"
            )
        history[t + model.delays + 1] = x.ravel()

    states, targets = history[model.delays :], targets[: steps + 1]
    return ClosedLoop(
        states=states,
        reference=targets,
        inputs=inputs[1:],
        used_slack=used_slack,
        seconds=seconds,
        cost=float(condensed.roots.total((states - targets)[1:], inputs[1:], inputs[0])),
        violation=condensed.box.excess(states[1:]).max(axis=0),
        state_bounds=(condensed.box.lower.copy(), condensed.box.upper.copy()),
        input_bounds=(level.lower.copy(), level.upper.copy()),
        dt=model.dt,
        state_names=model.state_names,
        input_names=model.input_names,
    )


def _as_step(plant: Any, model: KoopmanModel) -> Callable[[np.ndarray, np.ndarray], Any]:
    """The plant as a function of the controller's window of states and of the input."""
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
        return lambda window, u: plant.simulate(window[-1 - plant.delays :], 1, u[None])[1]
    return lambda window, u: step(window[-1], u)
