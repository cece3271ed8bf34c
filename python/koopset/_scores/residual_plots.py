"""The pictures of a test of residuals."""

from typing import Protocol

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.style import COLOURS, GREY, PAGE, heading, legend, literal, new_figure

_MOST_STATES, _MOST_INPUTS = 3, 2


class Tested(Protocol):
    @property
    def errors(self) -> np.ndarray: ...
    @property
    def autocorrelation(self) -> np.ndarray: ...
    @property
    def input_correlation(self) -> np.ndarray: ...
    @property
    def bound(self) -> np.ndarray: ...
    @property
    def input_bound(self) -> np.ndarray: ...
    @property
    def state_names(self) -> tuple[str, ...]: ...
    @property
    def input_names(self) -> tuple[str, ...]: ...
    @property
    def verdict(self) -> str: ...


def correlations(ax: Axes, curves: dict[str, np.ndarray], bound: float) -> None:
    """Each curve begins at lag 1."""
    ax.axhspan(-bound, bound, color=GREY, alpha=0.3, linewidth=0, label="99% by chance")
    for colour, (label, values) in zip(COLOURS, curves.items(), strict=False):
        lags = np.arange(1, len(values) + 1)
        ax.plot(lags, values, ".-", color=colour, linewidth=0.7, label=literal(label))
    ax.set(xlabel="lag (steps)", ylabel="correlation")
    legend(ax, ncols=3)


def page(result: Tested) -> Figure:
    states, inputs = result.state_names[:_MOST_STATES], result.input_names[:_MOST_INPUTS]
    with rc_context(PAGE):
        figure = new_figure((10.5, 0.6 + 2.4 * len(states)))
        grid = figure.subplots(len(states), 3 if inputs else 2, squeeze=False)
        for j, (name, axes) in enumerate(zip(states, grid, strict=True)):
            read = np.flatnonzero(np.isfinite(result.errors[:, j]))
            axes[0].plot(read, result.errors[read, j], color=COLOURS[0], linewidth=0.5)
            axes[0].set(xlabel="row", ylabel=f"error of {literal(name)}")
            correlations(axes[1], {name: result.autocorrelation[:, j]}, result.bound[j])
            if inputs:
                curves = dict(zip(inputs, result.input_correlation[:, j].T, strict=False))
                correlations(axes[2], curves, result.input_bound[j].max())
        titles = "One-step errors", "With their own past", "With past inputs"
        for ax, title in zip(grid[0], titles, strict=False):
            heading(ax, title)
        figure.suptitle(literal(result.verdict[0].upper() + result.verdict[1:]), wrap=True)
    return figure
