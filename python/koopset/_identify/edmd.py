"""Extended dynamic mode decomposition."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._data import as_pairs
from .._data.runs import Data, as_data
from .._models.lifting import Lifting
from .._models.model import KoopmanModel, regressed
from .._models.observables import Delays
from .._models.pipeline import as_steps, fit_lifting, has_constant, lags
from .._models.reduction import as_rank, principal_components
from .._models.regression.least_squares import lift_sample, sample_steps
from .pitfalls import note_offset, note_wrapping


def edmd(
    trajectories: Any,
    observables: Any = None,
    *,
    inputs: Any = None,
    dt: float | None = None,
    ridge: float = 0.0,
    feedthrough: bool = False,
    steps: int = 1,
    stable: bool = False,
    rank: int | str | None = None,
    next_states: Any = None,
) -> KoopmanModel:
    """Fit z⁺ = K z + B u by least squares, where z holds the observables of the state.

    Parameters
    ----------
    trajectories
        (T,), (T, states), (runs, T, states), a DataFrame, a `Table`, or a list of runs of any
        lengths. A row with a NaN splits its run, with a warning.
    observables
        `Polynomial`, `Monomials`, `Delays`, `RadialBasis`, `RandomFourier`, other `Observables`, a
        callable that maps (rows, channels) to (rows, features), or a scikit-learn transformer. A
        list applies its items in turn. None is the state alone, which is plain DMD.
    inputs
        Laid out like ``trajectories``. Row t drives the step from t to t + 1, so the last row
        may be left out.
    dt
        The time step, for plots and exports. By default a table's own.
    ridge
        Adds ridge · |coefficients|² to the mean squared error, with each regressor scaled to unit
        size so that units do not matter. The constant is not penalised.
    feedthrough
        Whether the input at t + 1 also acts on the state at t + 1, as it seems to where the input
        is not held between samples. z then holds the present input, and B multiplies the next.
    steps
        Above 1, the state's rows then minimise the error of forecasts this long, in standard
        deviations of each state. That removes most of the bias which sensor noise gives one step.
    stable
        Whether to keep the spectral radius of K at most 1.
    rank
        Fit in this many leading principal components, for a field with many channels. "auto" keeps
        those above the noise, up to 100. They are centred if the observables have a constant.
    next_states
        For snapshot pairs: its row i is one step after row i of ``trajectories``.

    Returns
    -------
    KoopmanModel

    Examples
    --------
    >>> ks.edmd([8, 4, 2, 1]).operator.round(6).tolist()
    [[0.5]]

    References
    ----------
    Williams, Kevrekidis and Rowley (2015), "A data-driven approximation of the Koopman operator:
    extending dynamic mode decomposition", Journal of Nonlinear Science 25.
    """
    options: dict[str, Any] = {
        "ridge": check.number(ridge, "ridge", "[0, inf)"),
        "steps": check.integer(steps, "steps"),
        "stable": check.flag(stable, "stable"),
    }
    if next_states is not None and steps > 1:
        raise ValueError(f"next_states gives single steps, so steps must be 1, not {steps}")
    pipeline = as_steps(observables)
    rank = None if rank is None else as_rank(rank)
    if next_states is None:
        data, following = as_data(trajectories, inputs, "trajectories", wide=bool(rank)), None
    else:
        data, following = as_pairs(trajectories, next_states, inputs, wide=bool(rank))
    delays = lags(pipeline)
    _check_lags(delays, feedthrough, data, next_states is not None)
    reduction = None
    if rank is not None:
        fields = [run.states for run in data.runs] + (following or [])
        reduction = principal_components(fields, rank, has_constant(pipeline))
        data = reduction.reduced(data)
        following = following and [reduction.encode(after) for after in following]

    count = delays.inputs + bool(feedthrough)
    x, latest = sample_steps(data, delays.n, count, bool(feedthrough), following)
    lifting = fit_lifting(pipeline, x[:, :-1], latest[1:], bool(feedthrough))
    terms = _live_terms(lifting, x[:, :-1], latest[1:], delays.dead_time)
    model = regressed(lifting, data, options, terms, reduction, following)
    wrapped = reduction is None and following is None and note_wrapping(data)
    if not (wrapped or lifting.constant):
        note_offset(np.vstack([lift_sample(lifting, x[:, :-1], latest[1:]), latest[0]]), x, latest)
    return model if dt is None else replace(model, dt=dt)


def _check_lags(delays: Delays, feedthrough: Any, data: Data, pairs: bool) -> None:
    check.flag(feedthrough, "feedthrough")
    asked = "feedthrough" if feedthrough else f"Delays(inputs={delays.inputs})"
    if (feedthrough or delays.inputs) and not data.runs[0].inputs.shape[1]:
        raise ValueError(f"{asked} needs inputs, and there are none; pass inputs=")
    if feedthrough and delays.dead_time:
        raise ValueError("feedthrough and a dead_time rule each other out; drop one of them")
    if pairs and (feedthrough or delays.inputs or delays.n):
        raise ValueError(
            "next_states gives single steps, from which no delay or feedthrough can be fitted; "
            "pass whole runs as trajectories"
        )


def _live_terms(
    lifting: Lifting, x: np.ndarray, stored: np.ndarray, dead_time: int
) -> np.ndarray | None:
    """The entries of [z; u] that no input within the dead time changes."""
    if not dead_time:
        return None
    moved = stored.copy()
    moved[: dead_time - 1] += np.abs(stored).max(axis=(0, 2))[:, None] + 1
    same = lift_sample(lifting, x, stored) == lift_sample(lifting, x, moved)
    return np.concatenate([same.all(axis=1), np.zeros(lifting.inputs, dtype=bool)])
