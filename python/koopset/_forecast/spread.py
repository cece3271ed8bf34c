"""The nominal's forecasts, and how far a set's models stray from them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._base import checks as check
from .._base.records import storable
from .._core import native
from .._models.model import KoopmanModel
from .._models.rollout import rollout
from .._models.starts import Starts

_BATCH_FLOATS = 2**21
_RANGE = 4  # standard deviations that the data spans
_ROOT_MEAN = 0.8222  # of √|x|, for a standard normal x


class Stack(Protocol):
    """Matrices in the coordinates of one model."""

    @property
    def model(self) -> KoopmanModel: ...
    @property
    def operators(self) -> np.ndarray: ...
    @property
    def input_matrices(self) -> np.ndarray | None: ...
    def __len__(self) -> int: ...


@storable("units")
@dataclass(frozen=True, eq=False)
class Units:
    """The mean and standard deviation of each state, and then of each input."""

    center: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray, inputs: np.ndarray) -> "Units":
        """From (forecasts, steps, channels)."""
        values = np.concatenate([states, inputs[:, -states.shape[1] :]], axis=2)
        size = np.abs(values).max(axis=(0, 1))
        relative = (values / np.where(size > 0, size, 1)).std(axis=(0, 1))
        return cls(values.mean(axis=(0, 1)), np.where(relative > 1e-12, relative * size, 0))

    def amplitude(self, run: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The mean square of standardised states and inputs, from the start up to each step."""
        states, steps = run.shape[2], run.shape[1] - 1
        weights = np.divide(1, self.scale, out=np.zeros_like(self.scale), where=self.scale > 0)

        def running(values: np.ndarray, part: slice) -> np.ndarray:
            standard = np.fmin(np.abs(values - self.center[part]) * weights[part], 1e50)
            squares = (standard**2).sum(axis=2) / max(1, values.shape[2])
            return squares.cumsum(axis=1) / np.arange(1, values.shape[1] + 1)

        drives = inputs[:, inputs.shape[1] - steps :]
        return running(run, slice(states))[:, 1:] + running(drives, slice(states, None))


@dataclass(frozen=True, eq=False)
class Forecasts:
    """From step 1 on, as (forecasts, steps, states). Under a rank, the states are components."""

    nominal: np.ndarray  # NaN once it has diverged
    spread: np.ndarray  # a robust standard deviation of the models about it
    least: np.ndarray
    most: np.ndarray
    amplitude: np.ndarray  # (forecasts, steps)
    diverged: np.ndarray  # (forecasts,): how many models had, by the last step

    def __getitem__(self, index: Any) -> "Forecasts":
        return Forecasts(**{name: array[index] for name, array in vars(self).items()})


def forecast_spread(
    models: Stack, starts: Starts, units: Units, relift: bool, threads: Any = None
) -> Forecasts:
    """The runs are made and summed a few starts at a time."""
    model, n, threads = models.model, len(models), check.thread_count(threads)
    nominal = rollout(model, starts, relift=relift, threads=threads)[0]
    states = nominal.shape[2]
    # A run that leaves the range of the data is wrong, and how wrong says nothing more.
    cap = _RANGE * units.scale[:states] + np.abs(nominal - units.center[:states])
    summary, diverged = np.empty((3, *nominal.shape)), np.empty(len(starts), dtype=int)
    batch = max(1, _BATCH_FLOATS // (n * nominal[0].size))
    for part in (slice(k, k + batch) for k in range(0, len(starts), batch)):
        matrices = models.operators, models.input_matrices
        runs = rollout(model, starts[part], *matrices, relift=relift, threads=threads)
        workers = threads if runs.size > _BATCH_FLOATS // 4 else 0
        sums = native.spread(runs.reshape(n, -1), nominal[part], cap[part], workers)
        summary[:, part] = sums.reshape(3, *runs.shape[1:])
        diverged[part] = np.isnan(runs[:, :, -1, 0]).sum(axis=0)
    roots, least, most = summary[:, :, 1:]
    amplitude = units.amplitude(nominal, starts.inputs)
    return Forecasts(nominal[:, 1:], (roots / _ROOT_MEAN) ** 2, least, most, amplitude, diverged)
