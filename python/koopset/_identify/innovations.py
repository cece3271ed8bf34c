"""From the equations of a hidden state to a `KoopmanModel`."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._data.runs import Data
from .._models.dynamics import plant
from .._models.filter import along_run
from .._models.lifting import Lifting, Observer
from .._models.linearisation import slopes
from .._models.model import KoopmanModel
from .._models.observables import channel_spread
from .._models.reduction import Reduction
from .._models.regression.streaming import Regression
from .._models.stages import Stage, StoredInputs, Units
from .._models.statistics import Excerpt

MOST_DELAYS = 48
_FORGOTTEN = 1e-3  # the share of its start that the estimator may still hold after the delays
_PRIOR = 3.0  # a start may be this much farther out than the fitted states were
_FLOOR = 0.01  # of each state's spread, in the directions that the fitted states never took
_UNKNOWN = 1e7  # the same without data, against a noise of 1
# Where A shrinks a direction below this, it cannot carry the last error into the next state.
# Units are not linear over the long way that a small value would send the state.
_LEAST_POLE, _LEAST_POLE_OF_UNITS = 1e-4, 0.1


@dataclass(frozen=True, eq=False)
class Saturation:
    """w = tanh(weights [x; v; 1]), which adds ``on_state`` w to x⁺ and ``on_output`` w to y."""

    weights: np.ndarray
    on_state: np.ndarray
    on_output: np.ndarray


@dataclass(frozen=True, eq=False)
class Innovations:
    """x⁺ = A x + B v + state_offset + gain e, and y = C x + D v + output_offset + e.

    v is the input, each channel after its dead time. All is in the data's units.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    gain: np.ndarray
    noise: np.ndarray  # the covariance of e
    state_offset: np.ndarray | None = None  # without either offset, z has no constant
    output_offset: np.ndarray | None = None
    units: Saturation | None = None
    dead_times: tuple[int, ...] = ()  # of each input, or none
    drifts: int = 0  # the last states, which are disturbances that no input reaches


def state_space_model(
    equations: Innovations,
    data: Data | None = None,
    *,
    most_delays: int = MOST_DELAYS,
    reduction: Reduction | None = None,
) -> KoopmanModel:
    """z is [x; stored inputs; w; 1]. The data may have lost readings, and gives the statistics.

    Under a ``reduction``, the equations and the data are those of its components.
    """
    (order, inputs), outputs, units = equations.b.shape, len(equations.c), equations.units
    dead_times = np.array(equations.dead_times or (0,) * inputs, dtype=int)
    bent = np.zeros((0, order + inputs + 1)) if units is None else units.weights
    direct = equations.d.any(axis=0) | bent[:, order:-1].any(axis=0)
    feedthrough = bool((direct & (dead_times == 0)).any())
    stored = int(dead_times.max(initial=0)) + feedthrough
    constant = equations.state_offset is not None or equations.output_offset is not None
    window = order + stored * inputs
    size = window + len(bent) + constant

    # Each of x, v, w and 1 as a matrix that picks it from [z; u].
    pick = np.eye(size + inputs)
    x, w = pick[:order], pick[window : window + len(bent)]
    v = pick[input_columns(order, dead_times, feedthrough, size)]
    step, decoder = equations.a @ x + equations.b @ v, equations.c @ x + equations.d @ v
    for rows, offset in ((step, equations.state_offset), (decoder, equations.output_offset)):
        if offset is not None:
            rows[:, size - 1] = offset
    stages: list[Stage] = [StoredInputs(stored, inputs)] if stored else []
    if units is not None:
        stages.append(Units((bent[:, :-1] @ np.vstack([x, v]))[:, :window], bent[:, -1].copy()))
        step, decoder = step + units.on_state @ w, decoder + units.on_output @ w

    observer = _observer(equations, min(most_delays, MOST_DELAYS))
    lifting = Lifting(
        outputs,
        tuple(stages),
        constant,
        decoder[:, :size].copy(),
        np.zeros(outputs),
        inputs=inputs,
        feedthrough=feedthrough,
        observer=observer,
    )
    matrix = np.vstack([step, np.zeros((size - order, size + inputs))])
    for row, source in lifting.copies.items():
        matrix[row, source] = 1
    model = KoopmanModel(matrix[:, :size], matrix[:, size:], _lifting=lifting, _reduction=reduction)
    if data is None:
        return model
    terms = np.vstack([x, v, w, pick[size - constant : size]]).sum(axis=0) > 0
    return _with_statistics(model, equations, data, terms)


def input_columns(order: int, dead_times: ArrayLike, feedthrough: bool, size: int) -> np.ndarray:
    """Where each input is in [z; u] after its dead time, if z has that size."""
    ages = np.array(dead_times, dtype=np.int64) - (not feedthrough)
    return np.where(ages < 0, size, order + ages * len(ages)) + np.arange(len(ages))


def _root(covariance: np.ndarray) -> np.ndarray:
    """A factor of a covariance that may be singular, with its channels in any units."""
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * (vectors * np.sqrt(values.clip(1e-14))) @ vectors.T


def _correction(equations: Innovations, spread: np.ndarray) -> np.ndarray:
    """M with A M ≈ L, by least squares in states of that spread."""
    least = _LEAST_POLE if equations.units is None else _LEAST_POLE_OF_UNITS
    left, values, right = np.linalg.svd(equations.a * spread / spread[:, None])
    inverse = (right.T * values / np.maximum(values, least) ** 2) @ left.T
    return spread[:, None] * inverse @ (equations.gain / spread[:, None])


def _observer(equations: Innovations, most_delays: int) -> Observer:
    """Before any data, nothing is known of the state."""
    a, c, order = equations.a, equations.c, len(equations.a)
    radius = np.abs(np.linalg.eigvals(a - equations.gain @ c)).max()
    memory = np.log(_FORGOTTEN) / np.log(np.clip(radius, 1e-9, 1 - 1e-9))
    noise_root = _root(equations.noise)
    # The change in each state that shows in the readings as much as their noise does.
    seen, rows = np.zeros(order), np.linalg.solve(noise_root, c)
    for _ in range(order):
        seen, rows = np.maximum(seen, np.abs(rows).max(axis=0)), rows @ a
    spread = 1 / np.where(seen > 0, seen, 1)
    return Observer(
        equations.gain,
        _correction(equations, spread),
        noise_root,
        np.zeros(order),
        np.diag(_UNKNOWN * spread),
        int(min(max(order, np.ceil(memory)), most_delays)),
        equations.drifts,
    )


def _with_statistics(
    model: KoopmanModel, equations: Innovations, data: Data, terms: np.ndarray
) -> KoopmanModel:
    """Filters the log, for the state's prior, the statistics and the rows of the units."""
    lifting, observer = model.lifting, model.lifting.observer
    assert observer is not None
    order, size, excerpt = lifting.fresh, lifting.size, Excerpt.of(data, lifting.feedthrough)
    runs = [run for run in excerpt.runs if len(run.states) > 1]
    longest = max(len(run.states) for run in runs)
    observer = replace(observer, delays=min(observer.delays, max(longest // 3, order - 1)))
    if equations.units is not None:  # they are fitted about a state of unit size
        observer = replace(observer, prior_root=np.eye(order))
    model = replace(model, _lifting=replace(lifting, observer=observer))

    skipped = min(observer.delays, longest - 2)  # while the estimate settles
    runs = [run for run in runs if len(run.states) > skipped + 1]
    paths = [lifting.of_windows(along_run(model, run)[0][skipped:]) for run in runs]
    drives = [run.inputs[skipped + lifting.feedthrough :] for run in runs]
    now = np.vstack([np.c_[z[:-1], u[: len(z) - 1]] for z, u in zip(paths, drives, strict=True)])
    after, states = np.vstack([z[1:] for z in paths]), now[:, :order]
    if not np.abs(after).max() < 1e150:
        raise ValueError("the model's estimate of its state diverges on the data")
    spread = channel_spread(states)
    covariance = np.atleast_2d(np.cov(states.T, bias=True)) + np.diag((_FLOOR * spread) ** 2)
    observer = replace(
        observer,
        correction=_correction(equations, spread),
        mean=states.mean(axis=0),
        prior_root=_PRIOR * _root(covariance),
    )

    regression = Regression(now.T, size)
    lengths = np.linalg.norm((after[:, :order] - states) / spread, axis=1)
    regression.add(now.T, after.T, lengths + 1e-12)
    statistics = regression.statistics(
        np.arange(size) >= order - observer.drifts,
        np.abs(excerpt.values[:, : lifting.states]).max(axis=0),
        regression.solve(1e-14, terms),
        terms=terms,
        excerpt=excerpt,
    )
    model = replace(
        model,
        dt=data.dt,
        state_names=data.state_names,
        input_names=data.input_names,
        _lifting=replace(lifting, observer=observer),
        _fit=statistics,
    )
    return model if equations.units is None else _carrying_units(model)


def _carrying_units(model: KoopmanModel) -> KoopmanModel:
    """K moves the units by their mean slope, so that its poles are those of the linearisation."""
    lifting, fit = model.lifting, model.statistics
    assert fit is not None and fit.mean is not None
    window, size = lifting.window, lifting.size
    matrix, units = plant(model).copy(), slice(window, size - lifting.constant)
    slope = slopes(model)[units]
    matrix[units] = slope @ matrix[:window]
    if lifting.constant:
        matrix[units, size - 1] += fit.mean[units] - slope @ fit.mean[:window]
    return replace(model, operator=matrix[:, :size], input_matrix=matrix[:, size:])
