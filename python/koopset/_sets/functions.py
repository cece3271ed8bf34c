"""The Python observables that a file cannot hold: taken out to save, and put back on loading."""

import os
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from .._adapters import as_saved, is_foreign
from .._adapters.probing import agree, attempt
from .._models.model import KoopmanModel
from .._models.observables import BuiltIn
from .._models.pipeline import as_steps, ready_to_call
from .._models.stages import Function, call_on_rows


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
        ours, theirs = model.operator, other.operator
        verifiable = all(map(_is_told_apart, lifting.functions)) or (
            ours.shape == theirs.shape
            and np.allclose(ours, theirs, 1e-6, 1e-9 * np.abs(ours).max())
        )
    else:
        given = [step for step in as_steps(observables) if not isinstance(step, BuiltIn)]
    if len(given) != len(lifting.functions):
        raise ValueError(
            f"{path}: its model uses {len(lifting.functions)} Python observables that a file cannot"
            f" hold, and got {len(given)}; pass them, as koopset.load(path, observables=...)"
        )
    restored = [_restored(*pair, path) for pair in zip(lifting.functions, given, strict=True)]
    if not verifiable:
        raise ValueError(
            f"{path}: observables is another fit than the set's, and its functions cannot be "
            "verified to be the same; pass the model that the set was drawn about"
        )
    return _replaced(model, iter(restored))


def without_functions(model: KoopmanModel) -> KoopmanModel:
    """The model as a file can hold it."""
    return _replaced(model, repeat(None)) if model.lifting.functions else model


def _is_told_apart(stored: Function) -> bool:
    """Whether the probe saw every observable change. A bump far from its rows is flat there."""
    constant = (stored.probe == 1).all(axis=0)
    return bool((constant | (np.ptp(stored.probe, axis=0) > 1e-12)).all())


def _restored(stored: Function, step: Any, path: str | os.PathLike[str]) -> Any:
    """The user's ``step``, ready to call, if it gives the values that the file has kept."""

    def is_same(function: Any) -> bool:
        values = attempt(partial(call_on_rows, function), stored.sample[: len(stored.probe)])
        return values is not None and agree(values, stored.probe)

    if is_same(function := ready_to_call(step, stored.sample)):
        return function
    # Version 1 left a transformer's seed to NumPy's global one.
    if hasattr(step, "fit") and is_same(
        function := attempt(deepcopy(step).fit, stored.sample.copy())
    ):
        return function
    raise ValueError(
        f"{path}: observables gives other values than when the set was saved; pass the "
        "same function, or the same fitted transformer"
    )


def _replaced(model: KoopmanModel, functions: Iterator[Any]) -> KoopmanModel:
    *stages, forcing = [
        replace(part, function=next(functions)) if isinstance(part, Function) else part
        for part in (*model.lifting.stages, model.lifting.forcing)
    ]
    changes: Any = {"stages": tuple(stages), "forcing": forcing}
    return replace(model, _lifting=replace(model.lifting, **changes))
