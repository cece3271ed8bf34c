"""What a fitted model keeps of its data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.arrays import evenly
from .._base.records import storable
from .._data.runs import Data, Run

_EXCERPT_FLOATS = 2**16
_PIECES = 8  # that a long run is thinned to


@storable("excerpt")
@dataclass(frozen=True, eq=False)
class Excerpt:
    """The fitted log, or evenly spread stretches of a long one. Under a rank, its components."""

    values: np.ndarray  # (rows, states + inputs), runs one below the other
    lost: np.ndarray  # (rows, states): the readings that are missing, and 0 in ``values``
    lengths: np.ndarray  # of the runs

    @classmethod
    def of(cls, data: Data, feedthrough: bool) -> "Excerpt":
        states, inputs = data.runs[0].states.shape[1], data.runs[0].inputs.shape[1]
        most = _EXCERPT_FLOATS // (states + inputs)
        values, lengths = thinned(data, most, max(most // _PIECES, 2), feedthrough)
        return cls(np.nan_to_num(values), np.isnan(values[:, :states]), lengths)

    @property
    def runs(self) -> list[Run]:
        """Each has as many inputs as states, and NaN for a missing reading."""
        states, inputs = np.hsplit(self.values, [self.lost.shape[1]])
        ends = np.cumsum(self.lengths)[:-1]
        parts = np.split(np.where(self.lost, np.nan, states), ends), np.split(inputs, ends)
        return list(map(Run, *parts))


@storable("fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """What a fit learnt of its data, beside the operator. X has a row [z; u] for each step."""

    fixed_rows: np.ndarray  # true by construction
    initial: np.ndarray  # I Iᵀ is the weighted second moment of [z; u]
    readout: np.ndarray  # I⁻¹
    scale: np.ndarray  # the largest size of each state
    perron_frobenius: np.ndarray | None = None
    terms: np.ndarray | None = None  # the columns of [K B] that were estimated; None for all
    precision_root: np.ndarray | None = None  # W Wᵀ = (XᵀX / count)⁻¹ over those terms
    residual: np.ndarray | None = None  # each row's root mean square, under least squares
    count: int = 0  # of the steps that were fitted
    options: dict[str, Any] = field(default_factory=dict)  # what `refit` repeats
    selection: Any = None  # what `fit` chose, and why
    moment_root: np.ndarray | None = None  # F Fᵀ = XᵀX / count
    mean: np.ndarray | None = None  # of the rows of X
    excerpt: Excerpt | None = None


def run_length(run: Run, feedthrough: bool) -> int:
    """Its rows, less under feedthrough a last one that has no input."""
    return min(len(run.states), len(run.inputs) + (not feedthrough))


def joined_rows(run: Run, start: int, stop: int) -> np.ndarray:
    """[states, inputs] of those rows. Where the last input is missing, the one before is held."""
    inputs = run.inputs[start:stop]
    if len(inputs) < stop - start:
        inputs = np.concatenate([inputs, run.inputs[-1:]])
    return np.concatenate([run.states[start:stop], inputs], axis=1)


def thinned(data: Data, most: int, piece: int, feedthrough: bool) -> tuple[np.ndarray, np.ndarray]:
    """About ``most`` rows [states, inputs] at most, and the lengths of the stretches in them.

    Longer data is cut into pieces of ``piece`` rows or more, of which an even spread is kept.
    """
    runs = [run for run in data.runs if len(run.inputs)]
    sizes = [run_length(run, feedthrough) for run in runs]
    total, pieces = sum(sizes), []
    for run, size in zip(runs, sizes, strict=True):
        count = max(size // piece, 1) if total > most else 1
        pieces += [(run, k * size // count, (k + 1) * size // count) for k in range(count)]
    picks = evenly(len(pieces), max(len(pieces) * most // total, 1))
    parts = [joined_rows(*pieces[k]) for k in picks]
    return np.ascontiguousarray(np.concatenate(parts)), np.array([len(part) for part in parts])
