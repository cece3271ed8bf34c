"""Read one run, or one matrix, from a file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .cells import is_text
from .choose import Columns, find, guess_time, is_padding, is_remarks, note_ramp
from .dates import read_time, time_columns
from .load import as_matrix, as_sheet, load
from .sheet import TRANSPOSED, Sheet, listing, looks_transposed


@dataclass(frozen=True, eq=False)
class Table:
    """One run, with a row per time step and NaN for missing cells."""

    states: np.ndarray  #: (T, n)
    inputs: np.ndarray | None  #: (T, p)
    time: np.ndarray | None  #: (T,); dates become seconds since the first row
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[list[str]]:
    """Put the file's name on errors, and on notices, which point at the caller's line."""
    notices: list[str] = []
    try:
        yield notices
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for notice in notices:
        warnings.warn(f"{path}: {notice}", stacklevel=4)


def _row_count(sheet: Sheet, used: list[int]) -> int:
    if sheet.lines is not None:
        return len(sheet.lines)
    lengths = {len(sheet.columns[i]): sheet.name(i) for i in used}
    if len(lengths) > 1:
        listed = listing([f"{name!r} has {n}" for n, name in lengths.items()])
        raise ValueError(
            f"the arrays differ in their number of rows ({listed}); choose states (--states), "
            "or transpose a matrix that does not have one row per time step"
        )
    return lengths.popitem()[0]


def _refuse_transposed(sheet: Sheet) -> None:
    """Refuse text that is very wide, or wide with its names down the first column."""
    if sheet.lines is None:
        return
    rows, width = len(sheet.lines), len(sheet.names)
    labelled = rows < width - 1 and all(map(is_text, sheet.texts(0)))
    if looks_transposed(rows, width) or (labelled and not any(map(is_text, sheet.names[1:]))):
        raise ValueError(f"has {rows} rows and {width} columns; {TRANSPOSED}")


def _kept_rows(sheet: Sheet, values: np.ndarray, timed: bool, notices: list[str]) -> np.ndarray:
    """Drop the rows of bare separators, except where they may stand for lost samples."""
    blank = np.isnan(values).all(axis=1) & (sheet.lines is not None)
    for column in sheet.columns:
        if blank.any():
            blank &= np.array([not cell for cell in column])
    keep = np.flatnonzero(~blank)
    if timed:  # a lost sample then shows as a gap in time
        return keep
    for row in np.flatnonzero(blank[keep[0] : keep[-1]])[:1] + keep[0]:
        notices.append(f"{sheet.where(row)} has only empty cells: a missing sample, unless deleted")
    keep = np.arange(keep[0], keep[-1] + 1)
    if sheet.lines is not None and len(sheet.names) == 1:
        gaps = np.diff(sheet.lines) > 1
        if gaps.any() and not gaps.all():
            line = sheet.lines[gaps.argmax()] + 1
            notices.append(f"skipped line {line}; if it is a missing sample, write NaN there")
    return keep


def _values(sheet: Sheet, used: list[int]) -> np.ndarray:
    columns = []
    for i in used:
        text = is_text(sheet.first(i))
        hint = "mend it, or leave out a column of text by choosing states (--states)"
        columns.append(sheet.numbers(i, hint) if text else sheet.numbers(i))
        if np.isnan(columns[-1]).all():
            raise ValueError(f"column {sheet.name(i)!r} is empty; choose states (--states)")
    _row_count(sheet, used)
    return np.column_stack(columns)


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | int | None = None,
    states: Columns = None,
    inputs: Columns = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Table:
    """Read one run from delimited text, .npy, .npz or .mat.

    Parameters
    ----------
    time, states, inputs
        Columns, by name or 0-based index. By default a column that is plainly time is the
        time, with a warning, and the states are all columns that are not time or inputs.
    encoding, decimal, dayfirst
        For text that does not show them: its encoding, its decimal mark ("." or ",") and
        whether 01/02/2024 is in February.

    Raises
    ------
    ValueError
        For a damaged or ambiguous file, a cell that is not a finite number, or uneven time.
    """
    with _reading(path) as notices:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        loaded = load(Path(path), encoding, decimal, matrix=False, notices=notices)
        sheet = loaded if isinstance(loaded, Sheet) else as_sheet(loaded)
        width = len(sheet.names)
        if not width or (sheet.lines is not None and not len(sheet.lines)):
            raise ValueError("holds no data; expected one row per time step")
        if states is None or not all(sheet.names):
            _refuse_transposed(sheet)

        t, x, u = find(sheet, time), find(sheet, states), find(sheet, inputs)
        if len(t) > 1:
            raise ValueError(f"time must be one column, not {len(t)}")
        taken = set(t + x + u)
        if len(taken) < len(t + x + u):
            twice = next(i for i in taken if (t + x + u).count(i) > 1)
            raise ValueError(f"column {sheet.name(twice)!r} is chosen twice; give it one role")
        t = t or guess_time(sheet, [i for i in range(width) if i not in taken], notices)
        if states is None:
            taken.update(time_columns(sheet, t[0]) if t else [])
            x = [i for i in range(width) if i not in taken and not is_padding(sheet, i, notices)]
            x = [i for i in x if not is_remarks(sheet, i, notices)]
        if not x:
            raise ValueError("no column is left for the states; choose states (--states)")

        values, stamps, dt = _values(sheet, x + u), None, None
        if t:
            try:
                _row_count(sheet, t + x)
                keep = _kept_rows(sheet, values, True, notices)
                stamps, dt = read_time(sheet, t[0], keep, dayfirst, notices)
                if time is None:
                    notices.append(f"using column {sheet.name(t[0])!r} as the time")
            except ValueError as error:
                if time is not None:
                    raise
                if states is None:
                    way_out = f"to ignore column {sheet.name(t[0])!r}, choose states (--states)"
                    raise ValueError(f"{error}; {way_out}") from None
                notices.append(f"not using column {sheet.name(t[0])!r} as the time: {error}")
        if stamps is None:
            keep = _kept_rows(sheet, values, False, notices)
            if states is None:
                note_ramp(sheet, x[0], values[keep, 0], notices)
    names = tuple(map(sheet.name, x + u))
    n = len(x)
    return Table(
        values[keep, :n], values[keep, n:] if u else None, stamps, dt, names[:n], names[n:]
    )


def read_matrix(path: str | os.PathLike[str]) -> np.ndarray:
    """Read one finite 2-D matrix from text, .npy, or an .npz or .mat that holds only one."""
    with _reading(path) as notices:
        sheet = load(Path(path), encoding=None, decimal=None, matrix=True, notices=notices)
        if not isinstance(sheet, Sheet):
            return as_matrix(sheet)
        used = [i for i in range(len(sheet.names)) if not is_padding(sheet, i, notices)]
        if not used or not _row_count(sheet, used):
            raise ValueError("holds no numbers; save exactly one 2-D matrix")
        values = np.column_stack([sheet.numbers(i, "a matrix needs numbers") for i in used])
        keep = _kept_rows(sheet, values, True, notices)
        for row, j in np.argwhere(np.isnan(values[keep]))[:1]:
            raise sheet.bad_cell(used[j], keep[row], "is missing; a matrix needs every entry")
    return values[keep]
