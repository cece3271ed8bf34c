"""The one page of a review."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ..._base.style import (
    AMBER,
    BLUE,
    GREEN,
    GREY,
    INK,
    PAGE,
    RED,
    frequency_label,
    heading,
    legend,
    literal,
    new_figure,
    with_unit,
)
from ..._models.model import KoopmanModel
from ..._scores.residual_plots import correlations
from ..._scores.residuals import Residuals
from ..._scores.spectrum import INFORMATIVE
from .evidence import LoggedLoop, LogSizes
from .findings import Finding, Grade
from .laws import LinearLaw
from .margins import LoopResponse, Margins
from .runs import StepTest, forecasts_ahead
from .trials import Trial, reachable

_COLOURS = {Grade.SOUND: INK, Grade.CAUTION: AMBER, Grade.FAILED: RED, Grade.UNKNOWN: GREY}
_WIDTH, _LINE, _ROW = 11.0, 0.165, 3.0  # of the page, a line of text and a row of plots, in inches
CHARACTERS = 140  # in a line
_MOST_LINES = 40  # of step responses


class Reviewed(Protocol):
    findings: list[Finding]
    model: KoopmanModel
    margins: Margins | None
    trials: list[Trial]
    residuals: Residuals | None
    law: LinearLaw | None
    loop: LoopResponse | None
    logged: LoggedLoop | None

    @property
    def passed(self) -> bool: ...


def _until_lost(runs: np.ndarray, swing: float) -> np.ndarray:
    """A run that has left the picture is not drawn as it crosses it again."""
    gone = np.logical_or.accumulate(np.abs(runs) > 3 * swing, axis=-1)
    return np.where(gone.cumsum(axis=-1) > 1, np.nan, runs)


class Page:
    """``about`` holds lines that precede the findings, and ``units`` those of the columns."""

    def __init__(
        self,
        review: Reviewed,
        title: str = "Review",
        about: Sequence[str] = (),
        units: dict[str, str] | None = None,
        time_unit: str = "",
    ) -> None:
        self.review, self.model, self.title = review, review.model, title
        self.units, self.time_unit = units or {}, time_unit
        self.lines = [(line, INK) for line in about]
        for found in review.findings:
            self.lines += [(line, _COLOURS[found.grade]) for line in found.lines(CHARACTERS)]
        log = LogSizes.of(self.model)
        spread = log.spread if log else np.ones(self.model.n_states)
        self.output, self.input = 0, 0
        if review.law and review.loop:
            self.test = StepTest.of(review.law, review.loop, spread)
            self.output, self.input = self.test.output, int(review.law.chosen.argmax())

    def draw(self, make: Any = new_figure) -> Figure:
        """``make`` gives a figure of a size."""
        review = self.review
        parts = (
            (self._model, review.residuals),
            (self._loop, review.loop),
            (self._sets, review.trials),
        )
        rows = [row for row, measured in parts if measured]
        head = 0.6 + _LINE * len(self.lines)
        height = head + _ROW * len(rows)
        with rc_context(PAGE):
            figure = make((_WIDTH, height))
            figure.set_layout_engine("none")  # placing by hand takes a third of the time
            verdict, colour = ("passed", GREEN) if review.passed else ("FAILED", RED)
            title = literal(f"{self.title}: {verdict}")
            figure.text(0.012, 1 - 0.32 / height, title, size=13, weight="bold", color=colour)
            for k, (line, colour) in enumerate(self.lines):
                y = 1 - (0.6 + _LINE * k) / height
                figure.text(0.012, y, literal(line), family="monospace", color=colour)
            for k, row in enumerate(rows):
                top, bottom = (1 - (head + _ROW * (k + part)) / height for part in (0.11, 0.75))
                place = {"left": 0.08, "right": 0.98, "wspace": 0.3, "top": top, "bottom": bottom}
                row(*figure.subplots(1, 3, gridspec_kw=place))
        return figure

    def _named(self, name: str) -> str:
        return with_unit(name, self.units.get(name))

    def _time(self, ax: Axes, rows: int) -> np.ndarray:
        ax.set_xlabel(with_unit("time", self.time_unit) if self.model.dt else "step")
        ax.margins(x=0)
        return np.arange(rows) * (self.model.dt or 1)

    def _model(self, fit: Axes, own: Axes, cross: Axes) -> None:
        residuals, margins, j = self.review.residuals, self.review.margins, self.output
        assert residuals is not None
        steps = int(np.clip(1 / margins.peak_frequency, 5, 40)) if margins else 5
        measured, forecast = (rows[:, j] for rows in forecasts_ahead(self.model, steps))
        time, read = self._time(fit, len(measured)), np.isfinite(measured)
        fit.plot(time[read], measured[read], color=INK, linewidth=1, label="measured")
        fit.set(ylim=fit.get_ylim(), ylabel=self._named(self.model.state_names[j]))
        fit.plot(time, forecast, color=BLUE, linewidth=0.8, label=f"forecast {steps} steps before")
        legend(fit)
        heading(fit, "The fit, on part of its log")
        curves = dict(zip(residuals.state_names, residuals.autocorrelation.T, strict=True))
        correlations(own, curves, residuals.bound.max())
        heading(own, "Residuals with their own past")
        curves = dict(zip(residuals.input_names, residuals.input_correlation[:, j].T, strict=True))
        correlations(cross, curves, residuals.input_bound[j].max())
        heading(cross, "Residuals with past inputs")

    def _loop(self, plant: Axes, nyquist: Axes, peaks: Axes) -> None:
        review, loop, logged = self.review, self.review.loop, self.review.logged
        assert loop is not None
        radians, j, k = loop.radians[1:], self.output, self.input
        x = radians / (2 * np.pi * (self.model.dt or 1))
        plant.loglog(x, np.abs(loop.plant[1:, j, 0]) + 1e-300, color=BLUE, label="model")
        if logged:
            estimate, error = (part[:, j, k] for part in logged.estimate.response(radians))
            known = (error < INFORMATIVE * np.abs(estimate)) & (radians * logged.rows > 2 * np.pi)
            dots = x[known][::3], np.abs(estimate[known][::3])
            plant.plot(*dots, "o", color=INK, markersize=3, mfc="none", label="the log")
        if review.trials:
            worst = min(review.trials, key=lambda trial: trial.share).worst
            gain = np.abs(worst.response(radians)[:, j, 0])
            plant.plot(x, gain, color=RED, linewidth=0.8, label="worst plant")
        plant.set_ylabel(literal(f"{self.model.input_names[k]} to {self.model.state_names[j]}"))
        heading(plant, "The plant's gain")

        each = np.diagonal(loop.sensitivity[1:], axis1=1, axis2=2)
        self._nyquist(nyquist, 1 / each - 1)
        peaks.loglog(x, np.abs(each).max(axis=1), color=BLUE, label="sensitivity")
        peaks.plot(x, np.abs(1 - each).max(axis=1), color=GREY, label="complement")
        if logged:
            error = np.where(logged.error[1:] > 0, logged.error[1:], np.nan)
            peaks.plot(x, error, color=AMBER, label="log's error")
        peaks.axhline(1, color=INK, linewidth=0.5)
        peaks.set_ylim(0.01, max(4, 1.5 * np.abs(each).max()))
        heading(peaks, "Sensitivity at the input")
        for ax in (plant, peaks):
            ax.set_xlabel(frequency_label(self.model.dt, self.time_unit))
            ax.margins(x=0)
            ax.minorticks_off()
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_formatter("{x:g}")
            legend(ax, ncols=3)

    def _nyquist(self, ax: Axes, loops: np.ndarray) -> None:
        ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linestyle=":"))
        for k, line in enumerate(loops.T):
            ax.plot(line.real, line.imag, color=BLUE, label=None if k else "each input's loop")
        if (margins := self.review.margins) and margins.disk < 2:
            ratio = (2 + margins.disk) / (2 - margins.disk)
            centre, radius = (-(ratio + 1 / ratio) / 2, 0), (ratio - 1 / ratio) / 2
            ax.add_patch(Circle(centre, radius, color=GREEN, alpha=0.25, lw=0, label="disk margin"))
        ax.plot(-1, 0, "+", color=RED, markersize=10)
        ax.set(xlim=(-3.2, 1.4), ylim=(-1.7, 1.7), aspect="equal", xlabel="real part")
        ax.set_ylabel("imaginary part")
        legend(ax)
        heading(ax, "The loop (Nyquist)")

    def _sets(self, output: Axes, effort: Axes, shares: Axes) -> None:
        trials, test = self.review.trials, self.test
        nominal = reachable(self.model).part(inputs=test.law.chosen)
        drift, worst = trials[0], min(trials, key=lambda trial: trial.share).worst
        steps = test.duration(drift.plants[:_MOST_LINES])
        runs = [test.responses(p, steps) for p in (drift.plants[:_MOST_LINES], worst, nominal)]
        names = self.model.state_names[self.output], self.model.input_names[self.input]
        signals = [y for y, _ in runs], [u[..., 0] for _, u in runs]
        for ax, name, (others, worst_run, own) in zip(
            (output, effort), names, signals, strict=True
        ):
            time, swing = self._time(ax, steps), np.ptp(np.append(own, 0)) or 1
            lines = ax.plot(
                time, _until_lost(others, swing).T, color=BLUE, alpha=0.25, linewidth=0.6
            )
            lines[0].set_label("drifted")
            ax.plot(
                time, _until_lost(worst_run, swing), color=RED, linewidth=0.8, label="worst plant"
            )
            ax.plot(time, own, color=INK, label="model")
            ax.set_ylim(min(own.min(), 0) - 0.3 * swing, max(own.max(), 0) + 0.5 * swing)
            ax.set_ylabel(f"change of {self._named(name)}")
            legend(ax)
        heading(output, "A unit step of the set point" if test.law.tracking else "A unit load")
        heading(effort, "The input that it takes")

        held, places = np.array([100 * trial.share for trial in trials]), -np.arange(len(trials))
        shares.barh(places, held, 0.35, color=BLUE, label="stable")
        shares.barh(places, 100 - held, 0.35, held, color=RED, label="unstable")
        for place, trial in zip(places, trials, strict=True):
            shares.text(1, place + 0.24, f"{trial.name}: {trial.share:.0%}")
        shares.set(xlim=(0, 100), ylim=(places[-1] - 0.4, 0.6), yticks=[], xlabel="% of the plants")
        legend(shares)
        heading(shares, "Sets that no design saw")
