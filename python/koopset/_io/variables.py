"""The variables of a binary file, nested or not, as columns or as one matrix.

A reader gives a dict of variables. Each is an array, a dict (a struct or a group), a list (a cell
or a struct array), a string, a `Column` that is not yet named, or `Unread`.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .cells import is_run_name, is_time_name
from .sheet import Column, Sheet, listing, looks_transposed

MAX_DEPTH = 16
_STEP = re.compile(r"dt|Ts|wf_increment|(?i:sampl(?:e|ing)_?(?:interval|period))")
_STEP_OR_RATE = re.compile(rf"{_STEP.pattern}|(?i:fs|sampl(?:e|ing)_?(?:rate|freq(?:uency)?))")
Keys = tuple[str, ...]


class Unread(NamedTuple):
    what: str


def cell(items: np.ndarray, read: Callable[[Any], Any]) -> Any:
    """A cell array as a list. One with rows and columns does not say which are the runs."""
    if items.size > max(items.shape, default=1):
        return Unread(f"a cell array of shape {items.shape}; save one run in each cell of a row")
    return [read(item) for item in items.ravel()]


def struct_array(fields: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]


def _array(value: Any) -> np.ndarray:
    """The array in a variable, which is empty if there is none."""
    value = value.cells if isinstance(value, Column) else value
    return np.asarray(value) if isinstance(value, np.ndarray | np.number) else np.empty(0)


def timed(signal: Any, settings: Any) -> Any:
    """A signal with the times that some scalars or attributes give, such as dt or fs."""
    for key in filter(_STEP_OR_RATE.fullmatch, settings):
        value, shape = _array(settings[key]), _array(signal).shape
        usable = value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < np.inf
        if usable and max(shape, default=0) > 1 and not getattr(signal, "times", None):
            step = value.item() if _STEP.fullmatch(key) else 1 / value.item()
            signal = signal if isinstance(signal, Column) else Column("", signal)
            return replace(signal, times=Column("", step * np.arange(max(shape))))
    return signal


def _time(group: Any) -> np.ndarray:
    """The time in a group, which is empty if there is none."""
    times = (
        [_array(group[key]) for key in group if is_time_name(key)] if type(group) is dict else []
    )
    return next((t.ravel() for t in times if t.size > 1 and t.dtype.kind in "iufM"), np.empty(0))


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _channels(items: list[Any], rasters: list[Any]) -> dict[str, Any] | None:
    """A struct array with the name and the data of one channel in each element.

    Its time stands beside the data, or in dSPACE's recordings in the raster that XIndex counts.
    """
    found: dict[str, Any] = {}
    for item in items:
        fields = {key.lower(): v for key, v in item.items()} if isinstance(item, dict) else {}
        texts = {key: value for key, value in fields.items() if isinstance(value, str)}
        name, data = texts.get("name"), _array(fields.get("data", fields.get("values")))
        if rasters and (not name or sum(str(other.get("Name")) == name for other in items) > 1):
            name = f"{texts.get('path', len(found))}/{name or 'Y'}"  # every block has an Out1
        time = _time(item)
        for number, raster in enumerate(rasters, 1):
            time = _array(raster["Data"]).ravel() if number == fields.get("xindex", 1) else time
        a_run = time.size and not rasters and is_run_name(re.sub(r"[\W\d_]+$", "", name or ""))
        if not name or name in found or 1 not in data.shape or a_run:
            return None
        times = Column("", time, "s" if rasters else "") if time.size else None
        found[name] = timed(Column("", data, texts.get("unit", ""), times=times), item)
    return found


def _dspace(node: dict[str, Any]) -> dict[str, Any] | None:
    rasters, signals = _items(node.get("X")), _items(node.get("Y"))
    recorded = all(isinstance(item, dict) and "Data" in item for item in rasters + signals)
    return _channels(signals, rasters) if recorded else None


def _simulink(name: str, node: dict[str, Any]) -> dict[str, Any] | None:
    """The signals of a "structure with time" under their labels."""
    signals = _items(node.get("signals"))
    if "time" not in node or not all(isinstance(s, dict) and "values" in s for s in signals):
        return None
    fields = {"time": node["time"]}
    for k, signal in enumerate(signals):
        label, values = signal.get("label"), signal["values"]
        if not isinstance(label, str) or not label or label in fields:
            label = name if len(signals) == 1 else f"{name}{k + 1}"
        if isinstance(values, np.ndarray) and values.ndim == 3:  # matrix signals end with time
            values = values.reshape(-1, values.shape[2], order="F").T
        fields[label] = values
    return fields


def _arrays(keys: Keys, signal: Column) -> list[Column]:
    name, path, array = "".join(keys[-1:]), ".".join(keys), signal.cells
    if name and array.ndim == 2 and 1 in array.shape:  # MATLAB has no 1-D arrays
        array = array.ravel()
    if array.ndim == 2 and not looks_transposed(*array.shape):
        return [
            replace(signal, name=name and f"{name}[{i}]", cells=v, path=name and f"{path}[{i}]")
            for i, v in enumerate(array.T)
        ]
    return [replace(signal, name=name, cells=np.atleast_1d(array), path=path)]


def _runs(keys: Keys, items: list[Any], skipped: list[str]) -> list[Column]:
    """The columns that every item has, each with its runs end to end."""
    notes: list[str] = []
    runs = [{c.path: c for c in _columns(keys, item, notes)} for item in items]
    runs = [run for run in runs if run]
    columns = []
    for key, column in {key: c for run in runs for key, c in run.items()}.items():
        parts = [run[key] for run in runs if key in run]
        kinds = {(part.cells.ndim, part.cells.dtype.kind in "biuf") for part in parts}
        if len(parts) < len(runs) or len(kinds) > 1 or column.cells.ndim > 1:
            notes.append(f"{key!r} (not a column of every run)")
            continue
        lengths = tuple(n for part in parts for n in part.runs or [len(part.cells)])
        cells = np.concatenate([part.cells for part in parts])
        column = replace(column, cells=cells, runs=lengths if len(lengths) > 1 else ())
        times = [part.times.cells for part in parts if part.times]
        column.times = Column("", np.concatenate(times)) if len(times) == len(parts) else None
        columns.append(column)
    skipped += dict.fromkeys(notes)
    return columns


def _numbered_runs(node: dict[str, Any]) -> list[str]:
    """The keys of groups such as run1, run2, ... run10, in order."""
    found = {}
    for key, item in node.items():
        match = re.fullmatch(r"(\D*?)[ _-]?(\d{1,9})", key)
        if match and isinstance(item, dict) and (not match[1] or is_run_name(match[1])):
            found[key] = int(match[2])
    return sorted(found, key=found.__getitem__) if len(found) > 1 else []


def _captures(node: dict[str, Any]) -> list[str]:
    """The keys of groups that hold the same signals one after another, in order of time."""
    times = {key: _time(item) for key, item in node.items() if isinstance(item, dict)}
    for key in times:
        stated = (v.times.cells for v in node[key].values() if isinstance(v, Column) and v.times)
        times[key] = next(stated, times[key]).astype(float)
    keys = sorted((key for key in times if times[key].size), key=lambda key: times[key][0])
    apart = [times[a][-1] < times[b][0] and {*node[a]} == {*node[b]} for a, b in pairwise(keys)]
    return keys if apart and all(apart) else []


def _columns(keys: Keys, node: Any, skipped: list[str]) -> list[Column]:
    signal = node if isinstance(node, Column) else Column("", node)
    node = signal.cells
    if isinstance(node, list) and node and all(isinstance(item, str) for item in node):
        node = np.array(node)
    if isinstance(node, list) and node:
        if not (channels := _channels(node, [])):
            return _runs(keys, node, skipped)
        node = channels
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {field: node[field] for field in node.dtype.names}
    if isinstance(node, dict):
        node = _simulink("".join(keys[-1:]) or "signal", node) or _dspace(node) or node
        if keys and not _time(node).size:
            node = {key: timed(item, node) for key, item in node.items()}
        numbered = _numbered_runs(node)
        runs = numbered or _captures(node)
        columns = _runs(keys, [node[key] for key in runs], skipped) if runs else []
        for key in [key for key in node if key not in numbered]:
            for c in _columns((*keys, key) if key else keys, node[key], skipped):
                columns.append(replace(c, name=c.path, spare=True) if key in runs else c)
        return columns
    if isinstance(node, np.ndarray) and node.size > 1 and node.nbytes:
        return _arrays(keys, replace(signal, cells=node))
    what = "text" if isinstance(node, str) else "a scalar" if np.size(node) == 1 else "empty"
    skipped.append(f"{'.'.join(keys)!r} ({node.what if isinstance(node, Unread) else what})")
    return []


def as_sheet(variables: dict[str, Any]) -> Sheet:
    """Vectors and fields as columns, and a matrix ``X`` as ``X[0]``, ``X[1]``, ..."""
    skipped: list[str] = []
    plain = {key: v for key, v in variables.items() if isinstance(v, np.ndarray)}
    for key, array in plain.items():
        if len(variables) == array.size == 1 and not array.dtype.names:
            return Sheet([Column(key, array.reshape(1))])
    columns = _columns((), plain, skipped)
    loose = len(columns)
    columns += _columns((), {k: v for k, v in variables.items() if k not in plain}, skipped)
    # Beside the data, nested variables hold settings, tables of gains and signals at other rates.
    sizes = [len(column.cells) for column in columns]
    longest, repeats = max(sizes, default=0), Counter(column.name for column in columns)
    rows = max(sizes[:loose], default=0)
    first_time = next((i for i, column in enumerate(columns) if is_time_name(column.name)), -1)
    if rows < longest and (rows < 10 or first_time >= loose):
        rows, loose = longest, 0
    for i, column in enumerate(columns):
        column.name = column.path if repeats[column.name] > 1 else column.name
        fits = sizes[i] == rows if loose else rows in column.cells.shape  # if only transposed
        if i >= loose and not (fits or column.spare) and len(columns) > 1:
            column.spare = True
            skipped.append(f"{column.path!r} (of shape {column.cells.shape})")
    clocks = {c.cells.tobytes(): c for c in columns if c.role == "time" or is_time_name(c.name)}
    for column, times in [(column, column.times) for column in columns if column.times]:
        name = f"time {len(clocks) + 1}" if clocks else "time"
        fresh = replace(times, name=name, path=name, runs=times.runs or column.runs, role="time")
        column.times = clocks.setdefault(times.cells.tobytes(), fresh)
        columns += [fresh] if column.times is fresh else []
    return Sheet(columns, skipped=skipped)


def _leaves(path: str, node: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict | list):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _leaves(f"{path}.{key}" if path else str(key), item)
    else:
        yield path, node.cells if isinstance(node, Column) else node


def as_matrix(variables: dict[str, Any], notices: list[str]) -> np.ndarray:
    """The only matrix among some variables. Scalars and vectors beside it are settings."""
    leaves = dict(_leaves("", variables))
    arrays = {name: leaf for name, leaf in leaves.items() if isinstance(leaf, np.ndarray)}
    found = [name for name, array in arrays.items() if array.size > 1 or len(arrays) == 1]
    found = [name for name in found if min(arrays[name].shape, default=0) > 1] or found
    found = [name for name in found if name in variables] or found
    described = {
        name: f"{name or 'array'!r} "
        + (str(leaf.shape) if name in arrays else f"({getattr(leaf, 'what', 'text')})")
        for name, leaf in leaves.items()
    }
    if len(found) != 1 or arrays[found[0]].ndim != 2 or not arrays[found[0]].size:
        held = listing(list(described.values()))
        raise ValueError(f"holds {held or 'nothing'}; save exactly one dense 2-D matrix")
    array = arrays[found[0]]
    if array.dtype.kind not in "biuf":
        raise ValueError(f"holds {array.dtype.name}, not real numbers; convert it")
    with np.errstate(all="ignore"):
        matrix = array.astype(float)
    if not (finite := np.isfinite(matrix)).all():
        row, column = divmod(int(finite.argmin()), matrix.shape[1])
        raise ValueError(
            f"entry [{row}, {column}] is {matrix[row, column]}; a matrix needs finite numbers"
        )
    if others := [text for name, text in described.items() if name != found[0]]:
        notices.append(f"read {found[0]!r}, and skipped {listing(others)}")
    return matrix
