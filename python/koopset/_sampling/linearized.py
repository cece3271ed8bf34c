"""The default kernel of a nonlinear model whose lifted operator misleads.

A forecast lifts the state anew at each step, so it reads only the state's rows of K. The other rows
are a regression of their own, which can be unstable or huge where the forecast is sound.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._core import Spec
from .._kernels import KoopmanKernel, spectral_radius
from .._models.model import KoopmanModel
from .._records import storable

_STEPS, _SPURIOUS = 80, 10  # this growth of K beyond its linearisation's is not believed
_FLOOR = 0.1  # on what the linear terms leave unexplained, as a share of a nonlinear term's spread


@storable("linearized_kernel")
@dataclass(frozen=True, eq=False, repr=False)
class LinearizedKernel(KoopmanKernel):
    """The Koopman kernel of ``surrogate + (A − origin)`` in place of each operator A."""

    origin: np.ndarray = field(kw_only=True)
    surrogate: np.ndarray = field(kw_only=True)

    def __repr__(self) -> str:
        return f"{super().__repr__()} about the model's linearisation"

    def _seen(self, operator: np.ndarray) -> np.ndarray:
        if operator.shape != self.origin.shape:
            return operator  # and the weights refuse it
        return self.surrogate + (operator - self.origin)

    def resolve(self, nominal: np.ndarray) -> KoopmanKernel:
        return super().resolve(self._seen(nominal))

    def core(self, nominal: np.ndarray, free_rows: ArrayLike | None = None) -> Spec:
        inner = super().core(self._seen(nominal), free_rows)
        return Spec("shifted_kernel", nominal=nominal.ravel(), kernel=inner)


def linearized(model: KoopmanModel, point: np.ndarray, kernel: KoopmanKernel) -> KoopmanKernel:
    """The model's weighted ``kernel``, unless the iterates of ``point`` grow as no forecast does.

    Regress the nonlinear observables on the linear ones, φ = P l + r. The surrogate steps l by the
    model's own rows with φ = P l, and holds r as the kernel holds an input.
    """
    linear = _linear_observables(model, point)
    if linear.all() or kernel.initial is None or kernel.readout is None:
        return kernel
    from scipy.linalg import solve_triangular

    k, order = linear.sum(), np.argsort(~linear, kind="stable")
    root = _lower_root(kernel.initial[order])
    slopes = solve_triangular(root[:k, :k], root[k:, :k].T, trans="T", lower=True).T
    along = np.vstack([np.eye(k), slopes])
    step = point[np.ix_(order[:k], order)] @ along

    growth = spectral_radius(point) / max(1.0, spectral_radius(step))
    gain = np.linalg.norm(kernel.readout @ point @ kernel.initial, 2)
    if growth < _SPURIOUS ** (1 / _STEPS) and gain < _SPURIOUS**2:
        return kernel

    surrogate = np.eye(len(point))
    surrogate[:, :k] = along @ step
    surrogate[k:, :k] -= slopes
    root[k:, k:] = _floored(root[k:, k:], _spread(kernel.initial, point)[order[k:]])
    back = order.argsort()
    return LinearizedKernel(
        kernel.order,
        kernel.horizon,
        kernel.discount,
        initial=root[back],
        readout=solve_triangular(root, np.eye(len(root)), trans="T", lower=True).T[:, back],
        origin=point,
        surrogate=surrogate[np.ix_(back, back)],
    )


def _linear_observables(model: KoopmanModel, point: np.ndarray) -> np.ndarray:
    """A mask of the state, the inputs, the constant, and the past values of any of them."""
    assert model.statistics is not None
    inputs = np.ones(len(point) - len(model.operator), dtype=bool)
    linear = np.r_[model.lifting.decoder.any(axis=0), inputs] | _held(point)
    fixed = np.r_[model.statistics.fixed_rows, inputs]
    while (copies := fixed & ~linear & ~point[:, ~linear].any(axis=1)).any():
        linear |= copies
    return linear


def _held(point: np.ndarray) -> np.ndarray:
    return (point == np.eye(len(point))).all(axis=1)


def _spread(root: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Of each observable, about what the constant and the inputs explain."""
    basis = np.linalg.qr(root[_held(point)].T)[0]
    return np.linalg.norm(root - root @ basis @ basis.T, axis=1)


def _lower_root(factor: np.ndarray) -> np.ndarray:
    """The triangular F with the same F Fᵀ, and a positive diagonal."""
    root = np.linalg.qr(factor.T)[1].T
    return root * np.copysign(1, np.diag(root))


def _floored(root: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Nearly collinear terms would otherwise take huge coefficients at no distance."""
    return _lower_root(np.hstack([root, np.diag(_FLOOR * spread)]))
