"""Any controller as a linear law, in a loop with its model."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._data import Run
from ..._linear.system import LinearSystem
from ..._models.lifting import Role
from ..._models.linearisation import linearise, operating_point
from ..._models.model import KoopmanModel
from ..._models.observables import channel_spread
from ..._scores.spectrum import LogMoments, kept_runs
from .._bounds import BOUNDS
from .._controller.base import Controller
from .._controller.linear import LinearController
from .margins import LoopResponse

STABLE = 1 - 1e-10  # a larger pole is on the unit circle, but for rounding
_PROBE_STEPS = 1000, 3000  # the fewest, and the most
_STEPS_A_LAG = 12  # for each channel
_QUIET = 1e-3  # of a sensor's spread: the least noise under which MPC is probed
_DIVERGED = 1e6  # times that noise


def reachable(model: KoopmanModel, plants: np.ndarray | None = None) -> LinearSystem:
    """`linearise`, without the declared drifts, which no feedback could move."""
    return linearise(model, plants).without(np.flatnonzero(model.lifting.roles == Role.DRIFT))


def largest_pole(plants: LinearSystem, law: LinearSystem) -> Any:
    """Of the loop with one plant, or with each of a stack."""
    poles = plants.closed(law).poles().astype(complex)
    return np.take_along_axis(poles, np.abs(poles).argmax(axis=-1, keepdims=True), -1).T[0]


def whole_log(model: KoopmanModel) -> Run:
    """The kept runs end to end. One row at rest stands for a log that was not kept."""
    runs = kept_runs(model) or [Run(np.zeros((1, model.n_states)), np.zeros((1, model.n_inputs)))]
    return Run(np.vstack([run.states for run in runs]), np.vstack([run.inputs for run in runs]))


@dataclass(frozen=True, eq=False)
class Loop:
    """The law is in true time, has its own sign, and has no limits."""

    model: KoopmanModel
    chosen: np.ndarray  # a mask of the inputs that it sets
    law: LinearSystem  # from the outputs to those
    tracking: LinearSystem | None  # from the outputs and their references, if it takes any

    def plants(self, stack: np.ndarray | None = None) -> LinearSystem:
        """The model, or a stack of [K B] in its coordinates, from the chosen inputs."""
        return reachable(self.model, stack).part(inputs=self.chosen)

    @cached_property
    def plant(self) -> LinearSystem:
        return self.plants()

    @cached_property
    def response(self) -> LoopResponse:
        return LoopResponse.of(self.plant, self.law)

    @cached_property
    def step(self) -> tuple[int, np.ndarray]:
        """The output that is easiest to move, and a push on the inputs of `stepped` that moves it.

        That is a unit step of its set point, and the other set points move as they must for the
        plant to rest there. A law that takes no set point meets a load at its first input.
        """
        spread, inputs = channel_spread(whole_log(self.model).states), self.plant.inputs
        rests = np.linalg.svd(self.response.plant[0].real / spread[:, None], False)[0]
        reach = np.square(rests).sum(axis=1)
        if self.tracking is None:
            return int(reach.argmax()), np.eye(inputs)[0]
        followed = np.vstack([self.tracking.b, self.tracking.d])[:, len(spread) :].any(axis=0)
        j = int((reach * followed).argmax())
        step = spread * (rests @ rests[j])
        return j, np.append(np.zeros(inputs), step / (step[j] or 1))

    def stepped(self, plants: LinearSystem) -> LinearSystem:
        """The closed loops, from the size of `step` to its output and then the chosen inputs."""
        (j, push), loops = self.step, plants.closed(self.tracking or self.law)
        loops = loops.part([j, *range(plants.outputs, loops.outputs)])
        return replace(loops, b=loops.b @ push[:, None], d=loops.d @ push[:, None])


def as_loop(controller: Any, model: KoopmanModel, noise: Any) -> Loop | None:
    """None if it could only be run, and lost the plant. ``noise`` is that of each sensor."""
    outputs, inputs = model.n_states, model.n_inputs
    if isinstance(controller, LinearController):
        chosen = controller.chosen
        tracking = controller.tracking_system.part(chosen, slice(2 * outputs))
        return Loop(model, chosen, controller.system.part(chosen), tracking)
    if isinstance(controller, Controller):
        law = _probed(controller, model, noise)
        return None if law is None else Loop(model, controller.chosen, law, None)
    system = _sampled(controller, model.dt)
    if system.outputs != inputs or system.inputs not in (outputs, 2 * outputs):
        raise ValueError(
            f"controller has {system.inputs} inputs and {system.outputs} outputs; it must take the "
            f"model's {outputs} outputs, and then perhaps their references, and give its "
            f"{inputs} inputs"
        )
    law, every = system.part(inputs=slice(outputs)), np.full(inputs, True)
    return Loop(model, every, law, system if system.inputs > outputs else None)


def _sampled(controller: Any, dt: float | None) -> LinearSystem:
    """A python-control system. A continuous one is sampled by Tustin's rule."""
    import control

    if isinstance(controller, control.TransferFunction):
        parts = itertools.chain(*controller.num), itertools.chain(*controller.den)
        if any(len(above) > len(below) for above, below in zip(*parts, strict=True)):
            raise ValueError(
                "controller has more zeros than poles, so no loop can run it; filter its "
                "derivative, as in Kd * s / (T * s + 1)"
            )
    if controller.isctime(strict=True):
        if dt is None:
            raise ValueError(
                "controller is in continuous time, and the model has no dt to sample it at; fit "
                "the model with dt=, or use controller.sample(dt)"
            )
        controller = controller.sample(dt, "tustin")
    a, b, c, d = matrices = control.ssdata(controller)
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise ValueError("controller has NaN or infinite entries; every entry must be finite")
    return LinearSystem(a, b, c, d, dt)


def _probed(controller: Any, model: KoopmanModel, noise: Any) -> LinearSystem | None:
    """The linear law nearest to what MPC does while no bound acts.

    A copy holds the plant at its operating point under sensor noise, and its inputs are regressed
    on its readings. That is exact for the mean or the nominal cost. A worst case is piecewise
    linear, and this is its mean slope.
    """
    free, chosen = replace(controller, **dict.fromkeys(BOUNDS)), controller.chosen
    plant, (y0, u0) = reachable(model), operating_point(model)
    reach, channels = model.lifting.history + 2, plant.outputs + plant.inputs
    steps = np.clip(_STEPS_A_LAG * reach * channels, *_PROBE_STEPS)
    noise = np.maximum(noise, _QUIET * channel_spread(whole_log(model).states))
    readings = noise * np.random.default_rng(0).standard_normal((steps, plant.outputs))
    inputs, x = np.zeros((steps + 1, plant.inputs)), np.zeros(plant.order)
    forecast = None if chosen.all() else u0[~chosen]
    for t, y in enumerate(readings):
        y += plant.c @ x + plant.d @ inputs[t]
        if not np.abs(y / noise).max() < _DIVERGED:
            return None
        acts = t + model.feedthrough
        inputs[acts] = free.step(y0 + y, y0, u0 + inputs[acts - 1], forecast=forecast) - u0
        x = plant.a @ x + plant.b @ inputs[t]
    moments = LogMoments.of([Run(readings, inputs[:-1, chosen])], [np.full(steps, True)], reach)
    if moments is None:
        raise ValueError(
            f"a review of MPC takes at most 150 outputs and inputs, and this one has {channels}; "
            "review it on fewer"
        )
    return moments.feedback(model.feedthrough).system
