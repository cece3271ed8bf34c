"""The nominal's forecasts, and how far a set's models stray from them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.arrays import in_batches, positive
from .._base.records import storable
from .._core import native
from .._models.model import KoopmanModel
from .._models.rollout import rollout
from .._models.starts import Starts

_SHORT_WORK = 2**19  # values of runs for which starting threads would not pay
EDGE = 0.9  # the reach from which a fit has little data
_RANGE = 4  # standard deviations that the data spans
_ROOT_MEAN = 0.8222  # of √|x|, for a standard normal x


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """The part of an `UncertaintySet` that a band needs."""

    model: KoopmanModel
    operators: np.ndarray
    input_matrices: np.ndarray | None
    distances: np.ndarray
    calibration: Any


@storable("units")
@dataclass(frozen=True, eq=False)
class Channels:
    """The mean, standard deviation and range of each state, and then of each input."""

    center: np.ndarray
    scale: np.ndarray
    extent: np.ndarray | None = None  # the least and the greatest value; None in older files

    @classmethod
    def of(cls, states: np.ndarray, inputs: np.ndarray, fitted: list[np.ndarray]) -> "Channels":
        """From (forecasts, steps, channels). The rows that were ``fitted`` count for the range."""
        values = np.concatenate([states, inputs[:, -states.shape[1] :]], axis=2)
        values = values.reshape(-1, values.shape[2])
        size = np.nanmax(np.abs(values), axis=0)
        relative = np.nanstd(values / positive(size), axis=0)
        known = np.vstack([values, *fitted])
        extent = np.array([np.nanmin(known, axis=0), np.nanmax(known, axis=0)])
        return cls(
            np.nanmean(values, axis=0), np.where(relative > 1e-12, relative * size, 0), extent
        )

    def reach(self, values: np.ndarray, channels: slice) -> np.ndarray:
        """How far (forecasts, steps, channels) have gone by each step. The data's edge is at 1."""
        if self.extent is None:
            return np.zeros(values.shape[:2])
        low, high = self.extent[:, channels]
        half = np.where(self.scale[channels] > 0, high / 2 - low / 2, np.inf)
        gone = np.fmax.reduce(np.abs(values - (high / 2 + low / 2)) / half, axis=2, initial=0)
        return np.maximum.accumulate(gone, axis=1)

    def amplitude(self, run: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The mean square of standardised states and inputs, from the start up to each step."""
        states, scale = run.shape[2], np.where(self.scale > 0, self.scale, np.inf)

        def running(values: np.ndarray, part: slice) -> np.ndarray:
            standard = np.fmin(np.abs(values - self.center[part]) / scale[part], 1e50)
            return _running_mean((standard**2).sum(axis=2) / max(1, values.shape[2]))

        drives = inputs[:, inputs.shape[1] + 1 - run.shape[1] :]
        return running(run, slice(states))[:, 1:] + running(drives, slice(states, None))


@dataclass(frozen=True, eq=False)
class Dispersion:
    """From step 1 on, as (forecasts, steps, states). Under a rank, the states are components."""

    nominal: np.ndarray  # NaN once it has diverged
    spread: np.ndarray  # a robust standard deviation of the models about it
    least: np.ndarray
    most: np.ndarray
    amplitude: np.ndarray  # (forecasts, steps)
    diverged: np.ndarray  # (forecasts,): how many models had, by the last step
    reach: np.ndarray  # (forecasts, steps): of the nominal, as in `Channels.reach`
    nonlinearity: np.ndarray  # the size of its effect on the nominal so far, where reach > EDGE

    def __getitem__(self, index: Any) -> "Dispersion":
        return Dispersion(**{name: array[index] for name, array in vars(self).items()})


def forecast_spread(
    models: Ensemble, starts: Starts, units: Channels, relift: bool, threads: Any = None
) -> Dispersion:
    """The runs are made and summed a few starts at a time."""
    model, n, threads = models.model, len(models.operators), check.thread_count(threads)
    run = partial(rollout, model, relift=relift, threads=threads)
    nominal = run(starts)[0]
    states = nominal.shape[2]
    # A run that leaves the range of the data is wrong, and how wrong says nothing more.
    cap = _RANGE * units.scale[:states] + np.abs(nominal - units.center[:states])
    summary, diverged = np.empty((3, *nominal.shape)), np.empty(len(starts), dtype=int)
    for part in in_batches(len(starts), n * nominal[0].size):
        runs = run(starts[part], models.operators, models.input_matrices)
        workers = threads if runs.size > _SHORT_WORK else 0
        sums = native.spread(runs.reshape(n, -1), nominal[part], cap[part], workers)
        summary[:, part] = sums.reshape(3, *runs.shape[1:])
        diverged[part] = np.isnan(runs[:, :, -1, 0]).sum(axis=0)
    roots, least, most = summary[:, :, 1:]
    amplitude = units.amplitude(nominal, starts.inputs)
    reach = units.reach(nominal, slice(states))[:, 1:]
    nonlinearity = np.zeros_like(roots)
    outside = np.flatnonzero((reach > EDGE).any(axis=1) & np.isfinite(nominal[:, 1:2]).all((1, 2)))
    if len(outside) and not (evolves_linearly(model) or model.lifting.forcing):
        other = run(starts[outside], relift=not relift)[0]
        gaps = np.fmin(np.abs(other - nominal[outside]), cap[outside])[:, 1:]
        nonlinearity[outside] = np.sqrt(_running_mean(gaps**2))
    spread = (roots / _ROOT_MEAN) ** 2
    return Dispersion(nominal[:, 1:], spread, least, most, amplitude, diverged, reach, nonlinearity)


def evolves_linearly(model: KoopmanModel) -> bool:
    """Whether lifting anew changes nothing."""
    return model.lifting.linear or model.lifting.reduces


def _running_mean(values: np.ndarray) -> np.ndarray:
    """Over the steps so far, which are the second axis."""
    return values.cumsum(axis=1) / np.ones_like(values).cumsum(axis=1)
