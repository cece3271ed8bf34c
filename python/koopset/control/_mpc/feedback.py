"""The gain that acts inside an MPC's prediction, and the cost of settling under it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._linear.riccati import closed, radii
from ..._linear.system import signals
from ..._models.dynamics import plant
from ..._models.lifting import Role
from ..._models.linearisation import about_the_mean
from ..._models.model import KoopmanModel
from ..._sets.moments import linearising, with_plant
from .._controller.steady import with_memory
from .._cost import Cost, Roots, as_roots
from .._design.lqr import partial_gain
from .._scenarios import Scenarios

_LARGEST = 1e100  # leaves room to square a forecast
_DOUBLINGS = 18
_DECAYED = 1e-4  # the share of a pulse's √cost that the terminal cost leaves out


def _fold(model: KoopmanModel) -> np.ndarray:
    """The map of [z; u] under which the nonlinear observables follow the others."""
    mean = about_the_mean(model)[0] if model.statistics else np.zeros(plant(model).shape[1])
    return linearising(model, np.flatnonzero(model.lifting.roles == Role.NONLINEAR), mean)


def linearised(pool: Scenarios) -> Scenarios:
    """With the nonlinear observables following the others by their mean slopes, as when relifted.

    K lets them move by themselves. A gain that counts on that can lose the relifted model.
    """
    model, fit, fold, d = pool.model, pool.model.statistics, _fold(pool.model), pool.plants.shape[1]
    fit = fit and replace(fit, fixed_rows=fit.fixed_rows | (model.lifting.roles == Role.NONLINEAR))
    local = with_plant(model, fold[:d, :d] @ plant(model) @ fold, _fit=fit)
    return Scenarios(local, fold[:d, :d] @ pool.plants @ fold)


def as_gain(
    feedback: Any, pool: Scenarios, cost: Cost, chosen: np.ndarray, folded: bool
) -> np.ndarray:
    """The gain on [z; the previous input], from MPC's argument ``feedback``.

    If the pool is ``folded`` by `linearised`, a designed gain leaves the nonlinear observables out.
    """
    model, m = pool.model, len(chosen)
    gain = _designed(model, cost, chosen) if feedback is True else _given(feedback, model)
    if feedback is True and folded:
        gain = gain @ _fold(model)[:-m, :-m]
    gain = np.hstack([gain, getattr(feedback, "previous_gain", np.zeros((m, m)))])
    if gain[~chosen].any():
        raise ValueError(
            "feedback moves an input that disturbances lists; pass feedback=True to have a gain "
            "designed for the others"
        )
    moving = np.append(~np.isin(model.lifting.roles, [Role.CONSTANT, Role.DRIFT]), chosen)
    plants = with_memory(pool.plants, np.empty((0, len(model.operator))), np.ones(m, dtype=bool))
    stable = radii(closed(plants, gain)[:, moving][..., moving]) < 1
    if len(stable) > 1 and stable.mean() < 0.5:
        check.notify(
            f"feedback stabilises only {stable.sum()} of the {len(stable)} models, and the others "
            "may mislead the plan; use a narrower set, such as robust_lqr(model, cost).models"
        )
    return gain


def _designed(model: KoopmanModel, cost: Cost, chosen: np.ndarray) -> np.ndarray:
    """On a set made for design, since one made for forecasts can hold many hopeless models.

    The gain acts on z alone, so a rate weight stands in for a missing input weight.
    """
    roots = as_roots(cost, model, chosen)
    effort = roots.input if roots.input.size else roots.rate
    return partial_gain(model, Cost(cost.state, effort.T @ effort + np.diag(~chosen)), chosen)


def _given(feedback: Any, model: KoopmanModel) -> np.ndarray:
    given = check.real_array(getattr(feedback, "gain", feedback), "feedback")
    gain, shape = np.atleast_2d(given), (model.n_inputs, len(model.operator))
    if gain.shape == shape:
        return gain
    if gain.shape == (model.n_inputs, model.n_states):
        return gain @ model.output_matrix
    raise ValueError(
        f"feedback has a gain of shape {given.shape}; give {shape} to act on the observables, "
        "or True to have one designed"
    )


def settling(
    model: KoopmanModel, roots: Roots, chosen: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A root of the nominal's cost under u = w − gain [z; previous], at the best constant w, until
    it settles. And the w that costs least once it has.

    The results' columns are z, the last input, the drift, the disturbances, the target and the
    resting input. A finite sum, unlike a Lyapunov equation, is defined with a constant observable
    and at any reference.
    """
    d, m, free = len(model.operator), len(chosen), chosen.sum()
    w, z, before, drift, known, target, resting = signals(free, d, m, d, m, roots.state.shape[1], m)
    step, moved = np.eye(len(w.T)), slice(free, free + d + m)
    u = np.eye(m)[:, chosen] @ w + known - gain @ np.vstack([z, before])
    after = plant(model) @ np.vstack([z, u]) + drift
    step[moved] = np.vstack([after, u])
    error = model.lifting.decoder @ after - target
    root = np.vstack([roots.state @ error, roots.input @ (u - resting), roots.rate @ (u - before)])
    pulse = z.T @ plant(model)[:, d:]

    with np.errstate(over="ignore", invalid="ignore"):
        for doubling in range(_DOUBLINGS):
            later = root @ step
            if not np.abs(later).max() < _LARGEST:
                break
            root, step = np.asarray(np.linalg.qr(np.vstack([root, later]), mode="r")), step @ step
            left, whole = (np.linalg.norm(part @ pulse, axis=0) for part in (later, root))
            if 2**doubling > d and (left <= _DECAYED * whole)[chosen].all():
                units = np.linalg.norm(root[:, :free], axis=0)
                of_w, of_rest = np.hsplit(root @ step, [free])
                best = np.linalg.lstsq(of_w / units, -of_rest, rcond=_DECAYED / 100)[0]
                return root[moved, free:], np.eye(m)[:, chosen] / units @ best
    raise ValueError(
        "feedback does not stabilise the nominal model, so nothing settles under it; "
        "pass feedback=True, or a gain for u = -gain z from robust_lqr"
    )
