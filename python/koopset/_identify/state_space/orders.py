"""The search for the order, the dead times and the poles at 1, by the one-step likelihood."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from .criterion import Criterion, Scored
from .realisation import Realisation
from .segments import Segments
from .subspace import LongPredictor, long_predictors
from .unit_poles import with_drift, with_integrator, with_new_drift

ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32)
_PATIENCE = 2  # orders in a row without a gain, or twice that while the long predictor is far ahead
_FAR_AHEAD = 0.05  # in the loss of each output
_STEPS, _WORK = 8, 6e8  # on a candidate: the most steps, and the multiplications that they may take
_TOLERANCE = 5e-4  # a gain in the loss, far below the price of a parameter
_FORECAST_STEPS = 60
_MOST_ROWS = 4000  # from which a state must earn a fixed share of the loss, and not ever less
_SHORT = 1000  # rows
_LONGEST_DELAY_SEARCH = 8  # the order up to which dead times are traded against states


class OrderSearch:
    """``complete`` is the log without gaps, for the subspace starts. ``order`` fixes the order."""

    def __init__(
        self, criterion: Criterion, complete: Segments, order: int | None, most_delay: int
    ) -> None:
        self.criterion, self.complete = criterion, complete
        self.order, self.most_delay = order, most_delay
        self.tried: list[Scored] = []
        self.predictors: dict[tuple[int, ...], list[LongPredictor]] = {}  # by their dead times

    def score(self, estimate: Scored) -> float:
        """Schwarz's criterion, for a row.

        A real plant is in no model class, so on a long log it would admit state after state for
        gains of no use. Beyond ``_MOST_ROWS`` the price of a parameter therefore stays as it is.
        """
        model, segments = estimate.realisation, self.criterion.segments
        rows = int(segments.counts.max())
        priced = min(rows, _MOST_ROWS)
        spare = segments.counts.sum() - model.order * len(segments.starts) - model.parameters
        if spare < 1:
            return np.inf
        fitted_starts = model.outputs * model.order * len(segments.starts) / spare
        # A dead time that one more state could stand in for is more likely a high relative degree.
        of_a_state = len(model.dead_times) + 2 * model.outputs
        parameters = model.parameters + min(sum(model.dead_times) / 2, 1.4) * of_a_state
        parameters += np.log1p(model.dead_times).sum() / 2
        parameters += model.integrators / 2  # or a slow lag would too often pass for one
        price = np.log(priced) * parameters / priced
        return float(estimate.loss + price + 2 * fitted_starts)

    @property
    def best(self) -> Scored:
        return min(self.tried, key=self.score)

    @property
    def nearest_predictors(self) -> list[LongPredictor]:
        """Those whose dead times are most like the best model's."""
        wanted = np.array(self.best.realisation.dead_times)
        return self.predictors[min(self.predictors, key=lambda times: np.abs(times - wanted).sum())]

    def run(self, dead_times: tuple[int, ...], direct: tuple[bool, ...], optional: bool) -> None:
        """From a first guess of the dead times. With ``optional``, D must earn its place."""
        self._orders(dead_times, direct, ORDERS)
        if any(dead_times):  # chance or a high relative degree may have suggested them
            top, none = self.best.realisation.order, (0,) * len(dead_times)
            self._orders(none, direct, [order for order in ORDERS if top - 1 <= order <= top + 2])
        self._dead_times()
        found = self.best.realisation
        if any(found.dead_times) and np.abs(np.subtract(found.dead_times, dead_times)).max() > 1:
            near = range(max(found.order - 2, 1), found.order + 3)
            self._orders(found.dead_times, found.direct, near)
            self._dead_times()
        if optional and any(self.best.realisation.direct):
            self._try(_without_feedthrough(self.best.realisation))
            self._climb(self.best)
        self._poles_at_one()

    def _refine(self, starts: list[Scored], effort: int = 1) -> list[Scored]:
        affordable = round(_WORK / self.criterion.work(starts[0].realisation))
        steps = effort * int(np.clip(affordable, 1, _STEPS))
        found = self.criterion.each_refined(starts, steps, _TOLERANCE)
        self.tried += found
        return found

    def _try(self, start: Realisation, effort: int = 1) -> Scored:
        return self._refine([self.criterion.started(start)], effort)[0]

    def _orders(
        self, dead_times: tuple[int, ...], direct: tuple[bool, ...], orders: Iterable[int]
    ) -> None:
        predictors = long_predictors(self.complete, dead_times, direct, self.order or 16)
        self.predictors[dead_times] = predictors
        bases = [
            (predictor, states)
            for predictor in predictors
            for states in (predictor.for_prediction(), predictor.for_forecasts(_FORECAST_STEPS))
        ]
        within_reach = min(predictor.loss for predictor in predictors)
        least, idle = np.inf, 0
        for order in (self.order,) if self.order else orders:
            starts = [p.realise(states[:order]) for p, states in bases if len(states) >= order]
            if not starts and self.order:
                raise ValueError(
                    f"the runs of trajectories are too short for order {order}; lower it"
                )
            if not starts or order > self.complete.log.states * (self.most_delay + 1):
                break
            scored = sorted(map(self.criterion.started, starts), key=lambda start: start.loss)
            cheap = self.criterion.work(starts[0]) * _STEPS < _WORK
            found = self._refine(scored, 3) if self.order else self._refine(scored[: 1 + cheap])
            score = min(map(self.score, found))
            least, idle = (score, 0) if score < least else (least, idle + 1)
            behind = self.best.loss > within_reach + _FAR_AHEAD * self.complete.log.states
            if idle >= (2 * _PATIENCE if behind else _PATIENCE):
                break

    def _dead_times(self) -> None:
        """A state can stand in for a step of dead time, so the next lower order gets its turn.

        Gaps or a short log hide a dead time from the first guess, and many states may stand in.
        """
        top, segments = self.best.realisation.order, self.criterion.segments
        lowest = (
            {1, 2}
            if segments.counts.min() < 0.9 * segments.size or segments.size < _SHORT
            else set()
        )
        for order in sorted({top - 1, top} | lowest):
            alike = [found for found in self.tried if found.realisation.order == order]
            if alike and order <= min(top, _LONGEST_DELAY_SEARCH):
                self._climb(min(alike, key=self.score))

    def _climb(self, found: Scored) -> None:
        """Tries each input without its dead time, and moves that in strides that double."""

        def gains(k: int, time: int) -> bool:
            nonlocal found
            times = list(found.realisation.dead_times)
            times[k] = min(max(time, 0), self.most_delay)
            if tuple(times) in seen:
                return False
            seen.add(tuple(times))
            moved = self._try(replace(found.realisation, dead_times=tuple(times)))
            found = min(found, moved, key=self.score)
            return found is moved

        seen = {found.realisation.dead_times}
        for k in np.flatnonzero(np.logical_not(found.realisation.direct)).tolist():
            gains(k, 0)
            for stride in 1, -1:
                while stride:
                    gained = gains(k, found.realisation.dead_times[k] + stride)
                    stride = 2 * stride if gained else int(stride / 2)

    def _poles_at_one(self) -> None:
        """Takes drifts and integrators one by one, for as long as that gains."""
        while True:
            best = self.best
            for start in self._unit_pole_starts(best):
                found = self._try(start, 2)
                if found.realisation.decaying and np.diag(found.realisation.a)[-1] > 1:
                    self.tried.pop()
            if self.best is best:
                return

    def _unit_pole_starts(self, best: Scored) -> Iterator[Realisation]:
        model, stable = best.realisation, self.criterion.stable
        starts = [] if stable else [with_integrator(model)]
        if model.dead_times and model.drifts < model.outputs and not model.decaying:
            if not model.drifts:
                starts.append(with_drift(model, decaying=True))
            if not stable:
                starts.append(with_drift(model, decaying=False))
            room = min(_LONGEST_DELAY_SEARCH, model.outputs * self.most_delay)
            if not stable and not self.order and model.order <= room:
                starts.append(with_new_drift(model, self.criterion.errors(best)))
        return filter(None, starts)


def _without_feedthrough(model: Realisation) -> Realisation:
    theta = model.theta.copy()
    theta[model.order :, model.order : model.constant] = 0
    return replace(model, theta=theta, direct=(False,) * len(model.direct))
