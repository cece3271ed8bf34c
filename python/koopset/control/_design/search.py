"""The search for one gain that does well on many plants."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._core import native
from ..._linear.gramians import factor, gramian, responses
from ..._linear.riccati import Optimum, closed, optimum, radii

_CAP = 20  # what an unstable plant counts as, in typical costs
_DETUNINGS = (0, 10, 1000)  # added to the input weight, in units of R + Bᵀ P B
_STEPS, _RESTARTS, _RESCUES = 20, 3, 3
_TOLERANCE = 1e-5
_MARGIN = 0.03  # of the nominal loop's, to which an unstable one is shrunk
_FIRST_MOVE = 0.1  # the root of the share that it would add to the cost at an optimum
_SURVEYED, _DOUBLINGS = 16, 12  # plants behind the preconditioner, and log₂ of its horizon
_SHORT_WORK = 200_000  # in plants × size³, for which starting threads would not pay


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
        rough = np.linalg.qr(responses(self.loop, factor(initial), 64).T)[1].T
        back = np.linalg.inv(rough)
        self.states = rough @ factor(gramian(back @ self.loop @ rough, back @ initial @ back.T, 20))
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
    plants, nominal = costs.whitened(plants), costs.whitened(nominal)
    if (plants == plants[0]).all() and (best := optimum(plants[0], costs.weight)):
        return costs.outside(best.gain)
    # Gentler gains than LQR's start with more of the set stable, if its plants are.
    effort = np.diag(np.arange(nominal.shape[1]) >= len(nominal))
    optima = (optimum(nominal, costs.weight + extra * effort) for extra in _DETUNINGS)
    starts = [best.gain for best in optima if best]
    typical = min(np.median(costs.evaluate(plants, start)[0]) for start in starts)
    search = _Search(costs, plants, _CAP * (typical if np.isfinite(typical) else 1))
    best_so_far = search.settle(min(search.descend(start) for start in starts).gain)
    return costs.outside(min(best_so_far, search.rescue(best_so_far.gain)).gain)


@dataclass(frozen=True, order=True)
class _Point:
    loss: float
    gain: np.ndarray = field(compare=False)
    settled: bool = field(compare=False)


class _Search:
    def __init__(self, costs: ScenarioCosts, plants: np.ndarray, cap: float) -> None:
        self.costs, self.plants, self.cap = costs, plants, cap

    def descend(self, gain: np.ndarray, shrink: np.ndarray | None = None) -> _Point:
        """A few steps of L-BFGS, in coordinates that suit the plants at this gain."""
        from scipy.optimize import minimize

        left, right = self._preconditioner(gain, shrink)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            moved = gain + left @ point.reshape(gain.shape) @ right
            values, gradients = self.costs.evaluate(self.plants, moved, shrink)
            slack = self.cap / (values + self.cap)
            slope = left.T @ np.tensordot(slack**2, gradients, 1) @ right.T / len(values)
            return self.cap * (1 - slack.mean()), slope.ravel()

        options: Any = {"maxiter": _STEPS, "maxcor": _STEPS, "ftol": _TOLERANCE, "gtol": 1e-7}
        found = minimize(loss, np.zeros(gain.size), jac=True, method="L-BFGS-B", options=options)
        moved = gain + left @ found.x.reshape(gain.shape) @ right
        return _Point(found.fun, moved, found.nit < _STEPS)

    def settle(self, gain: np.ndarray) -> _Point:
        point = self.descend(gain)
        for _ in range(_RESTARTS):
            if point.settled:
                break
            point = self.descend(point.gain)
        return point

    def rescue(self, gain: np.ndarray) -> _Point:
        """An unstable plant has no gradient, so shrink it until it is stable, and let it pull."""
        margin = (1 - radii(self.costs.loop)) * _MARGIN
        for _ in range(_RESCUES):
            if not (lost := np.isinf(self.costs.evaluate(self.plants, gain)[0])).any():
                break
            shrink = np.ones(len(lost))
            shrink[lost] = (1 - margin) / radii(closed(self.plants[lost], gain))
            gain = self.descend(gain, shrink).gain
        return self.settle(gain)

    def _preconditioner(
        self, gain: np.ndarray, shrink: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """H^(−1/2) and X^(−1/2), where H ⊗ X is the Gauss–Newton Hessian of a few plants.

        The nominal's alone would not do: a delay model's plants each visit their own subspace.
        """
        costs, (inputs, size) = self.costs, gain.shape
        shrink = np.ones(len(self.plants)) if shrink is None else shrink
        plants = self.plants[:_SURVEYED] * shrink[:_SURVEYED, None, None]
        values = costs.evaluate(plants, gain)[0]
        if not (stable := np.isfinite(values)).any():
            return _FIRST_MOVE * np.eye(inputs), np.eye(size)
        plants, values, both = plants[stable], values[stable], np.vstack([np.eye(size), -gain])
        loops, b = closed(plants, gain), plants[:, :, size:]
        to_go = gramian(loops.swapaxes(1, 2), both.T @ costs.weight @ both, _DOUBLINGS)
        curvature = costs.weight[size:, size:] + b.swapaxes(1, 2) @ to_go @ b
        weights = 1 / values / len(values)  # so that a loop on the edge does not drown the rest
        h = np.tensordot(weights, curvature, 1) + 1e-6 * np.eye(inputs)
        x = np.tensordot(weights, gramian(loops, costs.initial, _DOUBLINGS), 1)
        move = _FIRST_MOVE * np.sqrt(weights.sum())
        return move * np.linalg.inv(factor(h)).T, np.linalg.inv(factor(x + 1e-6 * np.eye(size)))
