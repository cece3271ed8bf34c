"""The candidates with a hidden state, and the choice among them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._models.regression.log import Log, Windows
from ..innovations import MOST_DELAYS
from ..request import Request
from . import units
from .choice import StateSpaceChoice, describe
from .criterion import Criterion, Scored
from .forecasts import Forecasts, with_best_gain
from .free_runs import linear_free_runs
from .orders import OrderSearch
from .realisation import Realisation
from .search import SEARCH_ROWS, SEGMENT
from .segments import Segments

_LONG_FORECAST = 200  # steps, over which the start of a free-run fit weighs the states
_MOST_GROWTH = 3  # e-folds of an unstable plant within a fitted free run
_EXACT = 1e-6  # an error that no other candidate could usefully lower
_LEAD, _LEAD_OF_UNITS = 0.03, 0.1  # by which a free-run fit must beat the one-step fit


class Entrant(NamedTuple):
    realisation: Realisation
    free_run: int  # the rows of the free runs that it was fitted on, or 0
    error: float
    score: float = 0.0  # by which it is compared

    @property
    def merit(self) -> float:
        """Its score, raised by the lead that its kind must have."""
        lead = _LEAD_OF_UNITS if self.realisation.units else _LEAD if self.free_run else 0
        return (self.score + _EXACT) * (1 + lead)


@dataclass(frozen=True, eq=False)
class Fold:
    """The stretches to fit and those to hold out, each after ``depth`` rows of history."""

    log: Log
    fitted: Windows
    held: Windows
    depth: int
    steps: int
    free_runs: bool  # whether they count as much as forecasts of that length

    def score(self, error: float, free_run: float) -> float:
        """That of every form. No free run need beat the log's mean, whose error is 1."""
        return (
            float(np.sqrt(error * np.clip(free_run, error, max(error, 1))))
            if self.free_runs
            else error
        )


def by_likelihood(search: OrderSearch) -> list[Entrant]:
    """The winner of the search and the best of a few other orders, with their one-step errors."""
    best: dict[int, Entrant] = {}
    for found in sorted(search.tried, key=search.score):
        moves = search.complete.log.moves[: len(found.covariance)]
        error = float(np.sqrt(np.mean(np.diag(found.covariance) * moves)))
        best.setdefault(found.realisation.order, Entrant(found.realisation, 0, error))
    return list(best.values())[:3]


def by_forecasts(
    search: OrderSearch, fold: Fold, request: Request, free_runs: bool
) -> list[Entrant]:
    """Candidates that are fitted on the fold, with their held-out errors, the best first."""
    delays = min(fold.depth, MOST_DELAYS)
    held = Forecasts.along(fold.log, fold.held.cut(fold.steps, 2**15), delays)
    whole = fold.log.stretches(fold.depth).cut(2**13, 2**15, whole=True)  # as for a window model
    long = Forecasts.along(fold.log, whole, delays)

    def entrant(found: Scored, free_run: int) -> Entrant:
        error = held.error(found)
        return Entrant(found.realisation, free_run, error, fold.score(error, long.error(found)))

    stretches = Segments(fold.log, fold.fitted.starts, fold.fitted.lengths + 1)
    segments = stretches.cut(SEGMENT).thinned(SEARCH_ROWS)
    one_step = Criterion(segments, request.threads, request.stable)
    likeliest = one_step.whitened(one_step.refined(one_step.started(search.best.realisation), 2))
    entrants = [entrant(likeliest, 0)]

    growth = np.log(max(likeliest.realisation.radius, 1 + 1e-9))
    rows = int(min(SEGMENT, _MOST_GROWTH / growth))
    if not (free_runs and fold.log.inputs) or rows < 2 * fold.steps or entrants[0].error < _EXACT:
        return entrants
    segments = stretches.cut(rows).thinned(SEARCH_ROWS)
    settles = request.stable or likeliest.realisation.settles
    criterion = Criterion(segments, request.threads, settles, free_run=True)
    may_bend = settles and not request.linear
    linear = linear_free_runs(
        criterion,
        search.nearest_predictors,
        likeliest.realisation,
        max(fold.steps, _LONG_FORECAST),
        request.fixed_order,
        units.MOST_ORDER if may_bend else 0,
    )
    bent = units.race(criterion, linear) if linear and may_bend else None
    for found in filter(None, [*linear[:1], bent]):
        filtering = with_best_gain(found, one_step, fold.steps)
        if filtering.loss < np.inf:
            entrants.append(entrant(filtering, rows))
    return sorted(entrants, key=lambda each: each.merit)


def choice_of(
    entrants: list[Entrant], search: OrderSearch, request: Request, steps: int | None
) -> StateSpaceChoice:
    """The first entrant wins. Their errors are held out over ``steps``, or else fitted."""
    log, winner = search.criterion.segments.log, entrants[0]
    spread = log.spread[log.states :]
    return StateSpaceChoice(
        steps=steps or 1,
        stable=request.stable,
        screen=request.screen,
        descriptions=tuple(describe(each.realisation, bool(each.free_run)) for each in entrants),
        errors=tuple(each.error for each in entrants),
        tried=len(search.tried) + len(entrants) - 1 if steps else len(search.tried),
        held_out=steps is not None,
        realisation=winner.realisation,
        center=log.center,
        spread=log.spread,
        free_run=winner.free_run,
        most_delays=max(request.most_delays - max(winner.realisation.dead_times, default=0), 0),
        excitation=search.nearest_predictors[0].excitation * np.outer(spread, spread),
    )
