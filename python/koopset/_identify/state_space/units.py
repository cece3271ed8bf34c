"""Adds saturating units to linear models, and races them on the error of free runs.

The constants were set on simulated Wiener–Hammerstein circuits (bench/fit_kinds.py, seeds 0 to 3).
"""

from dataclasses import replace

import numpy as np

from .criterion import Criterion, Scored
from .realisation import Realisation

MOST_ORDER = 8
_UNITS, _ALIGNED, _PROBES = 6, 4, 20
_RACE_ROWS, _RACE_SEGMENT = 3000, 750
_HEATS = (15, 30, 70, 150)  # the steps of each, after which the better half goes on
_LAST_STEPS = 25  # of the winner, on all the segments
_WORTH_UNITS = 0.1  # the share of the squared error that a probe must remove, beyond chance
_ROWS_A_PARAMETER = 10


def _with_units(model: Realisation, count: int) -> Realisation:
    """The same model, and units that have no effect yet. Each bends somewhere within the data."""
    theta = np.insert(model.theta, [model.constant + 1] * count, 0, axis=1)
    grown = replace(model, theta=np.pad(theta, ((0, count), (0, 0))), units=count)
    free = grown.free[-count:, : model.constant]
    weights = np.random.default_rng(model.order).standard_normal(free.shape) * free
    sizes = np.linalg.norm(weights, axis=1, keepdims=True)
    grown.theta[-count:, : model.constant] = weights / np.maximum(sizes, 1e-9)
    grown.theta[-count:, model.constant] = np.linspace(-1, 1, count)
    return grown


def _probe(criterion: Criterion, model: Realisation) -> tuple[Realisation, float]:
    """A start whose units look along the state that matters, and the probe's gain beyond chance.

    Many random units, of which only the effects are fitted, sketch the nonlinear map f. The
    direction in which its Jacobian varies most over the log is what f bends along.
    """
    wide = _with_units(model, _PROBES)
    free = wide.free
    free[:, : wide.constant] = free[:, -wide.outputs :] = free[-_PROBES:] = False
    start = criterion.started(wide)
    found = criterion.refined(start, 2, 1e-3, free)
    theta, states = found.realisation.theta, criterion.filtered(found.realisation)[1]
    weights, effects = (
        theta[-_PROBES:, : wide.order],
        theta[:-_PROBES, wide.constant + 1 : -wide.outputs],
    )
    slopes = 1 - np.tanh(states @ weights.T + theta[-_PROBES:, wide.constant]) ** 2
    variation = weights.T @ (np.cov(slopes.T) * (effects.T @ effects)) @ weights
    grown = _with_units(model, _UNITS)
    aligned = grown.theta[-_UNITS:][:_ALIGNED]
    if np.isfinite(variation).all():
        aligned[:, : wide.constant] = 0
        aligned[:, : wide.order] = np.linalg.eigh(variation)[1][:, -1]
        aligned[:, wide.constant] = np.linspace(-1.2, 1.2, _ALIGNED)
    chance = free.sum() / criterion.segments.counts.sum()
    return grown, (start.loss - found.loss) / wide.outputs - chance


def _no_slower(model: Realisation, radius: float) -> Realisation:
    """A linear fit with states to spare spends them on slow modes that only follow the misfit.

    Left in a start, they raise the final error on the circuits by 40%.
    """
    if model.radius <= radius:
        return model
    poles, modes = np.linalg.eig(model.a)
    poles *= radius / np.maximum(np.abs(poles), radius)
    return model.changed(a=(modes * poles @ np.linalg.pinv(modes)).real)


def race(criterion: Criterion, linear: list[Scored]) -> Scored | None:
    """Successive halving among starts of several orders. ``linear`` has the best first."""
    criterion = criterion.for_units()
    few = replace(criterion, segments=criterion.segments.sample(_RACE_SEGMENT, _RACE_ROWS))
    best, rows = linear[0], few.segments.size
    # Units seldom make up for a linear part with twice the squared error.
    close = best.loss + best.realisation.outputs * np.log(2)
    slowest = max(best.realisation.radius, 0.8) ** 0.5
    field: list[Scored] = []
    for found in linear:
        model = found.realisation
        size = _with_units(model, _UNITS).parameters
        if model.order <= MOST_ORDER and _ROWS_A_PARAMETER * size <= rows and found.loss < close:
            model = _no_slower(model, slowest)
            start, gain = _probe(few, few.whitened(few.started(model)).realisation)
            if not (field or gain > _WORTH_UNITS):
                return None
            field.append(few.started(start))

    for steps in _HEATS:
        field = sorted(few.each_refined(field, steps, 1e-6), key=few.penalised)
        field = field[: (len(field) + 1) // 2]
    if not field or field[0].loss == np.inf:
        return None
    return criterion.whitened(
        criterion.refined(criterion.scored(field[0].realisation), _LAST_STEPS, 1e-6)
    )
