"""Plants whose physical parameters are off: each rate and each coupling times a factor.

A mass that is off scales a row of the continuous-time [A B], and a gain or a stiffness scales a
column. Such errors are free of units and of the sample time, and keep a zero where it is.
"""

import numpy as np

_FASTEST = 0.02  # a mode that decays by more in a step has no rate worth the name
_ROOTS = 6


def has_rate(real: float, imaginary: float) -> bool:
    """Whether an eigenvalue is that of a mode in continuous time."""
    return real > _FASTEST or (imaginary != 0 and abs(complex(real, imaginary)) > _FASTEST)


class Generator:
    """The continuous-time matrix whose exponential is [[K, B], [0, 1]]."""

    def __init__(self, plant: np.ndarray) -> None:
        from scipy.linalg import schur

        size, width = plant.shape
        # A mode with no real logarithm is replaced by a fast one, and the difference added back.
        triangle, basis, good = schur(plant[:, :size], sort=has_rate)
        triangle[good:, good:] = _FASTEST * np.eye(size - good)
        held = np.eye(width)
        held[:size] = np.hstack([basis @ triangle @ basis.T, plant[:, size:]])
        self.matrix = _logarithm(held)
        self.matrix[size:] = 0
        self.plant = plant

    def scaled(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The plants for a stack of factors on the rows, and one on the columns."""
        from scipy.linalg import expm

        change = expm(left[:, :, None] * self.matrix * right[:, None]) - expm(self.matrix)
        return self.plant + change[:, : len(self.plant)]


def _logarithm(matrix: np.ndarray) -> np.ndarray:
    """By square roots and Gregory's series. SciPy's draws from NumPy's global random state."""
    from scipy.linalg import sqrtm

    for _ in range(_ROOTS):
        matrix = sqrtm(matrix).real
    one = np.eye(len(matrix))
    small = np.linalg.solve(matrix + one, matrix - one)
    return 2.0 ** (_ROOTS + 1) * np.sum(
        [np.linalg.matrix_power(small, k) / k for k in (1, 3, 5, 7)], axis=0
    )
