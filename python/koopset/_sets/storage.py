"""A set's fields to and from a file, which holds only the rows of [K B] that move.

It cannot hold Python observables, which are taken out to save and put back on loading.
"""

import io
import os
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from .._adapters import as_saved, is_foreign
from .._adapters.probing import agree, attempt
from .._base import checks as check
from .._io.archive import Archive, dump_archive, read_archive, write_archive
from .._io.arrays import Refused
from .._io.matlab import parse_mat
from .._models.model import KoopmanModel
from .._models.observables import BuiltIn
from .._models.pipeline import as_steps, ready_to_call
from .._models.stages import Function, call_on_rows
from .consistency import check_set, expect
from .origins import ATTRIBUTES, from_attributes

_EMBEDDED = "koopset_archive"
_HARMLESS_BYTES = 2**27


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
