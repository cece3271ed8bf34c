"""Errors of a plant whose state is hidden, so that its coordinates mean nothing.

What is left to vary is what no basis changes: the clock, which moves all modes together, the gain
of each actuator and each sensor, and each dead time. With several inputs a controller can also lean
on the shapes of the modes, so there the rates and couplings of a staircase form vary too.
"""

import numpy as np

from ..._linear.gramians import factor
from .moving import MovingPart
from .physical import scaling_change, staircase

# The standard deviations of logarithms, in units of the spread. Tuned on TUNING of bench/plants.py.
_CLOCK, _ACTUATOR, _SENSOR, _DEAD_TIME, _COUPLING = 2 / 3, 5 / 3, 1, 1, 2 / 3
_LEAST_SCATTER = 1e-12
_ALIKE = 0.05  # sensors that differ by less, in shares of their signals, share a gain


def hidden_change(
    part: MovingPart, centres: np.ndarray, count: int, spread: float, random: np.random.Generator
) -> np.ndarray:
    """Changes of the hidden states' rows of the plant, about each of ``centres`` in turn.

    Both are in units of ``part.sizes``.
    """

    def factors(share: float, width: int) -> np.ndarray:
        return np.exp(share * spread * random.standard_normal((count, width)))

    (order, width), taps = centres.shape[1:], part.taps
    inputs, basis = taps.shape[1], np.eye(order)
    rows, columns = factors(_CLOCK, 1) * np.ones(order), np.ones((count, width))
    columns[:, taps] = factors(_ACTUATOR, inputs)[:, None]
    if inputs > 1 and (pushes := centres[0][:, taps].sum(axis=1)).any():
        basis = staircase(np.hstack([centres[0, :, :order], pushes]))
        rows, columns[:, :order] = rows * factors(_COUPLING, order), factors(_COUPLING, order)
    plants = np.empty((count, order, width))
    for k, centre in enumerate(centres):
        turn = slice(k, None, len(centres))
        plants[turn] = centre + scaling_change(centre, basis, rows[turn], columns[turn])

    # A delay that is longer by δ steps is to first order z⁻ᵏ (1 − δ (z − 1)).
    ages = (np.arange(len(taps)) - part.model.feedthrough).clip(0)[:, None]
    late = plants[:, :, taps] * ages * (factors(_DEAD_TIME, inputs) - 1)[:, None, None]
    plants[:, :, taps] += late - np.roll(late, -1, axis=2)

    if part.model.n_states > 1:
        into = _sensor_basis(part, factors(_SENSOR, part.model.lifting.states), order)
        plants = into @ plants
        plants[:, :, :order] = plants[:, :, :order] @ np.linalg.inv(into)
    return plants - centres[np.arange(count) % len(centres)]


def _sensor_basis(part: MovingPart, gains: np.ndarray, order: int) -> np.ndarray:
    """T with C T = diag(gains) C. The members of a set share C, so the state becomes T x."""
    moves = part.scatter[:order] / part.sizes[:order, None]
    root = factor(moves @ moves.T + _LEAST_SCATTER * np.eye(order))
    c = part.model.lifting.decoder[:, :order] * part.sizes[:order]
    c = c / np.linalg.norm(c @ root, axis=1, keepdims=True).clip(1e-300)
    return np.eye(order) + root @ np.linalg.pinv(c @ root, _ALIKE) @ ((gains - 1)[:, :, None] * c)
