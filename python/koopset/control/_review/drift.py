"""A drift of another kind than the designs draw, so that none has been tuned to it.

The designs move a plant's clock and its gains as a whole. Here each resonance moves on its own as
well, and each actuator's gain differs between slow and fast signals, which shifts its phase.
"""

import numpy as np

from ..._linear.system import LinearSystem

# Standard deviations of logarithms, like those of parts that are each off by up to a fifth.
_CLOCK, _RESONANCE, _ACTUATOR = 0.07, 0.04, 0.15
_RESONANT = 0.2  # the largest damping ratio
_APART = 1.15  # closer frequencies move together, since their modes may nearly cancel
_CORNER = 10  # an actuator's gain changes within this factor of the loop's weakest frequency


def drifted(plant: LinearSystem, weakest: float, count: int, seed: int) -> LinearSystem:
    """A stack of plants. ``weakest`` is in radians a step."""
    random = np.random.default_rng(seed)
    a, b = _with_resonances_moved(plant, count, random)
    a, b = _retimed(a, b, np.exp(_CLOCK * random.standard_normal((count, 1, 1))))

    # Each input passes through fast + (slow − fast) (1 − p) / (z − p).
    inputs = b.shape[2]
    slow, fast = np.exp(_ACTUATOR * random.standard_normal((2, count, 1, inputs)))
    pole = np.exp(-weakest * _CORNER ** random.uniform(-1, 1, (count, 1, inputs)))
    c, own = np.broadcast_to(plant.c, (count, *plant.c.shape)), np.eye(inputs)
    return LinearSystem(
        np.block([[a, b * (slow - fast)], [np.zeros((count, inputs, len(plant.a))), pole * own]]),
        np.concatenate([b * fast, (1 - pole) * own], axis=1),
        np.concatenate([c, plant.d * (slow - fast)], axis=2),
        plant.d * fast,
        plant.dt,
    )


def _with_resonances_moved(
    plant: LinearSystem, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As by a change of stiffness: r / (s² + ω²) keeps its r, so the plant keeps its roll-off."""
    from scipy.linalg import eig

    poles, left, right = eig(plant.a, left=True)
    rates = np.log(np.where(poles == 0, 1, poles))
    modes = np.flatnonzero((np.abs(rates.real) < _RESONANT * rates.imag) & (poles.imag > 1e-3))
    modes = modes[np.argsort(rates.imag[modes])]
    right, left = right[:, modes], left[:, modes].conj().T
    left = np.linalg.lstsq(left @ right, left, rcond=None)[0]
    groups = np.cumsum(np.diff(np.log(rates.imag[modes]), prepend=np.inf) > np.log(_APART))
    factors = np.exp(_RESONANCE * random.standard_normal((count, 1, len(modes))))[..., groups]

    def of_modes(values: np.ndarray) -> np.ndarray:
        return 2 * (right * values @ left).real

    a = plant.a + of_modes(np.exp(rates[modes] * factors) - poles[modes])
    return a, plant.b + of_modes(1 / factors - 1) @ plant.b


def _retimed(a: np.ndarray, b: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scales the bilinear rates (A − 1) (A + 1)⁻¹ by k, and keeps the steady gain."""
    one = np.eye(a.shape[1])
    both = np.concatenate([(1 - k) * one + (1 + k) * a, 2 * k * b], axis=2)
    both = np.linalg.solve((1 + k) * one + (1 - k) * a, both)
    return both[..., : len(one)], both[..., len(one) :]
