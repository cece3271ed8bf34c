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
from .._models.linearisation import slopes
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
    gain, linear = _gain(kernel, point), _roles(model, point) != Role.NONLINEAR
    if not linear.all():
        # `fit` fills these rows from the linear ones, so its K forgets each term after one step.
        forgets = bool(model.statistics.fixed_rows[np.flatnonzero(~linear)].all())
        return _linearized(kernel, model, point, forgets or gain > _GAIN)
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
    one = np.flatnonzero(model.lifting.roles == Role.CONSTANT)[-1:]
    means, spread = _about_the_mean(root, one)
    spread[one], means[one] = 1, 0
    shear = means @ identity[one]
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
    kernel: KoopmanKernel, model: KoopmanModel, point: np.ndarray, misleads: bool
) -> KoopmanKernel:
    """The kernel about the linearisation, if K ``misleads`` or grows faster than that.

    A forecast lifts the state anew at each step, so it reads only the state's rows of K. The other
    rows are a regression of their own, which can be unstable or huge where the forecast is sound.

    The linearisation takes the nonlinear observables as φ ≈ P l of the linear ones. The surrogate
    steps l by the model's own rows with φ = P l, and holds φ as the kernel holds an input.
    """
    assert kernel.initial is not None
    roles = _roles(model, point)
    linear, one = roles != Role.NONLINEAR, np.flatnonzero(roles == Role.CONSTANT)[-1:]
    k, order = linear.sum(), np.argsort(~linear, kind="stable")
    by_window = np.pad(slopes(model), ((0, len(point) - len(model.operator)), (0, 0)))
    tangent = np.eye(len(point))[:, linear]
    tangent[~linear] = by_window[~linear] @ np.linalg.pinv(by_window[linear])
    means, centred = _about_the_mean(kernel.initial, one)
    tangent += (means - tangent @ means[linear]) @ tangent[one]
    step = point[linear] @ tangent

    growth = spectral_radius(point) / max(1.0, spectral_radius(step))
    if growth < _SPURIOUS ** (1 / _STEPS) and not misleads:
        return kernel

    surrogate = np.eye(len(point))
    surrogate[:k, :k] = step
    root, floor = _lower_root(kernel.initial[order]), _FLOOR * centred[~linear]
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


def _roles(model: KoopmanModel, point: np.ndarray) -> np.ndarray:
    """Of [z; u]."""
    inputs = len(point) - len(model.operator)
    return np.pad(model.lifting.roles, (0, inputs), constant_values=Role.INPUT)


def _about_the_mean(root: np.ndarray, one: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each observable's mean as a column, and its spread. ``one`` lists the constant, or nothing.

    Without a constant there is no such column, and the spread is about zero.
    """
    means = root @ root[one].T / np.square(root[one]).sum(axis=1)
    return means, np.linalg.norm(root - means @ root[one], axis=1)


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
