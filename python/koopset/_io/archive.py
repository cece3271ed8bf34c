"""Stored records as one .npz of plain arrays and a JSON header. See docs/file-format.md."""

import json
import math
import os
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, BinaryIO, TypeVar

import numpy as np

from .._base.records import RECORDS
from .arrays import parse_npy, parse_npz, read_npz
from .write import atomic_write

VERSION = 3
_LONGEST_HEADER = 2**26  # bytes

_Result = TypeVar("_Result")
# What a constructor or a check can raise on fields of the wrong type, shape or range.
_SYMPTOMS = ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError


@dataclass(frozen=True, eq=False)
class Archive:
    """What a file holds. Its records are built, and nothing yet says that they fit together."""

    fields: dict[str, Any]
    version: int
    size: int  # of the file, in bytes


def write_archive(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Save scalars, arrays, `storable` records, and tuples and mappings of those."""
    with atomic_write(path) as file:
        dump_archive(file, kind, content)


def dump_archive(file: BinaryIO, kind: str, content: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    header = json.dumps({"kind": kind, **_encode(content, "", arrays)}).encode()
    np.savez(file, koopset_format=VERSION, header=np.frombuffer(header, np.uint8), **arrays)


def kind_of(path: str | os.PathLike[str]) -> str:
    """What a file says that it holds. One that says nothing is left to the reader of sets."""
    try:
        with zipfile.ZipFile(path) as file, file.open("header.npy") as header:
            return str(json.loads(parse_npy(header.read(_LONGEST_HEADER)).tobytes())["kind"])
    except Exception:
        return "set"


def read_archive(
    path: str | os.PathLike[str],
    kind: str,
    build: Callable[[Archive], _Result],
    embedded: bytes | None = None,
) -> _Result:
    """What ``build`` makes of a file of that ``kind``. If it raises, the file is damaged.

    The archive is the whole file, unless it is ``embedded`` in one of another format.
    """
    arrays = read_npz(path) if embedded is None else parse_npz(embedded)
    version = arrays.get("koopset_format")
    if version is None or version.shape != () or version.dtype.kind != "i" or version < 1:
        raise ValueError(f"{path}: is not a koopset {kind}; give a file that its save method wrote")
    if version > VERSION:
        raise ValueError(
            f"{path}: has format version {version}, from a newer koopset, and this one reads up "
            f"to {VERSION}; upgrade koopset"
        )
    try:
        header = json.loads(arrays["header"].tobytes())
        found = header.get("kind", "set")  # versions 1 and 2 held nothing else
        if found == kind:
            return build(Archive(_decode(header, arrays), int(version), os.path.getsize(path)))
    except MemoryError:
        raise  # the file may be sound, and only this machine too small
    except _SYMPTOMS as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path}: is a damaged koopset {kind} ({cause}); save it again") from error
    raise ValueError(f"{path}: holds a koopset {found!s:.40}; give a file that holds a {kind}")


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """``value`` as JSON, with its arrays moved to ``arrays`` under dotted names."""

    def members(items: dict[str, Any]) -> dict[str, Any]:
        keys = {key.lstrip("_"): item for key, item in items.items()}
        return {key: _encode(v, f"{name}.{key}".lstrip("."), arrays) for key, v in keys.items()}

    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name} if np.isfinite(value).all() else {"array": name, "finite": False}
    if is_dataclass(value):
        kinds = [k for cls in type(value).__mro__ for k, record in RECORDS.items() if record is cls]
        if not kinds:
            raise TypeError(f"{name} is a {type(value).__name__}, which a file cannot hold")
        items = {field.name: getattr(value, field.name) for field in fields(RECORDS[kinds[0]])}
        return {"type": kinds[0], "fields": members(items)}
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
        if array.dtype.kind not in "bif" or array.itemsize > 8:
            raise ValueError(f"the array {node['array']} does not hold numbers of up to 64 bits")
        if node.get("finite", True) and not np.isfinite(array).all():
            raise ValueError(f"the array {node['array']} is not finite")
        return array
    items = {key: _decode(item, arrays) for key, item in node["fields"].items()}
    if "type" not in node:
        return items
    record = RECORDS[node["type"]]
    names = {field.name.lstrip("_"): field.name for field in fields(record)}
    return record(**{names[key]: item for key, item in items.items()})
