"""The expected size of a forecast's error, given the set's spread and the start's history."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import held, interpolated, positive
from .._base.records import storable
from .spread import Dispersion

_AMPLE = 4  # times the trusted spread, from which a band is wide enough without inflation
_SHARES = 1 / (1 + np.exp(-np.arange(-4.0, 4.0)))  # 2% to 95%, even in the odds
_GROWTHS = np.arange(4.0)  # 2 is a missing cubic term
_EVIDENCE = 40  # with fewer independent forecasts than this, growth is presumed to be 0
_RARE = 0.95  # the quantile from which a spread or an amplitude counts as rare
_REACH = 3  # times a rare mean square amplitude, beyond which growth is not extrapolated
_WILD = 10  # times the rare value, at which one forecast stops counting for more
_STEPS = 8  # neighbouring steps say the same, so the likelihood looks at this many
_GAUSSIAN = np.sqrt(np.pi / 2)  # standard deviation over mean absolute value


def _model_term(spread: np.ndarray, excess: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
    """The squared spread, amplified where the amplitude is in ``excess`` of the usual one.

    A spread above 1 is rare in the validation data. Little says that the amplification holds out
    there, so it fades.
    """
    return np.maximum(spread**2, spread * np.minimum(spread, 1) * excess**growth)


@storable("error_model")
@dataclass(frozen=True, eq=False)
class ErrorModel:
    """σ² = scale² · (1 − share + share · term / mean_term), for each step and state."""

    scale: np.ndarray  # (steps, states)
    share: np.ndarray  # (states,): of the mean variance, that follows the models
    growth: np.ndarray  # (states,): above 0 where errors outgrow the models' spread
    spread_unit: np.ndarray  # (steps, states)
    mean_term: np.ndarray  # (steps, states)
    amplitude_unit: np.ndarray  # (steps,)
    most_excess: np.ndarray  # (steps,)
    trusted: float  # the largest spread that the validation data can speak for

    def parts(self, forecasts: Dispersion) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviations of the noise and of the models' error, like ``nominal``."""
        steps = forecasts.amplitude.shape[1]
        amplitude = forecasts.amplitude / held(self.amplitude_unit, steps)
        excess = np.clip(amplitude, 1, held(self.most_excess, steps))[..., None]
        spread = np.minimum(forecasts.spread / held(self.spread_unit, steps), 1e100)
        term = _model_term(spread, excess, self.growth) / held(self.mean_term, steps)
        scale = held(self.scale, steps)
        noise = np.broadcast_to(scale * np.sqrt(1 - self.share), term.shape)
        # Beyond its data a model has errors that no change of its coefficients can imitate.
        beyond = np.clip(spread / self.trusted, 1, _AMPLE)
        inflation = np.minimum(beyond, _AMPLE / beyond)
        return noise, scale * np.sqrt(self.share * term) * inflation


def typical(sizes: np.ndarray) -> np.ndarray:
    """The mean over forecasts, which one that runs away cannot dominate."""
    return np.minimum(sizes, _WILD * np.quantile(sizes, _RARE, axis=0)).mean(axis=0)


def infer(forecasts: Dispersion, errors: np.ndarray, independent: float) -> ErrorModel:
    """The error model that validation forecasts bear out.

    Their ``errors`` are positive or missing, and worth as much as ``independent`` forecasts.
    """
    amplitude_unit = positive(typical(forecasts.amplitude))
    excess = np.maximum(forecasts.amplitude / amplitude_unit, 1)
    most_excess = _REACH * np.quantile(excess, _RARE, axis=0)
    excess = np.minimum(excess, most_excess)
    spread_unit = positive(np.quantile(forecasts.spread, _RARE, axis=0))
    spread = np.minimum(forecasts.spread / spread_unit, _WILD)
    quantile = np.nanquantile if np.isnan(errors).any() else np.quantile  # the first is slow
    errors = np.minimum(errors, _WILD * quantile(errors, _RARE, axis=0))

    steps, states = errors.shape[1:]
    some = np.unique(np.linspace(0, steps - 1, _STEPS + 1)[1:].round().astype(int))
    share, growth = np.transpose(
        [
            _posterior(spread[:, some, j], excess[:, some], errors[:, some, j], independent)
            for j in range(states)
        ]
    )
    mean_term = positive(_model_term(spread, excess[..., None], growth).mean(axis=0))
    trusted = 1 + 2 * _EVIDENCE / independent  # a short log has not seen its own range
    units = spread_unit, mean_term, amplitude_unit, most_excess
    unscaled = ErrorModel(np.ones((steps, states)), share, growth, *units, trusted)
    scale = _GAUSSIAN * np.nanmean(errors / np.hypot(*unscaled.parts(forecasts)), axis=0)
    return replace(unscaled, scale=scale)


def _posterior(
    spread: np.ndarray, excess: np.ndarray, errors: np.ndarray, weight: float
) -> tuple[float, float]:
    """The mean share and growth of one state, under Laplace errors with a free scale at each step.

    The best fit would often be a share of 0, from data that cannot tell 0 from a tenth. The mean
    keeps what the data cannot rule out, which is what matters once the amplitude changes.
    """
    losses, read = np.empty((len(_GROWTHS), len(_SHARES))), ~np.isnan(errors)
    weight = min(weight, read.sum(axis=0).mean())
    portion = read / read.sum(axis=0)  # of each forecast, in the mean at its step
    errors = np.where(read, errors, 0) * portion
    for k, growth in enumerate(_GROWTHS.tolist()):
        term = _model_term(spread, excess, growth)
        term = term / positive(term.mean(axis=0))
        deviation = np.sqrt(1 + _SHARES[:, None, None] * (term - 1))
        loss = (portion * np.log(deviation)).sum(axis=1) + np.log((errors / deviation).sum(axis=1))
        losses[k] = weight * loss.mean(axis=1) + growth * _EVIDENCE / weight
    posterior = np.exp(losses.min() - losses)
    posterior /= posterior.sum()
    return posterior.sum(axis=0) @ _SHARES, posterior.sum(axis=1) @ _GROWTHS


@storable("histories")
@dataclass(frozen=True, eq=False)
class Histories:
    """What validation showed of starts with fewer rows than the model's own window."""

    lengths: np.ndarray  # in rows, rising to the window's
    ratios: np.ndarray  # (lengths, steps, states): the error over that from the whole window
    read: float  # the share of the rows that held a reading
    ages: np.ndarray  # (states,): how many rows old the median start's last reading was

    def widening(self, windows: np.ndarray, scale: np.ndarray, steps: int) -> np.ndarray:
        """The factor on σ, (starts, steps, states). ``scale`` is the usual error at each step.

        A history with lost rows counts as a shorter one. If its last reading is k rows older than
        usual, step h has the error of step h + k. Beyond the table, the variance goes on growing as
        it did over the table's second half.
        """
        rows = (~np.isnan(windows)).any(axis=2).sum(axis=1) / self.read
        short = np.exp(
            interpolated(np.minimum(rows, windows.shape[1]), self.lengths, np.log(self.ratios))
        )
        ahead, known = np.arange(steps)[:, None], len(scale)
        halfway = scale[known // 2 - 1] / scale[-1] if known > 1 else 0
        growth = np.maximum(1 - halfway**2, 0) / (known - known // 2)

        def error(at: np.ndarray) -> np.ndarray:
            usual = scale[at.clip(0, known - 1), np.arange(scale.shape[1])]
            return usual * np.sqrt(1 + growth * np.maximum(at + 1 - known, 0))

        delay = np.maximum(reading_ages(windows) - self.ages, 0)[:, None]
        stale = np.maximum(error(ahead + delay) / error(ahead), 1)
        return short.take(np.arange(steps), axis=1, mode="clip") * stale


def reading_ages(windows: np.ndarray) -> np.ndarray:
    """(starts, states): the rows since each state's last reading."""
    return np.logical_and.accumulate(np.isnan(windows[:, ::-1]), axis=1).sum(axis=1)
