"""Constraints, whose boundaries the chains reflect off."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._core import Spec
from .._linear.riccati import radii

_ON_THE_BOUNDARY = 1e-9  # relative; how far outside rounding may put the nominal


class BaseConstraint(ABC):
    """What `sample` asks of a constraint."""

    @abstractmethod
    def core(self, nominal: np.ndarray, free: np.ndarray) -> Spec | None:
        """The compiled constraint, or None if no draw can break it.

        ``free`` is the mask of the sampled matrix, whose leading block is ``nominal``.
        """


class _LeftOut(float):
    """No bound on a radius is 0, but no bound on its offset is not."""


_LEFT_OUT = _LeftOut(0.0)


def _bounds(lower: Any, upper: Any, least: float) -> dict[str, float]:
    lower = least if lower is None else check.number(lower, "lower", "[-inf, inf)")
    upper = math.inf if upper is None else check.number(upper, "upper", "(-inf, inf]")
    if not max(lower, least) < upper:
        raise ValueError(f"the bounds [{lower}, {upper}] leave no room; upper must be the larger")
    return {"lower": lower, "upper": upper}


def _check_nominal(what: str, value: float, lower: float, upper: float, hint: str = "") -> None:
    slack = _ON_THE_BOUNDARY * abs(value) if math.isfinite(value) else 0
    if not lower - slack <= value <= upper + slack:
        raise ValueError(
            f"the nominal's {what} is {value:.10g}, outside the bounds [{lower:.10g}, {upper:.10g}]"
            f"{hint}; widen them to include it"
        )


@dataclass(frozen=True)
class SpectralRadius(BaseConstraint):
    """Keeps lower ≤ ρ(K) ≤ upper.

    Parameters
    ----------
    lower, upper
        Either may be left out. They count a constant observable's eigenvalue, which is 1.
    relative
        The bounds are offsets from ρ(K₀), and both radii leave a constant's eigenvalue out.

    Examples
    --------
    >>> stable = ks.SpectralRadius(upper=1)
    >>> models = ks.sample([[0.95, 0.3], [-0.3, 0.95]], 50, constraints=stable, seed=0)
    >>> bool(np.abs(np.linalg.eigvals(models.operators)).max() <= 1)
    True
    """

    lower: float = _LEFT_OUT
    upper: float = math.inf
    _: KW_ONLY
    relative: bool = False

    def __post_init__(self) -> None:
        lower = None if isinstance(self.lower, _LeftOut) else self.lower
        check.settle(self, **_bounds(lower, self.upper, -math.inf if self.relative else 0.0))

    @classmethod
    def around(cls, margin: float = 0.01) -> "SpectralRadius":
        """ρ(K₀) ± ``margin``, with a constant observable's eigenvalue left out.

        Parameters
        ----------
        margin
            Above 0.

        Returns
        -------
        SpectralRadius

        Examples
        --------
        >>> ks.SpectralRadius.around(0.02)
        SpectralRadius(lower=-0.02, upper=0.02, relative=True)
        """
        margin = check.number(margin, "margin", "(0, inf)")
        return cls(-margin, margin, relative=True)

    def core(self, nominal: np.ndarray, free: np.ndarray) -> Spec | None:
        from scipy.linalg import matrix_balance

        # A row that stays zero off the diagonal holds an eigenvalue that no draw can change. It
        # would tie with the moving ones at the bound, so that is put on the rest alone.
        size = len(nominal)
        links = (nominal != 0) & ~np.eye(size, dtype=bool) | free[:size, :size]
        moving = np.ones(size, dtype=bool)
        while (pinned := moving & ~links[:, moving].any(axis=1)).any():
            moving &= ~pinned
        held = np.diag(nominal)[~moving]
        floor = np.abs(held[held != 1] if self.relative else held).max(initial=0)
        radius = max(floor, radii(nominal[np.ix_(moving, moving)]))
        lower, upper = (bound + radius * self.relative for bound in (self.lower, self.upper))
        hint = " (a constant observable has the eigenvalue 1)" if floor == 1 > upper else ""
        _check_nominal("spectral radius", radius, lower, upper, hint)
        if not moving.any():
            return None
        block = np.flatnonzero(moving)
        balance = matrix_balance(nominal[np.ix_(block, block)], permute=False, separate=True)[1][0]
        lower = -math.inf if floor >= lower else lower
        return Spec(
            "spectral_band", lower=lower, upper=upper, size=len(free), block=block, balance=balance
        )


@dataclass(frozen=True)
class Constraint(BaseConstraint):
    """Keeps lower ≤ f(K) ≤ upper.

    Parameters
    ----------
    f
        A number from K, or from a trajectory under `sample_trajectories`. NaN counts as outside.
    gradient
        ∂f/∂K, shaped like K.
    lower, upper
        Either may be left out.

    Examples
    --------
    >>> trace = ks.Constraint(np.trace, lambda k: np.eye(2), upper=1.8)
    >>> models = ks.sample([[0.9, 0.3], [-0.3, 0.9]], 20, constraints=trace, seed=0)
    >>> bool(np.trace(models.operators, axis1=1, axis2=2).max() <= 1.8)
    True
    """

    f: Callable[[np.ndarray], float]
    gradient: Callable[[np.ndarray], np.ndarray]
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        for name in ("f", "gradient"):
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, not {getattr(self, name)!r}")
        check.settle(self, **_bounds(self.lower, self.upper, -math.inf))

    def __repr__(self) -> str:
        name = getattr(self.f, "__name__", "f")
        return f"Constraint({name}, lower={self.lower}, upper={self.upper})"

    def core(self, nominal: np.ndarray, free: np.ndarray) -> Spec:
        flat = _OnFlatPoints(self, free.shape, nominal.shape)
        point = flat.embed(nominal)
        _check_nominal("constraint value", flat.value(point), self.lower, self.upper)
        flat.gradient(point)
        return Spec(
            "python_constraint",
            lower=self.lower,
            upper=self.upper,
            value=flat.value,
            gradient=flat.gradient,
        )


@dataclass(frozen=True)
class _OnFlatPoints:
    """A user's functions of the leading block of a point, as functions of the whole flat point."""

    constraint: Constraint
    shape: tuple[int, ...]
    block: tuple[int, ...]

    def embed(self, block: np.ndarray) -> np.ndarray:
        point = np.zeros(self.shape)
        self._leading(point)[:] = block
        return point.ravel()

    def _leading(self, point: np.ndarray) -> np.ndarray:
        whole = point.reshape(self.shape)
        return whole if self.block == self.shape else whole[tuple(map(slice, self.block))]

    def value(self, point: np.ndarray) -> float:
        result = self.constraint.f(self._leading(point))
        if isinstance(result, float):
            return result
        value = check.real_array(result, "the constraint's value", finite=False)
        if value.size != 1:
            raise ValueError(
                f"a constraint's f must return one number, not shape {value.shape}; "
                "give each bound a Constraint of its own"
            )
        return value.item()

    def gradient(self, point: np.ndarray) -> np.ndarray:
        result = self.constraint.gradient(self._leading(point))
        gradient = check.real_array(result, "the constraint's gradient", finite=False)
        if gradient.shape != self.block:
            raise ValueError(
                f"a constraint's gradient must have shape {self.block}, not {gradient.shape}"
            )
        return self.embed(gradient)


def as_constraints(value: Any) -> list[BaseConstraint]:
    items = [] if value is None else list(value) if isinstance(value, Iterable) else [value]
    for item in items:
        if not isinstance(item, BaseConstraint):
            raise TypeError(f"constraints must hold SpectralRadius or Constraint, not {item!r}")
    return items
