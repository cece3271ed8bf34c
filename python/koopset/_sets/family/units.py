"""The fits of a family: that they compare, and the coordinates that they share."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._adapters import as_model
from ..._data.runs import Run
from ..._linear.gramians import factor
from ..._models.dynamics import plant
from ..._models.model import KoopmanModel
from ..._models.statistics import Fit
from ..coordinates import channel_difference, coordinate_difference, require_shared_coordinates
from .alignment import aligned, following, own_runs

_HORIZON = 80


class Family(NamedTuple):
    fits: list[KoopmanModel]  # as they were given
    units: list[KoopmanModel]  # the same plants, in coordinates that they share
    logs: list[list[Run]]  # of each unit with a hidden state


def as_family(models: Any) -> Family:
    if not isinstance(models, Iterable):
        raise TypeError(f"models must be a list with a model for each unit, not {models!r}")
    fits = [as_model(model) for model in models]
    if len(fits) < 2:
        raise ValueError(
            f"models holds {len(fits)} fits, and a family needs at least 2; for one, use sample"
        )
    alignable = all(fit.order and fit.lifting.linear for fit in fits)
    require_shared_coordinates(
        fits, compare=channel_difference if alignable else coordinate_difference
    )
    logs = [own_runs(fit) for fit in fits if fit.order]
    return Family(fits, aligned(fits, logs) if alignable else fits, logs)


def mean_and_spread(model: KoopmanModel) -> tuple[np.ndarray, np.ndarray]:
    """Of [z; u] over the units' data: the mean, and a factor of the covariance about it."""
    assert model.statistics is not None
    lifting, root = model.lifting, model.statistics.initial
    if not (lifting.constant and model.statistics.scale.any()):
        return np.zeros(len(root)), root
    one = root[lifting.size - 1] / np.linalg.norm(root[lifting.size - 1])
    return root @ one, root - np.outer(root @ one, one)


def with_common_filter(model: KoopmanModel, units: list[KoopmanModel]) -> KoopmanModel:
    """The mean model, with a filter that takes the units' differences from it as process noise."""
    fit, observer, order = model.statistics, model.lifting.observer, model.order
    assert fit is not None and observer is not None
    pushes = np.hstack([(plant(unit) - plant(model))[:order] @ fit.initial for unit in units])
    stray = factor(pushes @ pushes.T / len(units))
    mean, spread = (part[:order] for part in mean_and_spread(model))
    lifting = replace(model.lifting, observer=replace(observer, mean=mean))
    return following(replace(model, _lifting=lifting), stray, factor(spread @ spread.T))


def centre(units: list[KoopmanModel], point: np.ndarray) -> KoopmanModel:
    """The model at ``point``, which is [[K, B], [0, 1]], weighted by all the units' data."""
    first = units[0]
    size = len(first.operator)
    fits = [unit.statistics for unit in units if unit.statistics]
    fixed = np.all([fit.fixed_rows for fit in fits], axis=0) if fits else np.zeros(size, bool)
    masks = [np.ones(len(point), bool) if fit.terms is None else fit.terms for fit in fits]
    if weighted := [fit for fit in fits if fit.scale.any()]:
        # Pooled in the first unit's whitened coordinates, where the sum is well conditioned.
        roots = [weighted[0].readout @ fit.initial for fit in weighted]
        root = _pooled(roots)
        initial, readout = weighted[0].initial @ root, np.linalg.solve(root, weighted[0].readout)
        scale = np.max([fit.scale for fit in weighted], axis=0)
    else:
        sizes = _typical_sizes(point, size)
        initial, readout, scale = np.diag(sizes), np.diag(1 / sizes), np.zeros(first.lifting.states)
    terms = np.any(masks, axis=0) if fits and not np.any(masks, axis=0).all() else None
    fit = Fit(fixed, initial, readout, scale, terms=terms, options=fits[0].options if fits else {})
    means = [own.mean for own in fits if own.mean is not None]
    if means:
        fit = replace(fit, mean=np.mean(means, axis=0))
    if moments := [own.moment_root for own in fits if own.moment_root is not None]:
        fit = replace(fit, moment_root=_pooled(moments))
    b = point[:size, size:] if len(point) > size else None
    return replace(first, operator=point[:size, :size], input_matrix=b, _fit=fit)


def _pooled(roots: list[np.ndarray]) -> np.ndarray:
    """The Cholesky factor of the mean of F Fᵀ, without forming those products."""
    triangle = np.transpose(np.linalg.qr(np.hstack(roots).T, mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1, 1) / np.sqrt(len(roots))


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
