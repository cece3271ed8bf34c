"""The stretches of a log on which a model with a hidden state is fitted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._models.regression.log import Log


@dataclass(frozen=True, eq=False)
class Segments:
    """Each is fitted from an initial state of its own. Readings may be NaN."""

    log: Log
    starts: np.ndarray
    lengths: np.ndarray
    warm_up: int = 0  # the first rows of each, or quarter if that is less, count as not read

    @classmethod
    def of(cls, log: Log, skip: int = 0) -> "Segments":
        """The runs, without their first ``skip`` rows, or quarter if that is less."""
        skipped = np.minimum(skip, log.lengths // 4)
        return cls(log, np.cumsum(log.lengths) - log.lengths + skipped, log.lengths - skipped)

    def cut(self, longest: int) -> "Segments":
        """In nearly equal pieces of at most so many rows."""
        counts = -(-self.lengths // longest)
        owner = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        first, end = (self.lengths[owner] * k // counts[owner] for k in (place, place + 1))
        return replace(self, starts=self.starts[owner] + first, lengths=end - first)

    def thinned(self, rows: int) -> "Segments":
        """Evenly spread ones, of about so many rows in all."""
        count = len(self.starts)
        kept = int(np.clip(round(count * rows / self.size), 1, count))
        picks = (2 * np.arange(kept) + 1) * count // (2 * kept)
        return replace(self, starts=self.starts[picks], lengths=self.lengths[picks])

    @property
    def size(self) -> int:
        return int(self.lengths.sum())

    @cached_property
    def rows(self) -> np.ndarray:
        """Those of the log, segment after segment."""
        before = np.cumsum(self.lengths) - self.lengths
        return np.repeat(self.starts - before, self.lengths) + np.arange(self.size)

    @property
    def ages(self) -> np.ndarray:
        """How far each row is into its segment."""
        return self.rows - np.repeat(self.starts, self.lengths)

    @cached_property
    def readings(self) -> np.ndarray:
        readings = self.log.values[self.rows, : self.log.states]
        if self.warm_up:
            readings[
                self.ages < np.minimum(self.warm_up, self.lengths // 4).repeat(self.lengths)
            ] = np.nan
        return readings

    @cached_property
    def counts(self) -> np.ndarray:
        """How many readings each output has."""
        return np.maximum(np.isfinite(self.readings).sum(axis=0), 1)

    def inputs(self, dead_times: tuple[int, ...]) -> np.ndarray:
        """Each after its dead time. Before a run starts, it is taken to have held still."""
        log, ends = self.log, np.cumsum(self.log.lengths)
        if not any(dead_times):
            return log.values[self.rows, log.states :]
        firsts = (ends - log.lengths)[np.searchsorted(ends, self.starts, side="right")]
        sources = self.rows[:, None] - np.array(dead_times, dtype=np.int64)
        sources = np.maximum(sources, np.repeat(firsts, self.lengths)[:, None])
        return log.values[sources, log.states + np.arange(log.inputs)]
