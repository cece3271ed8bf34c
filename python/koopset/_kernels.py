"""Kernels on operators and on trajectories, and the distance that each induces."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._core import Spec
from ._records import storable

_FEATURES = ("linear", "polynomial", "gaussian")
_SHORT_WORK = 20_000  # entries in a stack for which starting threads would not pay


def spectral_radius(operator: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(operator)).max(initial=0))


class Kernel(ABC):
    """What the kernels share. The first argument of each method may be a stack."""

    def __call__(self, a: ArrayLike, b: ArrayLike, *, threads: int | None = None) -> Any:
        """The kernel's value k(a, b)."""
        return self._evaluate("similarities", a, b, threads)

    def distance(self, a: ArrayLike, nominal: ArrayLike, *, threads: int | None = None) -> Any:
        """d = sqrt(1 − k(a, b)² / (k(a, a) k(b, b))) with b the nominal, in [0, 1]."""
        return self._evaluate("distances", a, nominal, threads)

    def distance_gradient(
        self, a: ArrayLike, nominal: ArrayLike, *, threads: int | None = None
    ) -> np.ndarray:
        """∂d/∂a, shaped like ``a``. It is zero at d = 0, where d has a cusp."""
        return self._evaluate("gradients", a, nominal, threads)

    def _evaluate(self, method: str, a: ArrayLike, b: ArrayLike, threads: int | None) -> Any:
        nominal = self.as_nominal(b)
        stack = check.real_array(a, "a")
        leading = stack.shape[: max(0, stack.ndim - nominal.ndim)]
        if stack.shape[len(leading) :] != nominal.shape:
            raise ValueError(
                f"a has shape {stack.shape}, but the nominal has shape {nominal.shape}; "
                "give an array of that shape, or a stack of them"
            )
        kernel = self.resolve(nominal)
        workers = check.thread_count(threads)
        if stack.size < _SHORT_WORK and nominal.size < 1000:
            workers = 0
        core = kernel.core(nominal).build()
        result = getattr(core, method)(stack.reshape(-1, nominal.size), workers)
        values, gradients = result if method == "gradients" else (result, None)
        if not np.isfinite(values).all():
            which = f"a[{np.argmin(np.isfinite(values))}]" if leading else "a"
            raise ValueError(
                f"the kernel cannot compare {which} with the nominal: {kernel.failure_hint()}"
            )
        if gradients is not None:
            return gradients.reshape(stack.shape)
        return values.reshape(leading) if leading else float(values[0])

    def as_nominal(self, value: ArrayLike) -> np.ndarray:
        """The second argument as an array, once it is checked."""
        return check.square_matrix(value, "nominal")

    def resolve(self, nominal: np.ndarray) -> "Kernel":
        """This kernel, checked against a nominal and with nothing left to choose."""
        return self

    @abstractmethod
    def core(self, nominal: np.ndarray) -> Spec:
        """The compiled kernel about a nominal."""

    @abstractmethod
    def failure_hint(self) -> str:
        """Why a value may be beyond reach, and the way out."""


class OperatorKernel(Kernel):
    """A kernel on square matrices, which `sample` takes."""


@storable("koopman_kernel")
@dataclass(frozen=True, eq=False, repr=False)
class KoopmanKernel(OperatorKernel):
    """Compares two operators by their iterated behaviour.

    k(A, B) = e_m(Σ_{t<T} e^{−λt} (L Aᵗ I)ᵀ (L Bᵗ I)), where e_m is the sum of the principal m×m
    minors. A value is accurate to about 1e-8, or else a ValueError says why it cannot be.

    Parameters
    ----------
    order
        m, from 1 to the operators' size.
    horizon
        T, a positive integer or ``math.inf``.
    discount
        λ ≥ 0. "auto" is max(0, 2 log ρ), with ρ the spectral radius of the second argument.
    initial, readout
        I, of shape (d, r), and L, of shape (q, d). Both default to the identity.
    """

    order: int = 2
    horizon: float = 80
    discount: float | Literal["auto"] = "auto"
    initial: np.ndarray | None = None
    readout: np.ndarray | None = None

    def __post_init__(self) -> None:
        check.settle(self, order=check.integer(self.order, "order"))
        if not (isinstance(self.horizon, float) and self.horizon == math.inf):
            check.settle(self, horizon=check.integer(self.horizon, "horizon", 1, 2**40))
        if isinstance(self.discount, str):
            check.choice(self.discount, "discount, unless it is a number,", ("auto",))
        else:
            check.settle(self, discount=check.number(self.discount, "discount", "[0, inf)"))
        for name in ("initial", "readout"):
            if getattr(self, name) is not None:
                check.settle(self, **{name: check.matrix(getattr(self, name), name).copy()})

    def __repr__(self) -> str:
        discount = "'auto'" if self.discount == "auto" else f"{self.discount:.4g}"
        weights = "".join(
            f", {name}=<{len(weight)}x{weight.shape[1]}>"
            for name, weight in (("initial", self.initial), ("readout", self.readout))
            if weight is not None
        )
        return (
            f"KoopmanKernel(order={self.order}, horizon={self.horizon}, "
            f"discount={discount}{weights})"
        )

    def resolve(self, nominal: np.ndarray) -> "KoopmanKernel":
        size = len(nominal)
        for name, weight, axis in (("initial", self.initial, 0), ("readout", self.readout, 1)):
            if weight is not None and weight.shape[axis] != size:
                raise ValueError(
                    f"{name} has shape {weight.shape}, but the operators have size {size}; "
                    f"it needs {size} {('rows', 'columns')[axis]}"
                )
        most = size if self.initial is None else min(size, self.initial.shape[1])
        if self.order > most:
            bound = "the operators' size" if most == size else "the number of columns of initial"
            raise ValueError(f"order is {self.order}, above {bound}, {most}; lower the order")
        if self.discount != "auto" and self.horizon < math.inf:
            return self
        growth = 2 * math.log(max(spectral_radius(nominal), 1e-300))
        discount = max(0.0, growth) if self.discount == "auto" else self.discount
        if self.horizon == math.inf and discount <= growth + 1e-12:
            raise ValueError(
                f"an infinite horizon needs a discount above 2 log(spectral radius) = {growth:.6g},"
                f" not {discount:.6g}; raise the discount, or choose a finite horizon"
            )
        return replace(self, discount=discount)

    def core(self, nominal: np.ndarray) -> Spec:
        horizon = 0 if self.horizon == math.inf else self.horizon
        initial = _squared_up(None if self.initial is None else self.initial.T).T
        readout = _squared_up(self.readout)
        whitens = False
        if initial.size and readout.size:  # L = I⁻¹, to rounding, is a mere change of basis
            rounding = 64 * len(nominal) * np.finfo(float).eps * np.abs(readout) @ np.abs(initial)
            whitens = bool((np.abs(readout @ initial - np.eye(len(nominal))) <= rounding).all())
        return Spec(
            "koopman_kernel",
            nominal=nominal,
            order=self.order,
            horizon=horizon,
            discount=self.discount,
            initial=initial,
            readout=readout,
            whitens=whitens,
        )

    def failure_hint(self) -> str:
        return (
            f"with discount {self.discount:.6g} its sum overflows, diverges or is lost to "
            "cancellation; raise the discount, or lower the horizon or the order"
        )


def _squared_up(factor: np.ndarray | None) -> np.ndarray:
    """A square matrix with the same FᵀF, which is all that the kernel sees of a factor F."""
    if factor is None:
        return np.empty((0, 0))
    missing = factor.shape[1] - len(factor)
    return np.linalg.qr(factor)[1] if missing < 0 else np.pad(factor, ((0, missing), (0, 0)))


@storable("trace_kernel")
@dataclass(frozen=True)
class TraceKernel(OperatorKernel):
    """The baseline k(A, B) = Tr(AᵀB), which compares entries and ignores behaviour."""

    def core(self, nominal: np.ndarray) -> Spec:
        return Spec("trace_kernel", nominal=nominal.ravel())

    def failure_hint(self) -> str:
        return "a zero matrix has no direction, and a huge one overflows; use KoopmanKernel"


@dataclass(frozen=True)
class TrajectoryKernel(Kernel):
    """Compares two trajectories (T, states), or two bundles of them (N, T, states).

    k(X, Y) = e_m(M) with M_ab = Σ_t κ(xᵃ_t, yᵇ_t). One trajectory stands for the bundle of its m
    copies, each shifted by one step. The second argument's shape tells a bundle from a stack.

    Parameters
    ----------
    order
        m, at most the number of series in a bundle.
    feature
        κ: "linear" is x·y, "polynomial" is (1 + x·y / h²)^degree, and "gaussian" is
        exp(−|x − y|² / 2h²).
    bandwidth
        h. By default the root mean square of the second argument's states, taken about their
        mean for "gaussian".
    degree
        Of the polynomial feature kernel.
    """

    order: int = 2
    feature: str = "linear"
    bandwidth: float | None = None
    degree: int = 2

    def __post_init__(self) -> None:
        check.settle(
            self,
            order=check.integer(self.order, "order"),
            feature=check.choice(self.feature, "feature", _FEATURES),
            degree=check.integer(self.degree, "degree", 1, 64),
        )
        if self.bandwidth is not None:
            check.settle(self, bandwidth=check.number(self.bandwidth, "bandwidth", "(0, inf)"))

    def as_nominal(self, value: ArrayLike) -> np.ndarray:
        array = check.real_array(value, "the nominal trajectory")
        if not 1 <= array.ndim <= 3 or array.size == 0:
            raise ValueError(
                "the nominal trajectory must have shape (T, states) or (N, T, states) and not be "
                f"empty, but it has shape {array.shape}"
            )
        return array

    def resolve(self, nominal: np.ndarray) -> "TrajectoryKernel":
        if self.order > len(nominal):
            parts = "series in the bundle" if nominal.ndim == 3 else "samples in the trajectory"
            raise ValueError(
                f"order is {self.order}, above the {len(nominal)} {parts}; lower the order"
            )
        check.operator_size(len(nominal) if nominal.ndim == 3 else self.order, "the bundle")
        if self.bandwidth is not None or self.feature == "linear":
            return self
        states = nominal.reshape(-1, nominal.shape[-1] if nominal.ndim > 1 else 1)
        if self.feature == "gaussian":
            states = states - states.mean(axis=0)
        return replace(self, bandwidth=float(np.linalg.norm(states)) / len(states) ** 0.5 or 1.0)

    def core(self, nominal: np.ndarray) -> Spec:
        if nominal.ndim == 3:
            series, length, states = nominal.shape
            spacing = length
        else:
            series, length, spacing = self.order, len(nominal) - self.order + 1, 1
            states = nominal.size // len(nominal)
        return Spec(
            "trajectory_kernel",
            nominal=nominal.ravel(),
            series=series,
            length=length,
            spacing=spacing,
            states=states,
            order=self.order,
            feature=_FEATURES.index(self.feature),
            bandwidth=self.bandwidth or 1.0,
            degree=self.degree,
        )

    def failure_hint(self) -> str:
        return (
            f"its series span fewer than order = {self.order} directions, or their products "
            "overflow; lower the order, or rescale them"
        )
