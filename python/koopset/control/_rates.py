"""Plants whose physical parameters are off: each rate and each coupling times a factor.

A mass that is off scales a row of the continuous-time [A B], and a gain or a stiffness scales a
column. Such errors are free of units and of the sample time, and keep a zero where it is.
"""

import numpy as np

from ._riccati import radii

_FASTEST = 0.02  # a mode that decays by more in a step has no rate worth the name
_ROOTS = 6
_HANKEL = 100  # steps of the impulse response that a realisation is made from
_NEGLIGIBLE = 1e-6  # of the largest Hankel singular value


def sources(plant: np.ndarray) -> np.ndarray:
    """The column of [z; u] that each row of [K B] merely stores, or −1."""
    column = np.abs(plant).argmax(axis=1)
    stores = (np.count_nonzero(plant, axis=1) == 1) & (plant.sum(axis=1) == 1)
    return np.where(stores & (column != np.arange(len(plant))), column, -1)


def varied(
    plant: np.ndarray,
    source: np.ndarray,
    measured: np.ndarray,
    count: int,
    spread: float,
    random: np.random.Generator,
) -> np.ndarray:
    """``count`` variants of [K B], whose coordinates have like sizes."""
    size, width = plant.shape
    plants = np.tile(plant, (count, 1, 1))
    outputs = _histories(source, np.flatnonzero(measured & (source < 0)))
    inputs = _histories(source, np.arange(size, width))
    if len(outputs) > 1:
        rows = outputs[0][:, None, None]
        a, b = _varied_recursion(plant[rows, outputs], plant[rows, inputs], count, spread, random)
        plants[:, rows, outputs], plants[:, rows, inputs] = a, b
    elif len(rows := np.flatnonzero(source < 0)):
        # A stored input acts as a held one, and shares the error of the input that it was.
        order = np.concatenate([rows, np.setdiff1d(np.arange(width), rows)])
        left, right = np.exp(spread * random.standard_normal((2, count, width)))
        right[:, inputs] = right[:, None, size:]
        block = _Generator(plant[np.ix_(rows, order)])
        plants[:, rows[:, None], order] = block.scaled(left[:, order], right[:, order])
    return plants


def _histories(source: np.ndarray, newest: np.ndarray) -> np.ndarray:
    """(lags, channels): the columns ``newest``, and then those that hold their past values."""
    lags = [newest]
    while len(newest) and (stores := source == lags[-1][:, None]).any(axis=1).all():
        lags.append(stores.argmax(axis=1))
    return np.array(lags)


class _Generator:
    """The continuous-time matrix whose exponential is [[K, B], [0, 1]]."""

    def __init__(self, plant: np.ndarray) -> None:
        from scipy.linalg import schur

        def has_rate(real: float, imaginary: float) -> bool:
            return real > _FASTEST or (imaginary != 0 and abs(complex(real, imaginary)) > _FASTEST)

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
    return 2.0 ** (_ROOTS + 1) * sum(np.linalg.matrix_power(small, k) / k for k in (1, 3, 5, 7))


def _varied_recursion(
    a: np.ndarray, b: np.ndarray, count: int, spread: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Variants of y⁺ = Σ a[:, k] y[−k] + Σ b[:, k] u[−k].

    Its coefficients are no physical parameters, so a ladder of the same response is varied.
    """
    (outputs, lags, _), (_, taps, inputs) = a.shape, b.shape
    # Until the dead time is over and the oldest input has acted, the response follows no mode.
    late = max(int(b.any(axis=(0, 2)).argmax()), taps - lags)
    growth = max(1, radii(np.vstack([a.reshape(outputs, -1), np.eye(a[0].size)[:-outputs]])))
    growth *= np.exp(3 / (steps := max(_HANKEL, 2 * lags)))
    response = _impulse_response(a, b, late + 2 * steps, growth)
    plant, readout = _ladder(response[late:], growth, lags * outputs)
    if not (order := len(plant)):
        return np.tile(a, (count, 1, 1, 1)), np.tile(b, (count, 1, 1, 1))

    left, right = np.exp(spread * random.standard_normal((2, count, order + inputs)))
    gains, right[:, order:] = right[:, None, None, order:].copy(), 1
    plants = _Generator(plant).scaled(left, right)
    views = [np.tile(readout * growth**late, (count, 1, 1))]
    for _ in range(lags):
        views.append(views[-1] @ plants[:, :, :order])
    past, flat = np.concatenate(views[-2::-1], axis=1), a.reshape(outputs, -1)
    new_a = flat + (views[-1] - flat @ past) @ np.linalg.pinv(past, 1e-13)
    new_a = new_a.reshape(count, *a.shape)

    early = [np.tile(response[t] * growth**t, (count, 1, 1)) for t in range(late)]
    pulses = early + [view @ plants[:, :, order:] for view in views[:-1]]
    new_b = np.zeros((count, *b.shape))
    for t, pulse in enumerate(pulses):
        echo = sum(new_a[:, :, k] @ pulses[t - 1 - k] for k in range(min(t, lags)))
        new_b[:, :, min(t, taps - 1)] += pulse - echo  # the last tap keeps the steady gain right
    return new_a, new_b * gains


def _impulse_response(a: np.ndarray, b: np.ndarray, steps: int, growth: float) -> np.ndarray:
    """(steps, outputs, inputs), with step t divided by growthᵗ."""
    lags, taps = a.shape[1], b.shape[1]
    a = a / growth ** np.arange(1, lags + 1)[:, None]
    response = np.zeros((lags + steps, len(a), b.shape[2]))
    response[lags : lags + taps] = (b / growth ** np.arange(taps)[:, None]).transpose(1, 0, 2)
    for t in range(steps):
        response[lags + t] += np.tensordot(a, response[t : t + lags][::-1], 2)
    return response[lags:]


def _ladder(response: np.ndarray, growth: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """[A B] and C of least order, where the inputs drive the first states and each the next.

    It is Ho and Kalman's realisation with a unit controllability Gramian, turned to Hessenberg
    form. For a lightly damped plant that is a chain of masses and springs.
    """
    steps, (outputs, inputs) = len(response) // 2, response.shape[1:]
    blocks = response[np.add.outer(np.arange(steps + 1), np.arange(steps))]
    hankel = blocks.transpose(0, 2, 1, 3).reshape((steps + 1) * outputs, -1)
    left, values, right = np.linalg.svd(hankel[:-outputs], full_matrices=False)
    order = min(most, int(np.sum(values > _NEGLIGIBLE * values[0])))
    left, values, right = left[:, :order], values[:order], right[:order]
    a, b = growth * (left / values).T @ hankel[outputs:] @ right.T, right[:, :inputs]
    basis = np.empty((order, 0))
    for k in range(order):
        driven = b[:, k] if k < inputs else a @ basis[:, k - inputs]
        basis = np.linalg.qr(np.column_stack([basis, driven]))[0]
    return basis.T @ np.hstack([a @ basis, b]), left[:outputs] * values @ basis
