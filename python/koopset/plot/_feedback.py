"""Pictures of a gain over its set, beside nominal LQR."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base.style import BLUE, GREY, INK, axes_or_new, channel, legend, literal
from ..control import Feedback

_MOST_LINES = 60
_MOST_STEPS = 2000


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
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 1441))
    ax.plot(circle.real, circle.imag, color=INK, linewidth=0.8)
    limits[0, 1] = max(limits[0, 1], 1.01)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="real part", ylabel="imaginary part")
    legend(ax, markerscale=3)
    return ax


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
    index = _state(feedback, state)
    if steps is None:
        radius = np.clip(np.median(np.abs(feedback.poles()).max(axis=1)), 0.8, 1 - 4 / _MOST_STEPS)
        steps = int(4 / (1 - radius))
    step, ax = (np.arange(model.n_states) == index) * 1.0, axes_or_new(ax)
    for nominal, color, label in gains:
        runs = feedback.step_responses(step, steps, nominal=nominal)[:_MOST_LINES, :, index]
        time = np.arange(runs.shape[1]) * (model.dt or 1)
        lines = ax.plot(time, runs.T.clip(-1e6, 1e6), color=color, linewidth=0.7, alpha=0.5)
        lines[0].set_label(label)
    ax.axhline(1, color=INK, linestyle=":", linewidth=1)
    low, high = np.nanquantile(runs.clip(-1e6, 1e6), [0.01, 0.99])
    ax.set_ylim(min(low, 0) - 0.1, max(high, 1) + 0.6)
    ax.set(xlabel="time" if model.dt else "step", ylabel=literal(model.state_names[index]))
    ax.margins(x=0)
    legend(ax)
    return ax


def _gains(feedback: Any) -> list[tuple[bool, str, str]]:
    if not isinstance(feedback, Feedback):
        raise TypeError(f"feedback must come from robust_lqr, not {type(feedback).__name__}")
    return [
        (True, GREY, f"nominal LQR, {feedback.nominal.share:.1%} stable"),
        (False, BLUE, f"robust gain, {feedback.robust.share:.1%} stable"),
    ]


def _state(feedback: Feedback, state: Any) -> int:
    model = feedback.model
    if state is not None:
        return channel(state, model.state_names, "state")
    origin, count = feedback.equilibrium()[0], min(model.n_states, 100)
    moves = (feedback.equilibrium(unit)[0] - origin for unit in np.eye(count, model.n_states))
    return int(np.argmax([model.output_matrix[k] @ move for k, move in enumerate(moves)]))
