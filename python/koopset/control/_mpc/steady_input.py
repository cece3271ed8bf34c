"""The input that holds a linear forecast nearest to a target."""

import numpy as np

from ..._linear.system import signals
from ..._models.model import KoopmanModel

_ROUNDING = 1e-12
_RANK_TOLERANCE = 1e-10


def steady_input(
    model: KoopmanModel, state: np.ndarray, effort: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """The map from [z; a constant drift of z; the measured disturbances; the target] to that input.

    Where several inputs would do, it is the cheapest. All are measured from their running means, so
    another input takes over from one that has met its bound.
    """
    from scipy.linalg import matrix_balance

    assert model.input_matrix is not None
    k, b, outputs = model.operator, model.input_matrix, state @ model.lifting.decoder
    d, m = b.shape
    z, drift, known, target = signals(d, d, m, state.shape[1])
    leak, push = np.eye(d) - k, drift + b @ known
    held = (np.abs(np.hstack([leak, b])) <= _ROUNDING).all(axis=1)
    leak[held], push[held] = np.eye(d)[held], z[held]

    # What the cost never sees need not come to rest, such as a position under speed control.
    seen = outputs.any(axis=0)
    for _ in range(d):
        seen = seen | k[seen].any(axis=0)
    leak, push = leak[seen][:, seen], push[seen]
    b, outputs = b[seen][:, chosen], outputs[:, seen]

    # Balanced, so that a decision on rank does not depend on units.
    loop = np.block(
        [[leak, np.abs(b).sum(axis=1)[:, None]], [np.abs(outputs).sum(axis=0), np.zeros(1)]]
    )
    np.fill_diagonal(loop, 0)
    z_units = matrix_balance(loop, permute=False, separate=True)[1][0][:-1]
    reach = np.linalg.norm(b / z_units[:, None], axis=0)
    units = np.concatenate([z_units, 1 / np.where(reach > 0, reach, 1)])
    steady = units[:, None] * _in_turn(
        (np.hstack([leak, -b]) * units / z_units[:, None], push / z_units[:, None]),
        (np.pad(outputs, ((0, 0), (0, b.shape[1]))) * units, state @ target),
        (np.pad(effort[:, chosen], ((0, 0), (len(b), 0))) * units, np.zeros((1, 1))),
    )
    return np.eye(m)[:, chosen] @ steady[len(b) :]


def _in_turn(*systems: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Solves each A x = b by least squares, within the freedom that the ones before it leave."""
    free = np.eye(systems[0][0].shape[1])
    x = np.zeros((len(free), systems[0][1].shape[1]))
    for a, b in systems:
        if a.size and free.size:
            left, values, right = np.linalg.svd(a @ free)
            rank = np.count_nonzero(values > _RANK_TOLERANCE * np.linalg.norm(a))
            x = x + free @ right[:rank].T @ ((left[:, :rank] / values[:rank]).T @ (b - a @ x))
            free = free @ right[rank:].T
    return x
