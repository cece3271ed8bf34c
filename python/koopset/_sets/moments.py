"""Where a model's data lies, in terms of its regressors r = [z; u], and the model as seen there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.arrays import positive
from .._linear.gramians import responses
from .._linear.riccati import radii
from .._models.dynamics import plant
from .._models.lifting import Role
from .._models.linearisation import about_the_mean, slopes, the_constant
from .._models.model import KoopmanModel

_STILL = 1e-7  # a change whose spread is this share of its size is steady, to rounding
_REACH_STEPS = 64  # of the responses that size a model without data
_SWEEPS = 8  # of their scaling


def augmented(model: KoopmanModel) -> np.ndarray:
    """[[K, B], [0, 1]], which steps r. Its iterates hold the response to a step in the input."""
    top = plant(model)
    return np.vstack([top, np.eye(top.shape[1])[len(top) :]])


def with_plant(model: KoopmanModel, matrix: np.ndarray, **changes: Any) -> KoopmanModel:
    """The model with another [K B]."""
    k, b = np.hsplit(matrix, [len(matrix)])
    return replace(model, operator=k, input_matrix=b, **changes)


@dataclass(frozen=True, eq=False)
class Regressors:
    """The moments of r over the fitted steps, which all weigh alike."""

    root: np.ndarray  # F, where F Fᵀ is the mean of r rᵀ
    mean: np.ndarray

    @classmethod
    def of(cls, model: KoopmanModel) -> "Regressors | None":
        """None for a model without data."""
        fit = model.statistics
        if fit is None or not fit.scale.any():
            return None
        if fit.moment_root is None or fit.mean is None:  # an older file has only the weighted ones
            return cls(fit.initial, about_the_mean(model)[0])
        return cls(fit.moment_root, fit.mean)

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The standard deviation of each row's product with r, and 0 where that is steady."""
        squares = np.square(np.einsum("ij,jk->ik", rows, self.root)).sum(axis=1)
        variances = squares - np.square(np.einsum("ij,j->i", rows, self.mean))
        rounding = np.einsum("ij,j->i", np.abs(rows), np.linalg.norm(self.root, axis=1)) * 1e-13
        return np.sqrt(np.where(variances > _STILL**2 * squares + rounding**2, variances, 0))


def white_scatter(matrix: np.ndarray) -> np.ndarray:
    """What stands in for data: a factor of the covariance of [x; u] for [A B] under white inputs.

    The inputs are scaled by Sinkhorn's iteration, until each has a like share in the states.
    """
    from scipy.linalg import block_diag

    a, b = np.hsplit(matrix, [len(matrix)])
    steps = max(_REACH_STEPS, 2 * len(a))
    moves = responses(a / max(1, radii(a)), b, steps).reshape(len(a), steps, -1)
    reach, variances = np.square(moves).sum(axis=1), np.ones(b.shape[1])
    for _ in range(_SWEEPS):
        variances = 1 / positive((reach / positive(reach @ variances)[:, None]).sum(axis=0))
    sizes = np.sqrt(variances)
    return block_diag((moves * sizes).reshape(len(a), -1), np.diag(sizes))


def linearising(model: KoopmanModel, terms: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The map of r that replaces the nonlinear ``terms``, given by their places, by φ ≈ P l.

    Here l is the linear regressors. P holds the mean slopes, and leaves the ``mean`` where it is.
    """
    fold, linear = np.eye(len(mean)), np.flatnonzero(model.lifting.roles != Role.NONLINEAR)
    if len(terms):
        by_window, fold[terms] = slopes(model), 0
        fold[np.ix_(terms, linear)] = by_window[terms] @ np.linalg.pinv(by_window[linear])
    return fold + np.outer(mean - fold @ mean, the_constant(model))


def lower_root(factor: np.ndarray) -> np.ndarray:
    """The triangular F with the same F Fᵀ, and a positive diagonal."""
    root = np.linalg.qr(factor.T)[1].T
    return root * np.copysign(1, np.diag(root))
