"""Where a model's data lay. A nonlinear plan takes its units from that, and is judged by it."""

from typing import Any

import numpy as np

from ..._models.lifting import Role
from ..._models.linearisation import fitted_windows
from ..._models.model import KoopmanModel
from .._cost import Roots

_WINDOWS = 2000  # of the fitted log, over which the leverage is measured
_FARTHEST, _FARTHEST_WITHOUT_DATA = 6, 1e6  # spreads from the centre, where a forecast is held
# What twice the data's leverage costs, as an error in spreads of the data. On an exothermic
# reactor, more slows each move that the log did not make.
_CAUTION = 0.1
_RESOLVED = 1e-7  # a direction in which the observables vary less has no data at all


def region_of(model: KoopmanModel, roots: Roots, cautious: bool) -> dict[str, Any]:
    """The core's description of the data. A linear model holds everywhere, and needs none.

    Only the nonlinear observables count towards the leverage, since the others extrapolate well.
    """
    lifting, fit, m = model.lifting, model.statistics, model.n_inputs
    windows, logged = np.empty((0, lifting.window)), np.empty((0, lifting.states + m))
    leverage = np.empty((0, lifting.size))
    if not lifting.linear and lifting.program is not None and fit and fit.excerpt:
        windows = fitted_windows(model, _WINDOWS)
        logged = fit.excerpt.values[~fit.excerpt.lost.any(axis=1)]
    window, (readings, inputs) = _spread(windows), np.hsplit(_spread(logged), [lifting.states])
    if len(windows):
        bent = np.isin(lifting.roles, [Role.NONLINEAR, Role.CONSTANT])
        leverage = _leverage(lifting.of_windows(windows)[:, bent]) @ np.eye(lifting.size)[bent]
    elif fit and not lifting.linear and not lifting.observer:  # an older file keeps only sizes
        sizes = np.linalg.norm(fit.initial, axis=1)
        held = np.flatnonzero(lifting.sources >= 0)
        window[1, lifting.sources[held]], readings[1] = sizes[held], fit.scale
        inputs[1] = sizes[lifting.size :]
    window[1, lifting.sources[lifting.roles == Role.DRIFT]] = 0
    importance = roots.state if len(roots.state) else np.diag(1 / readings[1])
    effort = np.vstack([roots.input, roots.rate]) * inputs[1]
    usual = np.linalg.norm(roots.state * readings[1]) or np.linalg.norm(effort)
    return {
        "window": window,
        "inputs": inputs,
        "readings": readings,
        "farthest": _FARTHEST if len(windows) else _FARTHEST_WITHOUT_DATA,
        "importance": importance / np.linalg.norm(importance * readings[1]),
        "usual": usual,
        "leverage": leverage,
        "caution": _CAUTION * usual if cautious and len(leverage) else 0.0,
    }


def _spread(rows: np.ndarray) -> np.ndarray:
    """Each column's mean, and below it its standard deviation, or 1 if it has none."""
    rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
    return np.array([rows.mean(axis=0), np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)])


def _leverage(z: np.ndarray) -> np.ndarray:
    """L, for which |L z| is the standard error of a fit's forecast at z, over its largest in the
    data. Unlike a box, it knows of corners that the data left empty."""
    units = np.linalg.norm(z, axis=0)
    units[units == 0] = 1
    _, values, directions = np.linalg.svd(np.linalg.qr(z / units, mode="r"), full_matrices=False)
    kept = values > _RESOLVED * values[0]
    root = directions[kept] / values[kept, None] / units
    return np.asarray(np.linalg.qr(root / np.linalg.norm(z @ root.T, axis=1).max(), mode="r"))
