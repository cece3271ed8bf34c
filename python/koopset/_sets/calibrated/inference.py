"""Learns from validation forecasts how much of their error follows the set's spread."""

from dataclasses import replace

import numpy as np

from ..._forecast.error_model import ErrorModel, model_term
from ..._forecast.spread import Dispersion

_SHARES = 1 / (1 + np.exp(-np.arange(-4.0, 4.0)))  # 2% to 95%, even in the odds
_GROWTHS = np.arange(4.0)  # 2 is a missing cubic term
_EVIDENCE = 40  # with fewer independent forecasts than this, growth is presumed to be 0
_RARE = 0.95  # the quantile from which a spread or an amplitude counts as rare
_REACH = 3  # times a rare mean square amplitude, beyond which growth is not extrapolated
_WILD = 10  # times the rare value, at which one forecast stops counting for more
_STEPS = 8  # neighbouring steps say the same, so the likelihood looks at this many
_GAUSSIAN = np.sqrt(np.pi / 2)  # standard deviation over mean absolute value


def typical(sizes: np.ndarray) -> np.ndarray:
    """The mean over forecasts, which one that runs away cannot dominate."""
    return np.minimum(sizes, _WILD * np.quantile(sizes, _RARE, axis=0)).mean(axis=0)


def infer(
    forecasts: Dispersion, errors: np.ndarray, independent: float, least_share: float
) -> ErrorModel:
    """``errors`` are positive or missing, and worth as much as ``independent`` forecasts."""
    amplitude_unit = _positive(typical(forecasts.amplitude))
    excess = np.maximum(forecasts.amplitude / amplitude_unit, 1)
    most_excess = _REACH * np.quantile(excess, _RARE, axis=0)
    excess = np.minimum(excess, most_excess)
    spread_unit = _positive(np.quantile(forecasts.spread, _RARE, axis=0))
    spread = np.minimum(forecasts.spread / spread_unit, _WILD)
    read = ~np.isnan(errors)
    rare = (np.quantile if read.all() else np.nanquantile)(errors, _RARE, axis=0)
    errors = np.minimum(errors, _WILD * rare)

    steps, states = errors.shape[1:]
    some = np.unique(np.linspace(0, steps - 1, _STEPS + 1)[1:].round().astype(int))
    shares = _SHARES[min(least_share, 0.5) <= _SHARES]
    share, growth = np.transpose(
        [
            _posterior(spread[:, some, j], excess[:, some], errors[:, some, j], shares, independent)
            for j in range(states)
        ]
    )
    mean_term = _positive(model_term(spread, excess[..., None], growth).mean(axis=0))
    trusted = 1 + 2 * _EVIDENCE / independent  # a short log has not seen its own range
    units = spread_unit, mean_term, amplitude_unit, most_excess
    unscaled = ErrorModel(np.ones((steps, states)), share, growth, *units, trusted)
    scale = _GAUSSIAN * np.nanmean(errors / np.hypot(*unscaled.parts(forecasts)), axis=0)
    return replace(unscaled, scale=scale)


def _posterior(
    spread: np.ndarray, excess: np.ndarray, errors: np.ndarray, shares: np.ndarray, weight: float
) -> tuple[float, float]:
    """The mean share and growth of one state, under Laplace errors with a free scale at each step.

    The best fit would often be a share of 0, from data that cannot tell 0 from a tenth. The mean
    keeps what the data cannot rule out, which is what matters once the amplitude changes.
    """
    losses, read = np.empty((len(_GROWTHS), len(shares))), ~np.isnan(errors)
    weight = min(weight, read.sum(axis=0).mean())
    portion = read / read.sum(axis=0)  # of each forecast, in the mean at its step
    errors = np.where(read, errors, 0) * portion
    for k, growth in enumerate(_GROWTHS.tolist()):
        term = model_term(spread, excess, growth)
        term = term / _positive(term.mean(axis=0))
        deviation = np.sqrt(1 + shares[:, None, None] * (term - 1))
        loss = (portion * np.log(deviation)).sum(axis=1) + np.log((errors / deviation).sum(axis=1))
        losses[k] = weight * loss.mean(axis=1) + growth * _EVIDENCE / weight
    posterior = np.exp(losses.min() - losses)
    posterior /= posterior.sum()
    return posterior.sum(axis=0) @ shares, posterior.sum(axis=1) @ _GROWTHS


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, 1)
