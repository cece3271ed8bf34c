"""What the plots share."""

from typing import Any

from matplotlib.axes import Axes

BLUE, RED, GREY, INK = "#2563a8", "#c8452f", "#9aa0a6", "#202124"


def axes_or_new(ax: Any) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def literal(name: str) -> str:
    """A column's name, safe from matplotlib's reading of $...$ as mathematics."""
    return name.replace("$", r"\$")
