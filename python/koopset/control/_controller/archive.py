"""Writes a linear controller's file: its law, its limits, and all that a review needs."""

import os
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._data import by_name
from ..._io.archive import write_archive
from ..._models.dynamics import plant
from ..._models.model import KoopmanModel
from ..._sets.functions import without_functions
from ..._sets.storage import packed
from ..._sets.uncertainty_set import UncertaintySet
from .._cost import Cost

KIND = "controller"
PARTS = "model", "cost", "models", "validation", "robust", "nominal", "seed", "actuators", "verdict"


def write(path: str | os.PathLike[str], law: Any, **parts: Any) -> None:
    model = parts["model"]
    parts |= {name: _judges(parts[name], model) for name in ("models", "validation")}
    parts |= {"law": law, "model": without_functions(model), "cost": _weights(parts["cost"], model)}
    write_archive(path, KIND, parts)
    if model.lifting.functions:
        check.notify(
            f"{path} holds everything but the model's own Python observables, which cannot be "
            "stored; pass them again, as koopset.load(path, observables=...)"
        )


def _judges(models: Any, model: KoopmanModel) -> Any:
    """A set's fields, less a model that the file holds anyway, or a list's stack of [K B]."""
    if not isinstance(models, UncertaintySet):
        return None if models is None else np.array([plant(member) for member in models])
    fields = packed(vars(models))
    return fields | {"model": None} if models.model is model else fields


def _weights(cost: Cost, model: KoopmanModel) -> dict[str, Any]:
    """With any labels resolved."""
    weights = {}
    for name, weight in vars(cost).items():
        channels = model.input_names if name in ("input", "rate") else model.state_names
        if weight is not None:
            weights[name] = check.real_array(by_name(weight, channels, name, fill=0), name)
    return weights
