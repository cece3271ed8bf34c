"""The plant as a controller meets it, and where that plant can rest."""

from dataclasses import dataclass

import numpy as np

from ..._linear.riccati import balancing, radii
from ..._linear.system import LinearSystem
from .._cost import Roots

_RANK = 1e-9  # a smaller singular value in balanced units is rounding
# Tuned on a pendulum that starts leaning, and on a reactor that starts far from its log.
_RECALL, _PACE = 0.9, 10


def stepped(system: LinearSystem, feedthrough: bool) -> LinearSystem:
    """The strictly proper system from the result of `step` to the next reading.

    Under feedthrough u_t has acted on y_t before a controller can read it. So u_t joins the state,
    and the input is u_{t+1}.
    """
    if not feedthrough:
        return system
    stack, (size, inputs) = system.b.shape[:-2], system.b.shape[-2:]
    a = np.zeros((*stack, size + inputs, size + inputs))
    a[..., :size, :size], a[..., :size, size:] = system.a, system.b
    b = np.tile(np.eye(size + inputs, inputs, -size), (*stack, 1, 1))
    c = np.concatenate([system.c, system.d], axis=-1)
    return LinearSystem(a, b, c, np.zeros_like(system.d), system.dt)


def delayed(controller: LinearSystem, feedthrough: bool) -> LinearSystem:
    """A controller of the `stepped` plant in true time, where under feedthrough it acts next."""
    if not feedthrough:
        return controller
    inputs, size = controller.c.shape
    a = np.pad(np.vstack([controller.a, controller.c]), ((0, 0), (0, inputs)))
    b, c = np.vstack([controller.b, controller.d]), np.eye(inputs, size + inputs, size)
    return LinearSystem(a, b, c, np.zeros_like(controller.d), controller.dt)


def forgetting(a: np.ndarray, slowest: float = _RECALL) -> float:
    """The decay of what a start assumes. It is over before an unstable plant has fallen far."""
    return min(slowest, max(radii(a), 1) ** -_PACE)


@dataclass(frozen=True, eq=False)
class SteadyStates:
    """For a reference r and disturbances d, the plant is to rest at [x; u] = slope [r; d]."""

    slope: np.ndarray
    errors: np.ndarray  # maps y − r to the weighted parts of it that a steady input can remove


def steady_states(plant: LinearSystem, roots: Roots, chosen: np.ndarray) -> SteadyStates:
    """Of the equilibria, those of least state cost, and of these the cheapest in input.

    The equilibria are ``forced`` d + ``free`` α. Least squares on the weighted output error fixes
    the part of α that the cost sees, and least squares on the input fixes the rest.
    """
    from scipy.linalg import block_diag

    size, seen = len(plant.a), roots.state @ plant.c
    whole = np.hstack([plant.a, plant.b])
    scale = balancing(whole, block_diag(seen.T @ seen, roots.input.T @ roots.input))
    own = np.append(np.ones(size, dtype=bool), chosen)
    drift = (whole - np.eye(*whole.shape)) / scale[:size, None]
    left, values, right = np.linalg.svd(drift[:, own] * scale[own])
    basis = np.diag(scale)[:, own] @ right.T
    forced = np.eye(len(own))[:, ~own] - basis[:, :size] / values @ left.T @ drift[:, ~own]
    free = basis[:, size:]

    left, values, right = np.linalg.svd(seen @ free[:size], len(seen) < len(free.T))
    rank = np.count_nonzero(values > _RANK * np.linalg.norm(seen * scale[:size]))
    errors = (roots.state.T @ left[:, :rank]).T
    steered, idle = free @ right[:rank].T / values[:rank], free @ right[rank:].T
    slope = np.hstack([steered @ errors, forced - steered @ errors @ plant.c @ forced[:size]])
    effort = np.vstack([roots.input @ np.eye(len(own))[size:], _RANK * np.diag(1 / scale)])
    if idle.size:
        slope -= idle @ np.linalg.pinv(effort @ idle) @ effort @ slope
    return SteadyStates(slope, errors)
