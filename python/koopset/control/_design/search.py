"""The costs of one gain on many plants, and the search for the best. Both run in cpp/control."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from ..._core import native

_SHORT_WORK = 100_000  # in plants × states³, for which starting threads would not pay


@dataclass(frozen=True)
class SearchSettings:
    """As in cpp/control/search.hpp."""

    cap: float
    margin: float
    sample: int
    trial_steps: int
    steps: int
    rounds: int
    tolerance: float
    damping: float


@dataclass(frozen=True, eq=False)
class Loops:
    """[x⁺; z] = open [x; w] + entry u and y = reading [x; w], to be closed by u = gain y.

    Each is a stack, and ``entry`` and ``reading`` may hold one matrix for all plants. The cost is
    E |z|² under unit white noise w. The entries of x should have like sizes.
    """

    states: int
    open: np.ndarray
    entry: np.ndarray
    reading: np.ndarray

    def costs(self, gain: np.ndarray, threads: int = 0) -> np.ndarray:
        """Infinite where the loop is unstable."""
        return native.loop_costs(*vars(self).values(), gain, False, self._threads(threads))[0]

    def robust_gain(
        self, starts: Sequence[np.ndarray], settings: SearchSettings, threads: int
    ) -> np.ndarray:
        """A local minimum of the mean of J / (J + cap), where an unstable plant counts as 1."""
        problem = vars(self).values()
        return native.robust_gain(*problem, starts, *astuple(settings), self._threads(threads))

    def _threads(self, allowed: int) -> int:
        return allowed if len(self.open) * self.states**3 > _SHORT_WORK else 0
