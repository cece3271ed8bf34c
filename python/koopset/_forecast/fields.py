"""From the components of a model with a rank to the channels of its field."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import in_batches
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

    @cached_property
    def _seen(self) -> Reduction | None:
        """The reduction, with only these channels."""
        whole = self.reduction
        return whole and Reduction(whole.basis[self.channels], whole.mean[self.channels])

    def columns(self, table: np.ndarray) -> np.ndarray:
        """Of a table with a column for each channel, or with one for all."""
        return table[..., self.channels] if table.shape[-1] > 1 else table

    def values(self, components: np.ndarray) -> np.ndarray:
        return self._seen.decode(components) if self._seen else components[..., self.channels]

    def blocks(self, components: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """`values`, a block of channels at a time."""
        if not self._seen:
            yield slice(None), self.values(components)
            return
        for part in in_batches(len(self._seen.mean), components[..., 0].size):
            yield part, FieldView(self._seen, part).values(components)

    def deviations(self, components: np.ndarray) -> np.ndarray:
        """Standard deviations, where the components' errors are taken to be uncorrelated."""
        if not self._seen:
            return self.values(components)
        return np.sqrt(components**2 @ self._seen.basis.T**2)

    def enclosure(self, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on every field whose components lie within these."""
        if not self._seen:
            return self.values(least), self.values(most)
        lost = np.isinf(most).any(axis=-1)
        least, most = np.where(lost[..., None], 0, [least, most])
        middle = self.values((least + most) / 2)
        reach = (most - least) / 2 @ np.abs(self._seen.basis).T
        reach[lost] = np.inf
        return middle - reach, middle + reach


def left_out(reduction: Reduction, states: np.ndarray) -> np.ndarray:
    """What the truncation drops from (..., channels)."""
    return states - reduction.decode(reduction.encode(states))
