"""Forecasts of every model of a stack, from every start."""

from typing import Any

import numpy as np

from .._base import checks as check
from .dynamics import Dynamics, Model, only_shifts
from .starts import Starts, drives, windows

_DIVERGED = 1e9  # times the size of the data, the start or the forcing
_FEWER = "use fewer models or steps"


def forecast(model: Model, starts: Starts, *matrices: Any, relift: bool = True) -> np.ndarray:
    """The full states from a user's one start, for a stack of matrices as in `rollout`."""
    assert starts.present is not None
    runs = rollout(model, starts, *matrices, relift=relift)[:, 0]
    if model.reduction:
        check.fits_in_memory(runs[..., 0].size * model.n_states, "these runs", _FEWER)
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
    noise: np.ndarray | None = None,
    every: int = 1,
    threads: int | None = None,
) -> np.ndarray:
    """States of shape (models, starts, kept, states), and NaN once a run has diverged.

    The matrices are by default the model's own. Under a rank, the states are its components. Every
    ``every``-th step is kept, counting back from the last. A run diverges past ``limit``, by
    default far beyond the data. ``noise``, (models, steps, states), adds to each step.
    """
    lifting, steps = model.lifting, starts.steps
    if operators is None:
        operators = model.operator[None]
        input_matrices = None if model.input_matrix is None else model.input_matrix[None]
    floats = len(operators) * len(starts) * (steps // every + 1) * lifting.states
    check.fits_in_memory(floats, "these runs", _FEWER)
    b = operators[..., :0] if input_matrices is None else input_matrices
    relift = relift or (lifting.lags > 0 and only_shifts(lifting, operators, b))
    dynamics = Dynamics.of(model, relift)
    shared = slice(1 if starts.inputs.strides[0] == 0 else None)  # all starts have the same inputs
    limits = limit or _limits(model, starts.states, b, starts.inputs[shared])
    options: dict[str, Any] = {"stride": every}
    if noise is not None:
        into = np.linalg.pinv(lifting.decoder).T if dynamics.linear else np.eye(lifting.states)
        options |= {
            "noise": noise.reshape(-1, len(into)) @ into,
            "offsets": np.arange(len(noise)) * steps,
        }
    u = drives(model, starts)[shared]
    runs = dynamics.run([operators, b], windows(model, starts), u, limits, threads, **options)
    if steps % every == 0 and (dynamics.linear or lifting.observer):  # the start, not its estimate
        np.copyto(runs[:, :, 0], starts.states[:, -1], where=~np.isnan(starts.states[:, -1]))
    return runs


def _limits(model: Model, states: np.ndarray, b: np.ndarray, u: np.ndarray) -> np.ndarray:
    """One for each state. Where the data does not size them all, they share the largest."""
    scale = model.statistics.scale if model.statistics else np.zeros(1)
    sizes = np.maximum(np.fmax.reduce(np.abs(states), axis=(0, 1), initial=0), scale)
    if not scale.all():
        forced = float(np.abs(b).max(initial=0)) * float(np.abs(u).max(initial=0))
        sizes[:] = max(sizes.max(), forced) or 1
    return np.minimum(sizes, 1e290) * _DIVERGED
