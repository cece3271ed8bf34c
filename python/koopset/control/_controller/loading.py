"""Reads a linear controller's file, and checks every shape, since the core trusts what it gets."""

import os
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._io.archive import Archive, read_archive
from ..._models.model import KoopmanModel
from ..._sets.consistency import check_model, expect
from ..._sets.functions import with_functions
from ..._sets.storage import unpacked
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import as_actuators
from .._cost import Cost, as_roots
from .feedback import Feedback, StateFeedback
from .linear import LinearController, Performance
from .servo import OutputFeedback, Servo

_JUDGES = "models", "validation"


def load(path: str | os.PathLike[str], observables: Any = None) -> LinearController:
    """The controller that ``save`` wrote, just reset."""
    parts = read_archive(path, "controller", _checked)
    model = parts["model"] = with_functions(parts["model"], observables, path)
    law, size = parts.pop("law"), len(model.operator)
    for name in _JUDGES:
        if isinstance(stored := parts[name], dict):
            own = replace(stored["model"], _lifting=model.lifting)
            parts[name] = UncertaintySet(**stored | {"model": own})
        elif stored is not None:
            parts[name] = [
                replace(model, operator=k[:, :size], input_matrix=k[:, size:]) for k in stored
            ]
    return (
        OutputFeedback(law, **parts) if isinstance(law, Servo) else Feedback(law, law.gain, **parts)
    )


def _checked(archive: Archive) -> dict[str, Any]:
    parts = archive.fields
    check_model(model := parts["model"])
    size, law, own = len(model.operator), parts["law"], parts["actuators"]
    expect(own.chosen, "chosen", model.n_inputs, kind="b")
    if any(side.shape != own.chosen.shape for side in astuple(own)):
        raise ValueError("its bounds do not fit its inputs")
    bounds = (own.lower, own.upper), (own.fall, own.rise), np.flatnonzero(~own.chosen)
    checked = {
        "model": model,
        "law": law,
        "actuators": as_actuators(model, *bounds),
        "cost": Cost(**parts["cost"]),
        "seed": check.seed(parts["seed"]),
        "verdict": str(parts["verdict"]),
    }
    as_roots(checked["cost"], model, own.chosen)
    for name in ("robust", "nominal"):
        checked[name] = Performance(*(x and float(x) for x in astuple(parts[name])))
    for name in _JUDGES:
        stored = checked[name] = parts[name]
        if isinstance(stored, dict):
            checked[name] = unpacked(
                replace(archive, fields=stored | {"model": stored["model"] or model})
            )
            expect(checked[name]["model"].input_matrix, name, size, model.n_inputs)
        elif stored is not None or name == "models":
            expect(stored, name, len(stored), size, size + model.n_inputs)
    if isinstance(law, Servo):
        _servo(law, model, int(own.chosen.sum()))
    elif isinstance(law, StateFeedback):
        _gain(law, model, int(own.chosen.sum()))
    else:
        raise ValueError("its law is missing")
    return checked


def _servo(law: Servo, model: KoopmanModel, chosen: int) -> None:
    size, outputs, inputs = len(law.plant), model.n_states, model.n_inputs
    order = check.integer(len(law.regulator) - chosen, "the regulator's order", 0)
    expect(law.plant, "plant", size, size + inputs)
    expect(law.output, "output", outputs, size)
    expect(law.regulator, "regulator", order + chosen, order + outputs)
    expect(law.move, "move", chosen, size)
    expect(law.targets, "targets", size + inputs, outputs + inputs - chosen)
    expect(law.filter, "filter", size, outputs)
    expect(law.point, "point", outputs + inputs)
    check.flag(law.integral, "integral")


def _gain(law: StateFeedback, model: KoopmanModel, chosen: int) -> None:
    size, outputs, inputs = len(model.operator), model.n_states, model.n_inputs
    expect(law.moving, "moving", size, kind="b")
    expect(law.constant, "constant", size, kind="b")
    expect(law.fold, "fold", size + inputs, size + inputs)
    expect(law.integrands, "integrands", len(law.integrands), outputs)
    moving = int(law.moving.sum())
    expect(law.base, "base", moving + inputs)
    expect(law.slope, "slope", moving + inputs, outputs + inputs - chosen)
    whole = moving + len(law.integrands)
    whole += inputs if law.gain.shape[1] > whole else 0
    expect(law.gain, "gain", inputs, whole)
    expect(law.nominal_gain, "nominal_gain", inputs, whole)
