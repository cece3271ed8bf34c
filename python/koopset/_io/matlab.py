"""MAT-files of versions 5 to 7, and the text that Octave's ``save`` writes by default.

SciPy's reader is not used: it trusts type codes and sizes, so a damaged file can crash it.
"""

import math
import re
import struct
import zlib
from collections.abc import Iterator
from operator import length_hint
from typing import Any

import numpy as np

from .arrays import Budget, Refused, parsing
from .variables import MAX_DEPTH, Unread, cell, struct_array

_MATRIX, _COMPRESSED, _COMPLEX = 14, 15, 0x800
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC_CLASSES = range(6, 16)
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_ENCODINGS = {4: "utf-16-{}e", 16: "utf-8", 17: "utf-16-{}e", 18: "utf-32-{}e"}
_VARIABLE_BYTES = 256  # of the Python objects that hold one
OCTAVE = re.compile(rb"^[#%] name: .*\r?\n[#%] type: ", re.M)
_NUMERIC = re.compile(r"(?:(?:float |bool |u?int\d+ )?(?:matrix|scalar)|bool)")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each tagged element."""
    while data:
        kind, size = struct.unpack_from(order + "II", data)
        start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes are packed into the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + size > min(end, len(data)):
            raise EOFError
        yield kind, data[start : start + size]
        data = data[end:]


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")


def _matrix(code: int, data: memoryview, order: str, budget: Budget, depth: int) -> tuple[str, Any]:
    """A variable's name and value, from its flags, dimensions, name and contents in turn."""
    budget.spend(_VARIABLE_BYTES)
    if code != _MATRIX:
        raise EOFError
    if not data:
        return "", Unread("empty")
    parts = _elements(data, order)
    bits, dims = struct.unpack(order + "II", next(parts)[1])[0], next(parts)[1]
    if (kind := bits & 0xFF) == _OPAQUE:  # a table or a timeseries, which has no dimensions
        return _name(dims), Unread("a MATLAB object; save its fields as arrays")
    shape, name = np.frombuffer(dims, order + "u4")[:33].tolist(), _name(next(parts)[1])
    if not (count := math.prod(shape)):
        return name, Unread("empty")
    if kind in _NUMERIC_CLASSES:
        real, *imaginary = (np.frombuffer(part, order + _TYPES[code]) for code, part in parts)
        budget.spend(8 * real.size - real.nbytes)  # MATLAB stores whole numbers in few bytes
        values = real + 1j * imaginary[0] if bits & _COMPLEX else real
        return name, values.reshape(shape, order="F")
    if kind == _CHAR:
        code, part = next(parts, (0, data[:0]))
        encoding = _ENCODINGS.get(code, "latin-1").format("l" if order == "<" else "b")
        text = bytes(part).decode(encoding, "replace")
        lines = [text[k :: shape[0]].rstrip() for k in range(min(shape[0], len(text)))]
        return name, lines if len(lines) > 1 else "".join(lines)
    if kind not in (_CELL, _STRUCT) or depth >= MAX_DEPTH:
        return name, Unread("sparse; save it with full()" if kind == _SPARSE else "a MATLAB object")
    fields = [""]
    if kind == _STRUCT:
        (size,), names = struct.unpack(order + "I", next(parts)[1]), next(parts)[1]
        fields = [_name(names[k : k + size]) for k in range(0, len(names), size or 1)]
        fields = [f"_{k}_{name}" if name in fields[:k] else name for k, name in enumerate(fields)]
    items = [_matrix(*next(parts), order, budget, depth + 1)[1] for _ in range(count * len(fields))]
    if kind == _CELL:
        return name, cell(np.arange(count).reshape(shape), items.__getitem__)
    structs = struct_array({field: items[k :: len(fields)] for k, field in enumerate(fields)})
    return name, structs[0] if len(structs) == 1 else structs


def parse_mat(raw: bytes) -> dict[str, Any]:
    if raw[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
        what = "is a damaged v7.3" if raw.startswith(b"MATLAB 7.3") else "is not a v5 to v7.3"
        raise Refused(f"{what} MAT-file; in MATLAB, save it again with save(..., '-v7')")
    order, budget, found = "<" if raw[126:128] == b"IM" else ">", Budget(raw), []
    with parsing("a MATLAB file"):
        for kind, body in _elements(memoryview(raw)[128:], order):
            if kind == _COMPRESSED:
                _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(body, 8))
                budget.spend(size)
                stream = zlib.decompressobj()
                kind, body = next(_elements(memoryview(stream.decompress(body, size + 16)), order))
                if not stream.eof:  # the checksum is only verified at the end
                    raise EOFError
            found.append(_matrix(kind, body, order, budget, 0))
    return {name: value for name, value in found if name}  # that with no name is MATLAB's own


def _octave(blocks: Iterator[str], budget: Budget, depth: int) -> tuple[str, Any]:
    """The next variable. The members of a struct or a cell are the blocks that follow its own."""
    name, _, block = next(blocks).partition("\n")
    keys = dict(re.findall(r"^[#%] (\w+): *(.*?) *$", block, re.M))
    body = re.sub(r"^[#%].*\n?", "", block, flags=re.M)
    kind, words = keys["type"].removeprefix("global "), body.split()
    if "ndims" in keys:
        n = int(keys["ndims"])
        shape, words = tuple(map(int, words[:n])), words[n:]
    else:
        shape = int(keys.get("rows", 1)), int(keys.get("columns", 1))
    if depth > MAX_DEPTH:
        raise EOFError

    def members(count: int) -> list[tuple[str, Any]]:
        return [_octave(blocks, budget, depth + 1) for _ in range(count)]

    value: Any = Unread(kind)
    if _NUMERIC.fullmatch(kind):
        values = np.array(["nan" if word == "NA" else word for word in words], dtype=float)
        value = values.reshape(shape, order="F" if "ndims" in keys else "C")
    elif kind in ("range", "double_range"):
        start, stop, step = map(float, words[:3])
        count = max(math.floor((stop - start) / step + 1e-9) + 1, 0)
        budget.spend(8 * count)
        value = start + step * np.arange(count)[None]
    elif kind.endswith("string"):
        lines = [line for line in body.splitlines() if line]
        value = lines if len(lines) > 1 else "".join(lines)
    elif kind == "cell":
        items = members(math.prod(shape))
        value = cell(np.arange(len(items)).reshape(shape), lambda k: items[k][1])
    elif "length" in keys:  # a struct, or an object
        fields = dict(members(int(keys["length"])))
        if kind == "struct" and all(isinstance(field, list) for field in fields.values()):
            value = struct_array(fields)
        elif kind.endswith("struct"):
            value = fields
    return name.strip(), value


def parse_octave(utf8: bytes) -> dict[str, Any]:
    blocks = re.split(r"^[#%] name: ", utf8.decode().replace("\r\n", "\n"), flags=re.M)[1:]
    remaining, variables, budget = iter(blocks), {}, Budget(utf8)
    with parsing("an Octave text file"):
        while length_hint(remaining):
            name, variables[name] = _octave(remaining, budget, 0)
    return variables
