"""What a precision does to a controller: its rounded tables, its loop, and a self-test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core import native
from .exports import Description
from .realisation import SparseForm

LOST_AT = 9  # the sample of a recording whose readings are lost
_RECORDED, _COMPARED = 24, 400  # samples
_NOTICEABLE = 0.01  # of a response
_FREQUENCIES = np.geomspace(1e-7, np.pi, 60)  # radians a step
_LOAD = 0.2  # of an input's usual spread
_MARGIN = 16  # a target may round so many times worse than the core did in the same precision


@dataclass(frozen=True, eq=False)
class Recording:
    """The arguments and results of a run's steps, a row for each."""

    measured: np.ndarray
    reference: np.ndarray
    previous: np.ndarray
    inputs: np.ndarray
    tolerances: Any = None


def rounded(form: SparseForm, kind: Any) -> SparseForm:
    """With every number as ``kind`` holds it. The bounds move inwards, so they are never passed."""
    largest = float(np.finfo(kind).max)
    maps = {name: value for name, value in vars(form).items() if hasattr(value, "indptr")}
    numbers = np.concatenate([form.centre, form.channels[:, 0], *(m.data for m in maps.values())])
    if np.abs(numbers).max() > largest:
        raise ValueError(
            f"the controller holds the number {np.abs(numbers).max():.3g}, which dtype "
            f"{kind.__name__!r} cannot; use 'float64', or other units"
        )
    exact = form.channels.clip(-largest, largest)
    channels = exact.astype(kind)
    for side, other in ((1, 2), (2, 1), (3, 4), (4, 3)):
        outside = (channels[:, side] - exact[:, side]) * (other - side) < 0
        channels[outside, side] = np.nextafter(channels[:, side], channels[:, other])[outside]
    maps = {name: rows.astype(kind).astype(float) for name, rows in maps.items()}
    centre = form.centre.astype(kind).astype(float)
    return replace(form, **maps, centre=centre, channels=channels.astype(float))


def complaint(controller: Description, single: SparseForm) -> str:
    """How single precision changes the loop on the model, or nothing if it hardly does.

    Rounded weights move the frequency response, also where no short run would show it. Rounded
    signals and sums show in a run without limits, of the size of the log's.
    """
    exact, plant = controller.realisation, controller.plant
    before, after = (form.closed(plant, controller.chosen) for form in (exact, single))
    if np.abs(before.poles()).max(initial=0) >= 1:
        return ""  # there is no working loop to change
    if np.abs(after.poles()).max(initial=0) >= 1:
        return "in single precision the loop is unstable"
    change = _change(before.response(_FREQUENCIES), after.response(_FREQUENCIES))

    def run(form: SparseForm, core: Any) -> np.ndarray:
        unlimited = form.channels.copy()
        unlimited[:, 1:] = [-np.inf, np.inf, -np.inf, np.inf]
        stepper = core(replace(form, channels=unlimited, guard_bounds=np.empty((0, 2))))
        inputs = _closed_run(controller, stepper, controller.spread, _COMPARED, float).inputs
        return inputs - exact.channels[:, 0]

    runs = run(exact, native.DoubleController), run(single, native.SingleController)
    change = max(change, _change(*runs))
    if change < _NOTICEABLE:
        return ""
    return f"single precision changes the loop's response by {change:.0%}"


def _change(exact: np.ndarray, other: np.ndarray) -> float:
    return float(np.abs(other - exact).max() / (np.abs(exact).max() or 1))


def recorded_run(controller: Description, form: SparseForm, kind: Any) -> Recording:
    """A run that is large enough to meet any limits, with the error that ``kind`` is allowed."""
    lower, upper, fall, rise = controller.realisation.channels[:, 1:].T
    room = np.minimum(upper - lower, _RECORDED * (rise - fall))
    size = np.where(np.isfinite(room) & (room > 0), room, controller.spread)
    run = _closed_run(controller, native.DoubleController(form), size, _RECORDED, kind)
    # An error in double precision is that in single precision, scaled by the ratio of their ulps.
    measured = run.measured.copy()
    measured[LOST_AT] = np.nan
    scale = np.abs(run.inputs).max(axis=0) + np.finfo(kind).tiny
    error = np.finfo(np.float32).eps * scale
    with np.errstate(over="ignore"):
        single = native.SingleController(form)
        memory = single.memory(None, None)
        rows = zip(measured, run.reference, run.previous, run.inputs, strict=True)
        for *arguments, expected in rows:
            if result := single.step(memory, *arguments):
                error = np.maximum(error, np.abs(result[1] - expected))
    ratio = 1 if kind is np.float32 else _MARGIN * np.finfo(kind).eps / np.finfo(np.float32).eps
    return replace(run, tolerances=_MARGIN * ratio * error)


def _closed_run(
    controller: Description, core: Any, size: np.ndarray, steps: int, kind: Any
) -> Recording:
    """On the model, where each set point and disturbance jumps so as to move the input by ``size``.

    The actuator applies a little more or less than it is asked to. Signals are rounded to ``kind``.
    """
    form, plant, chosen = controller.realisation, controller.plant, controller.chosen
    outputs, centre = form.outputs, form.channels[:, 0]
    kicks = np.abs(form.output.toarray() / size[:, None]).max(axis=0)
    jumps = np.divide(1, kicks, out=np.zeros_like(kicks), where=kicks > 0)
    moves, pushes = jumps[form.parts["reference"]], _LOAD * jumps[form.parts["measured"]][outputs:]
    x, u, memory, rows = np.zeros(len(plant.a)), np.zeros(len(chosen)), core.memory(None, None), []
    for t in range(steps):
        level = (0, 1, -0.5, 0.1)[4 * t // steps]
        signals = np.append(plant.c @ x, level * pushes) + form.centre
        arguments = signals, level * moves + form.centre[:outputs], u[chosen] + centre
        given = [argument.astype(kind).astype(float) for argument in arguments]
        asked = core.step(memory, given[0] * np.nan if t == LOST_AT else given[0], *given[1:])[1]
        rows.append((*given, asked))
        u[chosen], u[~chosen] = asked - centre + _LOAD**2 * size * np.sin(t), level * pushes
        x = plant.a @ x + plant.b @ u
    return Recording(*(np.array(column, dtype=float) for column in zip(*rows, strict=True)))
