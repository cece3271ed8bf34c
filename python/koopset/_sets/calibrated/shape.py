"""The shape of a calibrated set: the covariance Σ ⊗ (XᵀX)⁻¹ of a least-squares fit, up to size."""

import numpy as np

from ..._base.arrays import positive
from ..._core import Spec
from ..._models.model import KoopmanModel
from ..._models.residuals import regressors, residuals
from ..._models.starts import Starts
from ..._sampling.mass_matrices import row_by_row

_EXACT = 1e-10  # a row's residual counts as at least this share of the row's size
_UNSEEN = 1e-4  # and so does a regressor's own part, where only validation data can tell
_MOST_STRETCH = 30  # beyond what the kernel's weights, which are floored, give a direction


def data_mass(model: KoopmanModel, starts: Starts, following: np.ndarray, free: np.ndarray) -> Spec:
    """The mass matrix on the ``free`` entries of [[K, B], [0, 1]]. Σ is of validation residuals."""
    read = np.flatnonzero((np.any if model.order else np.all)(~np.isnan(following), axis=1))
    if not len(read):
        raise ValueError("validation has no whole row of readings after a start; give more data")
    x, errors = regressors(model, starts), residuals(model, starts[read], following[read])
    if not (np.isfinite(x).all() and np.isfinite(errors).all()):
        raise ValueError("the model's one-step forecasts are not finite on validation; refit it")
    rows, columns = np.flatnonzero(free.any(axis=1)), np.flatnonzero(free.any(axis=0))
    spread = _residual_root(errors[:, rows], _sizes(x[:, rows]))
    root = _precision_root(model, x)
    if free[np.ix_(rows, columns)].all():
        left, right = np.zeros((len(free), len(rows))), _given_rest(root, free[rows[0]]).T
        left[rows] = spread
        return Spec("kronecker_mass", left=left, right=right)

    # Each row has entries of its own, so the rows' correlation is dropped.
    blocks = []
    for row, size in zip(rows, np.linalg.norm(spread, axis=1), strict=True):
        own = np.linalg.qr(_given_rest(root, free[row])[free[row]].T, mode="r")
        blocks.append((row, size * own @ np.eye(len(free))[free[row]]))
    return row_by_row(blocks)


def _sizes(values: np.ndarray) -> np.ndarray:
    return positive(np.abs(values).max(axis=0, initial=0))


def _residual_root(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A triangular root of Σ, shrunk to its diagonal as far as the residuals are few."""
    count, rows = errors.shape
    unit = np.maximum(np.abs(errors).max(axis=0), _EXACT * sizes)
    moment = (errors / unit).T @ (errors / unit) / count
    shrinkage = max(rows / (rows + count), 1e-3)
    diagonal = shrinkage * np.diag(moment) + (_EXACT * sizes / unit) ** 2
    return unit[:, None] * np.linalg.cholesky((1 - shrinkage) * moment + np.diag(diagonal))


def _precision_root(model: KoopmanModel, x: np.ndarray) -> np.ndarray:
    """W with W Wᵀ = (XᵀX / N)⁻¹: of the fitted data if the model kept it, and else of ``x``."""
    fit = model.statistics
    if fit is not None and fit.precision_root is not None:
        _, stretch, vectors = np.linalg.svd(fit.initial.T @ fit.precision_root, full_matrices=False)
        kept = _MOST_STRETCH / np.maximum(stretch, _MOST_STRETCH)
        return fit.precision_root @ (vectors.T * kept) @ vectors
    from scipy.linalg import solve_triangular

    spread = np.where(np.ptp(x, axis=0) > 0, _sizes(x - x.mean(axis=0)), _UNSEEN * _sizes(x))
    unseen = np.where(x.any(axis=0), _UNSEEN * spread, 1)
    triangle = np.linalg.qr(np.vstack([x / np.sqrt(len(x)), np.diag(unseen)]), mode="r")
    return solve_triangular(triangle, np.diag(np.sign(np.diag(triangle))))


def _given_rest(root: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A root of the covariance of the ``free`` coefficients, given that the rest are held."""
    held = root[~free] / _sizes(root[~free].T)[:, None]
    return (root - root @ np.linalg.pinv(held, 1e-10) @ held) * free[:, None]
