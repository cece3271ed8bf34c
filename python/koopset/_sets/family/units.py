"""The fits of a family: the coordinates that they share, their mean, and how they differ."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._adapters import as_model
from ..._data.runs import Run
from ..._linear.rates import FASTEST, logarithm
from ..._models.model import KoopmanModel
from ..._models.statistics import Fit
from ..coordinates import channel_difference, coordinate_difference, require_shared_coordinates
from ..moments import augmented, lower_root, white_scatter
from .alignment import aligned, own_runs

_LARGEST_GENERATOR = 64  # beyond this size, an exponential for each draw takes too long
_ROUNDING = 1e-10  # a matrix that is nearly defective has a logarithm, but not to this precision
_WIDEST_TURN = 2.8  # radians a step; nearer to π, the units' logarithms may take other branches


class Family(NamedTuple):
    fits: list[KoopmanModel]  # as they were given
    units: list[KoopmanModel]  # the same plants, in coordinates that they share
    logs: list[list[Run]]  # of each unit with a hidden state


def as_family(models: Any) -> Family:
    if not isinstance(models, Iterable):
        raise TypeError(f"models must be a list with a model for each unit, not {models!r}")
    fits = [as_model(model) for model in models]
    if len(fits) < 2:
        raise ValueError(
            f"models holds {len(fits)} fits, and a family needs at least 2; for one, use sample"
        )
    alignable = all(fit.order and fit.lifting.linear for fit in fits)
    require_shared_coordinates(
        fits, compare=channel_difference if alignable else coordinate_difference
    )
    logs = [own_runs(fit) for fit in fits if fit.order]
    return Family(fits, aligned(fits, logs) if alignable else fits, logs)


def pooled(units: list[KoopmanModel]) -> KoopmanModel:
    """The first unit, with the statistics of all the units' data."""
    first, fits = units[0], [unit.statistics for unit in units if unit.statistics]
    if weighted := [fit for fit in fits if fit.scale.any()]:
        # In the first unit's whitened coordinates, where the sum is well conditioned.
        root = _mean_root([weighted[0].readout @ fit.initial for fit in weighted])
        initial, readout = weighted[0].initial @ root, np.linalg.solve(root, weighted[0].readout)
    else:
        sizes = _typical_sizes(np.mean([augmented(u) for u in units], axis=0), len(first.operator))
        initial, readout = np.diag(sizes), np.diag(1 / sizes)
    if not fits:
        fixed, scale = np.zeros(len(first.operator), bool), np.zeros(first.lifting.states)
        return replace(first, _fit=Fit(fixed, initial, readout, scale))

    def known(name: str) -> list[np.ndarray]:
        return [part for fit in fits if (part := getattr(fit, name)) is not None]

    terms, means, moments = known("terms"), known("mean"), known("moment_root")
    fit = Fit(
        np.all(known("fixed_rows"), axis=0),
        initial,
        readout,
        np.max(known("scale"), axis=0),
        terms=np.any(terms, axis=0) if len(terms) == len(fits) else None,
        options=fits[0].options,
        mean=np.mean(means, axis=0) if means else None,
        moment_root=_mean_root(moments) if moments else None,
    )
    return replace(first, _fit=fit)


def _mean_root(roots: list[np.ndarray]) -> np.ndarray:
    """The Cholesky factor of the mean of F Fᵀ, without forming those products."""
    return lower_root(np.hstack(roots)) / np.sqrt(len(roots))


def _typical_sizes(point: np.ndarray, size: int) -> np.ndarray:
    """Of each of [z; u] for a model without data: under white inputs, or else by balancing."""
    from scipy.linalg import matrix_balance

    if point[:size, size:].any():
        sizes = np.linalg.norm(white_scatter(point[:size]), axis=1)
        if sizes.all():
            return sizes / sizes[size:].max()
    return matrix_balance(point, permute=False, separate=True)[1][0]


@dataclass(frozen=True, eq=False)
class Span:
    """The units, each a point [[K, B], [0, 1]] or else its logarithm.

    Masses, springs and gains enter the logarithm almost linearly. A mean or an extrapolation there
    shifts a lightly damped mode's frequency, where one of the matrices would change its damping.
    """

    coordinates: np.ndarray
    logarithmic: bool
    fixed: np.ndarray  # the entries that every unit shares
    first: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, model: KoopmanModel) -> "Span":
        """``model`` knows the sizes of the observables."""
        assert model.statistics is not None
        sizes, fixed = np.linalg.norm(model.statistics.initial, axis=1), model.statistics.fixed_rows
        span = cls(points, False, (points == points[0]).all(axis=0), points[0])
        # To a hidden state, the rest of a linear z acts as inputs. Delays have no physical form.
        if fixed.sum() > model.lifting.constant and not (model.order and model.lifting.linear):
            return span
        held, rows = points * sizes / sizes[:, None], np.flatnonzero(fixed)
        held[:, rows] = np.eye(len(sizes))[rows]
        if (logarithms := _logarithms(held)) is None:
            return span
        return replace(span, coordinates=logarithms * sizes[:, None] / sizes, logarithmic=True)

    def without(self, unit: int) -> "Span":
        return replace(self, coordinates=np.delete(self.coordinates, unit, axis=0))

    def centre(self) -> np.ndarray:
        return self._points(self.coordinates.mean(axis=0))

    def draw(self, count: int, factor: float, random: np.random.Generator) -> np.ndarray:
        """Gaussian draws, as wide at ``factor`` 1 as the next unit's offset from the mean."""
        units, mean = len(self.coordinates), self.coordinates.mean(axis=0)
        width = factor * np.sqrt((1 + 1 / units) / max(units - 1, 1))
        weights = width * random.standard_normal((count, units))
        return self._points(mean + np.tensordot(weights, self.coordinates - mean, 1))

    def _points(self, coordinates: np.ndarray) -> np.ndarray:
        from scipy.linalg import expm

        points = expm(coordinates) if self.logarithmic else coordinates
        return np.where(self.fixed, self.first, points)


def _logarithms(points: np.ndarray) -> np.ndarray | None:
    from scipy.linalg import expm

    if points.shape[1] > _LARGEST_GENERATOR:
        return None
    values = np.linalg.eigvals(points)
    if np.abs(values).min() < FASTEST or np.abs(np.angle(values)).max() > _WIDEST_TURN:
        return None
    logarithms = np.array([logarithm(point) for point in points])
    exact = np.abs(expm(logarithms) - points).max() <= _ROUNDING * np.abs(points).max()
    return logarithms if exact else None
