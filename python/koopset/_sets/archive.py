"""The saved set: one .npz of plain arrays and a JSON header. docs/file-format.md describes it."""

import json
import math
import os
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.records import RECORDS
from .._io import atomic_write, read_npz
from .._models.stages import Function
from .consistency import check_consistency

VERSION = 2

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
        kind = next(k for cls in type(value).__mro__ for k, r in RECORDS.items() if r is cls)
        return {"type": kind, "fields": members(items)}
    if isinstance(value, dict):
        return {"fields": members(value)}
    if isinstance(value, tuple | list):
        return [_encode(item, f"{name}.{k}", arrays) for k, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):  # JSON has no such numbers
        return {"number": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "number" in node:
        return float(node["number"])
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
    record = RECORDS[node["type"]]
    names = {field.name.lstrip("_"): field.name for field in fields(record)}
    return record(**{names[key]: item for key, item in items.items()})


def write(path: Path, parts: dict[str, Any]) -> None:
    """Save the fields of a set."""
    arrays: dict[str, Any] = {}
    header = json.dumps(_encode(parts, "", arrays)).encode()
    with atomic_write(path) as file:
        np.savez(file, koopset_format=VERSION, header=np.frombuffer(header, np.uint8), **arrays)
    if parts["model"].lifting.functions:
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
        check_consistency(**parts)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as e:
        cause = f"{e} is missing" if isinstance(e, KeyError) else str(e).split(";")[0]
        raise ValueError(f"{path}: is a damaged koopset set ({cause}); save it again") from e
    return parts
