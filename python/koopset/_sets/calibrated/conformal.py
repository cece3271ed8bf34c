"""The conformal step: how many σ the validation errors really reached."""

import numpy as np

from ..._data.runs import Data
from ..._forecast.calibration import Scores, deviations, usual_deviation
from ..._forecast.error_model import ErrorModel
from ..._forecast.fields import Field, left_out
from ..._forecast.spread import Forecasts
from ..._models.model import KoopmanModel
from .validation import Trials

_LEVELS = 1 - np.linspace(1, 0, 257)[1:] ** 2  # 0.25% apart at 0.9, and closer above
_OWN_COLUMNS = 64  # more states than this share their factors
_POOLED = 256  # of which this many are looked at
_SNAPSHOTS = 400


def truncation_error(model: KoopmanModel, data: Data) -> np.ndarray | None:
    """The root mean square of what a rank leaves out of each channel."""
    if not model.reduction:
        return None
    snapshots = [run.states[0] for run in data.windows(1, _SNAPSHOTS)]
    squares = sum(left_out(model.reduction, x) ** 2 for x in snapshots) / len(snapshots)
    rounding = 1e-11 * (np.abs(snapshots[0]).max() or 1)
    return np.maximum(np.sqrt(squares), rounding)


def conformal_scores(
    model: KoopmanModel,
    trials: Trials,
    forecasts: Forecasts,
    errors: ErrorModel,
    truncation: np.ndarray | None,
    counts: np.ndarray,
) -> Scores:
    """``counts`` is how many forecasts each run of the validation data holds."""
    field, steps = Field.whole(model), trials.starts.steps
    pooled = model.reduction is not None or model.n_states > _OWN_COLUMNS
    some = slice(0, None, model.n_states // _POOLED | 1)
    usual = usual_deviation(errors, truncation, field)[:, some]
    pointwise, path, constant = [], [], []
    for part, measured in trials.batches():
        misses = np.abs(measured[:, 1:] - field.values(forecasts.nominal[part]))
        ratios = misses / deviations(errors, truncation, field, forecasts[part], measured[:, 0])[0]
        pointwise.append(ratios[..., some].copy())
        path.append(np.maximum.accumulate(ratios.max(axis=2), axis=1))
        constant.append(misses[..., some] / usual)

    levels = np.unique(np.ceil(_LEVELS * len(trials))) / len(trials)

    def table(parts: list[np.ndarray]) -> np.ndarray:
        scores = np.concatenate(parts)
        if pooled and scores.ndim == 3:
            scores = scores.transpose(0, 2, 1).reshape(-1, steps, 1)
        ranks = np.ceil(levels * len(scores) - 1e-6).astype(int)
        # At least a hair, so that rounding cannot put an exact model's data outside its band.
        return np.sort(scores, axis=0)[ranks - 1].clip(1e-2, 1e100)

    # Forecasts that overlap share their errors, so only one in h counts as new at step h.
    apart = np.ceil(counts[:, None] / np.arange(1, steps + 1)).sum(axis=0).astype(int)
    tables = table(pointwise), table(path), table(constant)
    return Scores(levels, *tables, len(trials), np.minimum(apart, len(trials)))
