"""The review: what it checks and in which order, and its checks on the nominal model."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._adapters import as_model
from ..._base.arrays import positive
from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from ..._models.observables import channel_spread
from ..._scores.residuals import tested
from ..._scores.spectrum import LogMoments, kept_runs
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import Limits
from .._controller.base import Controller
from .._controller.linear import LinearController
from .._scenarios import as_scenarios
from .evidence import LoggedLoop, large_steps, on_the_log
from .findings import Finding, Grade, motion, period
from .loop import STABLE, Loop, as_loop, largest_pole, reachable, whole_log
from .margins import DISK, Margins
from .page import Review
from .trials import SHARE, other_plants

_UNEXPLAINED = 0.1  # the share of the residuals' variance that earns a caution
_NOISE = 3.0, 0.5  # in standard deviations of the logged input
_SATURATION = 0.35, 0.15  # its RMS, over half the distance between the bounds
_AMPLITUDE = 2  # the input for a step of the set point, over half the range that the log saw
_EARLY = 100  # steps, within which that input has its peak


class ReviewWarning(UserWarning):
    """A design has failed its review. `review` gives the details.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ks.control.ReviewWarning)  # a failed design now raises
    """


def review(controller: Any, models: Any = None) -> Review:
    """Check a controller as an engineer would before switching it on.

    It measures the loop's margins and noise, and tries it on sets that no design has seen. Where
    the model keeps its log, it also asks whether the loop is stable on the response that the log
    itself shows, whether the log excited what the loop leans on, whether any feedback in the log
    stabilises the model, and whether the residuals are sound.

    That is for small signals, while no bound acts. Where the log shows a plant that is unstable and
    not linear, one of our controllers is also run, with its bounds, through steps across the log's
    range. One controller and model always get the same review.

    Parameters
    ----------
    controller
        A result of `robust_lqg` or `robust_lqr`, an `MPC`, or a linear python-control system. That
        takes the measured outputs, and then perhaps their references, and carries its own sign.
    models
        The plant: a model, a python-control system, or a set or a list of models, each of which is
        tried too. By default the controller's own model.

    Returns
    -------
    Review
        With ``passed``, ``reasons`` and ``plot()``. It prints each finding.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.9]], [0.5])
    >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
    >>> ks.control.review(feedback).verdict
    'Review passed, on the model alone'
    >>> ks.control.review(feedback, ks.KoopmanModel([[0.9]], [-0.5])).passed
    False
    """
    model, given = _subject(controller, models)
    runs, ours = kept_runs(model), isinstance(controller, Controller)
    residuals = tested(model, runs) if runs else None
    loop = as_loop(controller, model, residuals.rms if residuals else 0)
    result = Review(found := [], model, residuals=residuals, loop=loop)
    if loop is None:
        found.append(_instability(None, False))
        return result

    moments, result.controller_poles = LogMoments.of_fit(model), loop.law.poles()
    if loop.plant.closed(loop.law).radius() < STABLE:
        result.margins = margins = Margins.of(loop.response)
        found += [_of_margins(margins), _own_poles(result.controller_poles)]
        if residuals and len(errors := residuals.errors[np.isfinite(residuals.errors).all(axis=1)]):
            result.input_noise = (noise := loop.response.input_noise(errors))[0]
            found += _input_sizes(loop, noise, controller.limits if ours else None)
        else:
            text = (
                f"noise on a sensor reaches an input {margins.noise_gain.max():.3g} times as large"
            )
            found.append(Finding("noise", Grade.UNKNOWN, text))
        if ours and moments:
            found += large_steps(controller, loop, moments)
        found += other_plants(loop, margins.peak_frequency, given, result.trials)
        # A design's own set can alarm, but it cannot reassure.
        designed = models is None and isinstance(controller, LinearController)
        if designed and (share := controller.robust.share) < SHARE[0]:
            text = f"only {share:.0%} of the models of its own set stay stable"
            found.append(Finding("other plants", Grade.FAILED, text))
    else:
        found.append(_instability(loop, not ours))

    if moments:
        result.logged = LoggedLoop.of(loop, moments.plant(model.feedthrough))
        found += on_the_log(loop, moments, result.logged)
    else:
        why = "its log is too short, wide or sparse" if runs else "the model keeps no log"
        found.append(Finding("on the log", Grade.UNKNOWN, f"not checked, since {why}"))
    if residuals:
        minor = residuals.passed or residuals.explained.max() < _UNEXPLAINED
        grade = Grade.SOUND if minor else Grade.CAUTION
        found.append(Finding("residuals", grade, residuals.verdict))
    return result


def _subject(controller: Any, models: Any) -> tuple[KoopmanModel, LinearSystem | None]:
    """The nominal model, and the plants of a set that was given."""
    control = sys.modules.get("control")
    ours = isinstance(controller, Controller)
    if not (ours or isinstance(controller, getattr(control, "LTI", ()))):
        raise TypeError(
            "controller must come from robust_lqg, robust_lqr or MPC, or be a linear "
            f"python-control system, not {type(controller).__name__}; for a bare gain, use "
            "control.stability"
        )
    if models is None and not ours:
        raise ValueError("a python-control system holds no model of its plant; pass one as models")
    step = controller.model.dt if ours else None if controller.dt is True else controller.dt
    given = None
    if isinstance(models, UncertaintySet | list | tuple):
        pool = as_scenarios(models)
        model, given = pool.model, reachable(pool.model, pool.plants)
    elif control and isinstance(models, control.LTI):
        dt = step if step and models.isctime(strict=True) else None
        model = as_model(control.ss(models), dt=dt, outputs=True)
    else:
        model = controller.model if models is None else as_model(models, outputs=True)
    if not model.n_inputs:
        raise ValueError("models has no inputs, so no loop can be closed; fit it with inputs=")
    own = controller.model if ours else model
    if (model.n_states, model.n_inputs) != (own.n_states, own.n_inputs):
        raise ValueError(
            f"models has {model.n_states} outputs and {model.n_inputs} inputs, but the "
            f"controller's model has {own.n_states} and {own.n_inputs}; give the same channels"
        )
    if step and model.dt and not np.isclose(step, model.dt, rtol=1e-3, atol=0):
        raise ValueError(
            f"controller steps every {step:g}, and models every {model.dt:g}; review it on a model "
            "of its own rate"
        )
    return own if isinstance(models, list | tuple) else model, given  # a list has no nominal


def _instability(loop: Loop | None, foreign: bool) -> Finding:
    """Without a loop, the controller could only be run."""
    text = "the loop is unstable on the model itself: "
    if loop is None:
        return Finding("margins", Grade.FAILED, text + "an error grows a millionfold")
    text += motion(largest_pole(loop.plant, loop.law))
    negated = replace(loop.law, c=-loop.law.c, d=-loop.law.d)
    if foreign and loop.plant.closed(negated).radius() < 1:
        text += "; it is stable with the opposite sign, and a controller must carry its own"
    return Finding("margins", Grade.FAILED, text)


def _of_margins(margins: Margins) -> Finding:
    grade, (low, high) = Grade.of(margins.disk, DISK), margins.gain
    text = (
        f"gain {low:.2g} to {high:.3g} times, phase {margins.phase:.0f}°, "
        f"delay {margins.delay:.3g} steps, disk {margins.disk:.2f}, "
        f"peak sensitivity {margins.peak_sensitivity:.2f}"
    )
    if grade is not Grade.SOUND:
        text = f"the loop is close to instability at {period(margins.peak_frequency)}: {text}"
    return Finding("margins", grade, text)


def _own_poles(poles: np.ndarray) -> Finding:
    if (radius := np.abs(poles).max(initial=0)) <= 1 + 1e-4:
        integrating = np.count_nonzero(np.abs(poles - 1) < 1e-4)
        besides = f", but for {integrating} at 1 that integrate" if integrating else ""
        return Finding("own poles", Grade.SOUND, f"all are stable{besides}")
    text = (
        f"the controller is unstable by itself (a pole of size {radius:.4g}), so it needs "
        "anti-windup, and must not run while the loop is open"
    )
    return Finding("own poles", Grade.CAUTION, text)


def _odd_bounds(loop: Loop, limits: Limits, moved: np.ndarray) -> Iterator[Finding]:
    """``moved`` masks the chosen inputs that the law acts on."""
    (lower, upper), (fall, rise), logged = limits.level, limits.rate, whole_log(loop.model).inputs
    for k in np.flatnonzero(loop.chosen)[moved]:
        name, least, most = loop.model.input_names[k], logged[:, k].min(), logged[:, k].max()
        if lower[0, k] == upper[0, k] or fall[0, k] == rise[0, k]:
            text = f"the loop moves {name}, but its bounds pin it; list it in disturbances"
            yield Finding("bounds", Grade.FAILED, text)
        elif upper[0, k] < least or most < lower[0, k]:
            text = (
                f"the log had {name} between {least:.3g} and {most:.3g}, all outside its bounds, "
                "so the plant may not rest within them; check their units"
            )
            yield Finding("bounds", Grade.CAUTION, text)


def _input_sizes(loop: Loop, noise: np.ndarray, limits: Limits | None) -> Iterator[Finding]:
    """``noise`` is the RMS of each chosen input, and then that of its change in a step."""
    log, (rms, change) = whole_log(loop.model), noise
    names, logged = np.array(loop.model.input_names)[loop.chosen], log.inputs[:, loop.chosen]
    measures = [
        (rms / channel_spread(logged), _NOISE, "its spread in the log", "the actuator will chatter")
    ]
    if limits:
        yield from _odd_bounds(loop, limits, rms > 0)
        rooms = ((box.upper - box.lower)[0, loop.chosen] / 2 for box in (limits.level, limits.rate))
        level, rate = (np.where(room > 0, room, np.inf) for room in rooms)
        measures += [
            (rms / level, _SATURATION, "the way to its bound", "it will saturate"),
            (change / rate, _SATURATION, "its rate bound a step", "that bound will slow the loop"),
        ]
    shares, grading, measure, harm = max(measures, key=lambda row: row[0].max() / row[1][0])
    k, grade = shares.argmax(), Grade.of(shares.max(), grading)
    text = f"sensor noise moves {names[k]} by {rms[k]:.3g} RMS, {shares[k]:.0%} of {measure}"
    yield Finding("noise", grade, text if grade is Grade.SOUND else f"{text}: {harm}")

    if loop.tracking:
        j, stepped = loop.step[0], loop.stepped(loop.plant)
        early, rest = stepped.simulate(np.ones((_EARLY, 1))), stepped.response(np.zeros(1))[..., 0]
        size, swing = channel_spread(log.states)[j], np.ptp(logged, axis=0) / 2
        reach = size * np.abs([*early, *rest])[:, 1:].max(axis=0) / positive(swing)
        text = (
            f"a step of {size:.2g} in {loop.model.state_names[j]} asks {names[reach.argmax()]} "
            f"for {reach.max():.2g} times the swing that the log tried"
        )
        if reach.max() <= _AMPLITUDE:
            yield Finding("amplitude", Grade.SOUND, text)
        else:
            yield Finding(
                "amplitude", Grade.CAUTION, f"{text}; ramp large changes of the set point"
            )
