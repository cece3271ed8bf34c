"""Draws from what the noise in its log leaves unknown of a fitted model."""

import numpy as np

from .._data.runs import Run
from .._models.dynamics import plant
from .._models.model import KoopmanModel
from .._models.residuals import one_step_errors
from .state_space.choice import StateSpaceChoice
from .state_space.subspace import triangle


def fit_draws(model: KoopmanModel, count: int, random: np.random.Generator) -> np.ndarray:
    """A stack of [K B] in the model's own coordinates. A model without statistics has no spread.

    With a hidden state they follow the prediction-error covariance. Otherwise it is that of least
    squares, cov(e) ⊗ (XᵀX)⁻¹, which takes the one-step errors to be white.
    """
    plants, fit = np.repeat(plant(model)[None], count, axis=0), model.statistics
    if fit is not None and isinstance(choice := fit.selection, StateSpaceChoice):
        normals = random.standard_normal((count, choice.root.shape[1]))
        plants.reshape(count, -1)[:, choice.entries] += normals @ choice.root.T
    elif fit is not None and fit.precision_root is not None and fit.residual is not None:
        rows = np.flatnonzero(~fit.fixed_rows)
        normals = random.standard_normal((count, len(rows), fit.precision_root.shape[1]))
        if (
            fit.excerpt is not None
            and (model.lifting.decoder == np.eye(*model.lifting.decoder.shape)).all()
        ):
            mixing = _correlation_root(model, fit.excerpt.runs, rows[rows < model.lifting.states])
            normals[:, : len(mixing)] = mixing @ normals[:, : len(mixing)]
        sizes = fit.residual[rows, None] / np.sqrt(fit.count)
        plants[:, rows] += sizes * normals @ fit.precision_root.T
    return plants


def _correlation_root(model: KoopmanModel, runs: list[Run], states: np.ndarray) -> np.ndarray:
    """Of the one-step errors of these states. Sensors that repeat each other err together."""
    errors = np.vstack([one_step_errors(model, run) for run in runs])[:, states]
    errors = errors[np.isfinite(errors).all(axis=1)]
    sizes = np.linalg.norm(errors, axis=0)
    if len(errors) <= len(states) or not sizes.all():
        return np.eye(len(states))
    return triangle(errors / sizes).T
