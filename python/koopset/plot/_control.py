"""Pictures of a closed-loop run, and of a gain over its set beside nominal LQR."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base import style
from .._base.style import BLUE, GREY, INK, RED, axes_or_new, channel, finish, literal
from ..control import ClosedLoop, Feedback

_MOST_PANELS, _MOST_LINES, _MOST_STEPS = 12, 60, 2000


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
    panels, rows = _panels(axes, len(names)), np.arange(len(run.states))
    time, line = rows * (run.dt or 1), {"label": label, **line}
    shown = [(k, ax) for k, ax in enumerate(panels) if ax is not None]
    for k, ax in shown:
        if k < states:
            sides, j, drawstyle = run.state_bounds, k, "default"
            ax.plot(time, run.states[:, j], **line)
            _guide(ax, time, run.reference[:, j], "reference", color=INK, linestyle=":")
        else:
            sides, j, drawstyle = run.input_bounds, k - states, "steps-post"
            u, soft = run.inputs[:, j], run.used_slack
            (drawn,) = ax.plot(time, np.append(u, u[-1]), **{"drawstyle": drawstyle, **line})
            ax.plot(time[:-1][soft], u[soft], ".", color=drawn.get_color(), alpha=drawn.get_alpha())
        for side in sides:
            bound = np.atleast_2d(side)[:, j].take(rows, mode="clip")
            if np.isfinite(bound).any():
                bound = np.where(np.isfinite(bound), bound, np.nan)
                _guide(ax, time, bound, "bound", color=RED, linestyle="--", drawstyle=drawstyle)
        ax.set(ylabel=literal(names[k]), xmargin=0)
    shown[-1][1].set_xlabel("time" if run.dt else "step")
    shown[0][1].legend(frameon=False, fontsize="small")
    return panels


def _panels(axes: Any, count: int) -> np.ndarray:
    if axes is None:
        if count > _MOST_PANELS:
            raise ValueError(
                f"run has {count} states and inputs, too many for one figure; "
                "pass axes, with None for each that you leave out"
            )
        return style.new_figure((6.4, 1 + 1.5 * count)).subplots(count, sharex=True)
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


def _guide(ax: Axes, time: np.ndarray, values: np.ndarray, name: str, **line: Any) -> None:
    """Draw a reference or a bound, unless an earlier run has. The legend names it once."""
    earlier = [drawn.get_xydata() for drawn in ax.lines if drawn.get_gid() == name]
    if not any(np.array_equal(points, np.column_stack([time, values])) for points in earlier):
        label = None if earlier else name
        ax.plot(time, values, gid=name, label=label, linewidth=1, zorder=3, **line)


def poles(feedback: Feedback, ax: Any = None) -> Axes:
    """The closed-loop poles of every model, under the robust gain and under nominal LQR.

    Parameters
    ----------
    feedback
        From `control.robust_lqr`.
    ax
        The axes to draw on. By default a new figure's.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = ks.KoopmanModel([[1.0, 0.1], [0.1, 1.0]], [0.0, 0.1])
    >>> ax = ks.plot.poles(ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0))
    """
    gains, ax = _gains(feedback), axes_or_new(ax)
    for nominal, color, label in gains:
        values = feedback.poles(nominal=nominal).ravel()
        ax.scatter(values.real, values.imag, 4, color, alpha=0.5, linewidths=0, label=label)
    limits = np.clip([ax.get_xlim(), ax.get_ylim()], -1.5, 1.5)
    style.unit_circle(ax)
    limits[0, 1] = max(limits[0, 1], 1.01)
    return finish(ax, markerscale=3, xlim=limits[0], ylim=limits[1])


def set_point_response(
    feedback: Feedback, ax: Any = None, *, state: int | str | None = None, steps: int | None = None
) -> Axes:
    """How a state follows a unit step of its set point, on up to 60 models, for both gains.

    Parameters
    ----------
    feedback
        From `control.robust_lqr`.
    ax
        The axes to draw on. By default a new figure's.
    state
        An index or a name. By default the state that best follows its own set point.
    steps
        By default until the typical loop has settled.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> model = ks.KoopmanModel([[1.0, 0.1], [0.1, 1.0]], [0.0, 0.1])
    >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
    >>> ax = ks.plot.set_point_response(feedback)
    """
    gains, model = _gains(feedback), feedback.model
    if state is None:
        origin, count = feedback.equilibrium()[0], min(model.n_states, 100)
        moves = (feedback.equilibrium(unit)[0] - origin for unit in np.eye(count, model.n_states))
        state = int(np.argmax([model.output_matrix[k] @ move for k, move in enumerate(moves)]))
    j, ax = channel(state, model.state_names, "state"), axes_or_new(ax)
    if steps is None:
        radius = np.clip(np.median(np.abs(feedback.poles()).max(axis=1)), 0.8, 1 - 4 / _MOST_STEPS)
        steps = int(4 / (1 - radius))
    step = np.eye(1, model.n_states, j)[0]
    for nominal, color, label in gains:
        runs = feedback.step_responses(step, steps, nominal=nominal)[:_MOST_LINES, :, j]
        runs, time = runs.clip(-1e6, 1e6), style.time_axis(ax, runs.shape[1], model.dt)
        ax.plot(time, runs.T, color=color, linewidth=0.7, alpha=0.5, label=label)
    ax.axhline(1, color=INK, linestyle=":", linewidth=1)
    low, high = np.nanquantile(runs, [0.01, 0.99])
    ax.set_ylim(min(low, 0) - 0.1, max(high, 1) + 0.6)
    return finish(ax, ylabel=literal(model.state_names[j]))


def _gains(feedback: Any) -> list[tuple[bool, str, str]]:
    if not isinstance(feedback, Feedback):
        raise TypeError(f"feedback must come from robust_lqr, not {type(feedback).__name__}")
    return [
        (True, GREY, f"nominal LQR, {feedback.nominal.share:.1%} stable"),
        (False, BLUE, f"robust gain, {feedback.robust.share:.1%} stable"),
    ]
