"""From the observables that a user lists to a fitted lifting."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .lifting import Lifting
from .observables import BuiltIn, Delays, Monomials, Observables, fitted_stage
from .stages import Function, Stage, StoredInputs, call_on_rows


def as_steps(observables: Any) -> list[Any]:
    """The steps of a pipeline, left to right."""
    if observables is None:
        return []
    if isinstance(observables, list | tuple):
        return [step for part in observables for step in as_steps(part)]
    usable = isinstance(observables, Observables) or hasattr(observables, "transform")
    if isinstance(observables, type) or not (usable or callable(observables)):
        raise TypeError(
            "observables must be an object such as Polynomial(3) or Delays(4), a callable, a "
            f"scikit-learn transformer or a list of them, not {observables!r}"
        )
    return [observables]


def ready_to_call(step: Any, rows: np.ndarray) -> Any:
    """A callable as it is. Observables, or a copy of an unfitted transformer, get fitted."""
    if isinstance(step, Observables):
        return step.fit(rows.copy())
    if not hasattr(step, "transform"):
        return step
    step = copy.deepcopy(step)
    if hasattr(step, "__sklearn_tags__") or hasattr(step, "_get_tags"):
        from sklearn.exceptions import NotFittedError
        from sklearn.utils.validation import check_is_fitted

        try:
            check_is_fitted(step)
        except NotFittedError:
            settings = step.get_params().items()
            unseeded = sorted(k for k, v in settings if k.endswith("random_state") and v is None)
            # Seeded, so that `load` can fit the same one again.
            step.set_params(**{key: seed for seed, key in enumerate(unseeded)}).fit(rows.copy())
    return step


def _fit_function(step: Any, rows: np.ndarray) -> Function:
    function = ready_to_call(step, rows)
    values = call_on_rows(function, rows)
    given = {column.tobytes() for column in rows.T}
    fresh = [j for j, column in enumerate(values.T) if column.tobytes() not in given]
    return Function(function, np.array(fresh, dtype=np.int64), True, rows, values)


def lags(steps: list[Any]) -> Delays:
    """All the delays of a pipeline, as one."""
    delays = [step for step in steps if isinstance(step, Delays)] or [Delays(0)]
    if any(step.inputs for step in delays[:-1]):
        raise ValueError(
            "observables delays its past inputs again; give inputs= to the last Delays"
        )
    return replace(delays[-1], n=sum(step.n for step in delays))


def has_constant(steps: list[Any]) -> bool:
    return any(step.constant for step in steps if isinstance(step, Observables))


def fit_lifting(steps: list[Any], x: np.ndarray, stored: np.ndarray, feedthrough: bool) -> Lifting:
    """Fit each step in turn to sample windows.

    ``x`` is (states, delays + 1, samples), oldest first. ``stored`` is (count, inputs, samples),
    newest first.
    """
    states, (count, inputs, samples) = len(x), stored.shape
    sources, positions = np.arange(states), np.arange(states)
    stages: list[Stage] = []
    # The inputs join at the Delays that asks for them, and else stay linear.
    joins = next(
        (k for k, s in enumerate(steps) if isinstance(s, Delays) and s.inputs), len(steps) - 1
    )
    for step in [*steps[: joins + 1], *[None] * bool(count), *steps[joins + 1 :]]:
        rows = np.ascontiguousarray(x[:, -1].T)
        if not np.isfinite(rows).all():
            raise ValueError("the observables are NaN or infinite on the data; change them")
        if step is None:
            stages.append(StoredInputs(count, inputs))
            sources = np.concatenate([sources, len(x) + np.tile(np.arange(inputs), count)])
            x = np.concatenate([x, stored.reshape(-1, 1, samples)])
            continue
        stage = (
            fitted_stage(step, rows, sources)
            if isinstance(step, BuiltIn)
            else _fit_function(step, rows)
        )
        check.operator_size(stage.width(len(x)), "the lifted state")
        with np.errstate(over="ignore", invalid="ignore"):
            x = stage(x)
        stages.append(stage)
        if isinstance(step, Monomials):
            positions, sources = _find_states(np.asarray(step.exponents), positions), np.arange(0)
        if isinstance(step, Delays):
            sources = np.tile(sources, step.n + 1)
        sources = np.concatenate([sources, np.arange(len(sources), len(x))])
    constant = has_constant(steps)
    decoder = np.eye(len(x) + constant)[positions]
    return Lifting(
        states,
        tuple(stages),
        constant,
        decoder,
        np.zeros(states),
        inputs=inputs if count else 0,
        feedthrough=feedthrough,
    )


def _find_states(exponents: np.ndarray, positions: np.ndarray) -> np.ndarray:
    linear = (exponents[:, positions] == 1) & (exponents.sum(axis=1, keepdims=True) == 1)
    if not linear.any(axis=0).all():
        missing = np.eye(exponents.shape[1], dtype=int)[positions[linear.any(axis=0).argmin()]]
        raise ValueError(
            f"exponents lacks {tuple(missing.tolist())}; Monomials must include every state, so "
            "that a forecast can be read from them"
        )
    return linear.argmax(axis=0)
