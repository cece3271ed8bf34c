"""The fit of [K B] on observables that are already chosen."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._data.runs import Data, Run
from ..lifting import Lifting
from ..observables import channel_spread
from ..statistics import Excerpt, Fit, joined_rows, run_length
from .multistep import FreeRows
from .streaming import Regression

_SAMPLE = 2048  # snapshots that observables and units are fitted to
_CHUNK_FLOATS = 2**18

# Rows [states, inputs], and those of them at which the history of a step begins.
_Batch = tuple[np.ndarray, np.ndarray]


def regress(
    lifting: Lifting,
    data: Data,
    options: dict[str, Any],
    terms: np.ndarray | None = None,
    reduced: bool = False,
    following: list[np.ndarray] | None = None,
) -> tuple[np.ndarray, Fit]:
    """[K B] on the columns ``terms``, and its statistics. ``reduced`` data is components."""
    ridge, size = options.get("ridge", 0.0), lifting.size
    x, latest = sample_steps(data, lifting.delays, lifting.stored, lifting.feedthrough, following)
    drives = latest[0]
    check.operator_size(size + len(drives), "the model")
    z = _finite(lift_sample(lifting, x[:, :-1], latest[1:]))
    regression = Regression(np.vstack([z, drives]), size)
    spread, rows = channel_spread(x[:, -2].T), max(256, _CHUNK_FLOATS // regression.terms)
    batches = (
        _along_runs(data, lifting, rows) if following is None else _of_pairs(data, following, rows)
    )
    for values, steps in batches:
        # A batch is lifted whole, seams and all. In this layout, sums round alike for any data's.
        states, inputs = np.vsplit(np.ascontiguousarray(values.T), [lifting.states])
        z, now = _finite(lifting.of_series(states, inputs)), steps + lifting.history
        regressors = np.vstack([z.take(steps, 1), inputs.take(now + lifting.feedthrough, 1)])
        # A run at rest repeats one snapshot, so each counts by the length of its step.
        lengths = np.linalg.norm(np.diff(states).take(now, 1) / spread[:, None], axis=0)
        regression.add(regressors, z.take(steps + 1, 1), lengths + 1e-12)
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
            fitted = free.refined(fitted, data, common=reduced, **options)
    return fitted, regression.statistics(
        fixed,
        np.abs(x).max(axis=(1, 2)),
        solution,
        terms=terms,
        options=options,
        excerpt=Excerpt.of(data, lifting.feedthrough) if following is None else None,
    )


def _finite(z: np.ndarray) -> np.ndarray:
    if not np.abs(z).max() < 1e150:
        raise ValueError(
            "the observables are NaN, infinite or above 1e150 on the data; "
            "rescale the data, or change the observables"
        )
    return np.ascontiguousarray(z)


def _along_runs(data: Data, lifting: Lifting, rows: int) -> Iterator[_Batch]:
    """Long runs are cut and short ones gathered, so that each batch has about ``rows`` steps."""
    pieces, steps, total, overlap = [], [], 0, lifting.history + 1
    for run in data.runs:
        length = run_length(run, lifting.feedthrough)
        for start in range(0, length - overlap, rows):
            pieces.append(joined_rows(run, start, min(start + rows + overlap, length)))
            steps.append(total + np.arange(len(pieces[-1]) - overlap))
            total += len(pieces[-1])
            if total >= rows:
                yield np.concatenate(pieces), np.concatenate(steps)
                pieces, steps, total = [], [], 0
    if pieces:
        yield np.concatenate(pieces), np.concatenate(steps)


def _of_pairs(data: Data, following: list[np.ndarray], rows: int) -> Iterator[_Batch]:
    """Each pair is a run of two rows. Row i of ``following`` is one step after row i of its run."""
    for run, after in zip(data.runs, following, strict=True):
        for k in range(0, len(after), rows):
            pairs = np.hstack(
                [part[k : k + rows] for part in (run.states, run.inputs, after, run.inputs)]
            )
            yield pairs.reshape(2 * len(pairs), -1), 2 * np.arange(len(pairs))


def sample_steps(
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


def lift_sample(lifting: Lifting, x: np.ndarray, stored: np.ndarray) -> np.ndarray:
    return lifting(x, stored.reshape(-1, 1, x.shape[2]))[:, 0]
