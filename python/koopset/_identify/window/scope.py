"""How far the search reaches on a given log: the rank, the lags, and the length of a forecast."""

from dataclasses import replace

import numpy as np

from ..._data.runs import Data
from ..._models.reduction import Reduction, principal_components
from ..._models.regression.log import Log
from .fitter import Fitter, Problem
from .search import DELAYS, EXACT, Runner, Search
from .validation import FOLDS, split

_MOST_CHANNELS = 32  # that are always fitted as they are, given enough rows
_MOST_STEPS = 1000


def require_rows(log: Log, channels: int) -> None:
    steps, needed = log.stretches(0).steps, max(20, 3 * (log.values.shape[1] + 2))
    if steps < needed:
        wide = channels > len(log.values)
        hint = ", or transpose it if time runs along its columns" if wide else ""
        raise ValueError(
            f"too little data: trajectories has {steps} steps, and fit needs at least {needed} to "
            f"hold some out; add rows, use koopset.edmd{hint}"
        )


def components(data: Data, rank: int | str | None) -> tuple[Reduction | None, float]:
    """The principal components of wide data, and the share of its variance that they miss."""
    rows, channels = sum(len(run.states) for run in data.runs), data.runs[0].states.shape[1]
    roomy = rows >= 5 * channels
    if rank is None and (channels <= (_MOST_CHANNELS if roomy else 8) or rows < 4):
        return None, 0.0
    reduction = principal_components([run.states for run in data.runs], rank or "auto", True)
    if not isinstance(rank, int):
        reduction = truncated(reduction, max(1, rows // 6))
    total = kept = 0.0
    for window in data.windows(1, 256):
        x = window.states[0] - reduction.mean
        total, kept = total + x @ x, kept + ((x @ reduction.basis) ** 2).sum()
    missed = max(0.0, 1 - kept / total) if total else 0.0
    if rank is None and roomy and channels <= 150 and missed > 0.05:
        return None, 0.0  # many states, and no field
    return reduction, missed


def truncated(reduction: Reduction, rank: int) -> Reduction:
    return replace(reduction, basis=np.ascontiguousarray(reduction.basis[:, :rank]))


def best_rank(problem: Problem, run: Runner, missed: float) -> int:
    """The fewest components whose forecast of the whole field is about as good as any."""
    log, errors = problem.log, {}
    variances = log.values[:, : log.states].var(axis=0)
    for rank in sorted({max(1, round(log.states * 0.75**k)) for k in range(8)}):
        search = Search(replace(problem, log=log.leading(rank)), run, 0, 0, None)
        search.score([replace(search.with_delays(0), refined=False)])
        square = rank * min(search.scores.values()).error ** 2 + variances[rank:].sum()
        errors[rank] = np.sqrt(square / variances.sum() + missed) + EXACT
    return next(rank for rank, error in errors.items() if error <= 1.02 * min(errors.values()))


def usable_depth(log: Log) -> int:
    """The longest history that costs no more than a third of a typical run, or an eighth of all."""
    lengths = np.sort(log.lengths)
    typical = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
    return int(min(typical // 3, lengths.sum() // 8))


def longest_steps(log: Log, depth: int) -> int:
    """A forecast must fit in a block that is held out."""
    stretches = log.stretches(depth)
    return int(min(stretches.lengths.max(), max(stretches.steps // FOLDS, 1), _MOST_STEPS))


def default_steps(search: Search, firsts: tuple[int, ...]) -> int:
    """A tenth of the log and at most 200, but no farther than a linear model can see."""
    log = search.problem.log
    most = min(longest_steps(log, search.depth), max(search.rows // 10, 10), 200)
    problem = replace(search.problem, steps=min(most, 10))
    fitted, held = split(log.stretches(search.depth), most, FOLDS - 1)
    windows, horizons = held.cut(most, 2**15), [20]
    counts = np.bincount(windows.lengths - 1)[::-1].cumsum()[::-1]
    for candidate in filter(search.allows, (search.with_delays(n, firsts) for n in DELAYS[:6:2])):
        equation = Fitter(problem, candidate, fitted).fit(candidate.lags)
        squares = problem.error(candidate.lags, windows).sums(equation.theta)[0]
        lost = squares * windows.steps / counts > 0.7**2
        horizons.append(int(lost.argmax()) if lost.any() else most)
    return min(most, max(horizons))
