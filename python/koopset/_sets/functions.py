"""The Python observables that a file cannot hold: taken out to save, and put back on loading."""

import copy
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._adapters import as_saved, is_foreign
from .._adapters.probing import agree, attempt
from .._models.model import KoopmanModel
from .._models.observables import BuiltIn
from .._models.pipeline import as_steps, ready_to_call
from .._models.stages import Function, call_on_rows


def _same(function: Any, stored: Function) -> bool:
    values = attempt(lambda rows: call_on_rows(function, rows), stored.sample[: len(stored.probe)])
    return values is not None and agree(values, stored.probe)


def _candidates(step: Any, rows: np.ndarray) -> Iterator[Any]:
    yield ready_to_call(step, rows)
    if hasattr(step, "fit"):  # version 1 left a transformer's seed to NumPy's global one
        yield attempt(copy.deepcopy(step).fit, rows.copy())


def _is_told_apart(stored: Function) -> bool:
    """Whether the probe saw every observable change. A bump far from its rows is flat there."""
    constant = (stored.probe == 1).all(axis=0)
    return bool((constant | (np.ptp(stored.probe, axis=0) > 1e-12)).all())


def _has_operator(model: KoopmanModel, other: KoopmanModel) -> bool:
    a, b = model.operator, other.operator
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.abs(a).max())


def with_functions(
    model: KoopmanModel, observables: Any, path: str | os.PathLike[str]
) -> KoopmanModel:
    """Put a user's functions back, once they have shown that they are the same."""
    lifting = model.lifting
    if not lifting.functions:
        return model
    verifiable = True
    if is_foreign(observables):
        other = as_saved(observables, model)
        given = [part.function for part in other.lifting.functions]
        verifiable = all(map(_is_told_apart, lifting.functions)) or _has_operator(model, other)
    else:
        given = [step for step in as_steps(observables) if not isinstance(step, BuiltIn)]
    if len(given) != len(lifting.functions):
        raise ValueError(
            f"{path}: its model uses {len(lifting.functions)} Python observables that a file cannot"
            f" hold, and got {len(given)}; pass them, as koopset.load(path, observables=...)"
        )
    restored = []
    for stored, step in zip(lifting.functions, given, strict=True):
        function = next((f for f in _candidates(step, stored.sample) if _same(f, stored)), None)
        if function is None:
            raise ValueError(
                f"{path}: observables gives other values than when the set was saved; pass the "
                "same function, or the same fitted transformer"
            )
        restored.append(function)
    if not verifiable:
        raise ValueError(
            f"{path}: observables is another fit than the set's, and its functions cannot be "
            "verified to be the same; pass the model that the set was drawn about"
        )
    return _replaced(model, restored)


def without_functions(model: KoopmanModel) -> KoopmanModel:
    """The model as a file can hold it."""
    count = len(model.lifting.functions)
    return _replaced(model, [None] * count) if count else model


def _replaced(model: KoopmanModel, functions: list[Any]) -> KoopmanModel:
    lifting = model.lifting
    pairs = zip(lifting.functions, functions, strict=True)
    new = {id(stored): replace(stored, function=function) for stored, function in pairs}
    stages = tuple(new.get(id(stage), stage) for stage in lifting.stages)
    lifting = replace(lifting, stages=stages, forcing=new.get(id(lifting.forcing)))
    return replace(model, _lifting=lifting)
