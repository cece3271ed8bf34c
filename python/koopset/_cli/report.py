"""The page that ``koopset fit --report`` draws, from the panels of `koopset.plot`."""

import io
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._base.style import PAGE, frequency_label, heading, literal, with_unit
from .._scores.evaluation import Evaluation
from .._sets.uncertainty_set import UncertaintySet
from .holdout import Parts, used_for

_MOST_STATES = 3
_MOST_INPUTS = 2
_MOST_MODELS = 150  # in the cloud of eigenvalues


def _one_legend(axes: list[Axes]) -> None:
    for ax in axes[:-1]:
        ax.set_xlabel("")
        if legend := ax.get_legend():
            legend.remove()


def _add_unit(ax: Axes, unit: str | None) -> None:
    """A model keeps its columns' names, but not their units."""
    if unit:
        ax.set_ylabel(f"{ax.get_ylabel()} ({literal(unit)})")


def _page(
    title: str,
    lines: list[str],
    models: UncertaintySet,
    parts: Parts,
    result: Evaluation,
) -> Figure:
    model, steps = models.model, len(result.error)
    states, inputs = range(min(model.n_states, _MOST_STATES)), min(model.n_inputs, _MOST_INPUTS)
    columns = [*states, *range(model.n_states, model.n_states + inputs)]
    if model.n_states > len(states):
        lines = [*lines, f"{'shown':<9}the first {len(states)} of {model.n_states} states"]
    lines = [part for line in lines for part in textwrap.wrap(line, 125, subsequent_indent=9 * " ")]
    heights = [0.4 + 0.17 * len(lines), 0.9 + 0.75 * len(columns), 1 + 1.3 * len(states), 2.9]
    if inputs:
        heights.append(1 + 1.4 * len(states))
    figure = Figure(figsize=(10.5, sum(heights)), layout="constrained")
    sections: Any = figure.subfigures(len(heights), height_ratios=heights)
    head, data, ahead, scores, *responses = sections
    head.suptitle(literal(title), x=0.01, y=0.95, ha="left", size=13, weight="bold")
    head.text(0.01, 0.02, literal("\n".join(lines)), va="bottom", family="monospace")

    log = parts[0][1]
    clock = log.time_unit if model.dt else ""

    def column(axes: Any, text: str, panel: Callable[..., Axes], *, timed: bool = True) -> None:
        """A row for each state."""
        _one_legend([panel(axes[j], state=j) for j in states])
        heading(axes[0], text)
        if timed:
            for j in states:
                _add_unit(axes[j], log.units.get(model.state_names[j]))
        time = with_unit(axes[-1].get_xlabel(), clock)
        axes[-1].set_xlabel(time if timed else frequency_label(model.dt, clock))

    axes = list(data.subplots(len(columns), sharex=True, squeeze=False)[:, 0])
    for ax, k in zip(axes, columns, strict=True):
        plot.split(parts, ax, column=k)
    heading(axes[0], "The data and its split")
    _one_legend(axes)

    test = used_for("test", parts)
    against = partial(plot.forecasts, models, test, steps=steps, level=result.level)
    left, right = ahead.subplots(len(states), 2, sharex="col", squeeze=False).T
    column(left, f"Forecasts of {steps} steps on the test data", against)
    column(right, "Their errors", partial(against, errors=True))

    error, coverage, cloud = scores.subplots(1, 3)
    heading(plot.evaluation(result, error, panel="error"), "Test error by step")
    heading(plot.evaluation(result, coverage, panel="coverage"), "Test coverage by step")
    heading(plot.eigenvalues(models[:_MOST_MODELS], cloud), "Eigenvalues of the set")
    cloud.set_box_aspect(1)
    for ax in (error, coverage):
        ax.set_xlabel(with_unit(ax.get_xlabel(), clock))

    for section in responses:
        rises, gains, phases = section.subplots(len(states), 3, sharex="col", squeeze=False).T
        bode = partial(plot.frequency_response, models)
        column(rises, "Step response", partial(plot.step_response, models))
        column(gains, "Frequency response", bode, timed=False)
        column(phases, "Its phase", partial(bode, phase=True), timed=False)
    for ax in figure.get_axes():
        if ax not in (error, coverage, cloud):  # the others are too low for a long name
            width = 13 if ax in axes else 20
            ax.set_ylabel(textwrap.fill(ax.get_ylabel(), width, break_long_words=False))
    return figure


def draw(
    kind: str,
    title: str,
    lines: list[str],
    models: UncertaintySet,
    parts: Parts,
    result: Evaluation,
) -> bytes:
    """The page as a file of this ``kind``, such as "png"."""
    with rc_context(PAGE), io.BytesIO() as file:
        _page(title, lines, models, parts, result).savefig(file, format=kind, dpi=120)
        return file.getvalue()
