"""Laws for the distance from the nominal."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check

_TABLE_RANGE = 12.0  # in logit d
_TABLE_CELLS = 2400


def logit(p: Any) -> Any:
    return np.log(p / (1 - p))


def expit(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))


class Law(ABC):
    """A law on [0, 1], with the methods of a frozen scipy.stats law."""

    @abstractmethod
    def cdf(self, d: ArrayLike) -> np.ndarray:
        """The distribution function.

        Parameters
        ----------
        d
            Distances.

        Returns
        -------
        ndarray
            The share of the law up to each.

        Examples
        --------
        >>> ks.Beta(1, 2).cdf([0.5, 1]).round(6).tolist()
        [0.75, 1.0]
        """

    @abstractmethod
    def ppf(self, q: ArrayLike) -> np.ndarray:
        """The quantile function.

        Parameters
        ----------
        q
            Probabilities.

        Returns
        -------
        ndarray
            The distance below which each share lies.

        Examples
        --------
        >>> ks.Beta(1, 2).ppf([0.75]).round(6).tolist()
        [0.5]
        """

    @abstractmethod
    def logpdf(self, d: ArrayLike) -> np.ndarray:
        """The logarithm of the density.

        Parameters
        ----------
        d
            Distances.

        Returns
        -------
        ndarray
            −inf outside [0, 1].

        Examples
        --------
        >>> ks.Beta(1, 2).logpdf([0, 2]).round(3).tolist()
        [0.693, -inf]
        """

    def pdf(self, d: ArrayLike) -> np.ndarray:
        """The density.

        Parameters
        ----------
        d
            Distances.

        Returns
        -------
        ndarray
            0 outside [0, 1].

        Examples
        --------
        >>> ks.Beta(1, 2).pdf([0.25, 2]).round(6).tolist()
        [1.5, 0.0]
        """
        return np.exp(self.logpdf(d))


@dataclass(frozen=True)
class Beta(Law):
    """Density ∝ d^(a−1) (1 − d)^(b−1), with mean a / (a + b).

    Parameters
    ----------
    a, b
        Above 0. A larger ``b`` is a tighter set.

    Examples
    --------
    >>> round(float(ks.Beta(1, 5).ppf(0.5)), 3)
    0.129
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        a, b = (check.number(getattr(self, k), f"Beta's {k}", "(0, inf)") for k in "ab")
        check.settle(self, a=a, b=b)

    def cdf(self, d: ArrayLike) -> np.ndarray:
        from scipy.special import betainc

        return betainc(self.a, self.b, np.clip(d, 0, 1))

    def ppf(self, q: ArrayLike) -> np.ndarray:
        from scipy.special import betaincinv

        return betaincinv(self.a, self.b, q)

    def logpdf(self, d: ArrayLike) -> np.ndarray:
        from scipy.special import betaln, xlog1py, xlogy

        x = np.clip(d, 0, 1)
        inside = xlogy(self.a - 1, x) + xlog1py(self.b - 1, -x) - betaln(self.a, self.b)
        return np.where(x == d, inside, -np.inf)


@dataclass(frozen=True)
class Exponential(Law):
    """Density ∝ exp(−rate · d), cut off at d = 1.

    Parameters
    ----------
    rate
        Above 0. A larger one is a tighter set.

    Examples
    --------
    >>> round(float(ks.Exponential(20).ppf(0.5)), 3)
    0.035
    """

    rate: float

    def __post_init__(self) -> None:
        check.settle(self, rate=check.number(self.rate, "rate", "(0, inf)"))

    def cdf(self, d: ArrayLike) -> np.ndarray:
        return np.expm1(-self.rate * np.clip(d, 0, 1)) / np.expm1(-self.rate)

    def ppf(self, q: ArrayLike) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.minimum(-np.log1p(np.multiply(q, np.expm1(-self.rate))) / self.rate, 1)

    def logpdf(self, d: ArrayLike) -> np.ndarray:
        x = np.clip(d, 0, 1)
        return np.where(x == d, np.log(-self.rate / np.expm1(-self.rate)) - self.rate * x, -np.inf)


@dataclass(frozen=True)
class LogitNormal:
    """logit d is normal. Near 0 that is a log-normal law, and it never leaves [0, 1]."""

    center: float
    width: float

    def __str__(self) -> str:
        return f"LogitNormal(median={expit(self.center):.4g}, width={self.width:.3g})"

    def cdf(self, d: ArrayLike) -> np.ndarray:
        from scipy import special

        return special.ndtr((special.logit(d) - self.center) / self.width)

    def ppf(self, q: ArrayLike) -> np.ndarray:
        from scipy.special import ndtri

        return expit(self.center + self.width * ndtri(q))


class Truncated:
    """A law of distances, cut off at ``radius``."""

    def __init__(self, law: Any, radius: float | None) -> None:
        self.law, self.radius = law, radius
        self.below = float(law.cdf(0.0))
        self.mass = float(law.cdf(radius or 1.0)) - self.below

    def __str__(self) -> str:
        law = self.law
        if hasattr(law, "dist"):
            arguments = [*map(str, law.args), *(f"{k}={v}" for k, v in law.kwds.items())]
            return f"{law.dist.name}({', '.join(arguments)})"
        return str(law)

    def cdf(self, d: ArrayLike) -> np.ndarray:
        return np.clip((self.law.cdf(d) - self.below) / self.mass, 0, 1)

    def ppf(self, q: ArrayLike) -> np.ndarray:
        inverse = self.law.ppf if hasattr(self.law, "ppf") else self.law.icdf
        return np.clip(inverse(self.below + np.multiply(q, self.mass)), 0, self.radius or 1)

    def support(self) -> tuple[float, float]:
        low, high = self.law.support() if hasattr(self.law, "support") else (0, 1)
        return max(float(low), 0.0), min(float(high), self.radius or 1.0)

    def potential(self) -> dict[str, Any]:
        """−log p and its slope, on an even grid of logit d over [−extent, extent]."""
        grid = np.linspace(-_TABLE_RANGE, _TABLE_RANGE, _TABLE_CELLS + 1)
        with np.errstate(all="ignore"):
            values = -np.asarray(self.law.logpdf(expit(grid)))
        known = np.isfinite(values)
        if known.sum() < 3:
            raise ValueError(f"distance = {self} is too narrow for PlainHMC; use CalibratedHMC")
        values = np.interp(grid, grid[known], values[known])  # walls guard the rest
        slopes = np.gradient(values, grid, edge_order=2)
        return {"extent": _TABLE_RANGE, "values": values, "slopes": slopes}


def as_law(law: Any, radius: Any) -> Truncated:
    """A user's law and radius, checked."""
    unfrozen = isinstance(law, type) or getattr(law, "numargs", False)
    invertible = hasattr(law, "ppf") or hasattr(law, "icdf")
    if unfrozen or not (invertible and hasattr(law, "cdf") and hasattr(law, "logpdf")):
        raise TypeError(
            f"distance must be Beta(a, b), Exponential(rate) or a frozen scipy.stats law on "
            f"[0, 1], not {law!r}"
        )
    cut = Truncated(law, None if radius is None else check.number(radius, "radius", "[1e-9, 1]"))
    outside = cut.below if cut.radius else 1 - cut.mass
    if not outside < 1e-6:
        raise ValueError(
            f"distance has {outside:.3g} of its mass outside [0, 1], where no distance lies; "
            "truncate it, give a radius, or use Beta or Exponential"
        )
    if not cut.mass > 0:
        raise ValueError(f"distance has no mass within radius = {radius}; raise the radius")
    return cut


DEFAULT_LAW = Beta(1, 5)
