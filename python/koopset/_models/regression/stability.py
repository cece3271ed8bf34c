"""Moves some entries of an operator, as little as it can, until the operator is stable.

To first order, a change Δ of those entries changes the size of pole k by ⟨G_k, Δ⟩. The least Δ in a
metric M that takes an excess e_k off each is −Σ w_k G_k M⁻¹, where by duality w ≥ 0 minimises
½ wᵀ C w − eᵀ w, with C_kl = ⟨G_k, G_l M⁻¹⟩. That is a non-negative least-squares problem. The step
is repeated, aiming a little deeper each time, until all poles are inside.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core import native
from ..._linear.riccati import radii

_INSIDE = 1e-9  # how far within the unit circle, so that no other rounding puts a pole out
_OUTER = 0.98  # poles larger than this are kept from being pushed out by a step
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """Θ fills the ``rows`` and ``columns`` of ``matrix``, whose leading square is the operator."""

    matrix: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    mobility: np.ndarray | float = 1.0  # how readily each row moves, as a column

    @cached_property
    def _live(self) -> np.ndarray:
        """All but what only repeats itself, such as a constant, whose pole at 1 is harmless."""
        live = (self.matrix != np.eye(*self.matrix.shape)).any(axis=1)
        live[self.rows] = True
        return np.flatnonzero(live)

    def _operator(self, theta: np.ndarray) -> np.ndarray:
        matrix = self.matrix.copy()
        matrix[np.ix_(self.rows, self.columns)] = theta
        return matrix[np.ix_(self._live, self._live)]

    def radius(self, theta: np.ndarray) -> float:
        return radii(self._operator(theta))

    def nearest(self, wanted: np.ndarray, moment: np.ndarray) -> np.ndarray:
        """Slides along the edge of the stable region, which is not convex, towards ``wanted``."""

        def distance(theta: np.ndarray) -> float:
            change = theta - wanted
            return np.vdot(change / self.mobility @ moment, change)

        theta, share = self(wanted, moment), 0.5
        for _ in range(min(_MOST_STEPS, 2**24 // len(self.matrix) ** 3) if distance(theta) else 0):
            trial = self(theta + share * (wanted - theta), moment)
            gain = 1 - distance(trial) / distance(theta)
            theta, share = (trial, min(1.5 * share, 1)) if gain > 0 else (theta, share / 3)
            if share < 1e-4 or 0 <= gain < 1e-4 * share:
                break
        return theta

    def __call__(self, theta: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """``metric`` measures a change in all of Θ, or in each of its rows."""
        trials: list[np.ndarray] = []
        for attempt in range(_MOST_STEPS):
            if self.radius(theta) <= 1 - _INSIDE:
                return theta
            trials.append(theta := theta - self._step(theta, metric, 2 * _INSIDE * 1.4**attempt))
        # Poles that collide have no derivative. Shrinking all of Θ always ends inside.
        best = min(trials, key=self.radius)
        shares = 1 - np.r_[0, np.geomspace(1e-9, 1, 60)]
        return next((s * best for s in shares if self.radius(s * best) <= 1 + 1e-13), 0 * best)

    def _step(self, theta: np.ndarray, metric: np.ndarray, margin: float) -> np.ndarray:
        """The least change that brings the outer poles inside, to first order."""
        from scipy.linalg import eig
        from scipy.optimize import nnls

        poles, left, right = eig(self._operator(theta), left=True)
        outer = np.flatnonzero((np.abs(poles) > _OUTER) & (poles.imag >= 0))
        outer = outer[np.argsort(-np.abs(poles[outer]))][: max(2**22 // theta.size, 4)]
        padded = np.zeros((2, self.matrix.shape[1], len(outer)), dtype=complex)
        padded[:, self._live] = left[:, outer].conj(), right[:, outer]
        # ∂|λ| = Re(λ̄ lᴴ ∂K r / (|λ| lᴴ r))
        overlap = (padded[0] * padded[1]).sum(axis=0)
        turn = np.exp(-1j * (np.angle(poles[outer]) + np.angle(overlap)))
        slopes = np.einsum("ik,jk->kij", padded[0, self.rows] * turn, padded[1, self.columns]).real
        excess = (np.abs(poles[outer]) - 1 + margin) * np.abs(overlap)
        stiff = metric + 1e-12 * np.diag(np.diag(metric))
        moves = native.solve_normal(stiff, slopes.reshape(-1, len(metric)))
        moves = moves.reshape(slopes.shape) * self.mobility
        coupling = np.einsum("kij,lij->kl", slopes, moves)
        size = np.sqrt(np.maximum(np.diag(coupling), 1e-100))
        root = np.linalg.cholesky(coupling / np.outer(size, size) + 1e-6 * np.eye(len(outer)))
        target = np.linalg.solve(root, np.where(size > 1e-50, excess / size, 0))
        weights = nnls(root.T, target, maxiter=100 * len(outer))[0] / size
        return np.einsum("k,kij->ij", weights, moves)
