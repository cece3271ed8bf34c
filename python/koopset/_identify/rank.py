"""Whether wide data is fitted in its principal components, and in how many."""

from dataclasses import replace

import numpy as np

from .._data.runs import Data
from .._models.reduction import Reduction, principal_components
from .holdout import EXACT, longest_steps
from .request import Request
from .window.fitter import Candidate, Problem
from .window.search import RIDGE, Runner, cross_validated
from .window.structure import Structure

_ROWS_A_CHANNEL, _ROWS_A_COMPONENT = 5, 6
_MOST_CHANNELS, _MOST_WITH_FEW_ROWS = 32, 8  # that are always fitted as they are
_MOST_UNRELATED, _UNRELATED = 150, 0.05  # channels are no field if components miss this share
_STEPS = 20  # of the forecasts that choose the rank, unless the caller says
_AS_GOOD = 1.02  # times the least error


def reduction_of(
    data: Data, rank: int | str | None, request: Request, run: Runner
) -> Reduction | None:
    """None where the channels are fitted as they are."""
    fields = [each.states for each in data.runs]
    rows, channels = sum(map(len, fields)), fields[0].shape[1]
    roomy = rows >= _ROWS_A_CHANNEL * channels
    narrow = channels <= (_MOST_CHANNELS if roomy else _MOST_WITH_FEW_ROWS)
    if rank is None and (narrow or rows < 4):
        return None
    reduction = principal_components(fields, rank or "auto", True)
    if isinstance(rank, int):
        return reduction
    reduction = _leading(reduction, max(1, rows // _ROWS_A_COMPONENT))
    missed = missed_share(data, reduction)
    if rank is None and roomy and channels <= _MOST_UNRELATED and missed > _UNRELATED:
        return None

    # The fewest components whose linear forecast of the whole field is about as good as any.
    log, errors = request.log_of(reduction.reduced(data), channels), {}
    variances = log.values[:, : log.states].var(axis=0)
    steps = min(request.steps or _STEPS, longest_steps(log, 0))
    for kept in sorted({max(1, round(log.states * 0.75**k)) for k in range(8)}):
        problem = Problem(log.leading(kept), 0, steps, stable=request.stable)
        lags = Structure(kept, 0, (range(1),) * log.inputs)
        plain = Candidate(lags, RIDGE / problem.rows, refined=False)
        error = cross_validated(problem, [plain], run)[plain].error
        square = kept * error**2 + variances[kept:].sum()
        errors[kept] = np.sqrt(square / variances.sum() + missed) + EXACT
    good = _AS_GOOD * min(errors.values())
    return _leading(reduction, min(kept for kept, error in errors.items() if error <= good))


def missed_share(data: Data, reduction: Reduction) -> float:
    """Of the field's variance, on a sample of its rows."""
    total = kept = 0.0
    for window in data.windows(1, 256):
        x = window.states[0] - reduction.mean
        total, kept = total + x @ x, kept + ((x @ reduction.basis) ** 2).sum()
    return max(0.0, 1 - kept / total) if total else 0.0


def _leading(reduction: Reduction, rank: int) -> Reduction:
    return replace(reduction, basis=np.ascontiguousarray(reduction.basis[:, :rank]))
