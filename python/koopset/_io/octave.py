"""The text that Octave's ``save`` writes by default."""

import math
import re
from collections.abc import Iterator
from operator import length_hint
from typing import Any

import numpy as np

from .arrays import check_size, parsing
from .variables import MAX_DEPTH, Unread, cell

OCTAVE = re.compile(rb"^[#%] name: .*\r?\n[#%] type: ", re.M)
_NUMERIC = re.compile(r"(?:(?:float |bool |u?int\d+ )?(?:matrix|scalar)|bool)")


def _variable(blocks: Iterator[str], raw: bytes, depth: int) -> tuple[str, Any]:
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
        return [_variable(blocks, raw, depth + 1) for _ in range(count)]

    value: Any = Unread(kind)
    if _NUMERIC.fullmatch(kind):
        values = np.array(["nan" if word == "NA" else word for word in words], dtype=float)
        value = values.reshape(shape, order="F" if "ndims" in keys else "C")
    elif kind in ("range", "double_range"):
        start, stop, step = map(float, words[:3])
        count = max(math.floor((stop - start) / step + 1e-9) + 1, 0)
        check_size(8 * count * raw.count(b"range"), raw)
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
            rows = zip(*fields.values(), strict=True)
            value = [dict(zip(fields, row, strict=True)) for row in rows]
        elif kind.endswith("struct"):
            value = fields
    return name.strip(), value


def parse_octave(utf8: bytes) -> dict[str, Any]:
    blocks = re.split(r"^[#%] name: ", utf8.decode().replace("\r\n", "\n"), flags=re.M)[1:]
    remaining, variables = iter(blocks), {}
    with parsing("an Octave text file"):
        while length_hint(remaining):
            name, variables[name] = _variable(remaining, utf8, 0)
    return variables
