"""Reads a linear controller's file, and checks every shape, since the core trusts what it gets."""

import os
from dataclasses import astuple, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._io.archive import Archive, read_archive
from ..._models.model import KoopmanModel
from ..._sets.consistency import check_model, expect
from ..._sets.functions import with_functions
from ..._sets.storage import unpacked
from ..._sets.uncertainty_set import UncertaintySet
from .._cost import Cost, as_roots
from .actuators import Actuators, as_actuators
from .archive import KIND
from .feedback import Feedback
from .gain import StateFeedback
from .output_feedback import OutputFeedback
from .performance import Performance
from .servo import Servo

_JUDGES = "models", "validation"


def load(path: str | os.PathLike[str], observables: Any = None) -> Feedback | OutputFeedback:
    """The controller that ``save`` wrote, just reset."""
    parts = read_archive(path, KIND, _checked)
    law, verdict = parts.pop("law"), parts.pop("verdict")
    model = with_functions(parts.pop("model"), observables, path)
    parts |= {name: _judges(parts[name], model) for name in _JUDGES}
    controller: Feedback | OutputFeedback
    if isinstance(law, Servo):
        controller = OutputFeedback(law, model, **parts)
    else:
        best = SimpleNamespace(gain=law.nominal_gain)
        controller = Feedback(
            SimpleNamespace(model=model, rest=law, best=best, **vars(law)), law.gain, **parts
        )
    controller.verdict = verdict
    return controller


def _judges(stored: Any, model: KoopmanModel) -> Any:
    size = len(model.operator)
    if isinstance(stored, np.ndarray):
        return [replace(model, operator=k[:, :size], input_matrix=k[:, size:]) for k in stored]
    if stored is None:
        return None
    return UncertaintySet(**stored | {"model": replace(stored["model"], _lifting=model.lifting)})


def _checked(archive: Archive) -> dict[str, Any]:
    fields = archive.fields
    check_model(model := fields["model"])
    size, law = len(model.operator), fields["law"]
    parts = {"model": model, "law": law, "cost": Cost(**fields["cost"])}
    parts |= {
        "seed": check.integer(fields["seed"], "seed", 0, 2**64),
        "verdict": str(fields["verdict"]),
    }
    parts["actuators"] = actuators = _actuators(fields["actuators"], model)
    as_roots(parts["cost"], model, actuators.chosen)
    for name in ("robust", "nominal"):
        parts[name] = Performance(*(x if x is None else float(x) for x in astuple(fields[name])))  # type: ignore[arg-type]
    for name in _JUDGES:
        stored = parts[name] = fields[name]
        if isinstance(stored, dict):
            own = stored | {"model": stored["model"] or model}
            parts[name] = unpacked(replace(archive, fields=own))
            expect(parts[name]["model"].input_matrix, name, size, model.n_inputs)
        elif stored is not None or name == "models":
            expect(stored, name, len(stored), size, size + model.n_inputs)
    if isinstance(law, Servo):
        _servo(law, model, int(actuators.chosen.sum()))
    elif isinstance(law, StateFeedback):
        _gain(law, model, int(actuators.chosen.sum()))
    else:
        raise ValueError("its law is missing")
    return parts


def _actuators(stored: Actuators, model: KoopmanModel) -> Actuators:
    expect(stored.chosen, "chosen", model.n_inputs, kind="b")
    if any(side.shape != stored.chosen.shape for side in vars(stored).values()):
        raise ValueError("its bounds do not fit its inputs")
    level, rate = (stored.lower, stored.upper), (stored.fall, stored.rise)
    return as_actuators(model, level, rate, np.flatnonzero(~stored.chosen))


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
