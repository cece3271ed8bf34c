"""A gain on the whole state, u = −gain z, for a stack of plants [A B]."""

import numpy as np

from ..._linear.gramians import factor, gramian, responses
from ..._linear.riccati import Optimum, closed, optimum, radii
from .search import Loops, SearchSettings

# These were tuned on TUNING of bench/plants.py.
_CAP = 20
_DETUNINGS = (0, 10, 1000)  # added to the input weight, in units of R + Bᵀ P B
_MARGIN = 0.03  # of the nominal loop's distance from the unit circle
_ROUGH_STEPS = 64  # of the responses that give coordinates in which doubling is safe
_ROUNDING = 1e-14


class GainCosts:
    """J = E Σ [z; u]ᵀ weight [z; u] from a random start, over the nominal's optimum.

    It works in coordinates in which the nominal's J has a unit Hessian at its optimum, so that
    nothing depends on units.

    A gain on a hidden state meets the nominal's estimate of it, z − missed ε. The error ε of that
    estimator's forecast obeys ε⁺ = A₀ missed ε + ([A B] − [A₀ B₀]) [z; u], and joins the loop.
    """

    def __init__(
        self,
        nominal: np.ndarray,
        best: Optimum,
        weight: np.ndarray,
        initial: np.ndarray,
        missed: np.ndarray | None,
        threads: int,
    ) -> None:
        from scipy.linalg import block_diag

        level = np.sum(best.cost_to_go * initial)
        loop = closed(nominal, best.gain)
        rough = np.linalg.qr(responses(loop, factor(initial), _ROUGH_STEPS).T)[1].T
        back = np.linalg.inv(rough)
        self._states = rough @ factor(gramian(back @ loop @ rough, back @ initial @ back.T, 20))
        self._inputs = np.linalg.inv(factor(best.curvature / level)).T
        self._whiten = np.linalg.inv(self._states)
        self._basis = block_diag(self._states, self._inputs)
        self._weight = self._basis.T @ weight @ self._basis / level
        self._start = self._whiten @ factor(initial)
        self._missed = None if missed is None else self._whiten @ missed @ self._states
        self._nominal, self._threads = self._whiten @ nominal @ self._basis, threads
        self._settings = SearchSettings(
            cap=_CAP,
            margin=_MARGIN * (1 - radii(loop)),
            sample=100,
            trial_steps=10,
            steps=20,
            rounds=6,
            tolerance=1e-5,
            damping=1e-7,
        )

    def costs(self, plants: np.ndarray, gain: np.ndarray) -> np.ndarray:
        inside = np.linalg.solve(self._inputs, gain @ self._states)
        return self._loops(plants).costs(-inside, self._threads)

    def robust_gain(self, plants: np.ndarray) -> np.ndarray:
        first, nominal = self._whiten @ plants[0] @ self._basis, self._nominal
        exact = self._missed is None or (first == nominal).all()
        if exact and (plants == plants[0]).all() and (best := optimum(first, self._weight)):
            return self._inputs @ best.gain @ self._whiten
        # Gentler gains than LQR's start with more of the set stable, if its plants are.
        effort = np.diag(np.arange(nominal.shape[1]) >= len(nominal))
        optima = (optimum(nominal, self._weight + extra * effort) for extra in _DETUNINGS)
        starts = [-best.gain for best in optima if best]
        found = self._loops(plants).robust_gain(starts, self._settings, self._threads)
        return -self._inputs @ found @ self._whiten

    def _loops(self, plants: np.ndarray) -> Loops:
        count, size = plants.shape[:2]
        values, vectors = np.linalg.eigh(self._weight)
        root = (vectors * np.sqrt(values.clip(0)))[:, values > _ROUNDING * values[-1]].T
        plants = self._whiten @ plants @ self._basis
        rows = [plants, np.broadcast_to(root, (count, *root.shape))]
        states = size if self._missed is None else 2 * size
        whole, reading = (
            np.zeros((count, states + len(root), states + size)),
            np.eye(size, states + size),
        )
        if self._missed is not None:
            rows.insert(1, plants - self._nominal)
            whole[:, size:states, size:states] = self._nominal[:, :size] @ self._missed
            reading[:, size:states] = -self._missed
        whole[:, :, :size], entry = np.split(np.concatenate(rows, axis=1), [size], axis=2)
        whole[:, :size, states:] = self._start
        return Loops(states, whole, entry, reading[None])
