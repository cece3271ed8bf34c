"""The page that ``koopset fit --report`` draws, from the panels of `koopset.plot`."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import koopset as ks

from .. import plot
from .._base.style import frequency_label, heading, labelled, literal, with_unit
from .holdout import Parts, used_for

_MOST_STATES, _MOST_INPUTS = 3, 2
_MOST_MODELS = 150  # in the cloud of eigenvalues


def one_legend(axes: Sequence[Axes]) -> None:
    """Of a column of panels, only the last keeps its legend and the label of its x axis."""
    for ax in axes[:-1]:
        ax.set_xlabel("")
        if legend := ax.get_legend():
            legend.remove()


def page(
    title: str,
    lines: dict[str, str],
    models: ks.UncertaintySet,
    parts: Parts,
    result: ks.Evaluation,
) -> Figure:
    model, steps, log = models.model, len(result.error), parts[0][1]
    states, inputs = model.state_names[:_MOST_STATES], min(model.n_inputs, _MOST_INPUTS)
    columns = [*range(len(states)), *range(model.n_states, model.n_states + inputs)]
    if model.n_states > len(states):
        lines = lines | {"shown": f"the first {len(states)} of {model.n_states} states"}
    text, clock = labelled(lines, width=125), log.time_unit if model.dt else ""
    heights = [
        0.57 + 0.17 * text.count("\n"),
        0.9 + 0.75 * len(columns),
        1 + 1.3 * len(states),
        2.9,
    ]
    if inputs:
        heights.append(1 + 1.4 * len(states))
    figure = Figure(figsize=(10.5, sum(heights)), layout="constrained")
    sections: Any = figure.subfigures(len(heights), height_ratios=heights)
    head, data, ahead, scores, *responses = sections
    head.suptitle(literal(title), x=0.01, y=0.95, ha="left", size=13, weight="bold")
    head.text(0.01, 0.02, literal(text), va="bottom", family="monospace")

    axes = data.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    for ax, k in zip(axes, columns, strict=True):
        _wrap_label(plot.split(parts, ax, column=k), 13)
    heading(axes[0], "The data and its split")
    one_legend(axes)

    def column(axes: Any, text: str, panel: Callable[..., Axes], *, timed: bool = True) -> None:
        """A row for each state. A model keeps its columns' names, but not their units."""
        for j, ax in enumerate(axes):
            _wrap_label(panel(ax, state=j), 20, log.units.get(states[j]) if timed else None)
        heading(axes[0], text)
        one_legend(axes)
        ax.set_xlabel(
            with_unit(ax.get_xlabel(), clock) if timed else frequency_label(model.dt, clock)
        )

    test = used_for("test", parts)
    against = partial(plot.forecasts, models, test, steps=steps, level=result.level)
    left, right = ahead.subplots(len(states), 2, sharex="col", squeeze=False).T
    column(left, f"Forecasts of {steps} steps on the test data", against)
    column(right, "Their errors", partial(against, errors=True))

    *by_step, cloud = scores.subplots(1, 3)
    for ax, panel in zip(by_step, ("error", "coverage"), strict=True):
        heading(plot.evaluation(result, ax, panel=panel), f"Test {panel} by step")
        ax.set_xlabel(with_unit(ax.get_xlabel(), clock))
    heading(plot.eigenvalues(models[:_MOST_MODELS], cloud), "Eigenvalues of the set")
    cloud.set_box_aspect(1)

    for section in responses:
        rises, gains, phases = section.subplots(len(states), 3, sharex="col", squeeze=False).T
        bode = partial(plot.frequency_response, models)
        column(rises, "Step response", partial(plot.step_response, models))
        column(gains, "Frequency response", bode, timed=False)
        column(phases, "Its phase", partial(bode, phase=True), timed=False)
    return figure


def _wrap_label(ax: Axes, width: int, unit: str | None = None) -> None:
    """For a panel that is too low for a long name."""
    label = f"{ax.get_ylabel()} ({literal(unit)})" if unit else ax.get_ylabel()
    ax.set_ylabel(textwrap.fill(label, width, break_long_words=False))
