"""A set's fields to and from a file, which holds only the rows of [K B] that move."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks as check
from .._io.archive import Archive, dump_archive, read_archive, write_archive
from .._io.arrays import Refused
from .._io.matlab import parse_mat
from .._models.model import KoopmanModel
from .consistency import check_set, expect
from .functions import without_functions
from .origins import ATTRIBUTES, from_attributes

_EMBEDDED = "koopset_archive"
_HARMLESS_BYTES = 2**27


def _nominals(model: KoopmanModel) -> dict[str, np.ndarray]:
    """The model's matrices, by the names of a set's stacks of them."""
    both = {"operators": model.operator, "input_matrices": model.input_matrix}
    return {name: matrix for name, matrix in both.items() if matrix is not None}


def packed(parts: dict[str, Any]) -> dict[str, Any]:
    """A set's fields as an archive holds them."""
    nominals = _nominals(parts["model"])
    moves = np.any(
        [(parts[name] != own).any(axis=(0, 2)) for name, own in nominals.items()], axis=0
    )
    moves[0] |= not moves.any()  # see `_filled`
    stacks = {} if moves.all() else {name: parts[name][:, moves] for name in nominals}
    return (
        parts | stacks | {"rows": np.flatnonzero(moves), "model": without_functions(parts["model"])}
    )


def write_with_model(path: str | os.PathLike[str], kind: str, parts: dict[str, Any]) -> None:
    """Save an archive that has a part "model", and say so if some of that cannot be stored."""
    write_archive(path, kind, parts | {"model": without_functions(parts["model"])})
    if parts["model"].lifting.functions:
        check.notify(
            f"{path} holds everything but the model's own Python observables, which cannot be "
            "stored; pass them again, as koopset.load(path, observables=...)"
        )


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a saved set, with any user's functions missing."""
    with open(path, "rb") as file:
        is_mat = file.read(6) == b"MATLAB"
    try:
        return _read_mat(path) if is_mat else read_archive(path, "set", unpacked)
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None


def mat_variable(parts: dict[str, Any]) -> dict[str, np.ndarray]:
    """What a MAT-file needs beside its matrices, to be read as a set again."""
    rest = parts | {"model": without_functions(parts["model"])}
    del rest["operators"], rest["input_matrices"]
    dump_archive(file := io.BytesIO(), "set", rest)
    return {_EMBEDDED: np.frombuffer(file.getvalue(), np.uint8)}


def _read_mat(path: str | os.PathLike[str]) -> dict[str, Any]:
    variables = parse_mat(Path(path).read_bytes())
    if not isinstance(embedded := variables.get(_EMBEDDED), np.ndarray):
        raise Refused(
            f"is a MATLAB file without the variable {_EMBEDDED}, which holds a set's observables; "
            "give the set's .npz file, or export it again"
        )

    def build(archive: Archive) -> dict[str, Any]:
        parts, count = archive.fields, len(archive.fields["distances"])
        parts["input_matrices"] = None
        for name, nominal in _nominals(parts["model"]).items():
            stack = np.asarray(variables[name] if count else [], dtype=float)
            parts[name] = stack.reshape(*nominal.shape, count).transpose(2, 0, 1).copy()
        check_set(**parts)
        return parts

    return read_archive(path, "set", build, embedded.tobytes())


def unpacked(archive: Archive) -> dict[str, Any]:
    """The checked fields of a set, from an archive of any version."""
    parts = archive.fields
    if archive.version < 3:
        parts["origin"] = from_attributes(**{name: parts.pop(name) for name in ATTRIBUTES})
    else:
        rows = parts.pop("rows")
        for name, nominal in _nominals(parts["model"]).items():
            parts[name] = _filled(name, parts[name], rows, nominal, archive.size)
    check_set(**parts)
    return parts


def _filled(
    name: str, moved: np.ndarray, rows: np.ndarray, nominal: np.ndarray, file_size: int
) -> np.ndarray:
    """Whole matrices, from the ``rows`` that moved and the nominal's others."""
    size, width = nominal.shape
    expect(rows, "rows", len(rows), kind="i")
    if not (len(rows) and np.array_equal(rows, np.intersect1d(rows, range(size)))):
        raise ValueError("rows are out of range or out of order")
    expect(moved, name, len(moved), len(rows), width)
    if len(rows) == size:
        return moved
    # `packed` keeps the nominal and a row of each model, and they hardly compress. A file that is
    # far smaller than they are would ask for memory that no data of its own accounts for.
    floats = len(moved) * nominal.size
    if 8 * floats > _HARMLESS_BYTES and moved.nbytes + nominal.nbytes > 2 * file_size:
        raise ValueError(f"it declares far more models than its {file_size} bytes can hold")
    check.fits_in_memory(floats, "this set", "save a slice of it")
    whole = np.repeat(nominal[None], len(moved), axis=0)
    whole[:, rows] = moved
    return whole
