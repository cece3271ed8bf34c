"""From a log to a model, with nothing to choose."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

from .._base import checks as check
from .._base.progress import as_executor, as_progress, progress_bar
from .._data.runs import Data, as_data
from .._models.model import KoopmanModel
from .._models.reduction import Reduction, as_rank
from .._models.regression.log import Log
from .forms import MOST_ORDER, Contest, may_hide_a_state
from .pitfalls import note_gaps, note_wrapping
from .request import Request
from .window import scope
from .window.fitter import Problem
from .window.runner import TOTAL, runner
from .window.search import Runner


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
    request = Request(
        steps=None if steps is None else check.integer(steps, "steps"),
        linear=check.flag(linear, "linear"),
        stable=check.flag(stable, "stable"),
        feedthrough=None if feedthrough is None else check.flag(feedthrough, "feedthrough"),
        max_delays=None if max_delays is None else check.integer(max_delays, "max_delays", 0),
        order=_as_order(order),
        screen=check.flag(screen, "screen"),
        threads=check.thread_count(threads),
    )
    dt = None if dt is None else check.number(dt, "dt", "(0, inf)")
    rank, executor = None if rank is None else as_rank(rank), as_executor(executor)
    bar = progress_bar(as_progress(progress), TOTAL, "fitting", "%")
    gaps = bool(request.order) or (rank is None and may_hide_a_state(request))
    data = as_data(trajectories, inputs, "trajectories", wide=True, gaps=gaps)
    data, channels = replace(data, dt=dt or data.dt), data.runs[0].states.shape[1]
    if feedthrough and not data.runs[0].inputs.shape[1]:
        raise ValueError("feedthrough needs inputs, and there are none; pass inputs=")
    # Runs of a few rows cannot spare the last, which feedthrough needs an input for.
    if feedthrough is None and all(len(run.inputs) < min(len(run.states), 4) for run in data.runs):
        request = replace(request, feedthrough=False)

    whole = data.without_gaps()
    reduction, missed = scope.components(whole, rank) if whole.runs else (None, 0.0)
    with bar as report, runner(request.threads, executor, report) as run:
        if reduction:
            request, kept = replace(request, screen=False), reduction.reduced(whole)
            if not isinstance(rank, int):
                kept, reduction, missed = _with_best_rank(kept, reduction, missed, request, run)
        else:
            check.operator_size(channels, "the state")
            if whole.runs:
                note_wrapping(whole)
            kept = data
        model = Contest(kept, reduction, missed, request, run).winner()
    if reduction or not model.order:
        note_gaps(data)
    return model


def _as_order(order: Any) -> int | Literal["auto"] | None:
    if isinstance(order, str):
        if order != "auto":
            raise ValueError(f'order is {order!r}; pass None, "auto" or a number of states')
        return "auto"
    return None if order is None else check.integer(order, "order", 1, MOST_ORDER)


def _with_best_rank(
    data: Data, reduction: Reduction, missed: float, request: Request, run: Runner
) -> tuple[Data, Reduction, float]:
    """``missed`` is the share of the field's variance that lies outside its components."""
    log = Log.of(data, request.span, request.feedthrough is not False, True)
    scope.require_rows(log, len(reduction.basis))
    steps = min(request.steps or 20, scope.longest_steps(log, 0))
    kept = scope.best_rank(Problem(log, steps, False, request.stable), run, missed)
    variances = log.values[:, : log.states].var(axis=0)
    missed += (1 - missed) * variances[kept:].sum() / variances.sum()
    data = replace(data, runs=[replace(r, states=r.states[:, :kept]) for r in data.runs])
    return data, scope.truncated(reduction, kept), missed
