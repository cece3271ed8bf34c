"""Scores a model's forecasts, or a set's bands, on a log."""

from typing import Any

import numpy as np

from .._adapters import as_model
from .._base import checks as check
from .._data.runs import Data
from .._forecast.calibration import Calibration
from .._forecast.fields import Field
from .._forecast.prediction import bands, note_objection
from .._models.rollout import rollout
from .._sets.calibrated.validation import Trials, as_log, start_counts
from .._sets.uncertainty_set import UncertaintySet
from .evaluation import BandScore, Evaluation

_MOST_TRIALS, _FEWEST_TRIALS = 2000, 100
_WORK = 5e7  # values of runs and of fields, beyond which fewer forecasts are scored
_QUARTERS = 4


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
        raise ValueError(
            f"trajectories is too short: a forecast of {steps} steps needs a run of "
            f"{model.lifting.history + steps + 1} rows, and the longest has "
            f"{max(len(run.states) for run in data.runs)}; lower steps"
        )
    work = steps * (len(models or ()) * model.lifting.states + model.n_states)
    trials = Trials.of(model, data, steps, int(np.clip(_WORK / work, _FEWEST_TRIALS, _MOST_TRIALS)))
    center, unit = _units(data, shared=model.reduction is not None)

    nominal = rollout(model, trials.starts, relift=relift)[0, :, 1:]
    squares, amplitudes = np.zeros((steps, model.n_states)), np.empty(len(trials))
    for part, measured in trials.batches():
        misses = (measured[:, 1:] - Field.whole(model).values(nominal[part])) / unit
        squares += np.where(np.isnan(misses), np.inf, misses**2).sum(axis=0) / len(trials)
        amplitudes[part] = (((measured[:, 1:] - center) / unit) ** 2).mean(axis=(1, 2))
    scored = {}
    if models is not None:
        note_objection(models, level, steps, relift)
        scored = _score_bands(models, trials, level, relift, unit, amplitudes)
    return Evaluation(
        error=np.sqrt(squares) * unit,
        relative_error=float(np.sqrt(squares.mean())),
        forecasts=len(trials),
        diverged=int(np.isnan(nominal[:, -1, 0]).sum()),
        level=level,
        dt=model.dt or data.dt,
        state_names=model.state_names,
        **scored,
    )


def _units(data: Data, shared: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each state. A field's channels share one deviation."""
    rows = max(1, 2**20 // data.runs[0].states.shape[1])
    blocks = [
        run.states[k : k + rows] for run in data.runs for k in range(0, len(run.states), rows)
    ]
    count = sum(map(len, blocks))
    center = np.sum([block.sum(axis=0) for block in blocks], axis=0) / count
    variance = sum(((block - center) ** 2).sum(axis=0) for block in blocks) / count
    unit = np.sqrt(np.full_like(center, np.mean(variance)) if shared else variance)
    return center, np.where(unit > 1e-12 * np.abs(center), unit, 1)


def _score_bands(
    models: UncertaintySet,
    trials: Trials,
    level: float,
    relift: bool,
    unit: np.ndarray,
    amplitudes: np.ndarray,
) -> dict[str, Any]:
    field, calibration = Field.thinned(models.model), models.calibration
    margin = None
    if isinstance(calibration, Calibration):
        margin = calibration.constant_margin(field, level, trials.starts.steps)

    def terms(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> list[np.ndarray]:
        """Whether inside, the width and the score, for each forecast and step."""
        miss = np.maximum(np.maximum(lower - truth, truth - upper), 0) / unit[field.channels]
        width = (upper - lower) / unit[field.channels]
        lost = np.isnan(width)  # a diverged nominal has no constant-width band either
        miss[lost], width[lost] = 0, np.inf
        return [x.mean(axis=2) for x in (miss == 0, width, width + 2 / (1 - level) * miss)]

    ours, constant, share = [], [], 0.0
    for part, measured in trials.batches():
        (band,) = bands(models, trials.starts[part], measured[:, 0], [level], field, relift=relift)
        truth, median = measured[:, 1:, field.channels], band.median[:, 1:]
        ours.append(terms(band.lower[:, 1:], band.upper[:, 1:], truth))
        if margin is not None and band.model_share is not None:
            constant.append(terms(median - margin, median + margin, truth))
            share += band.model_share[:, 1:].mean(axis=(1, 2)).sum() / len(trials)

    def summary(parts: list[list[np.ndarray]]) -> BandScore:
        inside, width, score = np.concatenate(parts, axis=1)
        quarters = np.array_split(inside[np.argsort(amplitudes)], _QUARTERS)
        by_amplitude = np.array([part.mean() if part.size else np.nan for part in quarters])
        means = float(inside.mean()), float(width.mean()), float(score.mean())
        return BandScore(*means, inside.mean(axis=0), by_amplitude)

    return {
        **summary(ours)._asdict(),
        "constant": summary(constant) if constant else None,
        "model_share": float(share) if constant else None,
        "calibrated": band.calibrated,
    }
