"""Physical errors for a delay model, by way of a ladder with the same response."""

import numpy as np

from ._rates import Generator
from ._riccati import factor, radii

_HANKEL = 100  # steps of the impulse response that a realisation is made from
_NEGLIGIBLE = 1e-6  # of the largest Hankel singular value
_WEAK, _MANY = 1e-2, 6  # so many states below this share of it are the fit's noise
_DECAY = 1 / 2000  # a step, added to every mode so that an integrator has a Gramian


def varied_recursion(
    a: np.ndarray, b: np.ndarray, count: int, spread: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Variants of y⁺ = Σ a[:, k] y[−k] + Σ b[:, k] u[−k].

    The coefficients are no physical parameters, and a small change of one can move a pole far. So
    the ladder's rates are varied, and each variant becomes the nearest recursion that it obeys.
    """
    (outputs, lags, _), (_, taps, inputs) = a.shape, b.shape
    # Until the dead time is over and the oldest input has acted, the response follows no mode.
    late = max(int(b.any(axis=(0, 2)).argmax()), taps - lags)
    growth = max(1, radii(np.vstack([a.reshape(outputs, -1), np.eye(a[0].size)[:-outputs]])))
    growth *= np.exp(3 / (steps := max(_HANKEL, 2 * lags)))
    response = _impulse_response(a, b, late + 2 * steps, growth)
    plant, readout = _realisation(response[late:], growth, lags * outputs)
    if not (order := len(plant)):
        return np.tile(a, (count, 1, 1, 1)), np.tile(b, (count, 1, 1, 1))

    plant, readout = _as_ladder(plant, readout)
    left, right = np.exp(spread * random.standard_normal((2, count, order + inputs)))
    gains, right[:, order:] = right[:, None, None, order:].copy(), 1
    plants = Generator(plant).scaled(left, right)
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


def _realisation(response: np.ndarray, growth: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """[A B] and C of least order, by Ho and Kalman's factorisation of the Hankel matrix."""
    steps, (outputs, inputs) = len(response) // 2, response.shape[1:]
    blocks = response[np.add.outer(np.arange(steps + 1), np.arange(steps))]
    hankel = blocks.transpose(0, 2, 1, 3).reshape((steps + 1) * outputs, -1)
    left, values, right = np.linalg.svd(hankel[:-outputs], full_matrices=False)
    order, strong = (int(np.sum(values[:most] > cut * values[0])) for cut in (_NEGLIGIBLE, _WEAK))
    order = strong if order - strong >= _MANY else order
    left, values, right = left[:, :order], values[:order], right[:order]
    a = growth * (left / values).T @ hankel[outputs:] @ right.T
    return np.hstack([a, right[:, :inputs]]), left[:outputs] * values


def _as_ladder(plant: np.ndarray, readout: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In coordinates where the inputs drive the first states, and each state the next.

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
    basis = root @ basis
    moved = np.hstack([plant[:, :order] @ basis, plant[:, order:]])
    return np.linalg.solve(basis, moved), readout @ basis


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
