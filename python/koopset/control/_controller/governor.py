"""The rows by which a reference governor keeps a move of the set point within the limits.

Anti-windup is not enough for a large move. An unstable plant is lost if the input that must stop it
is beyond a limit, and a resonance can swing for ever under a rate limit. With the reference held,
the model's coming inputs are linear in the signals, so the core can let the reference approach the
set point only as fast as keeps those inputs in bounds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._linear.riccati import radii
from .realisation import Rows, SparseForm, stacked

_STABLE, _UNSTABLE = 0.9995, 1.001  # spectral radii; a fitted integrator lies between them
_SETTLED, _LONGEST = 0.01, 2000  # the share of a move that is left at the horizon, and its limit
_CHECKED = 24  # steps of the horizon, spread geometrically, at which the governor looks
# Unless the plant is stable, the feedback needs room of its own. A move may take this share of the
# rate, and of the way from the steady input to a bound. Tuned on an exothermic reactor.
_SHARE = 0.75
_RESERVE = 0.05  # of its range, that the steady input of an unstable plant leaves free
_CREEP = 4  # settling times, in which a blocked reference moves on, unless the plant is unstable


def settling_time(loop: np.ndarray) -> int:
    steps = np.log(_SETTLED) / np.log(np.clip(radii(loop), _SETTLED, 1 - _SETTLED / _LONGEST))
    return int(min(len(loop) + steps, _LONGEST))


def governed(
    form: SparseForm, inputs: Callable[[int], Rows], steady: Rows, horizon: int, radius: float
) -> SparseForm:
    """Guards the coming rates, and unless the plant's ``radius`` is stable the coming inputs.

    ``inputs(k)`` is the input k steps ahead, from −1 on, and ``steady`` its limit.
    """
    levels, rates = form.channels[:, 1:3] - form.channels[:, :1], form.channels[:, 3:]
    share, firm = 1 if radius < _STABLE else _SHARE, radius > _UNSTABLE
    guards = [(form.guard, form.guard_bounds)]
    for k in np.unique(np.geomspace(1, horizon, _CHECKED).round().astype(int)) - 1:
        if np.isfinite(rates).any():
            guards.append((inputs(k) - inputs(k - 1), share * rates))
        if radius >= _STABLE:
            guards.append((steady + (inputs(k) - steady) / share, levels))
    if firm:
        reserve = np.nan_to_num(_RESERVE * np.diff(levels), posinf=0)
        guards.append((steady, levels + reserve * [1, -1]))
    rows, bounds = stacked(*(row for row, _ in guards)), np.vstack([pair for _, pair in guards])
    kept, creep = np.flatnonzero(np.isfinite(bounds).any(axis=1)), 1 / (_CREEP * horizon)
    return replace(
        form, guard=stacked(rows[kept]), guard_bounds=bounds[kept], creep=0 if firm else creep
    )
