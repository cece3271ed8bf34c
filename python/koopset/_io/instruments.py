"""Text from LabVIEW and oscilloscopes, whose headers hold settings where a table has names."""

import re
from dataclasses import dataclass

import numpy as np

from .cells import to_number
from .layout import COMMENT, Layout, cells_of
from .sheet import Column, Sheet

_SEGMENT_HEADER = re.compile(
    r"\*\*\*|(?:Channels|Samples|Date|Time|[XY]_(?:Unit_Label|Dimension|Value)|X0|Delta_X|Notes"
    r"|Test_\w+|UUT_\S+)[\t,]"
)


@dataclass
class Export:
    layout: Layout
    time: int | None = None  # the column for it
    start: float = 0.0
    step: float | None = None  # where that column is empty or counts samples
    spare: tuple[int, ...] = ()
    decimal: str | None = None
    comment: re.Pattern[str] = COMMENT

    def complete(self, sheet: Sheet) -> None:
        """Give the columns their roles, and the time its values."""
        for i in self.spare:
            sheet.columns[i].role = "spare"
        if self.time is None:
            return
        column = sheet.columns[self.time]
        if self.step is not None:
            count = (
                sheet.numbers(self.time) if sheet.first(self.time) else np.arange(len(column.cells))
            )
            column = Column(column.name, self.start + self.step * count, "s")
        column.role, sheet.columns[self.time] = "time", column


def _number(cell: str) -> float:
    try:
        return to_number(cell.replace(",", "."), ".")
    except ValueError:
        raise ValueError(f"its header has {cell[:40]!r} for a time; mend it") from None


def _labview(head: list[str]) -> Export:
    separator = head[0][len("LabVIEW Measurement")] if "," in head[0] else "\t"
    rows = [cells_of(line, separator) or [""] for line in head]
    top = next((i for i, row in enumerate(rows) if row[0] == "X_Value"), None)
    if top is None:
        raise ValueError("is a LabVIEW file with no row of names (X_Value); save it again")
    names, keys = rows[top], {row[0]: [*row[1:], ""] for row in rows[:top]}
    units = [keys.get("X_Unit_Label", [""])[0] or "s", *keys.get("Y_Unit_Label", [])]
    spare = tuple(i for i, name in enumerate(names) if name == "Comment")
    export = Export(Layout(separator, names, top + 1, 2, units), 0, spare=spare)
    export.decimal = "," if keys.get("Decimal_Separator", ["."])[0] == "," else None
    export.comment = _SEGMENT_HEADER
    if keys.get("X_Columns", [""])[0] == "No" and "Delta_X" in keys:
        export.start, export.step = _number(keys.get("X0", ["0"])[0]), _number(keys["Delta_X"][0])
    return export


def recognise(head: list[str]) -> Export | None:
    """The export that a file's first lines show, if they are not those of a plain table."""
    if len(head) < 3:
        return None
    if head[0].startswith("LabVIEW Measurement"):
        return _labview(head)
    top = next((i for i, line in enumerate(head[:-2]) if line.strip()), 0)
    separator = next((mark for mark in "\t;" if mark in head[top]), ",")
    first, second = (cells_of(line, separator) for line in head[top : top + 2])
    if first[:1] == ["X"] and "Start" in first and second[:1] == ["Sequence"]:  # Rigol
        n = first.index("Start")
        start, step = map(_number, [*second[n:], "?", "?"][:2])
        return Export(Layout(separator, first[:n], top + 2, n, second[:n]), 0, start, step)
    if first[:1] == ["x-axis"] and second[:1] == ["second"]:  # Keysight
        return Export(Layout(separator, first, top + 2, 1, ["s", *second[1:]]), 0)
    if first[:1] == ["Record Length"] and len(first) >= 5 and first[3] and first[4]:  # Tektronix
        # Settings fill the top of three columns, beside the time and the values of each channel.
        rows = [cells_of(line, separator) + [""] * len(first) for line in head[top : top + 30]]
        names, units = [""] * len(first), [""] * len(first)
        for k in range(0, len(first) - 4, 6):
            keys = {row[k]: row[k + 1] for row in rows}
            names[k + 3 : k + 5] = "time", keys.get("Source", f"CH{k // 6 + 1}")
            units[k + 3 : k + 5] = "s", keys.get("Vertical Units", "")
        spare = tuple(i for i in range(len(first)) if i % 6 != 4 and i != 3)
        return Export(Layout(separator, names, top, 5, units), 3, spare=spare)
    return None
