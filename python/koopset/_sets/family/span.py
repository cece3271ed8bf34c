"""The directions in which the units differ."""

import warnings
from dataclasses import dataclass

import numpy as np

_LARGEST_GENERATOR = 64  # beyond this size, an exponential for each draw takes too long
_FASTEST = 0.02  # a mode that decays by more in a step has no rate worth the name
_WIDEST_TURN = 2.8  # radians a step; nearer to π, the units' logarithms may take other branches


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
    def of(cls, points: np.ndarray, sizes: np.ndarray, fixed_rows: bool) -> "Span":
        """``sizes`` are those of the observables. With ``fixed_rows``, K has no physical form."""
        same = (points == points[0]).all(axis=0)
        logarithms = None if fixed_rows else _logarithms(points * sizes / sizes[:, None])
        if logarithms is None:
            return cls(points, False, same, points[0])
        return cls(logarithms * sizes[:, None] / sizes, True, same, points[0])

    def without(self, unit: int) -> "Span":
        others = np.delete(self.coordinates, unit, axis=0)
        return Span(others, self.logarithmic, self.fixed, self.first)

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
    from scipy.linalg import logm

    if points.shape[1] > _LARGEST_GENERATOR:
        return None
    values = np.linalg.eigvals(points)
    if np.abs(values).min() < _FASTEST or np.abs(np.angle(values)).max() > _WIDEST_TURN:
        return None
    with warnings.catch_warnings(record=True) as inexact:
        warnings.simplefilter("always")
        logarithms = np.array([logm(point).real for point in points])
    return None if inexact else logarithms
