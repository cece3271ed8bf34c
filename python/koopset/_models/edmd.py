"""Extended dynamic mode decomposition."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _checks as check
from .._data.runs import Data, Run, as_data
from .lifting import Lifting
from .model import Fit, KoopmanModel
from .observables import Delays, as_steps, channel_spread, fit_lifting
from .regression import Regression

_SAMPLE = 2048  # snapshots that observables and units are fitted to
_CHUNK_FLOATS = 2**18


def edmd(
    trajectories: Any,
    observables: Any = None,
    *,
    inputs: Any = None,
    dt: float | None = None,
    ridge: float = 0.0,
) -> KoopmanModel:
    """Fit z⁺ = K z + B u by least squares, where z holds the observables of the state.

    Parameters
    ----------
    trajectories
        (T,), (T, states), (runs, T, states), a DataFrame, a `Table`, or a list of runs of any
        lengths. A row with a NaN splits its run, with a warning.
    observables
        `Polynomial`, `Monomials`, `Delays`, `RadialBasis`, `RandomFourier`, a callable that maps
        (rows, channels) to (rows, features), or a scikit-learn transformer. A list applies its
        items in turn. None is the state alone, which is plain DMD.
    inputs
        Laid out like ``trajectories``. Row t drives the step from t to t + 1, so the last row
        may be left out.
    dt
        The time step, for plots and exports. By default a table's own.
    ridge
        Adds ridge · |coefficients|² to the mean squared error, with each regressor scaled to unit
        size so that units do not matter. The constant is not penalised.
    """
    ridge = check.number(ridge, "ridge", "[0, inf)")
    steps = as_steps(observables)
    data = as_data(trajectories, inputs, "trajectories")
    delays = sum(step.n for step in steps if isinstance(step, Delays))
    sample = data.windows(delays + 2, _SAMPLE)
    if not sample:
        raise ValueError(
            f"trajectories is too short: one step with {delays} delays needs {delays + 2} rows in "
            f"a run, and the longest has {max(len(run.states) for run in data.runs)}"
        )
    states = np.array([window.states for window in sample])
    check.operator_size(states.shape[2], "the state")
    lifting = fit_lifting(steps, states[:, :-1].T)
    drives = np.array([window.inputs[delays] for window in sample]).T
    check.operator_size(lifting.size + len(drives), "the model")

    regression = Regression(
        np.vstack([_lift(lifting, states[:, :-1].T)[:, 0], drives]), lifting.size
    )
    spread = channel_spread(states[:, -2])
    for batch in _batches(data, delays, max(256, _CHUNK_FLOATS // regression.terms)):
        regression.add(*_snapshots(batch, lifting, spread))
    if regression.count < regression.terms and ridge == 0:
        check.notify(
            f"{regression.count} steps of data cannot determine {regression.terms} coefficients a "
            "row, so the fit is the smallest of many; add data, use fewer observables or set ridge"
        )

    fitted, perron_frobenius = regression.solve(ridge)
    fixed = np.zeros(lifting.size, dtype=bool)
    for row, source in regression.copies().items():
        fitted[row], fixed[row] = np.arange(regression.terms) == source, True
    scale = np.abs(states).max(axis=(0, 1))
    return KoopmanModel(
        fitted[:, : lifting.size],
        fitted[:, lifting.size :] if len(drives) else None,
        dt=data.dt if dt is None else dt,
        state_names=data.state_names,
        input_names=data.input_names,
        _lifting=lifting,
        _fit=Fit(fixed, *regression.whitening(), scale, perron_frobenius),
    )


def _lift(lifting: Lifting, x: np.ndarray) -> np.ndarray:
    z = np.ascontiguousarray(lifting(x))  # sums then round alike for data in any layout
    if not np.abs(z).max() < 1e150:
        raise ValueError(
            "the observables are NaN, infinite or above 1e150 on the data; "
            "rescale the data, or change the observables"
        )
    return z


def _batches(data: Data, delays: int, rows: int) -> Iterator[list[Run]]:
    """Cut long runs and gather short ones, so that each batch has about ``rows`` steps."""
    batch, total = [], 0
    for run in data.runs:
        for start in range(0, len(run.states) - delays - 1, rows):
            stop = start + rows + delays
            batch.append(
                Run(
                    run.states[start : stop + 1], run.inputs[start : min(stop, len(run.states) - 1)]
                )
            )
            total += len(batch[-1].inputs)
            if total >= rows:
                yield batch
                batch, total = [], 0
    if batch:
        yield batch


def _snapshots(
    batch: list[Run], lifting: Lifting, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regressors, targets and weights. The batch is lifted whole, and its seams are skipped."""
    delays = lifting.delays
    x = np.concatenate([run.states for run in batch]).T.copy()
    u = np.concatenate([run.inputs[delays:] for run in batch]).T.copy()
    real = np.ones(x.shape[1], dtype=bool)
    ends = np.cumsum([len(run.states) for run in batch])
    real[np.subtract.outer(ends, np.arange(1, delays + 2))] = False
    now = np.flatnonzero(real)
    z = _lift(lifting, x)
    # A run at rest repeats one snapshot, so each counts by the length of its step.
    lengths = np.linalg.norm(np.diff(x[:, delays:]).take(now, 1) / spread[:, None], axis=0)
    return np.vstack([z.take(now, 1), u]), z.take(now + 1, 1), lengths + 1e-12
