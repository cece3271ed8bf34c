"""A model with a hidden state, in standard units, as the one matrix that the core fits.

         x   u   1   w   e
    x⁺ [ A   B   f   Aw  L ]
    ŷ  [ C   D   g   Cw  0 ]      w = tanh of the last rows,  e = y − ŷ
       [ N   N   N   0   0 ]

Here u is each input after its dead time. Structure is declared, and is kept exactly:
the first ``integrators`` states have poles at 1, and no input reaches the last ``drifts``.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.records import storable

_PRIORITY = 1e6  # makes an entry the pivot wherever it is not zero but for rounding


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

    @property
    def outputs(self) -> int:
        return len(self.theta) - self.order - self.units

    @property
    def constant(self) -> int:
        """The column of f and g."""
        return self.order + len(self.dead_times)

    @property
    def a(self) -> np.ndarray:
        return self.theta[: self.order, : self.order]

    @property
    def b(self) -> np.ndarray:
        return self.theta[: self.order, self.order : self.constant]

    @property
    def c(self) -> np.ndarray:
        return self.theta[self.order : self.order + self.outputs, : self.order]

    @property
    def gain(self) -> np.ndarray:
        return self.theta[: self.order, -self.outputs :]

    @property
    def radius(self) -> float:
        return spectral_radius(self.a)

    @property
    def settles(self) -> bool:
        """Whether it is stable but for its drifts."""
        plant = self.order - self.drifts
        return not self.integrators and spectral_radius(self.a[:plant, :plant]) < 1

    @property
    def filter_radius(self) -> float:
        return spectral_radius(self.a - self.gain @ self.c)

    @property
    def could_be_measured(self) -> bool:
        """Whether its outputs, but for their noise, could be its whole state."""
        return self.order <= self.outputs and not self.drifts and not any(self.dead_times)

    @property
    def free(self) -> np.ndarray:
        """Which entries its structure leaves open."""
        order, plant = self.order, self.order - self.drifts
        free = np.ones(self.theta.shape, dtype=bool)
        free[order:, -self.outputs :] = False
        free[order + self.outputs :, self.constant + 1 :] = False
        free[order:, order : self.constant] = self.direct
        for k in range(self.integrators):
            free[k:order, k] = False
        free[plant:order, : -self.outputs] = False
        free[range(plant, order), range(plant, order)] = self.decaying
        return free

    def with_gain(self, gain: np.ndarray | float) -> "Realisation":
        changed = replace(self, theta=self.theta.copy())
        changed.gain[:] = gain
        return changed

    def in_basis(self, basis: np.ndarray, origin: np.ndarray | None = None) -> "Realisation":
        """The same model in the state x′, where x = ``basis`` x′ + ``origin``."""
        theta, order = self.theta.copy(), self.order
        if origin is not None:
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
        origin[self.order - self.drifts :] *= not self.decaying
        return self.in_basis(np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1], origin).exact()

    def exact(self) -> "Realisation":
        """With the zeros and ones of its structure put back, after a change has rounded them."""
        return replace(self, theta=np.where(self.free, self.theta, np.round(self.theta) + 0.0))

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


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
