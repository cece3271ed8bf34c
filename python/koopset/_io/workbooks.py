"""Excel workbooks. Their cells go to the text reader, which knows titles, units and dates."""

import datetime
import io
import zipfile
from collections.abc import Iterable
from typing import Any

from .._base import checks as check
from .arrays import Budget, Refused, parsing
from .cells import is_value
from .columns import note, quoted

_MOST_ROWS = 2**20  # Excel's own limit
_TABLE_ROWS = 50  # more numbers than a cover sheet has
Cells = Iterable[Iterable[Any]]


def _xlsx(raw: bytes) -> dict[str, Cells]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        Budget(raw).spend(sum(info.file_size for info in archive.infolist()))
        archive.getinfo("[Content_Types].xml")
    load = check.optional("openpyxl", "files").load_workbook
    book = load(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
    for page in book.worksheets:
        page.reset_dimensions()  # some writers declare a wrong extent
    pages = sorted(book.worksheets, key=lambda page: page.sheet_state != "visible")
    return {page.title: page.iter_rows(values_only=True) for page in pages}


def _xls(raw: bytes) -> dict[str, Cells]:
    if "EncryptedPackage".encode("utf-16-le") in raw:
        raise Refused("is protected by a password; save it without one")
    xlrd = check.optional("xlrd", "files")
    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return stamp.time() if cell.value < 1 else stamp
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return {page.name: (map(value, row) for row in page.get_rows()) for page in book.sheets()}


def cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.timetz() == datetime.time():
        value = value.date()  # so that a time of day may follow in the next column
    return "" if value is None else str(value).strip()


def _texts(cells: Cells, raw: bytes) -> list[list[str]]:
    """The rows of a sheet, without the empty margins to the left and right of the table."""
    rows: list[list[str]] = []
    budget, left, right = Budget(raw), 2**14, 0
    for values in cells:
        row = list(map(cell_text, values))
        if used := [i for i, cell in enumerate(row) if cell]:
            left, right = min(left, used[0]), max(right, used[-1] + 1)
        rows.append(row[:right] if used else [])
        budget.spend(sum(map(len, row)) + 8 * len(row))  # one string may fill many cells
        if len(rows) > _MOST_ROWS:
            raise EOFError
    Budget(raw).spend(8 * sum(map(bool, rows)) * (right - left))
    return [row and (row + [""] * (right - len(row)))[left:] for row in rows]


def workbook_rows(raw: bytes, wanted: str | int | None) -> list[list[str]]:
    """The wanted sheet, or the first with many rows of numbers, or else the one with most."""
    with parsing("an Excel workbook"):
        pages = _xlsx(raw) if raw.startswith(b"PK") else _xls(raw)
        if wanted is not None:
            named = [name for name in pages if name.casefold() == str(wanted).casefold()]
            numbered = [name for k, name in enumerate(pages) if str(k) == str(wanted)]
            for name in numbered if isinstance(wanted, int) else named + numbered:
                return _texts(pages[name], raw)
            raise Refused(f"has no sheet {wanted!r}; choose from {quoted(pages)}")
        most = -1
        for name, cells in pages.items():
            rows = _texts(cells, raw)
            if (count := sum(any(map(is_value, row)) for row in rows[:2000])) > most:
                most, chosen, table = count, name, rows
            if most >= _TABLE_ROWS:
                break
        if others := quoted(name for name in pages if name != chosen):
            note(f"read sheet {chosen!r}, and skipped {others}; to choose, give sheet (--sheet)")
        return table
