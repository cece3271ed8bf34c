"""Minimises the error of forecasts many steps long, over the coefficients of the state's rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core import native
from ..program import Program
from .log import Windows

Projection = Callable[[np.ndarray, np.ndarray], np.ndarray]


class TappedProgram(NamedTuple):
    """The terms of a difference equation: values of a program whose arguments are the taps."""

    taps: list[tuple[int, int]]  # the lag and the log's column of each
    program: Program
    terms: list[int]
    outside: Any = None  # or for an empty program, a function from rows of taps to rows of terms

    def on(self, log: np.ndarray, windows: Windows, limit: float, threads: int) -> Any:
        """The core's error of these forecasts."""
        compiled = self.taps, self.program.core(), self.terms, self.outside
        return native.MeanError(*compiled, log, windows.starts, windows.lengths, limit, threads)

    def moments(
        self, log: np.ndarray, starts: np.ndarray, lengths: np.ndarray, states: int
    ) -> np.ndarray:
        """AᵀA, where A has a row [terms, next state] for every step of these stretches."""
        return self.on(log, Windows(starts, lengths), 0, 0).moments(states)


@dataclass(frozen=True, eq=False)
class ForecastError:
    """The mean squared error of x⁺ = Θ terms, on a log in standard units."""

    regressors: TappedProgram
    log: np.ndarray  # (rows, states + inputs)
    windows: Windows
    limit: float  # a forecast that is this far off has diverged, and counts as no farther
    threads: int = 0

    @cached_property
    def core(self) -> Any:
        return self.regressors.on(self.log, self.windows, self.limit, self.threads)

    def sums(self, theta: np.ndarray, derivatives: int = 0) -> tuple[np.ndarray, ...]:
        """The error's share from each step ahead, Jᵀr from 1 derivative on, and JᵀJ at 2."""
        return self.core.means(theta, derivatives)

    def __call__(self, theta: np.ndarray) -> float:
        return float(self.sums(theta)[0].sum())


@dataclass(frozen=True, eq=False)
class Refiner:
    """Lowers error + Σ ridge · θ², or where ``relative``, log error + Σ ridge · θ²."""

    error: ForecastError
    moment: np.ndarray  # the mean of termsᵀ terms
    ridge: np.ndarray  # for each term
    relative: bool = False
    project: Projection | None = None  # onto the allowed coefficients, in a given metric
    free: np.ndarray | bool = True  # the coefficients that may move
    most_work: float = 1e6  # on JᵀJ for one step, above which the gradient alone serves better

    @property
    def metric(self) -> np.ndarray:
        """The moment of the terms that have a coefficient to move."""
        moves = np.atleast_2d(self.free).any(axis=0) & np.ones(len(self.moment), dtype=bool)
        return self.moment * moves * moves[:, None]

    def by_stages(self, theta: np.ndarray, tolerance: float, most: int) -> np.ndarray:
        """Lengthens the forecasts in stages, since long ones from a poor start stall or diverge."""
        windows, staged = self.error.windows, theta
        steps = int(windows.lengths.max())
        for shorter in (steps // 4**k for k in range(8, 0, -1) if steps >= 4 ** (k + 1)):
            error = replace(self.error, windows=windows.cut(shorter, windows.steps // 2))
            staged = replace(self, error=error).run(staged, 0.02, 5)
        return self.run(min(staged, theta, key=self.error), tolerance, most)

    def run(self, theta: np.ndarray, tolerance: float, most: int) -> np.ndarray:
        """Stops once a step gains under ``tolerance`` of the error, or after ``most`` steps."""
        if len(theta) * theta.size**2 > self.most_work:
            return self._quasi_newton(theta, tolerance, most)
        ridge, free = (np.broadcast_to(x, theta.shape).ravel() for x in (self.ridge, self.free))
        problem = self.error.core, self.project, theta, self.moment, ridge, free, self.relative
        return native.refine(*problem, tolerance, most)

    def _quasi_newton(self, theta: np.ndarray, tolerance: float, most: int) -> np.ndarray:
        """L-BFGS on the adjoint gradient, in terms that are whitened."""
        from scipy.optimize import minimize

        first = self.error(theta)
        if first < 1e-26:
            return theta
        ridge = self.ridge * (first if self.relative else 1)
        values, vectors = np.linalg.eigh(self.moment + np.diag(ridge))
        root = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))) @ vectors.T
        root *= 0.1 * np.sqrt(first)

        def moved(change: np.ndarray) -> np.ndarray:
            return theta + change.reshape(theta.shape) @ root * self.free

        def objective(change: np.ndarray) -> tuple[float, np.ndarray]:
            trial = moved(change)
            squares, gradient, _ = self.error.sums(trial, 1)
            value = squares.sum() + (ridge * trial**2).sum()
            slope = np.nan_to_num(gradient.reshape(theta.shape) + ridge * trial, False, 0, 0, 0)
            return np.log(value), 2 * (slope * self.free @ root).ravel() / value

        options = {"maxiter": 4 * most, "ftol": tolerance / 100, "gtol": 0}
        found = minimize(objective, 0 * theta.ravel(), jac=True, method="L-BFGS-B", options=options)
        best = self.project(moved(found.x), self.metric) if self.project else moved(found.x)
        return min(best, theta, key=self.error)
