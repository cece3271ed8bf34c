"""The drawing of what `evaluate` found."""

from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._base.style import BLUE, GREY, INK, legend, literal

PANELS = ("error", "coverage", "amplitude")
_MOST_LINES = 6


class Drawable(Protocol):
    """What is drawn of an `Evaluation`."""

    @property
    def error(self) -> np.ndarray: ...
    @property
    def coverage(self) -> float | None: ...
    @property
    def constant(self) -> Any: ...
    @property
    def level(self) -> float: ...
    @property
    def dt(self) -> float | None: ...
    @property
    def state_names(self) -> tuple[str, ...]: ...


def draw_panel(result: Drawable, ax: Axes, panel: str) -> Axes:
    if panel == "amplitude":
        x = np.arange(1.0, 5)
        ax.set_xticks(x, ["lowest", "second", "third", "highest"])
        ax.set_xlabel("quarter of amplitudes")
    else:
        x = np.arange(1.0, len(result.error) + 1) * (result.dt or 1)
        ax.set_xlabel("time ahead" if result.dt else "steps ahead")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=not result.dt))
    marker = "o" if len(x) <= 10 else None
    if panel == "error":
        _error(result, ax, x, marker)
    else:
        name = "coverage_by_step" if panel == "coverage" else "coverage_by_amplitude"
        ax.axhline(result.level, color=INK, linestyle=":", linewidth=1)
        ax.plot(x, getattr(result, name), color=BLUE, marker=marker, label="this set", zorder=3)
        if result.constant:
            shares = getattr(result.constant, name)
            ax.plot(x, shares, color=GREY, marker=marker, label="constant width")
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        bottom = min(ax.get_ylim()[0], result.level - 0.15)
        ax.set(ylabel=f"coverage of the {100 * result.level:g}% band", ylim=(bottom, 1.01))
    legend(ax)
    return ax


def _error(result: Drawable, ax: Axes, x: np.ndarray, marker: str | None) -> None:
    names, error = result.state_names, result.error
    if len(names) > _MOST_LINES:
        names, error = (f"all {len(names)} states",), np.sqrt((error**2).mean(1, keepdims=True))
    for name, line in zip(names, error.T, strict=True):
        ax.plot(
            x, line, color=BLUE if len(names) == 1 else None, marker=marker, label=literal(name)
        )
    ax.set_ylabel("root mean square error")
    largest = error.max(axis=0)
    if 0 < 30 * largest.min() < largest.max() < np.inf:  # states in unlike units
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)


def overview(result: Drawable) -> Figure:
    """Every panel that the result has, side by side."""
    import matplotlib.pyplot as plt

    panels = PANELS[: 1 if result.coverage is None else None]
    figure = plt.figure(figsize=(4 * len(panels), 3.2), layout="constrained")
    for k, panel in enumerate(panels):
        draw_panel(result, figure.add_subplot(1, len(panels), k + 1), panel)
    return figure
