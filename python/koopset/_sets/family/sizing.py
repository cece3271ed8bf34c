"""The size of a family's set, from how well the other units forecast each one that is left out."""

from typing import NamedTuple

import numpy as np

from ..._models.model import KoopmanModel
from ..._models.rollout import rollout
from ..._models.starts import Starts
from .span import Span

_TRIALS, _STEPS = 12, 30
_FOLDS = 10
_LEVEL, _NORMAL_QUANTILE = 0.9, 1.645
_FACTORS = (1.0, 4.0)
_BISECTIONS = 5


class Size(NamedTuple):
    span: float  # the factor on the units' own spread
    ball: float  # the factor on the pilot ball
    unseen: float  # the share of a unit's variance that lay outside the others' span


def trials(model: KoopmanModel) -> Starts:
    """Forecasts like the data: from rest at a typical state, under held or changing inputs."""
    assert model.statistics is not None
    lifting, root, random = model.lifting, model.statistics.initial, np.random.default_rng(0)
    mean = np.zeros(len(root))
    if lifting.constant and model.statistics.scale.any():
        one = root[lifting.size - 1] / np.linalg.norm(root[lifting.size - 1])
        mean, root = root @ one, root - np.outer(root @ one, one)
    rows = model.input_delays + _STEPS + model.feedthrough
    draws = mean + random.standard_normal((_TRIALS, rows, len(root))) @ root.T
    states = draws[:, :1, : lifting.size] @ lifting.decoder.T + lifting.offset
    inputs = draws[:, :, lifting.size :]
    if lifting.forcing:
        inputs = random.standard_normal((_TRIALS, rows, model.n_inputs))
    inputs[::2] = inputs[::2, :1]
    return Starts(states.repeat(model.delays + 1, axis=1), inputs, _STEPS)


def choose_size(model: KoopmanModel, span: Span, points: np.ndarray, ball: np.ndarray) -> Size:
    """``points`` are the units, and ``ball`` holds small perturbations of the model."""
    starts, size = trials(model), len(model.operator)

    def forecasts(stack: np.ndarray) -> np.ndarray:
        return rollout(model, starts, stack[:, :size, :size], stack[:, :size, size:])[:, :, 1:]

    truth = forecasts(points)
    sound = np.isfinite(truth).all(axis=(0, 3))  # of each trial, the steps before any diverges
    truth = np.where(sound[..., None], truth, 0)
    spread = np.sqrt(truth.var(axis=0, ddof=1).sum(axis=0) / sound.sum(axis=0).clip(1)[:, None])
    counted = sound[..., None] & (spread > 1e-12 * np.abs(truth).max(axis=(0, 1)))
    if not counted.any():
        raise ValueError(
            "the models give the same forecasts, or diverge at once, so they show no spread; "
            "for a set about one model, use sample"
        )

    def standard(runs: np.ndarray) -> np.ndarray:
        return runs[:, counted] / np.broadcast_to(spread, counted.shape)[counted]

    def band(stack: np.ndarray) -> np.ndarray:
        runs = np.nan_to_num(standard(forecasts(stack)), nan=1e300)
        return np.quantile(runs, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0, method="weibull")

    truth = standard(truth)
    folds = np.unique(np.linspace(0, len(points) - 1, _FOLDS).round().astype(int))
    unseen = float(np.mean([_unexplained(truth, unit) for unit in folds]))
    lower, upper = band(span.centre() + ball)
    pilot = np.sqrt(np.mean(np.minimum(upper - lower, 1e100) ** 2)) / (2 * _NORMAL_QUANTILE)
    ball_factor = np.sqrt(unseen) / pilot if pilot > 0 else 0.0

    def coverage(factor: float) -> float:
        inside = []
        for unit in folds:
            others = span.without(unit).draw(len(ball), factor, np.random.default_rng(unit))
            lower, upper = band(others + factor * ball_factor * ball)
            inside.append((lower <= truth[unit]) & (truth[unit] <= upper))
        return float(np.mean(inside))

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
