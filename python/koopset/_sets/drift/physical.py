"""Physical errors of a plant [A B], as factors on its entries in continuous time.

A mass that is off scales a row, and a gain or a stiffness scales a column. Such errors are free of
units and of the sample time, and keep a zero where it is. They need coordinates in which the
entries are like physical rates and couplings. Where those are unknown, a staircase form stands in.
"""

from typing import Any

import numpy as np

from ..._linear.gramians import factor
from ..._linear.rates import Generator
from ..._linear.riccati import radii

_DECAY = 1 / 2000  # a step, added to every mode so that an integrator has a Gramian
_DISTINCT = 1e4  # the largest condition number of a change of basis
# The spectral radius of |A| over that of A is near 1 in physical coordinates, and 2 once rotated.
_MIXED, _STRONGLY_MIXED = 1.5, 4
_STILL = 1e-3  # a step, added to the fastest rate so that a chain of integrators has one


def scaling_change(
    plant: np.ndarray, basis: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The change of [A B] for each of a stack of factors that act in the coordinates ``basis``."""
    order, inside = len(plant), _in_basis(plant, basis)
    change = basis @ (Generator(inside).scaled(rows, columns) - inside)
    change[:, :, :order] = change[:, :, :order] @ np.linalg.inv(basis)
    return change


def physical_basis(plant: np.ndarray, readout: np.ndarray) -> np.ndarray:
    """The outputs ``readout @ x`` if they are fit to be the state, and else a staircase."""
    if len(readout) != len(plant) or np.linalg.cond(readout) > _DISTINCT:
        return staircase(plant)
    outputs = np.linalg.inv(readout)
    return outputs @ _unmixed(_in_basis(plant, outputs))


def _unmixed(plant: np.ndarray) -> np.ndarray:
    """The identity, unless the coordinates mix the physical ones.

    In a mixture, large entries cancel, and an error in each would make a plant of another kind.
    Then a staircase serves. Without a sound one, a strong mixture gets the Schur basis, in which
    nothing cancels.
    """
    from scipy.linalg import schur

    order = len(plant)
    rates = Generator(plant).matrix[:order, :order]
    reach, fastest = radii(np.abs(rates)), radii(rates) + _STILL
    if reach <= _MIXED * fastest:
        return np.eye(order)
    if plant[:, order:].any() and np.linalg.cond(basis := staircase(plant)) < _DISTINCT:
        return basis
    return np.eye(order) if reach < _STRONGLY_MIXED * fastest else schur(rates)[1]


def _in_basis(plant: np.ndarray, basis: np.ndarray) -> np.ndarray:
    order = len(plant)
    return np.linalg.solve(basis, np.hstack([plant[:, :order] @ basis, plant[:, order:]]))


def staircase(plant: np.ndarray) -> np.ndarray:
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
    from scipy.linalg import solve_continuous_lyapunov

    into, back = split_off(a, "lhp")
    forward = back @ into @ b
    return solve_continuous_lyapunov(a, (b - forward) @ (b - forward).T - forward @ forward.T)


def split_off(matrix: np.ndarray, kept: Any) -> tuple[np.ndarray, np.ndarray]:
    """The maps into and out of some modes' subspace, of which the first is blind to the others.

    ``kept`` chooses the modes, as ``sort`` does for SciPy's Schur form.
    """
    from scipy.linalg import schur, solve_sylvester

    triangle, basis, order = schur(matrix, sort=kept)
    into = np.eye(order, len(matrix))
    if 0 < order < len(matrix):
        own, other = triangle[:order, :order], triangle[order:, order:]
        into[:, order:] = solve_sylvester(own, -other, triangle[:order, order:])
    return into @ basis.T, basis[:, :order]
