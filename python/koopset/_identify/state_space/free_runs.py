"""Models that are fitted on free runs: linear ones of rising order, and then saturating units."""

from dataclasses import replace

import numpy as np

from .criterion import Criterion, Scored
from .orders import ORDERS
from .realisation import Realisation
from .subspace import LongPredictor
from .unit_poles import with_integrator

_STEPS, _WORK = 12, 1e9  # on a linear candidate: the most steps, and their multiplications
_STATE_PRICE = 0.02  # the share of the squared error that a state must remove
_PATIENCE = 3
_UNITS = 6
_UNIT_ORDERS = range(2, 9)
_FIRST_HEAT = 12  # steps, and each heat of the race is twice as long as the last
_WORTH_UNITS = 0.2  # the share of the squared error that they must remove in the first heat
_ROWS_A_PARAMETER = 10


def _score(found: Scored, rows: int) -> float:
    """The logarithm of the squared error, and a price for its size."""
    model = found.realisation
    price = max(_STATE_PRICE * model.order, np.log(rows) * model.parameters / rows / model.outputs)
    return found.loss / model.outputs + price


def linear_free_runs(
    criterion: Criterion,
    predictors: list[LongPredictor],
    one_step: Realisation,
    steps: int,
    order: int | None,
) -> list[Scored]:
    """The best of each order that was tried, the best of all first. Their states are whitened."""

    def refined(start: Scored) -> Scored:
        affordable = round(_WORK / criterion.work(start.realisation))
        return criterion.refined(start, int(np.clip(affordable, 1, _STEPS)), 1e-3)

    def score(found: Scored) -> float:
        return _score(found, criterion.segments.size)

    bases = [(predictor, predictor.for_forecasts(steps)) for predictor in predictors]
    found: list[Scored] = []
    for size in (order,) if order else ORDERS:
        models = [p.realise(states[:size]) for p, states in bases if len(states) >= size]
        if one_step.order == size and not one_step.drifts:
            models.append(one_step)
        starts = [criterion.started(model) for model in models]
        starts += [replace(criterion, stable=True).started(m) for m in models if m.radius > 1]
        if not starts:
            break
        best = refined(min(starts, key=lambda start: start.loss))
        if not criterion.stable and (integrating := with_integrator(best.realisation)):
            exact = criterion.started(integrating)
            if exact.loss < best.loss + best.realisation.outputs:
                best = min(refined(exact), best, key=score)
        found.append(best)
        if len(found) - 1 - found.index(min(found, key=score)) >= _PATIENCE:
            break
    return [criterion.whitened(each) for each in sorted(found, key=score) if each.loss < np.inf]


def with_units(model: Realisation, seed: int) -> Realisation:
    """The same model, and units that have no effect yet. Each bends somewhere within the data."""
    random, outputs = np.random.default_rng([model.order, seed]), model.outputs
    theta = np.insert(model.theta, [model.constant + 1] * _UNITS, 0, axis=1)
    grown = replace(model, theta=np.pad(theta, ((0, _UNITS), (0, 0))), units=_UNITS)
    free = grown.free[-_UNITS:, : model.constant]
    weights = random.standard_normal(free.shape) * free
    sizes = np.linalg.norm(weights, axis=1, keepdims=True)
    grown.theta[model.order + outputs :, : model.constant] = weights / np.maximum(sizes, 1e-9)
    grown.theta[-_UNITS:, model.constant] = np.linspace(-1, 1, _UNITS)
    return grown


def race_units(criterion: Criterion, linear: list[Scored], work: float) -> Scored | None:
    """Successive halving among starts of several orders, within so many multiplications.

    The units are bounded, so a model whose linear terms are stable stays bounded too.
    """
    rows, target = criterion.segments.size, linear[0]
    small = [each.realisation for each in linear if each.realisation.order <= _UNIT_ORDERS[-1]]
    small = [model for model in small if model.order in _UNIT_ORDERS] or small
    models = [with_units(model, 0) for model in small[:4]]
    models += [with_units(model, 1) for model in small[:2]]
    models = [model for model in models if _ROWS_A_PARAMETER * model.parameters <= rows]
    field, steps = [criterion.started(model) for model in models], _FIRST_HEAT

    def run(found: Scored) -> Scored:
        bounded = criterion.stable or found.realisation.radius < 1 - 1e-9
        return replace(criterion, stable=bounded).refined(found, steps, 1e-5)

    while field and work > 0:
        cost = sum(criterion.work(found.realisation) for found in field)
        steps = int(work / cost) + 1 if len(field) == 1 else min(steps, int(work / cost / 2) + 1)
        field = sorted(map(run, field), key=lambda found: _score(found, rows))
        if field[0].loss > target.loss + np.log(1 - _WORTH_UNITS) * target.realisation.outputs:
            return None
        if len(field) == 1:
            break
        field, work, steps = field[: (len(field) + 1) // 2], work - steps * cost, 2 * steps
    return criterion.whitened(field[0]) if field else None
