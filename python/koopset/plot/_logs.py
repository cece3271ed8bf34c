"""Pictures of measured data, and of forecasts against it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base import checks as check
from .._base.style import BLUE, COLOURS, INK, axes_or_new, channel, legend, literal, with_unit
from .._data import Table, as_data
from .._sets.uncertainty_set import UncertaintySet


def split(
    parts: Mapping[str, Any] | Iterable[tuple[str, Any]],
    ax: Axes | None = None,
    *,
    column: int | str = 0,
) -> Axes:
    """One column of a log, with its parts end to end and a colour for each use.

    Parameters
    ----------
    parts
        The name and the data of each part, as a dict or, where names repeat, as pairs. The data
        is in any form that `edmd` takes.
    ax
        The axes to draw on, or None for new ones.
    column
        By name or number. A `Table`'s inputs follow its states.

    Returns
    -------
    Axes

    Examples
    --------
    >>> y = np.sin(np.arange(100) / 5)
    >>> ax = ks.plot.split({"fit": y[:70], "test": y[70:]})
    """
    pairs = list(parts.items() if isinstance(parts, Mapping) else parts)
    if not pairs or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise TypeError('parts must name each part, as in {"fit": early, "test": late}')
    ax, start = axes_or_new(ax), 0
    colours: dict[str, str] = {}
    for use, part in pairs:
        data = as_data(part, None, f"part {use!r}", wide=True, gaps=True)
        states = data.state_names or tuple(f"x{k}" for k in range(data.runs[0].states.shape[1]))
        names = states + data.input_names
        j = channel(column, names, "column")
        for run in data.runs:
            values = run.states[:, j] if j < len(states) else run.inputs[:, j - len(states)]
            time = (start + np.arange(len(values))) * (data.dt or 1)
            label = None if use in colours else literal(str(use))
            colour = colours.setdefault(use, COLOURS[len(colours) % len(COLOURS)])
            read = np.isfinite(values)
            ax.plot(time[read], values[read], color=colour, linewidth=0.7, label=label)
            start += len(run.states)
    units, clock = (part.units, part.time_unit) if isinstance(part, Table) else ({}, "")
    ax.set_xlabel(with_unit("time", clock) if data.dt else "step")
    ax.set_ylabel(with_unit(names[j], units.get(names[j])))
    ax.margins(x=0)
    for line in legend(ax, ncols=6).get_lines():
        line.set_linewidth(2)
    return ax


def forecasts(
    models: UncertaintySet,
    trajectories: Any,
    ax: Axes | None = None,
    *,
    inputs: Any = None,
    steps: int,
    state: int | str = 0,
    level: float = 0.9,
    count: int = 6,
    errors: bool = False,
) -> Axes:
    """Forecasts with their bands against a log, each starting where the last one ended.

    Parameters
    ----------
    models
        A set, usually from `calibrate`.
    trajectories, inputs
        A log in any form that `edmd` takes. The forecasts come from its middle.
    ax
        The axes to draw on, or None for new ones.
    steps, level, count
        The length of each forecast, the level of its band, and how many to draw at most.
    state
        By name or number.
    errors
        Subtract the forecast, to show a band that is thin beside the signal.

    Returns
    -------
    Axes

    Examples
    --------
    >>> y = np.sin(np.arange(100) / 5) + np.random.default_rng(0).normal(0, 0.01, 100)
    >>> models = ks.sample(ks.edmd(y, ks.Delays(1)), 40, seed=0)
    >>> ax = ks.plot.forecasts(models, y, steps=10)
    """
    if not isinstance(models, UncertaintySet):
        raise TypeError(f"models must be a set from koopset.calibrate, not {type(models).__name__}")
    model, steps = models.model, check.integer(steps, "steps")
    names, hidden = (model.state_names, model.input_names), model.order is not None
    data = as_data(trajectories, inputs, "trajectories", names, gaps=True)
    j, history = channel(state, model.state_names, "state"), model.lifting.history
    starts = [
        (run, t)
        for run in data.runs
        for t in range(
            history,
            min(len(run.states) - 1, len(run.inputs) - model.feedthrough) - steps + 1,
            steps,
        )
        if (np.any if hidden else np.all)(np.isfinite(run.states[t - model.delays : t + 1]))
    ]
    count = check.integer(count, "count")
    starts = starts[max(len(starts) - count, 0) // 2 :][:count]
    if not starts:
        raise ValueError(f"a forecast needs a run of {history + steps + 1} rows; give fewer steps")
    ax, edges = axes_or_new(ax), []
    times = (steps * np.arange(len(starts))[:, None] + np.arange(steps + 1)) * (model.dt or 1)
    for time, (run, t) in zip(times, starts, strict=True):
        x0, past = run.states[t - model.delays : t + 1], run.inputs[t - model.input_delays : t]
        planned = run.inputs[t : t + steps + model.feedthrough]
        band = models.predict(x0, steps, planned, level, past_inputs=past)
        curves = np.stack([run.states[t : t + steps + 1], band.median, band.lower, band.upper])[
            ..., j
        ]
        truth, median, *outer = curves - curves[1] if errors else curves
        edges.append(outer)
        read = np.isfinite(truth)
        ax.plot(time[read], truth[read], color=INK, linewidth=1, zorder=3, label="measured")
        ax.plot(time, median, color=BLUE, linewidth=1.2, label="forecast")
        ax.plot(time[0], truth[0], "o", color=BLUE, markersize=3.5, zorder=4, label="its start")
    bottom, top = ax.get_ylim()
    reach = 3 * (top - bottom)  # an infinite band runs off the axes
    for time, shown in zip(times, np.clip(edges, bottom - reach, top + reach), strict=True):
        label = f"{100 * level:g}% band"
        ax.fill_between(time, *shown, color=BLUE, alpha=0.25, linewidth=0, label=label)
    name = literal(model.state_names[j])
    ax.set(xlabel="time" if model.dt else "step", ylabel=f"error of {name}" if errors else name)
    ax.margins(x=0.01)
    legend(ax, handles=[*ax.lines[:3], ax.collections[0]])
    return ax
