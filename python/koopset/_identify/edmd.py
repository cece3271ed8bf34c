"""Extended dynamic mode decomposition."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._data import as_pairs
from .._data.runs import Data, Run, as_data
from .._models.lifting import Lifting
from .._models.model import KoopmanModel
from .._models.observables import Delays, channel_spread
from .._models.pipeline import as_steps, fit_lifting, has_constant, lags
from .._models.reduction import Reduction, as_rank, principal_components
from .._models.statistics import Excerpt
from . import snapshots
from .multistep import FreeRows
from .pitfalls import note_offset, note_wrapping
from .regression import Regression

_SAMPLE = 2048  # snapshots that observables and units are fitted to
_CHUNK_FLOATS = 2**18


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
        data = reduced(data, reduction)
        following = following and [reduction.encode(after) for after in following]

    count = delays.inputs + bool(feedthrough)
    x, latest = _sample(data, delays.n, count, bool(feedthrough), following)
    lifting = fit_lifting(pipeline, x[:, :-1], latest[1:], bool(feedthrough))
    terms = _live_terms(lifting, x[:, :-1], latest[1:], delays.dead_time)
    model = regress(lifting, data, options, terms=terms, reduction=reduction, following=following)
    wrapped = reduction is None and following is None and note_wrapping(data)
    if not (wrapped or lifting.constant):
        note_offset(np.vstack([_lift_sample(lifting, x[:, :-1], latest[1:]), latest[0]]), x, latest)
    return model if dt is None else replace(model, dt=dt)


def refit(model: KoopmanModel, trajectories: Any, inputs: Any) -> KoopmanModel:
    """`KoopmanModel.refit`."""
    if model.lifting.forcing:
        raise ValueError("this model lifts its inputs, so refit it with its own library")
    names = model.state_names, model.input_names
    wide, gaps = bool(model.reduction), bool(model.order)
    data = as_data(trajectories, inputs, "trajectories", names, wide=wide, gaps=gaps)
    found = data.runs[0].states.shape[1], data.runs[0].inputs.shape[1]
    if found != (model.n_states, model.n_inputs):
        raise ValueError(
            f"trajectories has {found[0]} states and {found[1]} inputs, but the model has "
            f"{model.n_states} and {model.n_inputs}; give the same columns as in the fit"
        )
    data = replace(data, dt=data.dt or model.dt, state_names=names[0], input_names=names[1])
    if model.reduction:
        data = reduced(data, model.reduction)
    fit = model.statistics
    if fit and fit.selection:
        return fit.selection.refit(model, data)
    if model.order:
        raise ValueError("this model was not fitted here; fit the data with koopset.fit(order=)")
    options, terms = (fit.options, fit.terms) if fit else ({}, None)
    return regress(model.lifting, data, options, terms=terms, reduction=model.reduction)


def reduced(data: Data, reduction: Reduction) -> Data:
    """The data's components, under the full field's names."""
    return replace(data, runs=[Run(reduction.encode(run.states), run.inputs) for run in data.runs])


def regress(
    lifting: Lifting,
    data: Data,
    options: dict[str, Any],
    *,
    terms: np.ndarray | None = None,
    reduction: Reduction | None = None,
    following: list[np.ndarray] | None = None,
) -> KoopmanModel:
    """The fit on a fitted lifting. Under a ``reduction``, the data is its components."""
    ridge, size = options.get("ridge", 0.0), lifting.size
    x, latest = _sample(data, lifting.delays, lifting.stored, lifting.feedthrough, following)
    drives = latest[0]
    check.operator_size(size + len(drives), "the model")
    z = snapshots.lift_finite(_lift_sample(lifting, x[:, :-1], latest[1:]))
    regression = Regression(np.vstack([z, drives]), size)
    spread, rows = channel_spread(x[:, -2].T), max(256, _CHUNK_FLOATS // regression.terms)
    if following is None:
        batches = snapshots.along_runs(data.runs, lifting, rows)
    else:
        batches = snapshots.of_pairs(data.runs, following, lifting, rows)
    for batch in batches:
        # A run at rest repeats one snapshot, so each counts by the length of its step.
        lengths = np.linalg.norm(batch.changes / spread[:, None], axis=0)
        regression.add(batch.regressors, batch.targets, lengths + 1e-12)
    used = np.ones(regression.terms, dtype=bool) if terms is None else terms
    if regression.count < used.sum() and ridge == 0:
        check.notify(
            f"{regression.count} steps of data cannot determine {used.sum()} coefficients a "
            "row, so the fit is the smallest of many; add data, use fewer observables or set ridge"
        )

    solution = regression.solve(ridge, used)
    fitted, fixed = solution.coefficients, np.zeros(size, dtype=bool)
    for row, source in (regression.copies() | (lifting.copies if lifting.stored else {})).items():
        fitted[row], fixed[row] = np.arange(regression.terms) == source, True
    if options.get("stable") or options.get("steps", 1) > 1:
        free = FreeRows(lifting, regression.standardised(), ~fixed, used)
        if options["stable"]:
            fitted = free.stabilised(fitted)
        if options["steps"] > 1:
            fitted = free.refined(fitted, data, common=bool(reduction), **options)
    statistics = regression.statistics(
        fixed,
        np.abs(x).max(axis=(1, 2)),
        solution,
        terms=terms,
        options=options,
        excerpt=Excerpt.of(data, lifting.feedthrough) if following is None else None,
    )
    return KoopmanModel(
        fitted[:, :size],
        fitted[:, size:] if len(drives) else None,
        dt=data.dt,
        state_names=data.state_names,
        input_names=data.input_names,
        _lifting=lifting,
        _fit=statistics,
        _reduction=reduction,
    )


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


def _sample(
    data: Data, delays: int, stored: int, feedthrough: bool, following: list[np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Single steps spread over the data.

    They are the states (states, delays + 2, samples), oldest first, and the inputs
    (stored + 1, inputs, samples), newest first.
    """
    channels = data.runs[0].states.shape[1]
    check.operator_size(channels, "the state")
    check.operator_size(channels * (delays + 1), f"the state with its {delays} delays")
    if following is not None:
        picks = data.windows(1, _SAMPLE)
        after = replace(data, runs=[Run(y, y[:, :0]) for y in following]).windows(1, _SAMPLE)
        pairs = [[a.states[0], b.states[0]] for a, b in zip(picks, after, strict=True)]
        return np.array(pairs).T, np.array([run.inputs for run in picks]).transpose(1, 2, 0)
    rows = max(delays, stored - feedthrough) + 2
    picks = [
        run for run in data.windows(rows, _SAMPLE) if len(run.inputs) >= rows - 1 + feedthrough
    ]
    if not picks:
        raise ValueError(
            f"trajectories is too short: one step with {rows - 2} delays needs {rows} rows in "
            f"a run, and the longest has {max(len(run.states) for run in data.runs)}"
        )
    x = np.array([run.states[-delays - 2 :] for run in picks]).T
    latest = np.array([run.inputs[: rows - 1 + feedthrough][::-1][: stored + 1] for run in picks])
    return x, latest.transpose(1, 2, 0)


def _lift_sample(lifting: Lifting, x: np.ndarray, stored: np.ndarray) -> np.ndarray:
    return lifting(x, stored.reshape(-1, 1, x.shape[2]))[:, 0]


def _live_terms(
    lifting: Lifting, x: np.ndarray, stored: np.ndarray, dead_time: int
) -> np.ndarray | None:
    """The entries of [z; u] that no input within the dead time changes."""
    if not dead_time:
        return None
    moved = stored.copy()
    moved[: dead_time - 1] += np.abs(stored).max(axis=(0, 2))[:, None] + 1
    same = _lift_sample(lifting, x, stored) == _lift_sample(lifting, x, moved)
    return np.concatenate([same.all(axis=1), np.zeros(lifting.inputs, dtype=bool)])
