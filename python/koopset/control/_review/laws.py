"""Any controller, as a linear system from the model's outputs to its inputs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data import Run
from ..._linear.system import LinearSystem
from ..._models.linearisation import operating_point
from ..._models.model import KoopmanModel
from ..._scores.spectrum import LogMoments
from .._bounds import BOUNDS
from .._controller.base import Controller
from .._controller.linear import LinearController

_PROBE_STEPS = 1000, 3000  # the fewest, and the most
_STEPS_A_LAG = 12  # for each channel
_DIVERGED = 1e6  # times the noise that drives a probe


@dataclass(frozen=True, eq=False)
class LinearLaw:
    """In true time, with its own sign, and without limits."""

    feedback: LinearSystem  # from the outputs to the chosen inputs
    chosen: np.ndarray
    bounds: np.ndarray  # a row for each chosen input: lower, upper, fall, rise
    tracking: LinearSystem | None = None  # from the outputs and their references


def as_law(
    controller: Any, model: KoopmanModel, plant: LinearSystem, noise: np.ndarray
) -> LinearLaw | None:
    """None if it could only be run, and lost the plant. ``noise`` is that of each sensor."""
    references = slice(2 * plant.outputs)
    if isinstance(controller, LinearController):
        chosen, bounds = controller.chosen, controller.actuators.bounds
        tracking = controller.tracking_system.part(chosen, references)
        return LinearLaw(controller.system.part(chosen), chosen, bounds, tracking)
    if isinstance(controller, Controller):
        return _probed(controller, model, plant, noise)
    system = _sampled(controller, model.dt)
    if system.outputs != plant.inputs or system.inputs not in (plant.outputs, 2 * plant.outputs):
        raise ValueError(
            f"controller has {system.inputs} inputs and {system.outputs} outputs; it must take the "
            f"model's {plant.outputs} outputs, and then perhaps their references, and give its "
            f"{plant.inputs} inputs"
        )
    feedback, every = system.part(inputs=slice(plant.outputs)), np.full(plant.inputs, True)
    free = np.tile([-np.inf, np.inf], (plant.inputs, 2))
    return LinearLaw(feedback, every, free, system if system.inputs > plant.outputs else None)


def require_one_rate(own: float | None, plant: float | None) -> None:
    if own and plant and not np.isclose(own, plant, rtol=1e-3, atol=0):
        raise ValueError(
            f"controller steps every {own:g}, and models every {plant:g}; review it on a model of "
            "its own rate"
        )


def _sampled(controller: Any, dt: float | None) -> LinearSystem:
    """A python-control system. A continuous one is sampled by Tustin's rule."""
    import control

    if controller.isctime(strict=True):
        if dt is None:
            raise ValueError(
                "controller is in continuous time, and the model has no dt to sample it at; fit "
                "the model with dt=, or use controller.sample(dt)"
            )
        controller = controller.sample(dt, "tustin")
    elif controller.dt is not True:
        require_one_rate(controller.dt, dt)
    system = control.ss(controller)
    matrices = system.A, system.B, system.C, system.D
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise ValueError("controller has NaN or infinite entries; every entry must be finite")
    return LinearSystem(*matrices, dt)


def _probed(
    controller: Any, model: KoopmanModel, plant: LinearSystem, noise: np.ndarray
) -> LinearLaw | None:
    """The linear law nearest to what MPC does while no bound acts.

    A copy holds the plant at its operating point under sensor noise, and its inputs are regressed
    on its readings. That is exact for the mean or the nominal cost. A worst case is piecewise
    linear, and this is its mean slope.
    """
    free, chosen = replace(controller, **dict.fromkeys(BOUNDS)), controller.chosen
    y0, u0 = operating_point(model)
    reach = max(model.delays, model.input_delays) + 2
    steps = np.clip(_STEPS_A_LAG * reach * (plant.outputs + plant.inputs), *_PROBE_STEPS)
    readings = noise * np.random.default_rng(0).standard_normal((steps, plant.outputs))
    inputs, x = np.zeros((steps + 1, plant.inputs)), np.zeros(plant.order)
    known = {} if chosen.all() else {"forecast": u0[~chosen]}
    for t, y in enumerate(readings):
        y += plant.c @ x + plant.d @ inputs[t]
        if not np.abs(y / noise).max() < _DIVERGED:
            return None
        previous = u0 + inputs[t if model.feedthrough else t - 1]
        inputs[t + model.feedthrough] = free.step(y0 + y, y0, previous, **known) - u0
        x = plant.a @ x + plant.b @ inputs[t]
    moments = LogMoments.of([Run(readings, inputs[:-1, chosen])], [np.full(steps, True)], reach)
    if moments is None:
        raise ValueError(
            f"a review of MPC takes at most 150 outputs and inputs, and this one has "
            f"{plant.outputs + plant.inputs}; review it on fewer"
        )
    level, rate = controller.limits.level, controller.limits.rate
    bounds = np.column_stack([level.lower[0], level.upper[0], rate.lower[0], rate.upper[0]])
    return LinearLaw(moments.feedback(model.feedthrough).system, chosen, bounds[chosen])
