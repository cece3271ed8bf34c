"""The checks of a loop on its nominal model: margins, the law's own poles, and the inputs' size."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._scores.spectrum import spread_of
from .._bounds import Limits
from .findings import Finding, Grade, motion, period
from .loop import Loop, largest_pole, whole_log
from .margins import DISK, Margins

_NOISE = 3.0, 0.5  # in standard deviations of the logged input
_SATURATION = 0.35, 0.15  # its RMS, over half the distance between the bounds
_AMPLITUDE = 2  # the input for a step of the set point, over half the range that the log saw
_EARLY = 100  # steps, within which that input has its peak


def instability(loop: Loop | None, foreign: bool) -> Finding:
    """Without a loop, the controller could only be run."""
    text = "the loop is unstable on the model itself: "
    if loop is None:
        return Finding("margins", Grade.FAILED, text + "an error grows a millionfold")
    text += motion(largest_pole(loop.plant, loop.law))
    negated = replace(loop.law, c=-loop.law.c, d=-loop.law.d)
    if foreign and loop.plant.closed(negated).radius() < 1:
        text += "; it is stable with the opposite sign, and a controller must carry its own"
    return Finding("margins", Grade.FAILED, text)


def of_margins(margins: Margins) -> Finding:
    grade, (low, high) = Grade.of(margins.disk, DISK), margins.gain
    text = (
        f"gain {low:.2g} to {high:.3g} times, phase {margins.phase:.0f}°, "
        f"delay {margins.delay:.3g} steps, disk {margins.disk:.2f}, "
        f"peak sensitivity {margins.peak_sensitivity:.2f}"
    )
    if grade is not Grade.SOUND:
        text = f"the loop is close to instability at {period(margins.peak_frequency)}: {text}"
    return Finding("margins", grade, text)


def own_poles(poles: np.ndarray) -> Finding:
    if (radius := np.abs(poles).max(initial=0)) <= 1 + 1e-4:
        integrating = np.count_nonzero(np.abs(poles - 1) < 1e-4)
        besides = f", but for {integrating} at 1 that integrate" if integrating else ""
        return Finding("own poles", Grade.SOUND, f"all are stable{besides}")
    text = (
        f"the controller is unstable by itself (a pole of size {radius:.4g}), so it needs "
        "anti-windup, and must not run while the loop is open"
    )
    return Finding("own poles", Grade.CAUTION, text)


def input_sizes(loop: Loop, noise: np.ndarray, limits: Limits | None) -> Iterator[Finding]:
    """``noise`` is the RMS of each chosen input, and then that of its change in a step."""
    log, (rms, change) = whole_log(loop.model), noise
    names, logged = np.array(loop.model.input_names)[loop.chosen], log.inputs[:, loop.chosen]
    measures = [
        (rms / spread_of(logged), _NOISE, "its spread in the log", "the actuator will chatter")
    ]
    if limits:
        level, rate = (
            np.maximum(box.upper[0] - box.lower[0], 1e-300)[loop.chosen] / 2
            for box in (limits.level, limits.rate)
        )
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
        size, swing = spread_of(log.states)[j], np.ptp(logged, axis=0) / 2
        reach = size * np.abs([*early, *rest])[:, 1:].max(axis=0) / np.where(swing, swing, 1)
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
