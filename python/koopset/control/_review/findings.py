"""From what a review measured to what it says, and whether that fails the controller.

bench/review.py says what the limits were chosen on.
"""

import textwrap
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ..._scores.residuals import Residuals
from .evidence import CLEAR_GROWTH, LoggedLoop, growth
from .margins import LoopResponse, Margins
from .trials import Trial

_DISK = 0.1, 0.3  # each pair holds the limit for a failure, and then the one for a caution
SHARE = 0.75, 0.95
KERNEL_SHARE = 0.3, 0.7  # its draws are no physical plants, and sound loops lose some
UNWEIGHTED_SHARE = 0, 0.7  # without data, they depend on the basis of the state too
_LOOP_ERROR = 1.0, 0.5
_VOUCHING_ERROR = 0.35
_NOISE = 3, 0.5  # in standard deviations of the logged input
_SATURATION = 0.35, 0.15  # its RMS, over half the distance between the bounds
_AMPLITUDE = 2  # the input for a step of the set point, over half the range that the log saw
_UNEXPLAINED = 0.1  # the share of the residuals' variance that earns a caution


class Grade(Enum):
    SOUND = "ok"
    CAUTION = "note"
    FAILED = "FAIL"
    UNKNOWN = "-"


@dataclass(frozen=True)
class Finding:
    """One check: its ``topic``, its ``grade`` and a sentence, ``text``."""

    topic: str
    grade: Grade
    text: str

    def lines(self, width: int) -> list[str]:
        """As a row of a table, wrapped."""
        lead = f"{self.grade.value:<6}{self.topic:<16}"
        return textwrap.wrap(lead + self.text, width, subsequent_indent=len(lead) * " ")


def _above(value: float, limits: tuple[float, float]) -> Grade:
    return _below(-value, (-limits[0], -limits[1]))


def _below(value: float, limits: tuple[float, float]) -> Grade:
    if not value >= limits[0]:
        return Grade.FAILED
    return Grade.CAUTION if value < limits[1] else Grade.SOUND


def _period(radians: float) -> str:
    return f"a period of {2 * np.pi / radians:,.{0 if radians < 0.6 else 1}f} steps"


def _point(names: tuple[str, ...], outputs: np.ndarray) -> str:
    return ", ".join(f"{name} = {y:.4g}" for name, y in zip(names[:3], outputs, strict=False))


def motion(pole: complex) -> str:
    """Of an unstable pole."""
    if abs(pole) < 1 + 1e-7:
        return "never settles"
    doubling = np.log(2) / np.log(abs(pole))
    text = f"doubles every {doubling:,.{0 if doubling > 10 else 1}f} steps"
    return f"{text}, swinging with {_period(abs(np.angle(pole)))}" if np.angle(pole) else text


def of_instability(pole: complex | None, holds_if_negated: bool) -> Finding:
    """Without a pole, the controller could only be run."""
    grows = "grows a millionfold" if pole is None else motion(pole)
    text = f"the loop is unstable on the model itself: an error {grows}"
    if holds_if_negated:
        text += "; it is stable with the opposite sign, and a controller must carry its own"
    return Finding("margins", Grade.FAILED, text)


def of_margins(margins: Margins) -> Finding:
    grade, (low, high) = _below(margins.disk, _DISK), margins.gain
    text = (
        f"gain {low:.2g} to {high:.3g} times, phase {margins.phase:.0f}°, "
        f"delay {margins.delay:.3g} steps, disk {margins.disk:.2f}, "
        f"peak sensitivity {margins.peak_sensitivity:.2f}"
    )
    if grade is not Grade.SOUND:
        text = f"the loop is close to instability at {_period(margins.peak_frequency)}: {text}"
    return Finding("margins", grade, text)


def of_own_poles(poles: np.ndarray) -> Finding:
    radius = np.abs(poles).max(initial=0)
    if radius <= 1 + 1e-4:
        integrating = np.count_nonzero(np.abs(poles - 1) < 1e-4)
        besides = f", but for {integrating} at 1 that integrate" if integrating else ""
        return Finding("own poles", Grade.SOUND, f"all are stable{besides}")
    text = (
        f"the controller is unstable by itself (a pole of size {radius:.4g}), so it needs "
        "anti-windup, and must not run while the loop is open"
    )
    return Finding("own poles", Grade.CAUTION, text)


def of_noise(
    names: list[str], rms: np.ndarray, change: np.ndarray, logged: np.ndarray, bounds: np.ndarray
) -> Finding:
    """From the RMS of each input under sensor noise, of its change in a step, and in the log."""
    level, rate = np.maximum(np.ptp(bounds.reshape(-1, 2, 2), axis=2).T / 2, 1e-300)
    measures = (
        (rms / logged, _NOISE, "of its spread in the log", "the actuator will chatter"),
        (rms / level, _SATURATION, "of the way to its bound", "it will saturate"),
        (change / rate, _SATURATION, "of its rate bound a step", "that bound will slow the loop"),
    )
    shares, limits, measure, harm = max(measures, key=lambda row: row[0].max() / row[1][0])
    k, grade = shares.argmax(), _above(shares.max(), limits)
    text = f"sensor noise moves {names[k]} by {rms[k]:.3g} RMS, {shares[k]:.0%} {measure}"
    return Finding("noise", grade, text if grade is Grade.SOUND else f"{text}: {harm}")


def of_amplitude(step: str, name: str, reach: float) -> Finding:
    """``reach`` is how far the input must move for that step, over half its range in the log."""
    text = f"a step of {step} asks {name} for {reach:.2g} times the swing that the log tried"
    if reach <= _AMPLITUDE:
        return Finding("amplitude", Grade.SOUND, text)
    return Finding("amplitude", Grade.CAUTION, f"{text}; ramp large changes of the set point")


def of_large_steps(runaway: np.ndarray | None, names: tuple[str, ...]) -> Finding:
    text = "the plant is unstable and not linear, and on a nonlinear model of its log "
    if runaway is None:
        return Finding("large steps", Grade.SOUND, text + "steps across the log's range are held")
    text += f"it runs away, or saturates and overshoots, in a step to {_point(names, runaway)}; "
    text += "make the loop gentler"
    return Finding("large steps", Grade.FAILED, text)


def of_own_set(share: float) -> list[Finding]:
    """It can alarm, but a design's own set cannot reassure."""
    if share >= SHARE[0]:
        return []
    text = f"only {share:.0%} of the models of its own set stay stable"
    return [Finding("other plants", Grade.FAILED, text)]


def of_trial(trial: Trial, limits: tuple[float, float]) -> Finding:
    grade = _below(trial.share, limits)
    lost = np.count_nonzero(~trial.stable)
    text = f"{'only ' if grade is Grade.FAILED else ''}{trial.share:.0%} of {len(trial.poles)} "
    text += f"plants from {trial.name} stay stable"
    if lost:
        text += f"; on the worst an error {motion(trial.poles[np.abs(trial.poles).argmax()])}"
    return Finding("other plants", grade, text)


def of_excitation(logged: LoggedLoop, radians: np.ndarray) -> Finding:
    k = int(logged.error.argmax())
    grade, where = _above(logged.error[k], _LOOP_ERROR), _period(radians[k])
    known = f"its distance from instability is known to {logged.error[k]:.0%}"
    if grade is Grade.SOUND:
        return Finding("excitation", grade, f"the log covers what the loop leans on: {known}")
    text = (
        f"the loop leans on {where}, where the log has too little excitation: {known}; log with "
        "more excitation there, or make the loop gentler"
    )
    return Finding("excitation", grade, text)


def of_logged_loops(whole: LoggedLoop, levels: list[LoggedLoop], names: tuple[str, ...]) -> Finding:
    topic = "on the log"
    if whole.lost:
        text = (
            "the loop is unstable on the response that the log itself shows"
            f"{', which the model misses' if whole.clearly_lost else ''}: an error "
            f"{motion(whole.pole)}"
        )
        return Finding(topic, Grade.FAILED, text)
    for level in levels:
        if level.clearly_lost:
            at = _point(names, level.mean)
            text = (
                f"the plant is not linear over its log, and near {at} the loop is unstable: an "
                f"error {motion(level.pole)}"
            )
            return Finding(topic, Grade.FAILED, text)
    return Finding(topic, Grade.SOUND, "the loop is stable on the response that the log shows")


def of_logged_feedback(pole: complex | None, logged: LoggedLoop, loop: LoopResponse) -> Finding:
    """A wrong model fails a controller, unless the log vouches for that by itself."""
    topic = "log's feedback"
    if pole is None:
        return Finding(topic, Grade.SOUND, "the log shows none")
    if growth(pole, logged.rows) <= CLEAR_GROWTH:
        return Finding(topic, Grade.SOUND, "it stabilises the model, as it did the plant")
    text = (
        "the feedback that held the plant in the log does not stabilise the model (an error "
        f'{motion(pole)}), so the model is wrong; fit it with order="auto"'
    )
    if not logged.lost and logged.error.max() < _VOUCHING_ERROR:
        disk = Margins.of(replace(loop, plant=logged.response)).disk
        if disk >= _DISK[1]:
            text += f". On the log's own response, this loop has a disk margin of {disk:.2f}"
            return Finding(topic, Grade.CAUTION, text)
    return Finding(topic, Grade.FAILED, text)


def of_residuals(residuals: Residuals) -> Finding:
    minor = residuals.passed or residuals.explained.max() < _UNEXPLAINED
    return Finding("residuals", Grade.SOUND if minor else Grade.CAUTION, residuals.verdict)
