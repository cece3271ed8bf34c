"""What a design needs to know of a model's observables."""

import numpy as np

from ..._linear.riccati import rescaled
from ..._models.model import KoopmanModel
from ..._sets.kernel import augmented


def observable_names(model: KoopmanModel) -> list[str]:
    """A state's name where an observable is that state, and else z0, z1, …."""
    names = [f"z{k}" for k in range(len(model.operator))]
    for name, row in zip(model.state_names, model.output_matrix, strict=True):
        if np.count_nonzero(row) == 1 and row.sum() == 1:
            names[int(row.argmax())] = name
    return names


def linearising(model: KoopmanModel, constant: np.ndarray) -> np.ndarray:
    """The map of [z; u] that replaces the nonlinear terms of a `fit` by their linearisation.

    K only carries those terms along, as a fixed combination of the others. A gain on them would
    trust that, and meet the real terms in the loop.
    """
    point, size = augmented(model), len(constant)
    fold = np.eye(len(point))
    if model.statistics is None:
        return fold
    carried = model.statistics.fixed_rows & ~constant & ~model.lifting.decoder.any(axis=0)
    carried[list(model.lifting.copies)] = False
    carried &= np.count_nonzero(point[:size], axis=1) != 1
    terms, others = np.flatnonzero(carried), np.flatnonzero(~carried)
    scale = np.linalg.norm(model.statistics.initial, axis=1)
    point = rescaled(point, scale)
    fold[terms] = 0
    fold[np.ix_(terms, others)] = np.linalg.lstsq(point[others].T, point[terms].T, rcond=None)[0].T
    return rescaled(fold, 1 / scale)


def data_moments(
    model: KoopmanModel, kept: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean of [z; u], which is 0 without a constant, and a factor of the covariance."""
    if model.statistics is None:
        return np.zeros(kept.sum()), None
    factor = model.statistics.initial
    if not constant.any():
        return np.zeros(kept.sum()), factor[kept]
    one = factor[constant.argmax()]
    mean = factor[kept] @ one / (one @ one)
    return mean, factor[kept] - np.outer(mean, one)
