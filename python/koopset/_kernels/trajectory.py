"""The kernel that compares measured or simulated series."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._core import Spec
from .kernel import Kernel

_FEATURES = ("linear", "polynomial", "gaussian")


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

    References
    ----------
    .. [1] I. Ishikawa, K. Fujii, M. Ikeda, Y. Hashimoto and Y. Kawahara, "Metric on Nonlinear
       Dynamical Systems with Perron-Frobenius Operators", NeurIPS 2018.

    Examples
    --------
    A sinusoid's phase does not count, and its frequency does.

    >>> t, kernel = np.arange(200), ks.TrajectoryKernel()
    >>> kernel.distance([np.sin(0.3 * t + 1), np.sin(0.31 * t)], np.sin(0.3 * t)).round(1)
    array([0. , 0.7])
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

    def core(self, nominal: np.ndarray, free_rows: ArrayLike | None = None) -> Spec:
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
