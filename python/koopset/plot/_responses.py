"""How a model's state answers its inputs, with the spread over a set."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base import checks as check
from .._base.style import COLOURS, axes_or_new, channel, legend, literal
from .._models.model import KoopmanModel
from .._sets.uncertainty_set import UncertaintySet
from ._linear import Equations

_MOST_MODELS = 300
_LEVEL = 0.9


def _equations(models: Any, state: int | str) -> tuple[KoopmanModel, Equations, str]:
    """The nominal model, its equations followed by those of the set, and the state's name."""
    if not isinstance(models, KoopmanModel | UncertaintySet):
        raise TypeError(f"models must be a set or a KoopmanModel, not {type(models).__name__}")
    model = models if isinstance(models, KoopmanModel) else models.model
    if model.input_matrix is None or model.lifting.forcing:
        raise ValueError(
            "a response needs a model that is linear in its inputs; fit it with inputs="
        )
    plants = np.hstack([model.operator, model.input_matrix])[None]
    if isinstance(models, UncertaintySet) and models.input_matrices is not None:
        some = np.random.default_rng(0).permutation(len(models))[:_MOST_MODELS]
        drawn = np.concatenate([models.operators[some], models.input_matrices[some]], axis=2)
        plants = np.concatenate([plants, drawn])
    j = channel(state, model.state_names, "state")
    return model, Equations.of(model, plants, j), literal(model.state_names[j])


def _draw(ax: Axes, x: np.ndarray, curves: np.ndarray, names: tuple[str, ...], input: Any) -> None:
    """``curves`` is (models, points, inputs), the nominal's first."""
    chosen = (
        range(min(len(names), len(COLOURS))) if input is None else [channel(input, names, "input")]
    )
    for k, colour in zip(chosen, COLOURS, strict=False):
        ax.plot(x, curves[0, :, k], color=colour, label=f"from {literal(names[k])}")
    ax.margins(x=0, y=0.1)
    if len(curves) > 1:
        bottom, top = ax.get_ylim()
        if ax.get_yscale() == "log":
            bottom, top = bottom / 5, top * 5
        else:  # a few unstable models must not flatten the picture
            bottom, top = 2 * bottom - top, 2 * top - bottom
        tails = [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2]
        edges = np.quantile(
            np.nan_to_num(curves[1:], nan=1e300).clip(-1e300, 1e300), tails, axis=0
        ).clip(bottom, top)
        for k, colour in zip(chosen, COLOURS, strict=False):
            label = f"{_LEVEL:.0%} of the set" if k == chosen[0] else None
            ax.fill_between(x, *edges[:, :, k], color=colour, alpha=0.22, linewidth=0, label=label)
        ax.set_ylim(max(bottom, ax.get_ylim()[0]), min(top, ax.get_ylim()[1]))
    legend(ax, ncols=3)


def step_response(
    models: UncertaintySet | KoopmanModel,
    ax: Axes | None = None,
    *,
    state: int | str = 0,
    input: int | str | None = None,
    steps: int | None = None,
) -> Axes:
    """The change of one state after an input rises by 1, and the band of 90% of a set's models.

    A nonlinear model is linearised at the mean of its data.

    Parameters
    ----------
    models
        A set or one model, with inputs.
    ax
        The axes to draw on, or None for new ones.
    state, input
        By name or number. By default the first six inputs are drawn.
    steps
        How long to follow it. By default until the nominal model settles, or has grown twentyfold,
        and for at most ten times the steps that a set was calibrated for.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = ks.plot.step_response(ks.KoopmanModel([[0.5]], [[1.0]]), steps=3)
    >>> ax.lines[0].get_ydata().tolist()
    [0.0, 1.0, 1.5, 1.75]
    """
    model, equations, name = _equations(models, state)
    if steps is None:
        rate = np.log(np.abs(equations.poles()).max().clip(1e-3))
        horizon = getattr(models, "settings", {}).get("calibration", {}).get("steps", 100)
        steps = int(np.clip((3 if rate > 0 else 5) / max(abs(rate), 1e-9), 20, 10 * horizon))
    steps, ax = check.integer(steps, "steps", 1, 10**5), axes_or_new(ax)
    _draw(
        ax, np.arange(steps + 1) * (model.dt or 1), equations.step(steps), model.input_names, input
    )
    ax.set(xlabel="time" if model.dt else "step", ylabel=f"change of {name}")
    return ax


def frequency_response(
    models: UncertaintySet | KoopmanModel,
    ax: Axes | None = None,
    *,
    state: int | str = 0,
    input: int | str | None = None,
    phase: bool = False,
) -> Axes:
    """The gain from an input to one state by frequency, and the band of 90% of a set's models.

    It is |C (zI − K)⁻¹ B| at z = exp(2πi f dt), up to the Nyquist frequency. A nonlinear model is
    linearised at the mean of its data.

    Parameters
    ----------
    models
        A set or one model, with inputs.
    ax
        The axes to draw on, or None for new ones.
    state, input
        By name or number. By default the first six inputs are drawn.
    phase
        Draw the phase, in degrees, in place of the gain.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = ks.plot.frequency_response(ks.KoopmanModel([[0.5]], [[3.0]]))
    >>> print(ax.lines[0].get_ydata()[-1].round(6))
    2.0
    """
    model, equations, name = _equations(models, state)
    poles = equations.poles().astype(complex)
    rates = np.log(poles[np.abs(poles) > 1e-6]) / (2 * np.pi)
    lowest = np.clip(np.abs(rates[np.abs(rates) > 1e-9]).min(initial=1) / 10, 1e-5, 5e-3)
    # A lightly damped peak would fall between the points of the grid.
    peaks = rates.imag[(rates.imag > lowest) & (rates.real > -1e-2) & (np.abs(rates.real) > 1e-9)]
    cycles = np.union1d(np.geomspace(lowest, 0.4999999, 200), peaks[peaks < 0.499])
    response, ax = equations.frequency(cycles), axes_or_new(ax)
    if phase:
        own = np.unwrap(np.angle(response[0]), axis=0)
        curves = np.degrees(own + np.angle(response * response[0].conj()))
    else:
        curves = np.abs(response)
    ax.set(xscale="log", yscale="linear" if phase or not curves[0].any() else "log")
    _draw(ax, cycles / (model.dt or 1), curves, model.input_names, input)
    ax.set_xlabel("frequency (cycles per unit of time)" if model.dt else "cycles per step")
    ax.set_ylabel(f"phase of {name} (°)" if phase else f"gain to {name}")
    return ax
