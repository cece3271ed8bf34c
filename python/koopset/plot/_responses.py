"""How a model's state answers its inputs, with the spread over a set."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base import checks as check
from .._base import style
from .._base.style import COLOURS, axes_or_new, channel, finish, literal
from .._linear.system import LinearSystem
from .._models.linearisation import linearise
from .._models.model import KoopmanModel
from .._scores.spectrum import LogMoments, frequency_grid, kept_runs
from .._sets.uncertainty_set import UncertaintySet
from ..control._scenarios import as_scenarios

_MOST_MODELS, _FEWEST_MODELS = 300, 20
_WORK = 3 * 10**6  # in models × order³, for each frequency
_QUANTILES, _BAND = (0.05, 0.95), "90% of the set"
_ERRORS = 2  # standard errors on each side of the log's estimate


def _systems(
    models: Any, state: int | str, input: int | str | None
) -> tuple[KoopmanModel, LinearSystem, int, list[int]]:
    """The nominal model, a stack of it and then of the set's models, and the channels drawn."""
    if not isinstance(models, KoopmanModel | UncertaintySet):
        raise TypeError(f"models must be a set or a KoopmanModel, not {type(models).__name__}")
    model = models if isinstance(models, KoopmanModel) else models.model
    plants = as_scenarios(model).plants
    if isinstance(models, UncertaintySet):
        some = np.random.default_rng(0).permutation(len(models))[:_MOST_MODELS]
        plants = np.concatenate([plants, models[some].plants])
    j, inputs = channel(state, model.state_names, "state"), [*range(model.n_inputs)][: len(COLOURS)]
    if input is not None:
        inputs = [channel(input, model.input_names, "input")]
    return model, linearise(model, plants).part([j], inputs), j, inputs


def _draw_nominal(
    ax: Axes, x: np.ndarray, curves: np.ndarray, names: list[str]
) -> np.ndarray | None:
    """``curves`` is (models, points, inputs). Returns the edges of any set's, after the first."""
    for curve, name, colour in zip(curves[0].T, names, COLOURS, strict=False):
        ax.plot(x, curve, color=colour, label=f"from {literal(name)}")
    ax.margins(x=0, y=0.1)
    finite = np.nan_to_num(curves[1:], nan=1e300).clip(-1e300, 1e300)
    return np.quantile(finite, _QUANTILES, axis=0) if len(finite) else None


def _draw_bands(ax: Axes, x: np.ndarray, edges: np.ndarray, label: str) -> None:
    """NaN leaves a band out. A few unstable models must not flatten the picture."""
    low, high = ax.get_ylim()
    limits = (low / 5, high * 5) if ax.get_yscale() == "log" else (2 * low - high, 2 * high - low)
    for pair, colour in zip(edges.clip(*limits).T, COLOURS, strict=False):
        ax.fill_between(x, *pair.T, color=colour, alpha=0.22, linewidth=0, label=label)
    ax.set_ylim(*np.clip(ax.get_ylim(), *limits))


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
    model, systems, j, inputs = _systems(models, state, input)
    if steps is None:
        rate = np.log(systems[0].radius().clip(1e-3))
        horizon = getattr(getattr(models, "origin", None), "steps", 100)
        steps = int(np.clip((3 if rate > 0 else 5) / max(abs(rate), 1e-9), 20, 10 * horizon))
    steps, ax = check.integer(steps, "steps", 1, 10**5), axes_or_new(ax)
    time, rise = style.time_axis(ax, steps + 1, model.dt), np.ones((steps + 1, 1))
    curves = np.dstack([systems.part(inputs=[k]).simulate(rise) for k in range(len(inputs))])
    edges = _draw_nominal(ax, time, curves, [model.input_names[k] for k in inputs])
    if edges is not None:
        _draw_bands(ax, time, edges, _BAND)
    return finish(ax, ylabel=f"change of {literal(model.state_names[j])}")


def frequency_response(
    models: UncertaintySet | KoopmanModel,
    ax: Axes | None = None,
    *,
    state: int | str = 0,
    input: int | str | None = None,
    phase: bool = False,
) -> Axes:
    """The gain from an input to one state by frequency, beside the log's own estimate of it.

    The line is |C (zI − K)⁻¹ B| at z = exp(2πi f dt), up to the Nyquist frequency. A nonlinear
    model is linearised over its data. The dots are the spectral estimate from the fitted log, which
    owes nothing to the model's form, and holds under feedback too.

    A set's band holds 90% of its models, and is widened to hold that estimate within two standard
    errors. The dots and the band are left out where the log says nothing. For a model that keeps no
    log, the band only shows the set.

    Parameters
    ----------
    models, ax, state, input
        As in `step_response`.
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
    model, systems, j, inputs = _systems(models, state, input)
    systems = systems[: 1 + max(_WORK // max(systems.order, 1) ** 3, _FEWEST_MODELS)]
    radians, ax = frequency_grid(systems[0]), axes_or_new(ax)
    x, response = radians / (2 * np.pi * (model.dt or 1)), systems.response(radians)[:, :, 0]
    own = np.unwrap(np.angle(response[0]), axis=0)

    def shown(values: np.ndarray) -> np.ndarray:
        return np.degrees(own + np.angle(values * response[0].conj())) if phase else np.abs(values)

    ax.set(xscale="log", yscale="linear" if phase or not response[0].any() else "log")
    edges = _draw_nominal(ax, x, shown(response), [model.input_names[k] for k in inputs])
    if moments := LogMoments.of_fit(model):
        known = moments.plant(model.feedthrough).known_response(radians)
        estimate, error = (part[:, j, inputs] for part in known)
        dots, reach = shown(estimate), _ERRORS * error
        for some, colour in zip(dots[::3].T, COLOURS, strict=False):
            ax.plot(x[::3], some, "o", color=colour, markersize=3, mfc="none", label="the log")
        if edges is not None:
            reach = np.degrees(np.arcsin(reach / np.abs(estimate))) if phase else reach
            edges = np.array(
                [np.minimum(edges[0], dots - reach), np.maximum(edges[1], dots + reach)]
            )
            _draw_bands(ax, x, edges, "set and log")
    elif edges is not None and not kept_runs(model):
        _draw_bands(ax, x, edges, _BAND)
    name = literal(model.state_names[j])
    ylabel = f"phase of {name} (°)" if phase else f"gain to {name}"
    return finish(ax, xlabel=style.frequency_label(model.dt), ylabel=ylabel)
