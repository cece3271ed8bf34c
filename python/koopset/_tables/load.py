"""Open a file of any supported format."""

from pathlib import Path

import numpy as np

from .arrays import parse_npy, parse_npz
from .matlab import parse_mat
from .sheet import Sheet, listing, looks_transposed
from .text import parse_text

_FOREIGN = {
    b"\x1f\x8b": "gzip",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"\x89HDF": "HDF5",
    b"PAR1\x15": "Parquet",
    b"\x80\x04\x95": "pickle",
    b"\x80\x05\x95": "pickle",
}


def load(
    path: Path, encoding: str | None, decimal: str | None, matrix: bool, notices: list[str]
) -> Sheet | dict[str, np.ndarray]:
    """The columns of a text file, or the arrays of a binary one."""
    raw, suffix = path.read_bytes(), path.suffix.lower()
    for magic, kind in _FOREIGN.items():
        if raw.startswith(magic):
            raise ValueError(f"{kind} files are not read; save it as CSV, .npy, .npz or .mat")
    if raw.startswith(b"PK\x03\x04") or suffix == ".npz":
        return parse_npz(raw)
    if raw.startswith(b"\x93NUMPY") or suffix == ".npy":
        return {"": parse_npy(raw)}
    if suffix == ".mat" and (b"\0" in raw or raw.startswith(b"MATLAB")):  # not save -ascii
        return parse_mat(raw)
    return parse_text(raw, encoding, decimal, matrix, notices)


def as_matrix(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """The only matrix among some arrays. Scalars and vectors beside it are settings."""
    found = [array for array in arrays.values() if array.size > 1 or len(arrays) == 1]
    found = [array for array in found if min(array.shape, default=0) > 1] or found
    if len(found) != 1 or found[0].ndim != 2 or not found[0].size:
        shapes = listing([f"{name or 'array'!r} {array.shape}" for name, array in arrays.items()])
        raise ValueError(f"holds {shapes or 'nothing'}; save exactly one 2-D matrix")
    if found[0].dtype.kind not in "biuf":
        raise ValueError(f"holds {found[0].dtype.name}, not real numbers; convert it")
    with np.errstate(all="ignore"):
        matrix = found[0].astype(float)
    if not (finite := np.isfinite(matrix)).all():
        row, column = divmod(int(finite.argmin()), matrix.shape[1])
        raise ValueError(
            f"entry [{row}, {column}] is {matrix[row, column]}; a matrix needs finite numbers"
        )
    return matrix


def as_sheet(arrays: dict[str, np.ndarray]) -> Sheet:
    """Vectors and record fields as columns, and a matrix ``X`` as ``X[0]``, ``X[1]``, ..."""
    named = []
    for name, array in arrays.items():
        if array.dtype.names:
            named += [(field, array[field]) for field in array.dtype.names]
        elif array.size > 1 or len(arrays) == 1:  # a scalar beside the data is a setting
            named.append((name, array))
    names, columns = [], []
    for name, array in named:
        if name and array.ndim == 2 and 1 in array.shape:  # MATLAB has no 1-D arrays
            array = array.ravel()
        if array.ndim == 2 and array.nbytes and not looks_transposed(*array.shape):
            names += [name and f"{name}[{i}]" for i in range(array.shape[1])]
            columns += list(array.T)
        elif array.nbytes:
            names.append(name)
            columns.append(np.atleast_1d(array))
    return Sheet(names, columns)
