"""The search for one gain that does well on many plants."""

from typing import Any

import numpy as np

from .._core import native
from ._riccati import Optimum, closed, gramian, optimum, radii

_CAP = 20  # what an unstable plant counts as, in typical costs
_DETUNINGS = (10, 1000)
_RESCUES = 6
_ITERATIONS = 80
_STEP = 0.1  # the search's first move, as the root of the share that it adds to the nominal cost
_SHORT_WORK = 200_000  # in plants × size³, for which starting threads would not pay


def factor(matrix: np.ndarray) -> np.ndarray:
    """An invertible F with F Fᵀ = matrix, whose rows carry the units."""
    spread = np.sqrt(np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix / np.outer(spread, spread))
    return spread[:, None] * (vectors * np.sqrt(values.clip(1e-12))) @ vectors.T


class ScenarioCosts:
    """J = E Σ [z; u]ᵀ weight [z; u] of a gain on each plant, over the nominal's optimum.

    It works in coordinates in which the nominal's J has a unit Hessian at its optimum. They make
    a search free of units, and its first step a Newton step.
    """

    def __init__(
        self,
        nominal: np.ndarray,
        best: Optimum,
        weight: np.ndarray,
        initial: np.ndarray,
        threads: int,
    ) -> None:
        from scipy.linalg import block_diag

        level = np.sum(best.cost_to_go * initial)
        self.loop = closed(nominal, best.gain)
        self.states = factor(gramian(self.loop, initial, 20))
        self.inputs = np.linalg.inv(factor(best.curvature / level)).T
        self.whiten = np.linalg.inv(self.states)
        self.basis = block_diag(self.states, self.inputs)
        self.weight = self.basis.T @ weight @ self.basis / level
        self.initial = self.whiten @ initial @ self.whiten.T
        self.threads = threads

    def whitened(self, plants: np.ndarray) -> np.ndarray:
        return self.whiten @ plants @ self.basis

    def inside(self, gain: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.inputs, gain @ self.states)

    def outside(self, gain: np.ndarray) -> np.ndarray:
        return self.inputs @ gain @ self.whiten

    def evaluate(
        self, plants: np.ndarray, gain: np.ndarray, shrink: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cost and its gradient, for whitened plants and gain."""
        count, size = plants.shape[:2]
        shrink = np.ones(count) if shrink is None else shrink
        threads = self.threads if count * size**3 > _SHORT_WORK else 0
        flat = plants.reshape(count, -1)
        return native.feedback_costs(flat, shrink, self.weight, self.initial, gain, threads)

    def __call__(self, plants: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return self.evaluate(self.whitened(plants), self.inside(gain))[0]


def robust_gain(costs: ScenarioCosts, plants: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """The best of several local minima of the mean of J / (J + cap).

    The bound on each term keeps a plant that nothing can stabilise from deciding the design.
    """
    if (plants == plants[0]).all() and (best := optimum(costs.whitened(plants[0]), costs.weight)):
        return costs.outside(best.gain)
    plants = costs.whitened(plants)
    starts = _starts(costs, costs.whitened(nominal), np.median(plants, axis=0))
    tried = np.array([costs.evaluate(plants, start)[0] for start in starts])
    typical = np.median(tried, axis=1).min()
    search = _Search(costs, plants, _CAP * (typical if np.isfinite(typical) else 1))
    found = sorted((search.descend(start) for start in starts), key=lambda pair: pair[0])
    return costs.outside(search.rescue(*found[0])[1])


def _starts(costs: ScenarioCosts, nominal: np.ndarray, middle: np.ndarray) -> list[np.ndarray]:
    """LQR, and gentler gains, which stabilise more of a set if its plants are stable."""
    size = len(nominal)
    effort = np.diag(np.arange(nominal.shape[1]) >= size)
    found = [optimum(nominal, costs.weight + extra * effort) for extra in (0, *_DETUNINGS)]
    return [best.gain for best in found if best]


class _Search:
    def __init__(self, costs: ScenarioCosts, plants: np.ndarray, cap: float) -> None:
        self.costs, self.plants, self.cap = costs, plants, cap

    def descend(
        self, gain: np.ndarray, shrink: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        from scipy.optimize import minimize

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            moved = gain + _STEP * point.reshape(gain.shape)
            values, gradients = self.costs.evaluate(self.plants, moved, shrink)
            slack = self.cap / (values + self.cap)
            slope = np.tensordot(slack**2, gradients, 1) * _STEP / len(values)
            return self.cap * (1 - slack.mean()), slope.ravel()

        options: Any = {"maxiter": _ITERATIONS, "maxcor": 20, "ftol": 1e-6, "gtol": 1e-7}
        found = minimize(loss, np.zeros(gain.size), jac=True, method="L-BFGS-B", options=options)
        return found.fun, gain + _STEP * found.x.reshape(gain.shape)

    def rescue(self, loss: float, gain: np.ndarray) -> tuple[float, np.ndarray]:
        """An unstable plant has no gradient, so shrink it until it is stable, and let it pull."""
        best, margin = (loss, gain), (1 - radii(self.costs.loop)) / 30
        lost = np.isinf(self.costs.evaluate(self.plants, gain)[0])
        if not lost.any():
            return best
        for _ in range(_RESCUES):
            shrink = np.ones(len(lost))
            shrink[lost] = (1 - margin) / radii(closed(self.plants[lost], gain))
            gain = self.descend(gain, shrink)[1]
            if not (lost := np.isinf(self.costs.evaluate(self.plants, gain)[0])).any():
                break
        return min(best, self.descend(gain), key=lambda pair: pair[0])
