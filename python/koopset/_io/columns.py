"""What every reader gives: columns, which become numbers only when they are asked for."""

import os
import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any, Literal

import numpy as np

from .._base import checks as check
from .cells import CLOCK, DATE, MISSING, is_text, to_number

CHOOSE = "choose states in read_table (--states)"
TRANSPOSED = "it looks transposed: save it with one row per time step and one column per variable"
NOTES: ContextVar[list[str]] = ContextVar("notes")
# A cell that shows which mark is the decimal one. "1,234" does not: it may be a thousand.
_PROOF = {
    mark: re.compile(
        rf"(?:^|\0) *[-+−]?(?:(?![1-9]\d{{0,2}}[{mark}]\d{{3}} *(?:\0|$))"
        rf"(?:\d[\d{other}'’\xa0\u202f ]{{0,40}})?[{mark}]\d+(?:[eEdD][-+]?\d+)?"
        rf"|\d{{1,3}}(?:[{other}]\d{{3}}){{2,}}) *(?:\0|$)"
    )
    for mark, other in (".,", ",.")
}


@contextmanager
def reporting(source: object) -> Iterator[None]:
    """Put the name of a file or an argument on errors, and on the warnings that `note` gathers."""
    name = source if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"
    token = NOTES.set(notes := list[str]())
    try:
        with np.errstate(all="ignore"):  # any number may stand in a file
            yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    finally:
        NOTES.reset(token)
    for text in dict.fromkeys(notes):
        check.notify(f"{name}: {text}")


def note(text: str) -> None:
    """Report a guess, once the reading has succeeded."""
    NOTES.get().append(text)


def listing(items: Iterable[str]) -> str:
    """The first few items, for a message."""
    first = list(islice(items, 31))
    return ", ".join(first[:30] + ["..."] * len(first[30:]))


def quoted(names: Iterable[str]) -> str:
    return listing(map(repr, names))


def looks_transposed(rows: int, columns: int) -> bool:
    return columns >= 10 and columns > 3 * rows


@dataclass
class Text:
    """Cells joined by NUL in blocks, which take a fraction of the memory of separate strings."""

    blocks: list[str]
    decimal: str | None = "."  # None if it is in doubt
    factors: Any = None  # if they are known: the distinct cells, and which of them each row holds
    dtype, ndim = np.dtype("U"), 1  # as an array of text has

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(map(str.strip, block.split("\0")) for block in self.blocks)

    def __len__(self) -> int:
        return sum(block.count("\0") + 1 for block in self.blocks)

    def holds(self, mark: str) -> bool:
        return any(mark in block for block in self.blocks)

    def proves(self, mark: str) -> bool:
        return self.holds(mark) and any(map(_PROOF[mark].search, self.blocks))


@dataclass(eq=False)
class Column:
    cells: Any  # an array, pandas' dates or durations, or Text
    name: str = ""
    unit: str = ""
    role: Literal["", "time", "index", "counter", "run"] = ""  # an index is any of the others
    times: "Column | None" = None  # where the file says when it was logged
    runs: tuple[int, ...] = ()  # their lengths, where the file holds it as several runs
    path: str = ""  # within a file of nested variables, as in "rig.motor.speed"
    spare: bool = False  # whether it is used only if it is asked for
    named: bool = True  # or else it is called after its place, as in "col0"
    where: Callable[[int], str] = "row {} (counting from 0)".format

    @cached_property
    def size(self) -> int:
        return len(self.cells)

    @cached_property
    def kind(self) -> str:
        """NumPy's letter for what it holds: "U" for text, and "V" if it is no vector."""
        return self.cells.dtype.kind if self.cells.ndim == 1 else "V"

    @cached_property
    def first(self) -> str:
        """The first cell that is not missing, or an empty string."""
        return next((cell for cell in map(str, self.cells) if cell.lower() not in MISSING), "")

    @cached_property
    def dated(self) -> bool:
        """Whether it holds dates, durations or times of day."""
        if self.kind == "U":
            return bool(DATE.fullmatch(self.first) or CLOCK.fullmatch(self.first))
        return self.kind in "mM" or hasattr(self.cells[0], "calendar")  # cftime's

    @cached_property
    def missing(self) -> np.ndarray:
        if self.kind != "U":
            return self.cells != self.cells
        with suppress(ValueError):
            return np.isnan(self.numbers)
        return np.array([cell.lower() in MISSING for cell in self.cells])

    @cached_property
    def labels(self) -> tuple[np.ndarray, Any]:
        """A number for each row, or -1 before the first label, and the labels by their number.

        An empty cell has the label above it, since a spreadsheet gives it once, in merged cells.
        """
        import pandas as pd

        if self.kind == "U":
            cells, rows = self.cells.factors or (np.fromiter(self.cells, object), slice(None))
        else:
            cells, rows = np.asarray(self.cells), slice(None)
        codes, keys = pd.factorize(cells.astype(cells.dtype.newbyteorder("=")))
        codes = codes[rows]
        given = np.array([str(key).lower() not in MISSING for key in keys] + [False])[codes]
        above = np.maximum.accumulate(np.where(given, np.arange(self.size), -1))
        return np.append(codes, -1)[above], keys

    @cached_property
    def numbers(self) -> np.ndarray:
        cells = self.cells
        if cells.ndim != 1:
            wide = cells.ndim == 2 and looks_transposed(*cells.shape)
            way_out = TRANSPOSED if wide else "save it as vectors or a 2-D matrix"
            raise ValueError(f"{self.name!r} has shape {cells.shape}; {way_out}")
        if self.kind not in "biufU":
            raise ValueError(
                f"column {self.name!r} holds {cells.dtype.name}, not real numbers; convert it, or "
                + CHOOSE
            )
        values = np.asarray(self._parsed() if self.kind == "U" else cells, float)
        for row in np.flatnonzero(np.isinf(values)):
            raise self.bad_cell(row, "is infinite; mend it, or mark it as missing with NaN")
        return values

    def _parsed(self) -> array:
        decimal, values = self.cells.decimal or ".", array("d")
        for row, cell in enumerate(() if self.cells.decimal else self.cells):
            if re.fullmatch(r"[-+−]?\d+[.,]\d{3}", cell):
                hint = "give decimal='.' or ',' (--decimal)"
                raise self.bad_cell(row, f"may have a decimal or a thousands mark; {hint}")
        for block in self.cells.blocks:
            if "_" not in block and (decimal == "." or "." not in block):
                with suppress(ValueError):
                    plain = block.replace(decimal, ".").split("\0")
                    values.fromlist([float(cell or "nan") for cell in plain])
                    continue
            try:
                for cell in block.split("\0"):
                    values.append(to_number(cell, decimal))
            except ValueError:
                hint = "mend it, or leave it empty if missing"
                if re.fullmatch(r"[-+\d]*[.,][\d.,]+", cell.strip()):
                    hint = f"the decimal mark is {decimal!r} here; mend it or give decimal"
                elif is_text(self.first):
                    hint = f"mend it, or leave a log's column out: {CHOOSE}"
                raise self.bad_cell(len(values), f"is not a number; {hint}") from None
        return values

    def bad_cell(self, row: Any, problem: str) -> ValueError:
        cell = str(next(islice(self.cells, row, None)))[:40]
        return ValueError(f"{self.where(row)}, column {self.name!r}: {cell!r} {problem}")


def as_text(cells: Iterable[str]) -> Text:
    return Text(["\0".join([cell.replace("\0", " ") for cell in cells])])


@dataclass
class Sheet:
    columns: list[Column]
    decimal: str | None = None
    separator: str = ""  # of a table that was text
    skipped: list[str] = field(default_factory=list)  # variables that are no columns
    blanks: list[str] = field(default_factory=list)  # notes on empty rows, if there is no time

    def __post_init__(self) -> None:
        """Name the columns without a header, and settle the decimal mark of those of text.

        That is the mark which a column's own cells prove, or else the one of the other columns.
        Where nothing is proven, a point will do, unless semicolons hint at a European file.
        """
        for i, column in enumerate(self.columns):
            column.named, column.name = bool(column.name), column.name or f"col{i}"
        texts = [c.cells for c in self.columns if c.kind == "U" and not c.dated]
        for text in texts:
            text.decimal = self.decimal or next(filter(text.proves, ".,"), None)
        proven = {text.decimal for text in texts} - {None}
        usual = self.separator == "," or not (proven or self.separator == ";")
        for text in texts:
            mark = "," if text.holds(",") else "."
            if not text.holds(mark) or proven == {mark} or (mark == "." and usual):
                text.decimal = text.decimal or mark
