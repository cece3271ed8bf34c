"""Minimises the error of forecasts many steps long, over the coefficients of the state's rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import native
from .log import Windows

_SHORT_WORK = 5_000_000  # multiplications for which starting threads would not pay

Projection = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class ForecastError:
    """The mean squared error of x⁺ = Θ terms, on a log in standard units."""

    regressors: Any  # native.Regressors, or anything with its forecast_error
    log: np.ndarray  # (rows, states + inputs)
    windows: Windows
    limit: float  # a forecast that is this far off has diverged, and counts as no farther
    threads: int = 0

    def sums(self, theta: np.ndarray, derivatives: int = 0) -> tuple[np.ndarray, ...]:
        """The error's share from each step ahead, Jᵀr from 1 derivative on, and JᵀJ at 2."""
        starts, lengths = self.windows.starts, self.windows.lengths
        count = self.windows.steps * len(theta)
        work = count * theta.shape[1] * (theta.size if derivatives == 2 else 8)
        threads = self.threads if work > _SHORT_WORK else 0
        sums = self.regressors.forecast_error(
            self.log, starts, lengths, theta, self.limit, derivatives, threads
        )
        return tuple(part / count for part in sums)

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
        return self._levenberg_marquardt(theta, tolerance, most)

    def _levenberg_marquardt(self, theta: np.ndarray, tolerance: float, most: int) -> np.ndarray:
        # Damping by the change in one-step forecasts is blind to how collinear the terms are.
        metric, damping = np.kron(np.eye(len(theta)), self.moment), 1e-4
        free = np.broadcast_to(self.free, theta.shape).ravel()
        for _ in range(most):
            squares, gradient, gram = self.error.sums(theta, 2)
            if not (squares.sum() > 1e-26 and 0 < np.trace(gram) < 1e200):
                break
            ridge = np.tile(self.ridge, len(theta)) * (squares.sum() if self.relative else 1)
            value = squares.sum() + (ridge * theta.ravel() ** 2).sum()
            gradient, gram = gradient + ridge * theta.ravel(), gram + np.diag(ridge)
            unit = np.trace(gram) / np.trace(metric)
            while damping < 1e6:
                damped = (gram + damping * unit * metric) * free * free[:, None]
                step = native.solve_normal(damped, gradient[None])
                trial = theta - step.reshape(theta.shape)
                trial = self.project(trial, damped) if self.project else trial
                gain = value - self.error(trial) - (ridge * trial.ravel() ** 2).sum()
                if gain > 0:
                    break
                damping *= 8
            else:
                break
            theta, promised = trial, (step * gradient).sum()
            if gain < tolerance * value and (gain < promised / 2 or damping < 1e-4):
                break
            damping = max(damping / 8, 1e-12) if gain > promised / 2 else damping
        return theta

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
        best = self.project(moved(found.x), self.moment) if self.project else moved(found.x)
        return min(best, theta, key=self.error)
