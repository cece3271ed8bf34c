"""Reads a linear controller's file, and checks every shape, since the core trusts what it gets."""

import os
from dataclasses import astuple, replace
from typing import Any

from ..._base import checks as check
from ..._io.archive import Archive, read_archive
from ..._sets.consistency import check_model, expect, expect_shapes
from ..._sets.moments import with_plant
from ..._sets.storage import unpacked, with_functions
from ..._sets.uncertainty_set import UncertaintySet
from .._cost import Cost, as_roots
from .feedback import Feedback, StateFeedback
from .linear import LinearController, Performance
from .servo import OutputFeedback, Servo

_JUDGES = "models", "validation"
_SHAPES = {
    Servo: {
        "plant": "x x+inputs",
        "output": "y x",
        "regulator": "order+chosen order+y",
        "move": "chosen x",
        "targets": "x+inputs y+others",
        "filter": "x y",
        "point": "y+inputs",
    },
    StateFeedback: {
        "moving": "d:b",
        "constant": "d:b",
        "fold": "d+inputs d+inputs",
        "integrands": "sums y",
        "base": "x+inputs",
        "slope": "x+inputs y+others",
        "gain": "inputs x+sums+last",
        "nominal_gain": "inputs x+sums+last",
    },
}


def load(path: str | os.PathLike[str], observables: Any = None) -> LinearController:
    """The controller that ``save`` wrote, just reset."""
    parts = read_archive(path, "controller", _checked)
    model = parts["model"] = with_functions(parts["model"], observables, path)
    for name in _JUDGES:
        if isinstance(stored := parts[name], dict):
            own = replace(stored["model"], _lifting=model.lifting)
            parts[name] = UncertaintySet(**stored | {"model": own})
        elif stored is not None:
            parts[name] = [with_plant(model, matrix) for matrix in stored]
    if isinstance(law := parts.pop("law"), Servo):
        return OutputFeedback(law, **parts)
    return Feedback(law, law.gain, **parts)


def _checked(archive: Archive) -> dict[str, Any]:
    parts = archive.fields
    model, law, own = parts["model"], parts["law"], parts["actuators"]
    size, inputs = check_model(model)["d"], model.n_inputs
    expect(own.chosen, "chosen", inputs, kind="b")
    if not own.chosen.any() or any(side.shape != (inputs,) for side in astuple(own)):
        raise ValueError("its bounds do not fit its inputs")
    own.limits(model)
    chosen = int(own.chosen.sum())
    if isinstance(law, Servo):
        sizes = {"order": check.integer(len(law.regulator) - chosen, "the regulator's order", 0)}
    else:
        sizes = {"x": law.moving.sum(), "last": inputs * law.remembers}
    sizes |= {"d": size, "y": model.n_states, "inputs": inputs, "chosen": chosen}
    expect_shapes(law, _SHAPES[type(law)], **sizes, others=inputs - chosen)
    check.flag(law.integral, "integral")

    checked = {"model": model, "law": law, "actuators": own, "cost": Cost(**parts["cost"])}
    checked |= {"seed": check.seed(parts["seed"]), "verdict": str(parts["verdict"])}
    as_roots(checked["cost"], model, own.chosen)
    for name in ("robust", "nominal"):
        checked[name] = Performance(*(x and float(x) for x in astuple(parts[name])))
    for name in _JUDGES:
        stored = checked[name] = parts[name]
        if isinstance(stored, dict):
            stored["model"] = stored["model"] or model
            checked[name] = unpacked(replace(archive, fields=stored))
            expect(stored["model"].input_matrix, name, size, inputs)
        elif stored is not None or name == "models":
            expect(stored, name, len(stored), size, size + inputs)
    return checked
