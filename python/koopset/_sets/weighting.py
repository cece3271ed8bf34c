"""The default kernel of a fitted model: its weighted kernel, mended where that would mislead."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.records import storable
from .._core import Spec
from .._kernels import KoopmanKernel
from .._linear.riccati import radii
from .._models.lifting import Role
from .._models.linearisation import about_the_mean, roles, the_constant
from .._models.model import KoopmanModel
from .._models.statistics import Fit
from .moments import augmented, linearising, lower_root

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


def default_kernel(model: KoopmanModel, horizon: Any = 80) -> KoopmanKernel:
    """The kernel on [[K, B], [0, 1]] that `sample` takes if it is given none."""
    point, fit = augmented(model), model.statistics
    if fit is None:
        return KoopmanKernel(min(2, len(point)), horizon)
    kernel = model.weighted_kernel(min(2, len(point)), horizon)
    gain, terms = _gain(kernel, point), model.lifting.roles == Role.NONLINEAR
    if terms.any():
        # `fit` fills these rows from the linear ones, so its K forgets each term after one step.
        return _linearized(kernel, model, fit.fixed_rows[terms].all() or gain > _GAIN)
    if gain > _GAIN and _gain(deeper := _below_the_floor(kernel, fit), point) < gain / 2:
        return deeper
    return kernel


def shorter_kernels(model: KoopmanModel, default: Any) -> Iterator[KoopmanKernel]:
    """Kernels that are ever less quick to put a change at a distance near 1.

    The last ones only scale each observable. Whitening would magnify whatever the data hardly
    holds, such as the part of a smooth signal that its delays do not foretell.
    """
    for horizon in (20, 5):
        yield replace(default, horizon=horizon)
    (mean, deviations), one = about_the_mean(model), the_constant(model)
    spread = np.where(one, 1, np.linalg.norm(deviations, axis=1))
    shear, identity = np.outer(mean * (1 - one), one), np.eye(len(one))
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
            gains /= max(1.0, radii(point)) ** steps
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
    root = lower_root(fit.initial @ (vectors.T / stretch))
    return replace(kernel, initial=root, readout=_left_inverse(root))


def _linearized(kernel: KoopmanKernel, model: KoopmanModel, misleads: Any) -> KoopmanKernel:
    """The kernel about the linearisation, if K ``misleads`` or grows faster than that.

    A forecast lifts the state anew at each step, so it reads only the state's rows of K. The other
    rows are a regression of their own, which can be unstable or huge where the forecast is sound.

    The linearisation takes the nonlinear observables as φ ≈ P l of the linear ones. The surrogate
    steps l by the model's own rows with φ = P l, and holds φ as the kernel holds an input.
    """
    assert kernel.initial is not None
    point, linear = augmented(model), roles(model) != Role.NONLINEAR
    (mean, deviations), block = about_the_mean(model), np.ix_(linear, linear)
    surrogate = np.eye(len(point))
    surrogate[block] = (point @ linearising(model, np.flatnonzero(~linear), mean))[block]
    growth = radii(point) / max(1.0, radii(surrogate[block]))
    if growth < _SPURIOUS ** (1 / _STEPS) and not misleads:
        return kernel

    # With l first, the terms' weights are made independent of it, and floored.
    k, order = linear.sum(), np.argsort(~linear, kind="stable")
    root, floor = lower_root(kernel.initial[order]), np.linalg.norm(deviations[~linear], axis=1)
    root[k:, k:], root[k:, :k] = lower_root(np.hstack([root[k:], np.diag(_FLOOR * floor)])), 0
    back = order.argsort()
    weights: Any = {"initial": root[back], "readout": _left_inverse(root)[:, back]}
    return LinearizedKernel(**vars(kernel) | weights, origin=point, surrogate=surrogate)


def _left_inverse(root: np.ndarray) -> np.ndarray:
    """Its product with ``root`` is 1 to rounding, entry by entry, however ill conditioned.

    LAPACK's solver would wake its threads at any size, and they then spin on the chains' cores.
    """
    inverse = np.eye(len(root))
    for j in reversed(range(len(root))):
        inverse[j:, j] -= np.einsum("ik,k->i", inverse[j:, j + 1 :], root[j + 1 :, j])
        inverse[j:, j] /= root[j, j]
    return inverse
