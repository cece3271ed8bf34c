"""Linear models of rising order that are fitted on free runs."""

import numpy as np

from .criterion import Criterion, Scored
from .orders import ORDERS
from .realisation import Realisation
from .subspace import LongPredictor
from .unit_poles import with_integrator

_STEPS, _WORK = 12, 1e9  # on a linear candidate: the most steps, and their multiplications
_STATE_PRICE = 0.02  # the share of the squared error that a state must remove
_PATIENCE = 3


def penalised(found: Scored, rows: int) -> float:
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
    through: int,
) -> list[Scored]:
    """The best of each order that was tried, the best of all first, with whitened states.

    Without a fixed ``order`` they rise for as long as that pays, and at least ``through`` that one.
    """

    def refined(start: Scored) -> Scored:
        affordable = round(_WORK / criterion.work(start.realisation))
        return criterion.refined(start, int(np.clip(affordable, 1, _STEPS)), 1e-3)

    def score(found: Scored) -> float:
        return penalised(found, criterion.segments.size)

    bases = [(predictor, predictor.for_forecasts(steps)) for predictor in predictors]
    found: list[Scored] = []
    for size in (order,) if order else ORDERS:
        models = [p.realise(states[:size]) for p, states in bases if len(states) >= size]
        if one_step.order == size and not one_step.drifts:
            models.append(one_step)
        starts = [criterion.started(model) for model in models]
        if not starts:
            break
        best = refined(min(starts, key=lambda start: start.loss))
        if not criterion.stable and (integrating := with_integrator(best.realisation)):
            exact = criterion.started(integrating)
            if exact.loss < best.loss + best.realisation.outputs:
                best = min(refined(exact), best, key=score)
        found.append(best)
        if size >= through and len(found) - 1 - found.index(min(found, key=score)) >= _PATIENCE:
            break
    return [criterion.whitened(each) for each in sorted(found, key=score) if each.loss < np.inf]
