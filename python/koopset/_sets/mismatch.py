"""The size of a change in a model, measured on the data that the model was fitted to.

A draw's one-step forecast of a state differs from the nominal's by C Δ r, where r = [z; u], Δ is
the change in [K B] and C reads the state off z. Its *mismatch* is the root mean square of that over
the fitted steps and the states, each in standard deviations of the nominal's own one-step change.
With F Fᵀ the mean of r rᵀ, it is the Frobenius norm of S⁻¹ C Δ F over the root of the number of
states.
"""

from dataclasses import dataclass

import numpy as np

from .._models.dynamics import plant
from .._models.linearisation import slopes
from .._models.model import KoopmanModel

_STILL = 1e-7  # a change whose spread is this share of its size is steady, to rounding
_CHUNK_FLOATS = 2**22


@dataclass(frozen=True, eq=False)
class Regressors:
    """The moments of r = [z; u] over the fitted steps."""

    root: np.ndarray  # F
    mean: np.ndarray

    @classmethod
    def of(cls, model: KoopmanModel) -> "Regressors | None":
        fit = model.statistics
        if fit is None or not fit.scale.any():
            return None
        if fit.moment_root is not None and fit.mean is not None:
            return cls(fit.moment_root, fit.mean)
        # An older file has only the moments that weigh each step by its length.
        one = fit.initial[len(model.operator) - 1] * model.lifting.constant
        return cls(fit.initial, fit.initial @ one)

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The standard deviation of each row's product with r, and 0 where that is steady."""
        squares = np.square(np.einsum("ij,jk->ik", rows, self.root)).sum(axis=1)
        variances = squares - np.square(np.einsum("ij,j->i", rows, self.mean))
        rounding = np.einsum("ij,j->i", np.abs(rows), np.linalg.norm(self.root, axis=1)) * 1e-13
        return np.sqrt(np.where(variances > _STILL**2 * squares + rounding**2, variances, 0))


def _reading(model: KoopmanModel) -> np.ndarray:
    """C. Units on a hidden state are worked out anew from it, and so count by their mean slope."""
    lifting = model.lifting
    if lifting.observer is None or lifting.linear:
        return model.output_matrix
    through = model.output_matrix @ slopes(model)
    return np.pad(through, ((0, 0), (0, lifting.size - lifting.window)))


@dataclass(frozen=True, eq=False)
class Mismatch:
    """The mismatch from one model, as a function of a stack of [K B]."""

    nominal: np.ndarray
    rows: np.ndarray  # of K, that the states read
    weights: np.ndarray  # on those rows
    root: np.ndarray

    @classmethod
    def about(cls, model: KoopmanModel) -> "Mismatch | None":
        """None for a model without data, or one under which no state's change varies."""
        if (data := Regressors.of(model)) is None:
            return None
        nominal, reading = plant(model), _reading(model)
        spread = data.spread(np.einsum("ij,jk->ik", reading, nominal - np.eye(*nominal.shape)))
        if not (moves := spread > 0).any():
            return None
        rows = np.flatnonzero(reading[moves].any(axis=0))
        weights = reading[np.ix_(moves, rows)] / spread[moves, None] / np.sqrt(moves.sum())
        if len(weights) > len(rows):  # a field
            weights = np.linalg.qr(weights)[1]
        return cls(nominal, rows, weights, data.root)

    def __call__(self, plants: np.ndarray) -> np.ndarray:
        found, step = np.empty(len(plants)), max(1, _CHUNK_FLOATS // self.nominal.size)
        for first in range(0, len(plants), step):
            change = plants[first : first + step, self.rows] - self.nominal[self.rows]
            errors = self.weights @ change @ self.root
            found[first : first + step] = np.linalg.norm(errors, axis=(1, 2))
        return found


def mismatch(model: KoopmanModel, plants: np.ndarray) -> np.ndarray | None:
    """For each of a stack of [K B], or None if the model has no data to measure on."""
    measure = Mismatch.about(model)
    return None if measure is None else measure(plants)
