"""Labelled containers of any library, as pandas frames.

A library is imported only once a user has passed one of its objects.
"""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks as check

if TYPE_CHECKING:
    import pandas as pd


def is_instance(value: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_xarray(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray", "Dataset")


def is_frame(value: Any) -> bool:
    """Whether ``value`` is a table of named columns, which `to_pandas` takes."""
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    return (
        isinstance(value, Mapping)
        or is_instance(value, "pandas", "DataFrame", "Series")
        or is_instance(value, "polars", "DataFrame", "LazyFrame", "Series")
        or is_instance(value, "pyarrow", "Table", "RecordBatch")
    )


def to_pandas(value: Any, what: str) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series):
        return value.to_frame()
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


def _from_narwhals(value: Any) -> "pd.DataFrame":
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


def names_of(labels: Any) -> tuple[str, ...]:
    """The labels of an axis, if they are all text."""
    names = tuple(labels)
    return names if all(isinstance(name, str) for name in names) else ()


def numbers(frame: "pd.DataFrame", what: str) -> np.ndarray:
    """The values of a frame, with NaN for missing ones, and without a copy where it can be."""
    kinds = frame.dtypes.unique()
    if all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in kinds):
        return check.real_array(frame.to_numpy(), what, finite=False)
    columns = []
    for label, column in frame.items():
        column = column.infer_objects()  # a row cut from a mixed frame holds objects
        if column.dtype.kind not in "biufc":
            raise TypeError(
                f"column {label!r} of {what} holds {column.dtype}, not numbers; drop it, or say "
                f"what it is, with koopset.read_table(data, time={label!r}) or run={label!r}"
            )
        complex_ = column.dtype.kind == "c"
        columns.append(column.to_numpy() if complex_ else column.to_numpy(float, na_value=np.nan))
    return check.real_array(np.column_stack(columns), what, finite=False)
