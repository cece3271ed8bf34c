"""Lyapunov's equation, and the coordinates that its solutions give. All of it takes stacks."""

import numpy as np

_LOST = 1e-12  # of the largest eigenvalue or singular value, below which one is rounding


def gramian(loop: np.ndarray, source: np.ndarray, doublings: int = 40) -> np.ndarray:
    """Σ Aᵗ source Aᵗᵀ over t < 2^doublings, which for a stable A solves X = A X Aᵀ + source.

    Smith's doubling needs coordinates in which A is not far from normal.
    """
    for _ in range(doublings):
        source, loop = source + loop @ source @ loop.swapaxes(-1, -2), loop @ loop
        if np.abs(loop).max(initial=0) < _LOST:
            break
    return source


def responses(loop: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    """[start, A start, A² start, …]. Squaring A would be quicker, but can lose its stability."""
    blocks = [start]
    for _ in range(steps - 1):
        blocks.append(loop @ blocks[-1])
    return np.concatenate(blocks, axis=-1)


def factor(matrix: np.ndarray) -> np.ndarray:
    """An invertible F with F Fᵀ = matrix, whose rows carry the units."""
    spread = np.sqrt(np.einsum("...ii->...i", matrix).clip(1e-300))[..., None]
    values, vectors = np.linalg.eigh(matrix / spread / spread.swapaxes(-1, -2))
    return spread * (vectors * np.sqrt(values.clip(_LOST))[..., None, :]) @ vectors.swapaxes(-1, -2)


def balanced(reach: np.ndarray, sight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Hankel singular values, and the maps into and out of the balanced coordinates.

    The arguments are factors of the controllability and observability Gramians. In the new
    coordinates both Gramians are diag(values), so the leading rows of ``into`` and columns of
    ``back`` truncate the system.
    """
    left, values, right = np.linalg.svd(sight.swapaxes(-1, -2) @ reach, full_matrices=False)
    scale = np.maximum(values, _LOST * values[..., :1] + 1e-300)[..., None, :] ** -0.5
    return values, (sight @ left * scale).swapaxes(-1, -2), reach @ right.swapaxes(-1, -2) * scale
