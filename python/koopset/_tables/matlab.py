"""MATLAB files. SciPy's compiled reader trusts type codes and sizes, so they are checked first."""

import io
import math
import struct
import zlib

import numpy as np

from .arrays import Refused, check_size, parsing

_MATRIX, _COMPRESSED, _COMPLEX = 14, 15, 0x800
_NUMERIC_CLASSES = range(6, 16)
_ITEM_SIZE = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}


def _element(data: memoryview, order: str) -> tuple[int, memoryview, memoryview]:
    """Split off one tagged element: its type, its content and what follows it."""
    kind, size = struct.unpack_from(order + "II", data)
    start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
    if kind >> 16:  # up to four bytes are packed into the tag
        kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
    if start + size > min(end, len(data)):
        raise EOFError
    return kind, data[start : start + size], data[end:]


def _is_numeric(variable: memoryview, order: str) -> bool:
    """Whether a variable is a plain numeric array. Raises if it is an unsound one."""
    _, flags, rest = _element(variable, order)
    bits, _ = struct.unpack(order + "II", flags)
    if bits & 0xFF not in _NUMERIC_CLASSES:
        return False
    _, dims, rest = _element(rest, order)
    count = math.prod(np.frombuffer(dims[:128], order + "u4").tolist())
    _, name, rest = _element(rest, order)
    for _part in range(2 if bits & _COMPLEX else 1):
        kind, values, rest = _element(rest, order)
        if len(values) != count * _ITEM_SIZE[kind]:
            raise EOFError
    return len(name) > 0 and count > 0


def parse_mat(raw: bytes) -> dict[str, np.ndarray]:
    """The numeric arrays of a MAT-file. Structs, cells and text never reach SciPy."""
    from scipy.io import loadmat

    if raw[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
        what = "is a v7.3 (HDF5)" if raw.startswith(b"MATLAB 7.3") else "is not a v5 to v7"
        raise Refused(f"{what} MAT-file; in MATLAB, save it again with save(..., '-v7')")
    order = "<" if raw[126:128] == b"IM" else ">"
    rest, kept, unpacked = memoryview(raw)[128:], [raw[:128]], 0
    with parsing("a MATLAB"):
        while rest:
            kind, body, rest = _element(rest, order)
            if kind == _COMPRESSED:
                _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(body, 8))
                check_size(unpacked := unpacked + size + 8, raw)
                stream = zlib.decompressobj()
                inner = stream.decompress(body, size + 16)
                if not stream.eof:  # the checksum is only verified at the end
                    raise EOFError
                kind, body, _ = _element(memoryview(inner), order)
            if kind != _MATRIX:
                raise EOFError
            if _is_numeric(body, order):
                kept += [struct.pack(order + "II", _MATRIX, len(body)), bytes(body)]
        found = loadmat(io.BytesIO(b"".join(kept)))
    arrays = {name: value for name, value in found.items() if isinstance(value, np.ndarray)}
    if not arrays:
        raise Refused("holds no numeric array; save a struct with save(file, '-struct', 's')")
    return arrays
