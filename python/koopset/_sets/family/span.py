"""The directions in which the units differ."""

from dataclasses import dataclass

import numpy as np

from ..._linear.rates import FASTEST, logarithm
from ..._models.model import KoopmanModel

_LARGEST_GENERATOR = 64  # beyond this size, an exponential for each draw takes too long
_ROUNDING = 1e-10  # a matrix that is nearly defective has a logarithm, but not to this precision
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
    def of(cls, points: np.ndarray, model: KoopmanModel) -> "Span":
        """``model`` is their mean, and knows the sizes of the observables."""
        assert model.statistics is not None
        sizes, fixed = np.linalg.norm(model.statistics.initial, axis=1), model.statistics.fixed_rows
        same, held, logarithms = (points == points[0]).all(axis=0), points.copy(), None
        # To a hidden state, the rest of a linear z acts as inputs. Delays have no physical form.
        if fixed.sum() <= model.lifting.constant or (model.order and model.lifting.linear):
            rows = np.flatnonzero(fixed)
            held[:, rows] = np.eye(len(sizes))[rows]
            logarithms = _logarithms(held * sizes / sizes[:, None])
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
    from scipy.linalg import expm

    if points.shape[1] > _LARGEST_GENERATOR:
        return None
    values = np.linalg.eigvals(points)
    if np.abs(values).min() < FASTEST or np.abs(np.angle(values)).max() > _WIDEST_TURN:
        return None
    logarithms = np.array([logarithm(point) for point in points])
    exact = np.abs(expm(logarithms) - points).max() <= _ROUNDING * np.abs(points).max()
    return logarithms if exact else None
