"""The observables that users choose from, and how each is fitted to a sample of the data."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .lifting import Lifting
from .stages import MAX_DEGREE, Bumps, Function, Products, Shift, Stage, Waves, call_on_rows

PROBE_ROWS = 16


class Observables(ABC):
    """The base class of observables. Subclass it for features that are fitted to the data.

    A model keeps the channels that its observables were given, and adds their features.

    Attributes
    ----------
    constant
        Whether the model gets a last observable that is always 1.

    Examples
    --------
    >>> class Saturation(ks.Observables):
    ...     def fit(self, rows):
    ...         spread = rows.std(axis=0)
    ...         return lambda x: np.tanh(x / spread)
    >>> ks.edmd(ks.systems.Duffing().simulate([1.5, 0], 200), Saturation())
    KoopmanModel(4 observables, 2 states, 0 inputs, 0 delays)
    """

    constant: bool = False

    @abstractmethod
    def fit(self, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Fit the features to a sample of the data. The same sample must give the same features.

        Parameters
        ----------
        rows
            (samples, channels).

        Returns
        -------
        callable
            A function from (rows, channels) to (rows, features).

        Examples
        --------
        >>> rows = np.array([[-1.0], [2.0]])
        >>> ks.Polynomial(2).fit(rows)(rows).tolist()
        [[-1.0, 1.0], [2.0, 4.0]]
        """


class BuiltIn(Observables):
    """Observables whose fitted form is a stage, which a file can hold."""

    def fit(self, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        rows = check.matrix(rows, "rows")
        stage = self._stage(rows, np.arange(rows.shape[1]))
        return lambda x: stage(check.matrix(x, "rows").T).T

    @abstractmethod
    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Stage:
        """``sources`` is equal for the columns of ``rows`` that are delays of one channel."""


@dataclass(frozen=True)
class Polynomial(BuiltIn):
    """The state, its monomials of degree 2 to ``degree``, and last a constant.

    A channel whose range does not cover 0 enters the products as its offset from the middle of
    that range. This spans the same functions, and keeps data far from the origin well conditioned.
    """

    degree: int
    _: KW_ONLY
    constant: bool = True

    def __post_init__(self) -> None:
        check.settle(self, degree=check.integer(self.degree, "degree", 1, MAX_DEGREE))

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Stage:
        channels = rows.shape[1]
        size = math.comb(channels + self.degree, channels) - 1
        check.operator_size(size, f"Polynomial({self.degree}) on {channels} channels")
        exponents = [
            np.bincount(factors, minlength=channels)
            for degree in range(1, self.degree + 1)
            for factors in combinations_with_replacement(range(channels), degree)
        ]
        # Delays of one channel share a center, or their products would not be shifts of each other.
        center = np.zeros(channels)
        for source in np.unique(sources) if self.constant else ():
            values = rows[:, sources == source]
            if not values.min() <= 0 <= values.max():
                center[sources == source] = values.min() / 2 + values.max() / 2
        return Products(np.array(exponents), center)


@dataclass(frozen=True, eq=False)
class Monomials(BuiltIn):
    """Exactly the monomials listed, in the data's own coordinates.

    ``exponents`` has a row for each, so [(1, 0), (0, 1), (2, 1)] is x, y and x²y. The states
    themselves must be among them.
    """

    exponents: ArrayLike
    constant = False

    def __post_init__(self) -> None:
        exponents = check.real_array(self.exponents, "exponents")
        exponents = check.matrix(
            exponents[:, None] if exponents.ndim == 1 else exponents, "exponents"
        )
        if not np.isin(exponents, range(MAX_DEGREE + 1)).all():
            raise ValueError(f"exponents must be whole numbers from 0 to {MAX_DEGREE}")
        check.settle(self, exponents=exponents.astype(np.int64))

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Stage:
        exponents = np.asarray(self.exponents)
        if exponents.shape[1] != rows.shape[1]:
            raise ValueError(
                f"exponents has {exponents.shape[1]} columns, but the data has {rows.shape[1]} "
                "channels; give each monomial one exponent a channel"
            )
        return Products(exponents, np.zeros(rows.shape[1]))


@dataclass(frozen=True)
class Delays(BuiltIn):
    """The state, its ``n`` predecessors from newest to oldest, and last a constant.

    A forecast then starts from the last n + 1 states, oldest first.
    """

    n: int
    _: KW_ONLY
    constant: bool = True

    def __post_init__(self) -> None:
        check.settle(self, n=check.integer(self.n, "the number of delays", 0, check.MAX_SIZE))

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Stage:
        return Shift(self.n)


@dataclass(frozen=True)
class RadialBasis(BuiltIn):
    """The state, ``n`` Gaussian bumps spread over the data, and last a constant.

    ``width`` is in standard deviations of each channel. By default it is twice the largest
    distance from a sample to its nearest center.
    """

    n: int
    width: float | None = None
    constant = True

    def __post_init__(self) -> None:
        check.settle(self, n=check.integer(self.n, "the number of bumps", 1, check.MAX_SIZE))
        if self.width is not None:
            check.settle(self, width=check.number(self.width, "width", "(0, inf)"))

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Stage:
        spread = channel_spread(rows)
        points = (rows - rows.mean(axis=0)) / spread
        # Each center is the sample farthest from the rest. Rounding breaks ties alike in any units.
        chosen = [int(np.linalg.norm(points, axis=1).round(6).argmin())]
        gaps = np.linalg.norm(points - points[chosen[0]], axis=1)
        while len(chosen) < self.n:
            chosen.append(int(gaps.round(6).argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        return Bumps(rows[chosen], spread * (self.width or 2 * gaps.max() or 1.0))


@dataclass(frozen=True)
class RandomFourier(BuiltIn):
    """The state, ``n`` random Fourier features of a Gaussian kernel, and last a constant.

    ``bandwidth`` is in standard deviations of each channel, and defaults to √channels.
    """

    n: int
    bandwidth: float | None = None
    seed: int = 0
    constant = True

    def __post_init__(self) -> None:
        n = check.integer(self.n, "the number of features", 1, check.MAX_SIZE)
        check.settle(self, n=n, seed=check.seed(self.seed))
        if self.bandwidth is not None:
            check.settle(self, bandwidth=check.number(self.bandwidth, "bandwidth", "(0, inf)"))

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Stage:
        random = np.random.default_rng(self.seed)
        lengths = channel_spread(rows) * (self.bandwidth or math.sqrt(rows.shape[1]))
        frequencies = random.standard_normal((self.n, rows.shape[1])) / lengths
        phases = random.uniform(0, 2 * math.pi, self.n) - frequencies @ rows.mean(axis=0)
        return Waves(frequencies, phases)


def channel_spread(rows: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or for a constant column its size, or 1."""
    size = np.abs(rows).max(axis=0)
    size[size == 0] = 1
    return size * np.where(np.ptp(rows, axis=0) > 0, (rows / size).std(axis=0), 1)


def as_steps(observables: Any) -> list[Any]:
    """The steps of a pipeline, left to right."""
    if observables is None:
        return []
    if isinstance(observables, list | tuple):
        return [step for part in observables for step in as_steps(part)]
    usable = isinstance(observables, Observables) or hasattr(observables, "transform")
    if isinstance(observables, type) or not (usable or callable(observables)):
        raise TypeError(
            "observables must be an object such as Polynomial(3) or Delays(4), a callable, a "
            f"scikit-learn transformer or a list of them, not {observables!r}"
        )
    return [observables]


def ready_to_call(step: Any, rows: np.ndarray) -> Any:
    """A callable as it is. Observables, or a copy of an unfitted transformer, get fitted."""
    if isinstance(step, Observables):
        return step.fit(rows.copy())
    if not hasattr(step, "transform"):
        return step
    step = copy.deepcopy(step)
    if hasattr(step, "__sklearn_tags__") or hasattr(step, "_get_tags"):
        from sklearn.exceptions import NotFittedError
        from sklearn.utils.validation import check_is_fitted

        try:
            check_is_fitted(step)
        except NotFittedError:
            step.fit(rows.copy())
    return step


def _fit_function(step: Any, rows: np.ndarray) -> Function:
    function = ready_to_call(step, rows)
    values = call_on_rows(function, rows)
    given = {column.tobytes() for column in rows.T}
    fresh = [j for j, column in enumerate(values.T) if column.tobytes() not in given]
    return Function(function, np.array(fresh, dtype=np.int64), True, rows, values[:PROBE_ROWS])


def fit_lifting(steps: list[Any], windows: np.ndarray) -> Lifting:
    """Fit each step in turn to sample windows of shape (states, delays + 1, samples)."""
    states = len(windows)
    x, sources, positions = windows, np.arange(states), np.arange(states)
    stages = []
    for step in steps:
        rows = np.ascontiguousarray(x[:, -1].T)
        if not np.isfinite(rows).all():
            raise ValueError("the observables are NaN or infinite on the data; change them")
        stage = (
            step._stage(rows, sources) if isinstance(step, BuiltIn) else _fit_function(step, rows)
        )
        check.operator_size(stage.width(len(x)), "the lifted state")
        with np.errstate(over="ignore", invalid="ignore"):
            x = stage(x)
        stages.append(stage)
        if isinstance(step, Monomials):
            positions, sources = _find_states(np.asarray(step.exponents), positions), np.arange(0)
        if isinstance(step, Delays):
            sources = np.tile(sources, step.n + 1)
        sources = np.concatenate([sources, np.arange(len(sources), len(x))])
    constant = any(step.constant for step in steps if isinstance(step, Observables))
    decoder = np.eye(len(x) + constant)[positions]
    return Lifting(states, tuple(stages), bool(constant), decoder, np.zeros(states))


def _find_states(exponents: np.ndarray, positions: np.ndarray) -> np.ndarray:
    linear = (exponents[:, positions] == 1) & (exponents.sum(axis=1, keepdims=True) == 1)
    if not linear.any(axis=0).all():
        missing = np.eye(exponents.shape[1], dtype=int)[positions[linear.any(axis=0).argmin()]]
        raise ValueError(
            f"exponents lacks {tuple(missing.tolist())}; Monomials must include every state, so "
            "that a forecast can be read from them"
        )
    return linear.argmax(axis=0)
