"""The conformal step: how many σ the validation errors really reached."""

import numpy as np

from ..._data.runs import Data
from ..._forecast.calibration import ExpectedError, Scores, SidedScores
from ..._forecast.error_model import Histories, reading_ages
from ..._forecast.fields import FieldView, left_out
from ..._forecast.spread import Dispersion
from ..._models.model import KoopmanModel
from ..._models.rollout import rollout
from ..._models.starts import Starts
from ..._models.trials import Trials, moving_channels, start_counts

_LEVELS = 1 - np.linspace(1, 0, 257)[1:] ** 2  # 0.25% apart at 0.9, and closer above
_OWN_COLUMNS = 64  # more states than this share their factors
_POOLED = 256  # of which this many are looked at
_SNAPSHOTS = 400
# At least a hair, so that rounding cannot put an exact model's data outside its band.
_LEAST_FACTOR, _MOST_FACTOR = 1e-2, 1e100
_LENGTHS, _HISTORY_TRIALS = 10, 600  # of the shorter histories that are tried
_TAILS = 0.1  # the share of the errors, the largest, in which a skew is sought
_BLOCKS, _SIGNIFICANT = 12, 3.1  # Student's t at 1%, for that many stretches of the log
_NARROWEST = 0.2  # side of a band on whole paths, over the other side


def truncation_error(model: KoopmanModel, data: Data) -> np.ndarray | None:
    """The root mean square of what a rank leaves out of each channel."""
    if not model.reduction:
        return None
    snapshots = [run.states[0] for run in data.windows(1, _SNAPSHOTS)]
    squares = sum(left_out(model.reduction, x) ** 2 for x in snapshots) / len(snapshots)
    rounding = 1e-11 * (np.abs(snapshots[0]).max() or 1)
    return np.maximum(np.sqrt(squares), rounding)


def shorter_histories(
    model: KoopmanModel, starts: Starts, measured: np.ndarray, relift: bool
) -> Histories:
    """Makes some of the forecasts again, with the oldest rows of their histories left out."""
    least, window = model.lifting.fewest_rows, starts.states.shape[1]
    read = float((~np.isnan(starts.states)).any(axis=2).mean())
    ages = np.quantile(reading_ages(starts.states), 0.5, axis=0, method="higher")
    some = np.random.default_rng(0).permutation(len(starts))[:_HISTORY_TRIALS]
    lengths = np.unique(np.geomspace(least, window, _LENGTHS).round().astype(int))
    errors = []
    for skipped in window - lengths:
        short = Starts(starts.states[some, skipped:], starts.inputs[some, skipped:], starts.steps)
        misses = np.abs(measured[some] - rollout(model, short, relift=relift)[0, :, 1:])
        errors.append(np.nansum(misses, axis=0))
    ratios = np.divide(errors, errors[-1], out=np.ones(np.shape(errors)), where=errors[-1] > 0)
    return Histories(lengths, ratios.clip(1, _MOST_FACTOR), read, ages)


def conformal_scores(
    model: KoopmanModel, data: Data, trials: Trials, forecasts: Dispersion, expected: ExpectedError
) -> Scores:
    """Of the ``forecasts`` for some ``trials`` from the ``data``."""
    field, steps = FieldView.whole(model), trials.starts.steps
    pooled, some = model.reduction or model.n_states > _OWN_COLUMNS, field.channels
    if pooled:
        moving = moving_channels(data)
        some = FieldView.thinned(model, moving | (not moving.any()), _POOLED).channels
    usual = expected.usual_deviation(field)[:, some]
    signed, plain, extremes = [], [], []
    for part, measured in trials.batches():
        misses = measured[:, 1:] - field.values(forecasts.nominal[part])
        history = trials.starts.states[part]
        ratios = misses / expected.deviations(field, forecasts[part], history, measured[:, 0])[0]
        signed.append(ratios[..., some])
        plain.append(np.abs(misses[..., some]) / usual)
        low, high = (
            pick.reduce(ratios, 2, keepdims=True) if pooled else ratios
            for pick in (np.fmin, np.fmax)
        )
        extremes.append(np.stack([-low, high], axis=1))
    ratios, constant = np.concatenate(signed), np.concatenate(plain)
    if pooled:
        ratios, constant = (x.transpose(0, 2, 1).reshape(-1, steps, 1) for x in (ratios, constant))

    # Forecasts that overlap share their errors, so only one in h counts as new at step h.
    counts = start_counts(model, data, steps)
    apart = np.ceil(counts[:, None] / np.arange(1, steps + 1)).sum(axis=0).astype(int)
    readings = (~np.isnan(ratios)).sum(axis=0).min(axis=1)
    independent = np.minimum(np.minimum(apart, readings), len(trials))
    levels = np.unique(np.ceil(_LEVELS * len(trials))) / len(trials)
    sides = _sides(ratios, levels)
    worst_so_far = np.concatenate(extremes) / (sides.balance if sides else 1)
    path = np.maximum.accumulate(np.fmax.reduce(worst_so_far, axis=(1, 3), initial=0), axis=1)
    pointwise, path, constant = (
        _order_statistics(scores, levels) for scores in (np.abs(ratios), path, constant)
    )
    return Scores(levels, pointwise, path, constant, len(trials), independent, sides)


def _order_statistics(scores: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Along the first axis, among the scores that are not missing."""
    ranks = np.ceil(np.multiply.outer(levels, (~np.isnan(scores)).sum(axis=0)) - 1e-6).astype(int)
    found = np.take_along_axis(np.sort(scores, axis=0), ranks - 1, axis=0)  # NaN goes last
    return found.clip(_LEAST_FACTOR, _MOST_FACTOR)


def _sides(ratios: np.ndarray, levels: np.ndarray) -> SidedScores | None:
    """For the states whose largest errors fall on one side, in stretch after stretch of the log.

    Each tail alone has half the data, so a width for each side is worth its scatter only then. A
    skew may average out over a long forecast, so the first step is also tried alone.
    """
    if len(ratios) < _BLOCKS:
        return None
    sizes = np.abs(ratios)
    signs = np.where(sizes > _order_statistics(sizes, np.array([1 - _TAILS])), np.sign(ratios), 0)
    blocks = np.array([block.mean(axis=0) for block in np.array_split(signs, _BLOCKS)])
    leans = np.stack([blocks[:, 0], blocks.mean(axis=1)])
    error = leans.std(axis=1, ddof=1) / np.sqrt(_BLOCKS)
    skewed = (np.abs(leans.mean(axis=1)) > _SIGNIFICANT * error).any(axis=0)
    if not skewed.any():
        return None
    tables = np.array([_order_statistics(side, levels) for side in (-ratios, ratios)])
    widths = tables[:, np.searchsorted(levels, 1 - _TAILS / 2)]
    balance = np.where(skewed, np.maximum(widths / widths.max(axis=0), _NARROWEST), 1)
    return SidedScores(skewed, tables, balance)
