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

import numpy as np

from .._data import Run
from .._linear.system import LinearSystem
from .._models.dynamics import fitted_runs
from .._models.estimator import along_run
from .._models.model import KoopmanModel
from .._models.observables import channel_spread

_INFORMATIVE = 0.3  # the relative standard error above which an estimate says nothing
_LAGS, _SPARE_LAGS, _PAST_DEAD_TIME = 24, 2, 8
_SLOW_POLES = 1 - 0.5 * 0.66 ** np.arange(9)  # time constants from 1.4 to 55 steps
_ROWS_A_TERM = 10
_MOST_TERMS = 300
_LEVELS = 3
_LEAST_READ = 0.6  # of the rows; with fewer, the regression would only repeat the model
_FLOOR = 1e-9  # of each signal's variance: the noise that is presumed of a log that has none
_POINTS = 160  # of a grid on a logarithmic scale, and a third as many on a linear one
_SHARP = 0.1  # a damping ratio under which those could miss a peak


def frequency_grid(system: LinearSystem, about_a_peak: tuple[float, ...] = (0,)) -> np.ndarray:
    """Radians a step, from below the slowest pole to π, and so many half widths off each peak."""
    rates = np.log(system.poles() + 1e-300 + 0j)
    lowest = np.clip(np.abs(rates).min(initial=1, where=np.abs(rates) > 1e-9), 1e-5, 0.1) / 10
    widths = np.abs(rates.real)
    sharp = rates[(widths > 1e-10) & (widths < _SHARP * rates.imag), None]  # if it has a top
    scales = np.geomspace(lowest, np.pi, _POINTS), np.linspace(np.pi, 0, _POINTS // 3, False)
    radians = np.concatenate([*scales, *sharp.imag + np.abs(sharp.real) * about_a_peak])
    return np.unique(radians.clip(lowest, np.pi - 1e-9))


def kept_runs(model: KoopmanModel) -> list[Run]:
    """What a model keeps of its log, if that is in the measured channels."""
    return [] if model.reduction else fitted_runs(model)


def _filters(poles: np.ndarray, radians: np.ndarray) -> np.ndarray:
    """Each F_k at each frequency, and then 1 for the present.

    They are a chain of all-pass sections (1 − a z) / (z − a), each tapped by √(1 − a²) / (z − a).
    """
    a, z = poles, np.exp(1j * radians)[:, None]
    through = np.cumprod(np.hstack([z**0, (1 - a * z) / (z - a)]), axis=1)
    return np.hstack([np.sqrt(1 - a**2) / (z - a) * through[:, :-1], z**0])


def _filtered(poles: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """(channels, time) to (filters + 1, channels, time), for a run that rested at its first row."""
    first, rows, slow = signals[:, :1], signals.shape[1], np.count_nonzero(poles)
    out = np.zeros((len(poles) + 1, *signals.shape))
    size = 256 * int(np.ceil((rows + 30 / (1 - poles.max())) / 256))  # so that nothing wraps round
    head = _filters(poles[: slow + 1], 2 * np.pi * np.fft.rfftfreq(size)).T[:-1, None]
    out[: slow + 1] = np.fft.irfft(head * np.fft.rfft(signals - first, size))[..., :rows]
    for k in range(slow + 1, len(poles)):  # the plain lags
        out[k, :, 1:] = out[k - 1, :, :-1]
    out += _filters(poles, np.zeros(1)).real.T[:, None] * first
    out[-1] = signals
    return out


@dataclass(frozen=True, eq=False)
class Autoregression:
    """A(z) y = B(z) u + e."""

    poles: np.ndarray  # of the filters, with the zeros last
    coefficients: np.ndarray  # (filters + 1, outputs + inputs, outputs); the last is on the present
    precision_root: np.ndarray  # (filters + 1, outputs + inputs, terms): W Wᵀ = (XᵀX)⁻¹
    noise_root: np.ndarray  # of cov e
    rows: int

    @property
    def system(self) -> LinearSystem:
        """From u to y. Its state is that of the transposed chain, once for each output."""
        count, outputs = len(self.poles), np.eye(len(self.noise_root))
        *states, passed = np.eye(count + 1)  # each signal is a row on the states and the entry
        chain = np.zeros((count, count + 1))
        for k, a in enumerate(self.poles):
            tap = np.sqrt(1 - a**2)
            chain[k], passed = a * states[k] + tap * passed, tap * states[k] - a * passed
        shift, c = np.vsplit(np.kron(chain.T, outputs), [-len(outputs)])
        drive = self.coefficients[:-1].swapaxes(1, 2).reshape(len(shift), -1)
        (on_y, on_u), d = np.hsplit(drive, [len(outputs)]), self.coefficients[-1, len(outputs) :].T
        return LinearSystem(shift + on_y @ c, on_u + on_y @ d, c, d)

    @property
    def deviance(self) -> float:
        """Twice the negative log-likelihood, but for a constant: rows × log det cov e."""
        return 2 * self.rows * np.linalg.slogdet(self.noise_root)[1]

    def response(self, radians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G, (frequencies, outputs, inputs), and the standard error of each entry."""
        a, b = self._polynomials(radians)
        inverse = np.linalg.inv(a)
        each_input = np.tile(np.eye(b.shape[2]), (len(b), 1, 1))
        unseen = self._leverage(radians, np.hstack([inverse @ b, each_input]))
        noise = np.linalg.norm(inverse @ self.noise_root, axis=2)
        return inverse @ b, noise[:, :, None] * unseen[:, None]

    def known_response(self, radians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`response`, but NaN where its error is large or the log holds no whole cycle."""
        response, error = self.response(radians)
        lasting = radians[:, None, None] * self.rows > 2 * np.pi
        return np.where(lasting & (error < _INFORMATIVE * abs(response)), response, np.nan), error

    def loop_error(self, radians: np.ndarray, law: np.ndarray) -> np.ndarray:
        """The relative standard error of det(A − B law), under the feedback u = law y.

        The loop's poles are the zeros of that determinant. So where the error is near 1, the log
        cannot tell on which side of the unit circle a pole of that frequency lies.
        """
        a, b = self._polynomials(radians)
        outputs = np.linalg.solve(a - b @ law, self.noise_root[None])
        return np.linalg.norm(self._leverage(radians, np.hstack([outputs, law @ outputs])), axis=1)

    def _polynomials(self, radians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs = len(self.noise_root)
        both = np.tensordot(_filters(self.poles, radians), self.coefficients, 1).swapaxes(1, 2)
        return np.eye(outputs) - both[:, :, :outputs], both[:, :, outputs:]

    def _leverage(self, radians: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """|Wᵀ x| for the regressors x of each column of ``signals``: the amplitudes of [y; u]."""
        roots = np.tensordot(_filters(self.poles, radians), self.precision_root, 1)
        return np.linalg.norm(signals.swapaxes(1, 2) @ roots, axis=2)


@dataclass(frozen=True, eq=False)
class LogMoments:
    """The sums of products that every regression on a log needs, about its mean."""

    poles: np.ndarray  # of the filters
    gram: np.ndarray  # of the filtered outputs and inputs
    rows: int
    mean: np.ndarray  # of the outputs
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
        series = [np.hstack([run.states, run.inputs]) for run in runs]
        whole = np.concatenate(series)
        centre, scale = whole.mean(axis=0), channel_spread(whole)
        typical = int(np.average(lengths := list(map(len, series)), weights=lengths))
        rows, outputs = sum(map(np.count_nonzero, read)), runs[0].states.shape[1]
        terms = min(rows // _ROWS_A_TERM, _MOST_TERMS) // len(scale)
        # At low frequencies, a filter adds as much variance as this many plain lags.
        worth = np.cumsum((1 + _SLOW_POLES) / (1 - _SLOW_POLES))
        slow = _SLOW_POLES[worth < min(rows / outputs / _ROWS_A_TERM, typical / 2)][: terms // 3]
        lags = min(max(_LAGS, reach), terms - len(slow), typical // 4)
        if lags < 2:
            return None
        poles = np.pad(slow, (0, lags))
        settled = 0 if at_rest else min(2 * len(poles), typical // 3)
        blocks = [
            _filtered(poles, (s - centre).T)[..., settled:][..., known[settled:]]
            for s, known in zip(series, read, strict=True)
        ]
        x = np.concatenate(blocks, axis=2).reshape((len(poles) + 1) * len(scale), -1)
        if x.shape[1] < 2 * _LEVELS * len(x):
            return None

        # A row's level is read from the outputs before it, so that choosing it biases nothing.
        recent = x[:outputs] / scale[:outputs, None]
        level = np.linalg.eigh(recent @ recent.T)[1][:, -1] @ recent
        floor = _FLOOR * np.diag(np.tile(scale**2, len(poles) + 1))
        levels, gram, overall = [], 0 * floor, x.mean(axis=1)
        for some in np.array_split(np.argsort(level), _LEVELS):
            part = x.take(np.sort(some), axis=1)
            part -= (mean := part.mean(axis=1))[:, None]
            own, at = part @ part.T + len(some) * floor, centre[:outputs] + mean[:outputs]
            levels.append(cls(poles, own, len(some), at))
            gram += own + len(some) * np.outer(mean - overall, mean - overall)
        return cls(poles, gram, x.shape[1], centre[:outputs], tuple(levels))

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
            y = run.states
            if not read[k].all():
                filled = lifting.of_windows(along_run(model, run)[0]) @ lifting.decoder.T
                y = np.where(np.isnan(y), filled, y)
            runs[k] = Run(y, np.hstack([run.inputs, terms(y)]) if terms else run.inputs)
        choice = model.statistics and model.statistics.selection
        at_rest = bool(choice and choice.diagnosis.step_test)
        return cls.of(runs, read, lifting.stored + _PAST_DEAD_TIME, at_rest)

    def plant(self, feedthrough: bool, filters: int | None = None) -> Autoregression:
        outputs, inputs = self._columns
        return self._regression(outputs, inputs, feedthrough, filters)

    def feedback(self, feedthrough: bool) -> Autoregression:
        """The inputs, as the response to the outputs. Its noise is what excites the loop."""
        outputs, inputs = self._columns
        return self._regression(inputs, outputs, not feedthrough)

    def feedback_evidence(self, feedthrough: bool) -> float:
        """The likelihood ratio for inputs that follow the outputs, over its mean if they do not."""
        inputs, both = self._columns[1], self.feedback(feedthrough)
        return _evidence(self._regression(inputs, inputs[:, :0], False, len(both.poles)), [both])

    def nonlinearity_evidence(self) -> float:
        """The same ratio, for a plant without feedthrough that differs between the log's levels."""
        whole = self.plant(False)
        return _evidence(whole, [level.plant(False, len(whole.poles)) for level in self.levels])

    @property
    def _columns(self) -> list[np.ndarray]:
        """Of the outputs and of the inputs in the Gram matrix, each (filters + 1, channels)."""
        places = np.arange(len(self.gram)).reshape(len(self.poles) + 1, -1)
        return np.hsplit(places, [len(self.mean)])

    def _regression(
        self, targets: np.ndarray, drives: np.ndarray, direct: bool, filters: int | None = None
    ) -> Autoregression:
        """One Cholesky factor of the Gram matrix of [X y] holds θ, XᵀX and the residual.

        Its leading part does so for each shorter regression, so that choosing one costs little.
        """
        from scipy.linalg import solve_triangular

        past, outputs = np.hstack([targets, drives])[:-1], targets.shape[1]
        present, channels = drives[-1, : None if direct else 0], past.shape[1]
        order = np.concatenate([present, past.ravel(), targets[-1]])
        factor = np.linalg.cholesky(self.gram[np.ix_(order, order)])
        last = factor[-outputs:]
        if filters is None:
            tried = np.arange(np.count_nonzero(self.poles), len(past)) + 1
            counts = len(present) + tried * channels
            sizes = np.linalg.slogdet([last[:, k:] @ last[:, k:].T for k in counts])[1]
            best = tried[np.argmin(self.rows * sizes + 2 * counts * outputs)]
            filters = min(int(best) + _SPARE_LAGS, len(past))
        count = len(present) + filters * channels
        inverse = solve_triangular(factor[:count, :count], np.eye(count), lower=True).T
        unused = np.zeros((channels - len(present), count))  # the rest of the present
        root = np.vstack([inverse[len(present) :], unused, inverse[: len(present)]])
        root = root.reshape(filters + 1, channels, count)
        explained, left = np.hsplit(last, [count])
        noise_root = np.transpose(np.linalg.qr(left.T, "r")) / np.sqrt(self.rows - count)
        return Autoregression(self.poles[:filters], root @ explained.T, root, noise_root, self.rows)


def _evidence(simple: Autoregression, parts: list[Autoregression]) -> float:
    """The deviance that a fuller regression saves for each coefficient that it adds.

    The noise is estimated without bias, which takes out the 1 that chance gives. So that is added.
    """
    added = sum(part.precision_root.shape[2] for part in parts) - simple.precision_root.shape[2]
    saved = simple.deviance - sum(part.deviance for part in parts)
    return 1 + saved / (added * len(simple.noise_root))
