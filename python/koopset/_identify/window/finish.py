"""The search among window models, from a log to the model that `fit` returns."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._data.runs import Data
from ..._models.model import KoopmanModel
from ..._models.reduction import Reduction
from ..._models.regression.log import Log, Windows
from ..diagnosis import Diagnosis
from ..request import Request
from . import scope
from .assembly import assemble
from .fitter import Candidate, Equation, Fitter, Problem
from .search import DELAYS, LONG, Runner, Search
from .selection import FINAL_EFFORT, Selection, describe
from .validation import FoldFit, Score, split

_DEPTH, _LONG_DEPTH = 40, 48  # the oldest lag that is tried, unless a dead time calls for more
_LOOP_STEPS = 20  # over which forecasts of an unstable plant are scored
_FINALISTS = 6  # nonlinear ones, after which the best linear model has its turn


def prepared(
    log: Log, first_lags: tuple[int, ...], loop: bool, request: Request, run: Runner
) -> tuple[Search, tuple[int, ...]]:
    """A search that knows its depth and its steps, and the newest lag to try of each input.

    ``loop`` says that the plant is unstable, and was logged under feedback.
    """
    usable, feedthrough = min(scope.usable_depth(log), request.most_delays), request.feedthrough
    firsts = tuple(-1 if feedthrough else min(first, usable) for first in first_lags)
    if feedthrough is False:
        firsts = tuple(max(first, 0) for first in firsts)
    long = log.stretches(usable).steps >= LONG
    oldest, most_delays = (_LONG_DEPTH, _LONG_DEPTH) if long else (_DEPTH, DELAYS[-1])
    depth = min(usable, max(oldest, max(firsts, default=0) + 8))
    problem = Problem(log, 1, feedthrough is not False, request.stable, unstable_loop=loop)
    search = Search(problem, run, depth, min(depth, most_delays), feedthrough)
    steps = request.steps or (_LOOP_STEPS if loop else scope.default_steps(search, firsts))
    search.problem = replace(problem, steps=min(steps, scope.longest_steps(log, depth)))
    return search, firsts


def last_fold(search: Search) -> tuple[Windows, Windows]:
    """What it fits, and what it holds out."""
    problem = search.problem
    return split(problem.log.stretches(search.depth), problem.steps, search.folds[-1])


def score_on_last_fold(search: Search) -> Score:
    """Of the leading candidate."""
    leader = search.ranking()[0]
    return FoldFit(search.problem, leader, search.depth, search.folds[-1]).run()[leader]


def _finalists(search: Search, problem: Problem) -> Iterator[tuple[Candidate, Fitter, Equation]]:
    """The best candidates that are still sound once they are fitted on everything."""
    ranking, scores = search.ranking(), search.scores
    plain = next(candidate for candidate in ranking if not candidate.terms)

    def fitted(candidate: Candidate) -> tuple[Fitter, Equation]:
        stretches = problem.log.stretches(candidate.lags.depth)
        fitter = Fitter(problem, candidate, stretches, FINAL_EFFORT)
        return fitter, fitter.final()

    linear = fitted(plain)
    if linear[1].radius > 1 > scores[plain].radius:  # keep it stable, as it was in most folds
        linear = fitted(replace(plain, radius=scores[plain].radius ** 0.25))
    worst, fragile = max(2 * problem.free_run(linear[1]), 0.3), []
    for candidate in ranking[: min(ranking.index(plain), _FINALISTS)]:
        fitter, equation = fitted(candidate)
        follows = problem.free_run(equation) <= worst
        if not search.bounded or (follows and not problem.diverges(equation)):
            yield candidate, fitter, equation
        elif follows and scores[candidate].error < scores[plain].error / 3:
            fragile.append((candidate, fitter, equation))  # too good to give up
    yield from fragile
    yield plain, *linear


def finish(
    search: Search,
    data: Data,
    reduction: Reduction | None,
    missed: float,
    request: Request,
) -> KoopmanModel:
    """``missed`` is the share of a field's variance that lies outside its ``reduction``."""
    ranking, problem = search.ranking(), replace(search.problem, threads=request.threads)
    for finalist in _finalists(search, problem):
        candidate, fitter, equation = finalist
        model = assemble(fitter, equation, data, reduction)
        if not problem.stable or np.abs(np.linalg.eigvals(model.operator)).max() <= 1 + 1e-12:
            break

    plain = next(other for other in ranking if not other.terms)
    rank = problem.log.states if reduction else None
    shown = {describe(candidate, equation.structure, rank): candidate}
    for other in ranking:  # three others, and the best linear one
        form = other.lags, other.terms, other.refined
        differs = all(form != (c.lags, c.terms, c.refined) for c in shown.values())
        if differs and (len(shown) < 4 or other == plain):
            shown.setdefault(describe(other, other.lags, rank), other)
    errors = [search.scores[other].error for other in shown.values()]
    settings = {key: value for key, value in vars(fitter.candidate).items() if key != "lags"}
    return Selection(
        steps=problem.steps,
        stable=problem.stable,
        delays=candidate.lags.delays,
        spans=tuple((span.start, span.stop - 1) for span in candidate.lags.spans),
        products=equation.structure.products,
        integrators=candidate.lags.integrators,
        settings=settings,
        center=problem.log.center,
        spread=problem.log.spread,
        descriptions=tuple(shown),
        errors=tuple(float(np.sqrt((1 - missed) * error**2 + missed)) for error in errors),
        tried=len(ranking),
        screen=request.screen,
        diagnosis=Diagnosis(fragile=search.bounded and problem.diverges(equation)),
    ).attached(model)
