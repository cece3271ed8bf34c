"""Learning the structure of another library's functions by trying them on fixed rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..lifting import Lifting
from ..model import Fit
from ..observables import PROBE_ROWS
from ..stages import Function, call_on_rows

_STEP = 2.0**30  # so long that an offset does not round a small slope away


def trial_rows(channels: int, rows: int = PROBE_ROWS) -> np.ndarray:
    """The same rows at every call, where logarithms, roots and arcsines are all defined."""
    return np.random.default_rng(0).uniform(0.1, 0.9, (rows, channels))


def as_stage(function: Any, channels: int) -> Function:
    sample = trial_rows(channels)
    probe = call_on_rows(function, sample)
    return Function(function, np.arange(probe.shape[1]), False, sample, probe)


def affine_form(
    function: Callable[[np.ndarray], np.ndarray], channels: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """M and c, if ``function`` maps each row x to M x + c."""
    trials = (trial_rows(channels) - 0.5) * np.logspace(-3, 9, PROBE_ROWS)[:, None]
    try:
        with np.errstate(all="ignore"):
            values = function(np.vstack([trials, np.zeros(channels), _STEP * np.eye(channels)]))
    except ValueError:  # it has a domain, which no affine map has
        return None
    if not np.isfinite(values).all():
        return None
    found, offset = values[:PROBE_ROWS], values[PROBE_ROWS]
    matrix = (values[PROBE_ROWS + 1 :] - offset).T / _STEP
    sizes = np.abs(trials) @ np.abs(matrix.T) + np.abs(offset)
    agrees = np.abs(trials @ matrix.T + offset - found) <= 1e-10 * sizes
    return (matrix, offset) if agrees.all() else None


def fixed_rows(lifting: Lifting) -> np.ndarray:
    """The observables that are 1, or that repeat one of the step before up to its units."""
    shape = (lifting.states, lifting.delays + 2, -1)
    z = lifting(trial_rows(4 * PROBE_ROWS, shape[0] * shape[1]).reshape(shape))
    with np.errstate(all="ignore"):
        centred = z - z[:, :, :1]
        directions = centred / np.linalg.norm(centred, axis=2, keepdims=True)
        repeats = directions[:, 1] @ directions[:, 0].T > 1 - 1e-12
    return repeats.any(axis=1) | (z == 1).all(axis=(1, 2))


def unweighted(fixed: np.ndarray, states: int, drives: int) -> Fit | None:
    """The fit of a model that has kept no data."""
    identity = np.eye(len(fixed) + drives)
    return Fit(fixed, identity, identity, np.zeros(states)) if fixed.any() else None
