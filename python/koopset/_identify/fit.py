"""From a log to a model, with nothing to choose."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from .._base import checks as check
from .._base.progress import as_executor, as_progress, progress_bar
from .._data.runs import as_data
from .._models.model import KoopmanModel
from .._models.reduction import as_rank
from .edmd import reduced
from .log import Log
from .pitfalls import note_wrapping
from .window import scope
from .window.estimator import Problem
from .window.finish import finish
from .window.runner import TOTAL, runner
from .window.search import DELAYS, LONG, Runner, Search
from .window.selection import FEEDBACK, note_still
from .window.survey import survey

_DEPTH, _LONG_DEPTH = 40, 48  # the oldest lag that is tried, unless a dead time calls for more
MOST_DEAD_TIME = 250


def fit(
    trajectories: Any,
    inputs: Any = None,
    *,
    steps: int | None = None,
    dt: float | None = None,
    linear: bool = False,
    stable: bool = False,
    feedthrough: bool | None = None,
    max_delays: int | None = None,
    rank: int | str | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], object] | None = None,
) -> KoopmanModel:
    """Fit a model to a log, and choose its form by the error of forecasts on held-out data.

    The next state is a sum of past states, past inputs, an offset, and perhaps a few products and
    hinges of those. The search covers the lags, the dead time, feedthrough, those terms, ridge
    and the rank of wide data. Where errors tie, the smaller model wins. Nothing is random, and
    units do not matter.

    Parameters
    ----------
    trajectories, inputs, dt
        As for `edmd`.
    steps
        How far ahead the model must be good. By default a tenth of the log, at most 200, and no
        farther than the data can be forecast. At most 1000, and a quarter of the log, are used.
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
    threads
        By default all cores, or OMP_NUM_THREADS. The model is the same for any number.
    executor
        A ``concurrent.futures.Executor`` that fits the candidates, in place of threads.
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
    """
    steps = None if steps is None else check.integer(steps, "steps")
    dt = None if dt is None else check.number(dt, "dt", "(0, inf)")
    linear, stable = check.flag(linear, "linear"), check.flag(stable, "stable")
    feedthrough = None if feedthrough is None else check.flag(feedthrough, "feedthrough")
    max_delays = None if max_delays is None else check.integer(max_delays, "max_delays", 0)
    rank, threads = None if rank is None else as_rank(rank), check.thread_count(threads)
    executor = as_executor(executor)
    bar = progress_bar(as_progress(progress), TOTAL, "fitting", "%")
    data = as_data(trajectories, inputs, "trajectories", wide=True)
    data, channels = replace(data, dt=dt or data.dt), data.runs[0].states.shape[1]
    if feedthrough and not data.runs[0].inputs.shape[1]:
        raise ValueError("feedthrough needs inputs, and there are none; pass inputs=")

    reduction, missed = scope.components(data, rank)
    if reduction:
        data = reduced(data, reduction)
    else:
        check.operator_size(channels, "the state")
        note_wrapping(data)
    # Runs of a few rows cannot spare the last, which feedthrough needs an input for.
    if feedthrough is None and all(len(run.inputs) < min(len(run.states), 4) for run in data.runs):
        feedthrough = False
    log = Log.of(data, min(steps or 200, 1000), feedthrough is not False, bool(reduction))
    scope.require_rows(log, channels)
    note_still(log, data)

    with bar as report, runner(threads, executor, report) as run:
        if reduction and not isinstance(rank, int):
            problem = Problem(log, min(steps or 20, scope.longest_steps(log, 0)), False, stable)
            kept = scope.best_rank(problem, run, missed)
            variances = log.values[:, : log.states].var(axis=0)
            missed += (1 - missed) * variances[kept:].sum() / variances.sum()
            reduction = scope.truncated(reduction, kept)
            data = replace(data, runs=[replace(r, states=r.states[:, :kept]) for r in data.runs])
            log = Log.of(data, min(steps or 200, 1000), feedthrough is not False, True)
        search, notes = _search(log, run, steps, stable, feedthrough, max_delays)
        if not linear:
            search.nonlinear()
        return finish(search, data, reduction, missed, notes, threads)


def _search(
    log: Log,
    run: Runner,
    steps: int | None,
    stable: bool,
    feedthrough: bool | None,
    max_delays: int | None,
) -> tuple[Search, list[str]]:
    """The search among linear models, and what the user should know of it."""
    usable = min(scope.usable_depth(log), MOST_DEAD_TIME if max_delays is None else max_delays)
    rows = log.stretches(usable).steps
    reach = min(usable, min(rows // 6, 400) // max(log.inputs, 1))
    delays = min(usable, 7, max(min(rows // 8, 64) // log.states - 1, 0))
    found, notes = survey(log, delays, reach, feedthrough is not False), []
    firsts = (-1,) * log.inputs if feedthrough else found.first_lags
    if feedthrough is None and found.feedback and found.unstable:
        # The next input would give the next state away, and the model would invert the controller.
        feedthrough, firsts = False, tuple(max(first, 0) for first in firsts)
        notes.append("the plant seems unstable and under feedback, so no feedthrough was tried")
    oldest, most_delays = (_LONG_DEPTH, _LONG_DEPTH) if rows >= LONG else (_DEPTH, DELAYS[-1])
    depth = min(usable, max(oldest, max(firsts, default=0) + 8))
    problem = Problem(log, 1, feedthrough is not False, stable)
    search = Search(problem, run, depth, min(depth, most_delays), feedthrough)
    steps = min(steps or scope.default_steps(search, firsts), scope.longest_steps(log, depth))
    search.problem = replace(problem, steps=steps)
    search.linear(firsts)
    if found.feedback and feedthrough is None and search.ranking()[0].lags.direct:
        notes.append(FEEDBACK)
    return search, notes
