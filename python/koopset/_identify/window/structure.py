"""Which lags and which nonlinear terms a difference equation has."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..._models.program import Program
from ..log import Log
from ..refinement import Regressors
from ..stability import Stabiliser

_MARGIN = 2.0  # a factor is held constant beyond this many times the data's reach from its mean
_KNOTS = (0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97)  # as shares of a channel's range


class Factor(NamedTuple):
    """clip(channel at a lag − center, low, high), in standard units."""

    lag: int
    column: int
    center: float
    low: float
    high: float


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Structure:
    """x⁺ is a sum of lags of the state and the inputs, a constant, and products of factors."""

    states: int
    delays: int
    spans: tuple[range, ...]  # the lags of each input, where −1 is the feedthrough
    products: tuple[Term, ...] = ()

    @cached_property
    def taps(self) -> list[tuple[int, int]]:
        """The lag and the log's column of each linear term."""
        taps = [(lag, i) for lag in range(self.delays + 1) for i in range(self.states)]
        return taps + [(lag, j) for j, span in enumerate(self.spans, self.states) for lag in span]

    @property
    def size(self) -> int:
        return len(self.taps) + 1 + len(self.products)

    @property
    def depth(self) -> int:
        return max(lag for lag, _ in self.taps)

    @property
    def direct(self) -> bool:
        """Whether the next input has a coefficient."""
        return any(-1 in span for span in self.spans)

    def needs_feedthrough(self, term: Term) -> bool:
        """Only a model with feedthrough stores the present input, and so can bend it."""
        return any(factor.lag == 0 and factor.column >= self.states for factor in term)

    @property
    def feedthrough(self) -> bool:
        return self.direct or any(map(self.needs_feedthrough, self.products))

    def stabiliser(self, limit: float = 1.0) -> Stabiliser:
        """For the linear terms, whose companion matrix is in the leading columns of Θ."""
        shift = np.eye(self.states * (self.delays + 1), self.size, -self.states)
        return Stabiliser(shift, np.arange(self.states), np.arange(self.size), limit=limit)

    @cached_property
    def regressors(self) -> Regressors:
        taps = self.taps
        program = Program(len(taps))

        @cache
        def value(term: Term) -> int:
            if len(term) > 1:
                return program.product(value(term[:-1]), value(term[-1:]))
            lag, column, center, low, high = term[0]
            return program.product(taps.index((lag, column)), program.one, -center, low, high)

        return Regressors(taps, program, [*range(program.one + 1), *map(value, self.products)])


def dictionary(structure: Structure, log: Log, feedthrough: bool, hinges: bool) -> list[Term]:
    """Monomials and hinges of the lags, the likeliest first, which are those of the newest."""
    ages: dict[Factor, int] = {}  # counted from the channel's newest lag
    ranked: dict[Term, float] = {}
    for column, lags in enumerate([range(structure.delays + 1)] * log.states + [*structure.spans]):
        low, high = float(log.low[column]), float(log.high[column])
        first = 0 if feedthrough or column < log.states else 1
        for age, lag in enumerate(lag for lag in lags if lag >= first and log.graded[column]):
            ages[Factor(lag, column, 0.0, _MARGIN * low, _MARGIN * high)] = age
            for knot in (low + share * (high - low) for share in _KNOTS if hinges and age < 3):
                bounds = (0.0, _MARGIN * high - knot) if knot > 0 else (_MARGIN * low - knot, 0.0)
                ranked[Factor(lag, column, knot, *bounds),] = 0.5 + 1.2 * age
    recent = [factor for factor, age in ages.items() if age < 3]
    recent = sorted(recent, key=ages.__getitem__)[:24]
    for term in (
        *combinations_with_replacement(recent, 2),
        *combinations_with_replacement(recent[:12], 3),
    ):
        mixed = len(term) == 3 and len(set(term)) > 1
        ranked[term] = max(map(ages.__getitem__, term)) + 0.6 * mixed
    for factor, age in ages.items():
        for term in (factor, factor), (factor, factor, factor):
            ranked.setdefault(term, 1.5 + age / 8)
        for state in recent[: log.states] if age >= 3 and factor.column >= log.states else ():
            ranked[state, factor] = 2 + age / 8
    return sorted(ranked, key=ranked.__getitem__)
