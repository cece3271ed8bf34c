"""One dynamic controller for a stack of noisy plants.

The controller keeps the integrals s⁺ = s + E y and, under a rate weight, its previous input. It
knows both exactly, so they count as further states and measurements of each plant. The rest of it
is free: a state ξ of the nominal's order, and one matrix

    [u; ξ⁺] = gain [y; s; previous; ξ].

That makes it a static gain on a larger plant, which is what `Loops` prices. The search starts from
LQG and from gentler relatives of it.
"""

from typing import Any

import numpy as np

from ..._linear.riccati import kalman, optimum
from ..._linear.system import LinearSystem
from ..._models.dynamics import plant
from .._controller.steady import steady_states
from .._cost import Roots
from .reduction import NoisyPlant, ReducedPlant
from .regulator import integrands
from .search import Loops, SearchSettings

_KICK = 0.1  # of LQG's cost, that noise on the integrals adds
# Factors on the input weight and on the sensors' variance.
_DETUNINGS = ((10, 3), (100, 10), (1000, 100), (100, 1))
_SETTINGS = SearchSettings(
    cap=30, margin=1e-3, sample=48, trial_steps=0, steps=20, rounds=12, tolerance=2e-4, damping=1e-2
)


def _blocks(
    rows: list[list[np.ndarray | float]], heights: list[int], widths: list[int]
) -> np.ndarray:
    """A stack of block matrices, in which 0 and 1 stand for a zero block and an identity."""
    count = max(len(part) if np.ndim(part) == 3 else 1 for row in rows for part in row)
    whole, tops, lefts = (
        np.zeros((count, sum(heights), sum(widths))),
        np.cumsum(heights),
        np.cumsum(widths),
    )
    for row, height, bottom in zip(rows, heights, tops, strict=True):
        for part, width, right in zip(row, widths, lefts, strict=True):
            block = part if np.ndim(part) else part * np.eye(height, width)
            whole[:, bottom - height : bottom, right - width : right] = block
    return whole


class Synthesis:
    """J = E |state c x|² + |s|² + |input u|² + |rate (u − previous)|², over LQG's on the nominal.

    A noise on each integral stands for a load that comes on. Inside, every signal is in units of
    its typical size, and only the chosen inputs are left.
    """

    def __init__(
        self, reduced: ReducedPlant, roots: Roots, chosen: np.ndarray, integral: Any, threads: int
    ) -> None:
        self._reduced, self._chosen, self._threads = reduced, chosen, threads
        self._inputs, self._outputs = reduced.inputs[chosen], reduced.outputs
        self._state = roots.state * self._outputs
        self._effort, self._rate = (w[:, chosen] * self._inputs for w in (roots.input, roots.rate))
        self._remembered = len(self._inputs) if len(roots.rate) else 0
        self._whole = self._scaled(reduced.nominal)
        cut = np.eye(reduced.order, reduced.system.order)
        self._nominal = self._whole.projected(cut, cut.T)

        self._level = 1.0
        steady = steady_states(reduced.system, roots, chosen)
        summed = integrands(integral, steady, reduced.cost_to_go) * self._outputs
        self._sizes = np.linalg.norm(summed, axis=1)
        self._summed, self._kicks = summed / self._sizes[:, None], np.zeros(len(summed))
        self.lqg = self._lqg(1, 1)
        self._level = (
            self._loops(self._nominal).costs(self.lqg)[0] if self.lqg is not None else np.inf
        )
        if not 0 < self._level < np.inf:
            raise ValueError(
                "models is too ill-conditioned for LQG; raise the input weight, or fit it with a "
                "lower order or a longer time step"
            )
        if len(summed):
            self._kicks = np.ones(len(summed))
            added = self._loops(self._nominal).costs(self.lqg)[0] - 1
            self._kicks *= np.sqrt(_KICK / added)
            self._level *= 1 + _KICK

    def robust_gain(self, plants: np.ndarray) -> np.ndarray:
        """For a stack of [K B]."""
        gentler = (self._lqg(*factors) for factors in _DETUNINGS)
        starts = [self.lqg, *(gain for gain in gentler if gain is not None)]
        loops = self._members(plants)
        gain = loops.robust_gain(starts, _SETTINGS, self._threads)
        return gain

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
        a, b, c, e, f = vars(plants).values()
        summed, kicks, unit = self._summed, self._kicks, self._level**-0.5
        state, effort, rate = (unit * w for w in (self._state, self._effort, self._rate))
        (n, m), k, kept, order = b.shape[-2:], len(summed), self._remembered, len(self._nominal.a)
        states = [n, k, kept, order]
        heights, widths = (
            [*states, len(state), k, len(effort), len(rate)],
            [*states, f.shape[-1], k],
        )
        whole = [
            [a, 0, 0, 0, e, 0],
            [summed @ c, 1, 0, 0, summed @ f, np.diag(kicks)],
            [0, 0, 0, 0, 0, 0],
            [0, 0, 0, 0, 0, 0],
            [state @ c, 0, 0, 0, 0, 0],
            [0, np.diag(unit * self._sizes), 0, 0, 0, 0],
            [0, 0, 0, 0, 0, 0],
            [0, 0, -rate[:, :kept], 0, 0, 0],
        ]
        entry = [[b, 0], [0, 0], [1, 0], [0, 1], [0, 0], [0, 0], [effort, 0], [rate, 0]]
        reading = [[c, 0, 0, 0, f, 0], [0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0]]
        return Loops(
            sum(states),
            _blocks(whole, heights, widths),
            _blocks(entry, heights, [m, order]),
            _blocks(reading, [c.shape[-2], *states[1:]], widths),
        )

    def _lqg(self, dearer: float, noisier: float) -> np.ndarray | None:
        """ξ is the Kalman prediction of x, and u acts on where the state would go without it."""
        a, b, c, e, f = vars(self._nominal).values()
        (n, m), p = b.shape, len(c)
        loops = self._loops(self._nominal)
        size = loops.states - n
        rows = np.hstack([loops.open[0, :, :size], loops.entry[0, :, :m]])
        plant, root = rows[:size], rows[loops.states :]
        weight = root.T @ root
        weight[size:, size:] *= dearer
        extra = np.sqrt(noisier - 1) * f
        best = optimum(plant, weight)
        estimator = kalman(a, c, np.hstack([e, 0 * e]), np.hstack([f, extra]))
        if best is None or estimator is None:
            return None
        known = size - n
        coast = np.zeros((size, p + size))  # the next state under u = 0, from [y; s; previous; ξ]
        coast[:n, :p], coast[:n, p + known :] = estimator.gain, a - estimator.gain @ c
        coast[n : n + len(self._summed), :p] = self._summed
        coast[n:, p : p + known] = plant[n:, n:size]
        pull = plant[:, size:].T @ best.cost_to_go @ coast
        pull[:, p : p + known] += weight[size:, n:size]
        move = -np.linalg.solve(best.curvature, pull)
        return np.vstack([move, coast[:n] + b @ move])
