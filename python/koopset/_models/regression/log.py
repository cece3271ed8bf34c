"""The data as one array in standard units, and the forecasts that are cut from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.arrays import positive
from ..._data.runs import Data
from ..statistics import thinned

_MOST_ROWS, _MOST_FLOATS = 2**17, 2**21


@dataclass(frozen=True, eq=False)
class Windows:
    """Forecasts along a log: the row that each starts from, and its number of steps."""

    starts: np.ndarray
    lengths: np.ndarray

    @property
    def steps(self) -> int:
        return int(self.lengths.sum())

    def cut(self, steps: int, budget: int, whole: bool = False) -> "Windows":
        """Evenly spread forecasts within these, of up to ``steps`` each and ``budget`` in all.

        With ``whole``, none starts so late that the end cuts it short.
        """
        longest = np.minimum(self.lengths, steps)
        choices = self.lengths - longest + 1 if whole else self.lengths
        total = (choices * longest).sum() - (0 if whole else (longest * (longest - 1)).sum() / 2)
        ends = np.cumsum(choices)
        count = int(np.clip(np.ceil(ends[-1] * budget / total), 1, ends[-1]))
        picks = np.arange(count) * ends[-1] // count
        k = np.searchsorted(ends, picks, side="right")
        into = picks - (ends - choices)[k]
        return Windows(self.starts[k] + into, np.minimum(self.lengths[k] - into, steps))


@dataclass(frozen=True, eq=False)
class Log:
    """Runs one below the other. A channel in its own units is ``center + spread * values``."""

    values: np.ndarray  # (rows, states + inputs)
    states: int
    lengths: np.ndarray  # of the runs
    center: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, data: Data, span: int, feedthrough: bool, common: bool = False) -> "Log":
        """Long data is thinned to evenly spread stretches, each several times ``span`` rows.

        With ``common`` the states share one unit, as principal components do.
        """
        states = data.runs[0].states.shape[1]
        most = min(_MOST_ROWS, _MOST_FLOATS // (states + data.runs[0].inputs.shape[1]))
        piece = max(2 * span, min(8 * span, most // 8), most // 32)
        values, lengths = thinned(data, most, piece, feedthrough)
        size = positive(np.fmax.reduce(np.abs(values), initial=0))
        values /= size
        lost = np.isnan(values)  # such readings stay NaN, and count in no sum
        counts, values[lost] = np.maximum(len(values) - lost.sum(axis=0), 1), 0
        center = values.sum(axis=0) / counts
        values -= center
        values[lost] = 0
        spread = np.sqrt(np.einsum("ij,ij->j", values, values) / counts)
        still = np.ptp(values, axis=0) < 1e-14
        values[lost] = np.nan
        values[:, still], spread[still] = 0, 1
        if common:
            spread[:states] = np.sqrt(np.mean((spread * size * ~still)[:states] ** 2))
            spread[:states] /= size[:states]
        values /= spread
        return cls(values, states, lengths, center * size, spread * size)

    def in_units(self, center: np.ndarray, spread: np.ndarray) -> "Log":
        values = self.values * (self.spread / spread) + (self.center - center) / spread
        return Log(values, self.states, self.lengths, center, spread)

    def leading(self, states: int) -> "Log":
        kept = np.r_[:states, self.states : self.values.shape[1]]
        values = np.ascontiguousarray(self.values[:, kept])
        return Log(values, states, self.lengths, self.center[kept], self.spread[kept])

    @property
    def inputs(self) -> int:
        return self.values.shape[1] - self.states

    @cached_property
    def low(self) -> np.ndarray:
        return np.fmin.reduce(self.values)

    @cached_property
    def high(self) -> np.ndarray:
        return np.fmax.reduce(self.values)

    @property
    def moves(self) -> np.ndarray:
        return self.high > self.low

    @cached_property
    def graded(self) -> np.ndarray:
        """Which channels take more than two values. Any function of the others is linear."""
        return ((self.values > self.low) & (self.values < self.high)).sum(axis=0) > 0

    @property
    def limit(self) -> float:
        """How far off a forecast has diverged."""
        return 3 * float(np.linalg.norm((self.high - self.low)[: self.states])) or 1.0

    def stretches(self, depth: int) -> Windows:
        """Each run as one forecast, after ``depth`` rows of history."""
        long = self.lengths > depth + 1
        starts = np.cumsum(self.lengths) - self.lengths + depth
        return Windows(starts[long], self.lengths[long] - depth - 1)
