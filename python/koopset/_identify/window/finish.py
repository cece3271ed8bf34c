"""From a finished search to the model that `fit` returns."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._data.runs import Data
from ..._models.model import KoopmanModel
from ..._models.reduction import Reduction
from .assembly import assemble
from .estimator import Candidate, Equation, Estimator, Problem
from .search import Search
from .selection import FINAL_EFFORT, Selection, describe

_FINALISTS = 6  # nonlinear ones, after which the best linear model has its turn


def _finalists(search: Search, problem: Problem) -> Iterator[tuple[Candidate, Estimator, Equation]]:
    """The best candidates that are still sound once they are fitted on everything."""
    ranking, scores = search.ranking(), search.scores
    plain = next(candidate for candidate in ranking if not candidate.terms)

    def fitted(candidate: Candidate) -> tuple[Estimator, Equation]:
        stretches = problem.log.stretches(candidate.lags.depth)
        estimator = Estimator(problem, candidate, stretches, FINAL_EFFORT)
        return estimator, [*estimator.path()][-1][1]

    linear = fitted(plain)
    if linear[1].radius > 1 > scores[plain].radius:  # keep it stable, as it was in most folds
        linear = fitted(replace(plain, radius=scores[plain].radius ** 0.25))
    worst, fragile = max(2 * problem.free_run(linear[1]), 0.3), []
    for candidate in ranking[: min(ranking.index(plain), _FINALISTS)]:
        estimator, equation = fitted(candidate)
        follows = problem.free_run(equation) <= worst
        if not search.bounded or (follows and not problem.diverges(equation)):
            yield candidate, estimator, equation
        elif follows and scores[candidate].error < scores[plain].error / 3:
            fragile.append((candidate, estimator, equation))  # too good to give up
    yield from fragile
    yield plain, *linear


def finish(
    search: Search,
    data: Data,
    reduction: Reduction | None,
    missed: float,
    notes: list[str],
    threads: int,
) -> KoopmanModel:
    """``missed`` is the share of a field's variance that lies outside its ``reduction``."""
    ranking, problem = search.ranking(), replace(search.problem, threads=threads)
    for finalist in _finalists(search, problem):
        candidate, estimator, equation = finalist
        model = assemble(estimator, equation, data, reduction)
        if not problem.stable or np.abs(np.linalg.eigvals(model.operator)).max() <= 1 + 1e-12:
            break
    if search.bounded and problem.diverges(equation):
        notes = [*notes, "it diverges in a free run at 1.5 times the data's amplitude"]

    plain = next(other for other in ranking if not other.terms)
    rank = problem.log.states if reduction else None
    shown = {describe(candidate, equation.structure, rank): candidate}
    for other in ranking:  # three others, and the best linear one
        form = other.lags, other.terms, other.refined
        differs = all(form != (c.lags, c.terms, c.refined) for c in shown.values())
        if differs and (len(shown) < 4 or other == plain):
            shown.setdefault(describe(other, other.lags, rank), other)
    errors = [search.scores[other].error for other in shown.values()]
    settings = {key: value for key, value in vars(estimator.candidate).items() if key != "lags"}
    return Selection(
        steps=problem.steps,
        stable=problem.stable,
        delays=candidate.lags.delays,
        spans=tuple((span.start, span.stop - 1) for span in candidate.lags.spans),
        products=equation.structure.products,
        settings=settings,
        center=problem.log.center,
        spread=problem.log.spread,
        descriptions=tuple(shown),
        errors=tuple(float(np.sqrt((1 - missed) * error**2 + missed)) for error in errors),
        tried=len(ranking),
        notes=tuple(notes),
    ).attached(model)
