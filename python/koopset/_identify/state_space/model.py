"""From a realisation and its noise to a `KoopmanModel`."""

from dataclasses import replace

import numpy as np

from ..._data.runs import Data
from ..._linear.gramians import factor, responses
from ..._models.dynamics import plant
from ..._models.estimator import along_run
from ..._models.lifting import Lifting, Observer
from ..._models.linearisation import slopes
from ..._models.model import KoopmanModel
from ..._models.observables import channel_spread
from ..._models.reduction import Reduction
from ..._models.regression.streaming import Regression
from ..._models.stages import Stage, StoredInputs, Units
from ..._models.statistics import Excerpt
from .realisation import Realisation

MOST_DELAYS = 48
_FORGOTTEN = 1e-3  # the share of its start that the estimator may still hold after the delays
_PRIOR = 3.0  # a start may be this much farther out than the fitted states were
_FLOOR = 0.01  # of each state's spread, in the directions that the fitted states never took
_UNKNOWN = 1e7  # the same without data, against a noise of 1
# Where A shrinks a direction below this, it cannot carry the last error into the next state.
# Units are not linear over the long way that a small value would send the state.
_LEAST_POLE, _LEAST_POLE_OF_UNITS = 1e-4, 0.1


def state_space_model(
    found: Realisation,
    noise: np.ndarray,
    data: Data | None = None,
    most_delays: int = MOST_DELAYS,
    reduction: Reduction | None = None,
) -> KoopmanModel:
    """z is [x; stored inputs; w; 1], and ``noise`` is the covariance of e, in the data's units.

    The data may have lost readings. It gives the statistics, and without it there are no offsets
    and z has no constant. Under a ``reduction``, all is in its components.
    """
    order, outputs, inputs = found.order, found.outputs, len(found.dead_times)
    terms = terms_of(found, constant=data is not None)
    size = terms.shape[1] - inputs
    step, decoder, bent = np.split(found.theta[:, :-outputs] @ terms, [order, order + outputs])
    stages: list[Stage] = [StoredInputs(found.stored, inputs)] if found.stored else []
    if found.units:
        stages.append(Units(bent[:, : size - 1 - found.units].copy(), bent[:, size - 1].copy()))
    lifting = Lifting(
        outputs,
        tuple(stages),
        data is not None,
        decoder[:, :size].copy(),
        np.zeros(outputs),
        inputs=inputs,
        feedthrough=found.feedthrough,
        observer=_observer(found, factor(noise), min(most_delays, MOST_DELAYS)),
    )
    matrix = np.pad(step, ((0, size - order), (0, 0)))
    for row, source in lifting.copies.items():
        matrix[row, source] = 1
    model = KoopmanModel(matrix[:, :size], matrix[:, size:], _lifting=lifting, _reduction=reduction)
    return model if data is None else _with_statistics(model, found, data, terms.sum(axis=0) > 0)


def terms_of(found: Realisation, constant: bool = True) -> np.ndarray:
    """The matrix that picks the terms [x; u; 1; w] from [z; u], each input after its dead time.

    Without a ``constant`` the row of 1 picks something else, so the offsets must be 0.
    """
    order, inputs = found.order, len(found.dead_times)
    window = order + found.stored * inputs
    size = window + found.units + constant
    ages = np.array(found.dead_times, dtype=np.int64) - (not found.feedthrough)
    delayed = np.where(ages < 0, size, order + ages * inputs) + np.arange(inputs)
    return np.eye(size + inputs)[np.r_[:order, delayed, size - 1, window : window + found.units]]


def _correction(found: Realisation, spread: np.ndarray) -> np.ndarray:
    """M with A M ≈ L, by least squares in states of that spread."""
    least = _LEAST_POLE_OF_UNITS if found.units else _LEAST_POLE
    left, values, right = np.linalg.svd(found.a * spread / spread[:, None])
    inverse = (right.T * values / np.maximum(values, least) ** 2) @ left.T
    return spread[:, None] * inverse @ (found.gain / spread[:, None])


def _observer(found: Realisation, noise_root: np.ndarray, most_delays: int) -> Observer:
    """Before any data, nothing is known of the state."""
    memory = np.log(_FORGOTTEN) / np.log(np.clip(found.filter_radius, 1e-9, 1 - 1e-9))
    # The change in each state that shows in the readings as much as their noise does.
    sight = responses(found.a.T, np.linalg.solve(noise_root, found.c).T, found.order)
    seen = np.abs(sight).max(axis=1)
    spread = 1 / np.where(seen > 0, seen, 1)
    return Observer(
        found.gain.copy(),
        _correction(found, spread),
        noise_root,
        np.zeros(found.order),
        np.diag(_UNKNOWN * spread),
        int(min(max(found.order, np.ceil(memory)), most_delays)),
        found.drifts,
    )


def _with_statistics(
    model: KoopmanModel, found: Realisation, data: Data, terms: np.ndarray
) -> KoopmanModel:
    """Filters the log, for the state's prior, the statistics and the rows of the units."""
    lifting, observer = model.lifting, model.lifting.observer
    assert observer is not None
    order, size, excerpt = lifting.fresh, lifting.size, Excerpt.of(data, lifting.feedthrough)
    longest = int(excerpt.lengths.max())
    observer = replace(observer, delays=min(observer.delays, max(longest // 3, order - 1)))
    if found.units:  # they are fitted about a state of unit size
        observer = replace(observer, prior_root=np.eye(order))
    model = replace(model, _lifting=replace(lifting, observer=observer))

    skipped = min(observer.delays, longest - 2)  # while the estimate settles
    runs = [run for run in excerpt.runs if len(run.states) > skipped + 1]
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
        correction=_correction(found, spread),
        mean=states.mean(axis=0),
        prior_root=_PRIOR * factor(covariance),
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
    return _carrying_units(model) if found.units else model


def _carrying_units(model: KoopmanModel) -> KoopmanModel:
    """K moves the units by their mean slope, so that its poles are those of the linearisation."""
    lifting, fit = model.lifting, model.statistics
    assert fit is not None and fit.mean is not None
    window, size = lifting.window, lifting.size
    matrix, units = plant(model).copy(), slice(window, size - 1)
    slope = slopes(model)[units]
    matrix[units] = slope @ matrix[:window]
    matrix[units, size - 1] += fit.mean[units] - slope @ fit.mean[:window]
    return replace(model, operator=matrix[:, :size], input_matrix=matrix[:, size:])
