"""One dynamic controller for a stack of noisy plants.

The controller keeps the integrals s⁺ = s + E y and, under a rate weight, its previous input. It
knows both exactly, so they count as further states and measurements of each plant. The rest of it
is free: a state ξ of the nominal's order, and one matrix

    [u; ξ⁺] = gain [y; s; previous; ξ].

That makes it a static gain on a larger plant, which is what `Loops` prices. The search starts from
LQG and from gentler relatives of it.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..._linear.riccati import optimum
from ..._linear.system import joined, signals
from .._controller.steady import steady_states, with_memory
from .._cost import Roots
from .reduction import NoisyPlant, ReducedPlant
from .search import Loops, SearchSettings, integrands, stage_root

# These were tuned on TUNING of bench/plants.py, and the integrals on a reactor and a ball.
_SLOWNESS = 1
_AS_GOOD = 1.02  # of LQG's cost, for a controller with fewer states
# Factors on the input weight and on the noise, for LQG itself and its gentler relatives.
_DETUNINGS = ((1, 1), (10, 1), (100, 1), (100, 10), (1000, 100))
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
        inputs, outputs = reduced.inputs, reduced.outputs
        self._remembered = np.full(chosen.sum(), len(roots.rate) > 0)
        summed = np.zeros((0, len(outputs)))
        if integral is not False:
            steady = steady_states(reduced.plant, reduced.output, roots, chosen)
            summed = integrands(integral, *steady, reduced.cost_to_go, _SLOWNESS) * outputs
        sizes = np.linalg.norm(summed, axis=1)
        self._summed = summed / sizes[:, None]
        effort, rate = ((root * inputs)[:, chosen] for root in (roots.input, roots.rate))
        roots = replace(roots, input=effort, rate=rate)
        self._root = stage_root(roots, np.diag(outputs), sizes, self._remembered)  # with y for z

        full = self._order = len(reduced.plant)
        starts = self._relatives_of_lqg()
        level = self._loops(reduced.nominal).costs(starts[0])[0] if starts else np.inf
        if not 0 < level < np.inf:
            raise ValueError(
                "models is too ill-conditioned for LQG; raise the input weight, or fit it with a "
                "lower order or a longer time step"
            )
        self._root /= np.sqrt(level)
        # In balanced coordinates, a smaller controller is a leading block of the gain.
        for self._order in range(reduced.order, full + 1):
            rows, columns = np.subtract(starts[0].shape, full - self._order)
            self.starts = [start[:rows, :columns] for start in starts]
            if self._loops(reduced.nominal).costs(self.starts[0])[0] < _AS_GOOD:
                break

    def robust_gain(self, plants: np.ndarray) -> np.ndarray:
        """For a stack of [K B]."""
        return self._loops(self._reduced.members(plants)).robust_gain(self.starts, _SETTINGS)

    def costs(self, plants: np.ndarray, *gains: np.ndarray) -> list[np.ndarray]:
        """Of each gain, on a stack of [K B]."""
        return list(map(self._loops(self._reduced.members(plants)).costs, gains))

    def regulator(self, gain: np.ndarray) -> np.ndarray:
        """[[A B], [C D]] from y to the chosen inputs, in their units, on [s; previous; ξ]."""
        (sums, outputs), inputs = self._summed.shape, self._reduced.inputs[self._chosen]
        s, others, y = signals(sums, len(gain.T) - sums - outputs, outputs)
        y /= self._reduced.outputs[:, None]
        u, following = np.vsplit(gain @ joined(y, s, others), [len(inputs)])
        return joined(s + self._summed @ y, u[self._remembered], following, inputs[:, None] * u)

    def _loops(self, plants: NoisyPlant) -> Loops:
        a, b, c, e, f = plants
        sizes = len(e), len(self._summed), self._remembered.sum(), self._order, len(e.T)
        x, s, previous, own, w, u, following = signals(*sizes, self._chosen.sum(), self._order)
        y, pushed = c @ x + f @ w, b[..., self._chosen] @ u + e @ w
        states = joined(a @ x + pushed, s + self._summed @ y, u[self._remembered], following)
        costs, reading = self._root @ joined(c @ x, s, previous, u), joined(y, s, previous, own)
        return Loops(np.array(states, ndmin=3), costs, reading, len(u) + len(own), self._threads)

    def _relatives_of_lqg(self) -> list[np.ndarray]:
        """Those of `_DETUNINGS` that exist, or none if LQG itself does not.

        ξ is the Kalman prediction of x, and u acts on where the state would go without u.
        """
        from scipy.linalg import block_diag

        a, b, c = self._reduced.nominal[:3]
        n, b = len(a), b[:, self._chosen]
        whole = with_memory(np.hstack([a, b]), self._summed @ c, self._remembered)
        size, width = whole.shape
        root = self._root @ block_diag(c, np.eye(width - n))
        weight, effort = root.T @ root, np.arange(width) >= size
        y, known, own = signals(len(c), size - n, n)
        summing = whole[n:, n:size] @ known + np.eye(size - n, len(self._summed)) @ self._summed @ y

        @cache
        def regulator(dearer: float) -> Any:
            return optimum(whole, weight * np.where(np.outer(effort, effort), dearer, 1))

        predictor, gains = cache(self._reduced.nominal.predictor), []
        for dearer, noisier in _DETUNINGS if regulator(1) and predictor(1) else ():
            if (best := regulator(dearer)) and (found := predictor(noisier)):
                coast = joined(a @ own + found.gain @ (y - c @ own), summing)
                pull = whole[:, size:].T @ best.cost_to_go @ coast + weight[size:, n:size] @ known
                u = -np.linalg.solve(best.curvature, pull)
                gains.append(joined(u, coast[:n] + b @ u))
        return gains
