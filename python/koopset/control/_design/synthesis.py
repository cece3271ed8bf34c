"""One dynamic controller for a stack of noisy plants.

The controller keeps the integrals s⁺ = s + E y and, under a rate weight, its previous input. It
knows both exactly, so they count as further states and measurements of each plant. The rest of it
is free: a state ξ of the nominal's order, and one matrix

    [u; ξ⁺] = gain [y; s; previous; ξ].

That makes it a static gain on a larger plant, which is what `Loops` prices. The search starts from
LQG and from gentler relatives of it.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from ..._linear.riccati import Filter, Optimum, kalman, optimum
from ..._linear.system import LinearSystem
from ..._models.dynamics import plant
from .._controller.steady import steady_states
from .._cost import Roots
from .reduction import NoisyPlant, ReducedPlant
from .regulator import integrands
from .search import Loops, SearchSettings

# These were tuned on TUNING of bench/plants.py, and the integrals on a reactor and a ball.
_SLOWNESS = 1
_AS_GOOD = 1.02  # of LQG's cost, for a controller with fewer states
_DETUNINGS = ((10, 1), (100, 1), (100, 10), (1000, 100))  # of the input weight and the noise
_SETTINGS = SearchSettings(
    cap=30, margin=1e-3, sample=48, trial_steps=0, steps=20, rounds=12, tolerance=2e-4, damping=1e-2
)


class Synthesis:
    """J = E |state c x|² + |s|² + |input u|² + |rate (u − previous)|², over LQG's on the nominal.

    Inside, each signal is in units of its typical size, and only the chosen inputs are left.
    """

    def __init__(
        self, reduced: ReducedPlant, roots: Roots, chosen: np.ndarray, integral: Any, threads: int
    ) -> None:
        self._reduced, self._chosen, self._threads = reduced, chosen, threads
        self._inputs, self._outputs = reduced.inputs[chosen], reduced.outputs
        self._remembered = len(self._inputs) if len(roots.rate) else 0
        summed = np.zeros((0, len(self._outputs)))
        if integral is not False:
            steady = steady_states(reduced.system, roots, chosen)
            summed = integrands(integral, steady, reduced.cost_to_go, _SLOWNESS) * self._outputs
        sizes = np.linalg.norm(summed, axis=1)
        self._summed = summed / sizes[:, None]
        on_inputs = (root[:, chosen] * self._inputs for root in (roots.input, roots.rate))
        self._roots = [roots.state * self._outputs, np.diag(sizes), *on_inputs]

        self._nominal, self._order = self._scaled(reduced.nominal), reduced.system.order
        starts = self._relatives_of_lqg(self._loops(self._nominal))
        level = self._loops(self._nominal).costs(starts[0])[0]
        self._roots = [root / np.sqrt(level) for root in self._roots]

        # In balanced coordinates, a smaller controller is a leading block of the gain.
        for self._order in range(reduced.order, reduced.system.order + 1):
            rows, columns = np.subtract(starts[0].shape, reduced.system.order - self._order)
            self.starts = [start[:rows, :columns] for start in starts]
            if self._loops(self._nominal).costs(self.starts[0])[0] < _AS_GOOD:
                break

    def robust_gain(self, plants: np.ndarray) -> np.ndarray:
        """For a stack of [K B]."""
        return self._members(plants).robust_gain(self.starts, _SETTINGS, self._threads)

    def costs(self, plants: np.ndarray, *gains: np.ndarray) -> list[np.ndarray]:
        """Of each gain, on the model and then on a stack of [K B]."""
        loops = self._members(np.concatenate([plant(self._reduced.model)[None], plants]))
        return [loops.costs(gain, self._threads) for gain in gains]

    def regulator(self, gain: np.ndarray) -> LinearSystem:
        """From y to the chosen inputs, in their own units. Its state is [s; previous; ξ]."""
        inputs, outputs, sums = len(self._inputs), len(self._outputs), len(self._summed)
        summing = np.hstack([self._summed, np.eye(sums, gain.shape[1] - outputs)])
        b, a = np.hsplit(np.vstack([summing, gain[: self._remembered], gain[inputs:]]), [outputs])
        d, c = np.hsplit(self._inputs[:, None] * gain[:inputs], [outputs])
        return LinearSystem(a, b / self._outputs, c, d / self._outputs, self._reduced.model.dt)

    def _scaled(self, plants: NoisyPlant) -> NoisyPlant:
        b, outputs = plants.b[..., self._chosen] * self._inputs, self._outputs[:, None]
        return NoisyPlant(plants.a, b, plants.c / outputs, plants.e, plants.f / outputs)

    def _members(self, plants: np.ndarray) -> Loops:
        return self._loops(self._scaled(self._reduced.members(plants)))

    def _loops(self, plants: NoisyPlant) -> Loops:
        (a, b, c, e, f), summed = vars(plants).values(), self._summed
        (n, m), kept, order = b.shape[-2:], self._remembered, self._order
        on_outputs, on_sums, effort, rate = self._roots
        states = [n, len(summed), kept, order]
        # The columns are x, s, previous, ξ and w, and then the gain's results u and ξ⁺.
        rows: list[list[Any]] = [
            [a, 0, 0, 0, e, b, 0],
            [summed @ c, 1, 0, 0, summed @ f, 0, 0],
            [0, 0, 0, 0, 0, 1, 0],
            [0, 0, 0, 0, 0, 0, 1],
            [on_outputs @ c, 0, 0, 0, 0, 0, 0],
            [0, on_sums, 0, 0, 0, 0, 0],
            [0, 0, 0, 0, 0, effort, 0],
            [0, 0, -rate[:, :kept], 0, 0, rate, 0],
        ]
        reading: list[list[Any]] = [
            [c, 0, 0, 0, f],
            [0, 1, 0, 0, 0],
            [0, 0, 1, 0, 0],
            [0, 0, 0, 1, 0],
        ]
        heights, widths = [*states, *map(len, self._roots)], [*states, f.shape[-1]]
        return Loops(
            sum(states),
            _blocks([row[:5] for row in rows], heights, widths),
            _blocks([row[5:] for row in rows], heights, [m, order]),
            _blocks(reading, [len(f), *states[1:]], widths),
        )

    def _relatives_of_lqg(self, loops: Loops) -> list[np.ndarray]:
        """LQG itself, and then those of `_DETUNINGS` that exist."""
        a, b, c, e, f = vars(self._nominal).values()
        size = loops.states - len(a)  # without ξ
        rows = np.hstack([loops.open[0, :, :size], loops.entry[0, :, : b.shape[1]]])
        whole, root = rows[:size], rows[loops.states :]
        weight, effort = root.T @ root, np.arange(len(root.T)) >= size
        factors = (1, 1), *_DETUNINGS
        regulators = {
            dearer: optimum(whole, weight * np.where(np.outer(effort, effort), dearer, 1))
            for dearer in {dearer for dearer, _ in factors}
        }
        predictors = {
            noisier: kalman(a, c, np.hstack([e, 0 * e]), np.hstack([f, np.sqrt(noisier - 1) * f]))
            for noisier in {noisier for _, noisier in factors}
        }
        pairs = [(regulators[dearer], predictors[noisier]) for dearer, noisier in factors]
        gains = [self._lqg(whole, weight, best, found) for best, found in pairs if best and found]
        if not (all(pairs[0]) and 0 < loops.costs(gains[0])[0] < np.inf):
            raise ValueError(
                "models is too ill-conditioned for LQG; raise the input weight, or fit it with a "
                "lower order or a longer time step"
            )
        return gains

    def _lqg(
        self, whole: np.ndarray, weight: np.ndarray, best: Optimum, predictor: Filter
    ) -> np.ndarray:
        """ξ is the Kalman prediction of x, and u acts on where the state would go without it."""
        a, b, c = self._nominal.a, self._nominal.b, self._nominal.c
        n, p, size = len(a), len(c), len(whole)
        known = slice(p, p + size - n)
        coast = np.zeros((size, p + size))  # the next state under u = 0, from [y; s; previous; ξ]
        coast[:n, :p], coast[:n, known.stop :] = predictor.gain, a - predictor.gain @ c
        coast[n : n + len(self._summed), :p], coast[n:, known] = self._summed, whole[n:, n:size]
        pull = whole[:, size:].T @ best.cost_to_go @ coast
        pull[:, known] += weight[size:, n:size]
        move = -np.linalg.solve(best.curvature, pull)
        return np.vstack([move, coast[:n] + b @ move])


def _blocks(rows: list[list[Any]], heights: list[int], widths: list[int]) -> np.ndarray:
    """A stack of block matrices, in which 0 and 1 stand for a zero block and an identity."""
    count = max(len(part) if np.ndim(part) == 3 else 1 for row in rows for part in row)
    whole = np.zeros((count, sum(heights), sum(widths)))
    for row, (top, bottom) in zip(rows, pairwise(np.cumsum([0, *heights])), strict=True):
        for part, (left, right) in zip(row, pairwise(np.cumsum([0, *widths])), strict=True):
            if isinstance(part, np.ndarray):
                whole[:, top:bottom, left:right] = part
            elif part:
                whole[:, top:bottom, left:right] = np.eye(bottom - top, right - left)
    return whole
