"""Forecasts of every model of a stack, from every start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .dynamics import Dynamics
from .lifting import Lifting
from .starts import Starts, as_starts, drives, windows
from .view import Model

_DIVERGED = 1e9  # times the size of the data, the start or the forcing
_SHORT_WORK = 2_000_000  # multiplications for which starting threads would not pay


@dataclass(frozen=True, eq=False)
class Noise:
    """A series of disturbances of the state, which each model enters at an offset of its own."""

    series: np.ndarray
    offsets: np.ndarray


def forecast(
    model: Model,
    operators: np.ndarray,
    input_matrices: np.ndarray | None,
    x0: Any,
    steps: int,
    inputs: Any,
    *,
    past_inputs: Any = None,
    **options: Any,
) -> np.ndarray:
    """The full states of a stack of matrices in a model's coordinates, from a user's one start."""
    starts = as_starts(model, x0, steps, inputs, past_inputs)
    assert starts.present is not None
    floats = len(operators) * (starts.steps + 1) * model.n_states
    check.fits_in_memory(floats, "these runs", "use fewer models or steps")
    runs = rollout(model, starts, operators, input_matrices, **options)[:, 0]
    if model.reduction:
        runs = model.reduction.decode(runs)
        runs[:, 0] = np.where(np.isnan(starts.present), runs[:, 0], starts.present)
    return runs


def rollout(
    model: Model,
    starts: Starts,
    operators: np.ndarray | None = None,
    input_matrices: np.ndarray | None = None,
    *,
    relift: bool = True,
    limit: float | None = None,
    noise: Noise | None = None,
    every: int = 1,
    threads: int | None = None,
) -> np.ndarray:
    """States of shape (models, starts, kept, states), and NaN once a run has diverged.

    The matrices are by default the model's own. Under a rank, the states are its components. Every
    ``every``-th step is kept, counting back from the last. A run diverges past ``limit``, by
    default far beyond the data.
    """
    lifting, steps = model.lifting, starts.steps
    if operators is None:
        operators = model.operator[None]
        input_matrices = None if model.input_matrix is None else model.input_matrix[None]
    n, size, states = len(operators), lifting.size, lifting.states
    floats = n * len(starts) * (steps // every + 1) * states
    check.fits_in_memory(floats, "these runs", "use fewer models or steps")
    b = np.empty((n, size, 0)) if input_matrices is None else input_matrices
    shared = slice(1 if starts.inputs.strides[0] == 0 else None)
    scale = model.statistics.scale if model.statistics else None
    limits = np.full(states, limit) if limit else _limits(starts, scale, b, starts.inputs[shared])

    dynamics = Dynamics.of(model, relift or _only_shifts(lifting, operators, b))
    start, u = dynamics.state(windows(model, starts)), drives(model, starts)[shared]
    if lifting.forcing:
        recent = lifting.lags + 1
        u = np.pad(starts.inputs, ((0, 0), (0, 1), (0, 0)))
        start, u = np.hstack([start, u[:, recent - 1 :: -1].reshape(len(u), -1)]), u[:, recent:]
    theta = dynamics.columns(np.concatenate([dynamics.rows(operators), dynamics.rows(b)], axis=2))
    series = noise.series if noise else np.empty((0, 0))
    short = theta.size * len(starts) * steps < _SHORT_WORK
    core, outside = dynamics.with_outside()
    runs = core.rollout(
        outside,
        theta.reshape(n, theta.shape[1] * theta.shape[2]),
        start,
        u,
        series @ np.linalg.pinv(lifting.decoder).T if noise and dynamics.linear else series,
        noise.offsets if noise else np.arange(0),
        limits,
        every,
        0 if short else 1 if outside else check.thread_count(threads),
    )
    if steps % every == 0 and (dynamics.linear or lifting.observer):  # the start, not its estimate
        np.copyto(runs[:, :, 0], starts.states[:, -1], where=~np.isnan(starts.states[:, -1]))
    return runs


def _only_shifts(lifting: Lifting, operators: np.ndarray, b: np.ndarray) -> bool:
    """Whether all rows but the state's are plain delays, which a linear rollout can then skip."""
    copies = lifting.copies
    if not lifting.lags or len(copies) != lifting.size - lifting.states:
        return False
    rows = list(copies)
    shifts = np.eye(lifting.size + b.shape[2])[list(copies.values())]
    return (
        np.array_equal(lifting.decoder, np.eye(lifting.states, lifting.size))
        and bool((operators[:, rows] == shifts[:, : lifting.size]).all())
        and bool((b[:, rows] == shifts[:, lifting.size :]).all())
    )


def _limits(starts: Starts, scale: np.ndarray | None, b: np.ndarray, u: np.ndarray) -> np.ndarray:
    sizes = np.fmax.reduce(np.abs(starts.states), axis=(0, 1), initial=0)
    if scale is not None and scale.all():
        sizes = np.maximum(sizes, scale)
    else:
        forced = float(np.abs(b).max(initial=0)) * float(np.abs(u).max(initial=0))
        sizes[:] = max(sizes.max(), forced, 0 if scale is None else scale.max()) or 1
    return np.minimum(sizes, 1e290) * _DIVERGED
