"""Which lags and which nonlinear terms a difference equation has."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..._models.program import Program
from ..._models.regression.log import Log
from ..._models.regression.refinement import TappedProgram
from ..._models.regression.stability import Stabiliser

_MARGIN = 2.0  # a factor is held constant beyond this many times the data's reach from its mean
_KNOTS = (0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97)  # as shares of a channel's range
_SIGN_GAINS = (3, 30, 300)  # per standard deviation of a speed: friction turns gently or at once
_SMOOTH = 0.3  # a channel that moves less than this a step, in its spreads, has a speed


class Factor(NamedTuple):
    """clip(gain (signal − center), low, high), where the signal is a channel at a lag."""

    lag: int
    column: int
    center: float
    low: float
    high: float
    gain: float = 1.0
    speed: bool = False  # the signal is the channel's change since the lag before

    @property
    def taps(self) -> list[tuple[int, int]]:
        return [(self.lag + k, self.column) for k in range(1 + self.speed)]


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Structure:
    """x⁺ is a sum of lags of the state and the inputs, a constant, and products of factors.

    An integrator's channel enters only by its changes. Its linear terms are then its present value,
    whose coefficients are pinned, and the difference that each older lag makes.
    """

    states: int
    delays: int
    spans: tuple[range, ...]  # the lags of each input, where −1 is the feedthrough
    products: tuple[Term, ...] = ()
    integrators: tuple[int, ...] = ()  # their channels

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

    @cached_property
    def basis(self) -> np.ndarray:
        """The terms, as combinations of the plain taps, the constant and the products."""
        basis = np.eye(self.size)
        for k, (lag, column) in enumerate(self.taps):
            if lag and column in self.integrators:
                basis[k, [k - self.states, k]] = 1, -1
        return basis

    @property
    def free(self) -> np.ndarray:
        """The terms whose coefficients are not pinned."""
        return ~np.isin(np.arange(self.size), self.integrators)

    @property
    def pinned(self) -> np.ndarray:
        """Θ with only the pinned coefficients."""
        return np.eye(self.states, self.size) * ~self.free

    def stabiliser(self) -> Stabiliser:
        """For the linear terms, whose companion matrix is in the leading columns of Θ.

        An integrator's pole is left out: its row of Θ steps its newest difference.
        """
        shift = np.eye(self.states * (self.delays + 1), self.size, -self.states)
        rows = np.arange(self.states)
        for channel in self.integrators:
            shift[channel, channel], rows[channel] = 1, self.states + channel
        return Stabiliser(shift, rows, np.arange(self.size))

    @cached_property
    def regressors(self) -> TappedProgram:
        taps = self.taps
        program = Program(len(taps))

        @cache
        def value(term: Term) -> int:
            if len(term) > 1:
                return program.product(value(term[:-1]), value(term[-1:]))
            factor = term[0]
            places, weights = list(map(taps.index, factor.taps)), factor.gain * np.array([1, -1])
            signal = program.sum(places, weights[: len(places)])
            shift = -factor.gain * factor.center
            return program.product(signal, program.one, shift, factor.low, factor.high)

        linear = list(range(program.one + 1))
        if self.integrators:
            linear = [program.sum(linear, row[: len(linear)]) for row in self.basis[: len(linear)]]
        return TappedProgram(taps, program, [*linear, *map(value, self.products)])


def _speeds(log: Log) -> np.ndarray:
    """The change of the states at each step of a run."""
    seams = np.cumsum(log.lengths)[:-1] - 1
    return np.delete(np.diff(log.values[:, : log.states], axis=0), seams, axis=0)


def smooth_channels(log: Log) -> list[int]:
    """The states that are sampled finely enough for their changes to be speeds."""
    return [k for k, size in enumerate(_speeds(log).std(axis=0)) if 0 < size < _SMOOTH]


def dictionary(structure: Structure, log: Log, feedthrough: bool, hinges: bool) -> list[Term]:
    """Monomials and hinges of the lags, the likeliest first, which are those of the newest."""
    ages: dict[Factor, int] = {}  # counted from the channel's newest lag
    ranked: dict[Term, float] = {}
    speeds = _speeds(log)
    for column, lags in enumerate([range(structure.delays + 1)] * log.states + [*structure.spans]):
        low, high, gain = float(log.low[column]), float(log.high[column]), 1.0
        if speed := column in structure.integrators:
            changes, lags = speeds[:, column], lags[:-1]
            gain = 1 / float(changes.std())
            low, high = gain * min(changes.min(), 0), gain * max(changes.max(), 0)
        first = 0 if feedthrough or column < log.states else 1
        for age, lag in enumerate(lag for lag in lags if lag >= first and log.graded[column]):
            ages[Factor(lag, column, 0.0, _MARGIN * low, _MARGIN * high, gain, speed)] = age
            for knot in (low + share * (high - low) for share in _KNOTS if hinges and age < 3):
                bounds = (0.0, _MARGIN * high - knot) if knot > 0 else (_MARGIN * low - knot, 0.0)
                ranked[Factor(lag, column, knot / gain, *bounds, gain, speed),] = 0.5 + 1.2 * age
    for column in smooth_channels(log) if structure.delays else ():
        for gain in np.divide(_SIGN_GAINS, speeds[:, column].std()).tolist():
            ranked[Factor(0, column, 0.0, -1.0, 1.0, gain, True),] = 0.5
    recent = [factor for factor, age in ages.items() if age < 3]
    recent = sorted(recent, key=ages.__getitem__)[:24]
    for term in (
        *combinations_with_replacement(recent, 2),
        *combinations_with_replacement(recent[:12], 3),
    ):
        mixed = len(term) == 3 and len(set(term)) > 1
        ranked[term] = max(map(ages.__getitem__, term)) + 0.6 * mixed
    # Older lags enter alone, or times a state. The measured tanks and fatigue rig gain 15% by them.
    for factor, age in ages.items():
        for term in (factor, factor), (factor, factor, factor):
            ranked.setdefault(term, 1.5 + age / 8)
        for state in recent[: log.states] if age >= 3 and factor.column >= log.states else ():
            ranked[state, factor] = 2 + age / 8
    return sorted(ranked, key=ranked.__getitem__)
