"""What plots and printouts share. Importing it does not import matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import checks as check

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, RED, GREY, INK = "#2563a8", "#c8452f", "#9aa0a6", "#202124"
AMBER, GREEN = "#d98a1f", "#2e8b57"
COLOURS = (BLUE, AMBER, GREEN, "#8456b0", RED, "#1c9aa8")
_SECONDS = ("s", "sec", "second", "seconds")


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first column is set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )


def labelled(paragraphs: dict[str, str], indent: int = 9, width: int = 10**6) -> str:
    """Each hangs from its label."""
    fill = textwrap.TextWrapper(width, subsequent_indent=indent * " ").fill
    return "\n".join(fill(label.ljust(indent) + text) for label, text in paragraphs.items())


def page_style() -> Any:
    """The context in which a figure of many panels is drawn."""
    from matplotlib import rc_context

    return rc_context({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """One of pyplot's, so that a notebook or ``plt.show()`` shows it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def axes_or_new(ax: Any) -> Axes:
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax or new_figure().add_subplot()


def literal(name: str) -> str:
    """A column's name, safe from matplotlib's reading of $...$ as mathematics."""
    return name.replace("$", r"\$")


def finish(ax: Axes, title: str = "", markerscale: float = 1, **properties: Any) -> Axes:
    """Set the axes' properties, and name each label once in a legend under them."""
    from matplotlib.transforms import offset_copy

    panel: Any = ax.figure  # a figure, or a part of one
    handles, labels = ax.get_legend_handles_labels()
    named = {label: handles[labels.index(label)] for label in labels}
    legend = ax.legend(
        named.values(),
        named,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, panel.figure, y=-32, units="points"),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
        ncols=4 if len(named) == 4 else 3,
        columnspacing=1.2,
        handlelength=1.4,
        markerscale=markerscale,
    )
    for line in legend.get_lines():  # a thin one hides its colour
        line.set_linewidth(1.5)
    if title:
        heading(ax, title)
    ax.set(**properties)
    return ax


def heading(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", weight="bold", size=10)


def with_unit(name: str, unit: str | None) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def time_axis(ax: Axes, count: int, dt: float | None, unit: str = "") -> np.ndarray:
    """Label the x axis, and return the times of so many rows."""
    ax.set(xlabel=with_unit("time", unit) if dt else "step", xmargin=0)
    return np.arange(count) * (dt or 1)


def frequency_label(dt: float | None, time_unit: str = "") -> str:
    if not (dt and time_unit):
        return "frequency (cycles per unit of time)" if dt else "cycles per step"
    return with_unit("frequency", "Hz" if time_unit.lower() in _SECONDS else f"1/{time_unit}")


def readings(ax: Axes, time: np.ndarray, values: np.ndarray, **line: Any) -> None:
    """One line through those that were not lost."""
    read = np.isfinite(values)
    ax.plot(time[read], values[read], **line)


def unit_circle(ax: Axes, **line: Any) -> np.ndarray:
    """Draw it, label the complex plane, and return its points."""
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 1441))
    ax.plot(circle.real, circle.imag, color=INK, linewidth=0.7, **line)
    ax.set(xlabel="real part", ylabel="imaginary part")
    return circle


def channel(key: int | str, names: tuple[str, ...], what: str) -> int:
    """The number of a channel that is given by name or number."""
    if isinstance(key, str):
        return names.index(check.choice(key, what, names))
    return check.integer(key, what, 0, len(names) - 1)
