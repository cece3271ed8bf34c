"""The window model that `fit` returns: the best candidate that is sound on the whole log."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

from ..._base import checks as check
from ..._base.records import storable
from ..._data.runs import Data
from ..._linear.riccati import radii
from ..._models.model import KoopmanModel
from ..._models.reduction import Reduction
from ..._models.regression.log import Log
from ..choice import Choice, Chosen
from ..diagnosis import Diagnosis
from ..flaws import screened
from ..pitfalls import note_still
from ..request import Request
from .assembly import assemble
from .fitter import Candidate, Equation, Fitter, Problem
from .search import Search
from .structure import Factor, Structure

_FINAL_EFFORT = 2
_FINALISTS = 6  # nonlinear ones, after which the best linear model has its turn
_FOLLOWS = 0.3  # a free run with this error, or twice the linear model's, follows the log
_WORTH_THE_RISK = 3  # times better than the linear model, for one that diverges when louder
_DIVERGED = 1e3  # standard deviations, which a free run that overflows is reported as
_SETTINGS = [field.name for field in fields(Candidate)[1:]]  # a file may hold others too


@storable("selection")
@dataclass(frozen=True, eq=False, kw_only=True)
class Selection(Choice):
    """The winner of a search among window models, in plain values that a file can hold."""

    delays: int
    spans: tuple[tuple[int, int], ...]  # the newest lag of each input, and its oldest
    products: tuple[tuple[tuple[Any, ...], ...], ...]  # the factors of each nonlinear term
    settings: dict[str, Any]  # the candidate's other fields
    integrators: tuple[int, ...] = ()  # their channels

    @property
    def suspects_feedback(self) -> bool:
        return self.diagnosis.feedback and any(first < 0 for first, _ in self.spans)

    def refit(self, model: KoopmanModel, data: Data) -> KoopmanModel:
        data, flaws = screened(data, self.screen)
        data = data.without_gaps()
        spans = tuple(range(first, last + 1) for first, last in self.spans)
        lags = Structure(model.lifting.states, self.delays, spans, integrators=self.integrators)
        log = Log.of(data, self.steps + lags.depth, lags.direct).in_units(self.center, self.spread)
        stretches, needed = log.stretches(lags.depth), lags.size + len(self.products)
        if stretches.steps < needed:
            raise ValueError(
                f"trajectories is too short: this model has {needed} coefficients a state, and "
                f"after {lags.depth} rows of history there are {stretches.steps} steps; add data"
            )
        note_still(log, data)
        threads = check.thread_count()
        problem = Problem(log, lags.depth, self.steps, model.feedthrough, self.stable, threads)
        candidate = Candidate(lags, *(self.settings[name] for name in _SETTINGS))
        fitter = Fitter(problem, candidate, stretches, _FINAL_EFFORT)
        products = tuple(tuple(Factor(*factor) for factor in term) for term in self.products)
        equation = fitter.path(products=products)[candidate.terms]
        diagnosis = replace(self.diagnosis, refitted=True, flaws=flaws)
        return self.attached(assemble(fitter, equation, data, model.reduction), diagnosis=diagnosis)


def window_model(
    search: Search, data: Data, reduction: Reduction | None, request: Request
) -> Chosen:
    ranking, problem = search.ranking(), replace(search.problem, threads=request.threads)
    plain = next(other for other in ranking if not other.terms)
    for fitter, equation, fragile in _finalists(search, problem, plain):  # noqa: B007
        model = assemble(fitter, equation, data, reduction)
        if not problem.stable or radii(model.operator) <= 1 + 1e-12:
            break

    winner, rank = fitter.candidate, problem.log.states if reduction else None
    shown = {describe(winner, equation.structure, rank): winner}
    for other in ranking:  # three others, and the best linear one
        form = other.lags, other.terms, other.refined
        differs = all(form != (c.lags, c.terms, c.refined) for c in shown.values())
        if differs and (len(shown) < 4 or other == plain):
            shown.setdefault(describe(other, other.lags, rank), other)
    return model, Selection(
        steps=problem.steps,
        stable=problem.stable,
        screen=request.screen,
        center=problem.log.center,
        spread=problem.log.spread,
        descriptions=tuple(shown),
        errors=tuple(search.scores[other].error for other in shown.values()),
        tried=len(ranking),
        diagnosis=Diagnosis(fragile=fragile, drift=min(problem.free_run(equation), _DIVERGED)),
        delays=winner.lags.delays,
        spans=tuple((span.start, span.stop - 1) for span in winner.lags.spans),
        products=equation.structure.products,
        integrators=winner.lags.integrators,
        settings={name: getattr(winner, name) for name in _SETTINGS},
    )


def _finalists(
    search: Search, problem: Problem, plain: Candidate
) -> Iterator[tuple[Fitter, Equation, bool]]:
    """Fits on everything, best first, and whether each diverges where the plant would not.

    The plant seems to stay bounded in a free run if its best linear model does. Then a nonlinear
    one must follow the log in a free run, and comes last if it diverges at a larger amplitude.
    """
    ranking, scores, bounded = search.ranking(), search.scores, search.best_linear.diverges < 0.5

    def fitted(candidate: Candidate) -> tuple[Fitter, Equation, bool]:
        stretches = problem.log.stretches(candidate.lags.depth)
        fitter = Fitter(problem, candidate, stretches, _FINAL_EFFORT)
        equation = fitter.path()[candidate.terms]
        return fitter, equation, bool(bounded) and problem.diverges(equation)

    linear, risky = fitted(plain), []
    worst = max(2 * problem.free_run(linear[1]), _FOLLOWS)
    for candidate in ranking[: min(ranking.index(plain), _FINALISTS)]:
        _, equation, fragile = finalist = fitted(candidate)
        if bounded and problem.free_run(equation) > worst:
            continue
        if not fragile:
            yield finalist
        elif _WORTH_THE_RISK * scores[candidate].error < scores[plain].error:
            risky.append(finalist)
    yield from (*risky, linear)


def describe(candidate: Candidate, structure: Structure, rank: int | None) -> str:
    spans = []
    for span in structure.spans:
        first = max(span.start, 0)
        spans.append(f"{first} to {span[-1]}" if span[-1] > first else str(first))
    terms = len(structure.products) or candidate.terms
    parts = [f"rank {rank}"] if rank else []
    parts.append(f"{structure.delays} delays")
    if spans:
        parts.append(f"input lags {' / '.join(spans[:1] if len(set(spans)) == 1 else spans)}")
    if structure.feedthrough:
        parts.append("feedthrough")
    if structure.integrators:
        parts.append("integrating")
    parts.append(f"{terms} nonlinear terms" if terms else "linear")
    parts += [f"ridge {candidate.ridge:.1g}", "refined" if candidate.refined else "one-step fit"]
    return ", ".join(parts)
