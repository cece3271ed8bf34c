"""Which difference equations are tried, and how they rank on forecasts that were held out.

The search is greedy. It settles the dead times and the number of delays among linear models, then
adds nonlinear terms to a few of those, and after each stage tries small changes to the leader. Its
constants were chosen on the plants of bench/fit_plants.py.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._models.regression.log import Log
from ..holdout import EXACT, longest_steps, usable_depth
from ..request import USUAL_STEPS, Request
from ..survey import Survey
from .fitter import MOST_WORK, STOPS, Candidate, Fitter, Problem
from .structure import Structure, smooth_channels

RIDGE = 0.1  # over the rows, unless another does better
_DELAYS = (0, 1, 2, 4, 7, 12, 20, 31)
_DEPTH = 40  # the oldest lag that is tried, unless a dead time calls for more
_LONG, _LONG_DEPTH = 6000, 48  # from so many rows, a log may have that many delays
_LOOP_STEPS = 20  # over which forecasts of an unstable plant are scored
_LOST = 0.7  # the error at which a forecast has lost sight of the log
_ROWS_A_TERM = 5
_MOST_TERMS, _MOST_IN_ALL = 160, 320  # for one state, and for all
_MOST_LINEAR_TERMS = 400  # for one state, in a one-step fit
_HOPELESS = 5  # times a rival's error
_WORTHWHILE = 0.02  # the share of the error that a round of the search must gain
# The ranking adds these to the logarithm of the error, so that 0.01 is worth 1% of it.
_PER_LOG_SIZE = 0.02
_PER_TERM, _MOST_PER_TERM = 1.0, 1e-3  # the first is divided by the rows
_PER_LOG_DRIFT = 0.1
_USUAL_DRIFT = 20  # a free run's error over a forecast's, as on the benchmark's fatigue rig
# Terms in the level of an integrator fit the log a little better, and fail at any other level. So
# the exact form leads if its free run follows the log. Set on the stage of bench/fit_kinds.py.
_FOR_INTEGRATOR, _FOLLOWS = 0.4, 0.15

Runner = Callable[..., Iterator]  # like `map`, on threads or through an executor


class Score(NamedTuple):
    error: float  # the root mean square of held-out forecasts
    seen: float  # and of those that were fitted
    drift: float  # and of a free run through the whole log
    diverges: float  # the share of fits whose free run does


def fold_scores(
    problem: Problem, candidate: Candidate, fold: int, every: bool = False
) -> dict[Candidate, Score]:
    """Of the candidate, and with ``every`` of those on the way, with fewer nonlinear terms."""
    fitted, held = problem.split(fold)
    fitter = Fitter(problem, candidate, fitted)
    return {
        replace(candidate, terms=terms): Score(
            problem.error(equation.structure, held)(equation.theta) ** 0.5,
            problem.error(equation.structure, fitter.windows)(equation.theta) ** 0.5,
            problem.free_run(equation),
            problem.diverges(equation),
        )
        for terms, equation in fitter.path(every).items()
    }


def cross_validated(
    problem: Problem, candidates: list[Candidate], run: Runner, every: bool = False
) -> dict[Candidate, Score]:
    """Errors get a geometric mean, or the fold with the extremes would outvote the rest."""
    if not candidates:
        return {}
    tasks = zip(*product(candidates, problem.folds), strict=True)
    folds: dict[Candidate, list[Score]] = {}
    for scores in run(partial(fold_scores, problem, every=every), *tasks):
        for candidate, score in scores.items():
            folds.setdefault(candidate, []).append(score)
    means = {}
    for candidate, rows in folds.items():
        *errors, diverges = np.transpose(rows) + 1e-300
        means[candidate] = Score._make([*np.exp(np.log(errors).mean(axis=1)), diverges.mean()])
    return means


class Search:
    """It starts with no candidates, but knows its depth and its steps."""

    def __init__(self, log: Log, found: Survey, request: Request, run: Runner) -> None:
        self.run, self.direct, loop = run, request.feedthrough, found.unstable_loop
        self.scores: dict[Candidate, Score] = {}
        usable = min(usable_depth(log), request.most_delays)
        # The newest lag to try of each input, where −1 is the feedthrough.
        newest = 0 if self.direct is False else -1
        self.firsts = [-1 if self.direct else min(max(k, newest), usable) for k in found.first_lags]
        long = log.stretches(usable).steps >= _LONG
        depth = min(usable, max(_LONG_DEPTH if long else _DEPTH, max(self.firsts, default=0) + 8))
        self.most_delays = min(depth, _LONG_DEPTH if long else _DELAYS[-1])
        self.problem = Problem(log, depth, 1, self.direct is not False, request.stable, 0, loop)
        self.rows, longest = self.problem.rows, longest_steps(log, depth)
        steps = request.steps or (_LOOP_STEPS if loop else self._default_steps(longest))
        self.problem = replace(self.problem, steps=min(steps, longest))

    def _default_steps(self, longest: int) -> int:
        """A tenth of the log, but no farther than a quick linear model can see."""
        most = min(longest, max(self.rows // 10, 10), USUAL_STEPS)
        fitted, held = replace(self.problem, steps=most).split()
        problem, horizons = replace(self.problem, steps=min(most, 10)), [20]
        counts = np.bincount(held.lengths - 1)[::-1].cumsum()[::-1]  # of forecasts, by the step
        for candidate in filter(self._allows, map(self._with_delays, (0, 2, 7))):
            equation = Fitter(problem, candidate, fitted).fit(candidate.lags)
            squares = problem.error(candidate.lags, held).sums(equation.theta)[0]
            lost = squares * held.steps / counts > _LOST**2
            horizons.append(int(lost.argmax()) if lost.any() else most)
        return min(most, max(horizons))

    def least_error(self) -> float:
        return min(self.scores.values()).error

    @property
    def best_linear(self) -> Score:
        return min(score for candidate, score in self.scores.items() if not candidate.terms)

    @property
    def leader(self) -> Candidate:
        return min(self.scores, key=self._merit)

    def ranking(self) -> list[Candidate]:
        return sorted(self.scores, key=self._merit)

    def _expected(self, candidate: Candidate) -> float:
        """The error to expect once all the data is fitted.

        A short log holds each kind of event once or twice, and the fold that lacks one cannot learn
        it. There the held-out error is too high, and is weighed as in the .632 bootstrap.
        """
        score, share = self.scores[candidate], 0.368 * np.clip(1.2 - self.rows / 5000, 0, 1)
        return (score.error + EXACT) ** (1 - share) * (score.seen + EXACT) ** share

    def _merit(self, candidate: Candidate) -> float:
        """The least leads. Where errors are close, that is the smaller or the steadier model."""
        lags, score = candidate.lags, self.scores[candidate]
        size = lags.size + 2 * candidate.terms + lags.depth / 4
        penalty = _PER_LOG_SIZE * np.log(size) + min(_PER_TERM / self.rows, _MOST_PER_TERM) * size
        if score.drift < _FOLLOWS:
            penalty -= _FOR_INTEGRATOR * len(lags.integrators)
        if self.problem.refines:  # no free run need beat the log's mean, whose error is 1
            drift = min(score.drift, 1) / (_USUAL_DRIFT * (score.error + EXACT))
            penalty += _PER_LOG_DRIFT * np.log(max(drift, 1))
        return round(np.log(self._expected(candidate)) + penalty, 3)

    def linear(self) -> None:
        """The dead time, then more and more delays, changes to the best, and integrators."""
        log = self.problem.log
        at_once = [-1 if self.direct else 0] * log.inputs
        self._try(self._with_delays(n, each) for n in (0, 2, 7) for each in (at_once, self.firsts))
        if max(self.firsts, default=0) > 0:
            self.firsts = [span.start for span in self.leader.lags.spans]
        self._try(map(self._with_delays, _DELAYS))
        self._polish()
        if self.scores[self.leader].error <= EXACT:
            return
        for channel in smooth_channels(log) if log.inputs and log.states <= 4 else ():
            integrators = (*self.leader.lags.integrators, channel)
            self._try(
                _changed(c, integrators=integrators) for c in (self.leader, self._with_delays(2))
            )
        if self.rows >= _LONG or not self._allows(self._with_delays(self.most_delays)):
            self._lengthen()

    def _lengthen(self) -> None:
        """Doubles the lags of a one-step fit for as long as that gains.

        So many lags leave it little bias, and refining them would take too long.
        """
        delays, error = self.leader.lags.delays, np.inf
        while 0 < delays < self.most_delays:
            delays = min(2 * delays, self.most_delays)
            self._try([longer := replace(self._with_delays(delays), refined=False)])
            if longer not in self.scores or self.scores[longer].error > (1 - _WORTHWHILE) * error:
                break
            error = self.scores[longer].error

    def nonlinear(self, rival: float) -> None:
        """Terms on top of a few linear models, since fewer lags may do once they are there.

        It gives up if their first round leaves it far behind the error of a ``rival`` form.
        """
        best, log, refines = self.leader, self.problem.log, self.problem.refines
        if self.scores[best].error < EXACT:
            return
        bases = [replace(best, refined=refines), self._with_delays(2), self._with_delays(6)]
        if not log.inputs or log.states > 1:  # the whole state may be measured
            bases.append(self._with_delays(0))
        if integrating := next((c for c in self.ranking() if c.lags.integrators), None):
            bases.append(_changed(bases[1], integrators=integrating.lags.integrators))
        bases = [replace(base, shrinkage=min(500 / self.rows, 1)) for base in bases]
        self._try(map(self._longest, bases), every=True)
        if self.least_error() > _HOPELESS * rival:
            return
        if log.states <= 2 and refines:
            self._look_ahead(bases)
        if self.leader.terms:
            self._try([self._longest(replace(self.leader, hinges=False))], every=True)
            self._polish()

    def _look_ahead(self, bases: list[Candidate]) -> None:
        """Sensor noise biases the one-step error, and with it the choice of terms."""
        first = next((c for c in self.ranking() if c.terms), bases[0])
        self._try(self._longest(replace(c, looks_ahead=True)) for c in (first, *bases[1:3]))

    def _polish(self) -> None:
        for _ in range(3):
            best = self.leader
            self._try(self._neighbours(best))
            gain = 1 - self._expected(self.leader) / self._expected(best)
            if gain < (0.15 if best.terms and self.rows < 20000 else _WORTHWHILE):
                break

    def _neighbours(self, best: Candidate) -> Iterator[Candidate]:
        """Other ridges, fewer and more delays, and spans that are shorter, longer and earlier."""
        lags, oldest = best.lags, self.problem.depth
        if best.terms:
            yield from (replace(best, shrinkage=best.shrinkage * k) for k in (0.03, 5))
        else:
            yield replace(best, refined=False)
            yield from (replace(best, ridge=ridge / self.rows) for ridge in (1e-4, 3, 100))
        best = replace(best, refined=self.problem.refines)
        yield _changed(best, delays=lags.delays // 2)
        yield _changed(best, delays=lags.delays * 3 // 2 + 1)
        for ends in (
            [(span.start, span.start + len(span) // 2) for span in lags.spans],
            [(span.start, span.stop + len(span) + 1) for span in lags.spans],
            [(span.start - 1, span.stop) for span in lags.spans],
        ):
            spans = (range(max(a, -1), min(max(b, a + 1, 1), oldest + 1)) for a, b in ends)
            yield _changed(best, spans=tuple(spans))

    def _try(self, candidates: Iterable[Candidate], every: bool = False) -> None:
        fresh = [c for c in dict.fromkeys(candidates) if c not in self.scores and self._allows(c)]
        fresh.sort(key=lambda c: -c.lags.size - c.terms)  # the slowest first
        self.scores |= cross_validated(self.problem, fresh, self.run, every)

    def _allows(self, candidate: Candidate) -> bool:
        """Whether it suits the request, the log determines it, and it is quick to fit."""
        lags = candidate.lags
        size = lags.size + candidate.terms
        if candidate.refined:
            quick = lags.states**3 * size**2 <= MOST_WORK or lags.depth <= 12 // lags.states + 1
            quick = quick and size <= _MOST_TERMS
        elif candidate.terms:
            quick = size <= min(_MOST_TERMS, _MOST_IN_ALL / lags.states)
        else:
            quick = size <= _MOST_LINEAR_TERMS
        return (
            (lags.depth == candidate.terms == 0 or (quick and _ROWS_A_TERM * size <= self.rows))
            and bool(lags.integrators) <= lags.delays <= self.most_delays
            and lags.depth <= self.problem.depth
            and self.direct in (None, lags.direct)
        )

    def _with_delays(self, delays: int, firsts: list[int] | None = None) -> Candidate:
        """As many lags of each input, from its first, as of the state."""
        spans = tuple(
            range(first, min(max(first, 0) + delays, self.problem.depth) + 1)
            for first in firsts or self.firsts
        )
        lags = Structure(self.problem.log.states, min(delays, self.most_delays), spans)
        return Candidate(lags, RIDGE / self.rows, refined=self.problem.refines)

    def _longest(self, candidate: Candidate) -> Candidate:
        """With as many nonlinear terms as are allowed."""
        most = max(24, self.rows / 100)
        paths = [replace(candidate, terms=stop) for stop in STOPS[::-1] if stop <= most]
        return next(filter(self._allows, paths), paths[-1])


def _changed(candidate: Candidate, **lags: Any) -> Candidate:
    return replace(candidate, lags=replace(candidate.lags, **lags))
