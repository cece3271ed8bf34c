"""The columns of a file, converted to numbers only when they are asked for."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any, Literal

import numpy as np

from .cells import MISSING, to_number

TRANSPOSED = "it looks transposed: save it with one row per time step and one column per variable"
# A cell that shows which mark is the decimal one. "1,234" does not: it may be a thousand.
_PROOF = {
    mark: re.compile(
        rf"(?:^|\0) *[-+−]?(?:(?![1-9]\d{{0,2}}[{mark}]\d{{3}} *(?:\0|$))"
        rf"(?:\d[\d{other}'’\xa0\u202f ]{{0,40}})?[{mark}]\d+(?:[eEdD][-+]?\d+)?"
        rf"|\d{{1,3}}(?:[{other}]\d{{3}}){{2,}}) *(?:\0|$)"
    )
    for mark, other in (".,", ",.")
}


def looks_transposed(rows: int, columns: int) -> bool:
    return columns >= 10 and columns > 3 * rows


def listing(items: list[str]) -> str:
    """The first few items, for a message."""
    return ", ".join(items if len(items) <= 30 else [*items[:30], "..."])


@dataclass
class TextColumn:
    """Cells joined by NUL in blocks, which take a fraction of the memory of separate strings."""

    blocks: list[str] = field(default_factory=list)

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(map(str.strip, block.split("\0")) for block in self.blocks)

    def __len__(self) -> int:
        return sum(block.count("\0") + 1 for block in self.blocks)

    def holds(self, mark: str) -> bool:
        return any(mark in block for block in self.blocks)

    @cached_property
    def proven(self) -> str | None:
        """The decimal mark, if some cell proves it."""
        marks = ".," if self.holds(".") else ",." if self.holds(",") else ""
        return next((m for m in marks if any(map(_PROOF[m].search, self.blocks))), None)


@dataclass
class Column:
    name: str  # "" if it has none
    cells: Any  # a TextColumn, an array, or pandas dates or durations
    unit: str = ""
    path: str = ""  # within a file of nested variables, as in "rig.motor.speed"
    runs: tuple[int, ...] = ()  # their lengths, where the file holds it as several runs
    times: "Column | None" = None  # where the file says when it was logged
    role: Literal["", "time", "index", "counter", "run"] = ""  # an index is any of the others
    spare: bool = False  # whether it is used only if it is asked for


@dataclass
class Sheet:
    columns: list[Column]
    lines: np.ndarray | None = None  # the file line of each row, for text
    separator: str = ""
    decimal: str | None = None
    skipped: list[str] = field(default_factory=list)  # variables that are no columns
    line: str = "line"  # what a message calls one
    notices: list[str] = field(default_factory=list)
    _parsed: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def name(self, i: int) -> str:
        return self.names[i] or f"col{i}"

    def rows(self, i: int) -> int:
        return len(self.columns[i].cells if self.lines is None else self.lines)

    def where(self, row: int) -> str:
        if self.lines is None:
            return f"row {row} (counting from 0)"
        return f"{self.line} {self.lines[row]}"

    def kind(self, i: int) -> str:
        """NumPy's letter for what a column holds: "U" for text, and "V" if it is no vector."""
        cells = self.columns[i].cells
        if isinstance(cells, TextColumn):
            return "U"
        return cells.dtype.kind.replace("S", "U") if cells.ndim == 1 else "V"

    def texts(self, i: int) -> Iterator[str]:
        cells = self.columns[i].cells
        if isinstance(cells, TextColumn):
            return iter(cells)
        return (c.decode("latin-1") if isinstance(c, bytes) else str(c) for c in cells)

    def missing(self, i: int) -> np.ndarray:
        if self.kind(i) != "U":
            return np.asarray(self.columns[i].cells != self.columns[i].cells)
        with suppress(ValueError):
            return np.isnan(self.numbers(i))
        return np.array([cell.lower() in MISSING for cell in self.texts(i)])

    def first(self, i: int) -> str:
        """The first cell that is not missing, or an empty string."""
        return next((cell for cell in self.texts(i) if cell.lower() not in MISSING), "")

    def numbers(self, i: int, hint: str = "") -> np.ndarray:
        column = self.columns[i].cells
        if isinstance(column, TextColumn):
            if i not in self._parsed:
                self._parsed[i] = self._parse(i, hint or "mend it, or leave it empty if missing")
            values = self._parsed[i]
        elif column.ndim != 1:
            wide = column.ndim == 2 and looks_transposed(*column.shape)
            way_out = TRANSPOSED if wide else "save it as vectors or a 2-D matrix"
            raise ValueError(f"{self.name(i)!r} has shape {column.shape}; {way_out}")
        elif column.dtype.kind in "biuf":
            with np.errstate(all="ignore"):
                values = np.asarray(column, float)
        else:
            raise ValueError(
                f"column {self.name(i)!r} holds {column.dtype.name}, not real numbers; "
                "convert it, or choose states in read_table (--states)"
            )
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise self.bad_cell(i, row, "is infinite; mend it, or mark it as missing with NaN")
        return values

    def bad_cell(self, i: int, row: int, problem: str) -> ValueError:
        cell = next(islice(self.texts(i), row, None))[:40]
        return ValueError(f"{self.where(row)}, column {self.name(i)!r}: {cell!r} {problem}")

    @cached_property
    def _proven(self) -> set[str]:
        texts = [column.cells for column in self.columns if isinstance(column.cells, TextColumn)]
        return {text.proven for text in texts if text.proven}

    def _decimal(self, i: int) -> str:
        column = self.columns[i].cells
        if self.decimal or column.proven:
            return self.decimal or column.proven
        mark = "," if column.holds(",") else "."
        if not column.holds(mark) or self._proven == {mark}:
            return mark
        if mark == "." and (self.separator == "," or not (self._proven or self.separator == ";")):
            return mark
        for row, cell in enumerate(column):
            if re.fullmatch(r"[-+−]?\d+[.,]\d{3}", cell):
                hint = "give decimal='.' or ',' (--decimal)"
                raise self.bad_cell(i, row, f"may have a decimal or a thousands mark; {hint}")
        return "."

    def _parse(self, i: int, hint: str) -> np.ndarray:
        decimal, parts = self._decimal(i), [np.empty(0)]
        for block in self.columns[i].cells.blocks:
            if "_" not in block and (decimal == "." or "." not in block):
                with suppress(ValueError):
                    plain = block.replace(decimal, ".").split("\0")
                    parts.append(np.array([float(cell or "nan") for cell in plain]))
                    continue
            values: list[float] = []
            try:
                for cell in block.split("\0"):
                    values.append(to_number(cell, decimal))
            except ValueError:
                row = sum(map(len, parts)) + len(values)
                if re.fullmatch(r"[-+\d]*[.,][\d.,]+", cell.strip()):
                    hint = f"the decimal mark is {decimal!r} here; mend it or give decimal"
                raise self.bad_cell(i, row, f"is not a number; {hint}") from None
            parts.append(np.array(values))
        return np.concatenate(parts)
