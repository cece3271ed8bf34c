"""Pictures of logs, runs, forecasts and their scores."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base import style
from .._base.style import BLUE, GREY, INK, RED, axes_or_new, channel, finish, literal, with_unit
from .._data import Table, as_data, by_name
from .._data.labels import numbered
from .._forecast.bands import Band
from .._models.model import KoopmanModel
from .._models.rollout import forecast
from .._models.starts import as_starts
from .._models.trials import as_log, first_rows
from .._scores.evaluate import PANELS, Evaluation, draw_panel
from .._sets.uncertainty_set import UncertaintySet
from ..systems import duffing_wells, grid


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
    colours = dict(zip(dict(pairs), cycle(style.COLOURS)))
    for use, part in pairs:
        data = as_data(part, None, f"part {use!r}", wide=True, gaps=True)
        states = data.state_names or numbered("x", data.runs[0].states.shape[1])
        names = states + data.input_names
        j, label = channel(column, names, "column"), literal(str(use))
        for run in data.runs:
            values = run.states[:, j] if j < len(states) else run.inputs[:, j - len(states)]
            time = (start + np.arange(len(values))) * (data.dt or 1)
            style.readings(ax, time, values, color=colours[use], linewidth=0.7, label=label)
            start += len(run.states)
    units, clock = (part.units, part.time_unit) if isinstance(part, Table) else ({}, "")
    style.time_axis(ax, 0, data.dt, clock)
    return finish(ax, ylabel=with_unit(names[j], units.get(names[j])))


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
    data = as_log(model, trajectories, inputs, "trajectories")
    j, history = channel(state, model.state_names, "state"), model.lifting.history
    starts = [
        (run, history + t)
        for run in data.runs
        for t in first_rows(model, run, steps)
        if not t % steps
    ]
    count, ahead = check.integer(count, "count"), steps + model.feedthrough
    starts = starts[max(len(starts) - count, 0) // 2 :][:count]
    if not starts:
        raise ValueError(f"a forecast needs a run of {history + steps + 1} rows; give fewer steps")
    ax, bands = axes_or_new(ax), []
    for k, (run, t) in enumerate(starts):
        x0, past = run.states[t - model.delays : t + 1], run.inputs[t - model.input_delays : t]
        band = models.predict(x0, steps, run.inputs[t : t + ahead], level, past_inputs=past)
        curves = np.stack([run.states[t : t + steps + 1], band.median, band.lower, band.upper])
        truth, median, *edges = (curves - band.median if errors else curves)[..., j]
        time = style.time_axis(ax, (k + 1) * steps + 1, model.dt)[k * steps :]
        style.readings(ax, time, truth, color=INK, linewidth=1, zorder=3, label="measured")
        ax.plot(time, median, color=BLUE, linewidth=1.2, label="forecast")
        ax.plot(time[0], truth[0], "o", color=BLUE, markersize=3.5, zorder=4, label="its start")
        bands.append((time, edges))
    limits = ax.get_ylim()
    for time, edges in bands:
        _shade(ax, time, edges, limits, color=BLUE, alpha=0.25, label=f"{100 * level:g}% band")
    name = literal(model.state_names[j])
    return finish(ax, ylabel=f"error of {name}" if errors else name, xmargin=0.01)


def _shade(ax: Axes, time: np.ndarray, edges: Any, limits: Any, **fill: Any) -> None:
    """A band, which is cut off far outside ``limits``, since it may be infinite."""
    reach = 3 * np.ptp(limits)
    shown = np.clip(edges, limits[0] - reach, limits[1] + reach)
    ax.fill_between(time, *shown, linewidth=0, **fill)


def fan(
    band: Band | list[Band],
    ax: Axes | None = None,
    *,
    state: int | str = 0,
    measured: ArrayLike | None = None,
) -> Axes:
    """One state's forecast: the median, the band or nested bands, and the worst-case envelope.

    The envelope ends where the first run diverges.

    Parameters
    ----------
    band
        From `UncertaintySet.predict`, for one start.
    ax
        By default new axes.
    state
        Its name or number.
    measured
        The states that really followed, from the start on.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> bands = ks.sample(0.9 * np.eye(2), 50, seed=0).predict([1, 2], 10, level=[0.5, 0.9])
    >>> ks.plot.fan(bands, state=1).get_ylabel()
    'x1'
    """
    bands = list(band) if isinstance(band, list | tuple) else [band]
    if not bands or not all(isinstance(item, Band) for item in bands):
        raise TypeError(f"band must come from UncertaintySet.predict, not {band!r}")
    bands.sort(key=lambda item: -item.level)
    widest, names = bands[0], bands[0].state_names
    if any(item.median.shape != widest.median.shape[-2:] for item in bands):
        raise ValueError("band holds many starts or lengths, and a fan shows one; pass band[k]")
    j, ax = channel(state, names, "state"), axes_or_new(ax)
    time, truth = style.time_axis(ax, len(widest.median), widest.dt), np.empty(0)
    if measured is not None:
        if np.ndim(measured) > 1:  # a table need hold only the column that is shown
            measured = by_name(measured, names, "measured", fill=np.nan)
        truth = check.real_array(measured, "measured", finite=False)
        if truth.ndim not in (1, 2) or truth.shape[1:] not in ((), (len(names),)):
            raise ValueError(f"measured has shape {truth.shape}, not (T,) or (T, {len(names)})")
        truth = (truth[:, j] if truth.ndim == 2 else truth)[: len(time)]
    values = np.concatenate([widest.lower[:, j], widest.median[:, j], widest.upper[:, j], truth])
    values = values[np.isfinite(values)]
    margin = 0.2 * np.ptp(values) or 1.0
    limits = values.min() - margin, values.max() + margin

    edges, finite = (widest.minimum[:, j], widest.maximum[:, j]), np.isfinite(widest.maximum[:, j])
    _shade(ax, time, edges, limits, where=finite, color=GREY, alpha=0.2, label="envelope")
    for k, item in enumerate(bands):
        edges, label = (item.lower[:, j], item.upper[:, j]), f"{100 * item.level:g}% band"
        _shade(ax, time, edges, limits, color=BLUE, alpha=min(0.25 + 0.1 * k, 0.6), label=label)
    ax.plot(time, widest.median[:, j], color=BLUE, label="median")
    if len(truth):
        marks = "." if np.isnan(truth).any() else "--"  # a line would hide a lone reading
        ax.plot(time[: len(truth)], truth, marks, color=INK, linewidth=1.2, label="measured")
    finish(ax, ylabel=literal(names[j]), ylim=limits)
    if widest.diverged and (legend := ax.get_legend()):
        legend.set_title(f"{widest.diverged} runs diverged")
    return ax


def phase_portrait(
    source: Any,
    ax: Axes | None = None,
    *,
    starts: ArrayLike | None = None,
    steps: int = 800,
    basins: ArrayLike | None = None,
) -> Axes:
    """Runs in the plane of the first two states, coloured by the basin that each ends in.

    Parameters
    ----------
    source
        Runs (runs, T, states), or a model or system to run.
    ax
        By default new axes.
    starts, steps
        Where a model or system starts, by default `systems.grid`, and how long it runs.
    basins
        A label for each run: negative is red, positive is blue, and 0 or NaN is grey. By default
        they are Duffing's two wells.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ks.plot.phase_portrait(ks.systems.Duffing(), starts=[[1, 1], [-1, 1]], steps=100)
    """
    if hasattr(source, "simulate"):
        starts = by_name(starts, getattr(source, "state_names", ()), "starts")
        points = grid() if starts is None else check.real_array(starts, "starts")
        if isinstance(source, KoopmanModel):
            source = [forecast(source, as_starts(source, x, steps))[0] for x in points]
        else:
            source = source.simulate(points, steps)
    paths = check.real_array(source, "source", finite=False)
    paths = paths[None] if paths.ndim == 2 else paths
    if paths.ndim != 3 or paths.shape[2] < 2 or not paths.size:
        raise ValueError(f"source gives runs of shape {paths.shape}, not (runs, T, 2 or more)")
    labels = duffing_wells(paths[:, -1]) if basins is None else np.asarray(basins, dtype=float)
    if labels.shape != paths.shape[:1]:
        raise ValueError(f"basins has shape {labels.shape}; give a label for each of the runs")

    ax, paths = axes_or_new(ax), paths[..., :2]
    colors = [RED if label < 0 else BLUE if label > 0 else GREY for label in labels]
    ax.add_collection(LineCollection(list(paths), colors=colors, linewidths=0.5, alpha=0.6))
    tame = paths[np.abs(paths).max(axis=(1, 2)) < 100 * np.abs(paths[:, 0]).max()]
    seen = np.concatenate([tame.reshape(-1, 2), paths[:, 0]])
    ax.set(xlabel="x", ylabel="y")
    ax.dataLim.set_points(np.array([np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)]))
    ax.autoscale_view()
    return ax


def evaluation(result: Evaluation, ax: Axes | None = None, *, panel: str = "error") -> Axes:
    """One panel of `Evaluation.plot`.

    Parameters
    ----------
    result
        From `evaluate`.
    ax
        By default new axes.
    panel
        "error" by step, or for a set "coverage" by step or by "amplitude".

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> result = ks.evaluate(ks.KoopmanModel([[0.5]]), np.ones(10), steps=2)
    >>> ks.plot.evaluation(result).get_xlabel()
    'steps ahead'
    """
    if not isinstance(result, Evaluation):
        raise TypeError(f"result must come from koopset.evaluate, not {result!r}")
    if check.choice(panel, "panel", PANELS) != "error" and result.coverage is None:
        raise ValueError(f"panel {panel!r} shows bands, and a model has none; evaluate a set")
    return draw_panel(result, axes_or_new(ax), panel)
