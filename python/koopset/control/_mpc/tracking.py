"""A plan's cost as a sum of squares of its predicted path, and of what follows the horizon."""

from typing import Any

import numpy as np

from ..._models.model import KoopmanModel
from .._cost import Roots
from .prediction import LARGEST

_DOUBLINGS = 18
_DECAYED = 1e-4  # the share of a pulse's √cost that the tail leaves out


class Tracking:
    """If it ``settles`` under a ``gain``, the cost goes on past the horizon: see `_tail`.

    The weights act on what the model's decoder gives, which under a rank is its components.
    """

    def __init__(
        self,
        model: KoopmanModel,
        horizon: int,
        roots: Roots,
        chosen: np.ndarray,
        gain: np.ndarray | None,
        settles: bool,
    ) -> None:
        from scipy import sparse
        from scipy.linalg import block_diag

        self.roots, self.basis, self.state, terminal = roots, None, roots.state, roots.terminal
        if model.reduction:
            self.basis = model.reduction.basis
            self.state, terminal = roots.state @ self.basis, roots.terminal @ self.basis
            self.nearest = np.linalg.pinv(self.state) @ roots.state
            self.nearest_last = np.linalg.pinv(terminal) @ roots.terminal
            self.state, terminal = _triangle(self.state), _triangle(terminal)
        d, m, p = len(model.operator), model.n_inputs, self.state.shape[1]
        tail = np.empty((0, 2 * d + 3 * m + p))
        self.feedforward = None
        if gain is not None:
            stage = block_diag(self.state, roots.input)
            root, self.feedforward = _tail(model, stage, roots.rate, chosen, gain)
            tail = root if settles else tail
        self.last, *of_tail = np.split(tail, np.cumsum([d, m, d, m, p]), axis=1)
        last_input, drift, known, last_target, last_resting = of_tail

        steps, first, final = (
            sparse.eye(horizon),
            np.eye(horizon, 1),
            np.eye(1, horizon, horizon - 1),
        )
        states = sparse.block_diag([self.state] * (horizon - 1) + [terminal])
        inputs, changes = sparse.kron(steps, roots.input), steps - sparse.eye(horizon, k=-1)
        # The terms are of_paths @ paths − of_goal @ goal, with the goal as `aims` joins it.
        self.of_paths = _blocks(
            [None, states, None],
            [None, None, inputs],
            [None, None, sparse.kron(changes, roots.rate)],
            [np.eye(len(tail)), None, np.kron(final, last_input)],
        )
        self.of_goal = _blocks(
            [states, None, None, None],
            [None, inputs, None, None],
            [None, None, np.kron(first, roots.rate), None],
            [
                -np.kron(final, last_target),
                -np.kron(final, last_resting),
                None,
                -np.c_[drift, known],
            ],
        )

    def components(self, errors: np.ndarray) -> np.ndarray:
        """The nearest that the model can come to a series of states, by the weights."""
        if self.basis is None:
            return errors
        return np.vstack([errors[:-1] @ self.nearest.T, errors[-1:] @ self.nearest_last.T])

    def unreachable(self, errors: np.ndarray) -> float:
        """The cost of what `components` leaves out."""
        if self.basis is None:
            return 0.0
        rest = errors - self.components(errors) @ self.basis.T
        inputs = np.zeros(self.roots.input.shape[1])
        return float(self.roots.total(rest, inputs, inputs))

    def gain_alone(
        self, z: np.ndarray, drift: np.ndarray, known: np.ndarray, *targets: np.ndarray
    ) -> np.ndarray:
        """The drives under which the gain alone would settle at each step's targets."""
        if self.feedforward is None:
            return known
        fixed = np.concatenate([z, np.zeros(known.shape[1]), drift])
        rows = np.hstack([np.tile(fixed, (len(known), 1)), known, *targets])
        return known + rows @ self.feedforward.T

    def aims(
        self,
        targets: np.ndarray,
        resting: np.ndarray,
        previous: np.ndarray,
        drift: np.ndarray,
        known: np.ndarray,
    ) -> np.ndarray:
        """What the terms are measured from. Past the horizon, each series holds its last row."""
        goal = np.concatenate([targets, resting, previous, drift, known[-1]], axis=None)
        return self.of_goal @ goal


def _triangle(root: np.ndarray) -> np.ndarray:
    """A root of the same weight with no more rows than columns."""
    return np.asarray(np.linalg.qr(root, mode="r"))


def _blocks(*rows: list[Any]) -> Any:
    from scipy import sparse

    blocks = [[None if part is None else sparse.coo_matrix(part) for part in row] for row in rows]
    matrix = sparse.bmat(blocks, format="csr")
    matrix.eliminate_zeros()
    return matrix


def _tail(
    model: KoopmanModel, stage: np.ndarray, rate: np.ndarray, chosen: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A root of the nominal's cost under u = w − gain z, at the best constant w, until it settles.
    And the w that costs least once it has.

    Their columns are z, the last input, the drift, the disturbances and the targets. A finite sum,
    unlike a Lyapunov equation, is defined with a constant observable and at any reference.
    """
    assert model.input_matrix is not None
    d, m = model.input_matrix.shape
    edges = np.cumsum([chosen.sum(), d, m, d, m, stage.shape[1]])
    step = np.eye(edges[-1])
    w, z, before, drift, known, targets = np.split(step.copy(), edges[:-1])
    u = np.eye(m)[:, chosen] @ w + known - gain @ z
    after = model.operator @ z + model.input_matrix @ u + drift
    step[edges[0] : edges[2]] = np.vstack([after, u])
    errors = np.vstack([model.lifting.decoder @ after, u]) - targets
    root, pulse = np.vstack([stage @ errors, rate @ (u - before)]), z.T @ model.input_matrix

    with np.errstate(over="ignore", invalid="ignore"):
        for doubling in range(_DOUBLINGS):
            later = root @ step
            if not np.abs(later).max() < LARGEST:
                break
            root, step = _triangle(np.vstack([root, later])), step @ step
            left, whole = (np.linalg.norm(part @ pulse, axis=0) for part in (later, root))
            if 2**doubling > d and (left <= _DECAYED * whole)[chosen].all():
                units = np.linalg.norm(root[:, : edges[0]], axis=0)
                of_w, of_rest = np.hsplit(root @ step, edges[:1])
                best = np.linalg.lstsq(of_w / units, -of_rest, rcond=_DECAYED / 100)[0]
                return root[edges[0] : edges[2], edges[0] :], np.eye(m)[:, chosen] / units @ best
    raise ValueError(
        "feedback does not stabilise the nominal model, so nothing settles under it; "
        "pass feedback=True, or a gain for u = -gain z from robust_lqr"
    )
