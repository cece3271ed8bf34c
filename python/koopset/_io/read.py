"""Read a log, or one matrix, from a file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from .assemble import Request, assemble, kept_rows, row_count
from .cells import is_text
from .choose import Columns, is_padding
from .load import is_path, load
from .sheet import TRANSPOSED, Sheet, listing, looks_transposed
from .table import Table
from .variables import as_matrix, as_sheet


@contextmanager
def _reading(source: Any) -> Iterator[list[str]]:
    """Put the file's name on errors, and on notices, which point at the caller's line."""
    notices: list[str] = []
    name = source if is_path(source) else f"the {type(source).__name__}"
    try:
        yield notices
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    for notice in dict.fromkeys(notices):
        warnings.warn(f"{name}: {notice}", stacklevel=4)


def _refuse_transposed(sheet: Sheet) -> None:
    """Refuse text that is very wide, or wide with its names down the first column."""
    if sheet.lines is None:
        return
    rows, width = len(sheet.lines), len(sheet.names)
    labelled = rows < width - 1 and all(map(is_text, sheet.texts(0)))
    if looks_transposed(rows, width) or (labelled and not any(map(is_text, sheet.names[1:]))):
        raise ValueError(f"has {rows} rows and {width} columns; {TRANSPOSED}")


def read_table(
    path: Any,
    *,
    time: str | int | None = None,
    states: Columns = None,
    inputs: Columns = None,
    run: Columns = None,
    uneven: Literal["split", "resample"] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Table:
    """Read a log from a file, or tidy one that is already in a frame or an array.

    The formats are delimited text (LabVIEW's and oscilloscopes' too), Octave text, .npy, .npz and
    .mat, and with the extra ``files`` Excel, Parquet, HDF5, v7.3 .mat and TDMS.

    Parameters
    ----------
    path : path, frame, array or dict of columns
    time, states, inputs, run : str or int, or for all but time a list of them
        Columns, by name or 0-based index. ``run`` holds a label for each row's run. By default a
        column that is plainly the time or the run is taken as such, with a warning, and the states
        are all other columns.
    uneven : {None, "split", "resample"}
        What to do about uneven time, which is otherwise refused: start a new run at each gap, or
        interpolate on an even grid, with a new run after a gap of more than five steps.
    sheet : str or int, optional
        Of a workbook. By default, the first that holds a table.
    encoding, decimal, dayfirst : optional
        For text that does not show them: its encoding, its decimal mark ("." or ",") and
        whether 01/02/2024 is in February.

    Returns
    -------
    Table

    Raises
    ------
    ValueError
        For a damaged or ambiguous file, a cell that is not a finite number, or uneven time.

    Examples
    --------
    >>> log = {"t": [0, 1, 2, 10, 11], "level": [8, 4, 2, 6, 3], "pump": [0, 0, 1, 0, 0]}
    >>> table = ks.read_table(log, time="t", inputs="pump", uneven="split")
    >>> table.state_names, table.dt, table.run.tolist()
    (('level',), 1.0, [0, 0, 0, 1, 1])
    """
    with _reading(path) as notices:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        if uneven not in (None, "split", "resample"):
            raise ValueError(f"uneven must be None, 'split' or 'resample', not {uneven!r}")
        loaded = load(path, notices, sheet=sheet, encoding=encoding, decimal=decimal)
        page = loaded if isinstance(loaded, Sheet) else as_sheet(loaded)
        if not page.names or (page.lines is not None and not len(page.lines)):
            only = f", only {listing(page.skipped)}" if page.skipped else ""
            raise ValueError(f"holds no data{only}; expected one row per time step")
        if states is None or not all(page.names):
            _refuse_transposed(page)
        if page.skipped and states is None:
            notices.append(f"skipped {listing(page.skipped)}")
        return assemble(page, Request(time, states, inputs, run, uneven, dayfirst), notices)


def read_matrix(path: str | os.PathLike[str]) -> np.ndarray:
    """Read one finite 2-D matrix from a table, or from a file of variables that holds only one.

    Parameters
    ----------
    path : path
        In any format that `read_table` takes. A row of numbers is never taken for a header.

    Returns
    -------
    (rows, columns) array

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savetxt(f"{folder}/k.csv", [[0.9, 0.1], [0.0, 0.5]], delimiter=",")
    ...     ks.read_matrix(f"{folder}/k.csv").tolist()
    [[0.9, 0.1], [0.0, 0.5]]
    """
    with _reading(path) as notices:
        sheet = load(path, notices, matrix=True)
        if not isinstance(sheet, Sheet):
            return as_matrix(sheet, notices)
        used = [i for i, column in enumerate(sheet.columns) if not column.role]
        used = [i for i in used if not is_padding(sheet, i, notices)]
        if not used or not row_count(sheet, used):
            raise ValueError("holds no numbers; save exactly one 2-D matrix")
        values = np.column_stack([sheet.numbers(i, "a matrix needs numbers") for i in used])
        keep = kept_rows(sheet, values, used, notices)
        for row, j in np.argwhere(np.isnan(values[keep]))[:1]:
            raise sheet.bad_cell(used[j], keep[row], "is missing; a matrix needs every entry")
    return values[keep]
