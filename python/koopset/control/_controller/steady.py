"""The plant as a controller meets it, with the controller's memory, and where it can rest."""

import numpy as np

from ..._linear.riccati import balancing, radii
from ..._linear.system import LinearSystem, joined, signals
from ..._models.linearisation import linearise
from ..._models.model import KoopmanModel
from .._cost import Roots

Point = tuple[np.ndarray, np.ndarray]  # outputs and inputs

_RANK = 1e-9  # a smaller singular value in balanced units is rounding
# Tuned on a pendulum that starts leaning, and on a reactor that starts far from its log.
_RECALL, _PACE = 0.9, 10


def with_memory(plants: np.ndarray, summed: np.ndarray, remembered: np.ndarray) -> np.ndarray:
    """[A B] on z, as [A B] on [z; the sums of ``summed`` z; the last of the masked inputs]."""
    z, sums, _, u = signals(plants.shape[-2], len(summed), remembered.sum(), len(remembered))
    return joined(plants @ joined(z, u), sums + summed @ z, u[remembered])


def stepped(model: KoopmanModel, plants: np.ndarray | None = None) -> LinearSystem:
    """The model, or a stack of [K B], from the result of `step` to the next reading.

    Under feedthrough u_t has acted on y_t before a controller can read it. So u_t joins the state,
    and the input is u_{t+1}. The system is always strictly proper.
    """
    system = linearise(model, plants)
    if not model.feedthrough:
        return system
    x, u = signals(system.order, system.inputs)
    a = joined(system.a @ x + system.b @ u, 0 * u)
    return LinearSystem(a, u.T, system.c @ x + system.d @ u, 0 * system.d, system.dt)


def delayed(controller: LinearSystem, feedthrough: bool) -> LinearSystem:
    """A controller of the `stepped` plant in true time, where under feedthrough it acts next."""
    if not feedthrough:
        return controller
    x, u = signals(controller.order, controller.outputs)
    a, b = joined(controller.a, controller.c) @ x, joined(controller.b, controller.d)
    return LinearSystem(a, b, u, 0 * controller.d, controller.dt)


def forgetting(a: np.ndarray, slowest: float = _RECALL) -> float:
    """The decay of what a start assumes. It is over before an unstable plant has fallen far."""
    return min(slowest, max(radii(a), 1) ** -_PACE)


def steady_states(
    plant: np.ndarray, output: np.ndarray, roots: Roots, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a reference r and disturbances d, [A B] is to rest at [x; u] = slope [r; d].

    The equilibria are ``forced`` d + ``free`` α. Least squares on the weighted output error fixes
    the part of α that the cost sees, and least squares on the input fixes the rest. Any columns of
    B beyond the model's inputs are further disturbances.

    Returns the slope, and the map from y − r to the weighted errors that a steady input can remove.
    """
    size, width = plant.shape
    x, u, _ = signals(size, len(chosen), width - size - len(chosen))
    seen, effort, own = roots.state @ output @ x, roots.input @ u, joined(x, u[chosen]).any(axis=0)
    scale = balancing(plant, seen.T @ seen + effort.T @ effort)
    drift = (plant - x) / scale[:size, None]
    left, values, right = np.linalg.svd((drift * scale)[:, own])
    solved, free = np.hsplit(np.diag(scale)[:, own] @ right.T, [size])
    forced = (np.eye(width) - solved / values @ left.T @ drift)[:, ~own]

    left, values, right = np.linalg.svd(seen @ free, len(seen) < len(free.T))
    rank = np.count_nonzero(values > _RANK * np.linalg.norm(seen * scale))
    errors = left[:, :rank].T @ roots.state
    steered, idle = free @ right[:rank].T / values[:rank] @ errors, free @ right[rank:].T
    slope = np.hstack([steered, forced - steered @ output @ forced[:size]])
    effort = joined(effort, np.diag(_RANK / scale))
    return slope - idle @ np.linalg.pinv(effort @ idle) @ effort @ slope, errors
