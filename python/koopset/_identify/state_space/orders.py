"""From a log to the linear model with a hidden state that predicts it best.

Orders rise from subspace starts for as long as Schwarz's criterion gains. Then the dead times, the
feedthrough and the poles at 1 of the best model are changed one at a time.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._core import native
from ..._models.regression.log import Log
from ..request import Request
from ..survey import UNSTABLE, Survey
from .criterion import Criterion, Scored
from .realisation import Realisation
from .segments import DEAD_TIME_MARGIN, Segments
from .subspace import LongPredictor, long_predictors, regress

ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32)
_PATIENCE = 2  # orders in a row without a gain, or twice that while the long predictor is far ahead
_FAR_AHEAD = 0.05  # in the loss of each output
_STEPS, _WORK = 8, 6e8  # on a candidate: the most steps, and the multiplications that they may take
_TOLERANCE = 5e-4  # a gain in the loss, far below the price of a parameter
_FORECAST_STEPS = 60
_MOST_ROWS = 4000  # from which a state must earn a fixed share of the loss, and not ever less
_SHORT = 1000  # rows
_LONGEST_DELAY_SEARCH = 8  # the order up to which dead times are traded against states
_DISTURBED_SHARE = 0.1  # of an input's variance, from which feedback biases a free-run fit
_POLE, _FILTERS = 0.8, 12  # of the bank through which the errors may reach the inputs


def _readings(log: Log) -> tuple[int, int]:
    """How many the log has, and how many each state needs: two for each of its unknowns."""
    unknowns = log.inputs + 2 * log.states + len(log.lengths)
    return int(np.isfinite(log.values[:, : log.states]).sum()), 2 * unknowns


def search_orders(log: Log, found: Survey, request: Request) -> "OrderSearch":
    order, (readings, each) = request.fixed_order or 1, _readings(log)
    if readings < (needed := order * each):
        raise ValueError(
            f"too little data: trajectories has {readings} readings, and order {order} needs "
            f"{needed}; add rows, or lower the order"
        )
    if order > log.states * (request.most_delays + 1):
        raise ValueError(
            f"max_delays={request.most_delays} leaves too few readings to estimate {order} states "
            "from; raise it, or lower the order"
        )
    # Under feedback, D cannot be told from the inverse of the controller.
    optional = request.feedthrough is None and not found.follows
    direct = tuple(bool(request.feedthrough) or (optional and k < 0) for k in found.first_lags)
    guess = tuple(0 if d else time for d, time in zip(direct, found.dead_times, strict=True))
    search = OrderSearch(log, found, request, guess, direct)
    later = search.best.realisation.dead_times
    if max(later, default=0) > max(guess, default=0) + DEAD_TIME_MARGIN and not found.step_test:
        # A spare state may have gone to the rows that answer to inputs from before the log.
        return OrderSearch(log, found, request, later, direct)
    return search


class OrderSearch:
    """It runs at once, from a guess of the dead times and of the inputs with feedthrough."""

    def __init__(
        self,
        log: Log,
        found: Survey,
        request: Request,
        dead_times: tuple[int, ...],
        direct: tuple[bool, ...],
    ) -> None:
        self.log, self.found, self.request = log, found, request
        self.segments = segments = Segments.usable(log, dead_times).sample()
        self.criterion = Criterion(segments, request.threads, request.stable)
        self.tried: list[Scored] = []
        self.predictors: dict[tuple[int, ...], list[LongPredictor]] = {}  # by their dead times

        self._orders(dead_times, direct, ORDERS)
        if any(dead_times):  # chance or a high relative degree may have suggested them
            top = self.best.realisation.order
            self._orders((0,) * log.inputs, direct, [n for n in ORDERS if top - 1 <= n <= top + 2])

        # A state can stand in for a step of dead time, so the next lower order gets its turn. Gaps
        # or a short log hide a dead time from the guess, and many states may stand in.
        top = self.best.realisation.order
        hidden = segments.counts.min() < 0.9 * segments.size or segments.size < _SHORT
        for order in sorted({top - 1, top, 1, 2} if hidden else {top - 1, top}):
            alike = [each for each in self.tried if each.realisation.order == order]
            if alike and order <= min(top, _LONGEST_DELAY_SEARCH):
                self._dead_times(min(alike, key=self.score))

        if not request.feedthrough and any(self.best.realisation.direct):
            self._try(self.best.realisation.restructured(direct=(False,) * log.inputs))
            self._dead_times(self.best)
        self._poles_at_one()

    def score(self, estimate: Scored) -> float:
        """Schwarz's criterion, for a row.

        A real plant is in no model class, so on a long log it would admit state after state for
        gains of no use. Beyond ``_MOST_ROWS`` the price of a parameter therefore stays as it is.
        """
        model, segments = estimate.realisation, self.segments
        rows, starts = min(segments.counts.max(), _MOST_ROWS), model.order * len(segments.starts)
        spare = segments.counts.sum() - starts - model.parameters
        if spare < 1 or (model.decaying and model.a[-1, -1] > 1):
            return np.inf
        # A dead time that one more state could stand in for is more likely a high relative degree.
        of_a_state = self.log.inputs + 2 * model.outputs
        parameters = model.parameters + min(sum(model.dead_times) / 2, 1.4) * of_a_state
        parameters += np.log1p(model.dead_times).sum() / 2  # and its digits are parameters too
        parameters += model.integrators / 2  # or a slow lag would too often pass for one
        # The initial states are fitted too, at Akaike's price.
        return estimate.loss + np.log(rows) * parameters / rows + 2 * model.outputs * starts / spare

    @property
    def best(self) -> Scored:
        return min(self.tried, key=self.score)

    @property
    def nearest_predictors(self) -> list[LongPredictor]:
        """Those whose dead times are most like the best model's."""
        wanted = np.array(self.best.realisation.dead_times)
        return self.predictors[min(self.predictors, key=lambda times: np.abs(times - wanted).sum())]

    @property
    def biases_forecasts(self) -> bool:
        """Whether feedback would bias a fit over many steps, where the inputs follow the outputs.

        The bias grows with the share of the input that answers to the disturbances. Those are the
        one-step errors of a consistent fit, and their sum where it has a drift. An unstable plant
        amplifies any share at all. But if the survey does not find half of that growth, the fit is
        unsure of it and proves nothing, as on the fatigue rig of the benchmark.
        """
        model, inputs = self.best.realisation, self.segments.inputs()
        if model.radius > UNSTABLE:
            return self.found.unstable or self.found.radius**2 > model.radius
        predictions, states = self.criterion.filtered(model, self.best.covariance)
        errors = np.nan_to_num(self.segments.readings - predictions)
        past, drifts = native.laguerre_states(errors, _POLE, _FILTERS), states[:, model.plant :]
        causes = np.c_[errors, past, drifts, np.ones(len(errors))]
        explained = (causes @ regress(causes, inputs).T).var(axis=0)
        chance = causes.shape[1] / len(causes)
        return bool((explained > (_DISTURBED_SHARE + chance) * inputs.var(axis=0) + 1e-20).any())

    def _refine(self, starts: list[Scored], effort: int = 1) -> list[Scored]:
        steps = effort * self.criterion.affordable(starts[0].realisation, _WORK, _STEPS)
        found = self.criterion.each_refined(starts, steps, _TOLERANCE)
        self.tried += found
        return found

    def _try(self, start: Realisation, effort: int = 1) -> Scored:
        return self._refine([self.criterion.started(start)], effort)[0]

    def _orders(
        self, dead_times: tuple[int, ...], direct: tuple[bool, ...], orders: Iterable[int]
    ) -> None:
        fixed, outputs = self.request.fixed_order, self.log.states
        complete = Segments.of(self.found.complete).sample()
        predictors = long_predictors(complete, dead_times, direct, fixed or 16)
        self.predictors[dead_times] = predictors
        bases = [
            (predictor, states)
            for predictor in predictors
            for states in (predictor.for_prediction(), predictor.for_forecasts(_FORECAST_STEPS))
        ]
        far_behind = min(predictor.loss for predictor in predictors) + _FAR_AHEAD * outputs
        least, idle, (readings, each) = np.inf, 0, _readings(self.log)
        for order in (fixed,) if fixed else orders:
            starts = [p.realise(states[:order]) for p, states in bases if len(states) >= order]
            if not starts and fixed:
                raise ValueError(
                    f"the runs of trajectories are too short for order {order}; lower it"
                )
            if not starts or order > min(outputs * (self.request.most_delays + 1), readings / each):
                break
            scored = sorted(map(self.criterion.started, starts), key=lambda start: start.loss)
            cheap = self.criterion.work(starts[0]) * _STEPS < _WORK
            found = self._refine(scored, 3) if fixed else self._refine(scored[: 1 + cheap])
            score = min(map(self.score, found))
            least, idle = (score, 0) if score < least else (least, idle + 1)
            if idle >= (2 * _PATIENCE if self.best.loss > far_behind else _PATIENCE):
                break

    def _dead_times(self, found: Scored) -> None:
        """Tries each input without its dead time, and moves that in strides that double."""

        def gains(k: int, time: int) -> bool:
            nonlocal found
            before = found.realisation.dead_times
            times = (*before[:k], min(max(time, 0), self.request.most_delays), *before[k + 1 :])
            if times in seen:
                return False
            seen.add(times)
            moved = self._try(replace(found.realisation, dead_times=times))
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
        best, stable = None, self.request.stable
        while best is not self.best:
            best = self.best
            model = best.realisation
            starts = [] if stable else [model.with_integrator()]
            if self.log.inputs and model.drifts < model.outputs and not model.decaying:
                if not model.drifts:
                    starts.append(model.with_drift(decaying=True))
                if not stable:
                    starts.append(model.with_drift(decaying=False))
            for start in filter(None, starts):
                self._try(start, 2)
