"""The variables of a binary file, nested or not, as columns or as one matrix.

A reader gives a dict of variables. Each is an array, a dict (a struct or a group), a list (a cell
or a struct array), a string, a `Column` that is not yet named, or `Unread`.
"""

import re
from collections import ChainMap, Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .cells import is_run_name, is_time_name
from .columns import Column, Sheet, as_text, listing, looks_transposed, note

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


def _column(value: Any) -> Column:
    return value if isinstance(value, Column) else Column(value)


def _array(value: Any) -> np.ndarray:
    """The array in a variable, which is empty if there is none."""
    value = _column(value).cells
    return np.asarray(value if isinstance(value, np.ndarray | np.number) else ())


def timed(signal: Any, settings: Any) -> Any:
    """A signal with the times that some scalars or attributes give, such as dt or fs."""
    rows = max(_array(signal).shape, default=0)
    for key in filter(_STEP_OR_RATE.fullmatch, settings):
        value = _array(settings[key])
        usable = value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < np.inf
        if usable and rows > 1 and not _column(signal).times:
            step = value.item() if _STEP.fullmatch(key) else 1 / value.item()
            return replace(_column(signal), times=Column(step * np.arange(rows)))
    return signal


def _time(group: dict[str, Any]) -> Column | None:
    """The time that is one of a group's members."""
    for t in (_array(group[key]) for key in filter(is_time_name, group)):
        if t.size > 1 and t.dtype.kind in "iufM":
            return Column(t.ravel())
    return None


def _structs(value: Any, field: str) -> list[dict[str, Any]]:
    """A struct or a struct array as a list, which is empty unless it has that field."""
    items = value if isinstance(value, list) else [value]
    return items if all(isinstance(item, dict) and field in item for item in items) else []


def _channels(items: list[Any], rasters: list[Any]) -> dict[str, Any] | None:
    """A struct array with the name and the data of one channel in each element.

    Its time stands beside the data, or in dSPACE's recordings in the raster that XIndex counts.
    """
    found: dict[str, Any] = {}
    for item in items:
        fields = {key.lower(): v for key, v in item.items()} if isinstance(item, dict) else {}
        texts = {key: value for key, value in fields.items() if isinstance(value, str)}
        name, data = texts.get("name", ""), _array(fields.get("data", fields.get("values")))
        if rasters and (not name or sum(str(other.get("Name")) == name for other in items) > 1):
            name = f"{texts.get('path', len(found))}/{name or 'Y'}"  # every block has an Out1
        times = _time(fields)
        a_run = times and is_run_name(re.sub(r"[\W\d_]+$", "", name))
        if not name or name in found or 1 not in data.shape or a_run:
            return None
        for number, raster in enumerate(rasters, 1):
            if number == fields.get("xindex", 1):
                times = Column(_array(raster["Data"]).ravel(), unit="s")
        found[name] = timed(Column(data, unit=texts.get("unit", ""), times=times), item)
    return found


def _recording(name: str, node: dict[str, Any]) -> dict[str, Any] | None:
    """The signals of dSPACE's recording or Simulink's "structure with time", by their labels."""
    if rasters := _structs(node.get("X"), "Data"):
        return _channels(_structs(node.get("Y"), "Data"), rasters)
    if not ("time" in node and (signals := _structs(node.get("signals"), "values"))):
        return None
    fields = {"time": node["time"]}
    for k, signal in enumerate(signals, 1):
        label, values = signal.get("label"), signal["values"]
        if not isinstance(label, str) or not label or label in fields:
            label = name if len(signals) == 1 else f"{name}{k}"
        if _array(values).ndim == 3:  # matrix signals end with time
            values = values.reshape(-1, values.shape[2], order="F").T
        fields[label] = values
    return fields


def _runs(keys: Keys, items: list[Any], skipped: list[str]) -> list[Column]:
    """The columns that every item has, each with its runs end to end."""
    runs = [{c.path: c for c in _columns(keys, item, skipped)} for item in items]
    runs, columns = [run for run in runs if run], []
    for path, column in ChainMap(*runs[::-1]).items():
        parts = [run[path] for run in runs if path in run]
        kinds = {re.sub("[biu]", "f", part.kind) for part in parts}
        if len(parts) < len(runs) or len(kinds) > 1 or "V" in kinds:
            skipped.append(f"{path!r} (not a column of every run)")
            continue
        lengths = tuple(n for part in parts for n in part.runs or [part.size])
        cells = np.concatenate([part.cells for part in parts])
        times = [part.times.cells for part in parts if part.times]
        clock = Column(np.concatenate(times)) if len(times) == len(parts) else None
        columns.append(
            replace(column, cells=cells, times=clock, runs=lengths if lengths[1:] else ())
        )
    return columns


def _numbered_runs(groups: dict[str, Any]) -> list[str]:
    """The keys of groups such as run1, run2, ... run10, in order."""
    found = {}
    for key in groups:
        match = re.fullmatch(r"(\D*?)[ _-]?(\d{1,9})", key)
        if match and (not match[1] or is_run_name(match[1])):
            found[key] = int(match[2])
    return sorted(found, key=found.__getitem__) if len(found) > 1 else []


def _captures(groups: dict[str, Any]) -> list[str]:
    """The keys of groups that hold the same signals one after another, in order of time."""
    times = {}
    for key, group in groups.items():
        for clock in filter(None, [_time(group), *(_column(v).times for v in group.values())]):
            times[key] = clock.cells[[0, -1]].astype(float)
    keys = sorted(times, key=lambda key: times[key][0])
    apart = [times[a][1] < times[b][0] and {*groups[a]} == {*groups[b]} for a, b in pairwise(keys)]
    return keys if apart and all(apart) else []


def _group(keys: Keys, node: dict[str, Any], skipped: list[str]) -> list[Column]:
    node = _recording("".join(keys[-1:]) or "signal", node) or node
    if keys and not _time(node):
        node = {key: timed(item, node) for key, item in node.items()}
    groups = {key: item for key, item in node.items() if isinstance(item, dict)}
    runs = (numbered := _numbered_runs(groups)) or _captures(groups)
    columns = _runs(keys, [node[key] for key in runs], skipped)
    for key in [key for key in node if key not in numbered]:
        for c in _columns((*keys, key) if key else keys, node[key], skipped):
            columns.append(replace(c, name=c.path, spare=True) if key in runs else c)
    return columns


def _columns(keys: Keys, variable: Any, skipped: list[str]) -> list[Column]:
    name, path, signal = "".join(keys[-1:]), ".".join(keys), _column(variable)
    node = signal.cells
    if isinstance(node, list) and node:
        if all(isinstance(item, str) for item in node):
            node = np.array(node)
        elif not (node := _channels(node, [])):
            return _runs(keys, signal.cells, skipped)
    if fields := _array(node).dtype.names:
        node = {field: node[field] for field in fields}
    if isinstance(node, dict):
        return _group(keys, node, skipped)
    if _array(node).size < 2:
        what = "text" if isinstance(node, str) else "a scalar" if np.size(node) else "empty"
        skipped.append(f"{path!r} ({getattr(node, 'what', what)})")
        return []
    if name and node.ndim == 2 and 1 in node.shape:  # MATLAB has no 1-D arrays
        node = node.ravel()
    if node.ndim != 2 or looks_transposed(*node.shape):
        return [replace(signal, name=name, cells=node, path=path)]
    return [
        replace(signal, name=name and f"{name}[{i}]", cells=cells, path=name and f"{path}[{i}]")
        for i, cells in enumerate(node.T)
    ]


def as_sheet(variables: dict[str, Any]) -> Sheet:
    """Vectors and fields as columns, and a matrix ``X`` as ``X[0]``, ``X[1]``, ..."""
    skipped: list[str] = []
    plain = {key: v for key, v in variables.items() if isinstance(v, np.ndarray)}
    loose = _group((), plain, skipped)
    nested = _group((), {k: v for k, v in variables.items() if k not in plain}, skipped)
    columns = loose + nested
    # Beside the data, nested variables hold settings, tables of gains and signals at other rates.
    # The loose arrays are the data, unless longer ones are nested and they are few or have no time.
    rows, longest = (max((c.size for c in side), default=0) for side in (loose, columns))
    time = next((c for c in columns if is_time_name(c.name)), None)
    if rows < longest and (rows < 10 or time in nested):
        rows, nested = longest, columns
    for column in nested if len(columns) > 1 else ():
        fits = rows in column.cells.shape if nested is columns else rows == column.size
        if not (fits or column.spare):
            column.spare = True
            skipped.append(f"{column.path!r} (of shape {column.cells.shape})")
    repeats = Counter(column.name for column in columns)
    clocks = {c.cells.tobytes(): c for c in columns if c.role == "time" or is_time_name(c.name)}
    for column in columns[:]:
        column.name = column.path if repeats[column.name] > 1 else column.name
        if times := column.times:  # each distinct one becomes a column
            name = f"time {len(clocks) + 1}" if clocks else "time"
            fresh = replace(
                times, name=name, path=name, runs=times.runs or column.runs, role="time"
            )
            column.times = clocks.setdefault(times.cells.tobytes(), fresh)
            columns += [fresh] if column.times is fresh else []
        if column.kind in "SU":
            decoded = (
                np.char.decode(column.cells, errors="replace")
                if column.kind == "S"
                else column.cells
            )
            column.cells, column.kind = as_text(decoded), "U"
    return Sheet(columns, skipped=[*dict.fromkeys(skipped)])


def _leaves(path: str, node: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict | list):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _leaves(f"{path}.{key}" if path else str(key), item)
    else:
        yield path, _column(node).cells


def as_matrix(variables: dict[str, Any]) -> np.ndarray:
    """The only matrix among some variables. Scalars and vectors beside it are settings."""
    leaves, best, described = dict(_leaves("", variables)), defaultdict(list), {}
    for name, leaf in leaves.items():
        array = _array(leaf)
        best[min(array.shape, default=0) > 1, min(array.size, 2), name in variables].append(name)
        what = leaf.shape if array is leaf else f"({getattr(leaf, 'what', 'text')})"
        described[name] = f"{name or 'array'!r} {what}"
    name, *rivals = best[max(best)] if best else [""]
    if rivals or (array := _array(leaves.get(name))).ndim != 2 or not array.size:
        held = listing(described.values())
        raise ValueError(f"holds {held or 'nothing'}; save exactly one dense 2-D matrix")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"holds {array.dtype.name}, not real numbers; convert it")
    matrix = array.astype(float)
    for row, j in np.argwhere(~np.isfinite(matrix)):
        raise ValueError(f"entry [{row}, {j}] is {matrix[row, j]}; a matrix needs finite numbers")
    del described[name]
    if described:
        note(f"read {name!r}, and skipped {listing(described.values())}")
    return matrix
