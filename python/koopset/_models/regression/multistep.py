"""`edmd`'s ``steps`` and ``stable``, which act on the rows of a one-step fit."""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np

from ..._base import checks as check
from ..._data.runs import Data
from ..lifting import Lifting
from ..program import Program
from .log import Log, Windows
from .refinement import ForecastError, Refiner, TappedProgram
from .stability import Stabiliser
from .streaming import Basis

_DIFFERENCE = 1e-5  # the step of a finite difference, in standard deviations


@dataclass(frozen=True, eq=False)
class FreeRows:
    """The entries of [K B] that were estimated."""

    lifting: Lifting
    basis: Basis
    free: np.ndarray  # of the rows
    used: np.ndarray  # of the columns

    @property
    def _states(self) -> np.ndarray:
        return self.lifting.decoder.argmax(axis=1)

    def _standard(self, fitted: np.ndarray) -> np.ndarray:
        size = len(fitted)
        standard = self.basis.back[:size, :size] @ fitted @ self.basis.out
        repeats = np.flatnonzero((fitted == np.eye(*fitted.shape)).all(axis=1))
        standard[repeats] = fitted[repeats]
        return standard

    def _moved(self, fitted: np.ndarray, rows: np.ndarray, change: np.ndarray) -> np.ndarray:
        fitted = fitted.copy()
        fitted[rows] += self.basis.out[rows, rows, None] * change @ self.basis.back[self.used]
        return fitted

    def stabilised(self, fitted: np.ndarray) -> np.ndarray:
        standard, rows = self._standard(fitted), np.flatnonzero(self.free)
        if not len(rows):
            return fitted
        # A forecast reads only the state's rows, so the others give way first.
        mobility = np.where(np.isin(rows, self._states), 0.01, 1)[:, None]
        theta = standard[np.ix_(rows, self.used)]
        stabiliser = Stabiliser(standard, rows, np.flatnonzero(self.used), mobility)
        moment = self.basis.moment[np.ix_(self.used, self.used)]
        return self._moved(fitted, rows, stabiliser.nearest(theta, moment) - theta)

    def refined(
        self, fitted: np.ndarray, data: Data, steps: int, ridge: float, stable: bool, common: bool
    ) -> np.ndarray:
        lifting, rows, (out, back, moment, constant) = self.lifting, self._states, self.basis
        log = Log.of(data, lifting.history + steps + 1, lifting.feedthrough, common)
        stretches = log.stretches(lifting.history)
        if not stretches.steps:
            return fitted
        # The log takes the regression's centre, so that Θ is the standard rows times a gain.
        center, spread = log.center.copy(), log.spread
        center[: log.states] = 0 if constant is None else out[rows, constant]
        log, gain = log.in_units(center, spread), (out[rows, rows] / spread[: log.states])[:, None]
        standard = self._standard(fitted)
        theta = gain * standard[np.ix_(rows, self.used)]

        terms = _Terms(lifting, log, back[self.used])
        traced = lifting.program is not None
        budget = max(2**19 if traced and theta.size < 100 else 2**15, stretches.steps)
        windows = stretches.cut(steps, budget, whole=True)
        regressors = terms.compiled(self.used, constant) if traced else terms
        error = ForecastError(regressors, log.values, windows, log.limit, check.thread_count())
        stabiliser = Stabiliser(standard, rows, np.flatnonzero(self.used))

        def project(theta: np.ndarray, metric: np.ndarray) -> np.ndarray:
            units = np.broadcast_to(gain, theta.shape).ravel() if len(metric) == theta.size else 1
            return gain * stabiliser(theta / gain, metric * np.outer(units, units))

        refiner = Refiner(
            error,
            moment[np.ix_(self.used, self.used)],
            ridge / log.states * (np.flatnonzero(self.used) != constant),
            project=project if stable and self.free[rows].all() else None,
            free=self.free[rows, None],
        )
        fitted = self._moved(fitted, rows, (refiner.by_stages(theta, 1e-6, 50) - theta) / gain)
        return self.stabilised(fitted) if stable else fitted


class _Terms:
    """The standard regressors, as functions of the recent rows of a standard log."""

    def __init__(self, lifting: Lifting, log: Log, back: np.ndarray) -> None:
        self.lifting, self.log, self.back = lifting, log, back
        newest, inputs = -lifting.feedthrough, range(log.states, log.states + log.inputs)
        self.taps = [(lag, i) for lag in range(lifting.delays + 1) for i in range(log.states)]
        self.taps += [(newest + k, j) for k in (*range(1, lifting.stored + 1), 0) for j in inputs]

    def compiled(self, used: np.ndarray, constant: int | None) -> TappedProgram:
        """The lifting, between a change into its units and one out of them."""
        program, log, window = Program(len(self.taps)), self.log, self.lifting.window
        columns = enumerate(column for _, column in self.taps)
        raw = [program.sum([k], [log.spread[j]], log.center[j]) for k, j in columns]
        values = self.lifting.compile(program, np.array(raw[:window])) + raw[window:]
        terms = [
            program.sum([values[k]], [row[k]], 0 if constant in (None, k) else row[constant])
            for k, row in zip(np.flatnonzero(used), self.back, strict=True)
        ]
        return TappedProgram(self.taps, program, terms)

    def __call__(self, taps: np.ndarray) -> np.ndarray:
        columns, window = [column for _, column in self.taps], self.lifting.window
        raw = taps.reshape(-1, len(columns)) * self.log.spread[columns] + self.log.center[columns]
        regressors = np.hstack([self.lifting.of_windows(raw[:, :window]), raw[:, window:]])
        return (regressors @ self.back.T).reshape(*taps.shape[:-1], -1)

    def on(self, log: np.ndarray, windows: Windows, limit: float, threads: int) -> object:
        return SimpleNamespace(means=partial(self._means, log, windows, limit))

    def _means(
        self, log: np.ndarray, windows: Windows, limit: float, theta: np.ndarray, derivatives: int
    ) -> tuple[np.ndarray, ...]:
        """The core's results for observables that only Python can compute, by differences."""
        starts, lengths = windows.starts, windows.lengths
        states, size = len(theta), theta.size
        memory, (lags, columns) = states * (self.lifting.delays + 1), np.array(self.taps).T
        nudges = _DIFFERENCE * np.eye(memory, len(lags))[:, None]
        squares, gradient = np.zeros(lengths.max()), np.zeros(size)
        gram = np.zeros((size, size) if derivatives == 2 else (0, 0))
        batch = max(1, 2**20 // (memory * size))
        for first in range(0, len(starts), batch):
            now, left = starts[first : first + batch], lengths[first : first + batch]
            taps = log[now[:, None] - lags, columns]
            jacobian = np.zeros((len(now), memory, size if derivatives else 0))
            for step in range(left.max()):
                with np.errstate(all="ignore"):
                    terms = self(taps)
                    forecast = terms @ theta.T
                    errors = forecast - log[now + 1, :states]
                    near = (errors**2).sum(axis=1) < limit**2
                    for end in left[~near]:
                        squares[step:end] += limit**2
                    squares[step] += (errors[near] ** 2).sum()
                    if derivatives:
                        slopes = (self(taps + nudges) - self(taps - nudges)) @ theta.T
                        rows = np.nan_to_num(slopes.transpose(1, 2, 0)) @ jacobian
                        rows /= 2 * _DIFFERENCE
                        for i in range(states):
                            rows[:, i, i * theta.shape[1] : (i + 1) * theta.shape[1]] += terms
                        jacobian = np.concatenate([rows, jacobian[:, :-states]], axis=1)
                        flat = rows[near].reshape(-1, size)
                        gradient += errors[near].ravel() @ flat
                        gram += flat.T @ flat if derivatives == 2 else 0
                on = near & (left > step + 1)
                if not on.any():
                    break
                recent = np.hstack([forecast, taps[:, : memory - states]])[on]
                now, left, jacobian = now[on] + 1, left[on], jacobian[on]
                taps = np.hstack([recent, log[now[:, None] - lags[memory:], columns[memory:]]])
        return tuple(part / (windows.steps * states) for part in (squares, gradient, gram))
