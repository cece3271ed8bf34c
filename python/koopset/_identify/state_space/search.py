"""From a log to the linear model with a hidden state that predicts it best."""

import numpy as np

from ..log import Log
from ..request import Request
from ..survey import MANY_GAPS, Survey
from .criterion import Criterion
from .orders import OrderSearch
from .segments import Segments

SEGMENT = 4096  # the most rows that are fitted from one initial state
SEARCH_ROWS = 12_000  # on which candidates are compared. The winner is then fitted on all.
_DEAD_TIME_MARGIN = 4  # by which the survey's may be short


def search_orders(log: Log, found: Survey, request: Request) -> OrderSearch:
    feedthrough, most_delay = request.feedthrough, request.most_delays
    # Under feedback, D cannot be told from the inverse of the controller.
    may_be_direct = feedthrough is None and not found.follows
    direct = tuple(bool(feedthrough) or (may_be_direct and first < 0) for first in found.first_lags)
    dead_times = tuple(0 if d else time for d, time in zip(direct, found.dead_times, strict=True))
    skip = unknown_rows(log, dead_times, found.step_test)
    if log.inputs and not found.step_test and np.isnan(log.values).mean() > MANY_GAPS:
        skip = max(skip, min(most_delay, len(log.values) // 25))  # gaps hide the dead time
    segments, complete = (
        part.cut(SEGMENT).thinned(SEARCH_ROWS)
        for part in (Segments.of(log, skip), Segments.of(found.complete))
    )
    criterion = Criterion(segments, request.threads, request.stable)
    search = OrderSearch(criterion, complete, request.fixed_order, most_delay)
    search.run(dead_times, direct, feedthrough is None)
    return search


def unknown_rows(log: Log, dead_times: tuple[int, ...], step_test: bool) -> int:
    """At the start of a run, how many rows may answer to inputs from before it."""
    return 0 if step_test or not log.inputs else max(dead_times) + _DEAD_TIME_MARGIN
