"""The saved set: one .npz of plain arrays and a JSON header. docs/file-format.md describes it."""

import json
import os
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._kernels import KoopmanKernel, TraceKernel
from .._models.adapters import as_model, is_foreign
from .._models.lifting import Lifting
from .._models.model import Fit, KoopmanModel
from .._models.observables import Observables, as_steps, ready_to_call
from .._models.stages import Bumps, Function, Products, Projection, Shift, Waves, call_on_rows
from .._sampling.diagnostics import Diagnostics
from .._tables import atomic_write, read_npz
from .calibration import Calibration
from .consistency import check_consistency

VERSION = 1

# These names, and those of the classes' fields, are the format. Changing one needs a new VERSION.
_TYPES: dict[str, type] = {
    "model": KoopmanModel,
    "fit": Fit,
    "lifting": Lifting,
    "shift": Shift,
    "products": Products,
    "bumps": Bumps,
    "waves": Waves,
    "projection": Projection,
    "function": Function,
    "koopman_kernel": KoopmanKernel,
    "trace_kernel": TraceKernel,
    "diagnostics": Diagnostics,
    "calibration": Calibration,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}
Path = str | os.PathLike[str]


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """``value`` as JSON, with its arrays moved to ``arrays`` under dotted names."""

    def members(items: dict[str, Any]) -> dict[str, Any]:
        keys = {key.lstrip("_"): item for key, item in items.items()}
        return {key: _encode(v, f"{name}.{key}".lstrip("."), arrays) for key, v in keys.items()}

    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if isinstance(value, Function):
        value = replace(value, function=None)
    if is_dataclass(value):
        items = {field.name: getattr(value, field.name) for field in fields(value)}
        return {"type": _NAMES[type(value)], "fields": members(items)}
    if isinstance(value, dict):
        return {"fields": members(value)}
    if isinstance(value, tuple | list):
        return [_encode(item, f"{name}.{k}", arrays) for k, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = arrays.pop(node["array"])  # each once, so that a small file cannot multiply itself
        if array.dtype.kind not in "bif" or array.itemsize > 8 or not np.isfinite(array).all():
            raise ValueError(
                f"the array {node['array']} does not hold finite numbers of up to 64 bits"
            )
        return array
    items = {key: _decode(item, arrays) for key, item in node["fields"].items()}
    if "type" not in node:
        return items
    kind = _TYPES[node["type"]]
    return kind(**{field.name: items[field.name.lstrip("_")] for field in fields(kind)})


def write(path: Path, parts: dict[str, Any]) -> None:
    """Save the fields of a set."""
    arrays: dict[str, Any] = {}
    header = json.dumps(_encode(parts, "", arrays)).encode()
    with atomic_write(path) as file:
        np.savez(file, koopset_format=VERSION, header=np.frombuffer(header, np.uint8), **arrays)
    if parts["model"]._lifting.functions:
        check.notify(
            f"{path} holds everything but the model's own Python observables, which cannot be "
            "stored; pass them again, as koopset.load(path, observables=...)"
        )


def read(path: Path) -> dict[str, Any]:
    """The fields of a saved set, with any user's functions missing."""
    arrays = read_npz(path)
    version = arrays.get("koopset_format")
    if version is None or version.shape != () or version.dtype.kind != "i" or version < 1:
        raise ValueError(f"{path}: is not a koopset set; give a file from UncertaintySet.save")
    if version > VERSION:
        raise ValueError(
            f"{path}: has format version {version}, from a newer koopset, and this one reads up "
            f"to {VERSION}; upgrade koopset"
        )
    try:
        parts = _decode(json.loads(arrays["header"].tobytes()), arrays)
        parts["_calibration"] = parts.pop("calibration")
        check_consistency(**parts)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as e:
        cause = f"{e} is missing" if isinstance(e, KeyError) else str(e).split(";")[0]
        raise ValueError(f"{path}: is a damaged koopset set ({cause}); save it again") from e
    return parts


def with_functions(model: KoopmanModel, observables: Any, path: Path) -> KoopmanModel:
    """Put a user's functions back, once they have shown that they are the same."""
    lifting = model._lifting
    if not lifting.functions:
        return model
    if is_foreign(observables):
        given = [part.function for part in as_model(observables)._lifting.functions]
    else:
        given = [step for step in as_steps(observables) if not isinstance(step, Observables)]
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
