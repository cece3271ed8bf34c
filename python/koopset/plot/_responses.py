"""How a model's state answers its inputs, with the spread over a set."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base import checks as check
from .._base.style import COLOURS, axes_or_new, channel, frequency_label, legend, literal
from .._linear.system import LinearSystem
from .._models.dynamics import plant
from .._models.linearisation import linearise
from .._models.model import KoopmanModel
from .._scores.spectrum import INFORMATIVE, LogMoments, kept_runs
from .._sets.uncertainty_set import UncertaintySet

_MOST_MODELS = 300
_WORK = 3 * 10**6  # in models × order³, for each frequency
_FEWEST_MODELS = 20
_LEVEL = 0.9
_ERRORS = 2  # standard errors on each side of the log's estimate


def _systems(models: Any, state: int | str) -> tuple[KoopmanModel, LinearSystem, int]:
    """The nominal model, a stack of it and then of the set's models, and the state's number."""
    if not isinstance(models, KoopmanModel | UncertaintySet):
        raise TypeError(f"models must be a set or a KoopmanModel, not {type(models).__name__}")
    model = models if isinstance(models, KoopmanModel) else models.model
    if model.input_matrix is None or model.lifting.forcing:
        raise ValueError(
            "a response needs a model that is linear in its inputs; fit it with inputs="
        )
    plants = plant(model)[None]
    if isinstance(models, UncertaintySet):
        some = np.random.default_rng(0).permutation(len(models))[:_MOST_MODELS]
        plants = np.concatenate([plants, models[some].plants])
    j = channel(state, model.state_names, "state")
    return model, linearise(model, plants).part([j]), j


def _inputs(model: KoopmanModel, input: int | str | None) -> dict[int, str]:
    """The colour of each input that is drawn."""
    chosen = (
        range(model.n_inputs) if input is None else [channel(input, model.input_names, "input")]
    )
    return dict(zip(chosen, COLOURS, strict=False))


def _edges(curves: np.ndarray) -> np.ndarray:
    """Of the set's curves, which follow the nominal's."""
    finite = np.nan_to_num(curves[1:], nan=1e300).clip(-1e300, 1e300)
    return np.quantile(finite, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0)


def _draw_curves(
    ax: Axes, x: np.ndarray, curves: np.ndarray, names: tuple[str, ...], colours: dict[int, str]
) -> None:
    for k, colour in colours.items():
        ax.plot(x, curves[:, k], color=colour, label=f"from {literal(names[k])}")
    ax.margins(x=0, y=0.1)


def _draw_bands(
    ax: Axes, x: np.ndarray, edges: np.ndarray, colours: dict[int, str], label: str | None
) -> None:
    """``edges`` is (2, points, inputs), and NaN where there is no band."""
    bottom, top = ax.get_ylim()
    if ax.get_yscale() == "log":
        bottom, top = bottom / 5, top * 5
    else:  # a few unstable models must not flatten the picture
        bottom, top = 2 * bottom - top, 2 * top - bottom
    for k, colour in colours.items():
        ax.fill_between(x, *edges[:, :, k], color=colour, alpha=0.22, linewidth=0, label=label)
        label = None
    ax.set_ylim(max(bottom, ax.get_ylim()[0]), min(top, ax.get_ylim()[1]))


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
    model, systems, j = _systems(models, state)
    if steps is None:
        rate = np.log(systems[0].radius().clip(1e-3))
        horizon = getattr(getattr(models, "origin", None), "steps", 100)
        steps = int(np.clip((3 if rate > 0 else 5) / max(abs(rate), 1e-9), 20, 10 * horizon))
    steps, ax = check.integer(steps, "steps", 1, 10**5), axes_or_new(ax)
    colours, time = _inputs(model, input), np.arange(steps + 1) * (model.dt or 1)
    curves = np.zeros((len(systems), steps + 1, model.n_inputs))
    for k in colours:
        curves[:, :, k] = systems.part(inputs=[k]).simulate(np.ones((steps + 1, 1)))[..., 0]
    _draw_curves(ax, time, curves[0], model.input_names, colours)
    if len(curves) > 1:
        reach = 4 * np.abs(ax.get_ylim()).max()
        _draw_bands(
            ax, time, _edges(curves).clip(-reach, reach), colours, f"{_LEVEL:.0%} of the set"
        )
    legend(ax, ncols=3)
    name = literal(model.state_names[j])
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
    """The gain from an input to one state by frequency, beside the log's own estimate of it.

    The line is |C (zI − K)⁻¹ B| at z = exp(2πi f dt), up to the Nyquist frequency. A nonlinear
    model is linearised over its data. The dots are the spectral estimate from the fitted log, which
    owes nothing to the model's form, and holds under feedback too.

    A set's band holds 90% of its models, and is widened to hold that estimate within two standard
    errors. The dots and the band are left out where the log says nothing. For a model that keeps no
    log, the band only shows the set.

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
    model, systems, j = _systems(models, state)
    systems = systems[: 1 + max(_WORK // max(systems.order, 1) ** 3, _FEWEST_MODELS)]
    radians, colours, ax = _frequencies(systems[0]), _inputs(model, input), axes_or_new(ax)
    x, response = radians / (2 * np.pi * (model.dt or 1)), systems.response(radians)[:, :, 0]
    own = np.unwrap(np.angle(response[0]), axis=0)

    def shown(values: np.ndarray) -> np.ndarray:
        return np.degrees(own + np.angle(values * response[0].conj())) if phase else np.abs(values)

    curves = shown(response)
    ax.set(xscale="log", yscale="linear" if phase or not curves[0].any() else "log")
    _draw_curves(ax, x, curves[0], model.input_names, colours)
    edges, label = _edges(curves) if len(curves) > 1 else None, f"{_LEVEL:.0%} of the set"
    if kept_runs(model):
        estimate, error = _estimate(model, radians, j)
        dots = np.where(np.isnan(error), np.nan, shown(estimate))
        for k, colour in colours.items():
            name = "the log" if k == min(colours) else None
            ax.plot(x[::3], dots[::3, k], "o", color=colour, markersize=3, mfc="none", label=name)
        if edges is not None:
            reach = np.degrees(np.arcsin(_ERRORS * error)) if phase else _ERRORS * error * dots
            edges = np.array(
                [np.minimum(edges[0], dots - reach), np.maximum(edges[1], dots + reach)]
            )
            label = "set and log"
    if edges is not None:
        _draw_bands(ax, x, edges, colours, label)
    legend(ax, ncols=3)
    name = literal(model.state_names[j])
    ax.set_xlabel(frequency_label(model.dt))
    ax.set_ylabel(f"phase of {name} (°)" if phase else f"gain to {name}")
    return ax


def _frequencies(system: LinearSystem) -> np.ndarray:
    """In radians a step, from below the slowest pole up to π."""
    poles = system.poles().astype(complex)
    rates = np.log(poles[np.abs(poles) > 1e-6]) / (2 * np.pi)
    lowest = np.clip(np.abs(rates[np.abs(rates) > 1e-9]).min(initial=1) / 10, 1e-5, 5e-3)
    # A lightly damped peak would fall between the points of the grid.
    peaks = rates.imag[(rates.imag > lowest) & (rates.real > -1e-2) & (np.abs(rates.real) > 1e-9)]
    return 2 * np.pi * np.union1d(np.geomspace(lowest, 0.4999999, 200), peaks[peaks < 0.499])


def _estimate(model: KoopmanModel, radians: np.ndarray, j: int) -> tuple[np.ndarray, np.ndarray]:
    """The log's, and its relative standard error, which is NaN where it says nothing."""
    moments = LogMoments.of_fit(model)
    if moments is None:
        unknown = np.full((len(radians), model.n_inputs), np.nan)
        return unknown, unknown
    estimate, error = (part[:, j] for part in moments.plant(model.feedthrough).response(radians))
    lasting = radians * moments.rows > 2 * np.pi  # the log holds a whole cycle
    known = (error < INFORMATIVE * np.abs(estimate)) & lasting[:, None]
    return estimate, error / np.where(known, np.abs(estimate), np.nan)
