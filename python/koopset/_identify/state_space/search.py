"""From a log to the linear model with a hidden state that predicts it best."""

import numpy as np

from ..._core import native
from ..._models.regression.log import Log
from ..completion import REST, at_rest_before, is_step_test
from ..request import Request
from ..survey import MANY_GAPS, UNSTABLE, Survey
from .criterion import Criterion
from .orders import OrderSearch
from .segments import Segments

SEGMENT = 4096  # the most rows that are fitted from one initial state
SEARCH_ROWS = 12_000  # on which candidates are compared. The winner is then fitted on all.
_DEAD_TIME_MARGIN = 4  # by which the survey's may be short
_DISTURBED_SHARE = 0.1  # of an input's variance
_POLE, _FILTERS = 0.8, 12  # of the bank through which the errors may reach the inputs


def search_orders(log: Log, found: Survey, request: Request) -> OrderSearch:
    feedthrough, most_delay = request.feedthrough, request.most_delays
    # Under feedback, D cannot be told from the inverse of the controller.
    may_be_direct = feedthrough is None and not found.follows
    direct = tuple(bool(feedthrough) or (may_be_direct and first < 0) for first in found.first_lags)
    order, readings = request.fixed_order or 1, np.isfinite(log.values[:, : log.states]).sum()
    if readings < (needed := 2 * order * (log.inputs + 2 * log.states + len(log.lengths))):
        raise ValueError(
            f"too little data: trajectories has {readings} readings, and order {order} needs "
            f"{needed}; add rows, or lower the order"
        )
    if order > log.states * (most_delay + 1):
        raise ValueError(
            f"max_delays={most_delay} leaves too few readings to estimate {order} states from; "
            "raise it, or lower the order"
        )
    dead_times = tuple(0 if d else time for d, time in zip(direct, found.dead_times, strict=True))
    complete = Segments.of(found.complete).cut(SEGMENT).thinned(SEARCH_ROWS)

    def searched(dead_times: tuple[int, ...], longest: int) -> OrderSearch:
        segments = usable_segments(log, longest).cut(SEGMENT).thinned(SEARCH_ROWS)
        criterion = Criterion(segments, request.threads, request.stable)
        search = OrderSearch(criterion, complete, request.fixed_order, most_delay)
        search.run(dead_times, direct, feedthrough is None)
        return search

    longest = max(dead_times, default=0)
    if np.isnan(log.values).mean() > MANY_GAPS:  # gaps hide the dead time
        longest = max(longest, min(most_delay, len(log.values) // 25))
    search = searched(dead_times, longest)
    later = search.best.realisation.dead_times
    if max(later, default=0) > longest + _DEAD_TIME_MARGIN and not found.step_test:
        return searched(later, max(later))  # or a state would go to the inputs before the log
    return search


def usable_segments(log: Log, dead_time: int) -> Segments:
    """Without the first rows of a run, which answer to inputs from before it, unless it rested."""
    if is_step_test(log):
        return Segments.of(at_rest_before(log, REST))
    return Segments.of(log, dead_time + _DEAD_TIME_MARGIN if log.inputs else 0)


def biases_forecasts(search: OrderSearch, found: Survey) -> bool:
    """For a log whose inputs follow its outputs.

    The bias grows with the share of the input that answers to the disturbances. Those are the
    one-step errors of a consistent fit, and their sum where it has a drift. An unstable plant
    amplifies any share at all. But if the survey does not find half of that growth, the fit is
    unsure of it and proves nothing, as on the fatigue rig of the benchmark.
    """
    model, segments = search.best.realisation, search.criterion.segments
    if model.radius > UNSTABLE:
        return bool(found.unstable or max(map(abs, found.poles)) ** 2 > model.radius)
    errors = np.nan_to_num(search.criterion.errors(search.best))
    known = [errors, native.laguerre_states(errors, _POLE, _FILTERS)]
    if model.drifts:
        known.append(search.criterion.filtered(model)[1][:, -model.drifts :])
    causes = np.hstack(known)
    inputs = segments.inputs((0,) * segments.log.inputs)
    causes, inputs = causes - causes.mean(axis=0), inputs - inputs.mean(axis=0)
    products = inputs.T @ causes
    explained = (native.solve_normal(causes.T @ causes, products) * products).sum(axis=1)
    shares = explained / np.maximum((inputs**2).sum(axis=0), 1e-300) - causes.shape[1] / len(causes)
    return bool(shares.max() > _DISTURBED_SHARE)
