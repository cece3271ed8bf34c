"""Pictures of runs, forecasts and their scores."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base.style import BLUE, GREY, INK, RED, axes_or_new, channel, legend, literal
from .._data import by_name
from .._forecast.bands import Band
from .._models.model import KoopmanModel
from .._models.rollout import forecast
from .._scores.evaluation import Evaluation
from .._scores.evaluation_plot import PANELS, draw_panel
from ..systems import duffing_wells, grid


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
    j = channel(state, names, "state")
    ax, time = axes_or_new(ax), np.arange(len(widest.median)) * (widest.dt or 1)

    shown = [widest.lower[:, j], widest.median[:, j], widest.upper[:, j]]
    if measured is not None:
        truth = check.real_array(_labelled(measured, names), "measured", finite=False)
        if truth.ndim not in (1, 2) or truth.shape[1:] not in ((), (len(names),)):
            raise ValueError(f"measured has shape {truth.shape}, not (T,) or (T, {len(names)})")
        shown.append((truth[:, j] if truth.ndim == 2 else truth)[: len(time)])
    values = np.concatenate(shown)
    values = values[np.isfinite(values)]
    margin = 0.2 * np.ptp(values) or 1.0
    bottom, top = values.min() - margin, values.max() + margin

    def clipped(edge: np.ndarray) -> np.ndarray:  # an infinite band runs off the axes
        return np.clip(edge[:, j], bottom - margin, top + margin)

    least, most = clipped(widest.minimum), clipped(widest.maximum)
    finite = list(np.isfinite(widest.maximum[:, j]))
    ax.fill_between(time, least, most, finite, color=GREY, alpha=0.2, linewidth=0, label="envelope")
    for k, item in enumerate(bands):
        lower, upper, label = (
            clipped(item.lower),
            clipped(item.upper),
            f"{100 * item.level:g}% band",
        )
        alpha = min(0.25 + 0.1 * k, 0.6)
        ax.fill_between(time, lower, upper, color=BLUE, alpha=alpha, linewidth=0, label=label)
    ax.plot(time, widest.median[:, j], color=BLUE, label="median")
    if measured is not None:
        style = "." if np.isnan(shown[3]).any() else "--"  # a line would hide a lone reading
        ax.plot(time[: len(shown[3])], shown[3], style, color=INK, linewidth=1.2, label="measured")
    ax.set(xlabel="time" if widest.dt else "step", ylabel=literal(names[j]), ylim=(bottom, top))
    ax.margins(x=0)
    title = f"{widest.diverged} runs diverged" if widest.diverged else None
    legend(ax, title=title)
    return ax


def _labelled(measured: Any, names: tuple[str, ...]) -> Any:
    """A table's columns are found by name, and it need hold only the one that is shown."""
    return by_name(measured, names, "measured", fill=np.nan) if np.ndim(measured) > 1 else measured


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
            runs = [
                forecast(source, source.operator[None], None, x, steps, None)[0] for x in points
            ]
        else:
            runs = source.simulate(points, steps)
        source = runs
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
