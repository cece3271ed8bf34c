"""The candidates with a hidden state, and the choice among them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..innovations import MOST_DELAYS
from ..log import Log, Windows
from ..request import Request
from .choice import StateSpaceChoice, describe
from .criterion import Criterion, Scored
from .forecasts import Forecasts, with_best_gain
from .free_runs import linear_free_runs, race_units
from .orders import OrderSearch
from .realisation import Realisation
from .search import SEARCH_ROWS, SEGMENT
from .segments import Segments

_FREE_RUN = 10  # forecasts, of which a fitted free run is as long
_MOST_GROWTH = 3  # e-folds of an unstable plant within a fitted free run
_UNIT_ROWS, _UNIT_WORK = 8000, 4e6  # on which units race, and the multiplications for each
_EXACT = 1e-6  # an error that no other candidate could usefully lower
_LEAD, _LEAD_OF_UNITS = 0.03, 0.1  # by which a free-run fit must beat the one-step fit


class Entrant(NamedTuple):
    realisation: Realisation
    free_run: int  # the rows of the free runs that it was fitted on, or 0
    error: float

    @property
    def merit(self) -> float:
        """Its error, raised by the lead that its kind must have."""
        lead = _LEAD_OF_UNITS if self.realisation.units else _LEAD if self.free_run else 0
        return (self.error + _EXACT) * (1 + lead)


@dataclass(frozen=True, eq=False)
class Fold:
    """The stretches to fit and those to hold out, each after ``depth`` rows of history."""

    log: Log
    fitted: Windows
    held: Windows
    depth: int
    steps: int

    def forecasts(self, stretches: Windows, budget: int) -> Forecasts:
        windows = stretches.cut(self.steps, budget)
        return Forecasts.along(self.log, windows, min(self.depth, MOST_DELAYS))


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
    held, own = fold.forecasts(fold.held, 2**15), fold.forecasts(fold.fitted, 2**13)
    stretches = Segments(fold.log, fold.fitted.starts, fold.fitted.lengths + 1)
    one_step = Criterion(
        stretches.cut(SEGMENT).thinned(SEARCH_ROWS), request.threads, request.stable
    )
    likeliest = one_step.whitened(one_step.refined(one_step.started(search.best.realisation), 3))
    entrants = [Entrant(likeliest.realisation, 0, held.error(likeliest))]

    growth = np.log(max(likeliest.realisation.radius, 1 + 1e-9))
    rows = int(min(_FREE_RUN * max(fold.steps, 50), SEGMENT, _MOST_GROWTH / growth))
    if not free_runs or rows < 2 * fold.steps or entrants[0].error < _EXACT:
        return entrants
    segments = stretches.cut(rows).thinned(SEARCH_ROWS)
    criterion = Criterion(segments, request.threads, request.stable, free_run=True)
    found: list[Scored | None] = []
    linear = linear_free_runs(
        criterion, search.predictors, likeliest.realisation, fold.steps, request.fixed_order
    )
    if linear and not request.linear:
        few = Criterion(
            stretches.cut(min(rows, _UNIT_ROWS // 8)).thinned(_UNIT_ROWS),
            request.threads,
            request.stable,
            free_run=True,
        )
        rescored = [few.scored(each.realisation) for each in linear]
        found.append(race_units(few, rescored, _UNIT_WORK * few.segments.size))
    for each in filter(None, [*linear[:1], *found]):
        filtering = with_best_gain(each, one_step, own)
        if filtering.loss < np.inf:
            entrants.append(Entrant(filtering.realisation, rows, held.error(filtering)))
    return sorted(entrants, key=lambda entrant: entrant.merit)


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
        excitation=search.predictors[0].excitation * np.outer(spread, spread),
    )
