"""MATLAB files. SciPy's compiled reader trusts type codes and sizes, so they are checked first."""

import io
import math
import struct
import zlib
from typing import Any

import numpy as np

from .arrays import Refused, check_size, parsing
from .variables import MAX_DEPTH, Unread, cell

_MATRIX, _COMPRESSED, _COMPLEX = 14, 15, 0x800
_CELL, _STRUCT, _CHAR, _SPARSE = 1, 2, 4, 5
_NUMERIC_CLASSES = range(6, 16)
_ITEM_SIZE = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_CHAR_SIZE = {1: 1, 2: 1, 4: 2, 16: 1, 17: 2, 18: 4}
_UNREAD = "\1unread "  # starts the text that stands in for a variable


def _element(data: memoryview, order: str) -> tuple[int, memoryview, memoryview]:
    """Split off one tagged element: its type, its content and what follows it."""
    kind, size = struct.unpack_from(order + "II", data)
    start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
    if kind >> 16:  # up to four bytes are packed into the tag
        kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
    if start + size > min(end, len(data)):
        raise EOFError
    return kind, data[start : start + size], data[end:]


def _packed(kind: int, content: bytes, order: str) -> bytes:
    return struct.pack(order + "II", kind, len(content)) + content + bytes(-len(content) % 8)


def _stand_in(name: bytes, what: str, order: str) -> bytes:
    text = (_UNREAD + what).encode()
    flags, dims = struct.pack(order + "II", _CHAR, 0), struct.pack(order + "II", 1, len(text))
    parts = zip((6, 5, 1, 16), (flags, dims, name, text), strict=True)
    return b"".join(_packed(kind, content, order) for kind, content in parts)


def _checked(variable: memoryview, order: str, depth: int = 0) -> bytes:
    """A variable with a stand-in for each part that SciPy must not see. Raises if it is unsound."""
    if not variable:
        return b""
    _, flags, rest = _element(variable, order)
    bits, _ = struct.unpack(order + "II", flags)
    _, dims, rest = _element(rest, order)
    if (kind := bits & 0xFF) == 17:  # a table, a timeseries or another object has no dimensions
        return _stand_in(bytes(dims), "a MATLAB object; save its fields as arrays", order)
    count = math.prod(np.frombuffer(dims, order + "u4")[:33].tolist())
    _, name, rest = _element(rest, order)
    if not count:
        return _stand_in(bytes(name), "empty", order)
    if kind in _NUMERIC_CLASSES:
        for _part in range(2 if bits & _COMPLEX else 1):
            code, values, rest = _element(rest, order)
            if len(values) != count * _ITEM_SIZE[code]:
                raise EOFError
    elif kind == _CHAR:
        code, values, rest = _element(rest, order)
        if code not in _CHAR_SIZE or len(values) < count * _CHAR_SIZE[code]:
            return _stand_in(bytes(name), "text", order)
    elif kind in (_CELL, _STRUCT) and depth < MAX_DEPTH:
        if kind == _STRUCT:
            _, length, rest = _element(rest, order)
            _, fields, rest = _element(rest, order)
            if not (
                count := count * (len(fields) // max(struct.unpack(order + "I", length)[0], 1))
            ):
                return _stand_in(bytes(name), "empty", order)
        parts = [bytes(variable[: len(variable) - len(rest)])]
        for _item in range(count):
            code, item, rest = _element(rest, order)
            if code != _MATRIX:
                raise EOFError
            parts.append(_packed(_MATRIX, _checked(item, order, depth + 1), order))
        return b"".join(parts)
    else:
        what = "sparse; save it with full()" if kind == _SPARSE else "a MATLAB object"
        return _stand_in(bytes(name), what, order)
    return bytes(variable[: len(variable) - len(rest)])


def _variable(value: np.ndarray) -> Any:
    if value.dtype.kind == "U":
        lines = [line.rstrip() for line in value.ravel().tolist()]
        if len(lines) != 1:
            return lines
        return Unread(lines[0][len(_UNREAD) :]) if lines[0].startswith(_UNREAD) else lines[0]
    if value.dtype.names:
        items = [
            {field: _variable(item[field]) for field in value.dtype.names}
            for item in value.ravel(order="F")
        ]
        return items[0] if len(items) == 1 else items
    if value.dtype.kind == "O":
        return cell(value, _variable)
    return value


def parse_mat(raw: bytes) -> dict[str, Any]:
    """The variables of a v5 to v7 MAT-file."""
    from scipy.io import loadmat

    if raw[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
        what = "is a damaged v7.3" if raw.startswith(b"MATLAB 7.3") else "is not a v5 to v7.3"
        raise Refused(f"{what} MAT-file; in MATLAB, save it again with save(..., '-v7')")
    order = "<" if raw[126:128] == b"IM" else ">"
    rest, kept, unpacked = memoryview(raw)[128:], [raw[:128]], 0
    with parsing("a MATLAB file"):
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
            if body:
                kept.append(_packed(_MATRIX, _checked(body, order), order))
        found = loadmat(io.BytesIO(b"".join(kept)))
        return {name: _variable(value) for name, value in found.items() if name[:2] != "__"}
