"""Coordinates in which a plant's entries are like physical rates and couplings."""

import numpy as np

from ._rates import Generator
from ._riccati import factor

_DECAY = 1 / 2000  # a step, added to every mode so that an integrator has a Gramian
_DISTINCT = 1e3  # the condition number up to which the outputs can serve as the state


def physical_form(plant: np.ndarray, readout: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[A B] and C, with the outputs as the state if they determine it, and else as a ladder."""
    order = len(plant)
    measured = len(readout) == order and np.linalg.cond(readout) < _DISTINCT
    basis = np.linalg.inv(readout) if measured else _ladder(plant)
    moved = np.hstack([plant[:, :order] @ basis, plant[:, order:]])
    return np.linalg.solve(basis, moved), readout @ basis


def _ladder(plant: np.ndarray) -> np.ndarray:
    """The basis in which the inputs drive the first states, and each state the next.

    That is the Hessenberg form under a unit controllability Gramian. For a lightly damped plant
    it is a chain of masses and springs.
    """
    order, inputs = len(plant), plant.shape[1] - len(plant)
    a, b = np.hsplit(Generator(plant).matrix[:order], [order])
    root = factor(_two_sided_gramian(a - _DECAY * np.eye(order), b))
    a, b = np.linalg.solve(root, a @ root), np.linalg.solve(root, b)
    basis = np.empty((order, 0))
    for k in range(order):
        driven = b[:, k] if k < inputs else a @ basis[:, k - inputs]
        basis = np.linalg.qr(np.column_stack([basis, driven]))[0]
    return root @ basis


def _two_sided_gramian(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The Gramian of the stable modes forward in time, plus that of the others backward."""
    from scipy.linalg import schur, solve_continuous_lyapunov, solve_sylvester

    triangle, basis, stable = schur(a, sort="lhp")
    projector = np.diag(np.arange(len(a)) < stable) * 1.0
    if 0 < stable < len(a):
        decaying, growing = triangle[:stable, :stable], triangle[stable:, stable:]
        projector[:stable, stable:] = solve_sylvester(
            decaying, -growing, triangle[:stable, stable:]
        )
    forward = basis @ projector @ basis.T @ b
    return solve_continuous_lyapunov(a, (b - forward) @ (b - forward).T - forward @ forward.T)
