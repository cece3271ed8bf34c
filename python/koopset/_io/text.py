"""Decode a text file and cut it into columns."""

import codecs
import csv
import io
import re
from array import array
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, islice

import numpy as np

from .cells import NUMBER, is_time_name
from .columns import Column, Sheet, Text, note
from .header import COMMENT, Layout, cells_of, find_layout, split

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first, since UTF-16's is a prefix
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_BLOCK = 2**16  # cells held as separate strings at a time
_MAY_OMIT = 20  # trailing cells; without a limit, padding could dwarf the file


def to_utf8(raw: bytes, encoding: str | None) -> bytes:
    encoding = next((name for name in _MARKS if raw.startswith(_MARKS[name])), encoding)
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
        note("not UTF-8, so read as cp1252; if names look wrong, give encoding")
    if "\0" in text:
        raise ValueError("holds binary data; save it as CSV, or in another format that is read")
    return text.lstrip("\ufeff").rstrip("\x1a").encode(errors="replace")


def _sheet(text: Iterable[str], decimal: str | None, word: str, layout: Layout) -> Sheet:
    """The data under a header. ``word`` is what a message calls a line."""
    # Comments go before the csv module sees their quotes. The added empty line comes back as
    # an empty row unless an open quote has swallowed it.
    body = islice(chain(text, [""]), layout.start, None)
    rows = split(("" if COMMENT.match(line) else line for line in body), layout.separator)
    width, done, row = len(layout.names), layout.start, []
    blocks, cells, lines, bare = list[list[str]](), list[str](), array("q"), list[int]()

    def flush() -> None:
        blocks.append(["\0".join(cells[i::width]) for i in range(width)])
        cells.clear()

    try:
        for row in rows:
            line, done = done + 1, layout.start + rows.line_num
            if len(row) != width:
                if not "".join(row).strip():
                    continue
                short = len(row) < max(layout.shortest, width - _MAY_OMIT)
                if short or "".join(row[width:]).strip():
                    raise ValueError(
                        f"line {line} has {len(row)} cells, not {width} "
                        f"({layout.separator.join(row)[:40]!r}); mend or delete that line"
                    )
                row = (row + [""] * width)[:width]
            if not any(row):
                bare.append(len(lines))
            elif len(cells) >= _BLOCK:
                flush()
            cells += row
            lines.append(line)
    except csv.Error:
        raise ValueError(f"line {done + 1} has an open quote or a huge cell; mend it") from None
    if row:
        raise ValueError(f"line {line} opens a quote that never closes; mend that line")
    while bare and bare[-1] == len(lines) - 1:  # which a spreadsheet leaves under a table
        del bare[-1], lines[-1], cells[-width:]
    if not lines:
        raise ValueError("holds no data; expected one row per time step")
    flush()

    def where(row: int) -> str:
        return f"{word} {lines[row]}"

    blanks = [f"{where(row)} has only empty cells, so is a lost sample" for row in bare[:1]]
    gaps = np.diff(lines) > 1
    if (width == 1 or word == "row") and gaps.any() and not gaps.all():
        gap = f"{word} {lines[gaps.argmax()] + 1}"
        blanks.append(f"skipped {gap}; if it is a missing sample, write NaN there")
    columns = [
        Column(Text(texts), name, unit.strip("()[] "), where=where)
        for name, unit, *texts in zip(
            layout.names, layout.units + [""] * width, *blocks, strict=False
        )
    ]
    return Sheet(columns, decimal, layout.separator, blanks=blanks)


def _seconds(cell: str) -> float:
    """The time in a cell such as "2e-6" or "tInc = 2e-6s"."""
    if not (found := NUMBER.fullmatch(cell.rpartition("=")[2].strip().rstrip("s"))):
        raise ValueError(f"its header has {cell[:40]!r} for a time; mend it")
    return float(found[0].replace(",", "."))


def _oscilloscope(head: list[str], read: Callable[[Layout], Sheet]) -> Sheet | None:
    """A Rigol, Keysight or Tektronix export, if the first lines show one."""
    top = next((i for i, line in enumerate(head[:-2]) if line.strip()), None)
    if top is None:
        return None
    separator = next((mark for mark in "\t;" if mark in head[top]), ",")
    first, second = (cells_of(line, separator) or [""] for line in head[top : top + 2])
    n = next((k for k, cell in enumerate(first) if re.match(r"Start$|t0 *=", cell)), 0)
    after = "".join(first[n + 1 : n + 2])
    # Rigol: "CH1V,t0 =-1e-3,tInc = 2e-6", or "X,CH1,Start,Increment" over units and values.
    under = after == "Increment" and second[0][:1].isalpha()
    if n and (under or after.startswith("tInc")):
        start, step = map(_seconds, [*(second if under else first)[n:], "?", "?"][:2])
        sheet = read(Layout(separator, first[:n], top + 1 + under, n, second[:n] if under else []))
        lead = sheet.columns[0]
        count = lead.numbers if lead.name == "X" and lead.first else np.arange(lead.size)
        time = Column(start + step * count, "time", "s", "time", where=lead.where)
        if lead.name == "X" or is_time_name(lead.name):  # which has fewer digits than the header
            time.name, sheet.columns[0] = lead.name, time
        else:
            sheet.columns.append(time)
        return sheet
    if first[0] in ("x-axis", "X", "") and second[0].lower() == "second":  # Keysight, older Rigol
        names = first if first[-1] else first[:-1]
        sheet = read(Layout(separator, names, top + 2, 1, ["s", *second[1:]]))
        sheet.columns[0].role = "time"
        return sheet
    if first[0] == "Record Length" and len(first) >= 5 and all(first[3:5]):  # Tektronix
        # Settings fill the top of three columns, beside the time and the values of each channel.
        rows = [cells_of(line, separator) + [""] * len(first) for line in head[top : top + 30]]
        sheet = read(Layout(separator, ["settings"] * len(first), top, 5, []))
        for k, column in enumerate(columns := sheet.columns):
            column.spare = k % 6 != 4
            if not column.spare:
                keys = {row[k - 4]: row[k - 3] for row in rows}
                column.name = keys.get("Source", f"CH{k // 6 + 1}")
                column.unit = keys.get("Vertical Units", "")
                column.times = time = columns[k - 1 if first[k - 1] else 3]
                time.name, time.unit, time.role, time.spare = "time", "s", "time", False
        return sheet
    return None


def parse_text(utf8: bytes, decimal: str | None, matrix: bool, separator: str = "") -> Sheet:
    """A table of text. A ``separator`` is known only where the cells were apart already."""
    file = io.TextIOWrapper(io.BytesIO(utf8), "utf-8")
    head, count, size = [], 0, 0
    for line in file:  # enough lines with digits to get past any title
        head.append(line)
        if re.search(r"\d", line) and not COMMENT.match(line):
            count, size = count + 1, size + len(line)
        if count == 500 or (count > 3 and size > 2**17):
            break
    read = partial(_sheet, chain(head, file), decimal, "row" if separator else "line")
    return _oscilloscope(head, read) or read(find_layout(head, separator, decimal, matrix))


def parse_rows(rows: Iterable[Iterable[str]], decimal: str | None, matrix: bool) -> Sheet:
    """Cells that are already apart, with the titles, units and remarks of any text table."""
    csv.writer(text := io.StringIO(), delimiter="\t").writerows(
        [re.sub(r"[\r\n\0]+", " ", cell) for cell in row] for row in rows
    )
    return parse_text(text.getvalue().encode(errors="replace"), decimal, matrix, "\t")
