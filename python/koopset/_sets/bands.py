"""Pointwise bands from the runs of a set."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """A forecast with its error band. Every array is (steps + 1, states).

    Attributes
    ----------
    lower, upper
        The pointwise band. A diverged run counts as lying beyond both, so the band is infinite
        once more than (1 − level) / 2 of the runs have diverged.
    median
        Of the runs that have not diverged, and NaN if none is left.
    minimum, maximum
        The worst-case envelope, which is infinite once any run has diverged.
    diverged
        How many runs had diverged by the last step.
    level, dt, state_names
        What the band was made for.
    """

    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    diverged: int
    level: float
    dt: float | None
    state_names: tuple[str, ...]

    def __repr__(self) -> str:
        steps, states = self.median.shape
        return (
            f"Band({100 * self.level:g}%, {steps - 1} steps, {states} states, "
            f"{self.diverged} runs diverged)"
        )


class Ranked:
    """Runs (models, ...) in pointwise order, where NaN marks a run that has diverged."""

    def __init__(self, runs: np.ndarray) -> None:
        runs.sort(axis=0)  # NaN goes last
        self.runs = runs
        self.alive = len(runs) - np.isnan(runs).sum(axis=0)

    def _at(self, position: np.ndarray | float) -> np.ndarray:
        """Among the surviving runs, interpolated. Beyond them lie −inf and +inf."""
        position = np.broadcast_to(np.round(position, 9), self.alive.shape)
        inside = np.clip(position, 0, np.maximum(self.alive - 1, 0))
        below, above = (
            np.take_along_axis(self.runs, index.astype(np.intp)[None], 0)[0]
            for index in (np.floor(inside), np.ceil(inside))
        )
        value = below + (inside % 1) * (above - below)
        return np.where(position < 0, -np.inf, np.where(position > self.alive - 1, np.inf, value))

    def median(self) -> np.ndarray:
        return np.where(self.alive > 0, self._at((self.alive - 1) / 2), np.nan)

    def band(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        n = len(self.runs)
        tail = (n - 1) * (1 - level) / 2
        return self._at(tail - (n - self.alive)), self._at(n - 1 - tail)


def widened(edge: np.ndarray, median: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(edge), median + (edge - median) * factors, edge)
