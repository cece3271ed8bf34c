"""Every scenario's cost and bounds as functions of the moves v alone, and free of units.

The drives are basis @ v. The basis makes the mean cost |v|² plus terms of lower order, so the
solver sees the same numbers in any units, and an unstable model does not spoil their conditioning.
It is lower triangular, so that a bound still depends on earlier moves only.
"""

from typing import Any

import numpy as np

from ..._base import checks as check
from .._bounds import Limits, with_rates
from .prediction import Prediction
from .tracking import Tracking

_RANK_TOLERANCE = 1e-11
_WILD = 3  # times the nominal's response to a move


class Condensed:
    """Scenario s costs |slopes[s] v + terms|², where only the terms change from step to step."""

    def __init__(self, prediction: Prediction, tracking: Tracking, chosen: np.ndarray) -> None:
        self.prediction, self.tracking = prediction, tracking
        moving = np.tile(chosen, prediction.horizon)
        slopes = _applied(tracking.of_paths, prediction.slopes()).swapaxes(0, 1)
        self.shares = np.ones(prediction.count)
        if len(slopes) > prediction.count:  # under feedback, where the last is the nominal
            self.shares = _shares(np.linalg.norm(slopes[..., moving], axis=1))
        slopes = slopes[: prediction.count] * self.shares[:, None, None]
        self.basis = np.zeros((len(moving), moving.sum()))
        self.basis[moving] = _whitening(slopes[..., moving])
        self.slopes = np.ascontiguousarray(slopes @ self.basis)
        self.curvatures = self.slopes.swapaxes(1, 2) @ self.slopes


class Rows:
    """The bounds hard v ≤ gaps and soft[j, s] v ≤ gaps + slack[j], with rows of about unit length.

    ``to_hard`` and ``to_soft`` are the same rows as they act on the paths.
    """

    def __init__(self, condensed: Condensed, limits: Limits) -> None:
        from scipy import sparse

        prediction, basis = condensed.prediction, condensed.tracking.basis
        horizon, n, moves = prediction.horizon, prediction.count, condensed.basis.shape[1]
        paths, pick = prediction.slopes() @ condensed.basis, sparse.eye(prediction.shape[0]).tocsr()

        units = np.eye(prediction.drives).reshape(prediction.drives, horizon, -1)
        hard = limits.hard.narrowing(with_rates(units, 0.0)).reshape(len(units), -1).T
        self.hard_units = np.linalg.norm(hard @ paths[prediction.inputs, -1], axis=1)
        self.to_hard = sparse.csr_matrix(hard / self.hard_units[:, None]) @ pick[prediction.inputs]
        self.hard = self.to_hard @ paths[:, -1]

        view = limits.bounded(np.eye(limits.combinations.shape[1]) if basis is None else basis)
        sides = limits.soft.narrowing(view.T).T
        floats = 3 * horizon * len(sides) * n * moves
        check.fits_in_memory(floats, "the state bounds", "bound fewer states")
        effects = sides @ paths[prediction.states, :n].reshape(horizon, view.shape[1], -1)
        # How far a unit of √cost moves each side, at the step where it moves it most.
        reach = np.sqrt(np.square(effects).sum(axis=2).max(axis=0) / n)
        channels = np.flatnonzero(limits.soft.closed) % len(view)
        self.reach = np.zeros(len(view))
        self.reach[channels] = reach
        # A bound on a state that no input moves is reported, but has nothing to ask of the solver.
        self.movable = reach > 0
        self.channels, self.soft_units = channels[self.movable], reach[self.movable]
        sides = sparse.coo_matrix(sides[self.movable] / self.soft_units[:, None])
        self.to_soft = sparse.kron(sparse.eye(horizon), sides, "csr") @ pick[prediction.states]
        self.soft = _applied(self.to_soft, paths[:, :n])

    def limits(
        self, limits: Limits, state: np.ndarray, level: np.ndarray, previous: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The room on each hard and soft row, for paths measured from this state and input."""
        hard = limits.hard.gaps(with_rates(np.tile(level, (len(limits.hard.lower), 1)), previous))
        soft = limits.soft.gaps(limits.bounded(state[:, None]).T)
        return hard.ravel() / self.hard_units, soft[:, self.movable] / self.soft_units


def _shares(responses: np.ndarray) -> np.ndarray:
    """Scales down the scenarios that the gain fails to calm, whose costs would drown the rest."""
    ratios = responses[:-1] / np.where(responses[-1] > 0, responses[-1], np.inf)
    return _WILD / np.maximum(ratios.max(axis=1), _WILD)


def _applied(matrix: Any, slopes: np.ndarray) -> np.ndarray:
    """A sparse matrix times the first axis."""
    return (matrix @ slopes.reshape(len(slopes), -1)).reshape(-1, *slopes.shape[1:])


def _whitening(slopes: np.ndarray) -> np.ndarray:
    """The lower triangular T that gives slopes @ T orthonormal columns, on average."""
    from scipy.linalg import solve_triangular

    n, terms, moves = slopes.shape
    stacked = slopes.reshape(n * terms, moves) / np.sqrt(n)
    if terms >= moves:
        root = np.flip(np.linalg.qr(stacked[:, ::-1], mode="r"))
        if (np.abs(np.diag(root)) > _RANK_TOLERANCE * np.linalg.norm(stacked, axis=0)).all():
            return solve_triangular(root, np.eye(moves), lower=True)
    raise ValueError(
        "cost does not single out one input sequence; give every input a positive input or rate "
        "weight, or use a shorter horizon if the models are very unstable"
    )
