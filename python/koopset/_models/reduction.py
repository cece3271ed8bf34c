"""The leading principal components of a field, in which a model with a rank lives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.records import storable
from .._data.runs import Data, Run

_BLOCK_FLOATS = 2**21
_MOST_SNAPSHOTS = 3000  # the components of a longer field come from this many, evenly spread
_RESOLVED = 3e-7  # a Gram matrix keeps half the digits of a singular value
_MOST_AUTOMATIC = 100
_FEWEST_FOR_NOISE = 16  # singular values from whose median a noise floor can be read


@storable("reduction")
@dataclass(frozen=True, eq=False)
class Reduction:
    """x ≈ mean + basis c, where the basis has orthonormal columns."""

    basis: np.ndarray  # (channels, rank)
    mean: np.ndarray

    def encode(self, x: np.ndarray) -> np.ndarray:
        """(..., channels) to (..., rank), without a copy of x."""
        return x @ self.basis - self.mean @ self.basis

    def decode(self, components: np.ndarray) -> np.ndarray:
        x = components @ self.basis.T
        x += self.mean
        return x

    def reduced(self, data: Data) -> Data:
        """The data's components, under the full field's names."""
        return replace(data, runs=[Run(self.encode(run.states), run.inputs) for run in data.runs])


def as_rank(rank: Any) -> int | str:
    if isinstance(rank, str):
        return check.choice(rank, "rank, unless it is an integer,", ("auto",))
    return check.integer(rank, "rank", 1, check.MAX_SIZE)


def principal_components(runs: list[np.ndarray], rank: int | str, centred: bool) -> Reduction:
    """From the smaller Gram matrix of the snapshots, which is summed a block at a time."""
    count, channels = sum(map(len, runs)), runs[0].shape[1]
    if isinstance(rank, int) and rank > min(count, channels):
        raise ValueError(
            f"rank is {rank}, but the data has only {count} snapshots of {channels} channels; "
            "lower it, or use rank='auto'"
        )
    mean = (
        reduce(np.add, (run.sum(axis=0) for run in runs)) / count if centred else np.zeros(channels)
    )
    if min(count, channels) > _MOST_SNAPSHOTS:
        runs = [run[:: -(-count // _MOST_SNAPSHOTS)] for run in runs]
        count = sum(map(len, runs))
    unit = max(max(run.max(), -run.min()) for run in runs) or 1.0
    wide = channels > count

    def blocks() -> Iterator[np.ndarray]:
        size = max(1, _BLOCK_FLOATS // min(count, channels))
        if wide:
            for part in (slice(k, k + size) for k in range(0, channels, size)):
                yield (np.concatenate([run[:, part] for run in runs]) - mean[part]) / unit
        else:
            for run in runs:
                yield from ((run[k : k + size] - mean).T / unit for k in range(0, len(run), size))

    squares, vectors = np.linalg.eigh(sum(block @ block.T for block in blocks()))
    values = np.sqrt(np.maximum(squares[::-1], 0))
    basis = vectors[:, ::-1][:, : _kept(values, rank, len(values) / max(count, channels))]
    if wide:
        basis = np.linalg.qr(np.concatenate([block.T @ basis for block in blocks()]))[0]
    largest = basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])]
    return Reduction(np.ascontiguousarray(basis * np.sign(largest)), mean)


def _kept(values: np.ndarray, rank: int | str, aspect: float) -> int:
    resolved = int((values > _RESOLVED * values[0]).sum())
    if not resolved:
        raise ValueError("the data never changes, so it has no principal components to fit in")
    if isinstance(rank, int):
        if rank > resolved:
            check.notify(f"the data spans only {resolved} directions, so that is the model's rank")
        return min(rank, resolved)
    if len(values) < _FEWEST_FOR_NOISE:
        return resolved
    # Gavish and Donoho's (2014) threshold for white noise of unknown level.
    threshold = np.polyval([0.56, -0.95, 1.82, 1.43], aspect) * np.median(values)
    return int(np.clip((values > threshold).sum(), 1, min(resolved, _MOST_AUTOMATIC)))
