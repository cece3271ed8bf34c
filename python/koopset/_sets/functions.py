"""Gives a loaded model back the Python observables that its file could not hold."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from .._models.adapters import as_model, is_foreign
from .._models.model import KoopmanModel
from .._models.observables import BuiltIn
from .._models.pipeline import as_steps, ready_to_call
from .._models.stages import call_on_rows


def with_functions(
    model: KoopmanModel, observables: Any, path: str | os.PathLike[str]
) -> KoopmanModel:
    """Put a user's functions back, once they have shown that they are the same."""
    lifting = model.lifting
    if not lifting.functions:
        return model
    if is_foreign(observables):
        given = [part.function for part in as_model(observables).lifting.functions]
    else:
        given = [step for step in as_steps(observables) if not isinstance(step, BuiltIn)]
    if len(given) != len(lifting.functions):
        raise ValueError(
            f"{path}: its model uses {len(lifting.functions)} Python observables that a file cannot"
            f" hold, and got {len(given)}; pass them, as koopset.load(path, observables=...)"
        )
    restored = {}
    for stored, step in zip(lifting.functions, given, strict=True):
        function = ready_to_call(step, stored.sample)
        values = call_on_rows(function, stored.sample[: len(stored.probe)])
        room = 1e-9 * np.abs(stored.probe).max(axis=0)
        if values.shape != stored.probe.shape or not (np.abs(values - stored.probe) <= room).all():
            raise ValueError(
                f"{path}: observables gives other values than when the set was saved; pass the "
                "same function, or the same fitted transformer"
            )
        restored[id(stored)] = replace(stored, function=function)
    stages = tuple(restored.get(id(stage), stage) for stage in lifting.stages)
    lifting = replace(lifting, stages=stages, forcing=restored.get(id(lifting.forcing)))
    return replace(model, _lifting=lifting)
