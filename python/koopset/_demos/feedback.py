"""Position the far end of a row of masses, whose real masses and springs are not the model's."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .. import control
from .._models.model import KoopmanModel
from ..plot._feedback import poles, set_point_response

_MASSES, _DT, _MISMATCH, _PLANTS = 4, 0.3, 0.25, 200
_COST = control.Cost(state=np.eye(2 * _MASSES)[_MASSES - 1], input=0.02)


def _row_of_masses(masses: np.ndarray, springs: np.ndarray) -> KoopmanModel:
    """Tied to a wall and lightly damped, with the force on the first mass."""
    from scipy.linalg import expm

    n = len(masses)
    links = np.eye(n) - np.eye(n, k=-1)
    forces = np.hstack([-links.T * springs @ links, -0.02 * links.T @ links, np.eye(n, 1)])
    rates = np.vstack([np.eye(n, 2 * n + 1, n), forces / masses[:, None], np.zeros(2 * n + 1)])
    held = expm(rates * _DT)[:-1]
    names = [f"{kind} {k + 1}" for kind in ("position", "speed") for k in range(n)]
    return KoopmanModel(held[:, :-1], held[:, -1], dt=_DT, state_names=tuple(names))


def run(out: Path, seed: int) -> None:
    factors = np.random.default_rng(seed).uniform(-1, 1, (_PLANTS, 2, _MASSES))
    plants = [_row_of_masses(*pair) for pair in 1 + _MISMATCH * factors]
    model = _row_of_masses(*np.ones((2, _MASSES)))
    feedback = control.robust_lqr(model, _COST, validation=plants, seed=seed)
    print(
        f"A row of {_MASSES} masses, pushed at one end and positioned at the other. The design "
        f"sees one model.\nIt is judged on {_PLANTS} plants whose masses and springs are up to "
        f"{_MISMATCH:.0%} off.\n\n{feedback}\n"
    )
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    poles(feedback, left)
    set_point_response(feedback, right, steps=200)
    figure.savefig(out / "feedback.png", dpi=110)
    print(f"Wrote {out / 'feedback.png'}\n")
