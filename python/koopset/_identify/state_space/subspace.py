"""First estimates of every order, by predictor-based subspace identification (Chiuso, 2007).

Let φ be the state of a filter bank that the past of z = [u; y] drives, φ⁺ = F φ + G z. A regression
gives the predictor ŷ = H φ + D u. Its error is uncorrelated with the past whether or not the loop
is closed, so it is consistent under feedback, and the plant need not be stable. The bank is a
realisation of far too high an order. The state is the few combinations x = T φ that matter most to
future outputs: the leading singular directions of O φ over the log, where O stacks

- H Fᵏ, in units of the one-step error, for the state that a predictor needs; or
- H (F + G_y H)ᵏ, for the state that a long forecast needs.

Two more regressions, of y on [x; u; 1] and of x⁺ on [x; u; 1; e], then give the model. All of them
need only the triangular factor R of the columns [1 φ u y], so the log is read once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core import native
from ..._linear.riccati import radii
from ..holdout import typical_length
from .realisation import Realisation
from .segments import Segments

_FILTERS = 40  # for each channel
_MOST_REGRESSORS = 240
_ROWS_A_REGRESSOR = 6
_POLES = (0.6, 0.85, 0.95)  # of the Laguerre banks, whose memories are 4, 12 and 39 times as long
_MOST_MEMORY = 0.2  # of the log. Longer regressors would fit any wandering signal by chance.
_SETTLING = 100  # rows, in which a Laguerre predictor forgets that it started empty
_ROUNDING = 1e-11  # of a signal in standard units


@dataclass(frozen=True, eq=False)
class LongPredictor:
    factor: np.ndarray  # R, over the square root of the number of rows
    rows: int
    pole: float
    filters: int
    dead_times: tuple[int, ...]
    direct: tuple[bool, ...]
    outputs: int

    @property
    def _channels(self) -> int:
        return len(self.dead_times) + self.outputs

    @property
    def size(self) -> int:
        return self.filters * self._channels

    @cached_property
    def _bank(self) -> np.ndarray:
        """[F G]. Filter k follows from filter k − 1, now and a step later."""
        pole, count = self.pole, self.filters
        bank = np.zeros((count, count + 1))
        bank[0, [0, -1]] = pole, np.sqrt(1 - pole**2)
        for k in range(1, count):
            bank[k] = -pole * bank[k - 1]
            bank[k, [k - 1, k]] += 1, pole
        return np.kron(bank, np.eye(self._channels))

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        """H, and the covariance of its errors.

        The ridge is that of coefficients of size 1. Without it, a smooth input's lags get huge ones
        that cancel, and the states that follow from them are of no use.
        """
        present = 1 + self.size + np.flatnonzero(self.direct)
        known = self.factor[:, np.r_[: 1 + self.size, present]]
        wanted = self.factor[:, -self.outputs :]
        noise = np.linalg.norm(wanted - known @ regress(known, wanted).T, axis=0).min()
        ridge = noise / np.sqrt(self.rows) * np.eye(known.shape[1])
        coefficients = regress(np.vstack([known, ridge]), np.pad(wanted, ((0, len(ridge)), (0, 0))))
        errors = wanted - known @ coefficients.T
        return coefficients[:, 1 : 1 + self.size], errors.T @ errors

    @property
    def loss(self) -> float:
        """log det of the covariance of its errors on fresh data, after Akaike."""
        return _log_det(self._regression[1]) + 2 * self.size * self.outputs / self.rows

    def for_prediction(self) -> np.ndarray:
        """T, with the most telling row first."""
        readout, covariance = self._regression
        white = np.linalg.solve(np.linalg.cholesky(_floored(covariance)), readout)
        shifts = range(0, self.size, self._channels)
        return self._states(np.vstack([np.pad(white[:, k:], ((0, 0), (0, k))) for k in shifts]))

    def for_forecasts(self, steps: int) -> np.ndarray:
        """The same, for forecasts of about so many steps. O doubles its horizon at each turn."""
        sight = self._regression[0]
        power = self._bank[:, : self.size] + self._bank[:, -self.outputs :] @ sight
        power /= max(radii(power), 1)
        for _ in range(int(np.log2(steps)) + 1):
            sight, power = triangle(np.vstack([sight, sight @ power])), power @ power
        return self._states(sight)

    def _states(self, sight: np.ndarray) -> np.ndarray:
        past = self.factor[1 : 1 + self.size, 1 : 1 + self.size]
        directions, sizes, _ = np.linalg.svd(sight @ past.T, full_matrices=False)
        return directions.T @ sight / (sizes[:, None] + _ROUNDING * sizes[0] + 1e-300)

    def realise(self, states: np.ndarray) -> Realisation:
        """The model whose state is ``states`` φ, less its mean."""
        order, inputs = len(states), len(self.dead_times)
        one, past, u, y = np.split(self.factor, np.cumsum([1, self.size, inputs]), axis=1)
        x, following = past @ states.T, self.factor[:, 1:] @ (states @ self._bank).T
        following[0] -= x[0]  # the first row of R holds the means
        x[0] = 0
        known = np.hstack([x, u * self.direct, one])
        readout = regress(known, y)
        readout[:, order:-1] *= self.direct
        top = regress(np.hstack([x, u, one, y - known @ readout.T]), following)
        theta = np.vstack([top, np.pad(readout, ((0, 0), (0, self.outputs)))])
        return Realisation(theta, order, self.dead_times, self.direct)


def long_predictors(
    segments: Segments, dead_times: tuple[int, ...], direct: tuple[bool, ...], order: int
) -> list[LongPredictor]:
    """That on plain lags, and the best on a Laguerre bank. Each has room for ``order`` states.

    The segments must have no missing readings.
    """
    signals = np.hstack([segments.inputs(dead_times), segments.readings])
    channels, outputs = signals.shape[1], segments.log.states
    typical = typical_length(segments.lengths)
    room = min(_MOST_REGRESSORS, segments.size // _ROWS_A_REGRESSOR) // channels
    least = -(-order // outputs)
    most = max(min(max(min(_FILTERS, room), least), typical // 3), 1)
    skip = max(most, min(_SETTLING, typical // 10))
    settled = segments.ages >= skip

    def fitted(pole: float, most: int) -> LongPredictor:
        past = native.laguerre_states(signals, pole, most)
        columns = np.hstack([np.ones((len(past), 1)), past, signals])[settled]
        rows = len(columns)
        # The small ridge keeps R square and regular when a log is short, exact or redundant.
        ridge = _ROUNDING * np.eye(columns.shape[1])
        factor = triangle(np.vstack([columns / np.sqrt(rows), ridge]))
        left = [factor[1 + k * channels :, -outputs:] for k in range(1, most + 1)]
        losses = [
            _log_det(e.T @ e) + 2 * k * channels * outputs / rows for k, e in enumerate(left, 1)
        ]
        filters = min(max(1 + int(np.argmin(losses)), least), most)
        kept = triangle(factor[:, np.r_[: 1 + filters * channels, -channels:0]])
        return LongPredictor(kept, rows, pole, filters, dead_times, direct, outputs)

    warped: list[LongPredictor] = []
    for pole in _POLES if typical >= 2 * _SETTLING else ():
        filters = min(most, int(_MOST_MEMORY * segments.size * (1 - pole) / (1 + pole)))
        if filters < least:
            break
        longer = fitted(pole, filters)
        if warped and longer.loss >= warped[0].loss:
            break
        warped = [longer]
    return [fitted(0.0, most), *warped]


def triangle(columns: np.ndarray) -> np.ndarray:
    """R, with RᵀR = columnsᵀ columns."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def regress(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(known, wanted, rcond=_ROUNDING)[0].T


def _floored(covariance: np.ndarray) -> np.ndarray:
    return covariance + np.diag(1e-9 * np.diag(covariance) + _ROUNDING**2)


def _log_det(covariance: np.ndarray) -> float:
    return np.linalg.slogdet(_floored(covariance))[1]
