"""From a log to a model, with nothing to choose."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from typing import Any, Literal

from .._base import checks as check
from .._base.progress import as_executor, as_progress, progress_bar
from .._data.runs import as_data, missing_rows
from .._models.model import KoopmanModel
from .._models.reduction import as_rank
from .contest import Contest, may_hide_a_state
from .pitfalls import note_wrapping
from .rank import reduction_of
from .request import MOST_DEAD_TIME, MOST_STEPS, Request

_MOST_ORDER = 48
_TYPICAL_FITS = 120  # of a search. Those to come are not known, so progress is an estimate.


def fit(
    trajectories: Any,
    inputs: Any = None,
    *,
    steps: int | None = None,
    dt: float | None = None,
    order: int | Literal["auto"] | None = None,
    linear: bool = False,
    stable: bool = False,
    feedthrough: bool | None = None,
    max_delays: int | None = None,
    rank: int | str | None = None,
    screen: bool = True,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], object] | None = None,
) -> KoopmanModel:
    """Fit a model to a log, and choose its form by the error of forecasts on held-out data.

    A window model takes the next state as a sum of past states, past inputs, an offset, and perhaps
    a few products and hinges of those. A state-space model has a few hidden states, a Kalman gain,
    and perhaps a few saturating units. The search covers both, with the dead time, feedthrough,
    integrators, drifts and the rank of wide data. Where errors tie, the smaller window model wins.
    Nothing is random, and units do not matter.

    Parameters
    ----------
    trajectories, inputs, dt
        As for `edmd`. A reading that is missing or comes at a slower rate may be NaN.
    steps
        How far ahead the model must be good. By default a tenth of the log, at most 200, and no
        farther than the data can be forecast. At most 1000, and a quarter of the log, are used.
    order
        "auto" or a number of hidden states, for a state-space model. With ``linear`` and no
        ``steps`` it is fitted on its one-step error alone, which is right under feedback too.
    linear
        Whether to try only linear models with an offset, as for control design.
    stable
        Whether to keep the spectral radius of K at most 1.
    feedthrough
        Whether the input at t + 1 acts on the state at t + 1. By default both are tried.
    max_delays
        The most past states, and the most past inputs, that the model may need.
    rank
        The number of principal components to fit in, or "auto". By default only wide data is
        reduced.
    screen
        Whether to look for spikes, error codes and a frozen sensor, and fit without those readings.
    threads
        By default all cores, or OMP_NUM_THREADS. The model is the same for any number.
    executor
        A ``concurrent.futures.Executor`` that fits the window models, in place of threads.
    progress
        True or False for a progress bar, or a function of (done, total). By default a search of
        over a second shows one in a terminal or a notebook.

    Returns
    -------
    KoopmanModel
        Fitted on all the data. It prints what was chosen, its held-out error and the runners-up.

    Examples
    --------
    >>> u = np.random.default_rng(0).normal(size=100)
    >>> y = 20 + np.convolve(u, [0, 0, 0, *0.5 ** np.arange(100)])[:100]
    >>> model = ks.fit(y, u, steps=10)
    >>> model.delays, model.input_delays, round(float(model.operator[0, 0]), 3)
    (0, 2, 0.5)
    >>> ks.fit(y, u, order="auto", linear=True).order
    1
    """
    if isinstance(order, str):
        if order != "auto":
            raise ValueError(f'order is {order!r}; pass None, "auto" or a number of states')
    elif order is not None:
        order = check.integer(order, "order", 1, _MOST_ORDER)
    most_delays = MOST_DEAD_TIME if max_delays is None else max_delays
    request = Request(
        steps=None if steps is None else min(check.integer(steps, "steps"), MOST_STEPS),
        linear=check.flag(linear, "linear"),
        stable=check.flag(stable, "stable"),
        feedthrough=None if feedthrough is None else check.flag(feedthrough, "feedthrough"),
        most_delays=check.integer(most_delays, "max_delays", 0),
        order=order,
        screen=check.flag(screen, "screen"),
        threads=check.thread_count(threads),
    )
    dt = None if dt is None else check.number(dt, "dt", "(0, inf)")
    rank, executor = None if rank is None else as_rank(rank), as_executor(executor)
    bar = progress_bar(as_progress(progress), 100, "fitting", "%")
    gaps = bool(order) or (rank is None and may_hide_a_state(request))
    data = as_data(trajectories, inputs, "trajectories", wide=True, gaps=gaps)
    data = replace(data, dt=dt or data.dt)
    if feedthrough and not data.runs[0].inputs.shape[1]:
        raise ValueError("feedthrough needs inputs, and there are none; pass inputs=")
    # Runs of a few rows cannot spare the last, which feedthrough needs an input for.
    if feedthrough is None and all(len(run.inputs) < min(len(run.states), 4) for run in data.runs):
        request = replace(request, feedthrough=False)

    whole, finished = data.without_gaps(), count(1)
    with bar as report, ThreadPoolExecutor(request.threads) as pool:

        def run(task: Callable, *arguments: Iterable) -> Iterator:
            for result in (executor or pool).map(task, *arguments):
                report(int(99 * (1 - 0.2 ** (next(finished) / _TYPICAL_FITS))))
                yield result

        reduction = reduction_of(whole, rank, request, run) if whole.runs else None
        if not reduction:
            check.operator_size(data.runs[0].states.shape[1], "the state")
            note_wrapping(whole)
        model = Contest(whole if reduction else data, reduction, request, run).winner()
    missing = sum(len(missing_rows([each.states], "trajectories")) for each in data.runs)
    if missing and (reduction or not model.order):
        check.notify(
            f"skipped {missing} rows of trajectories that hold NaN, and split the runs there"
        )
    return model
