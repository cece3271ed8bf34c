"""Whether models share coordinates, so that their matrices can be compared, mixed or stacked."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from itertools import starmap, zip_longest
from typing import Any

import numpy as np

from .._data.spacing import steps_differ
from .._models.model import KoopmanModel
from .._models.stages import Bumps, Ramps

_PROBES = 16


def channel_difference(first: KoopmanModel, other: KoopmanModel) -> str | None:
    """What keeps two models from describing the same signals, if so."""
    if difference := _contrast(first, other, "state_names", "input_names"):
        return difference
    if steps_differ(first.dt, other.dt):
        return f"its time step, {other.dt:.6g} against {first.dt:.6g}, so resample its log"
    return None if _equal(first.reduction, other.reduction) else "its principal components"


def coordinate_difference(first: KoopmanModel, other: KoopmanModel) -> str | None:
    """What keeps the matrices of ``other`` from acting in the coordinates of ``first``, if so."""
    if other.operator.shape != first.operator.shape:
        return f"its observables, {len(other.operator)} against {len(first.operator)}"
    history = () if first.order else ("delays", "input_delays")  # an estimate takes any history
    if found := channel_difference(first, other) or _contrast(
        first, other, "order", "feedthrough", *history
    ):
        return found
    if first.lifting is other.lifting or _lift_alike(first, other):
        return None
    if first.order:
        return "its observables, since each fit of a hidden state has a basis of its own"
    return "its observables, which were fitted to other data"


def require_shared_coordinates(
    models: Sequence[KoopmanModel],
    compare: Callable[[KoopmanModel, KoopmanModel], str | None] = coordinate_difference,
) -> None:
    """Raise unless an entry of [K B] means the same in each of the models."""
    for k, other in enumerate(models[1:], 1):
        if difference := compare(models[0], other):
            raise ValueError(
                f"models[{k}] differs from models[0] in {difference}; models must share their "
                f"observables, channels and dt, so fit the others with models[0].refit(...)"
            )


def _contrast(first: KoopmanModel, other: KoopmanModel, *names: str) -> str | None:
    """The first of these attributes that differs."""
    for name in names:
        if (theirs := getattr(other, name)) != (ours := getattr(first, name)):
            return f"its {name}, {theirs!s:.80} against {ours!s:.80}"
    return None


def _equal(a: Any, b: Any) -> bool:
    """Of two records of arrays, or None."""
    if a is b or type(a) is not type(b):
        return a is b
    return all(np.array_equal(getattr(a, f.name), getattr(b, f.name)) for f in fields(a))


def _lift_alike(first: KoopmanModel, other: KoopmanModel) -> bool:
    """By their values, since different stages can give the same observables."""
    ours, theirs = first.lifting, other.lifting
    # Bumps and ramps are flat away from their data, where a probe cannot tell them apart.
    local = [[s for s in side.stages if isinstance(s, Bumps | Ramps)] for side in (ours, theirs)]
    if ours.window != theirs.window or not all(starmap(_equal, zip_longest(*local))):
        return False
    windows = np.random.default_rng(0).uniform(-1, 1, (_PROBES, ours.window))
    if first.statistics and first.statistics.scale.all() and not ours.observer:
        scale = np.tile(first.statistics.scale, ours.lags + 1)
        windows[:, : len(scale)] *= scale
    windows[::2] = np.abs(windows[::2])  # where logarithms and roots are defined
    pairs = [(ours.decoder, theirs.decoder), (ours.offset, theirs.offset)]
    with np.errstate(all="ignore"):
        pairs.append((ours.of_windows(windows), theirs.of_windows(windows)))
    return all(np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True) for a, b in pairs)
