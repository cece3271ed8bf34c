"""Pictures of a set itself."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base.style import BLUE, GREY, RED, axes_or_new, finish, unit_circle
from .._sets.uncertainty_set import UncertaintySet


def _checked(models: Any, needs: str = "operators") -> Any:
    if not hasattr(models, needs) or not len(models):
        found = "an empty one" if hasattr(models, needs) else type(models).__name__
        raise TypeError(f"models must be a set from koopset.sample, not {found}")
    return models


def distances(models: Any, ax: Axes | None = None) -> Axes:
    """The distribution function of a set's distances, against that of their law if they have one.

    Parameters
    ----------
    models
        A set of models or of trajectories.
    ax
        The axes to draw on, or None for new ones.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = ks.plot.distances(ks.sample([[0.9, 0.2], [-0.2, 0.9]], 40, seed=0))
    """
    sampled, diagnostics = np.sort(_checked(models, "distances").distances), models.diagnostics
    ax, law = axes_or_new(ax), diagnostics.law_quantiles
    if np.isfinite(diagnostics.ks):
        ax.plot(law, np.linspace(0, 1, len(law)), color=GREY, linewidth=4, label="law")
    shares = np.arange(len(sampled) + 1) / len(sampled)
    ax.step([sampled[0], *sampled], shares, where="post", color=BLUE, label="samples")
    ax.set_xlim(0, 1.05 * np.fmax(sampled[-1], law[-2]) or 1)
    return finish(ax, xlabel="distance from the nominal", ylabel="share within that distance")


def eigenvalues(models: UncertaintySet, ax: Axes | None = None) -> Axes:
    """The cloud of a set's eigenvalues, with the nominal's and the unit circle.

    Parameters
    ----------
    models, ax
        As in `distances`, for a set of models.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = ks.plot.eigenvalues(ks.sample([[0.9, 0.2], [-0.2, 0.9]], 40, seed=0))
    """
    cloud = np.linalg.eigvals(_checked(models).operators).ravel()
    ax, own = axes_or_new(ax), np.linalg.eigvals(models.nominal)
    alpha = float(np.clip(1500 / len(cloud), 0.1, 0.7))
    ax.scatter(cloud.real, cloud.imag, 3, BLUE, alpha=alpha, linewidths=0, rasterized=True)
    ax.plot(own.real, own.imag, "+", color=RED, label="nominal")
    unit_circle(ax, label="unit circle")
    return finish(
        ax, xlim=_span(cloud.real, own.real, 0.002), ylim=_span(cloud.imag, own.imag, 0.002)
    )


def _span(values: np.ndarray, include: Any, tail: float) -> tuple[float, float]:
    """Axis limits that a few outliers cannot stretch."""
    ends = np.append(np.quantile(values, [tail, 1 - tail]) if len(values) else [], include)
    margin = 0.1 * np.ptp(ends) or 0.1
    return ends.min() - margin, ends.max() + margin


def _logarithms(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Trace and determinant of log K, for those operators that have a real logarithm."""
    values = np.linalg.eigvals(operators).astype(complex)
    logs = np.log(values[((values.imag != 0) | (values.real > 0)).all(axis=1)])
    return logs.sum(axis=1).real, logs.prod(axis=1).real


def _draw_regions(ax: Axes, left: float, right: float, bottom: float, top: float) -> None:
    text: dict[str, Any] = {"fontsize": 7, "color": "#5f6368"}
    ax.fill_between([left, right], bottom, 0, color="#f1f1f1", linewidth=0)
    ax.text(right, bottom, "saddle ", ha="right", va="bottom", **text)
    for end, kind, outer, inner, dark, light in (
        (left, "sink", "left", "right", "#d9e7f6", "#edf3fb"),
        (right, "source", "right", "left", "#f8dfd9", "#fcf0ed"),
    ):
        x = np.linspace(0, end, 200)
        parabola = np.minimum(x**2 / 4, top)
        ax.fill_between(x, 0, parabola, color=dark, linewidth=0)
        ax.fill_between(x, parabola, top, color=light, linewidth=0)
        ax.plot(x, x**2 / 4, color=GREY, linewidth=0.8)
        ax.text(end, 0, f" nodal \n {kind} ", ha=outer, va="bottom", **text)
        ax.text(0, top - 0.02 * (top - bottom), f" spiral \n {kind} ", ha=inner, va="top", **text)
    ax.plot([0, 0], [0, top], [left, right], [0, 0], color=GREY, linewidth=0.8)


def trace_determinant(models: UncertaintySet, ax: Axes | None = None) -> Axes:
    """The trace and determinant of log K for 2×2 models, over the regions of the plane.

    Models with no real logarithm are counted in the legend and left out.

    Parameters
    ----------
    models, ax
        As in `distances`, for a set of 2×2 models.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = ks.plot.trace_determinant(ks.sample([[0.9, 0.2], [-0.2, 0.9]], 40, seed=0))
    """
    if _checked(models).nominal.shape != (2, 2):
        raise ValueError(f"this plot needs 2x2 operators, not shape {models.nominal.shape}")
    ax = axes_or_new(ax)
    trace, determinant = _logarithms(models.operators)
    own = _logarithms(models.nominal[None])
    left, right = _span(trace, [*own[0], -2, 2], 0.01)
    bottom, top = _span(determinant, [*(own[1] + 1), -1.5, 1], 0.01)
    _draw_regions(ax, left, right, bottom, top)
    missing = len(models) - len(trace)
    label = f"samples ({missing} have no real log)" if missing else "samples"
    ax.scatter(trace, determinant, 5, BLUE, alpha=0.5, linewidths=0, label=label)
    ax.plot(*own, "+", color=RED, markersize=9, markeredgewidth=0.9, label="nominal")
    return finish(ax, xlim=(left, right), ylim=(bottom, top), xlabel="tr log K", ylabel="det log K")
