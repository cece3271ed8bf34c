"""Sizes a set on held-out runs, so that its bands hold what they claim."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from .. import _checks as check
from .._data.runs import Data, Run, as_data
from .._models.adapters import as_model
from .._models.model import KoopmanModel
from .._models.residuals import forecast_leverage, leverage, residuals
from .._sample import sample
from .._sampling.diagnostics import SamplingWarning
from .._sampling.laws import Beta
from .._sets.bands import Ranked
from .._sets.calibration import Calibration, trailing_mean
from .._sets.uncertainty_set import UncertaintySet

_PILOTS = 200  # models that stand in for the set while its size is chosen
_PILOT_SPREAD = 256.0  # b of their Beta(1, b)
_SEARCH_WINDOWS = 96
_CONFORMAL_WINDOWS = 400
_RESIDUALS = 4096
_SPREADS = tuple(2.0**k for k in range(2, 15))
_GAINS = (1.0, 1.2, 0.85, 0.7, 0.5, 0.25, 0.0)
_FLOORS = (1.0, 0.1)  # of the leverage, as a share of its mean
_TIE = 0.002  # scores this close, relative to their size, are as good as each other
_LEVELS = np.array([0.2, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99])
_MOST_WIDENING = 1e6


def calibrate(
    model: Any,
    validation: Any,
    inputs: Any = None,
    *,
    steps: int,
    level: float = 0.9,
    seed: int | None = None,
    n: int = 1000,
    **options: Any,
) -> UncertaintySet:
    """A set of ``n`` models whose `UncertaintySet.predict` covers ``level`` of held-out data.

    The spread of the set, and how much of the one-step residual noise its forecasts carry, are
    chosen for the best interval score over ``steps`` steps. The noise grows where a forecast
    leaves the fitted data. A conformal factor then widens each step and state that still falls
    short. Coverage carries over to data like the validation data.

    Parameters
    ----------
    model
        As for `sample`.
    validation, inputs
        Runs that the model was not fitted on, in any form that `edmd` takes.
    options
        Passed to `sample`: anything but ``distance``.
    """
    model = as_model(model)
    steps, level = check.integer(steps, "steps"), check.number(level, "level", "(0, 1)")
    n, seed = check.integer(n, "n", 20), check.seed(seed)
    if "distance" in options:
        raise TypeError("calibrate chooses the distance law itself; to choose it, call sample")
    data = _validation_data(model, validation, inputs)
    length = model.delays + steps + 1
    starts = sum(max(0, len(run.states) - length + 1) for run in data.runs)
    if starts < (needed := math.ceil(level / (1 - level) - 1e-9)):
        raise ValueError(
            f"validation holds {starts} stretches of {length} rows, and level {level} needs at "
            f"least {needed}; give more data, or lower steps or level"
        )
    noise = _Residuals(model, data, steps)
    few, many = (
        [_Window.of(model, run) for run in data.windows(length, count)]
        for count in (_SEARCH_WINDOWS, max(_CONFORMAL_WINDOWS, needed))
    )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # the final set speaks for itself
        quiet = {**options, "progress": False}
        pilots = sample(model, _PILOTS, distance=Beta(1, _PILOT_SPREAD), seed=seed, **quiet)
    spread, gain, floor = _choose(pilots, noise, few, level)
    models = sample(model, n, distance=Beta(1, spread), seed=seed, **options)
    models = noise.added_to(models, gain, floor)

    levels = np.union1d(_LEVELS, [level])
    widening = _widening(models, many, starts, levels)
    chosen = {"level": level, "steps": steps, "noise_gain": gain}
    assert models.calibration is not None
    return replace(
        models,
        settings={**models.settings, "calibration": chosen},
        calibration=replace(models.calibration, levels=levels, widening=widening),
    )


def _validation_data(model: KoopmanModel, validation: Any, inputs: Any) -> Data:
    data = as_data(validation, inputs, "validation", (model.state_names, model.input_names))
    found = data.runs[0].states.shape[1], data.runs[0].inputs.shape[1]
    if found != (model.n_states, model.n_inputs):
        raise ValueError(
            f"validation has {found[0]} states and {found[1]} inputs, but the model has "
            f"{model.n_states} and {model.n_inputs}; give the same columns as in the fit"
        )
    if data.dt and model.dt and not math.isclose(data.dt, model.dt, rel_tol=0.01):
        raise ValueError(
            f"validation has a time step of {data.dt:.6g}, but the model has {model.dt:.6g}; "
            "resample it"
        )
    return data


@dataclass(frozen=True, eq=False)
class _Window:
    """A stretch of validation data, as a forecast to be made."""

    x0: np.ndarray
    inputs: np.ndarray
    truth: np.ndarray
    leverage: np.ndarray

    @classmethod
    def of(cls, model: KoopmanModel, run: Run) -> "_Window":
        x0, truth = run.states[: model.delays + 1], run.states[model.delays :]
        inputs = run.inputs[0 if model.lifting.forcing else model.delays : len(run.states) - 1]
        return cls(x0, inputs, truth, forecast_leverage(model, x0, len(truth) - 1, inputs, True))

    def forecast(self, models: UncertaintySet) -> Ranked:
        return models.ranked_runs(self.x0, len(self.truth) - 1, self.inputs, leverage=self.leverage)


class _Residuals:
    """The model's one-step errors on the validation data, in their order of time."""

    def __init__(self, model: KoopmanModel, data: Data, steps: int) -> None:
        lag, runs, self.steps = model.delays, data.runs, steps
        if sum(len(run.states) for run in runs) > _RESIDUALS:
            length = min(max(len(run.states) for run in runs), lag + max(256, 4 * steps))
            runs = data.windows(length, max(1, _RESIDUALS // (length - lag)))
        runs = [run for run in runs if len(run.states) > lag + 1]
        self.errors = np.concatenate([residuals(model, run) for run in runs])
        span = (steps + 1) // 2  # what a forecast's own mean spans, on average
        self.leverage = np.concatenate([trailing_mean(leverage(model, run), span) for run in runs])
        if not np.isfinite(self.errors).all():
            raise ValueError(
                "the model's one-step forecasts are not finite on validation; refit it"
            )

    def added_to(self, models: UncertaintySet, gain: float, floor: float) -> UncertaintySet:
        """Each model replays the errors from its own offset, which keeps their correlation."""
        least = floor * float(self.leverage.mean()) or 1.0
        noise = gain * self.errors / np.sqrt(np.maximum(self.leverage, least))[:, None]
        noise = np.concatenate([noise, -noise])  # so that it carries no bias
        offsets = (np.arange(len(models)) * (math.sqrt(2) - 1) % 1 * len(noise)).astype(np.int64)
        unwidened = np.ones((1, self.steps + 1, noise.shape[1]))
        calibration = Calibration(noise, offsets, least, _LEVELS[:1], unwidened)
        return replace(models, calibration=calibration)


def _rescaled(pilots: UncertaintySet, spread: float) -> UncertaintySet:
    """Near the nominal, scaling the perturbations is the same as changing their law."""
    factor, k, b = _PILOT_SPREAD / spread, pilots.model.operator, pilots.model.input_matrix
    return replace(
        pilots,
        operators=k + factor * (pilots.operators - k),
        input_matrices=None if b is None else b + factor * (pilots.input_matrices - b),
    )


def _interval_score(models: UncertaintySet, windows: list[_Window], level: float) -> float:
    """The sum of the logarithm of each state's score, which no change of units reorders."""
    total = np.zeros(models.model.n_states)
    for window in windows:
        lower, upper = window.forecast(models).band(level)
        miss = np.maximum(lower - window.truth, 0) + np.maximum(window.truth - upper, 0)
        total += (upper - lower + 2 / (1 - level) * miss).sum(axis=0)
    return float(np.log(total[total > 0]).sum())


def _choose(
    pilots: UncertaintySet, noise: _Residuals, windows: list[_Window], level: float
) -> tuple[float, ...]:
    """The spread, gain and floor with the best score, found one at a time."""

    @cache
    def score(spread: float, gain: float, floor: float) -> float:
        models = noise.added_to(_rescaled(pilots, spread), gain, floor)
        return _interval_score(models, windows, level)

    best = [_SPREADS[-1], 1.0, 1.0]
    for _ in range(2):
        for k, options in ((2, _FLOORS), (0, _SPREADS), (1, _GAINS)):
            scores = np.array([score(*best[:k], option, *best[k + 1 :]) for option in options])
            # Of those that tie, the first: the wider set, the fuller noise and the higher floor.
            best[k] = options[int(np.argmax(scores <= scores.min() + _TIE))]
    return tuple(best)


def _widening(
    models: UncertaintySet, windows: list[_Window], starts: int, levels: np.ndarray
) -> np.ndarray:
    """For each level, step and state, the least factor ≥ 1 that gives conformal coverage."""
    needs = []
    for window in windows:
        ranked, truth = window.forecast(models), window.truth
        median = ranked.median()
        lower, upper = np.stack([ranked.band(level) for level in levels], axis=1)
        reach = np.where(truth > median, upper - median, median - lower)
        with np.errstate(divide="ignore", invalid="ignore"):
            needs.append(
                np.nan_to_num(np.abs(truth - median) / reach, nan=0, posinf=_MOST_WIDENING)
            )
    count, ordered = len(windows), np.sort(needs, axis=0)
    # Forecasts that overlap share their errors, so only one in h counts as new at step h.
    independent = np.minimum(count, starts / np.arange(ordered.shape[2]).clip(1))
    ranks = np.ceil(np.outer(levels, count * (1 + 1 / independent)) - 1e-9).clip(1, count)
    factors = np.take_along_axis(ordered, ranks.astype(np.intp)[None, ..., None] - 1, 0)[0]
    factors[:, 0] = 1
    return factors.clip(1, _MOST_WIDENING)
