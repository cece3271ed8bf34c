"""What a log says of its plant's response, whatever model was fitted to it.

Each output is regressed on a long past of every output and input, s = [y; u]:

    y_t = Σ_k θ_kᵀ (F_k s)_t + θ_0ᵀ u_t + e_t,    that is,    A(z) y = B(z) u + e.

The response is G = A⁻¹ B. Feedback makes u depend on past noise, which biases a ratio of
cross-spectra towards the controller's inverse. It does not bias this regression, since e_t is new
at time t. With the roles of y and u exchanged, the same regression gives the feedback itself.

The filters F_k are orthonormal: a few first-order sections with slow poles, which reach the low
frequencies of a fast log, and then as many plain lags as Akaike's criterion asks for, and two more.

The coefficients have the covariance (XᵀX)⁻¹ ⊗ cov e, where X holds the regressors. So A y − B u,
for signals of one frequency, has an error that is small just where the log holds such signals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data import Run
from .._linear.system import LinearSystem
from .._models.filter import along_run
from .._models.model import KoopmanModel

INFORMATIVE = 0.3  # the relative standard error above which an estimate says nothing
_LAGS, _SPARE_LAGS, _PAST_DEAD_TIME = 24, 2, 8
_SLOW_POLES = 1 - 0.5 * 0.66 ** np.arange(9)  # time constants from 1.4 to 55 steps
_ROWS_A_TERM = 10
_MOST_TERMS = 300
_LEVELS = 3
_LEAST_READ = 0.6  # of the rows; with fewer, the regression would only repeat the model
_FLOOR = 1e-9  # of each signal's variance: the noise that is presumed of a log that has none


def kept_runs(model: KoopmanModel) -> list[Run]:
    """What a model keeps of its log, if that is in the measured channels."""
    excerpt = model.statistics and model.statistics.excerpt
    return excerpt.runs if excerpt and not model.reduction else []


@dataclass(frozen=True, eq=False)
class FilterBank:
    """A chain of all-pass sections (1 − a z) / (z − a), each tapped by √(1 − a²) / (z − a)."""

    poles: np.ndarray  # the zeros last

    def response(self, radians: np.ndarray) -> np.ndarray:
        """(frequencies, filters)."""
        a, z = self.poles, np.exp(1j * radians)[:, None]
        through = np.cumprod((1 - a * z) / (z - a), axis=1)
        return np.sqrt(1 - a**2) / (z - a) * np.hstack([z**0, through[:, :-1]])

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """P and q of ξ⁺ = P ξ + q s, where ξ_k = F_k s."""
        count = len(self.poles)
        rows, passed = np.zeros((count, count + 1)), np.eye(count + 1)[-1]
        for k, a in enumerate(self.poles):
            tap, own = np.sqrt(1 - a**2), np.eye(1, count + 1, k)[0]
            rows[k], passed = a * own + tap * passed, tap * own - a * passed
        return rows[:, :-1], rows[:, -1]

    def regressors(self, signals: np.ndarray) -> np.ndarray:
        """Each filter's output and then the signals themselves, (filters + 1, channels, time).

        Before its start, a run is taken to have rested at its first row.
        """
        first, rows, slow = signals[:, :1], signals.shape[1], np.count_nonzero(self.poles)
        out = np.zeros((len(self.poles) + 1, *signals.shape))
        size = 256 * int(np.ceil((rows + 30 / (1 - self.poles.max())) / 256))
        head = FilterBank(self.poles[: slow + 1]).response(2 * np.pi * np.fft.rfftfreq(size)).T
        spectra = head[:, None] * np.fft.rfft(signals - first, size)
        out[: slow + 1] = np.fft.irfft(spectra, size)[..., :rows]
        for k in range(slow + 1, len(self.poles)):
            out[k, :, 1:] = out[k - 1, :, :-1]
        out[:-1] += self.response(np.zeros(1)).real.T[:, None] * first
        out[-1] = signals
        return out


@dataclass(frozen=True, eq=False)
class Autoregression:
    """A(z) y = B(z) u + e. Signals are in the log's units."""

    bank: FilterBank
    coefficients: np.ndarray  # (filters + 1, outputs + inputs, outputs); the last is on the present
    precision_root: np.ndarray  # W Wᵀ = (XᵀX)⁻¹, with rows like those of the coefficients
    noise_root: np.ndarray  # of cov e

    @cached_property
    def system(self) -> LinearSystem:
        """From u to y. Its state is that of the transposed bank, once for each output."""
        (chain, entry), outputs = self.bank.matrices(), len(self.noise_root)
        drive = self.coefficients[:-1].transpose(0, 2, 1).reshape(len(chain) * outputs, -1)
        on_y, on_u = np.hsplit(drive, [outputs])
        c, d = np.kron(entry, np.eye(outputs)), self.coefficients[-1, outputs:].T
        return LinearSystem(
            np.kron(chain.T, np.eye(outputs)) + on_y @ c, on_u + on_y @ d, c, d, None
        )

    @property
    def log_variance(self) -> float:
        """log det cov e."""
        return float(2 * np.log(np.abs(np.diag(self.noise_root))).sum())

    def response(self, radians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G, (frequencies, outputs, inputs), and the standard error of each entry."""
        a, b = self._polynomials(radians)
        inverse = np.linalg.inv(a)
        response = inverse @ b
        each_input = np.broadcast_to(np.eye(b.shape[2]), (len(b), b.shape[2], b.shape[2]))
        unseen = self._leverage(radians, np.concatenate([response, each_input], axis=1))
        noise = np.linalg.norm(inverse @ self.noise_root, axis=2)
        return response, noise[:, :, None] * unseen[:, None]

    def loop_error(self, radians: np.ndarray, law: np.ndarray) -> np.ndarray:
        """The relative standard error of det(A − B law), under the feedback u = law y.

        The loop's poles are the zeros of that determinant. So where the error is near 1, the log
        cannot tell on which side of the unit circle a pole of that frequency lies.
        """
        a, b = self._polynomials(radians)
        outputs = np.linalg.solve(a - b @ law, np.broadcast_to(self.noise_root, a.shape))
        signals = np.concatenate([outputs, law @ outputs], axis=1)
        return np.linalg.norm(self._leverage(radians, signals), axis=1)

    def _terms(self, radians: np.ndarray) -> np.ndarray:
        return np.hstack([self.bank.response(radians), np.ones((len(radians), 1))])

    def _polynomials(self, radians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs = len(self.noise_root)
        both = np.tensordot(self._terms(radians), self.coefficients, 1).swapaxes(1, 2)
        return np.eye(outputs) - both[:, :, :outputs], both[:, :, outputs:]

    def _leverage(self, radians: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """|Wᵀ x| for the regressors x of each column of ``signals``: the amplitudes of [y; u]."""
        x = self._terms(radians)[:, None, :, None] * signals.swapaxes(1, 2)[:, :, None]
        x = x.reshape(-1, len(self.precision_root))
        parts = (np.ascontiguousarray(part) @ self.precision_root for part in (x.real, x.imag))
        return np.sqrt(sum(np.square(part).sum(axis=1) for part in parts)).reshape(len(radians), -1)


@dataclass(frozen=True, eq=False)
class LogMoments:
    """The sums of products that every regression on a log needs, about its mean."""

    bank: FilterBank
    gram: np.ndarray  # of `FilterBank.regressors`, in units of ``scale``
    scale: np.ndarray  # of each output, and then of each input
    outputs: int
    rows: int
    mean: np.ndarray  # of the outputs, in the log's units
    levels: tuple["LogMoments", ...] = ()  # of its parts, from the lowest outputs to the highest

    @classmethod
    def of(
        cls, runs: list[Run], read: list[np.ndarray], reach: int, at_rest: bool = False
    ) -> "LogMoments | None":
        """None if the log is too short, or too wide.

        Lost readings must be filled in from their past alone, and ``read`` marks the rows of each
        run that have none. The plain lags go back ``reach`` steps or more, to span a dead time.
        The first rows of a run are left out, unless it starts ``at_rest``.
        """
        series = [np.hstack([run.states[: len(run.inputs)], run.inputs]) for run in runs]
        whole = np.concatenate(series)
        centre, scale = whole.mean(axis=0), whole.std(axis=0)
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, 1)
        typical = int(np.average(lengths := list(map(len, series)), weights=lengths))
        rows, outputs = sum(map(np.count_nonzero, read)), runs[0].states.shape[1]
        terms = min(rows // _ROWS_A_TERM, _MOST_TERMS) // len(scale)
        # At low frequencies, a filter adds as much variance as this many plain lags.
        worth = np.cumsum((1 + _SLOW_POLES) / (1 - _SLOW_POLES))
        slow = _SLOW_POLES[worth < min(rows / outputs / _ROWS_A_TERM, typical / 2)][: terms // 3]
        lags = min(max(_LAGS, reach), terms - len(slow), typical // 4)
        if lags < 2:
            return None
        bank = FilterBank(np.concatenate([slow, np.zeros(lags)]))
        settled = 0 if at_rest else min(2 * len(bank.poles), typical // 3)
        blocks = [
            bank.regressors(((s - centre) / scale).T)[..., settled:][..., known[settled : len(s)]]
            for s, known in zip(series, read, strict=True)
            if len(s) > settled
        ]
        x = np.concatenate(blocks, axis=2)
        x = x.reshape(len(x) * len(scale), -1)
        if x.shape[1] < 2 * _LEVELS * len(x):
            return None

        # A row's level is read from the outputs before it, so that choosing it biases nothing.
        recent = x[:outputs]
        level = np.linalg.eigh(recent @ recent.T)[1][:, -1] @ recent
        levels, gram, overall = [], np.zeros((len(x), len(x))), x.mean(axis=1)
        for some in np.array_split(np.argsort(level), _LEVELS):
            part = x.take(np.sort(some), axis=1)
            part -= (mean := part.mean(axis=1))[:, None]
            at = (centre + scale * mean[: len(scale)])[:outputs]
            levels.append(cls(bank, part @ part.T, scale, outputs, len(some), at))
            gram += levels[-1].gram + len(some) * np.outer(mean - overall, mean - overall)
        return cls(bank, gram, scale, outputs, x.shape[1], centre[:outputs], tuple(levels))

    @classmethod
    def of_fit(
        cls, model: KoopmanModel, terms: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> "LogMoments | None":
        """Of the log that a model keeps. The model's filter fills in lost readings.

        ``terms`` makes further inputs of the outputs.
        """
        runs, lifting = kept_runs(model), model.lifting
        read = [np.isfinite(run.states).all(axis=1) for run in runs]
        if not runs or np.concatenate(read).mean() < _LEAST_READ:
            return None
        for k, run in enumerate(runs):
            if not read[k].all():
                filled = lifting.of_windows(along_run(model, run)[0]) @ lifting.decoder.T
                runs[k] = Run(np.where(np.isnan(run.states), filled, run.states), run.inputs)
        if terms:
            runs = [Run(run.states, np.hstack([run.inputs, terms(run.states)])) for run in runs]
        choice = model.statistics and model.statistics.selection
        at_rest = bool(choice and choice.diagnosis.step_test)
        return cls.of(runs, read, lifting.stored + _PAST_DEAD_TIME, at_rest)

    def plant(self, feedthrough: bool) -> Autoregression:
        channels = np.arange(len(self.scale))
        return self.regression(channels[: self.outputs], channels[self.outputs :], feedthrough)

    def feedback(self, feedthrough: bool) -> Autoregression:
        """The inputs, as the response to the outputs. Its noise is what excites the loop."""
        channels = np.arange(len(self.scale))
        return self.regression(channels[self.outputs :], channels[: self.outputs], not feedthrough)

    def feedback_evidence(self, feedthrough: bool) -> float:
        """The likelihood ratio for inputs that follow the outputs, over its mean if they do not."""
        inputs, both = np.arange(self.outputs, len(self.scale)), self.feedback(feedthrough)
        filters = len(both.bank.poles)
        alone = self.regression(inputs, inputs[:0], False, filters)
        added = (filters + (not feedthrough)) * self.outputs * len(inputs)
        return 1 + self.rows * (alone.log_variance - both.log_variance) / added

    def nonlinearity_evidence(self, feedthrough: bool) -> float:
        """The same ratio, for a plant that differs between the log's levels."""
        whole, channels = self.plant(feedthrough), np.arange(len(self.scale))
        form = (
            channels[: self.outputs],
            channels[self.outputs :],
            feedthrough,
            len(whole.bank.poles),
        )
        parts = sum(x.rows * x.regression(*form).log_variance for x in self.levels)
        added = (len(self.levels) - 1) * whole.precision_root.shape[1] * self.outputs
        return 1 + (self.rows * whole.log_variance - parts) / added

    def regression(
        self, targets: np.ndarray, drives: np.ndarray, direct: bool, filters: int | None = None
    ) -> Autoregression:
        """One Cholesky factor of the Gram matrix of [X y] holds θ, XᵀX and the residual.

        Its leading part does so for each shorter regression, so that choosing one costs little.
        """
        from scipy.linalg import solve_triangular

        channels, poles = np.concatenate([targets, drives]), self.bank.poles
        index = np.arange(len(poles) + 1)[:, None] * len(self.scale) + channels
        present = index[-1, len(targets) :] if direct else index[-1, :0]
        order = np.concatenate([present, index[:-1].ravel(), index[-1, : len(targets)]])
        gram = self.gram[np.ix_(order, order)] + _FLOOR * self.rows * np.eye(len(order))
        factor = np.linalg.cholesky(gram)
        last = factor[-len(targets) :]
        if filters is None:
            tried = np.arange(np.count_nonzero(poles) + 1, len(poles) + 1)
            counts = len(present) + tried * len(channels)
            sizes = np.linalg.slogdet([last[:, k:] @ last[:, k:].T for k in counts])[1]
            best = tried[np.argmin(self.rows * sizes + 2 * counts * len(targets))]
            filters = int(min(best + _SPARE_LAGS, len(poles)))
        count = len(present) + filters * len(channels)
        inverse = solve_triangular(factor[:count, :count], np.eye(count), lower=True).T
        root = np.zeros((filters + 1, len(channels), count))
        root[:-1] = inverse[len(present) :].reshape(filters, len(channels), count)
        root[-1, len(channels) - len(present) :] = inverse[: len(present)]
        root /= self.scale[channels, None]
        explained, left = np.hsplit(last * self.scale[targets, None], [count])
        noise_root = np.transpose(np.linalg.qr(left.T, mode="r")) / np.sqrt(self.rows - count)
        bank = FilterBank(poles[:filters])
        return Autoregression(bank, root @ explained.T, root.reshape(-1, count), noise_root)
