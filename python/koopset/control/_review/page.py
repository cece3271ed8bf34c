"""The result of a review, and its page.

The page has the findings, and a row of plots each for the model, the loop and the sets. They show
the output that `Loop.step` moves, and the first input that the controller sets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base import style
from ..._base.style import AMBER, BLUE, GREEN, GREY, INK, RED, finish, literal, with_unit
from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from ..._models.rollout import rollout
from ..._models.starts import every_start
from ..._models.trials import first_rows
from ..._scores.residuals import Residuals, draw_correlations
from ..._scores.spectrum import kept_runs
from .evidence import LoggedLoop
from .findings import Finding, Grade
from .loop import Loop
from .margins import Margins
from .trials import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED, CHARACTERS = 100, 140  # in a line of the printout, and of the page
_COLOURS = {Grade.SOUND: INK, Grade.CAUTION: AMBER, Grade.FAILED: RED, Grade.UNKNOWN: GREY}
_WIDTH, _LINE, _ROW = 11.0, 0.165, 3.0  # of the page, a line of text and a row of plots, in inches
_ROWS = 600  # of the log that are shown
_MOST_LINES, _LONGEST = 40, 3000  # step responses, and their steps
_SETTLED = 0.03  # of a response's whole swing


@dataclass(eq=False, repr=False)
class Review:
    """What `review` returns. Whatever could not be measured is None, or empty.

    Attributes
    ----------
    findings
        Each check's ``topic``, ``grade`` and ``text``.
    model
        The nominal model.
    controller_poles
        The controller's own.
    margins
        ``gain`` (lower, upper), ``phase`` in degrees, ``delay`` in steps, ``disk``,
        ``peak_sensitivity`` and ``noise_gain``, at the plant's inputs. None for an unstable loop.
    input_noise
        The RMS of each input that it sets, under sensor noise as large as the residuals.
    trials
        For each set, its ``name``, the ``share`` that stays stable, the mask ``stable``, and the
        ``worst`` plant, with the matrices ``a``, ``b``, ``c`` and ``d``.
    residuals
        The model's, on its log.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.9]], [0.5])
    >>> result = ks.control.review(ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0))
    >>> result.passed, result.reasons, result.margins.phase > 60
    (True, [], True)
    """

    findings: list[Finding]
    model: KoopmanModel
    controller_poles: np.ndarray | None = None
    margins: Margins | None = None
    input_noise: np.ndarray | None = None
    trials: list[Trial] = field(default_factory=list)
    residuals: Residuals | None = None
    loop: Loop | None = None
    logged: LoggedLoop | None = None

    @property
    def reasons(self) -> list[str]:
        """Why it failed, in plain words. Empty if it passed."""
        return [found.text for found in self.findings if found.grade is Grade.FAILED]

    @property
    def cautions(self) -> list[str]:
        """What is worth knowing, and does not fail it."""
        return [found.text for found in self.findings if found.grade is Grade.CAUTION]

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return not self.reasons

    @property
    def verdict(self) -> str:
        """The outcome, in one line."""
        if self.reasons:
            more = len(self.reasons) - 1
            return f"Review FAILED: {self.reasons[0]}" + (f" (and {more} more)" if more else "")
        verdict = "Review passed" if self.logged else "Review passed, on the model alone"
        notes = len(self.cautions)
        return f"{verdict}, with {notes} {'note' if notes == 1 else 'notes'}" if notes else verdict

    def __repr__(self) -> str:
        lines = (found.row(_PRINTED) for found in self.findings)
        return "\n".join([self.verdict if self.passed else "Review FAILED", *lines])

    def plot(self) -> "Figure":
        """One page: the findings, the plant beside its log, the margins, and the other plants.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
        >>> ks.control.review(feedback).plot().savefig("review.png")
        """
        return draw_page(self)


def draw_page(
    review: Review,
    title: str = "Review",
    about: Sequence[str] = (),
    units: dict[str, str] | None = None,
    clock: str = "",
    make: Any = style.new_figure,
) -> "Figure":
    """``about`` precedes the findings, ``clock`` is time's unit, and ``make`` makes figures."""
    lines = [(line, INK) for line in about]
    for found in review.findings:
        lines += [(line, _COLOURS[found.grade]) for line in found.row(CHARACTERS).splitlines()]
    parts = (_model, review.residuals), (_loop, review.loop), (_sets, review.trials)
    rows = [row for row, measured in parts if measured]
    head = 0.6 + _LINE * len(lines)
    height = head + _ROW * len(rows)
    with style.page_style():
        figure = make((_WIDTH, height))
        figure.set_layout_engine("none")  # placing by hand takes a third of the time
        verdict, colour = ("passed", GREEN) if review.passed else ("FAILED", RED)
        title = literal(f"{title}: {verdict}")
        figure.text(0.012, 1 - 0.32 / height, title, size=13, weight="bold", color=colour)
        for k, (line, colour) in enumerate(lines):
            y = 1 - (0.6 + _LINE * k) / height
            figure.text(0.012, y, literal(line), family="monospace", color=colour)
        for k, row in enumerate(rows):
            top, bottom = (1 - (head + _ROW * (k + part)) / height for part in (0.11, 0.75))
            place = {"left": 0.08, "right": 0.98, "wspace": 0.3, "top": top, "bottom": bottom}
            row(review, figure.subplots(1, 3, gridspec_kw=place), units or {}, clock)
    return figure


def _model(review: Review, axes: Any, units: dict[str, str], clock: str) -> None:
    """Rows from the middle of the log, each forecast from about the loop's own time before it."""
    assert review.residuals
    model, j, ax = review.model, review.loop.step[0] if review.loop else 0, axes[0]
    steps = int(np.clip(1 / review.margins.peak_frequency, 5, 40)) if review.margins else 5
    run = max(kept_runs(model), key=lambda run: len(run.states))
    starts, known = every_start(model.lifting, run, steps), first_rows(model, run, steps)
    rows = known[max(len(known) - _ROWS, 0) // 2 :][:_ROWS]
    time, name = style.time_axis(ax, len(starts), model.dt, clock)[rows], model.state_names[j]
    measured = run.states[model.lifting.history + steps + rows, j]
    style.readings(ax, time, measured, color=INK, linewidth=1, label="measured")
    ax.set_ylim(ax.get_ylim())
    if len(rows):
        forecast = rollout(model, starts[rows])[0, :, -1, j]
        ax.plot(time, forecast, color=BLUE, linewidth=0.8, label=f"forecast {steps} steps before")
    finish(ax, "The fit, on part of its log", ylabel=with_unit(name, units.get(name)))
    draw_correlations(review.residuals, axes[1:], slice(None), j)


def _loop(review: Review, axes: Any, _: dict[str, str], clock: str) -> None:
    assert review.loop
    model, response, logged = review.model, review.loop.response, review.logged
    (plant, nyquist, peaks), j, k = axes, review.loop.step[0], review.loop.chosen.argmax()
    radians, each = response.radians[1:], np.diagonal(response.sensitivity[1:], axis1=1, axis2=2)
    x = radians / (2 * np.pi * (model.dt or 1))
    plant.loglog(x, np.abs(response.plant[1:, j, 0]) + 1e-300, color=BLUE, label="model")
    peaks.loglog(x, np.abs(each).max(axis=1), color=BLUE, label="sensitivity")
    peaks.plot(x, np.abs(1 - each).max(axis=1), color=GREY, label="complement")
    peaks.axhline(1, color=INK, linewidth=0.5)
    if logged:
        dots = np.abs(logged.estimate.known_response(radians[::3])[0][:, j, k])
        plant.plot(x[::3], dots, "o", color=INK, markersize=3, mfc="none", label="the log")
        peaks.plot(x, np.ma.masked_equal(logged.error[1:], 0), color=AMBER, label="log's error")
    if review.trials:
        gain = np.abs(_worst(review).response(radians)[:, j, 0])
        plant.plot(x, gain, color=RED, linewidth=0.8, label="worst plant")
    for ax in (plant, peaks):
        ax.set(xlabel=style.frequency_label(model.dt, clock), xmargin=0)
        ax.minorticks_off()
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:g}")
    path = literal(f"{model.input_names[k]} to {model.state_names[j]}")
    finish(plant, "The plant's gain", ylabel=path)
    finish(peaks, "Sensitivity at the input", ylim=(0.01, max(4, 1.5 * np.abs(each).max())))

    circle, loops = style.unit_circle(nyquist, linestyle=":"), 1 / each - 1
    nyquist.plot(loops.real, loops.imag, color=BLUE, label="each input's loop")
    if review.margins and review.margins.disk < 2:  # no safe factor takes −1 out of this disk
        edge = (review.margins.disk * circle + 2) / (review.margins.disk * circle - 2)
        nyquist.fill(edge.real, edge.imag, color=GREEN, alpha=0.25, lw=0, label="disk margin")
    nyquist.plot(-1, 0, "+", color=RED, markersize=10)
    finish(nyquist, "The loop (Nyquist)", xlim=(-3.2, 1.4), ylim=(-1.7, 1.7), aspect="equal")


def _worst(review: Review) -> LinearSystem:
    return min(review.trials, key=lambda trial: trial.share).worst


def _until_gone(runs: np.ndarray, limit: float) -> np.ndarray:
    """A run that has left the picture is not drawn as it crosses it again."""
    gone = np.logical_or.accumulate(np.abs(runs) > limit, axis=-1)
    return np.where(gone.cumsum(axis=-1) > 1, np.nan, runs)


def _sets(review: Review, axes: Any, units: dict[str, str], clock: str) -> None:
    """The responses last twice the steps in which the median drifted plant settles."""
    assert review.loop
    model, loop, trials = review.model, review.loop, review.trials
    drifted = loop.stepped(trials[0].plants[:_MOST_LINES]).simulate(np.ones((_LONGEST, 1)))
    y = np.nan_to_num(drifted[..., 0]).clip(-1e100, 1e100)
    moving = np.abs(y - y[:, -1:]) > _SETTLED * np.ptp(y, axis=1, keepdims=True)
    steps = int(np.clip(2 * np.median((moving * np.arange(_LONGEST)).max(axis=1)), 20, _LONGEST))
    worst, own = (
        loop.stepped(p).simulate(np.ones((steps, 1))) for p in (_worst(review), loop.plant)
    )
    names = model.state_names[loop.step[0]], model.input_names[loop.chosen.argmax()]
    push = "A unit step of the set point" if loop.tracking else "A unit load"
    for k, title in enumerate((push, "The input that it takes")):
        ax, ends = axes[k], np.append(own[:, k], 0)
        time, swing = style.time_axis(ax, steps, model.dt, clock), np.ptp(ends) or 1
        others, lost = (_until_gone(x[..., :steps, k], 3 * swing).T for x in (drifted, worst))
        ax.plot(time, others, color=BLUE, alpha=0.25, linewidth=0.7, label="drifted")
        ax.plot(time, lost, color=RED, linewidth=0.7, label="worst plant")
        ax.plot(time, own[:, k], color=INK, label="model")
        ax.set_ylim(ends.min() - 0.3 * swing, ends.max() + 0.5 * swing)
        finish(ax, title, ylabel=f"change of {with_unit(names[k], units.get(names[k]))}")

    ax = axes[2]
    for k, trial in enumerate(trials):
        ax.barh(-k, 100, 0.35, color=RED, label="unstable")
        ax.barh(-k, 100 * trial.share, 0.35, color=BLUE, label="stable")
        ax.text(1, 0.24 - k, f"{trial.name}: {trial.share:.0%}")
    ax.set(xlim=(0, 100), ylim=(0.6 - len(trials), 0.6), yticks=[])
    finish(ax, "Sets that no design saw", xlabel="% of the plants")
