"""The tables of any library as pandas frames, and those as columns.

A library is imported only once a user has passed one of its objects.
"""

import io
import math
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import checks as check
from .arrays import Budget, parsing
from .cells import is_run_name, is_time_name, is_value
from .columns import Column, Sheet, Text
from .text import parse_rows
from .workbooks import cell_text

_CHANNELS = re.compile(
    r"(channel|state|input|variable|feature|sensor|component|column|point|pixel)s?"
    r"|[xyz]|lat(itude)?|lon(gitude)?|space",
    re.I,
)


def is_instance(value: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_xarray(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray", "Dataset")


def names_of(labels: Any) -> tuple[str, ...]:
    """The labels of an axis, if they are all text."""
    names = tuple(labels)
    return names if all(isinstance(name, str) for name in names) else ()


def _is_time(array: Any, dim: Any) -> bool:
    dated = dim in array.coords and array[dim].dtype.kind in "mM"
    return dated or dim in ("step", "steps") or is_time_name(dim)


def _dimensions(array: Any, single: bool) -> tuple[list[Any], list[Any], list[Any]]:
    """The dimensions of runs, time and channels. Unknown ones count as in a plain array."""
    time = [dim for dim in array.dims if _is_time(array, dim)][:1]
    runs = [dim for dim in array.dims if dim not in time and is_run_name(dim)]
    rest = [dim for dim in array.dims if dim not in time + runs]
    channels = [dim for dim in rest if _CHANNELS.fullmatch(str(dim))]
    channels = channels or [dim for dim in rest if names_of(array.indexes.get(dim, ()))][-1:]
    rest = [dim for dim in rest if dim not in channels]
    if not time and rest and (channels or len(rest) > 1 or not single):
        time = [rest.pop(-1 if channels or len(rest) == 1 else -2)]
    if not time and not single and channels:
        time = [channels.pop(0)]
    between = array.ndim == 3 and time == [array.dims[1]]
    if not runs and len(rest) + len(channels) == 2 and rest and (channels or between):
        runs = [rest.pop(0)]
    return runs, time, [dim for dim in array.dims if dim not in runs + time]


def arranged(value: Any, single: bool) -> tuple[np.ndarray, tuple[str, ...], Any, Any]:
    """An xarray object as ([runs], [time], channels), with its names and the other axes' indexes.

    With ``single``, a lone dimension of unknown name holds channels and not time.
    """
    if is_instance(value, "xarray", "Dataset"):
        variables = list(value.data_vars.values())
        value = variables[0] if len(variables) == 1 else value.to_array("variable")
    runs, time, channels = _dimensions(value, single)
    shape = [math.prod(value.sizes[dim] for dim in dims) for dims in (runs, time) if dims]
    width = math.prod(value.sizes[dim] for dim in channels)
    values = value.transpose(*runs, *time, *channels).to_numpy().reshape(*shape, width)
    run_labels, stamps, labels = (
        value.indexes.get(dims[0]) if len(dims) == 1 else None for dims in (runs, time, channels)
    )
    if not channels:
        labels = [value.name]
    return values, () if labels is None else names_of(labels), run_labels, stamps


def _from_xarray(value: Any) -> Any:
    import pandas as pd

    if is_instance(value, "xarray", "Dataset") and len(value.dims) == 1:
        times = {k for k in value.coords if value[k].ndim and _is_time(value, k)}
        return value.drop_vars(set(value.coords) - set(value.dims) - times).to_dataframe()
    values, names, runs, time = arranged(value, single=False)
    if values.ndim == 3:
        count, rows, _ = map(range, values.shape)
        axes = [count if runs is None else runs, rows if time is None else time]
        time = pd.MultiIndex.from_product(axes, names=["run", getattr(time, "name", None)])
    return pd.DataFrame(values.reshape(-1, values.shape[-1]), time, list(names) or None, copy=False)


def is_frame(value: Any) -> bool:
    """Whether ``value`` is a table of named columns, which `to_pandas` takes."""
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    return (
        isinstance(value, Mapping)
        or is_xarray(value)
        or is_instance(value, "pandas", "DataFrame", "Series")
        or is_instance(value, "polars", "DataFrame", "LazyFrame", "Series")
        or is_instance(value, "pyarrow", "Table", "RecordBatch")
    )


def to_pandas(value: Any, what: str) -> Any:
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series):
        return value.to_frame()
    if is_xarray(value):
        return _from_xarray(value)
    if isinstance(value, np.ndarray):
        value = {name: np.atleast_1d(value)[name] for name in value.dtype.names or ()}
    if not isinstance(value, Mapping):
        return _from_narwhals(value)
    shapes = {name: np.shape(column) for name, column in value.items()}
    indexed = all(isinstance(column, pd.Series) for column in value.values())
    if any(len(s) != 1 for s in shapes.values()) or (len(set(shapes.values())) > 1 and not indexed):
        raise ValueError(
            f"the columns of {what} have shapes {shapes}; give each one value a time step"
        )
    return pd.DataFrame(dict(value))


def _from_narwhals(value: Any) -> Any:
    import narwhals.stable.v1 as nw
    import pandas as pd

    if is_instance(value, "pyarrow", "RecordBatch"):
        value = sys.modules["pyarrow"].Table.from_batches([value])
    if is_instance(value, "pyarrow", "Table") and value.schema.pandas_metadata:
        return value.to_pandas()  # which restores the index
    frame = nw.from_native(value, allow_series=True)
    if isinstance(frame, nw.Series):
        frame = frame.alias(frame.name or "column_0").to_frame()
    frame = frame.lazy().collect()
    # Column by column, since polars needs pyarrow to convert a whole frame.
    columns = {}
    for name, kind in frame.schema.items():
        column = frame[name].cast(nw.Float64) if kind in (nw.Boolean, nw.Decimal) else frame[name]
        if zone := getattr(kind, "time_zone", None):
            utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            columns[name] = pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone)
        else:
            columns[name] = column.to_numpy()
    return pd.DataFrame(columns)


def _cells(values: Any) -> Any:
    """A pandas series or index as numbers, dates, durations or text."""
    import pandas as pd

    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufc":
        return values.to_numpy()
    if values.dtype.kind in "biuf":  # masked, or Arrow's
        return (
            values.to_numpy(float, na_value=np.nan) if values.hasnans else np.array(values.tolist())
        )
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex | pd.IntervalIndex):
        return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else _cells(index.left)
    native = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if not (native or isinstance(index.dtype, pd.StringDtype)):
        index = pd.Index(np.asarray(index)).infer_objects()  # Arrow's and categorical types
    if index.dtype.kind in "mM":
        return index
    if index.dtype.kind in "biuf" or hasattr(index[0], "calendar"):  # the dates of cftime
        return index.to_numpy()
    if index.inferred_type != "string":
        index = index.map(cell_text, na_action="ignore")
    codes, distinct = index.factorize()  # a missing cell gets the code -1, and so the last text
    cells = np.array([cell.replace("\0", " ").strip() for cell in distinct.tolist()] + [""], object)
    return Text(["\0".join(cells[codes].tolist())], factors=(cells, codes))


def frame_sheet(frame: Any, decimal: str | None = None) -> Sheet:
    """The columns of a frame, and after them any index that is not pandas' default."""
    import pandas as pd

    if frame.empty:
        raise ValueError("holds no data; expected one row per time step")
    columns = [
        Column(_cells(values), " ".join(map(str, key if isinstance(key, tuple) else [key])).strip())
        for key, values in frame.items()
    ]
    index = frame.index
    if index.name or index.dtype.kind == "f" or not index.equals(pd.RangeIndex(len(frame))):
        for k, name in enumerate(index.names):
            name = str(name or ("index" if index.nlevels == 1 else f"level_{k}"))
            columns.append(Column(_cells(index.get_level_values(k)), name, role="index"))
    elif all(column.kind == "U" for column in columns):  # as under a row of units
        rows = list(zip(*([column.name, *column.cells] for column in columns), strict=True))
        if any(is_value(cell) for row in rows[1:] for cell in row):
            return parse_rows(rows, decimal, False)
    return Sheet(columns, decimal)


def parse_parquet(raw: bytes) -> Any:
    parquet, budget = check.optional("pyarrow.parquet", "files"), Budget(raw)
    with parsing("a Parquet file"):
        about, texts = parquet.read_metadata(io.BytesIO(raw)), []
        for group in map(about.row_group, range(about.num_row_groups)):
            for k, chunk in enumerate(map(group.column, range(group.num_columns))):
                size = max(8, about.schema.column(k).length) * chunk.num_values
                budget.spend(max(size, chunk.total_uncompressed_size))
                if chunk.physical_type == "BYTE_ARRAY":
                    texts.append(chunk.path_in_schema)
        # As dictionaries, since one long string may fill every row.
        table = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=texts).read(use_threads=False)
    for k, field in enumerate(table.schema):
        if field.type == "time64[ns]":  # finer than Python's time of day
            table = table.set_column(k, field.name, table[k].cast("int64").cast("duration[ns]"))
    frame = table.to_pandas(use_threads=False)
    for _, column in frame.select_dtypes("category").items():
        budget.spend(len(frame) * max(map(len, map(str, column.cat.categories)), default=0))
    return frame
