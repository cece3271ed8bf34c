"""Data frames and other tables in memory, and the files that are read through them."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import checks as check
from .arrays import check_size, parsing
from .cells import is_run_name, is_time_name
from .sheet import Column, Sheet, TextColumn
from .text import parse_rows
from .variables import Labelled
from .workbooks import cell_text


def _texts(values: Any) -> list[str]:
    return [
        "" if gone else cell_text(value) for value, gone in zip(values, values.isna(), strict=True)
    ]


def _cells(values: Any) -> Any:
    """A pandas index as numbers, dates, durations or text."""
    import pandas as pd

    if (
        not isinstance(values, pd.DatetimeIndex | pd.PeriodIndex)
        and values.dtype.kind not in "biuf"
    ):
        values = pd.Index(np.asarray(values)).infer_objects()  # Arrow's and categorical types
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if values.dtype.kind in "mM":
        return values
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan) if values.hasnans else np.asarray(values)
    return TextColumn(["\0".join(text.replace("\0", " ") for text in _texts(values))])


def _index_columns(index: Any) -> list[Column]:
    """One level is the time or counts the rows, and the others mark runs."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    columns = [Column(str(level.name or ""), _cells(level), role="run") for level in levels]

    def kind(column: Column) -> str:
        return "U" if isinstance(column.cells, TextColumn) else column.cells.dtype.kind

    clock = max(
        reversed(columns),
        key=lambda c: (
            kind(c) in "mM",
            is_time_name(c.name),
            not is_run_name(c.name),
            kind(c) != "U",
        ),
    )
    if kind(clock) in "fmM" or is_time_name(clock.name):
        clock.role = "time"
    elif not is_run_name(clock.name):
        clock.role = "spare" if kind(clock) == "U" else "counter"
    for k, column in enumerate(columns):
        column.name = column.name or ("index" if len(columns) == 1 else f"level_{k}")
    return columns


def _to_pandas(source: Any) -> Any:
    import pandas as pd

    if isinstance(source, pd.DataFrame | pd.Series):
        return pd.DataFrame(source)
    if hasattr(source, "data_vars"):  # xarray
        return source.to_dataframe()
    if hasattr(source, "dims"):
        time = next((dim for dim in source.dims if is_time_name(dim)), source.dims[0])
        return pd.DataFrame(source.transpose(time, ...).to_pandas())
    if hasattr(source, "column_names"):  # Arrow
        return source.to_pandas()
    if hasattr(source, "get_columns"):  # polars, whose own conversion needs Arrow
        return pd.DataFrame({column.name: column.to_numpy() for column in source.get_columns()})
    return None


def from_memory(
    source: Any, decimal: str | None, matrix: bool, notices: list[str]
) -> Sheet | dict[str, Any]:
    """The columns of a frame, or the variables of an array or a mapping."""
    import pandas as pd

    frame = _to_pandas(source)
    if frame is None and isinstance(source, Mapping):
        return {str(key): np.asarray(value) for key, value in source.items()}
    if frame is None:
        if not isinstance(source, np.ndarray | list | tuple):
            raise TypeError(f"path must be a file name, a frame or an array, not {source!r:.60}")
        structured = isinstance(source, np.ndarray) and source.dtype.names
        return {"": source if structured else check.real_array(source, "the array", finite=False)}
    if frame.empty:
        raise ValueError("holds no data; expected one row per time step")
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    names = [" ".join(map(str, label)).strip() for label in labels]
    series = [pd.Index(frame.iloc[:, i]) for i in range(len(names))]
    columns = [Column(name, _cells(values)) for name, values in zip(names, series, strict=True)]
    counted = frame.index.equals(pd.RangeIndex(len(frame))) and not frame.index.name
    if counted and all(isinstance(column.cells, TextColumn) for column in columns):
        rows = zip(*map(_texts, series), strict=True)  # a units row makes every column text
        return parse_rows([names, *map(list, rows)], decimal, matrix, notices)
    return Sheet(columns if counted else columns + _index_columns(frame.index), decimal=decimal)


def parse_parquet(raw: bytes) -> Any:
    parquet = check.optional("pyarrow.parquet", "files")
    with parsing("a Parquet file"):
        about = parquet.read_metadata(io.BytesIO(raw))
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
        check_size(sum(max(8 * c.num_values, c.total_uncompressed_size) for c in chunks), raw)
        # As dictionaries, since one long string may fill every row.
        texts = [c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=texts).read(use_threads=False)
        frame = table.to_pandas(use_threads=False)
        for _, column in frame.select_dtypes("category").items():
            check_size(len(frame) * max(map(len, map(str, column.cat.categories)), default=0), raw)
        return frame


def parse_tdms(raw: bytes) -> dict[str, Any]:
    """LabVIEW's binary logs. A waveform's time is in its properties."""
    nptdms, groups, unpacked = check.optional("nptdms", "files"), {}, 0
    with parsing("a TDMS file"), nptdms.TdmsFile.open(io.BytesIO(raw)) as file:
        for group in file.groups():
            fields: dict[str, Any] = {}
            for channel in group.channels():
                check_size(unpacked := unpacked + 8 * len(channel), raw)
                values, about = channel[:], channel.properties
                unit = str(about.get("unit_string", ""))
                fields[channel.name] = (
                    list(values) if values.dtype == object else Labelled(values, unit)
                )
            waves = [
                channel for channel in group.channels() if "wf_increment" in channel.properties
            ]
            if waves and not any(map(is_time_name, fields)):
                longest = max(waves, key=len)
                t = longest.properties["wf_increment"] * np.arange(len(longest))
                fields["time"] = Labelled(longest.properties.get("wf_start_offset", 0) + t, "s")
            groups[group.name] = fields
    return groups
