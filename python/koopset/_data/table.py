"""Read a log, or one matrix, from a file or from memory."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from .._base import checks as check
from .._io.cells import is_text
from .._io.columns import (
    CHOOSE,
    TRANSPOSED,
    Column,
    Sheet,
    listing,
    looks_transposed,
    note,
    reporting,
)
from .._io.frames import frame_sheet, is_frame, is_xarray, to_pandas
from .._io.load import load
from .._io.variables import as_matrix, as_sheet
from .mending import mended, onto_one_clock
from .roles import Choices, Columns, find_roles, padding
from .rows import blocks, filled_rows, note_clock, read_rows


@dataclass(frozen=True, eq=False)
class Table:
    """A log with a row per time step and NaN for missing cells: one run, or several end to end.

    Every function that takes trajectories takes a table, and keeps its runs apart.

    Attributes
    ----------
    states : (T, n) array
    inputs : (T, p) array or None
    time : (T,) array or None
        Dates become seconds since the first row.
    dt : float or None
    state_names, input_names : tuple of str
    run : (T,) array or None
        The number of each row's run, from 0, where there are several.
    units : dict
        The unit of each column whose file gives it apart from its name.
    time_unit : str
        The unit of ``time`` and ``dt``, or "" if it is not known.

    Examples
    --------
    >>> table = ks.read_table({"t": [0.0, 0.5, 1.0], "x": [4, 2, 1]}, time="t")
    >>> table.state_names, table.dt
    (('x',), 0.5)
    """

    states: np.ndarray
    inputs: np.ndarray | None
    time: np.ndarray | None
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    run: np.ndarray | None = None
    units: dict[str, str] = field(default_factory=dict)
    time_unit: str = ""

    def split(self) -> list["Table"]:
        """A table for each run.

        Returns
        -------
        list of Table

        Examples
        --------
        >>> table = ks.read_table({"trial": [7, 7, 7, 8, 8], "x": [4, 2, 1, 6, 3]}, run="trial")
        >>> [len(run.states) for run in table.split()]
        [3, 2]
        """
        if self.run is None:
            return [self]
        return [
            rows_of(replace(self, run=None), rows.start, rows.stop) for rows in blocks(self.run)
        ]


def rows_of(table: Table, start: int, stop: int | None = None) -> Table:
    arrays = {name: getattr(table, name) for name in ("states", "inputs", "time", "run")}
    return replace(table, **{k: v[start:stop] for k, v in arrays.items() if v is not None})


def values_of(columns: list[Column]) -> np.ndarray:
    size = 4 * columns[0].size * (len(columns) + 1)  # with the copies on the way
    check.fits_in_memory(size, "its table", "save a part of it")
    return np.column_stack([column.numbers for column in columns])


def _open(source: Any, **options: Any) -> Sheet | dict[str, Any]:
    """The columns of a table or a frame, or the variables of a file, an array or a mapping."""
    if isinstance(source, str | os.PathLike):
        return load(source, **options)
    if isinstance(source, np.ndarray | list | tuple):
        array = source if is_frame(source) else check.real_array(source, "the array", finite=False)
        return {"": array}
    if is_xarray(source):
        source = to_pandas(source, "the table")
    if isinstance(source, Mapping) and not all(hasattr(v, "iloc") for v in source.values()):
        shapes = {np.shape(column) for column in source.values()}
        if len(shapes) != 1 or len(shapes.pop()) != 1:
            return {str(key): np.asarray(value) for key, value in source.items()}
    if not is_frame(source):
        raise TypeError(f"path must be a file name, a frame or an array, not {source!r:.60}")
    return frame_sheet(to_pandas(source, "the table"), options.get("decimal"))


def _table(sheet: Sheet, asked: Choices) -> Table:
    roles = find_roles(sheet, asked)
    for column in roles.states + roles.inputs + roles.run:
        if column.kind == "V":
            values_of([column])  # which says what to do about its shape
    if len(set(roles.own.values())) > 1:
        onto_one_clock(sheet.columns, roles, asked)
    reading = read_rows(sheet, roles, asked)
    used, clock, dt, n = (
        reading.states + roles.inputs,
        reading.clock,
        reading.dt,
        len(reading.states),
    )
    values, names = values_of(used)[reading.keep], tuple(column.name for column in used)
    for k in np.flatnonzero(np.isnan(values).all(axis=0)):
        raise ValueError(f"column {names[k]!r} is empty; {CHOOSE}")
    time = clock.time if clock else values[:, 0]
    pieces = [(values[rows], time[rows]) for rows in reading.runs]
    if reading.fault:
        if not (clock and asked.uneven):
            raise reading.fault
        pieces, dt = mended(values, clock, reading.runs, asked.uneven)
    if asked.uneven and not clock:
        note("has no time column, so uneven does nothing; give time (--time)")
    if asked.states is None:
        note_clock([run[:, :n] for run, _ in pieces], names)
    values, time = map(np.concatenate, zip(*pieces, strict=True))
    run = np.arange(len(pieces)).repeat([len(t) for _, t in pieces]) if pieces[1:] else None
    units = {column.name: column.unit for column in used if column.unit}
    inputs = values[:, n:] if roles.inputs else None
    table = Table(values[:, :n], inputs, None, None, names[:n], names[n:], run, units)
    if clock is None or reading.counts:
        return table
    return replace(table, time=time, dt=dt, time_unit=clock.unit)


def _refuse_transposed(first: Column, *others: Column) -> None:
    """Refuse text that is very wide, or wide with its names down the first column."""
    rows, width = first.size, len(others) + 1
    labelled = rows < width - 1 and all(map(is_text, first.cells))
    if looks_transposed(rows, width) or (
        labelled and not any(c.named and is_text(c.name) for c in others)
    ):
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

    The formats are delimited text (LabVIEW's and oscilloscopes' too), Octave text, .npy, .npz,
    .mat and netCDF-3, and with the extra ``files`` Excel, Parquet, HDF5, netCDF-4, v7.3 .mat
    and TDMS.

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
    with reporting(path):
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        if uneven not in (None, "split", "resample"):
            raise ValueError(f"uneven must be None, 'split' or 'resample', not {uneven!r}")
        loaded = _open(path, sheet=sheet, encoding=encoding, decimal=decimal)
        page = loaded if isinstance(loaded, Sheet) else as_sheet(loaded)
        if not page.columns:
            only = f", only {listing(page.skipped)}" if page.skipped else ""
            raise ValueError(f"holds no data{only}; expected one row per time step")
        if page.separator and (states is None or not all(c.named for c in page.columns)):
            _refuse_transposed(*page.columns)
        if page.skipped and states is None:
            note(f"skipped {listing(page.skipped)}")
        return _table(page, Choices(time, states, inputs, run, uneven, dayfirst))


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
    with reporting(path):
        sheet = _open(path, matrix=True)
        if not isinstance(sheet, Sheet):
            return as_matrix(sheet)
        unused = padding(sheet.columns)
        used = [c for c in sheet.columns if not (c.role or c.spare or c in unused)]
        if not used:
            raise ValueError("holds no numbers; save exactly one 2-D matrix")
        rows = np.arange(used[0].size)[filled_rows(used)]
        values = values_of(used)[rows]
        for row, j in np.argwhere(np.isnan(values)):
            raise used[j].bad_cell(rows[row], "is missing; a matrix needs every entry")
    return values
