"""Physical errors for a delay model, y⁺ = Σ a[:, k] y[−k] + Σ b[:, k] u[−k].

The coefficients are no physical parameters, and a small change of one can move a pole far. Most of
the poles only filter the sensor's noise. So the plant's own modes are split off and varied, and
each variant becomes the recursion that has those modes and the same other ones.
"""

import numpy as np

from ..._linear.rates import has_rate
from .physical import physical_basis, scaling_change

_STRONG = 0.1  # a mode with this share of the outputs is the plant's
_CLEAR = 5  # and so is one that stands this many times above the noise's modes,
_LASTING = 0.5  # unless its eigenvalue is smaller, where the sizes of close modes cancel
_UNREACHED = 1e-6  # a smaller share of the impulse response is rounding


def varied_recursion(
    a: np.ndarray,
    b: np.ndarray,
    pasts: np.ndarray,
    count: int,
    spread: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """``pasts`` is a factor of the covariance of the outputs' lags and then the inputs'."""
    (outputs, lags, _), (_, taps, inputs) = a.shape, b.shape
    # Until the dead time is over and the oldest input has acted, the response follows no mode.
    acts = (np.abs(b) > _UNREACHED * np.abs(b).max()).any(axis=(0, 2))
    late = max(int(acts.argmax()), taps - lags)
    impulse = np.eye(len(pasts), inputs, -lags * outputs)
    response, typical = (_forecast(a, b, start, late + lags) for start in (impulse, pasts))
    companion = np.eye(lags * outputs, k=outputs)  # its state is the next outputs, in order
    companion[-outputs:] = a[:, ::-1].reshape(outputs, -1)
    entry, moves = (run[late:].reshape(len(companion), -1) for run in (response, typical))
    into, back = _split_off(companion, *_plant_modes(companion, entry, moves, outputs))
    order = len(into)
    left, right = np.exp(spread * random.standard_normal((2, count, order + inputs)))
    gains, right[:, order:] = right[:, None, None, order:].copy(), 1
    if not order:
        return np.tile(a, (count, 1, 1, 1)), b * gains

    plant, readout = into @ np.hstack([companion @ back, entry]), back[:outputs]
    plants = plant + scaling_change(plant, physical_basis(plant, readout), left[:, :order], right)
    views = [np.tile(readout, (count, 1, 1))]
    for _ in range(lags):
        views.append(views[-1] @ plants[:, :, :order])
    ahead = np.concatenate(views[:-1], axis=1)
    change = (views[-1] - companion[-outputs:] @ ahead) @ np.linalg.pinv(into @ ahead, 1e-13) @ into
    new_a = a + change.reshape(count, *a.shape)[:, :, ::-1]

    pulses = np.repeat(response[:, None], count, axis=1)
    moved = ahead @ plants[:, :, order:] - back @ into @ entry
    pulses[late:] += moved.reshape(count, lags, outputs, inputs).swapaxes(0, 1)
    new_b = np.zeros((count, *b.shape))
    for t, pulse in enumerate(pulses):
        echo = sum(new_a[:, :, k] @ pulses[t - 1 - k] for k in range(min(t, lags)))
        new_b[:, :, min(t, taps - 1)] += pulse - echo  # the last tap keeps the steady gain right
    return new_a, new_b * gains


def _forecast(a: np.ndarray, b: np.ndarray, pasts: np.ndarray, steps: int) -> np.ndarray:
    """(steps, outputs, columns of ``pasts``), with no further input."""
    (outputs, lags, _), (_, taps, inputs) = a.shape, b.shape
    y, u = np.vsplit(pasts, [lags * outputs])
    run = np.zeros((lags + steps, outputs, pasts.shape[1]))
    run[:lags], u = y.reshape(lags, outputs, -1)[::-1], u.reshape(taps, inputs, -1)
    for t in range(steps):
        run[lags + t] = np.tensordot(a, run[t : t + lags][::-1], 2)
        run[lags + t] += np.tensordot(b[:, t:], u[: max(taps - t, 0)], 2)
    return run[lags:]


def _plant_modes(
    companion: np.ndarray, entry: np.ndarray, moves: np.ndarray, outputs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and a mask of those that the inputs reach and that stand out of the noise.

    The noise's modes lie all round the circle and a plant's mostly in its right half, so the weaker
    ones on the left give the noise's level.
    """
    values, vectors = np.linalg.eig(companion)
    seen, modal = np.linalg.norm(vectors[:outputs], axis=0), np.linalg.pinv(vectors, 1e-13)
    sizes, residues = (seen * np.linalg.norm(modal @ part, axis=1) for part in (moves, entry))
    noise = sizes[(values.real < 0) & (sizes > 0)]
    least = _CLEAR * np.quantile(noise, 0.25) if len(noise) else 0
    strong = sizes > _STRONG * np.linalg.norm(moves[:outputs])
    clear = strong | ((sizes > least) & (np.abs(values) > _LASTING))
    reached = residues > _UNREACHED * np.linalg.norm(entry)
    return values, clear & reached & [has_rate(value.real, value.imag) for value in values]


def _split_off(
    matrix: np.ndarray, values: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The maps into and out of the ``kept`` modes' subspace. The first is blind to the others."""
    from scipy.linalg import schur, solve_sylvester

    def is_kept(real: float, imaginary: float) -> bool:
        return kept[np.abs(values - complex(real, imaginary)).argmin()]

    triangle, basis, order = schur(matrix, sort=is_kept)
    into = np.eye(order, len(matrix))
    if 0 < order < len(matrix):
        own, other = triangle[:order, :order], triangle[order:, order:]
        into[:, order:] = solve_sylvester(own, -other, triangle[:order, order:])
    return into @ basis.T, basis[:, :order]
