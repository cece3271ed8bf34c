"""Draws from what the noise in its log leaves unknown of a fitted model."""

import numpy as np

from .._models.dynamics import plant
from .._models.model import KoopmanModel
from .state_space.choice import StateSpaceChoice


def fit_draws(model: KoopmanModel, count: int, random: np.random.Generator) -> np.ndarray:
    """A stack of [K B] in the model's own coordinates. A model without statistics has no spread.

    With a hidden state they follow the prediction-error covariance. Otherwise each fitted row has
    that of least squares, which takes its one-step errors to be white.
    """
    plants, fit = np.repeat(plant(model)[None], count, axis=0), model.statistics
    if fit is not None and isinstance(choice := fit.selection, StateSpaceChoice):
        normals = random.standard_normal((count, choice.root.shape[1]))
        plants.reshape(count, -1)[:, choice.entries] += normals @ choice.root.T
    elif fit is not None and fit.precision_root is not None and fit.residual is not None:
        rows = np.flatnonzero(~fit.fixed_rows)
        normals = random.standard_normal((count, len(rows), fit.precision_root.shape[1]))
        sizes = fit.residual[rows, None] / np.sqrt(fit.count)
        plants[:, rows] += sizes * normals @ fit.precision_root.T
    return plants
