"""The forecasts on which models of every form are compared."""

from dataclasses import dataclass

import numpy as np

from .._models.regression.log import Log, Windows

FOLDS = 4
EXACT = 1e-6  # an error, in standard deviations, that no other candidate could usefully lower
_SCORED_STEPS = 2**15  # in all the forecasts of one score
_FREE_RUN_STEPS = 2**13
_FEW_VALUES, _MANY_ROWS = (
    2500,
    30_000,
)  # below one every fold takes a turn, above the other just one


@dataclass(frozen=True, eq=False)
class Holdout:
    """Forecasts of ``steps``, each after ``depth`` rows of history whatever a model needs."""

    log: Log
    depth: int
    steps: int

    @property
    def rows(self) -> int:
        return self.log.stretches(self.depth).steps

    @property
    def folds(self) -> tuple[int, ...]:
        """Those that are held out in turn. A long log tells candidates apart on fewer."""
        if self.rows * self.log.states < _FEW_VALUES:
            return 0, 1, 2, 3
        return (1, 3) if self.rows < _MANY_ROWS else (3,)

    def split(self, fold: int = FOLDS - 1) -> tuple[Windows, Windows]:
        """The stretches to fit, and the forecasts that are held out.

        The log is cut into up to 16 blocks of equal length, which are dealt to the folds in turn.
        """
        stretches = self.log.stretches(self.depth)
        blocks = FOLDS * int(np.clip(self.rows // (FOLDS * max(2 * self.steps, 40)), 1, 4))
        ends = np.cumsum(stretches.lengths)
        borders = np.arange(blocks + 1) * self.rows // blocks
        own = np.arange(fold, blocks, FOLDS)
        cuts = np.unique(np.r_[0, ends, borders[own], borders[own + 1]])
        firsts, lengths = cuts[:-1], np.diff(cuts)
        skipped = stretches.starts + stretches.lengths - ends  # rows of history before each stretch
        starts = firsts + skipped[np.searchsorted(ends, firsts, side="right")]
        held = np.isin(np.searchsorted(borders, firsts, side="right") - 1, own)
        forecasts = Windows(starts[held], lengths[held]).cut(self.steps, _SCORED_STEPS)
        return Windows(starts[~held], lengths[~held]), forecasts


def free_runs(log: Log, depth: int) -> Windows:
    """A few forecasts through whole runs."""
    return log.stretches(depth).cut(_FREE_RUN_STEPS, _SCORED_STEPS, whole=True)


def typical_length(lengths: np.ndarray) -> int:
    """That of the run which the median row is in."""
    return int(np.quantile(lengths.repeat(lengths), 0.5, method="lower"))


def usable_depth(log: Log) -> int:
    """The longest history that costs no more than a third of a typical run, or an eighth of all."""
    return min(typical_length(log.lengths) // 3, len(log.values) // 8)


def longest_steps(log: Log, depth: int) -> int:
    """A forecast must fit in a block that is held out."""
    stretches = log.stretches(depth)
    return int(min(stretches.lengths.max(), max(stretches.steps // FOLDS, 1)))
