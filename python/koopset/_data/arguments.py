"""The arguments for states and inputs, in any accepted form, as numbers with names and times."""

from collections.abc import Iterator, Mapping, ValuesView
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._io.cells import is_run_name
from .._io.columns import note, quoted, reporting
from .._io.frames import frame_sheet, is_frame, is_instance, is_xarray, names_of, to_pandas
from .labels import Names, are_default, find, match, numbers, take
from .roles import Choices, find_roles
from .rows import Reading, blocks, read_rows
from .table import Table, values_of

_MOST_COLUMNS = 512  # beyond which a frame is a field, and has any time or label at an edge


class Samples(NamedTuple):
    """The states or the inputs in one array, frame or table, or in one of its runs."""

    values: np.ndarray
    names: Names = ()
    reading: Reading = Reading()
    time: Any = None
    counter: Any = None  # whole numbers that are not known to be time
    key: Any = None  # the label of the run

    def pick(self, positions: list[Any] | None) -> "Samples":
        if positions is None:
            return self
        names = tuple(self.names[k] for k in positions)
        return Samples(take(self.values, positions), names, *self[2:])

    def runs(self) -> Iterator["Samples"]:
        for rows, key in zip_longest(self.reading.runs, self.reading.keys or ()):
            time, counter = (v if v is None else v[rows] for v in (self.time, self.counter))
            yield Samples(self.values[rows], self.names, self.reading, time, counter, key)


def _is_run(item: Any) -> bool:
    if isinstance(item, Mapping):
        return any(map(np.ndim, item.values()))
    return isinstance(item, Table) or is_frame(item) or np.ndim(item) > 1


def _is_row(item: Any) -> bool:
    if is_instance(item, "pandas", "Series"):
        return bool(names_of(item.index)) and not item.index[0][:1].isdigit()
    return isinstance(item, Mapping) and not _is_run(item)


def _as_list(value: Any) -> Any:
    """Any other collection of runs as a list of them, and anything else as it is."""
    if is_instance(value, "pandas.api.typing", "DataFrameGroupBy", "SeriesGroupBy"):
        return [group for _, group in value]
    if is_instance(value, "pandas", "DataFrame") and value.columns.nlevels > 1:
        for level in filter(is_run_name, value.columns.names):  # runs side by side
            return [value.xs(key, axis=1, level=level) for key in value.columns.unique(level)]
    if isinstance(value, Mapping) and value:  # of runs, unless it holds a column
        whole = all(_is_run(v) and getattr(v, "ndim", 2) > 1 for v in value.values())
        return list(value.values()) if whole else value
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:  # such as a cell
        return list(value.flat) if np.ndim(value.flat[0]) else value
    return list(value) if isinstance(value, Iterator | ValuesView) else value


def _parts(value: Any, what: str, count: int | None = None) -> list[Any]:
    """The arrays, frames or tables in an argument, of which there are ``count`` if it is known."""
    value = value if is_xarray(value) else _as_list(value)
    if isinstance(value, Table) or is_frame(value):
        return [value]
    if isinstance(value, list | tuple) and value:
        if all(map(_is_row, value)):
            import pandas as pd

            return [pd.DataFrame([dict(row) for row in value])]
        if all(is_instance(item, "pandas", "DataFrame") for item in value):
            first = value[0].columns  # labels that are not text are put in one order here
            orders = {tuple(frame) for frame in value}
            alike = len(orders) > 1 and all(set(labels) == set(first) for labels in orders)
            return [frame[first] if alike else frame for frame in value]
        if _is_run(value[0]):
            return list(value)
        if np.ndim(value[0]):
            # Flat items are runs of one channel, unless they look like the rows of one run.
            lengths = {np.size(item) for item in value}
            long = count is None and max(lengths) > len(value)
            if len(value) == count or long or (len(lengths) > 1 and min(lengths) > 1):
                return list(value)
    array = check.real_array(value, what, finite=False)
    several = array.ndim == 3 or (array.ndim == 2 and len(array) == count != 1)
    return list(array) if several else [array]


def _from_frame(frame: Any, what: str, wanted: Names, also: Names, timed: bool) -> Samples:
    """The columns that hold data: only ``wanted`` and ``also``, if it has all that are wanted.

    Unless ``timed``, a column of numbers stays data whatever it is called.
    """
    names, width = names_of(frame.columns), frame.shape[1]
    shown = [*range(width)] if width <= _MOST_COLUMNS else [*range(8), *range(width - 8, width)]
    data = {*find(names, wanted), *find(names, also)}
    needed = data if wanted and None not in find(names, wanted) else range(width)
    with reporting(what):
        sheet = frame_sheet(frame if len(shown) == width else take(frame, shown))
        place = dict(zip(sheet.columns, shown, strict=False))
        roles = find_roles(sheet, Choices(), {c for c in place if place[c] in data})
        roles.states = [c for c in roles.states if place[c] in needed] or roles.states
        if not timed and (t := roles.time) and not t.role and t.kind in "iuf":
            note(f"column {t.name!r} is used as an input; if it is the time, make it the index")
            roles.time, roles.states = None, sorted([t, *roles.states], key=place.__getitem__)
        reading = read_rows(sheet, roles, Choices())
        left_out = {place[c] for c in place.keys() - reading.states}
        used = [k for k in range(width) if k not in left_out and k in needed]
        plain = width > _MOST_COLUMNS or all(c.kind in "biufc" for c in reading.states)
        values = numbers(take(frame, used), what) if plain else values_of(reading.states)
    stamps = reading.clock.stamps if reading.clock else None
    counter = np.asarray(frame.index)[reading.keep] if frame.index.dtype.kind in "iu" else None
    clocks = (None, stamps) if reading.counts else (stamps, counter)
    return Samples(values[reading.keep], names_of(frame.columns[used]), reading, *clocks)


def _read(part: Any, what: str, wanted: Names, also: Names = (), timed: bool = True) -> Samples:
    if isinstance(part, Table):
        runs = [slice(None)] if part.run is None else blocks(part.run)
        values = _read(part.states, what, ()).values
        return Samples(values, tuple(part.state_names), Reading(runs=runs, dt=part.dt))
    if is_frame(part):
        return _from_frame(to_pandas(part, what), what, wanted, also, timed)
    array = check.real_array(part, what, finite=False)
    if array.ndim not in (1, 2) or array.size == 0:
        shapes = "it must be (T,) or (T, channels), not empty"
        raise ValueError(f"a run in {what} has shape {array.shape}; {shapes}")
    return Samples(array.reshape(len(array), -1))


def _has_inputs(part: Any) -> bool:
    return isinstance(part, Table) and part.inputs is not None


def _read_inputs(part: Any, wanted: Names, states: Samples) -> Samples:
    """Inputs that have a row for each state are divided as the states are."""
    if _has_inputs(part):
        return _read(replace(part, states=part.inputs, state_names=part.input_names), "inputs", ())
    timed = states.time is not None  # or else a column of times may be meant as an input
    inputs, runs = _read(part, "inputs", wanted, timed=timed), states.reading.runs
    fits = len(states.values) - len(inputs.values) in ((0,) if len(runs) > 1 else (0, 1))
    if not fits or (count := len(inputs.reading.runs)) == len(runs):
        return inputs
    if count > 1:
        check.notify(
            f"inputs seems to hold {count} runs and the states {len(runs)}, so their rows are "
            "paired by position; if there are several, mark them in the states too"
        )
    return Samples(inputs.values, inputs.names, Reading(runs=runs))


def _without(log: Samples, names: Names, keep: Names, what: str) -> Samples:
    """The states of a log in which the columns of these ``names`` are the inputs."""
    found = find(log.names, names)
    if missing := quoted(name for name, k in zip(names, found, strict=True) if k is None):
        has = f"the columns {quoted(log.names)}" if log.names else "no column names"
        raise ValueError(
            f"inputs names {missing}, but {what} has {has}; name its columns, or pass the inputs' "
            "values"
        )
    dropped = set(found) - set(find(log.names, keep))
    if len(dropped) == len(log.names):
        raise ValueError(f"every column of {what} is among the inputs; leave one for the states")
    return log.pick([k for k in range(len(log.names)) if k not in dropped])


def _without_copies(states: Samples, inputs: Samples, what: str) -> Samples:
    """The states, less any that are the inputs over again."""
    rows = min(len(states.values), len(inputs.values))
    twice = [
        states.names[k]
        for j, k in enumerate(find(states.names, inputs.names))
        if k is not None and states.values[:rows, k].tobytes() == inputs.values[:rows, j].tobytes()
    ]
    if not 0 < len(twice) < len(states.names):
        return states
    check.notify(
        f"{what} holds the inputs {quoted(twice)} too, and they are not taken as states; to say "
        f"so, pass inputs={twice}"
    )
    return _without(states, tuple(twice), (), what)


def _in_one_order(logs: list[Samples], wanted: Names, what: str) -> tuple[list[Samples], Names]:
    """Every log with the model's columns, or else with those of the first that has names."""
    logs = [log.pick(match(log.names, wanted, what)) for log in logs]
    if len(widths := {log.values.shape[1]: log.names for log in logs}) > 1:
        found = "; ".join(quoted(names) or str(width) for width, names in widths.items())
        raise ValueError(
            f"the runs in {what} differ in their number of columns ({found}); give each the same, "
            "and check that none is transposed"
        )
    if not are_default(wanted):
        return logs, wanted
    names = min(filter(None, (log.names for log in logs)), key=are_default, default=())
    return [log.pick(match(log.names, names, f"a run in {what}")) for log in logs], names


def read_arguments(
    trajectories: Any, inputs: Any, name: str, order: tuple[Names, Names] = ((), ())
) -> tuple[list[Samples], Names, list[Samples], Names]:
    """The states and the inputs, with their names, from two arguments or the columns of one.

    Without inputs, their list is empty.
    """
    parts, (state_names, input_names) = _parts(trajectories, name), order
    if not parts:
        raise ValueError(f"{name} is empty; give at least one run")
    listed = isinstance(inputs, list | tuple) or getattr(inputs, "inferred_type", "") == "string"
    chosen = (inputs,) if isinstance(inputs, str) else names_of(inputs) if listed else ()
    states = [_read(part, name, state_names, input_names + chosen) for part in parts]
    if inputs is None and any(map(_has_inputs, parts)):
        drives = [_read_inputs(part, (), states[0]) for part in filter(_has_inputs, parts)]
    elif inputs is None and (not input_names or None in find(states[0].names, input_names)):
        drives, input_names = [], ()
    elif inputs is None or chosen:
        logs, chosen = states, chosen or input_names
        states = [_without(log, chosen, state_names, name) for log in logs]
        drives = [log.pick(find(log.names, chosen)) for log in logs]
    else:
        keyed = isinstance(inputs, Mapping) and isinstance(trajectories, Mapping) and parts[1:]
        if keyed and inputs.keys() == trajectories.keys():
            inputs = [inputs[key] for key in trajectories]
        itemwise = isinstance(inputs, list | tuple) and len(inputs) == len(parts)
        count = len(parts) if itemwise else sum(len(log.reading.runs) for log in states)
        if len(items := _parts(inputs, "inputs", count)) != len(states):
            drives = [_read(item, "inputs", input_names) for item in items]
        else:
            drives = [_read_inputs(u, input_names, x) for u, x in zip(items, states, strict=True)]
            if are_default(state_names):
                states = [_without_copies(x, u, name) for x, u in zip(states, drives, strict=True)]
    return *_in_one_order(states, state_names, name), *_in_one_order(drives, input_names, "inputs")
