"""The size of a family's set, from how well the other units forecast each one that is left out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.runs import Run
from ..._models.model import KoopmanModel
from ..._models.rollout import rollout
from ..._models.starts import Starts, every_start
from .span import Span
from .units import Family, mean_and_spread

_TRIALS, _STEPS = 12, 30
_FOLDS = 10
_LEVEL, _NORMAL_QUANTILE = 0.9, 1.645
_FACTORS = (1.0, 4.0)  # on the units' own spread: the range that is searched
_BISECTIONS = 5
_ROUNDING = 1e-12


class Size(NamedTuple):
    span: float  # the factor on the units' own spread
    ball: float  # the factor on the pilot ball
    unseen: float  # the share of a unit's variance that lay outside the others' span


def trials(model: KoopmanModel) -> Starts:
    """Forecasts like the data: from rest at a typical state, under held or changing inputs."""
    lifting, random = model.lifting, np.random.default_rng(0)
    mean, root = mean_and_spread(model)
    rows = model.input_delays + _STEPS + model.feedthrough
    draws = mean + random.standard_normal((_TRIALS, rows, len(root))) @ root.T
    states = draws[:, :1, : lifting.size] @ lifting.decoder.T + lifting.offset
    inputs = draws[:, :, lifting.size :]
    if lifting.forcing:
        inputs = random.standard_normal((_TRIALS, rows, model.n_inputs))
    inputs[::2] = inputs[::2, :1]
    return Starts(states.repeat(model.delays + 1, axis=1), inputs, _STEPS)


def logged_trials(
    model: KoopmanModel, fit: KoopmanModel, runs: list[Run]
) -> tuple[Starts, np.ndarray] | None:
    """Starts from a unit's own log, and its own ``fit``'s forecasts from them, if there are any."""
    run = max(runs, key=lambda run: len(run.states))
    steps = min(_STEPS, (len(run.states) - model.lifting.history) // 2)
    ours, its = (every_start(m.lifting, run, max(steps, 1)) for m in (model, fit))
    if not (count := min(len(ours), len(its))):
        return None
    from_the_end = -1 - np.unique(np.linspace(0, count - 1, _TRIALS).astype(int))
    return ours[from_the_end], rollout(fit, its[from_the_end])[0, :, 1:]


def choose_size(
    model: KoopmanModel, family: Family, span: Span, points: np.ndarray, ball: np.ndarray
) -> Size:
    """``points`` are the units, and ``ball`` holds small perturbations of the model.

    A hidden state is estimated by one filter for all, which errs on a unit that is not the mean.
    So there each unit is tried on histories of its own, against the forecasts of its own fit.
    """
    size = len(model.operator)
    folds = np.unique(np.linspace(0, len(points) - 1, _FOLDS).round().astype(int))
    own = {}
    if model.order:
        found = {k: logged_trials(model, family.fits[k], family.logs[k]) for k in folds}
        own = {k: trial for k, trial in found.items() if trial}
    means = {}  # of the other units, which is the model that the filter would have had
    for unit in own:
        k, b = np.hsplit(span.without(unit).centre()[:size], [size])
        means[unit] = replace(model, operator=k, input_matrix=b)
    starts = next(iter(own.values()))[0] if own else trials(model)

    def forecasts(stack: np.ndarray, starts: Starts, mean: KoopmanModel = model) -> np.ndarray:
        return rollout(mean, starts, stack[:, :size, :size], stack[:, :size, size:])[:, :, 1:]

    def band(stack: np.ndarray, starts: Starts, mean: KoopmanModel = model) -> np.ndarray:
        runs = np.nan_to_num(forecasts(stack, starts, mean), nan=1e300)
        return np.quantile(runs, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0, method="weibull")

    truth = forecasts(points, starts)
    sound = np.isfinite(truth).all(axis=(0, 3))  # of each trial, the steps before any diverges
    truth = np.where(sound[..., None], truth, 0)
    spread = np.sqrt(truth.var(axis=0, ddof=1).sum(axis=0) / sound.sum(axis=0).clip(1)[:, None])
    counted = sound[..., None] & (spread > _ROUNDING * np.abs(truth).max(axis=(0, 1)))
    if not counted.any():
        raise ValueError(
            "the models give the same forecasts, or diverge at once, so they show no spread; "
            "for a set about one model, use sample"
        )
    spread = np.broadcast_to(spread, counted.shape)[counted]
    unseen = float(np.mean([_unexplained(truth[:, counted] / spread, unit) for unit in folds]))
    lower, upper = band(span.centre() + ball, starts)[:, counted]
    widths = np.minimum(upper - lower, 1e100 * spread) / spread
    pilot = np.sqrt(np.mean(widths**2)) / (2 * _NORMAL_QUANTILE)
    ball_factor = np.sqrt(unseen) / pilot if pilot > 0 else 0.0

    def coverage(factor: float) -> float:
        shares = []
        for unit in own or folds:
            others = span.without(unit).draw(len(ball), factor, np.random.default_rng(unit))
            where, wanted = own.get(unit, (starts, truth[unit]))
            lower, upper = band(others + factor * ball_factor * ball, where, means.get(unit, model))
            inside = (lower <= wanted) & (wanted <= upper)
            shares.append(
                np.mean(inside[..., counted.any(axis=(0, 1))] if own else inside[counted])
            )
        return float(np.mean(shares))

    low, high = _FACTORS
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if coverage(middle) < _LEVEL else (low, middle)
    factor = float(np.sqrt(low * high))
    return Size(factor, factor * ball_factor, unseen)


def _unexplained(forecasts: np.ndarray, unit: int) -> float:
    """The mean square of one unit's forecasts that no combination of the others' gives."""
    others = np.delete(forecasts, unit, axis=0)
    offset, directions = forecasts[unit] - others.mean(axis=0), (others - others.mean(axis=0)).T
    return float(np.mean((offset - directions @ np.linalg.lstsq(directions, offset, 1e-8)[0]) ** 2))
