"""A model with a hidden state, as the one matrix that the core fits.

         x   u   1   w   e
    x⁺ [ A   B   f   Aw  L ]
    ŷ  [ C   D   g   Cw  0 ]      w = tanh of the last rows,  e = y − ŷ
       [ N   N   N   0   0 ]

Here u is each input after its dead time. Structure is declared, and is kept exactly:
the first ``integrators`` states have poles at 1, and no input reaches the last ``drifts``.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.records import storable
from ..._linear.riccati import radii

_PRIORITY = 1e6  # makes an entry the pivot wherever it is not zero but for rounding
_NEAR = 0.05  # how far from 1 a pole may be, and still be tried as one at 1


@storable("realisation")
@dataclass(frozen=True, eq=False)
class Realisation:
    theta: np.ndarray
    order: int
    dead_times: tuple[int, ...]  # of each input, in steps
    direct: tuple[bool, ...]  # whether each input has a column in D
    units: int = 0
    integrators: int = 0
    drifts: int = 0
    decaying: bool = False  # the drifts have poles of their own, and not 1

    @classmethod
    def of(cls, *matrices: np.ndarray) -> "Realisation":
        """From A, B, C, D and L, with no offsets."""
        a, b, c, d, gain = matrices
        theta = np.block([[a, b, 0 * a[:, :1], gain], [c, d, 0 * c[:, :1], 0 * c @ gain]])
        return cls(theta, len(a), (0,) * b.shape[1], tuple(column.any() for column in d.T))

    @property
    def outputs(self) -> int:
        return len(self.theta) - self.order - self.units

    @property
    def constant(self) -> int:
        """The column of f and g."""
        return self.order + len(self.dead_times)

    @property
    def plant(self) -> int:
        """The number of states before the drifts."""
        return self.order - self.drifts

    @property
    def feedthrough(self) -> bool:
        return any(d and not time for d, time in zip(self.direct, self.dead_times, strict=True))

    @property
    def stored(self) -> int:
        """How many rows of input a `KoopmanModel` of it must hold."""
        return max(self.dead_times, default=0) + self.feedthrough

    @property
    def a(self) -> np.ndarray:
        return self.theta[: self.order, : self.order]

    @property
    def c(self) -> np.ndarray:
        return self.theta[self.order : self.order + self.outputs, : self.order]

    @property
    def gain(self) -> np.ndarray:
        return self.theta[: self.order, -self.outputs :]

    @property
    def radius(self) -> float:
        return radii(self.a)

    @property
    def settles(self) -> bool:
        """Whether it is stable but for its drifts."""
        return not self.integrators and bool(radii(self.a[: self.plant, : self.plant]) < 1)

    @property
    def filter_radius(self) -> float:
        return radii(self.a - self.gain @ self.c)

    @property
    def could_be_measured(self) -> bool:
        """Whether its outputs, but for their noise, could be its whole state."""
        return self.order <= self.outputs and not self.drifts and not any(self.dead_times)

    @property
    def free(self) -> np.ndarray:
        """Which entries its structure leaves open."""
        order, plant = self.order, self.plant
        free = np.ones(self.theta.shape, dtype=bool)
        free[order:, -self.outputs :] = False
        free[order + self.outputs :, self.constant + 1 :] = False
        free[order:, order : self.constant] = self.direct
        for k in range(self.integrators):
            free[k:order, k] = False
        free[plant:order, : -self.outputs] = False
        free[range(plant, order), range(plant, order)] = self.decaying
        return free

    def changed(self, **blocks: np.ndarray | float) -> "Realisation":
        """With other values in ``a`` or ``gain``."""
        changed = replace(self, theta=self.theta.copy())
        for name, values in blocks.items():
            getattr(changed, name)[:] = values
        return changed

    def restructured(self, **structure: Any) -> "Realisation":
        """With those fields changed, and exact zeros and ones in the entries that are fixed."""
        model, fixed = replace(self, **structure), np.eye(*self.theta.shape)
        fixed[self.order :] = 0
        return replace(model, theta=np.where(model.free, model.theta, fixed))

    def _in_basis(self, basis: np.ndarray, origin: np.ndarray) -> "Realisation":
        """The same model in the state x′, where x = ``basis`` x′ + ``origin``."""
        theta, order = self.theta.copy(), self.order
        theta[:, self.constant] += theta[:, :order] @ origin
        theta[:order, self.constant] -= origin
        theta[:, :order] = theta[:, :order] @ basis
        theta[:order] = np.linalg.solve(basis, theta[:order])
        return replace(self, theta=theta)

    def whitened(self, states: np.ndarray) -> "Realisation":
        """The same model, in a basis in which these ``states`` have mean 0 and covariance I.

        The change is upper triangular, which keeps the integrators first and the drifts last.
        """
        covariance = np.atleast_2d(np.cov(states.T, bias=True))
        covariance += np.diag(1e-8 * np.diag(covariance) + 1e-12 * np.trace(covariance) + 1e-300)
        origin = states.mean(axis=0)
        origin[self.plant :] *= not self.decaying
        basis = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
        return self._in_basis(basis, origin).restructured()

    def with_integrator(self) -> "Realisation | None":
        """The direction that A most nearly keeps becomes the next of the leading states."""
        if (change := self._change_near_rest()) is None:
            return None
        rotation = np.linalg.svd(change)[2][::-1].T
        return self._rotated(rotation).restructured(integrators=self.integrators + 1)

    def with_drift(self, decaying: bool) -> "Realisation | None":
        """The combination of states that A and B most nearly leave alone becomes a drift.

        That is the Popov–Belevitch–Hautus test for a mode at 1 that no input reaches.
        """
        if (change := self._change_near_rest()) is None or self.plant < 2:
            return None
        b = self.theta[self.integrators : self.plant, self.order : self.constant]
        rotation = np.linalg.svd(np.hstack([change, b]))[0]
        model = self._rotated(rotation).restructured(drifts=self.drifts + 1, decaying=decaying)
        if decaying:
            model.a[-1, -1] = min(model.a[-1, -1], 1 - 1e-4)
        return model

    def _change_near_rest(self) -> np.ndarray | None:
        """A − I of the states that are neither integrators nor drifts, if a pole is near 1."""
        plain = slice(self.integrators, self.plant)
        change = (self.a - np.eye(self.order))[plain, plain]
        return change if (np.abs(np.linalg.eigvals(change)) < _NEAR).any() else None

    def _rotated(self, rotation: np.ndarray) -> "Realisation":
        """``rotation`` acts on those states."""
        basis, plain = np.eye(self.order), slice(self.integrators, self.plant)
        basis[plain, plain] = rotation
        return self._in_basis(basis, np.zeros(self.order))

    def identifiable(self, free: np.ndarray, keep_readout: bool = False) -> np.ndarray:
        """``free``, without as many entries as a change of basis could set at will.

        The change x′ = (I + E) x + c leaves every prediction as it is. To first order it adds
        E [A B f Aw L] + [0 0 c 0 0] to the rows of x⁺, and takes Θₓ [E 0 c 0 0] from all rows,
        where Θₓ is the columns of x. Each entry of [E c] that disturbs no fixed entry of Θ is a
        direction in which the error is flat. Elimination with row pivoting over those directions
        picks the entries that pin them best, which leaves a minimal and well-conditioned chart
        about this very model. With ``keep_readout``, C and g are picked first.
        """
        from scipy.linalg.lapack import dgetrf

        order, each = self.order, np.arange(self.order)
        moves = np.zeros((order, order + 1, *self.theta.shape))
        moves[each, :order, each] = self.theta[:order]
        moves[each, order, each, self.constant] = 1
        for source, column in enumerate([*each, self.constant]):
            moves[:, source, :, column] -= self.theta[:, :order].T
        if keep_readout:
            moves[:, :, order:] *= _PRIORITY
        moves = moves.reshape(order * (order + 1), -1)
        moves = moves[~moves[:, ~free.ravel()].any(axis=1) & moves.any(axis=1)]
        entries = np.flatnonzero(free)
        if not 0 < len(moves) < len(entries):
            return free
        for k, pivot in enumerate(dgetrf(moves[:, entries].T)[1]):
            entries[[k, pivot]] = entries[[pivot, k]]
        chart = free.copy()
        chart.flat[entries[: len(moves)]] = False
        return chart

    @property
    def parameters(self) -> int:
        """How many numbers the data must determine."""
        order, inputs, outputs = self.order, len(self.dead_times), self.outputs
        linear = order * (inputs + 2 * outputs) + outputs * (sum(self.direct) + 1)
        pinned = self.integrators + self.drifts * (inputs + (not self.decaying))
        return linear - pinned + self.units * (2 * order + inputs + 1)
