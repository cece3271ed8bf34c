"""The checks of a loop against the fitted log, apart from the model that was fitted to it."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._scores.spectrum import Autoregression, LogMoments
from .._controller.base import Controller
from .._controller.linear import LinearController
from .findings import Finding, Grade, motion, period, point
from .loop import Loop, largest_pole, reachable, whole_log
from .margins import DISK, Margins

_CYCLES = 3  # of a frequency, which a log must hold to speak of it
_EVIDENCE = 3  # the least likelihood ratio for feedback or nonlinearity; chance gives 1 ± 0.3
_DRIFT, _CLEAR_GROWTH = 5, 20  # limits on `_growth`
_LOOP_ERROR = 1.0, 0.5
_CLEAR_ERROR, _VOUCHING_ERROR = 0.75, 0.35  # under which a log can blame a loop, or clear it

# Set points of the large steps, as quantiles of the log's levels. Reactors ignited under the linear
# controllers that saturated and overshot at 0.85. Without such a sign, the step goes farther.
_LOW, _MIDDLE, _HIGH, _HIGHER, _NEAR = 0.1, 0.5, 0.85, 0.9, 0.05
_OVERSHOOT = 0.25
_HOLD = 100  # steps
_AWAY = 1.5  # times the farthest that the log went from its mean


def _growth(pole: complex, rows: int) -> float:
    """The logarithm of the factor by which a mode grows over a log."""
    return rows * np.log(abs(pole) + 1e-300)


@dataclass(frozen=True, eq=False)
class LoggedLoop:
    """A law's loop with the long regression on a log, or on a part of one."""

    estimate: Autoregression
    pole: complex  # the largest
    error: np.ndarray  # `loop_error` at the loop's frequencies, and 0 where the log is too short
    lost: bool  # unstable, by more than a drift in the log could make it look
    clearly_lost: bool  # the test for a part of a log, whose few rows and narrow range tell less

    @classmethod
    def of(cls, loop: Loop, estimate: Autoregression) -> "LoggedLoop":
        radians, places = loop.response.radians, np.eye(len(loop.chosen))[:, loop.chosen]
        pole = largest_pole(estimate.system.part(inputs=loop.chosen), loop.law)
        error = estimate.loop_error(radians, places @ loop.response.law)
        rate, slowest = abs(np.log(pole + 1e-300)), 2 * np.pi * _CYCLES / estimate.rows
        lost = _growth(pole, estimate.rows) > (0 if rate > slowest else _DRIFT)
        clearly = lost and np.interp(rate, radians, error) < _CLEAR_ERROR
        return cls(estimate, pole, np.where(radians < slowest, 0, error), lost, clearly)


def on_the_log(loop: Loop, moments: LogMoments, whole: LoggedLoop) -> Iterator[Finding]:
    direct, held = loop.model.feedthrough, None
    if moments.feedback_evidence(direct) >= _EVIDENCE:
        held = largest_pole(reachable(loop.model), moments.feedback(direct).system)
        # A feedthrough may be the inverse of that feedback.
        if direct and (causal := LoggedLoop.of(loop, moments.plant(False))).lost:
            whole = causal
    yield Finding("on the log", *_stability(loop, moments, whole))
    yield Finding("excitation", *_excitation(loop, whole))
    yield Finding("log's feedback", *_logged_feedback(loop, whole, held))


def _stability(loop: Loop, moments: LogMoments, whole: LoggedLoop) -> tuple[Grade, str]:
    if whole.lost:
        return Grade.FAILED, (
            "the loop is unstable on the response that the log itself shows"
            f"{', which the model misses' if whole.clearly_lost else ''}: {motion(whole.pole)}"
        )
    for level in moments.levels:
        if (part := LoggedLoop.of(loop, level.plant(loop.model.feedthrough))).clearly_lost:
            near = point(loop.model.state_names, level.mean)
            return Grade.FAILED, (
                f"the plant is not linear over its log, and near {near} the loop is unstable: "
                f"{motion(part.pole)}"
            )
    return Grade.SOUND, "the loop is stable on the response that the log shows"


def _excitation(loop: Loop, whole: LoggedLoop) -> tuple[Grade, str]:
    grade = Grade.of(whole.error.max(), _LOOP_ERROR)
    known = f"its distance from instability is known to {whole.error.max():.0%}"
    if grade is Grade.SOUND:
        return grade, f"the log covers what the loop leans on: {known}"
    return grade, (
        f"the loop leans on {period(loop.response.radians[whole.error.argmax()])}, where the log "
        f"has too little excitation: {known}; log with more excitation there, or make the loop "
        "gentler"
    )


def _logged_feedback(loop: Loop, whole: LoggedLoop, pole: complex | None) -> tuple[Grade, str]:
    """``pole`` is the model's largest under the log's feedback, if there was any.

    A wrong model fails a controller, unless the log vouches for that by itself.
    """
    if pole is None:
        return Grade.SOUND, "the log shows none"
    if _growth(pole, whole.estimate.rows) <= _CLEAR_GROWTH:
        return Grade.SOUND, "it stabilises the model, as it did the plant"
    text = (
        f"the feedback that held the plant in the log does not stabilise the model ({motion(pole)})"
        ', so the model is wrong; fit it with order="auto"'
    )
    if not whole.lost and whole.error.max() < _VOUCHING_ERROR:
        logged = whole.estimate.response(loop.response.radians)[0][..., loop.chosen]
        if (disk := Margins.of(replace(loop.response, plant=logged)).disk) >= DISK[1]:
            text += f". On the log's own response, this loop has a disk margin of {disk:.2f}"
            return Grade.CAUTION, text
    return Grade.FAILED, text


def large_steps(controller: Controller, loop: Loop, moments: LogMoments) -> Iterator[Finding]:
    """Only for a plant that differs between the log's levels, and is unstable at one of them.

    That can run away in a large step, however sound its small-signal loop is: a reactor ignites
    when it is heated too fast.
    """
    if loop.model.feedthrough or moments.nonlinearity_evidence() < _EVIDENCE:
        return
    radius = max(float(level.plant(False).system.radius()) for level in moments.levels)
    if _growth(radius, moments.rows) <= _CLEAR_GROWTH:
        return
    text = "the plant is unstable and not linear, and on a nonlinear model of its log "
    if (target := _runaway(controller, loop)) is None:
        yield Finding("large steps", Grade.SOUND, text + "steps across the log's range are held")
    else:
        where = point(loop.model.state_names, target)
        text += f"it runs away, or saturates and overshoots, in a step to {where}; "
        yield Finding("large steps", Grade.FAILED, text + "make the loop gentler")


def _runaway(controller: Controller, loop: Loop) -> np.ndarray | None:
    """The set point on the way to which the controller itself, bounds and all, loses the plant.

    The plant is the long regression, with the squares and cubes of the outputs as further inputs.
    """
    log = whole_log(loop.model)
    y, u0 = log.states[np.isfinite(log.states).all(axis=1)], log.inputs.mean(axis=0)
    y0, spread = y.mean(axis=0), np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), np.inf)
    axes = np.linalg.svd((y - y0) / spread, full_matrices=False)[2][:2].T / spread[:, None]

    def terms(rows: np.ndarray) -> np.ndarray:
        """The products of two and of three of the leading principal components."""
        parts = ((rows - y0) @ axes).T
        squares = [parts[0] * part for part in parts] + [part * part for part in parts[1:]]
        return np.transpose(squares + [part * part * other for part in parts for other in parts])

    if (moments := LogMoments.of_fit(loop.model, terms)) is None:
        return None
    plant, centre = moments.plant(False).system, np.append(u0, terms(y).mean(axis=0))
    ranked, limit = y[np.argsort((y - y0) @ axes[:, 0])], _AWAY * np.abs(y - y0).max(axis=0)
    forecast = None if loop.chosen.all() else u0[~loop.chosen]
    own, x, u = copy.copy(controller), np.zeros(plant.order), u0
    own.reset()
    level = own.limits.level
    bounds = np.vstack([level.lower, level.upper]) if isinstance(own, LinearController) else np.inf
    for quantile in _MIDDLE, _LOW, _MIDDLE, _HIGH if np.isfinite(bounds).any() else _HIGHER:
        first, last = (int((quantile + side) * len(y)) for side in (-_NEAR, _NEAR))
        target, path, saturated = ranked[first:last].mean(axis=0), [], False
        for _ in range(_HOLD):
            path.append(now := y0 + plant.c @ x)
            if (np.abs(now - y0) > limit)[np.isfinite(spread)].any():
                return target
            u = own.step(now, target, u, forecast=forecast)
            x = plant.a @ x + plant.b @ (np.append(u, terms(now)) - centre)
            saturated |= bool((u == bounds).any())
        moves = (path - path[0]) / spread
        moves = moves[:, np.abs(moves[-1]) > 0.5]  # of the outputs that go somewhere
        if saturated and (moves / moves[-1] > 1 + _OVERSHOOT).any():
            return target
    return None
