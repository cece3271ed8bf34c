"""Which candidates are tried, and in which order they finish."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from .fitter import MOST_WORK, STOPS, Candidate, Problem
from .structure import Structure, smooth_channels
from .validation import FOLDS, FoldFit, Score

DELAYS = (0, 1, 2, 4, 7, 12, 20, 31)
EXACT = 1e-6  # an error that no other candidate could usefully lower
LONG = 6000  # rows, from which a log counts as long
_ROWS_A_TERM = 5
_MOST_TERMS, _MOST_REFINED = 160, 320  # for one state, and for all, in a fit that is refined
_MOST_LONG_TERMS = 400  # for one state, in a one-step fit
_HOPELESS = 5  # times a rival's error
_WORTHWHILE = 0.02  # the share of the error that a round of the search must gain
# The ranking adds these to the logarithm of the error, so that 0.01 is worth 1% of it. They were
# chosen on the plants of bench/fit_plants.py.
_PER_LOG_SIZE = 0.02
_PER_TERM, _MOST_PER_TERM = 1.0, 1e-3  # the first is divided by the rows
_PER_LOG_DRIFT = 0.1
# Terms in the level of an integrator fit the log a little better, and fail at any other level. So
# the exact form leads if its free run follows the log. Set on the stage of bench/fit_kinds.py.
_FOR_INTEGRATOR, _FOLLOWS = 0.4, 0.15
_USUAL_DRIFT = 20  # a free run's error over a forecast's, as on the benchmark's fatigue rig

Runner = Callable[[list[FoldFit]], list[dict[Candidate, Score]]]


class Search:
    """``direct`` says whether the next input must have a coefficient, or must not."""

    def __init__(
        self, problem: Problem, run: Runner, depth: int, most_delays: int, direct: bool | None
    ) -> None:
        self.problem, self.run, self.depth = problem, run, depth
        self.most_delays, self.direct = most_delays, direct
        self.scores: dict[Candidate, Score] = {}
        self.rows = problem.log.stretches(depth).steps
        self.shrinkage = min(500 / self.rows, 1)
        self.firsts = (-1 if direct else 0,) * problem.log.inputs  # the newest lag of each input
        # A long log tells candidates apart on fewer folds.
        values = self.rows * problem.log.states
        self.folds = range(FOLDS) if values < 2500 else (1, 3) if self.rows < 30000 else (3,)

    def score(self, candidates: Iterable[Candidate], whole: bool = False) -> None:
        fresh = [c for c in dict.fromkeys(candidates) if c not in self.scores and self.allows(c)]
        fresh.sort(key=lambda c: -c.lags.size - c.terms)  # the slowest first
        trials = [FoldFit(self.problem, c, self.depth, k, whole) for c in fresh for k in self.folds]
        results = self.run(trials)
        for k in range(0, len(results), len(self.folds)):
            folds = results[k : k + len(self.folds)]
            for candidate in folds[0]:
                self.scores[candidate] = Score.over([fold[candidate] for fold in folds])

    def allows(self, candidate: Candidate) -> bool:
        lags = candidate.lags
        size = lags.size + candidate.terms
        if not (candidate.refined or candidate.terms):
            quick = size <= _MOST_LONG_TERMS
        elif candidate.thorough or not candidate.refined:
            quick = size <= _MOST_TERMS and lags.states * size <= _MOST_REFINED
        else:
            quick = lags.states**3 * size**2 <= MOST_WORK or lags.depth <= 12 // lags.states + 1
            quick = quick and size <= _MOST_TERMS
        return (
            (lags.depth == candidate.terms == 0 or (quick and _ROWS_A_TERM * size <= self.rows))
            and lags.delays >= bool(lags.integrators)
            and lags.depth <= self.depth
            and lags.delays <= self.most_delays
            and self.direct in (None, lags.direct)
        )

    @property
    def bounded(self) -> bool:
        """Whether the plant seems to stay bounded in a free run, as its best linear model does."""
        linear = (score for candidate, score in self.scores.items() if not candidate.terms)
        return min(linear).diverges < 0.5

    def _expected(self, candidate: Candidate) -> float:
        """The error to expect once all the data is fitted.

        A short log holds each kind of event once or twice, and the fold that lacks one cannot learn
        it. There the held-out error is too high, and is weighed as in the .632 bootstrap.
        """
        score, share = self.scores[candidate], 0.368 * float(np.clip(1.2 - self.rows / 5000, 0, 1))
        return (score.error + EXACT) ** (1 - share) * (score.seen + EXACT) ** share

    def ranking(self) -> list[Candidate]:
        """Best first. Where errors are close, a smaller model or one that drifts less leads."""
        per_term = min(_PER_TERM / self.rows, _MOST_PER_TERM)

        def merit(candidate: Candidate) -> float:
            lags, score = candidate.lags, self.scores[candidate]
            size = lags.size + 2 * candidate.terms + lags.depth / 4
            penalty = _PER_LOG_SIZE * np.log(size) + per_term * size
            penalty -= _FOR_INTEGRATOR * len(lags.integrators) * (score.drift < _FOLLOWS)
            # No free run can be expected to beat the log's mean, whose error is 1.
            drift = min(score.drift, 1) / (_USUAL_DRIFT * (score.error + EXACT))
            if self.problem.refines:
                penalty += _PER_LOG_DRIFT * np.log(max(drift, 1))
            return round(np.log(self._expected(candidate)) + penalty, 3)

        return sorted(self.scores, key=merit)

    def with_delays(self, delays: int, firsts: Iterable[int] | None = None) -> Candidate:
        """As many lags of each input, from its first, as of the state."""
        spans = tuple(
            range(first, min(max(first, 0) + delays, self.depth) + 1)
            for first in (self.firsts if firsts is None else firsts)
        )
        lags = Structure(self.problem.log.states, min(delays, self.most_delays), spans)
        return Candidate(lags, 0.1 / self.rows, refined=self.problem.refines)

    def linear(self, first_lags: tuple[int, ...]) -> None:
        """The dead time, then more and more delays, and then changes to the best."""
        firsts = self.firsts, first_lags
        self.score(self.with_delays(n, first) for n in (0, 2, 7) for first in firsts)
        if max(first_lags, default=0) > 0:
            first_lags = tuple(span.start for span in self.ranking()[0].lags.spans)
        self.firsts = first_lags
        self.score(map(self.with_delays, DELAYS))
        self._polish()
        if self.scores[self.ranking()[0]].error <= EXACT:
            return
        self._integrate()
        if self.rows >= LONG or not self.allows(self.with_delays(self.most_delays)):
            self._lengthen()
        if self.rows >= LONG and self.problem.refines:
            self.score([replace(self.ranking()[0], refined=True, thorough=True)])

    def _integrate(self) -> None:
        """Try each smooth channel as an exact integrator, beside those that have won."""
        log = self.problem.log
        for channel in smooth_channels(log) if log.inputs and log.states <= 4 else ():
            best = self.ranking()[0]
            integrators = (*best.lags.integrators, channel)
            self.score(_integrating(c, integrators) for c in (best, self.with_delays(2)))

    def _lengthen(self) -> None:
        """Double the lags of a one-step fit for as long as that gains.

        So many lags leave it little bias, and refining them would take too long.
        """
        delays, error = self.ranking()[0].lags.delays, np.inf
        while 0 < delays < self.most_delays:
            delays = min(2 * delays, self.most_delays)
            self.score([longer := replace(self.with_delays(delays), refined=False)])
            if longer not in self.scores or self.scores[longer].error > (1 - _WORTHWHILE) * error:
                break
            error = self.scores[longer].error

    def nonlinear(self, rival: float = np.inf) -> None:
        """Terms on top of a few linear models, since fewer lags may do once they are there.

        It gives up if their first round leaves it far behind the error of a ``rival`` form.
        """
        best = self.ranking()[0]
        if self.scores[best].error < EXACT:
            return
        bases = [
            replace(best, refined=self.problem.refines, thorough=False),
            self.with_delays(2),
            self.with_delays(6),
        ]
        if not best.lags.spans or best.lags.states > 1:  # the whole state may be measured
            bases.append(self.with_delays(0))
        if integrating := next((c for c in self.ranking() if c.lags.integrators), None):
            bases.append(_integrating(self.with_delays(2), integrating.lags.integrators))
        bases = [replace(base, shrinkage=self.shrinkage) for base in bases]
        radius = self._decay()
        self.score(map(self._longest, bases), whole=True)
        if min(self.scores.values()).error > _HOPELESS * rival:
            return
        if best.lags.states <= 2 and self.problem.refines:
            leader = next((c for c in self.ranking() if c.terms), bases[0])
            ahead = (replace(c, looks_ahead=True, radius=radius) for c in (leader, *bases[1:3]))
            self.score(map(self._longest, ahead))
        if (leader := self.ranking()[0]).terms:
            self.score([self._longest(replace(leader, hinges=False))], whole=True)
            self._polish()

    def _decay(self) -> float | None:
        """A radius that leaves the linear terms some of the decay that good linear models have."""
        good = 1.15 * min(self.scores.values()).error
        radius = float(np.median([s.radius for s in self.scores.values() if s.error <= good]))
        return max(radius, 0.5) ** 0.25 if radius < 1 and self.problem.log.inputs else None

    def _longest(self, candidate: Candidate) -> Candidate:
        paths = [
            replace(candidate, terms=stop)
            for stop in STOPS[::-1]
            if stop <= max(24, self.rows / 100)
        ]
        return next(filter(self.allows, paths), paths[-1])

    def _polish(self) -> None:
        for _ in range(3):
            best = self.ranking()[0]
            self.score(self._neighbours(best))
            gain = 1 - self._expected(self.ranking()[0]) / self._expected(best)
            if gain < (0.15 if best.terms and self.rows < 20000 else _WORTHWHILE):
                break

    def _neighbours(self, best: Candidate) -> Iterator[Candidate]:
        lags = best.lags
        if best.terms:
            yield from (replace(best, shrinkage=best.shrinkage * k) for k in (0.03, 5))
        else:
            yield replace(best, refined=False)
            yield from (replace(best, ridge=ridge / self.rows) for ridge in (1e-4, 3, 100))
        best = replace(best, refined=self.problem.refines)

        def spanning(change: Callable[[range], tuple[int, int]]) -> Candidate:
            ends = map(change, lags.spans)
            spans = (range(max(a, -1), min(max(b, a + 1, 1), self.depth + 1)) for a, b in ends)
            return replace(best, lags=replace(lags, spans=tuple(spans)))

        for delays in lags.delays // 2, lags.delays * 3 // 2 + 1:
            yield replace(best, lags=replace(lags, delays=delays))
        yield spanning(lambda span: (span.start, span.start + len(span) // 2))
        yield spanning(lambda span: (span.start, span.stop + len(span) + 1))
        yield spanning(lambda span: (span.start - 1, span.stop))
        if not best.terms:
            yield replace(best, lags=replace(lags, delays=lags.delays * 3 // 4))
            if all(span.start < self.depth for span in lags.spans):
                yield spanning(lambda span: (span.start + 1, span.stop))
            yield spanning(lambda span: (min(span.start, span.start // 2), span.stop))


def _integrating(candidate: Candidate, channels: tuple[int, ...]) -> Candidate:
    return replace(candidate, lags=replace(candidate.lags, integrators=channels))
