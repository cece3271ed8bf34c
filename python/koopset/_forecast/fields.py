"""From the components of a model with a rank to the channels of its field."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._models.model import KoopmanModel
from .._models.reduction import Reduction


@dataclass(frozen=True, eq=False)
class FieldView:
    """Some channels of a model's state. Without a rank, each is its own component."""

    reduction: Reduction | None
    channels: slice | np.ndarray

    @classmethod
    def whole(cls, model: KoopmanModel) -> "FieldView":
        return cls(model.reduction, slice(None))

    @classmethod
    def thinned(cls, model: KoopmanModel, among: np.ndarray, about: int) -> "FieldView":
        """About that many of a mask's channels. An odd stride meets every column of most grids."""
        channels = np.flatnonzero(among)
        return cls(model.reduction, channels[:: len(channels) // about | 1])

    def names(self, model: KoopmanModel) -> tuple[str, ...]:
        if isinstance(self.channels, slice):
            return model.state_names[self.channels]
        return tuple(map(model.state_names.__getitem__, self.channels.tolist()))

    def values(self, components: np.ndarray) -> np.ndarray:
        if not self.reduction:
            return components[..., self.channels]
        basis, mean = self.reduction.basis, self.reduction.mean
        return Reduction(basis[self.channels], mean[self.channels]).decode(components)

    def blocks(self, components: np.ndarray, floats: int) -> Iterator[tuple[slice, np.ndarray]]:
        """`values`, in blocks of channels that hold about ``floats`` numbers."""
        if not self.reduction:
            yield slice(None), self.values(components)
            return
        basis, mean = self.reduction.basis[self.channels], self.reduction.mean[self.channels]
        size = max(1, floats // components[..., 0].size)
        for part in (slice(k, k + size) for k in range(0, len(mean), size)):
            yield part, Reduction(basis[part], mean[part]).decode(components)

    def deviations(self, components: np.ndarray) -> np.ndarray:
        """Standard deviations, where the components' errors are taken to be uncorrelated."""
        if not self.reduction:
            return self.values(components)
        return np.sqrt(components**2 @ (self.reduction.basis[self.channels] ** 2).T)

    def enclosure(self, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on every field whose components lie within these."""
        if not self.reduction:
            return self.values(least), self.values(most)
        lost = np.isinf(most).any(axis=-1)
        least, most = (np.where(lost[..., None], 0, edge) for edge in (least, most))
        middle = self.values((least + most) / 2)
        reach = (most - least) / 2 @ np.abs(self.reduction.basis[self.channels]).T
        reach[lost] = np.inf
        return middle - reach, middle + reach


def left_out(reduction: Reduction, states: np.ndarray) -> np.ndarray:
    """What the truncation drops from (..., channels)."""
    return states - reduction.decode(reduction.encode(states))
