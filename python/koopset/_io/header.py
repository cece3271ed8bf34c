"""Find the separator, the header and the first data line from the top of a text file.

The last lines of the top show the separator, the width and which columns hold numbers. The first
line that has numbers there is data, and the header is the likeliest of the lines above it.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from .cells import TIME_NAME, UNIT, is_text, is_value, needs_apostrophe
from .columns import listing, note

# A spreadsheet's error values also start with "#", but they stand in rows of data.
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t])|%|//)#*")
_SAMPLE = 30  # lines at the end of the top, which are taken to be data
Rows = dict[int, list[str]]


class Layout(NamedTuple):
    separator: str
    names: list[str]  # empty strings where there is no header
    start: int  # 0-based line of the first data row
    shortest: int  # a row may leave out the cells after this many
    units: list[str]


def split(lines: Iterable[str], separator: str) -> Any:
    """A csv reader. A space as the separator stands for any run of spaces and tabs."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def cells_of(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(split([line], separator), [])]
    except csv.Error:  # a wrong separator can make one cell of a very long line
        return [line]


def _filled(row: list[str]) -> int:
    return next((i for i in range(len(row), 0, -1) if row[i - 1]), 0)


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator under which most of the text reads as values."""
    heading = [line for line in lines if not is_value(line.strip()) and line.strip(", \n")][-1:]
    lines, scores = lines[-_SAMPLE:], {}
    for separator in "\t;,| ":
        rows = [cells_of(line, separator) for line in lines]
        cells = [cell for row in rows if len(row) > 1 for cell in row]
        scores[separator] = sum(len(cell) + 1 for cell in cells if is_value(cell))
    # Spaces also occur inside the cells of other tables.
    scores[" "] -= sum(len(cell) for cell in cells if is_text(cell) and re.search("[,;|]", cell))
    whole = sum(len(cell) + 1 for line in lines if is_value(cell := line.strip().strip('"')))
    best = max(scores, key=scores.__getitem__)
    lone_column = whole > scores[best]
    if best == "," and 2 * scores[best] > whole:  # "1,5" is one number or two
        one_name = bool(heading) and len(cells_of(heading[0], ",")) == 1
        lone_column = whole >= scores[best] if decimal == "," else lone_column and one_name
    return "\t" if lone_column else best


def _is_units(row: list[str], over: list[str]) -> bool:
    """Whether a row gives units. Half of it will do, if the row ``over`` it is no title."""
    filled = [cell for cell in row if cell]
    known = [cell for cell in filled if UNIT.fullmatch(cell)]
    if 2 * sum(cell not in set("CFHLThl") for cell in known) > len(filled):  # those are names too
        return True
    names = _filled(over) >= _filled(row) and not re.search(r" \d|:", ",".join(over))
    return names and 2 * len(known) >= len(filled) and any(len(cell) > 1 for cell in known)


def _header(above: Rows, comments: Rows, numeric: list[int], width: int, size: int) -> int | None:
    """The line that looks most like column names, among titles, units and comments.

    The data's rows have ``size`` cells, of which the first ``width`` are in use.
    """

    def rank(line: int) -> tuple[int, ...]:
        row = candidates[line]
        return (
            not any(is_value(row[i]) for i in numeric),
            line in above,
            _filled(row) <= size and 2 * sum(map(bool, row)) >= len(numeric),
            any(map(TIME_NAME.fullmatch, row)) and not all(map(UNIT.fullmatch, row)),
            named := not _is_units(row, candidates.get(line - 1, [])),
            len(set(row) - {""}),
            line if named else -line,
        )

    candidates = {i: row for i, row in above.items() if len(row) > numeric[-1]}
    if width > 1:  # a title that a spreadsheet has padded
        candidates = {i: row for i, row in candidates.items() if _filled(row) > 1}
    for line, row in comments.items():
        if width <= _filled(row) <= size and not any(map(is_value, row)):
            candidates[line] = row
    # A row with numbers in it is data with a bad cell, unless it reads like "time,400,410".
    for line, row in list(candidates.items()):
        numbers = [row[i] for i in numeric if is_value(row[i])]
        labels = TIME_NAME.fullmatch(row[0]) or (is_text(row[0]) and "".join(numbers).isdigit())
        if (numbers and not labels) or not any(map(is_text, row)):
            del candidates[line]
    return max(candidates, key=rank, default=None)


def find_layout(head: list[str], separator: str, decimal: str | None, matrix: bool) -> Layout:
    """The layout that the first lines show. In a ``matrix``, a row of numbers is never a header."""
    lines = {i: line for i, line in enumerate(head) if line.strip() and not COMMENT.match(line)}
    separator = separator or _separator(list(lines.values()), decimal)
    rows = {i: row for i, line in lines.items() if any(row := cells_of(line, separator))}
    sample = [row for row in list(rows.values())[-_SAMPLE:] if any(map(is_value, row))]
    if not sample:
        shown = f" (line {max(lines) + 1} is {lines[max(lines)].strip()[:40]!r})" if lines else ""
        raise ValueError(f"has no rows of numbers{shown}; expected one row of plain numbers a step")
    width = max((n, size) for size, n in Counter(map(len, sample)).items())[1]
    sample = [row for row in sample if len(row) == width]
    votes = [(sum(map(is_value, c)), sum(map(is_text, c))) for c in zip(*sample, strict=True)]
    numeric = [i for i, (good, bad) in enumerate(votes) if good > bad]
    numeric = numeric or [i for i, (good, _) in enumerate(votes) if good]
    used = max(map(_filled, sample))

    def is_data(row: list[str]) -> bool:
        cells = [row[i] for i in numeric if i < len(row)]
        return len(row) > numeric[-1] and any(map(is_value, cells)) and not any(map(is_text, cells))

    first = next((i for i, row in rows.items() if is_data(row)), max(rows))
    above = {i: row for i, row in rows.items() if i < first}
    marks = {i: mark for i in range(first) if (mark := COMMENT.match(head[i]))}
    comments = {i: cells_of(head[i][mark.end() :], separator) for i, mark in marks.items()}
    if separator == " ":  # "time (s)" is one name, and a title's words are not names
        above = {i: cells_of(re.sub(r"(?<!\s)\s+(?=[(\[])", "", head[i]), " ") for i in above}
    fitting = {i: row for i, row in above.items() if separator != " " or len(row) == width}
    header = _header(fitting, comments, numeric, used, width)
    names = [] if header is None else (above | comments)[header]

    # Without a header of the right width, there may be a short one, or one of numbers.
    if header is None and above and all(map(is_text, last := above[max(above)])):
        one_short = len(last) == width - 1 > 1
        indexed = rows[first][0] in ("0", "1") and (separator == " " or lines[first][0] == '"')
        commas = separator == "," and (len(last) > 1 or is_value(lines[first].strip()))
        if one_short and indexed:
            header, names = max(above), ["", *last]  # R and pandas leave the index unnamed
        elif commas or (one_short and separator != " "):
            hint = ", or for decimal commas use semicolons and give decimal=',' (--decimal ,)"
            raise ValueError(
                f"line {max(above) + 1} has {len(last)} names but line {first + 1} has {width} "
                f"cells; name every column{hint if commas else ''}"
            )
    elif header is None and width > 1 and not (matrix and rows[first][0]):
        top = rows[first]
        counting = [str(i) for i in range(width - (top[0] == ""))]
        if top[-len(counting) :] == counting and not "".join(sample[-1]).isdigit():
            if width > 2:  # "0,1" is as likely to be a first sample as pandas' default header
                header, names = first, top
            role = "data" if header is None else "column names"
            note(f"took line {first + 1} as {role}; add a header if that is wrong")

    def is_label(row: list[str]) -> bool:
        """Titles and units. Any other row under the header is data, and its faults are errors."""
        units = is_text(row[0]) and all(map(UNIT.fullmatch, row))  # where "1" is a unit
        numbers = not units and any(map(is_value, row))
        return any(map(is_text, row)) and (not numbers or (header is None and len(row) != width))

    below = -1 if header is None else header
    start = next((i for i, row in rows.items() if i > below and not is_label(row)), first)
    under = [i for i in above if below < i < start and header is not None][:1]
    units = next((above[i] for i in under if any(map(UNIT.fullmatch, filter(None, above[i])))), [])
    skipped = [i + 1 for i in above if i < start and i != header and above[i] is not units]
    if units:
        note(f"took line {under[0] + 1} as the units")
    if skipped:
        note(f"skipped line {listing(map(str, skipped))} above the data as a title or units")
    if header in above and any(map(is_value, names)):
        note(f"took line {below + 1} as column names although it holds numbers")
    names = [n[1:] if n.startswith("'") and needs_apostrophe(n) else n for n in names]
    size = _filled(names) if _filled(names) >= used else width
    return Layout(separator, (names + [""] * size)[:size], start, numeric[-1] + 1, units)
