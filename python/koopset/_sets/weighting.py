"""The default kernel of a fitted model: its weighted kernel, mended where that would mislead."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.records import storable
from .._core import Spec
from .._kernels import KoopmanKernel, spectral_radius
from .._models.lifting import Role
from .._models.model import Fit, KoopmanModel

_STEPS, _SPURIOUS = 80, 10  # this growth of K beyond its linearisation's is not believed
_GAIN = 50  # of whitened steps, as a root mean square over the directions
_DEEPER = 1e4  # as far below the floor as a change in K survives its own rounding
_FLOOR = 0.1  # of a nonlinear term's spread, or collinear terms would take huge coefficients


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


def weighted_kernel(model: KoopmanModel, point: np.ndarray, horizon: Any) -> KoopmanKernel:
    """``point`` is [[K, B], [0, 1]]."""
    assert model.statistics is not None
    kernel = model.weighted_kernel(min(2, len(point)), horizon)
    gain, linear = _gain(kernel, point), _linear_observables(model, point)
    if not linear.all():
        # `fit` fills these rows from the linear ones, so its K forgets each term after one step.
        forgets = bool(model.statistics.fixed_rows[np.flatnonzero(~linear)].all())
        return _linearized(kernel, point, linear, forgets or gain > _GAIN)
    if (
        gain > _GAIN
        and _gain(deeper := _below_the_floor(kernel, model.statistics), point) < gain / 2
    ):
        return deeper
    return kernel


def shorter_kernels(model: KoopmanModel, default: Any) -> Iterator[KoopmanKernel]:
    """Kernels that are ever less quick to put a change at a distance near 1.

    The last ones only scale each observable. Whitening would magnify whatever the data hardly
    holds, such as the part of a smooth signal that its delays do not foretell.
    """
    assert model.statistics is not None
    for horizon in (20, 5):
        yield replace(default, horizon=horizon)
    root, identity = model.statistics.initial, np.eye(len(model.statistics.initial))
    ones = np.flatnonzero(model.lifting.roles == Role.CONSTANT)[-1:]
    means = root @ root[ones].T / np.square(root[ones]).sum(axis=1)
    spread = np.linalg.norm(root - means @ root[ones], axis=1)
    spread[ones], means[ones] = 1, 0
    shear = means @ identity[ones]
    initial, readout = (identity + shear) * spread, (identity - shear) / spread[:, None]
    for horizon in (5, 2):
        yield KoopmanKernel(default.order, horizon, default.discount, initial, readout)


def _gain(kernel: KoopmanKernel, point: np.ndarray) -> float:
    """How far a few whitened steps outgrow their eigenvalues. It is near 1 for a sound fit."""
    assert kernel.readout is not None and kernel.initial is not None
    steps, gains = 2 ** np.arange(5), np.empty(5)
    with np.errstate(all="ignore"):
        power = kernel.readout @ point @ kernel.initial
        for k in range(len(steps)):
            gains[k] = np.linalg.norm(power) / len(point) ** 0.5
            power = power @ power
        if not gains.max() < _GAIN:  # the eigenvalues take long, and can only lower it
            gains /= max(1.0, spectral_radius(point)) ** steps
    return float(np.nan_to_num(gains, nan=np.inf).max())


def _below_the_floor(kernel: KoopmanKernel, fit: Fit) -> KoopmanKernel:
    """Whitens further where the data varies less than the floor on its covariance allows.

    A fit to smooth data resolves those directions, and amplifies them.
    """
    if fit.precision_root is None:
        return kernel
    _, values, vectors = np.linalg.svd(fit.precision_root.T @ fit.initial)
    stretch = np.ones(len(vectors))
    stretch[: len(values)] = np.where(values > 1e-3, values.clip(1, _DEEPER), _DEEPER)
    root = _lower_root(fit.initial @ (vectors.T / stretch))
    return replace(kernel, initial=root, readout=_left_inverse(root))


def _linearized(
    kernel: KoopmanKernel, point: np.ndarray, linear: np.ndarray, misleads: bool
) -> KoopmanKernel:
    """The kernel about the linearisation, if K ``misleads`` or grows faster than that.

    A forecast lifts the state anew at each step, so it reads only the state's rows of K. The other
    rows are a regression of their own, which can be unstable or huge where the forecast is sound.

    Regress the nonlinear observables on the linear ones, φ ≈ P l. The surrogate steps l by the
    model's own rows with φ = P l, and holds φ as the kernel holds an input.
    """
    assert kernel.initial is not None
    k, order = linear.sum(), np.argsort(~linear, kind="stable")
    root = _lower_root(kernel.initial[order])
    slopes = root[k:, :k] @ _left_inverse(root[:k, :k])
    step = point[np.ix_(order[:k], order)] @ np.vstack([np.eye(k), slopes])

    growth = spectral_radius(point) / max(1.0, spectral_radius(step))
    if growth < _SPURIOUS ** (1 / _STEPS) and not misleads:
        return kernel

    surrogate = np.eye(len(point))
    surrogate[:k, :k] = step
    floor = _FLOOR * _spread(kernel.initial, point)[order[k:]]
    root[k:, k:], root[k:, :k] = _lower_root(np.hstack([root[k:], np.diag(floor)])), 0
    back = order.argsort()
    return LinearizedKernel(
        kernel.order,
        kernel.horizon,
        kernel.discount,
        initial=root[back],
        readout=_left_inverse(root)[:, back],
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


def _left_inverse(root: np.ndarray) -> np.ndarray:
    """Its product with ``root`` is 1 to rounding, entry by entry, however ill conditioned.

    LAPACK's solver would wake its threads at any size, and they then spin on the chains' cores.
    """
    inverse = np.eye(len(root))
    for j in reversed(range(len(root))):
        inverse[j:, j] -= np.einsum("ik,k->i", inverse[j:, j + 1 :], root[j + 1 :, j])
        inverse[j:, j] /= root[j, j]
    return inverse
