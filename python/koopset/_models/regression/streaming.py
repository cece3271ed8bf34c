"""Least squares for z⁺ = K z + B u, streamed so that memory does not grow with the data.

With a row [xᵀ yᵀ] for each snapshot, only the triangle of their QR decomposition is kept,

    R = [[R_xx, R_xy], [0, R_yy]].

The coefficients minimise |R_xx Θᵀ − R_xy|, and R_yy is the error that no Θ removes. Unlike the
normal equations, this does not square the condition number.
"""

import zlib
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import positive
from ..statistics import Fit

_RANK_TOLERANCE = 1e-11
_MOMENT_FLOOR = 1e-8  # on the eigenvalues of the standardised second moment
_QR_ROWS = 1024  # a block this tall stays in cache


class Estimate(NamedTuple):
    coefficients: np.ndarray  # [K B]
    perron_frobenius: np.ndarray
    precision_root: np.ndarray
    residual: np.ndarray  # the root mean square of each target's


class Basis(NamedTuple):
    """The regressors at unit size, and centred if one is constant: [z; u] = out w."""

    out: np.ndarray
    back: np.ndarray  # the inverse of out
    moment: np.ndarray  # the mean of w wᵀ
    constant: int | None  # its place in z


class Regression:
    """Takes regressors x = [z; u] and targets y = z⁺, a column for each snapshot.

    Where an observable is constant, all sums are taken about the sample's mean, which is a change
    of basis that spares data far from the origin its cancellation.
    """

    def __init__(self, sample: np.ndarray, size: int) -> None:
        """``sample`` holds typical regressors, of which the first ``size`` rows are observables."""
        self.size, self.terms = size, len(sample)
        ones = np.flatnonzero((sample[:size] == 1).all(axis=1))
        self.constant = int(ones[-1]) if len(ones) else None
        self.shift = np.zeros(self.terms)
        if self.constant is not None:
            self.shift = np.clip(sample.mean(axis=1), sample.min(axis=1), sample.max(axis=1))
            self.shift[self.constant] = 0
        # Powers of two scale exactly, and keep the squares of any units in range.
        self.unit = np.exp2(np.frexp(np.abs(sample - self.shift[:, None]).max(axis=1))[1])
        self.count, self.weight = 0, 0.0
        self.triangle = np.zeros((self.terms + size, self.terms + size))  # the R of [xᵀ yᵀ] = QR
        self.moment = np.zeros((self.terms, self.terms))
        self.total = np.zeros(self.terms)
        self.checksums = [0] * (self.terms + size)

    def _standard(self, values: np.ndarray) -> np.ndarray:
        if self.constant is not None:
            values = values - np.outer(self.shift[: len(values)], values[self.constant])
        return values / self.unit[: len(values), None]

    def add(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        """The ``weights`` count only in the second moment that a kernel is weighted by."""
        from scipy.linalg.lapack import dtpqrt

        for k, row in enumerate([*x, *y]):
            self.checksums[k] = zlib.crc32(np.ascontiguousarray(row).data, self.checksums[k])
        x, y = self._standard(x), self._standard(y)
        both = np.concatenate([x, y]).T
        for start in range(0, len(both), _QR_ROWS):
            block = both[start : start + _QR_ROWS]
            self.triangle = dtpqrt(0, min(8, both.shape[1]), self.triangle, block)[0]
        self.moment += (x * weights) @ x.T
        self.total += x.sum(axis=1)
        self.count += len(weights)
        self.weight += weights.sum()

    def _basis(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """T and its inverse, where x = T w and w is the standard x divided by ``scale``."""
        shear = np.zeros((self.terms, self.terms))
        if self.constant is not None:
            shear[:, self.constant] = self.shift
        lengths, identity = self.unit * scale, np.eye(self.terms)
        return (identity + shear) * lengths, (identity - shear) / lengths[:, None]

    def _root(self) -> tuple[np.ndarray, np.ndarray]:
        """R for means in place of sums, and the root mean square of each standard regressor."""
        root = self.triangle / np.sqrt(self.count)
        return root, positive(np.linalg.norm(root[:, : self.terms], axis=0))

    def standardised(self) -> Basis:
        root, scale = self._root()
        root = root[:, : self.terms] / scale
        return Basis(*self._basis(scale), np.einsum("ki,kj->ij", root, root), self.constant)

    def solve(self, ridge: float, used: np.ndarray) -> Estimate:
        """On the ``used`` regressors, and of least norm in standardised observables."""
        d, terms, (root, scale) = self.size, self.terms, self._root()
        x, y = root[:terms, :terms] / scale, root[:, terms:] / scale[:d]
        penalty = np.diag(np.sqrt(ridge) * (np.arange(terms) != self.constant))
        left, right = np.vstack([x, penalty]), np.vstack([y[:terms], np.zeros((terms, d))])
        fitted = np.zeros((d, terms))
        fitted[:, used] = np.linalg.lstsq(left[:, used], right, rcond=_RANK_TOLERANCE)[0].T
        y[:terms] -= x @ fitted.T  # now the residuals
        _, values, vectors = np.linalg.svd(left[:, used], full_matrices=False)
        seen = values > _RANK_TOLERANCE * values[0]
        # The adjoint of K in the data's inner product G: G Kᵀ G⁺.
        z, inverse = left[:, :d], np.linalg.pinv(left[:, :d], _RANK_TOLERANCE)
        adjoint = (z.T @ (z @ fitted[:, :d].T @ inverse)) @ inverse.T
        out, back = self._basis(scale)
        return Estimate(
            out[:d, :d] @ fitted @ back,
            out[:d, :d] @ adjoint @ back[:d, :d],
            back[used].T @ ((vectors[seen].T / values[seen]) @ vectors[seen]),
            np.linalg.norm(y, axis=0) * np.diag(out)[:d],
        )

    def copies(self) -> dict[int, int]:
        """The targets that equal one regressor in every snapshot, and which regressor that is."""
        x, y = self.checksums[: self.terms], self.checksums[self.terms :]
        found = {
            row: row if x[row] == y[row] else x.index(y[row])
            for row in range(self.size)
            if y[row] in x
        }
        if len(found) == self.size:  # so simple a system that nothing would be left to sample
            return {row: source for row, source in found.items() if row == self.constant}
        return found

    def statistics(
        self, fixed: np.ndarray, scale: np.ndarray, estimate: Estimate | None = None, **rest: Any
    ) -> Fit:
        """What a model keeps of these snapshots."""
        out, terms = self._basis(np.ones(self.terms))[0], self.terms
        root = np.einsum("ik,jk->ij", out, self.triangle[:terms, :terms])
        if estimate is not None:
            rest |= {name: getattr(estimate, name) for name in Estimate._fields[1:]}
        return Fit(
            fixed,
            *self._whitening(),
            scale,
            count=self.count,
            moment_root=root / np.sqrt(self.count),
            mean=out @ self.total / self.count,
            **rest,
        )

    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """A factor I of the weighted second moment C = I Iᵀ, and its inverse."""
        moment = self.moment / self.weight
        scale = np.sqrt(np.diag(moment))
        unseen = scale == 0
        scale[unseen] = 1
        values, vectors = np.linalg.eigh(moment / np.outer(scale, scale) + np.diag(unseen))
        roots = np.sqrt(np.maximum(values, _MOMENT_FLOOR))
        out, back = self._basis(scale)
        # The symmetric root does not depend on the signs or the order of the eigenvectors.
        root = (vectors * roots) @ vectors.T
        return out @ root, np.linalg.inv(root) @ back
