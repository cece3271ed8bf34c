"""Offset-free control: each scenario blames its own recent errors on a constant disturbance.

Let z̄, z̄⁺ and ū be running means of the observables, of their successors and of the input. The mean
one-step error of a scenario is z̄⁺ − K z̄ − B ū, and adding it to the dynamics gives

    z⁺ − z̄ = K (z − z̄) + B (u − ū) + (z̄⁺ − z̄).

So every scenario predicts from the same origin, with the same drift. Once the plant rests, all of
them predict that it stays there, and a plan to stay costs nothing only at the reference.
"""

from dataclasses import dataclass

import numpy as np

from ..._models.model import KoopmanModel
from .._signals import Start

_ROUNDING = 1e-12
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Origin:
    """The running means. All zeros is no disturbance, in every scenario."""

    z: np.ndarray
    drift: np.ndarray
    input: np.ndarray
    state: np.ndarray

    @classmethod
    def zero(cls, model: KoopmanModel) -> "Origin":
        d = len(model.operator)
        return cls(np.zeros(d), np.zeros(d), np.zeros(model.n_inputs), model.output_offset)

    def after(self, last: Start, now: Start, rate: float) -> "Origin":
        """The means with one more step of the plant in them."""
        return Origin(
            self.z + rate * (last.z - self.z),
            self.drift + rate * (now.z - last.z - self.drift),
            self.input + rate * (now.previous - self.input),
            self.state + rate * (last.window[-1] - self.state),
        )


class SteadyInput:
    """The input that holds the nominal model nearest to a target, all measured from the origin.

    The input weight counts from there. Where several inputs would do, it is the one nearest to
    the origin's, so that another input takes over from one that has met its bound.
    """

    def __init__(
        self, model: KoopmanModel, state: np.ndarray, effort: np.ndarray, chosen: np.ndarray
    ) -> None:
        from scipy.linalg import matrix_balance

        assert model.input_matrix is not None
        k, b, outputs = model.operator, model.input_matrix, state @ model.lifting.decoder
        d, m = b.shape
        edges = np.cumsum([d, d, m, state.shape[1]])
        z, drift, known, target = np.split(np.eye(edges[-1]), edges[:-1])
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
        inputs = np.zeros((m, edges[-1]))
        inputs[chosen] = steady[len(b) :]
        self.of_start, self.of_known, self.of_target = np.split(inputs.T, edges[1:-1])

    def __call__(self, start: np.ndarray, known: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(steps, inputs), from z and the drift, and each step's disturbances and target."""
        return start @ self.of_start + known @ self.of_known + targets @ self.of_target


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
