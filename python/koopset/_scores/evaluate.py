"""Scores a model's forecasts, or a set's bands, on a log."""

from typing import Any

import numpy as np

from .._adapters import as_model
from .._base import checks as check
from .._data.runs import Data
from .._forecast.bands import are_far
from .._forecast.calibration import Calibration
from .._forecast.fields import FieldView
from .._forecast.prediction import bands, note_extrapolation, note_objection
from .._models.rollout import rollout
from .._sets.calibrated.validation import Trials, as_log, moving_channels, start_counts
from .._sets.uncertainty_set import UncertaintySet
from .evaluation import BandScore, Evaluation

_MOST_TRIALS, _FEWEST_TRIALS = 2000, 100
_WORK = 5e7  # values of runs and of fields, beyond which fewer forecasts are scored
_BLOCK_FLOATS = 2**20  # of a log, which may be a large field
_FIELD_CHANNELS = 1024  # about as many stand for a field in the scores of its bands


def evaluate(
    model_or_set: Any,
    trajectories: Any,
    inputs: Any = None,
    *,
    steps: int,
    level: float = 0.9,
    relift: bool = True,
) -> Evaluation:
    """Score forecasts from starts spread evenly over a log, and for a set its bands too.

    The interval score of a band [l, u] on a measurement y, for which lower is better, is

        u − l + 2 / (1 − level) · max(l − y, y − u, 0).

    Parameters
    ----------
    model_or_set
        An `UncertaintySet`, a `KoopmanModel`, or anything that `as_model` takes.
    trajectories, inputs
        Runs in any form that `edmd` takes, and best those that nothing was fitted or calibrated on.
        Missing readings are not scored, nor are states that never move.
    steps
        How far ahead.
    level
        Of the bands.
    relift
        As in `KoopmanModel.simulate`.

    Returns
    -------
    Evaluation
        It prints as a table, and has a ``plot`` method.

    References
    ----------
    Gneiting and Raftery (2007), "Strictly Proper Scoring Rules, Prediction, and Estimation", JASA
    102.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=6000)
    >>> x = np.convolve(noise, 0.8 ** np.arange(50), "valid")
    >>> models = ks.calibrate(ks.edmd(x[:1000]), x[1000:4000], steps=5, n=100, seed=0)
    >>> 0.87 < ks.evaluate(models, x[4000:], steps=5).coverage < 0.93
    True
    """
    models = model_or_set if isinstance(model_or_set, UncertaintySet) else None
    model = as_model(model_or_set) if models is None else models.model
    steps, level = check.integer(steps, "steps"), check.number(level, "level", "(0, 1)")
    data = as_log(model, trajectories, inputs, "trajectories")
    if not start_counts(model, data, steps).any():
        rows, longest = model.lifting.history + steps + 1, max(len(r.states) for r in data.runs)
        if longest >= rows and data.has_gaps:
            raise ValueError(
                f"trajectories never has {model.delays + 1} rows on end without a missing reading, "
                "which this model starts from; fit a state-space model, with order='auto'"
            )
        raise ValueError(
            f"trajectories is too short: a forecast of {steps} steps needs a run of {rows} rows, "
            f"and the longest has {longest}; lower steps"
        )
    work = steps * (len(models or ()) * model.lifting.states + model.n_states)
    trials = Trials.of(model, data, steps, int(np.clip(_WORK / work, _FEWEST_TRIALS, _MOST_TRIALS)))
    moving = moving_channels(data)
    counted = moving | (not moving.any())
    center, unit = _units(data, counted, shared=model.reduction is not None)

    nominal = rollout(model, trials.starts, relift=relift)[0, :, 1:]
    squares, readings = np.zeros((2, steps, model.n_states))
    amplitudes = np.empty(len(trials))
    for part, measured in trials.batches():
        read = ~np.isnan(truth := measured[:, 1:])
        misses = ((truth - FieldView.whole(model).values(nominal[part])) / unit) ** 2
        squares += misses.sum(axis=0, where=read)  # NaN where a forecast diverged
        readings += read.sum(axis=0)
        read &= counted
        sizes = (((truth - center) / unit) ** 2).sum(axis=(1, 2), where=read)
        amplitudes[part] = _ratio(sizes, read.sum(axis=(1, 2)))
    squares[np.isnan(squares)] = np.inf
    if not readings[:, counted].any():
        raise ValueError(
            f"trajectories has no reading within {steps} steps of a start; raise steps"
        )
    scored = {}
    if models is not None:
        note_objection(models, level, steps, relift)
        most = _FIELD_CHANNELS if model.reduction else len(unit) + 1
        field = FieldView.thinned(model, counted, most)
        scored = _score_bands(models, trials, field, level, relift, unit, amplitudes)
    return Evaluation(
        error=np.sqrt(_ratio(squares, readings)) * unit,
        relative_error=float(np.sqrt(squares[:, counted].sum() / readings[:, counted].sum())),
        unmoving=FieldView(None, np.flatnonzero(~moving)).names(model),
        forecasts=len(trials),
        diverged=int(np.isnan(nominal[:, -1, 0]).sum()),
        level=level,
        dt=model.dt or data.dt,
        state_names=model.state_names,
        **scored,
    )


def _ratio(total: np.ndarray, readings: np.ndarray) -> np.ndarray:
    return total / np.where(readings, readings, np.nan)


def _units(data: Data, counted: np.ndarray, shared: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each state. A field's channels share one deviation."""
    runs = (np.array_split(run.states, 1 + run.states.size // _BLOCK_FLOATS) for run in data.runs)
    blocks = [block for run in runs for block in run]
    count = sum((~np.isnan(x)).sum(axis=0) for x in blocks)
    center: Any = sum(np.nansum(x, axis=0) for x in blocks) / count
    variance: Any = sum(np.nansum((x - center) ** 2, axis=0) for x in blocks) / count
    unit = np.sqrt(np.full_like(center, np.mean(variance[counted])) if shared else variance)
    return center, np.where(unit > 1e-12 * np.abs(center), unit, 1)


def _score_bands(
    models: UncertaintySet,
    trials: Trials,
    field: FieldView,
    level: float,
    relift: bool,
    unit: np.ndarray,
    amplitudes: np.ndarray,
) -> dict[str, Any]:
    margin = None
    if isinstance(models.calibration, Calibration):
        margin = models.calibration.constant_margin(field, level, trials.starts.steps)

    def totals(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> list[np.ndarray]:
        """At each forecast and step: the readings, those inside, and their widths and scores."""
        miss = np.maximum(np.maximum(lower - truth, truth - upper), 0) / unit[field.channels]
        width, read = (upper - lower) / unit[field.channels], ~np.isnan(truth)
        lost = np.isnan(width)  # a diverged nominal has no constant-width band either
        miss[lost], width[lost] = 0, np.inf
        terms = read, miss == 0, width, width + 2 / (1 - level) * miss
        return [term.sum(axis=2, where=read) for term in terms]

    ours, constant, far, share, vouched = [], [], [], 0.0, False
    for part, measured in trials.batches():
        (band,) = bands(models, trials.starts[part], measured[:, 0], [level], field, relift=relift)
        truth, median = measured[:, 1:, field.channels], band.median[:, 1:]
        ours.append(totals(band.lower[:, 1:], band.upper[:, 1:], truth))
        far.append(np.broadcast_to(band.extrapolated, len(truth)))
        vouched |= band.calibrated
        if margin is not None and band.model_share is not None:
            constant.append(totals(median - margin, median + margin, truth))
            share += band.model_share[:, 1:].mean(axis=(1, 2)).sum() / len(trials)
    extrapolated = np.concatenate(far)
    note_extrapolation(extrapolated)

    def summary(parts: list[list[np.ndarray]]) -> BandScore:
        read, inside, width, score = np.concatenate(parts, axis=1)
        order = np.argsort(amplitudes)[: np.isfinite(amplitudes).sum()]
        quarters = [[x[some].sum() for some in np.array_split(order, 4)] for x in (inside, read)]
        means = (float(x.sum() / read.sum()) for x in (inside, width, score))
        by_step = _ratio(inside.sum(axis=0), read.sum(axis=0))
        return BandScore._make([*means, by_step, _ratio(*np.array(quarters))])

    return {
        **summary(ours)._asdict(),
        "constant": summary(constant) if constant else None,
        "model_share": float(share) if constant else None,
        "calibrated": vouched and not are_far(extrapolated),
        "extrapolated": int(extrapolated.sum()),
    }
