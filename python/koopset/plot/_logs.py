"""Pictures of measured data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._data import as_data
from .._tables import Table
from ._style import COLOURS, axes_or_new, channel, legend, literal, with_unit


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
        data = as_data(part, None, f"part {use!r}", wide=True)
        states = data.state_names or tuple(f"x{k}" for k in range(data.runs[0].states.shape[1]))
        names = states + data.input_names
        j = channel(column, names, "column")
        for run in data.runs:
            values = run.states[:, j] if j < len(states) else run.inputs[:, j - len(states)]
            time = (start + np.arange(len(values))) * (data.dt or 1)
            label = None if use in colours else literal(str(use))
            colour = colours.setdefault(use, COLOURS[len(colours) % len(COLOURS)])
            ax.plot(time, values, color=colour, linewidth=0.7, label=label)
            start += len(run.states)
    units, clock = (part.units, part.time_unit) if isinstance(part, Table) else ({}, "")
    ax.set_xlabel(with_unit("time", clock) if data.dt else "step")
    ax.set_ylabel(with_unit(names[j], units.get(names[j])))
    ax.margins(x=0)
    for line in legend(ax, ncols=6).get_lines():
        line.set_linewidth(2)
    return ax
