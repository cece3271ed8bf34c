"""Whether a model's one-step errors hold anything that it could have forecast.

The errors e of a sound model are white, and uncorrelated with past inputs. Only past inputs count:
under feedback the later ones depend on e, however good the model.

For n errors, let r hold their correlations with a signal at lags 1 to L. If the two are unrelated,
r has the covariance P / n, where P is the Toeplitz matrix of the product of their spectra. So
n rᵀ P⁻¹ r is χ². For whiteness the signal is e itself and P = 1, which is Box and Pierce's test.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._adapters import as_model
from .._base import style
from .._data import Run
from .._models.dynamics import encode, encoded_names
from .._models.model import KoopmanModel
from .._models.observables import channel_spread
from .._models.residuals import one_step_errors
from .._models.trials import as_log
from .._sets.uncertainty_set import UncertaintySet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.01  # the chance that a sound model fails any of the tests
_LAGS, _ROWS_A_LAG = 25, 8
_FEWEST = 2 * _ROWS_A_LAG
_EXACT = 1e-6  # of a state's standard deviation: smaller errors are rounding
_PRINTED, _DRAWN = 6, 3  # states


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Residuals:
    """What `residuals` returns.

    Attributes
    ----------
    errors
        (rows, states): measured minus forecast one step ahead, with the runs end to end. NaN where
        a reading was lost, or has too little history before it.
    rms
        (states,): their root mean square.
    autocorrelation
        (lags, states), from lag 1.
    input_correlation
        (lags, states, inputs): of each error with each input, from 1 step before it.
    bound, input_bound
        (states,) and (states, inputs): what 99% of a sound model's correlations stay under.
    whiteness, independence
        (states,) and (states, inputs): the p-value of each test.
    explained
        (states,): the share of the errors' variance that their own past, or one input's, explains
        beyond chance. A long log shows faults that are too small to matter, and this tells them
        apart.
    state_names, input_names
        As in the model. Under a rank, the states are its components c0, c1, ….

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(size=500).cumsum()
    >>> ks.residuals(ks.KoopmanModel([[0.5]]), y).white
    False
    """

    errors: np.ndarray
    rms: np.ndarray
    autocorrelation: np.ndarray
    input_correlation: np.ndarray
    bound: np.ndarray
    input_bound: np.ndarray
    whiteness: np.ndarray
    independence: np.ndarray
    explained: np.ndarray
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    @property
    def white(self) -> bool:
        """Whether every state's errors are uncorrelated with their own past."""
        return bool((self.whiteness >= self._level).all())

    @property
    def independent(self) -> bool:
        """Whether they are uncorrelated with past inputs."""
        return bool((self.independence >= self._level).all())

    @property
    def passed(self) -> bool:
        """Whether both hold. One sound model in a hundred fails by chance."""
        return self.white and self.independent

    @property
    def verdict(self) -> str:
        """The outcome, in a sentence."""
        if self.passed:
            also = ", and uncorrelated with past inputs" if self.input_names else ""
            return f"the residuals are white{also}"
        size = f"{self.explained.max():.1%} of their variance could be forecast"
        if self.independent:
            return f"the residuals are not white ({size}): the model misses part of the dynamics"
        name = self.input_names[int(self.independence.min(axis=0).argmin())]
        kind = "are" if self.white else "are not white, and are"
        return (
            f"the residuals {kind} correlated with past values of {name} ({size}): the model "
            "misses part of its effect"
        )

    @property
    def _level(self) -> float:
        return _LEVEL / (self.whiteness.size + self.independence.size)

    def __repr__(self) -> str:
        rows = [["", "RMS error", "white", *(["free of past inputs"] if self.input_names else [])]]
        for j, name in enumerate(self.state_names[:_PRINTED]):
            chances = self.whiteness[j], *np.sort(self.independence[j])[:1]
            cells = (f"{'yes' if p >= self._level else 'no'} (p = {p:.2g})" for p in chances)
            rows.append([name, f"{self.rms[j]:.3g}", *cells])
        text = f"Residuals {'passed' if self.passed else 'failed'}: {self.verdict}\n"
        more = len(self.state_names) - _PRINTED
        return text + style.table(rows) + (f"\nand {more} more states" if more > 0 else "")

    def plot(self) -> "Figure":
        """The errors and their correlations, with the bounds that chance keeps to.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(size=500).cumsum()
        >>> figure = ks.residuals(ks.KoopmanModel([[1.0]]), y).plot()
        """
        states = self.state_names[:_DRAWN]
        with style.page_style():
            figure = style.new_figure((10.5, 0.6 + 2.4 * len(states)))
            grid = figure.subplots(len(states), 3 if self.input_names else 2, squeeze=False)
            for j, (ax, *others) in enumerate(grid):
                errors = self.errors[:, j]
                style.readings(ax, np.arange(len(errors)), errors, color=style.BLUE, linewidth=0.5)
                ax.set(xlabel="row", ylabel=f"error of {style.literal(states[j])}")
                style.heading(ax, "One-step errors")
                draw_correlations(self, others, slice(j, j + 1), j)
            figure.suptitle(style.literal(self.verdict[0].upper() + self.verdict[1:]), wrap=True)
        return figure


def draw_correlations(result: Residuals, axes: Any, states: slice, j: int) -> None:
    """Of these states' errors with their own past, and then of state j's with any past inputs."""
    own = result.state_names[states], result.autocorrelation[:, states], result.bound[states]
    cross = result.input_names, result.input_correlation[:, j], result.input_bound[j]
    panels = zip(axes, ("their own past", "past inputs"), (own, cross), strict=False)
    for ax, what, (names, curves, bounds) in panels:
        bound, lags = bounds.max(), np.arange(len(curves)) + 1
        ax.axhspan(-bound, bound, color=style.GREY, alpha=0.3, linewidth=0, label="99% by chance")
        for colour, name, curve in zip(style.COLOURS, names, curves.T, strict=False):
            ax.plot(lags, curve, ".-", color=colour, linewidth=0.7, label=style.literal(name))
        style.finish(ax, f"Residuals with {what}", xlabel="lag (steps)", ylabel="correlation")


def residuals(model: Any, trajectories: Any, inputs: Any = None) -> Residuals:
    """Test a model's one-step errors for whiteness, and for correlation with past inputs.

    Both tests hold for a log that was taken under feedback. A model that `fit` refined for long
    forecasts may give up white errors for them.

    Parameters
    ----------
    model
        A `KoopmanModel`, a set, or anything that `as_model` takes.
    trajectories, inputs
        A log, as for `edmd`. NaN marks a lost reading.

    Returns
    -------
    Residuals
        It prints its verdict, and has ``passed`` and ``plot()``.

    Examples
    --------
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> y = np.convolve(u + noise, [0, *0.8 ** np.arange(99)])[:500]
    >>> ks.residuals(ks.KoopmanModel([[0.8]], [1.0]), y, u).passed
    True
    >>> ks.residuals(ks.KoopmanModel([[0.8]], [0.5]), y, u).independent
    False
    """
    model = model.model if isinstance(model, UncertaintySet) else as_model(model)
    runs = as_log(model, trajectories, inputs, "trajectories").runs
    result = tested(model, [Run(encode(model, run.states), run.inputs) for run in runs])
    if result is None:
        raise ValueError(
            f"trajectories has fewer than {_FEWEST} readings that follow the "
            f"{model.lifting.history + 1} rows from which this model forecasts; give a longer log"
        )
    return result


def tested(model: KoopmanModel, runs: list[Run]) -> Residuals | None:
    """None if there are too few errors to test."""
    from scipy.linalg import solve_toeplitz
    from scipy.special import chdtrc, ndtri

    each = [one_step_errors(model, run) for run in runs]
    errors = np.concatenate(each)
    counts = np.isfinite(errors).sum(axis=0)
    if counts.min() < _FEWEST:
        return None
    rms = np.sqrt(np.nanmean(errors**2, axis=0))
    exact = rms <= _EXACT * channel_spread(np.concatenate([run.states for run in runs]))
    longest = max(np.isfinite(part).any(axis=1).sum() for part in each)
    lags = min(
        max(_LAGS, model.lifting.stored + 5), counts.min() // _ROWS_A_LAG, max(longest - 1, 1)
    )

    def apart(parts: list[np.ndarray]) -> np.ndarray:
        """End to end. Zeros stand for what is missing, and keep a lag from reaching across."""
        ends = (len(run.states) + lags - len(x) for run, x in zip(runs, parts, strict=True))
        return np.vstack([np.pad(x, ((0, k), (0, 0))) for x, k in zip(parts, ends, strict=True)])

    given = np.concatenate([run.inputs for run in runs])
    scale = np.where(np.ptp(given, axis=0) > 0, given.std(axis=0), np.inf)
    u = apart([(run.inputs - given.mean(axis=0)) / scale for run in runs])
    pairs = np.maximum(_lagged(apart([np.isfinite(x) * 1.0 for x in each]), lags)[1:], 1)
    e = np.nan_to_num(apart(each)) / np.where(exact, np.inf, rms)
    products, freedom = _lagged(e, lags)[1:], np.maximum((pairs > 1).sum(axis=0), 1)
    cross = np.array([e[k:].T @ u[:-k] for k in range(1, lags + 1)]) / counts[:, None]
    own = np.vstack([np.ones(len(rms)), products / counts])
    chi, ranks, variances = _cross_tests(cross, own, _lagged(u, 2 * lags) / len(given))

    # The share that the errors' own past forecasts comes from Yule and Walker's equations.
    shares = np.column_stack([[r[1:] @ solve_toeplitz(r[:-1], r[1:]) for r in own.T], chi])
    beyond = shares - np.column_stack([freedom, ranks]) / counts[:, None]
    sigmas = ndtri(1 - _LEVEL / 2)
    return Residuals(
        errors=errors,
        rms=rms,
        autocorrelation=products / pairs,
        input_correlation=cross,
        bound=sigmas / np.sqrt(pairs.max(axis=0)),
        input_bound=sigmas * np.sqrt(variances / counts[:, None]),
        whiteness=chdtrc(freedom, (products**2 / pairs).sum(axis=0)),
        independence=chdtrc(np.maximum(ranks, 1), counts[:, None] * chi),
        explained=beyond.max(axis=1).clip(0, 1),
        state_names=encoded_names(model),
        input_names=model.input_names,
    )


def _lagged(x: np.ndarray, lags: int) -> np.ndarray:
    """Σ x_t x_{t−k} of each column, for k from 0 to ``lags``."""
    return np.array([(x[k:] * x[: len(x) - k]).sum(axis=0) for k in range(lags + 1)])


def _cross_tests(cross: np.ndarray, of_errors: np.ndarray, of_inputs: np.ndarray) -> np.ndarray:
    """rᵀ P⁻¹ r, the rank of P and its diagonal, each (states, inputs), from autocorrelations."""
    lags = len(cross)
    k, ahead = np.arange(-lags, lags + 1), np.arange(lags)[:, None]
    window = 1 - np.abs(k) / (lags + 1)  # a triangle keeps the errors' spectrum positive
    first_rows = np.einsum("k,kj,lki->jil", window, of_errors[abs(k)], of_inputs[abs(ahead - k)])
    values, vectors = np.linalg.eigh(first_rows[..., abs(ahead - ahead.T)])
    kept = values > 1e-6 * values[..., -1:]
    parts = np.einsum("jilv,lji->jiv", vectors, cross) ** 2 / np.where(kept, values, np.inf)
    return np.array([parts.sum(axis=2), kept.sum(axis=2), first_rows[..., 0]])
