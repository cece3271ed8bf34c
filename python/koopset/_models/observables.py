"""The observables that users choose from, and how each is fitted to a sample of the data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base.arrays import positive
from .stages import MAX_DEGREE, Bumps, Map, Products, Shift, Waves

_ROUNDING = 1e-14  # of a column's size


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
    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Map:
        """``sources`` is equal for the columns of ``rows`` that are delays of one channel."""


@dataclass(frozen=True)
class Polynomial(BuiltIn):
    """The state, its monomials of degree 2 to ``degree``, and last a constant.

    A channel whose range does not cover 0 enters the products as its offset from the middle of
    that range. This spans the same functions, and keeps data far from the origin well conditioned.

    Parameters
    ----------
    degree
        The highest degree.
    constant
        Whether to add the constant.

    Examples
    --------
    >>> ks.edmd([1, -2, 3, 1, 0], ks.Polynomial(3)).lift([2.0]).tolist()
    [2.0, 4.0, 8.0, 1.0]
    """

    degree: int
    _: KW_ONLY
    constant: bool = True

    def __post_init__(self) -> None:
        check.settle(self, degree=check.integer(self.degree, "degree", 1, MAX_DEGREE))

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Map:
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

    Parameters
    ----------
    exponents
        A row for each, so [(1, 0), (0, 1), (2, 1)] is x, y and x²y. The states themselves must be
        among them.

    Examples
    --------
    >>> ks.edmd([1, -2, 3, 1, 0], ks.Monomials([1, 3])).lift([2.0]).tolist()
    [2.0, 8.0]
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

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Map:
        exponents = np.asarray(self.exponents)
        if exponents.shape[1] != rows.shape[1]:
            raise ValueError(
                f"exponents has {exponents.shape[1]} columns, but the data has {rows.shape[1]} "
                "channels; give each monomial one exponent a channel"
            )
        return Products(exponents, np.zeros(rows.shape[1]))


@dataclass(frozen=True)
class Delays(BuiltIn):
    """The state, its ``n`` predecessors, past inputs, and last a constant. Each is newest first.

    z_t = [x_t, …, x_{t−n}, u_{t−1}, …, u_{t−inputs}, 1]. A forecast then starts from the last
    n + 1 states and from ``past_inputs``, both oldest first.

    Parameters
    ----------
    n
        How many past states.
    inputs
        How many past inputs. They let a model have zeros and a dead time.
    dead_time
        The inputs u_t to u_{t−dead_time+1} are only passed on, and get no coefficient.
    constant
        Whether to add the constant, which lets the data have an offset.

    Examples
    --------
    >>> u = np.random.default_rng(0).normal(size=50)
    >>> y = np.r_[0, 0, 0, u[:-3]]  # y[t + 1] = u[t - 2]
    >>> model = ks.edmd(y, ks.Delays(0, inputs=2, dead_time=2), inputs=u)
    >>> model.simulate([0.0], 2, [7, 8], past_inputs=[5, 6]).round(6).ravel().tolist()
    [0.0, 5.0, 6.0]
    """

    n: int
    _: KW_ONLY
    inputs: int = 0
    dead_time: int = 0
    constant: bool = True

    def __post_init__(self) -> None:
        check.settle(
            self,
            n=check.integer(self.n, "the number of delays", 0, check.MAX_SIZE),
            inputs=check.integer(self.inputs, "the number of past inputs", 0, check.MAX_SIZE),
            dead_time=check.integer(self.dead_time, "dead_time", 0),
        )
        if self.dead_time > self.inputs:
            raise ValueError(
                f"dead_time is {self.dead_time}, so none of the {self.inputs} past inputs would "
                f"act; give inputs={self.dead_time} or more"
            )

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Map:
        return Shift(self.n)


@dataclass(frozen=True)
class RadialBasis(BuiltIn):
    """The state, ``n`` Gaussian bumps spread over the data, and last a constant.

    A bump is exp(−|x − center|² / 2 width²).

    Parameters
    ----------
    n
        How many bumps.
    width
        In standard deviations of each channel. By default twice the largest distance from a
        sample to its nearest center.

    Examples
    --------
    >>> ks.edmd(ks.systems.Duffing().simulate([1.5, 0], 200), ks.RadialBasis(5)).operator.shape
    (8, 8)
    """

    n: int
    width: float | None = None
    constant = True

    def __post_init__(self) -> None:
        check.settle(self, n=check.integer(self.n, "the number of bumps", 1, check.MAX_SIZE))
        if self.width is not None:
            check.settle(self, width=check.number(self.width, "width", "(0, inf)"))

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Map:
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

    A feature is cos(ω · x + φ), with ω normal of size 1 / bandwidth and φ uniform.

    Parameters
    ----------
    n
        How many features.
    bandwidth
        In standard deviations of each channel. By default √channels.
    seed
        For ω and φ.

    Examples
    --------
    >>> ks.edmd(ks.systems.Duffing().simulate([1.5, 0], 200), ks.RandomFourier(5)).operator.shape
    (8, 8)

    References
    ----------
    Rahimi and Recht (2007), "Random features for large-scale kernel machines", NIPS 20.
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

    def _stage(self, rows: np.ndarray, sources: np.ndarray) -> Map:
        random = np.random.default_rng(self.seed)
        lengths = channel_spread(rows) * (self.bandwidth or math.sqrt(rows.shape[1]))
        frequencies = random.standard_normal((self.n, rows.shape[1])) / lengths
        phases = random.uniform(0, 2 * math.pi, self.n) - frequencies @ rows.mean(axis=0)
        return Waves(frequencies, phases)


def channel_spread(rows: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, less any NaN. For a constant column, its size or 1."""
    size = positive(np.fmax.reduce(np.abs(rows)))
    relative = np.nanstd(rows / size, axis=0)
    return size * np.where(relative > _ROUNDING, relative, 1)


def fitted_stage(observables: BuiltIn, rows: np.ndarray, sources: np.ndarray) -> Map:
    return observables._stage(rows, sources)
