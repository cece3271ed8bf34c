"""Physical errors for a delay model, y⁺ = Σ a[:, k] y[−k] + Σ b[:, k] u[−k].

The coefficients are no physical parameters, and a small change of one can move a pole far. Most of
the poles only filter the sensor's noise. So the plant's own modes are split off and varied, and
each variant becomes the recursion that has those modes and the same other ones.
"""

import numpy as np

from ..._linear.gramians import responses
from ..._linear.rates import has_rate
from ..._linear.riccati import rescaled
from ..._models.dynamics import plant
from ..._models.lifting import Role
from ..moments import linearising
from .moving import MovingPart
from .physical import physical_basis, scaling_change, split_off

_STRONG = 0.1  # a mode with this share of the outputs is the plant's
_CLEAR = 5  # and so is one that stands this many times above the noise's modes,
_LASTING = 0.5  # unless its eigenvalue is smaller, where the sizes of close modes cancel
_UNREACHED = 1e-6  # a smaller share of the impulse response is rounding
# Of one sensor's residual, for a spread of 1. Tuned on TUNING of bench/plants.py.
_UNSEEN = 0.7 / 0.15


def window_change(
    part: MovingPart, lags: np.ndarray, count: int, spread: float, random: np.random.Generator
) -> np.ndarray:
    """Of the present outputs' rows, in units of ``part.sizes``. ``lags`` holds their columns."""
    model, scale, taps, rows = part.model, part.sizes, part.taps, lags[0]
    fold = linearising(model, np.flatnonzero(model.lifting.roles == Role.NONLINEAR), part.centre)
    linear = rescaled(plant(model)[part.moving] @ fold[:, part.kept], scale)[rows]
    a, b, pasts = (
        linear[:, lags],
        linear[:, taps],
        (part.scatter / scale[:, None])[np.append(lags, taps)],
    )
    change = np.zeros((count, *linear.shape))
    if not taps.size:  # one push on all outputs stands in, to find the modes by
        pushed = np.ones((len(rows), 1, 1)), np.pad(pasts, ((0, 1), (0, 0)))
        change[:, :, lags] = _varied(a, *pushed, count, spread, random)[0] - a
        return change
    new_a, new_b = _varied(a, b, pasts, count, spread, random)
    if (fit := model.statistics) and fit.residual is not None:
        # A fit drops the modes that lie below its sensor's noise, and a high gain would excite
        # them. So b also gets errors whose effect on a step would be lost in the residual. With
        # more sensors, such a mode has fewer places to hide.
        noise, live = (fit.residual[part.moving][rows] / scale[rows])[:, None, None], b.any(axis=0)
        sizes = spread * _UNSEEN / len(rows) * noise * live / np.sqrt(max(live.sum(), 1))
        new_b += sizes * random.standard_normal(new_b.shape)
    change[:, :, lags], change[:, :, taps] = new_a - a, new_b - b
    return change


def _varied(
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
    coming = _forecasts(a, b, late + lags)
    response, typical = coming[:, :, lags * outputs :][:, :, :inputs], coming @ pasts
    companion = np.eye(lags * outputs, k=outputs)  # its state is the next outputs, in order
    companion[-outputs:] = a[:, ::-1].reshape(outputs, -1)
    entry, moves = (run[late:].reshape(len(companion), -1) for run in (response, typical))
    into, back = _plant_modes(companion, entry, moves, outputs)
    order = len(into)
    left, right = np.exp(spread * random.standard_normal((2, count, order + inputs)))
    gains, right[:, order:] = right[:, None, None, order:].copy(), 1
    if not order:
        return np.tile(a, (count, 1, 1, 1)), b * gains

    own, readout = into @ np.hstack([companion @ back, entry]), back[:outputs]
    plants = own + scaling_change(own, physical_basis(own, readout), left[:, :order], right)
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


def _forecasts(a: np.ndarray, b: np.ndarray, steps: int) -> np.ndarray:
    """(steps, outputs, pasts): the map from the lags to the coming outputs, with no more input."""
    from scipy.linalg import block_diag

    step = block_diag(*(np.eye(part[0].size, k=-part.shape[2]) for part in (a, b)))
    step[: len(a)] = np.hstack([part.reshape(len(a), -1) for part in (a, b)])
    return responses(step.T, step[: len(a)].T, steps).T.reshape(steps, len(a), -1)


def _plant_modes(
    companion: np.ndarray, entry: np.ndarray, moves: np.ndarray, outputs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The maps into and out of the modes that the inputs reach and that stand out of the noise.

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
    kept = clear & (residues > _UNREACHED * np.linalg.norm(entry))

    def is_kept(real: float, imaginary: float) -> bool:
        nearest = np.abs(values - complex(real, imaginary)).argmin()
        return kept[nearest] and has_rate(values[nearest].real, values[nearest].imag)

    return split_off(companion, is_kept)
