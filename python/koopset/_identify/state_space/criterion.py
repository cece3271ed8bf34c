"""What a model with a hidden state is fitted to: its one-step error, or that of its free run."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core import native
from ..._linear.riccati import kalman
from .realisation import Realisation
from .segments import Segments

ROUNDING = 1e-15  # a variance, in standard units, that rounding could explain
_ROUND = 10  # steps, after which the chart and the weights of the outputs are chosen anew
_ROW_OVERHEAD = 1200  # what a row costs beside its products, in multiplications
_WORTH_THREADS = 1e8  # multiplications
_WARM_UP = 50  # rows
_UNIT_RIDGE = 0.3  # on the units' coefficients, in variances of one error
_STATE_PRICE = 0.02  # the share of the squared error of a free run that a state must remove


@dataclass(frozen=True, eq=False)
class Scored:
    realisation: Realisation
    covariance: np.ndarray  # of its errors
    loss: float  # −2 log likelihood of a row, but for a constant


@dataclass(frozen=True, eq=False)
class Criterion:
    """The likelihood of the one-step errors, which is consistent under feedback.

    With ``free_run`` it is their plain sum of squares at L = 0. That is biased under feedback, but
    spends a model that cannot be exact on what a long forecast needs.
    """

    segments: Segments
    threads: int
    stable: bool = False
    free_run: bool = False
    keep_readout: bool = False  # C and g stay as they are, as far as a change of basis allows
    start_ridge: float = 1e-6  # keeps at 0 what a segment does not show of its initial state

    def for_units(self) -> "Criterion":
        """A nonlinear model's start is not fitted exactly, so its first errors do not count.

        The units are bounded, so a model whose linear terms stay stable is bounded too.
        """
        segments = replace(self.segments, warm_up=_WARM_UP)
        return replace(self, segments=segments, stable=True, start_ridge=1.0)

    def work(self, realisation: Realisation) -> float:
        """The multiplications in one step of the search."""
        order, outputs = realisation.order, realisation.outputs
        unknowns = realisation.parameters + order * (1 - outputs * self.free_run)
        row = unknowns * ((order + outputs) ** 2 + outputs * unknowns / 2)
        return self.segments.size * (row + _ROW_OVERHEAD * (1 + realisation.units / 4))

    def affordable(self, realisation: Realisation, work: float, most: int) -> int:
        """The number of steps that take so many multiplications."""
        return int(np.clip(round(work / self.work(realisation)), 1, most))

    def penalised(self, found: Scored) -> float:
        """The logarithm of a free run's squared error, and a price for the model's size."""
        model, rows = found.realisation, self.segments.size
        schwarz = np.log(rows) * model.parameters / rows / model.outputs
        return found.loss / model.outputs + max(_STATE_PRICE * model.order, schwarz)

    def filtered(
        self, realisation: Realisation, covariance: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The predictions and the states."""
        rows = self.core(realisation, covariance).filtered()
        return rows[:, : realisation.outputs], rows[:, realisation.outputs :]

    def whitened(self, found: Scored) -> Scored:
        states = self.filtered(found.realisation, found.covariance)[1]
        return replace(found, realisation=found.realisation.whitened(states))

    @np.errstate(over="ignore", invalid="ignore")
    def scored(self, realisation: Realisation, covariance: np.ndarray | None = None) -> Scored:
        """Scores a model as it is. A ``covariance`` near the true one weighs its start."""
        segments, outputs = self.segments, realisation.outputs
        if not np.isfinite(realisation.theta).all():
            return Scored(realisation, np.eye(outputs), np.inf)
        errors = segments.readings - self.filtered(realisation, covariance)[0]
        lost = np.isnan(segments.readings)
        errors[lost] = 0
        covariance = np.einsum("ti,tj->ij", errors, errors) / segments.counts
        if not np.trace(covariance) < 1e100:
            return Scored(realisation, np.eye(outputs), np.inf)
        if self.free_run:
            covariance = np.eye(outputs) * np.trace(covariance) / outputs
        # Outputs that are not read together have no covariance. The floor serves duplicates.
        together = (lost == lost[:, :1]).all()
        variances = np.diag(covariance) * (1 + 1e-9) + ROUNDING
        covariance = covariance * together
        np.fill_diagonal(covariance, np.where(segments.log.moves[:outputs], variances, 1))
        pivots = np.diag(np.linalg.cholesky(covariance))
        loss = 2 * np.log(pivots) @ segments.counts / segments.counts.max()
        return Scored(realisation, covariance, float(loss))

    def started(self, realisation: Realisation) -> Scored:
        """Scores a first guess, once it is moved to where the search may begin."""
        if self.stable and (radius := realisation.radius) > self._plant_limit:
            realisation = realisation.changed(a=realisation.a * ((1 - 1e-4) / radius))
        if self.free_run:
            return self.scored(realisation.changed(gain=0))
        if realisation.filter_radius >= self._filter_limit:
            order, outputs = realisation.order, realisation.outputs
            # The same noise, and a little more on every state, has a filter that is stable.
            process = np.hstack([realisation.gain, 1e-2 * np.eye(order)])
            steady = kalman(realisation.a, realisation.c, process, np.eye(outputs, order + outputs))
            if steady is None:
                return Scored(realisation, np.eye(outputs), np.inf)
            realisation = realisation.changed(gain=steady.gain)
        return self.scored(realisation)

    def refined(
        self,
        estimate: Scored,
        steps: int,
        tolerance: float = 1e-4,
        free: np.ndarray | None = None,
    ) -> Scored:
        """After at most so many Levenberg–Marquardt steps on the ``free`` entries, or on all."""
        while steps > 0 and np.isfinite(estimate.loss):
            start = estimate.realisation
            chart = self.chart(start) if free is None else free
            count = min(steps, 5 * _ROUND if start.units else _ROUND)
            theta, ended = self.core(start, estimate.covariance, chart).minimise(tolerance, count)
            found = self.scored(replace(start, theta=theta), estimate.covariance)
            gain, steps = estimate.loss - found.loss, steps - count
            if gain > 0:
                estimate = found
            if not gain > 0 or (ended and gain < 0.1):  # else the weights have changed much
                break
        return estimate

    def each_refined(self, starts: list[Scored], steps: int, tolerance: float) -> list[Scored]:
        """Side by side, which keeps the cores busier than sharing out each one's segments."""
        if len(starts) < 2:
            return [self.refined(start, steps, tolerance) for start in starts]
        alone = replace(self, threads=0)
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(lambda start: alone.refined(start, steps, tolerance), starts))

    def chart(self, realisation: Realisation) -> np.ndarray:
        free = realisation.free
        if self.free_run:
            free[:, -realisation.outputs :] = False
        if not realisation.units:  # those converge faster with room to move
            return realisation.identifiable(free, self.keep_readout)
        if self.keep_readout:  # the units are part of the coordinates
            free[realisation.order :] = False
        return free

    @property
    def _filter_limit(self) -> float:
        """A filter must forget its start, if only over ten times the log."""
        return np.inf if self.free_run else 1 - 0.1 / self.segments.size

    @property
    def _plant_limit(self) -> float:
        return 1 - 1e-9 if self.stable else np.inf

    def core(
        self,
        realisation: Realisation,
        covariance: np.ndarray | None,
        free: np.ndarray | None = None,
    ) -> Any:
        """The compiled sum of squares, as a function of the ``free`` entries."""
        segments, theta = self.segments, realisation.theta
        if covariance is None:
            covariance = 1e-6 * np.eye(realisation.outputs)
        ridge = np.zeros(theta.shape)
        ridge[:, realisation.constant + 1 : -realisation.outputs] = _UNIT_RIDGE
        ridge[len(theta) - realisation.units :] = _UNIT_RIDGE
        threaded = free is not None and self.work(realisation) > _WORTH_THREADS
        return native.PredictionError(
            inputs=segments.inputs(realisation.dead_times),
            readings=segments.readings,
            starts=segments.firsts,
            lengths=segments.lengths,
            start_ridge=self.start_ridge,
            states=realisation.order,
            theta=theta,
            ridge=np.where(False if free is None else free, ridge, np.nan),
            whitener=np.linalg.inv(np.linalg.cholesky(covariance)),
            filter_limit=self._filter_limit,
            plant_limit=self._plant_limit,
            threads=self.threads if threaded else 0,
        )
