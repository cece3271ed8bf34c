"""`edmd`'s ``steps`` and ``stable``, which act on the rows of a one-step fit.

Both work on [K B] in the regression's standard basis, where units and offsets are gone, and map
only their change back, so that the entries which they leave alone stay exact.
"""

from dataclasses import dataclass

import numpy as np

from ..._base import checks as check
from ..._data.runs import Data
from ..lifting import Lifting
from ..program import Program
from .log import Log
from .refinement import ForecastError, Refiner, TappedProgram
from .stability import Stabiliser
from .streaming import Basis

# Steps of all forecasts together. Few coefficients of a compiled lifting can afford the larger.
_BUDGET, _LARGE_BUDGET, _FEW = 2**15, 2**19, 100
_STATE_MOBILITY = 0.01  # a forecast reads only the state's rows, so the others give way first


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
        mobility = np.where(np.isin(rows, self._states), _STATE_MOBILITY, 1)[:, None]
        theta = standard[np.ix_(rows, self.used)]
        stabiliser = Stabiliser(standard, rows, np.flatnonzero(self.used), mobility)
        moment = self.basis.moment[np.ix_(self.used, self.used)]
        return self._moved(fitted, rows, stabiliser.nearest(theta, moment) - theta)

    def refined(
        self, fitted: np.ndarray, data: Data, steps: int, ridge: float, stable: bool, common: bool
    ) -> np.ndarray:
        lifting, rows, (out, _, moment, constant) = self.lifting, self._states, self.basis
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

        budget = _LARGE_BUDGET if not lifting.functions and theta.size < _FEW else _BUDGET
        windows = stretches.cut(steps, max(budget, stretches.steps), whole=True)
        error = ForecastError(
            self._terms(log), log.values, windows, log.limit, check.thread_count()
        )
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

    def _terms(self, log: Log) -> TappedProgram:
        """The standard regressors: the lifting, between changes into its units and out of them."""
        lifting, window, (_, back, _, constant) = self.lifting, self.lifting.window, self.basis
        taps = [(lag, i) for lag in range(lifting.lags + 1) for i in range(log.states)]
        for age in *range(1, lifting.stored + 1), 0:  # the stored inputs, and then the drive
            taps += [(age - lifting.feedthrough, log.states + j) for j in range(log.inputs)]
        program, columns = Program(len(taps)), [column for _, column in taps]
        if lifting.functions:

            def outside(rows: np.ndarray) -> np.ndarray:
                raw = rows * log.spread[columns] + log.center[columns]
                with np.errstate(all="ignore"):
                    return lifting.regressors(*np.hsplit(raw, [window])) @ back[self.used].T

            return TappedProgram(taps, program, program.outside(self.used.sum()), outside)
        raw = [program.sum([k], [log.spread[j]], log.center[j]) for k, j in enumerate(columns)]
        values = lifting.compile(program, np.array(raw[:window])) + raw[window:]
        terms = [
            program.sum(
                [values[k]], [back[k, k]], 0 if constant in (None, k) else back[k, constant]
            )
            for k in np.flatnonzero(self.used)
        ]
        return TappedProgram(taps, program, terms)
