"""The stretches of a log on which a model with a hidden state is fitted or scored."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..._models.regression.log import Log
from ..survey import REST, at_rest_before, is_step_test

LONGEST = 4096  # rows that are fitted from one initial state
SEARCH_ROWS = 12_000  # on which candidates are compared. The winner is then fitted on all.
DEAD_TIME_MARGIN = 4  # by which a guess may be short


@dataclass(frozen=True, eq=False)
class Segments:
    """Each is fitted from an initial state of its own. Readings may be NaN."""

    log: Log
    starts: np.ndarray
    lengths: np.ndarray
    warm_up: int = 0  # the first rows of each, or quarter if that is less, count as not read
    history: float = np.inf  # nor do the rows after so many, which are then forecast

    @classmethod
    def of(cls, log: Log, skip: int = 0) -> "Segments":
        """The runs, without their first ``skip`` rows, or quarter if that is less."""
        skipped = np.minimum(skip, log.lengths // 4)
        return cls(log, np.cumsum(log.lengths) - log.lengths + skipped, log.lengths - skipped)

    @classmethod
    def usable(cls, log: Log, dead_times: tuple[int, ...]) -> "Segments":
        """Without the rows that answer to inputs from before a run, unless it began at rest."""
        if is_step_test(log):
            return cls.of(at_rest_before(log, REST))
        return cls.of(log, max(dead_times) + DEAD_TIME_MARGIN if log.inputs else 0)

    def sample(self, longest: int = LONGEST, rows: float = SEARCH_ROWS) -> "Segments":
        """Cut into nearly equal pieces, of which an even spread with so many rows is kept."""
        counts = -(-self.lengths // longest)
        ends = np.cumsum(counts)
        kept = max(round(ends[-1] * min(rows / self.size, 1)), 1)
        picks = (2 * np.arange(kept) + 1) * ends[-1] // (2 * kept)
        owner = np.searchsorted(ends, picks, side="right")
        place = picks - (ends - counts)[owner]
        first, end = (self.lengths[owner] * k // counts[owner] for k in (place, place + 1))
        return replace(self, starts=self.starts[owner] + first, lengths=end - first)

    @property
    def size(self) -> int:
        return int(self.lengths.sum())

    @property
    def firsts(self) -> np.ndarray:
        """Where each begins, once they are laid end to end."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def ages(self) -> np.ndarray:
        """How far each row is into its segment."""
        return np.arange(self.size) - self.firsts.repeat(self.lengths)

    @cached_property
    def rows(self) -> np.ndarray:
        """Those of the log, segment after segment."""
        return self.ages + self.starts.repeat(self.lengths)

    @property
    def outputs(self) -> np.ndarray:
        return self.log.values[self.rows, : self.log.states]

    @cached_property
    def readings(self) -> np.ndarray:
        """The outputs that count as read."""
        warm_up = np.minimum(self.warm_up, self.lengths // 4).repeat(self.lengths)
        read = (self.ages >= warm_up) & (self.ages < self.history)
        return np.where(read[:, None], self.outputs, np.nan)

    @cached_property
    def counts(self) -> np.ndarray:
        """How many readings each output has."""
        return np.maximum(np.isfinite(self.readings).sum(axis=0), 1)

    def inputs(self, dead_times: ArrayLike = 0) -> np.ndarray:
        """Each after its dead time. Before a run starts, it is taken to have held still."""
        log, ends = self.log, np.cumsum(self.log.lengths)
        origins = (ends - log.lengths)[np.searchsorted(ends, self.starts, side="right")]
        sources = self.rows[:, None] - np.array(dead_times, dtype=np.int64)
        sources = np.maximum(sources, origins.repeat(self.lengths)[:, None])
        return log.values[sources, log.states + np.arange(log.inputs)]
