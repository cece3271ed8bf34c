"""The fits of a family: that they compare, and the coordinates that they share."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._adapters import as_model
from ..._models.model import Fit, KoopmanModel
from ..coordinates import require_shared_coordinates

_HORIZON = 80


def as_units(models: Any) -> list[KoopmanModel]:
    if not isinstance(models, Iterable):
        raise TypeError(f"models must be a list with a model for each unit, not {models!r}")
    units = [as_model(model) for model in models]
    if len(units) < 2:
        raise ValueError(
            f"models holds {len(units)} fits, and a family needs at least 2; for one, use sample"
        )
    require_shared_coordinates(units)
    return units


def centre(units: list[KoopmanModel], point: np.ndarray) -> KoopmanModel:
    """The model at ``point``, which is [[K, B], [0, 1]], weighted by all the units' data."""
    first = units[0]
    size = len(first.operator)
    fits = [unit.statistics for unit in units if unit.statistics]
    fixed = np.all([fit.fixed_rows for fit in fits], axis=0) if fits else np.zeros(size, bool)
    masks = [np.ones(len(point), bool) if fit.terms is None else fit.terms for fit in fits]
    if weighted := [fit for fit in fits if fit.scale.any()]:
        # Pooled in the first unit's whitened coordinates, where the sum is well conditioned.
        roots = np.hstack([weighted[0].readout @ fit.initial for fit in weighted])
        root = np.linalg.cholesky(roots @ roots.T / len(weighted))
        initial, readout = weighted[0].initial @ root, np.linalg.solve(root, weighted[0].readout)
        scale = np.max([fit.scale for fit in weighted], axis=0)
    else:
        sizes = _typical_sizes(point, size)
        initial, readout, scale = np.diag(sizes), np.diag(1 / sizes), np.zeros(first.lifting.states)
    terms = np.any(masks, axis=0) if fits and not np.any(masks, axis=0).all() else None
    fit = Fit(fixed, initial, readout, scale, terms=terms, options=fits[0].options if fits else {})
    b = point[:size, size:] if len(point) > size else None
    return replace(first, operator=point[:size, :size], input_matrix=b, _fit=fit)


def _typical_sizes(point: np.ndarray, size: int) -> np.ndarray:
    """Of each of [z; u] for a model without data: those at which all inputs move z alike."""
    from scipy.linalg import matrix_balance

    operator, pulse = point[:size, :size], point[:size, size:]
    operator = operator / max(1, np.abs(np.linalg.eigvals(operator)).max())
    energy = np.zeros(pulse.shape)
    for _ in range(_HORIZON):
        energy, pulse = energy + pulse**2, operator @ pulse
    if not (energy.any(axis=0).all() and energy.any(axis=1).all()):
        return matrix_balance(point, permute=False, separate=True)[1][0]
    inputs = np.ones(len(point) - size)
    for _ in range(100):  # Sinkhorn's scaling
        inputs = 1 / (energy / (energy @ inputs)[:, None]).mean(axis=0)
        inputs /= inputs.max()
    return np.sqrt(np.concatenate([energy @ inputs, inputs]))
