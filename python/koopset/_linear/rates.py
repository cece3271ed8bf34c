"""A sampled plant in continuous time, where physical errors act."""

import numpy as np

FASTEST = 0.02  # a mode that decays by more in a step has no rate worth the name
_ROOTS = 6  # they bring every eigenvalue from FASTEST up within 8% of 1


def has_rate(real: float, imaginary: float) -> bool:
    """Whether an eigenvalue is that of a mode in continuous time."""
    return real > FASTEST or (imaginary != 0 and abs(complex(real, imaginary)) > FASTEST)


class Generator:
    """The continuous-time matrix whose exponential is [[K, B], [0, 1]]."""

    def __init__(self, plant: np.ndarray) -> None:
        from scipy.linalg import schur

        size, width = plant.shape
        # A mode with no real logarithm is replaced by a fast one, and the difference added back.
        triangle, basis, good = schur(plant[:, :size], sort=has_rate)
        triangle[good:, good:] = FASTEST * np.eye(size - good)
        held = np.eye(width)
        held[:size] = np.hstack([basis @ triangle @ basis.T, plant[:, size:]])
        self.matrix = logarithm(held)
        self.matrix[size:] = 0
        self.plant = plant

    def scaled(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The plants for a stack of factors on the rows, and one on the columns."""
        from scipy.linalg import expm

        left = np.pad(left, ((0, 0), (0, len(self.matrix) - len(self.plant))))
        change = expm(left[:, :, None] * self.matrix * right[:, None]) - expm(self.matrix)
        return self.plant + change[:, : len(self.plant)]


def logarithm(matrix: np.ndarray) -> np.ndarray:
    """The principal logarithm of a matrix with no eigenvalue at 0 or on the negative axis.

    By square roots and Gregory's series, since SciPy's draws from NumPy's global random state.
    """
    from scipy.linalg import sqrtm

    for _ in range(_ROOTS):
        matrix = sqrtm(matrix).real
    one = np.eye(len(matrix))
    small = np.linalg.solve(matrix + one, matrix - one)
    return 2.0 ** (_ROOTS + 1) * np.sum(
        [np.linalg.matrix_power(small, k) / k for k in (1, 3, 5, 7, 9)], axis=0
    )
