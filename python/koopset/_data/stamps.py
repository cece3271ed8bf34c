"""Time stamps of any pandas type."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

_DATES = ("datetime64", "timedelta64", "period", "date", "datetime", "timedelta", "time")


def holds_dates(values: Any) -> bool:
    import pandas as pd

    if values.dtype.kind in "biufc":
        return False
    return values.dtype.kind in "mM" or pd.Index(values).inferred_type in _DATES


def as_stamps(values: Any) -> Any:
    """An index of numbers or dates that can be ordered, or None."""
    import pandas as pd

    index = pd.Index(values)
    if isinstance(index, pd.IntervalIndex):
        index = index.left
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if index.inferred_type == "time":
        return pd.to_timedelta(index.astype(str))
    if index.dtype.kind in "iuf" and not isinstance(index.dtype, np.dtype):  # masked, or Arrow's
        return pd.Index(index.to_numpy(float, na_value=np.nan) if index.hasnans else index.tolist())
    if index.dtype.kind in "iuf" or holds_dates(index) or type(index).__name__ == "CFTimeIndex":
        return index
    if index.inferred_type == "string" and re.match(r"\d{4}-\d\d", str(index[0])):
        with suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601", utc=True)
    return None


def rises(time: Any) -> np.ndarray:
    import pandas as pd

    return pd.array(time[1:] > time[:-1], dtype="boolean").to_numpy(bool, na_value=False)


def is_smooth(steps: np.ndarray) -> bool:
    """Whether steps change gradually, as a state's do. A clock's are even, or jump at random."""
    spread = np.median(np.abs(steps - np.median(steps)))
    varies = spread > 1e-6 * np.abs(steps).max()
    return bool(len(steps) > 2 and varies and np.median(np.abs(np.diff(steps))) < spread / 3)
