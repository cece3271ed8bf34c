"""The kernel that compares operators by their iterates."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base.records import storable
from .._core import Spec, native
from .._linear.riccati import radii
from .kernel import LastResult, OperatorKernel

_LAST_RADIUS: LastResult[float] = LastResult()


@storable("koopman_kernel")
@dataclass(frozen=True, eq=False, repr=False)
class KoopmanKernel(OperatorKernel):
    """Compares two operators by their iterated behaviour.

    k(A, B) = e_m(Σ_{t<T} e^{−λt} (L Aᵗ I)ᵀ (L Bᵗ I)), where e_m is the sum of the principal m×m
    minors. A value is accurate to about 1e-8, or else a ValueError says why it cannot be.

    With several horizons, k is the product of their normalised kernels, so that every time scale
    counts: d² = 1 − Π_T (1 − d_T²).

    Parameters
    ----------
    order
        m, from 1 to the operators' size.
    horizon
        T, a positive integer or ``math.inf``, or a tuple of them. (5, 20, 80) costs hardly more
        than 80.
    discount
        λ ≥ 0. "auto" is max(0, 2 log ρ), with ρ the spectral radius of the second argument.
    initial, readout
        I, of shape (d, r), and L, of shape (q, d). Both default to the identity.

    References
    ----------
    .. [1] I. Ishikawa, K. Fujii, M. Ikeda, Y. Hashimoto and Y. Kawahara, "Metric on Nonlinear
       Dynamical Systems with Perron-Frobenius Operators", NeurIPS 2018.
    .. [2] A. Srinivasan and N. Takeishi, "An MCMC Method for Uncertainty Set Generation via
       Operator-Theoretic Metrics".

    Examples
    --------
    One long horizon hardly sees the fast mode change, and several do.

    >>> nominal, other = np.diag([0.99, 0.5]), np.diag([0.99, 0.2])
    >>> round(ks.KoopmanKernel(order=1, horizon=80).distance(other, nominal), 2)
    0.06
    >>> round(ks.KoopmanKernel(order=1, horizon=(5, 20, 80)).distance(other, nominal), 2)
    0.19
    """

    order: int = 2
    horizon: float | tuple[float, ...] = 80
    discount: float | Literal["auto"] = "auto"
    initial: np.ndarray | None = None
    readout: np.ndarray | None = None

    def __post_init__(self) -> None:
        check.settle(self, order=check.integer(self.order, "order"))
        check.settle(self, horizon=_as_horizon(self.horizon))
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
        endless = math.inf in self._horizons()
        if self.discount != "auto" and not endless:
            return self
        radius = _LAST_RADIUS.get([nominal], lambda: radii(nominal))
        growth = 2 * math.log(max(radius, 1e-300))
        discount = max(0.0, growth) if self.discount == "auto" else self.discount
        if endless and discount <= growth + 1e-12:
            raise ValueError(
                f"an infinite horizon needs a discount above 2 log(spectral radius) = {growth:.6g},"
                f" not {discount:.6g}; raise the discount, or choose a finite horizon"
            )
        return replace(self, discount=discount)

    def core(self, nominal: np.ndarray, free_rows: ArrayLike | None = None) -> Spec:
        horizons = [int(min(horizon, native.infinite_horizon)) for horizon in self._horizons()]
        matrices = 10 * len(horizons) + 5 * horizons[-1].bit_length()
        check.fits_in_memory(matrices * nominal.size, "the kernel's sums", "give fewer horizons")
        initial = _squared_up(None if self.initial is None else self.initial.T).T
        readout = _squared_up(self.readout)
        whitens = False
        if initial.size and readout.size:  # L = I⁻¹, to rounding, is a mere change of basis
            rounding = 64 * len(nominal) * np.finfo(float).eps * np.abs(readout) @ np.abs(initial)
            whitens = bool(
                (np.abs(readout @ initial - np.eye(len(nominal))) <= rounding.max()).all()
            )
        return Spec(
            "koopman_kernel",
            nominal=nominal,
            order=self.order,
            horizons=horizons,
            discount=self.discount,
            initial=initial,
            readout=readout,
            whitens=whitens,
            free_rows=[] if free_rows is None else np.unique(free_rows).tolist(),
        )

    def failure_hint(self) -> str:
        return (
            f"with discount {self.discount:.6g} its sum overflows, diverges or is lost to "
            "cancellation; raise the discount, or lower the horizon or the order"
        )

    def _horizons(self) -> list[float]:
        return sorted(self.horizon) if isinstance(self.horizon, tuple) else [self.horizon]


def _as_horizon(value: Any) -> float | tuple[float, ...]:
    def one(item: Any, name: str) -> float:
        endless = isinstance(item, float | np.floating) and item == math.inf
        return math.inf if endless else check.integer(item, name, 1, 2**40)

    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return one(value, "horizon")
    horizons = tuple(one(item, f"horizon[{k}]") for k, item in enumerate(value))
    if not horizons:
        raise ValueError("horizon is empty; give a number of steps, or several such as (5, 20, 80)")
    return horizons


def _squared_up(factor: np.ndarray | None) -> np.ndarray:
    """A square matrix with the same FᵀF, which is all that the kernel sees of a factor F."""
    if factor is None:
        return np.empty((0, 0))
    missing = factor.shape[1] - len(factor)
    return np.linalg.qr(factor)[1] if missing < 0 else np.pad(factor, ((0, missing), (0, 0)))
