"""The models with a hidden state that enter the contest of `fit`, and their errors."""

from typing import NamedTuple

import numpy as np

from ..._linear.riccati import kalman
from ..._models.regression.log import Log, Windows
from ..holdout import EXACT, Holdout, free_runs
from . import units
from .criterion import Criterion, Scored
from .model import MOST_DELAYS
from .orders import ORDERS, OrderSearch
from .realisation import Realisation
from .segments import LONGEST, Segments

_LONG_FORECAST = 200  # steps, over which the start of a free-run fit weighs the states
_MOST_GROWTH = 3  # e-folds of an unstable plant within a fitted free run
_STEPS, _WORK = 12, 1e9  # on a free-run fit: the most steps, and their multiplications
_PATIENCE = 3  # orders in a row without a gain
_PRIOR = 1 / 3**2  # the precision of a whitened state before a history is seen, as in a forecast
_DISTURBANCES = (1e-3, 3e-2)  # on each whitened state at a step, over the error of a free run


class Entrant(NamedTuple):
    realisation: Realisation
    free_run: int  # the rows of the free runs that it was fitted on, or 0
    error: float
    drift: float = 0.0  # the error of a free run through the log


def by_likelihood(search: OrderSearch) -> list[Entrant]:
    """The winner of the search and the best of a few other orders, with their one-step errors."""
    best: dict[int, Entrant] = {}
    for found in sorted(search.tried, key=search.score):
        squares = np.diag(found.covariance) * search.log.moves[: search.log.states]
        best.setdefault(
            found.realisation.order, Entrant(found.realisation, 0, squares.mean() ** 0.5)
        )
    return list(best.values())[:3]


def by_forecasts(search: OrderSearch, holdout: Holdout, on_free_runs: bool) -> list[Entrant]:
    """The winner of the search, and perhaps fits on free runs, with their held-out errors."""
    request, log, (fitted, held) = search.request, holdout.log, holdout.split()
    delays, whole = min(holdout.depth, MOST_DELAYS), free_runs(log, holdout.depth)

    def entrant(found: Scored, free_run: int) -> Entrant:
        errors = (_forecast_error(found, log, windows, delays) for windows in (held, whole))
        return Entrant(found.realisation, free_run, *errors)

    stretches = Segments(log, fitted.starts, fitted.lengths + 1)
    one_step = Criterion(stretches.sample(), request.threads, request.stable)
    likeliest = one_step.whitened(one_step.refined(one_step.started(search.best.realisation), 2))
    entrants, model = [entrant(likeliest, 0)], likeliest.realisation
    rows = int(min(LONGEST, _MOST_GROWTH / np.log(max(model.radius, 1 + 1e-9))))
    if not (on_free_runs and log.inputs) or rows < 2 * holdout.steps or entrants[0].error < EXACT:
        return entrants

    settles = request.stable or model.settles
    criterion = Criterion(stretches.sample(rows), request.threads, settles, free_run=True)
    may_bend = settles and not request.linear
    linear = _linear_free_runs(criterion, search, model, holdout.steps, may_bend)
    bent = units.race(criterion, linear) if linear and may_bend else None
    filtering = (with_gain(found, one_step) for found in filter(None, [*linear[:1], bent]))
    return entrants + [entrant(found, rows) for found in filtering if found.loss < np.inf]


@np.errstate(over="ignore", invalid="ignore")
def _forecast_error(found: Scored, log: Log, windows: Windows, delays: int) -> float:
    """The root mean square, as of a window model. The state must be whitened."""
    segments = Segments(log, windows.starts - delays, windows.lengths + delays + 1, 0, delays + 1)
    criterion = Criterion(segments, 0, start_ridge=_PRIOR)
    errors = criterion.filtered(found.realisation, found.covariance)[0] - segments.outputs
    return np.fmin(errors[segments.ages > delays] ** 2, log.limit**2).mean() ** 0.5


def _linear_free_runs(
    criterion: Criterion, search: OrderSearch, one_step: Realisation, steps: int, may_bend: bool
) -> list[Scored]:
    """The best of each order that was tried, the best of all first, with whitened states.

    Orders rise for as long as that pays, and at least as far as units may be added.
    """
    bases = [(p, p.for_forecasts(max(steps, _LONG_FORECAST))) for p in search.nearest_predictors]
    fixed, found = search.request.fixed_order, []
    for order in (fixed,) if fixed else ORDERS:
        models = [p.realise(states[:order]) for p, states in bases if len(states) >= order]
        if one_step.order == order and not one_step.drifts:
            models.append(one_step)
        if not models:
            break
        start = min(map(criterion.started, models), key=lambda each: each.loss)
        found.append(criterion.refined(start, criterion.affordable(models[0], _WORK, _STEPS), 1e-3))
        stalled = min(found, key=criterion.penalised) in found[:-_PATIENCE]
        if stalled and not (may_bend and order < units.MOST_ORDER):
            break
    found.sort(key=criterion.penalised)
    return [criterion.whitened(each) for each in found if each.loss < np.inf]


def with_gain(found: Scored, one_step: Criterion) -> Scored:
    """A Kalman filter for a model that was fitted on free runs, from which to start forecasts.

    The gain is not refined on the one-step error. On a smooth log it would then differentiate the
    model's own misfit, and throw the state far off.
    """
    model, options = found.realisation, []
    on_state, on_output = np.vsplit(np.eye(model.order + model.outputs), [model.order])
    for size in _DISTURBANCES:
        if steady := kalman(model.a, model.c, size * on_state, on_output):
            options.append(one_step.scored(model.changed(gain=steady.gain), found.covariance))
    return min(options or [one_step.started(model)], key=lambda each: each.loss)
