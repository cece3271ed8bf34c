"""Matching labelled values to a model's channels, and labelling results."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks as check
from .._io.cells import is_run_name, is_time_name
from .._io.columns import quoted
from .._io.frames import arranged, is_frame, is_instance, is_xarray, names_of, to_pandas

if TYPE_CHECKING:
    import pandas as pd

Names = tuple[str, ...]
_MADE_UP = re.compile(r"[xu]\[?(\d+)\]?|col(?:umn_)?\d+")  # by koopset, python-control or polars


def numbers(frame: Any, what: str) -> np.ndarray:
    """The values of a frame or an array, with NaN for missing ones. Floats are not copied."""
    kinds = () if isinstance(frame, np.ndarray) else frame.dtypes.unique()
    if all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in kinds):
        return check.real_array(frame.to_numpy() if len(kinds) else frame, what, finite=False)
    frame = frame.infer_objects()  # a row cut from a mixed frame holds objects
    for label, kind in frame.dtypes.items():
        if kind.kind not in "biufc":
            raise TypeError(f"column {label!r} of {what} holds {kind}, not numbers; convert it")
    real = all(kind.kind != "c" for kind in kinds)
    values = frame.to_numpy(float if real else complex, na_value=np.nan)
    return check.real_array(values, what, finite=False)


def numbered(letter: str, count: int) -> Names:
    return tuple(f"{letter}{k}" for k in range(count))


def are_default(names: Names) -> bool:
    """Whether the names only number the channels, and so say nothing of what they are."""
    matches = map(_MADE_UP.fullmatch, names)
    return all(match and match[1] in (None, str(k)) for k, match in enumerate(matches))


def find(given: Names, wanted: Names) -> list[int | None]:
    """Where each wanted name is, exactly or else regardless of case. None if not just once."""
    if given == wanted or not wanted:
        return list(range(len(wanted)))
    exact, loose, claimed = defaultdict(list), defaultdict(list), set(wanted)
    for k, name in enumerate(given):
        exact[name].append(k)
        if name not in claimed:
            loose[name.strip().casefold()].append(k)
    found = [exact[name] or loose[name.strip().casefold()] for name in wanted]
    return [places[0] if len(places) == 1 else None for places in found]


def match(given: Names, wanted: Names, what: str) -> list[int] | None:
    """The positions of the wanted columns, or None to take the columns as they are."""
    if given == wanted or not given or not wanted:
        return None
    found = find(given, wanted)
    if None not in found:
        return [k for k in found if k is not None]
    kept = list(range(len(given)))
    if len(given) > len(wanted):
        kept = [k for k in kept if not (is_time_name(given[k]) or is_run_name(given[k]))]
    if are_default(wanted) or are_default(given):
        return kept if len(kept) == len(wanted) else None
    missing = [name for name, k in zip(wanted, found, strict=True) if k is None]
    problem = (
        f"{what} has the columns {quoted(given)}, but needs {quoted(wanted)}, "
        f"and lacks {quoted(missing)}"
        + (" as a single column" if set(missing) & set(given) else "")
    )
    # Other words for the same channels are harmless, unless a shared name has moved.
    moved = any(k not in (None, i) for k, i in zip(found, kept, strict=False))
    if moved or len(kept) != len(wanted):
        raise ValueError(f"{problem}; rename the columns, or pass an array to go by position")
    check.notify(f"{problem}, so they are taken by position; rename them if that is right")
    return kept


def take(values: Any, positions: list[int] | None) -> Any:
    """Some columns of a frame or an array, as a view if they are adjacent."""
    if positions is None:
        return values
    key: slice | list[int] = positions
    if positions and positions == list(range(positions[0], positions[-1] + 1)):
        key = slice(positions[0], positions[-1] + 1)
    return values[..., key] if isinstance(values, np.ndarray) else values.iloc[:, key]


def is_labelled(value: Any) -> bool:
    """Whether `by_name` reads ``value``, or leaves it as it is."""
    if not isinstance(value, list | tuple):
        return is_frame(value)
    # A list holds rows, or the windows of a batch.
    return bool(value) and all(
        names_of(item.index) if is_instance(item, "pandas", "Series") else is_frame(item)
        for item in value
    )


def by_name(value: Any, names: Sequence[str], what: str, *, fill: Any = None) -> Any:
    """Labelled input as an array whose last axis follows ``names``, and any other as it is.

    Columns to spare are ignored. A channel that is left out, or given as None, is an error unless
    there is a ``fill`` for it. A matrix with the names on both axes is sorted along both.
    """
    names = tuple(names)
    if not (names and is_labelled(value)):
        return value
    if isinstance(value, list | tuple):
        items = [by_name(item, names, what, fill=fill) for item in value]
        return check.real_array(items, what, finite=False)
    if isinstance(value, Mapping):
        if not (given := names_of(value)) and value:
            raise TypeError(f"the keys of {what} must be names, such as {quoted(names)}")
        return _from_entries(given, list(value.values()), names, what, fill)
    given = names_of(value.index) if is_instance(value, "pandas", "Series") else ()
    # A single channel's index may be its time stamps, as text.
    if given and (len(names) > 1 or len(given) == 1 or find(given, names) != [None]):
        values = (
            value.to_numpy(float, na_value=np.nan)
            if value.dtype.kind in "iuf"
            else value.to_numpy()
        )
    elif is_xarray(value):
        values, given, *_ = arranged(value, single=len(names) > 1)
    else:
        values = to_pandas(value, what)
        given = names_of(values.columns)
        series = len(getattr(value, "shape", "")) == values.shape[1] == 1
        if series and (len(names) == 1 or not set(given) & set(names)):
            match(given, names if len(names) == 1 else (), what)
            return numbers(values, what)[:, 0]
        if given and len(values) == len(given) and set(values.index) == set(given):
            rows = list(numbers(values.loc[list(given)], what))
            values = _from_entries(given, rows, names, what, fill).T
    if fill is None or not given:
        return numbers(take(values, match(given, names, what)), what)
    return _from_entries(given, list(np.moveaxis(np.asarray(values), -1, 0)), names, what, fill)


def _from_entries(given: Names, entries: list[Any], names: Names, what: str, fill: Any) -> Any:
    """One number or array for each given name, stacked along a last axis."""
    found = find(given, names)
    unknown = [name for k, name in enumerate(given) if k not in found] if fill is not None else []
    if fill is None or (unknown and len(given) == len(names) and are_default(names)):
        positions = match(given, names, what)
        found = list(range(len(given)) if positions is None else positions)
    elif unknown and None in found:
        raise ValueError(
            f"{what} names {quoted(unknown)}, but the channels are {quoted(names)}; use those"
        )
    if not found:
        raise ValueError(f"{what} is empty; give {quoted(names)}")
    columns = [_entry(None if k is None else entries[k], what, fill) for k in found]
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    except ValueError:
        shapes = sorted({column.shape for column in columns})
        raise ValueError(f"the entries of {what} have shapes {shapes}; give them one") from None


def _entry(entry: Any, what: str, fill: Any) -> np.ndarray:
    if fill is not None and (entry is None or isinstance(entry, list | tuple)):
        cells = np.array(entry, dtype=object)
        if np.ndim(fill) and cells.ndim and cells.shape != np.shape(fill):
            raise ValueError(f"each entry of {what} must hold {len(fill)} values, not {entry!r}")
        entry = np.where(np.equal(cells, np.array(None)), fill, cells)
    return check.real_array(entry, what, finite=False)


def named_matrices(operator: Any, input_matrix: Any) -> tuple[Any, Any, Names, Names]:
    """K and B with one order of states, and the names of states and inputs, if they are frames."""
    states: Names = ()
    inputs: Names = ()
    square = is_instance(operator, "pandas", "DataFrame") and set(operator.index) == set(operator)
    if square and operator.index.is_unique and operator.columns.is_unique:
        states, operator = names_of(operator.index), operator.loc[:, operator.index]
    if is_instance(input_matrix, "pandas", "DataFrame", "Series"):
        frame = to_pandas(input_matrix, "input_matrix")
        inputs = names_of(frame.columns)
        input_matrix = np.transpose(by_name(frame.T, states, "the rows of input_matrix"))
    return operator, input_matrix, states, inputs


def as_frame(
    blocks: Mapping[str, tuple[np.ndarray, Sequence[str]]], dt: float | None
) -> "pd.DataFrame":
    """Arrays of (rows, channels) side by side, under the columns (quantity, channel).

    Rows count from the present, in time if there is a ``dt``. Short arrays end in NaN.
    """
    import pandas as pd

    parts = {key: pd.DataFrame(array, columns=names) for key, (array, names) in blocks.items()}
    frame = pd.concat(parts, axis=1, names=["quantity", "channel"])
    steps = np.arange(len(frame))
    return frame.set_axis(pd.Index(steps * dt, name="time") if dt else pd.Index(steps, name="step"))
