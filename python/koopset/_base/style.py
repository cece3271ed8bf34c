"""What the plots share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import offset_copy

from . import checks as check

BLUE, RED, GREY, INK = "#2563a8", "#c8452f", "#9aa0a6", "#202124"
AMBER, GREEN = "#d98a1f", "#2e8b57"
COLOURS = (BLUE, AMBER, GREEN, "#8456b0", RED, "#1c9aa8")
PAGE: Any = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_SECONDS = ("s", "sec", "second", "seconds")


def new_figure(size: tuple[float, float]) -> Figure:
    """One of pyplot's, so that a notebook or ``plt.show()`` shows it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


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


def legend(ax: Axes, **options: Any) -> Legend:
    """Under the axis label, where it covers neither the data nor a title."""
    panel: Any = ax.figure  # a figure, or a part of one
    under = offset_copy(ax.transAxes, panel.figure, y=-32, units="points")
    options = {
        "ncols": 4,
        "fontsize": "small",
        "columnspacing": 1.2,
        "handlelength": 1.4,
        **options,
    }
    return ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=under,
        borderaxespad=0,
        frameon=False,
        **options,
    )


def heading(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", weight="bold", size=10)


def with_unit(name: str, unit: str | None) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def frequency_label(dt: float | None, time_unit: str = "") -> str:
    if not (dt and time_unit):
        return "frequency (cycles per unit of time)" if dt else "cycles per step"
    return with_unit("frequency", "Hz" if time_unit.lower() in _SECONDS else f"1/{time_unit}")


def channel(key: int | str, names: tuple[str, ...], what: str) -> int:
    """The number of a channel that is given by name or number."""
    if isinstance(key, str):
        return names.index(check.choice(key, what, names))
    return check.integer(key, what, 0, len(names) - 1)
