"""Decode a text file and cut it into columns."""

import codecs
import csv
import io
import re
from array import array
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from .cells import is_time_name
from .layout import COMMENT, Layout, find_layout, oscilloscope, split
from .sheet import Column, Sheet, TextColumn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark is a prefix of this one
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLOCK = 2**16  # cells held as separate strings at a time
_MAY_OMIT = 20  # trailing cells; without a limit, padding could dwarf the file


def to_utf8(raw: bytes, encoding: str | None, notices: list[str]) -> bytes:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if encoding is None and abs(even - odd) > len(raw[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"is not valid {encoding}; check encoding (--encoding)") from None
        # Digits are the same in every code page, so a wrong guess can only garble names.
        text = raw.decode("cp1252", "replace")
        notices.append("not UTF-8, so read as cp1252; if names look wrong, give encoding")
    if "\0" in text:
        raise ValueError("holds binary data; save it as CSV, or in another format that is read")
    return text.lstrip("\ufeff").rstrip("\x1a").encode(errors="replace")


def _timed(sheet: Sheet, layout: Layout) -> Sheet:
    """Give an oscilloscope's channels their time."""
    columns = sheet.columns
    for i, column in enumerate(columns if layout.clocks else []):
        column.times = columns[layout.clocks[i]] if i in layout.clocks else None
        column.role = "time" if i in layout.clocks.values() else ""
        column.spare = not (column.role or column.times)
    if layout.grid:  # which has more digits than any column of times
        (start, step), first = layout.grid, columns[0].name
        count = sheet.numbers(0) if first == "X" and sheet.first(0) else np.arange(sheet.rows(0))
        if first == "X" or is_time_name(first):
            columns[0] = Column(first, start + step * count, "s", role="time")
        else:
            columns.append(Column("time", start + step * count, "s", role="time"))
    return sheet


def parse_text(
    utf8: bytes, separator: str | None, decimal: str | None, matrix: bool, notices: list[str]
) -> Sheet:
    file = io.TextIOWrapper(io.BytesIO(utf8), "utf-8")
    head, count, size = [], 0, 0
    for line in file:
        head.append(line)
        if line.strip() and not COMMENT.match(line) and re.search(r"\d", line):
            count, size = count + 1, size + len(line)
        if count == 500 or (count > 3 and size > 2**17):
            break
    layout = oscilloscope(head) or find_layout(head, separator, decimal, matrix, notices)
    width = len(layout.names)

    # Comments go before the csv module sees their quotes. The added empty line comes back as
    # an empty row unless an open quote has swallowed it.
    body = chain(islice(head, layout.start, None), file, [""])
    rows = split(("" if COMMENT.match(line) else line for line in body), layout.separator)
    columns = [TextColumn() for _ in range(width)]
    cells: list[str] = []
    lines, done, row = array("q"), layout.start, []

    def flush() -> None:
        for i, column in enumerate(columns if cells else []):
            column.blocks.append("\0".join(cells[i::width]))
        cells.clear()

    try:
        for row in rows:
            line_number, done = done + 1, layout.start + rows.line_num
            if len(row) != width:
                if not "".join(row).strip():
                    continue
                short = len(row) < max(layout.shortest, width - _MAY_OMIT)
                if short or "".join(row[width:]).strip():
                    raise ValueError(
                        f"line {line_number} has {len(row)} cells, not {width} "
                        f"({layout.separator.join(row)[:40]!r}); mend or delete that line"
                    )
                row = (row + [""] * width)[:width]
            cells += row
            lines.append(line_number)
            if len(cells) >= _BLOCK:
                flush()
    except csv.Error:
        raise ValueError(f"line {done + 1} has an open quote or a huge cell; mend it") from None
    if row:
        raise ValueError(f"line {line_number} opens a quote that never closes; mend that line")
    flush()
    units = [unit.strip("()[] ") for unit in layout.units] + [""] * width
    named = list(map(Column, layout.names, columns, units))
    return _timed(Sheet(named, np.array(lines), layout.separator, decimal), layout)


def parse_rows(
    rows: Iterable[Iterable[str]], decimal: str | None, matrix: bool, notices: list[str]
) -> Sheet:
    """Cells that are already apart, with the titles, units and remarks of any text table."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(
        [re.sub(r"[\r\n\0]+", " ", cell) for cell in row] for row in rows
    )
    sheet = parse_text(text.getvalue().encode(errors="replace"), "\t", decimal, matrix, notices)
    sheet.line = "row"
    return sheet
