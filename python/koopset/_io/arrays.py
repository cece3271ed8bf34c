"""NumPy files, and the count of a binary file's data before anything is allocated."""

import io
import math
import os
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .._base import checks as check


class Refused(ValueError):
    """A binary file that is turned down for a stated reason."""


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn the many exceptions that damaged bytes raise in other libraries into ValueError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (Refused, ImportError, MemoryError):
        raise
    except NotImplementedError as error:
        raise Refused(f"holds what is not read ({error}); save it in another format") from error
    except Exception as error:
        raise Refused(f"is cut short, damaged or not {kind}; save it again") from error


class Budget:
    """The bytes that a file unpacks to. Measured data never reach 100 times their file."""

    def __init__(self, raw: bytes) -> None:
        self.size, self.spent = len(raw), 0

    def spend(self, size: int) -> None:
        before, self.spent = self.spent, self.spent + size
        if self.spent > max(2**27, 100 * self.size):
            raise Refused(
                f"declares far more data than its {self.size} bytes can plausibly hold; "
                "if it is sound, save it without compression"
            )
        if self.spent >> 24 > before >> 24:  # asking the system is slow
            check.fits_in_memory(self.spent // 8, "its data", "save a part of it")


def converted(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """The bytes of an array as float64. An empty one's other axes still drive allocations."""
    fields = [converted(dtype[name].shape, dtype[name].base) for name in dtype.names or ()]
    return math.prod(max(n, 1) for n in shape) * max(sum(fields), dtype.itemsize, 8)


def _is_sound(array: np.ndarray) -> bool:
    """False for bytes that NumPy loads but cannot show: no such character, or no date unit."""
    if array.dtype.names:
        return all(_is_sound(array[field]) for field in array.dtype.names)
    if array.dtype.kind == "U":
        codes = np.frombuffer(array.tobytes(), array.dtype.byteorder + "u4")
        return bool(np.all(codes <= sys.maxunicode))
    return array.dtype.kind != "M" or np.datetime_data(array.dtype)[0] != "generic"


def parse_npy(raw: bytes, budget: Budget | None = None) -> np.ndarray:
    npy = np.lib.format
    with parsing("a .npy file"):
        file = io.BytesIO(raw)
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise Refused("holds pickled objects, which are never loaded; save numeric arrays")
        if not dtype.itemsize:
            raise Refused("holds items of no size; save numeric arrays")
        (budget or Budget(raw)).spend(max(converted(shape, dtype) - len(raw), 0))
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > len(raw) - file.tell():
            raise EOFError
        file.seek(0)
        array = npy.read_array(file, allow_pickle=False)
        if file.read(1):
            raise Refused("has more bytes after its array; save one array a file, or use .npz")
        if not _is_sound(array):
            raise EOFError
        return array


def parse_npz(raw: bytes) -> dict[str, np.ndarray]:
    if raw[:2] not in (b"PK", b"P", b""):
        raise Refused("is not an .npz file; give one that was saved as .npz")
    arrays, budget = {}, Budget(raw)
    with parsing("an .npz file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        budget.spend(sum(info.file_size for info in archive.infolist()))
        for info in archive.infolist():
            # zipfile bounds its output only for the two methods that NumPy writes.
            bounded = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if not (bounded and info.filename.endswith(".npy")):
                raise Refused("is a zip archive, but no .npz or .xlsx workbook; save it as CSV")
            with archive.open(info) as member:
                arrays[info.filename[:-4]] = parse_npy(member.read(info.file_size + 1), budget)
            if b"PK\x01\x02" in info.comment + info.extra:  # a bad length hid the next member
                raise EOFError
    return arrays


def read_npz(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Every array of an .npz file. Damaged, foreign, pickled or oversized: ValueError."""
    try:
        return parse_npz(Path(path).read_bytes())
    except Refused as error:
        raise ValueError(f"{path}: {error}") from None
