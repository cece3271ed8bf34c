"""A picture of a closed-loop run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base.style import INK, RED, literal
from ..control import ClosedLoop

_MOST_PANELS = 12


def closed_loop(run: ClosedLoop, axes: Any = None, *, label: str | None = None, **line: Any) -> Any:
    """A panel for each state and then each input, with the reference and the bounds.

    Dots on the inputs mark the steps whose plan used slack.

    Parameters
    ----------
    run
        What `koopset.control.simulate` returned.
    axes
        One for each panel, or None in place of a panel to leave it out.
    label
        The run's name in the legend.
    **line
        Passed to matplotlib's ``plot``.

    Returns
    -------
    numpy.ndarray
        The axes. Pass them back in to overlay another run.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.5]], [1.0])
    >>> run = ks.control.simulate(ks.control.MPC(model, 3, ks.control.Cost()), model, [1.0], 8)
    >>> [ax.get_ylabel() for ax in ks.plot.closed_loop(run)]
    ['x0', 'u0']
    """
    if not isinstance(run, ClosedLoop):
        raise TypeError(f"run must come from koopset.control.simulate, not {type(run).__name__}")
    names, states = run.state_names + run.input_names, len(run.state_names)
    panels = _panels(axes, len(names))
    time = np.arange(len(run.states)) * (run.dt or 1)
    bounds = np.concatenate(
        [_over_time(sides, len(time)) for sides in (run.state_bounds, run.input_bounds)]
    )
    shown = [(k, ax) for k, ax in enumerate(panels) if ax is not None]

    for k, ax in shown:
        if k < states:
            ax.plot(time, run.states[:, k], **{"label": label, **line})
            _guide(ax, time, run.reference[:, k], "reference", color=INK, linestyle=":")
        else:
            u, soft = run.inputs[:, k - states], run.used_slack
            style = {"label": label, "drawstyle": "steps-post", **line}
            (drawn,) = ax.plot(time, np.append(u, u[-1]), **style)
            ax.plot(time[:-1][soft], u[soft], ".", color=drawn.get_color(), alpha=drawn.get_alpha())
        drawstyle = "default" if k < states else "steps-post"
        for bound in bounds[k][~np.isnan(bounds[k]).all(axis=1)]:
            _guide(ax, time, bound, "bound", color=RED, linestyle="--", drawstyle=drawstyle)
        ax.set_ylabel(literal(names[k]))
        ax.margins(x=0)
    shown[-1][1].set_xlabel("time" if run.dt else "step")
    shown[0][1].legend(frameon=False, fontsize="small")
    return panels


def _over_time(sides: tuple[np.ndarray, np.ndarray], count: int) -> np.ndarray:
    """(channels, 2, count), and NaN where there is no bound."""
    rows = np.array([np.atleast_2d(side) for side in sides]).take(range(count), 1, mode="clip")
    return np.where(np.isfinite(rows), rows, np.nan).transpose(2, 0, 1)


def _panels(axes: Any, count: int) -> np.ndarray:
    if axes is None:
        if count > _MOST_PANELS:
            raise ValueError(
                f"run has {count} states and inputs, too many for one figure; "
                "pass axes, with None for each that you leave out"
            )
        import matplotlib.pyplot as plt

        size = (6.4, 1 + 1.5 * count)
        return plt.subplots(count, sharex=True, layout="constrained", figsize=size)[1]
    panels = np.array(axes, dtype=object).ravel()
    given = [ax for ax in panels if ax is not None]
    if not given or not all(isinstance(ax, Axes) for ax in given):
        raise TypeError(f"axes must hold matplotlib Axes, not {axes!r}")
    if len(panels) != count:
        raise ValueError(
            f"axes holds {len(panels)} panels, but run has {count} states and inputs; "
            "give one for each, or None to leave one out"
        )
    return panels


def _guide(ax: Axes, time: np.ndarray, values: np.ndarray, name: str, **style: Any) -> None:
    """Draw a reference or a bound, unless an earlier run has. The legend names it once."""
    earlier = [line for line in ax.lines if line.get_gid() == name]
    points = np.column_stack([time, values])
    if not any(np.array_equal(line.get_xydata(), points, equal_nan=True) for line in earlier):
        label = None if earlier else name
        ax.plot(time, values, gid=name, label=label, linewidth=1, zorder=3, **style)
