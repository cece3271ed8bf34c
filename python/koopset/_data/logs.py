"""The arguments for states and inputs as numbers, and which of their rows go together."""

from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._io.frames import frame_sheet, is_frame, is_instance, to_pandas
from .labels import Names, are_default, find, listing, match, names_of, numbers, take
from .layout import split
from .roles import Choices, find_roles
from .rows import Reading, blocks, read_rows
from .spacing import nearest, on_one_scale, placed
from .table import Table, reporting, values_of

_MOST_COLUMNS = 512  # beyond which a frame is a field, and has any time or label at an edge
Pair = tuple[np.ndarray, np.ndarray]  # states and inputs whose rows go together


class Samples(NamedTuple):
    """The states or the inputs in one array, frame or table, or in one of its runs."""

    values: np.ndarray
    names: Names
    reading: Reading
    time: Any = None
    counter: Any = None  # whole numbers that are not known to be time
    key: Any = None  # the label of the run

    def pick(self, positions: list[int] | None) -> "Samples":
        names = self.names if positions is None else tuple(self.names[k] for k in positions)
        return self._replace(values=take(self.values, positions), names=names)

    def runs(self) -> Iterator["Samples"]:
        for rows, key in zip_longest(self.reading.runs, self.reading.keys or ()):
            time, counter = (v if v is None else v[rows] for v in (self.time, self.counter))
            yield Samples(self.values[rows], self.names, self.reading, time, counter, key)


def _from_frame(frame: Any, what: str, wanted: Names, also: Names, timed: bool) -> Samples:
    """The columns that hold data: only ``wanted`` and ``also``, if it has all that are wanted.

    Unless ``timed``, a column of numbers stays data whatever it is called.
    """
    names, width = names_of(frame.columns), frame.shape[1]
    shown = [*range(width)] if width <= _MOST_COLUMNS else [*range(8), *range(width - 8, width)]
    data = {*find(names, wanted), *find(names, also)}
    needed = data if wanted and None not in find(names, wanted) else range(width)
    with reporting(what) as notices:
        sheet = frame_sheet(take(frame, shown), None, False, notices)
        sheet.notices = notices
        roles = find_roles(sheet, Choices(), [j for j, k in enumerate(shown) if k in data])
        roles.states = [j for j in roles.states if shown[j] in needed] or roles.states
        j = roles.time
        if not (timed or j is None or sheet.columns[j].role or sheet.kind(j) not in "iuf"):
            way_out = "if it is the time, make it the index"
            notices.append(f"column {sheet.name(j)!r} is used as an input; {way_out}")
            roles.time, roles.states = None, sorted([j, *roles.states])
        reading = read_rows(sheet, roles, Choices())
        left_out = {k for j, k in enumerate(shown) if j not in reading.states}
        used = [k for k in range(width) if k not in left_out and k in needed]
        plain = width > _MOST_COLUMNS or all(sheet.kind(k) in "biufc" for k in used)
        values = numbers(take(frame, used), what) if plain else values_of(sheet, used)
    stamps = reading.clock.stamps if reading.clock else None
    counter = frame.index[reading.keep] if frame.index.dtype.kind in "iu" else None
    clocks = (None, stamps) if reading.counts else (stamps, counter)
    return Samples(values[reading.keep], names_of(frame.columns[used]), reading, *clocks)


def _from_table(table: Table, values: Any, names: Names) -> Samples:
    array, reading = check.real_array(values, "a table", finite=False), Reading(dt=table.dt)
    if table.run is not None:
        reading.runs = blocks(np.flatnonzero(np.diff(table.run)) + 1, len(table.run))
    return Samples(array.reshape(len(array), -1), tuple(names), reading)


def _read(part: Any, what: str, wanted: Names, also: Names = (), timed: bool = True) -> Samples:
    if isinstance(part, Table):
        return _from_table(part, part.states, part.state_names)
    if is_frame(part):
        return _from_frame(to_pandas(part, what), what, wanted, also, timed)
    array = check.real_array(part, what, finite=False)
    if array.ndim not in (1, 2) or array.size == 0:
        shapes = "it must be (T,) or (T, channels), not empty"
        raise ValueError(f"a run in {what} has shape {array.shape}; {shapes}")
    return Samples(array.reshape(len(array), -1), (), Reading())


def _read_inputs(part: Any, wanted: Names, states: Samples) -> Samples:
    """Inputs that have a row for each state are divided as the states are."""
    if isinstance(part, Table) and part.inputs is not None:
        return _from_table(part, part.inputs, part.input_names)
    # If the time is unknown, or is their index too, a column of times may be meant as an input.
    index = _stamps(part)
    timed = states.time is not None and (index is None or [*index[:2]] != [*states.time[:2]])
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


def _apart(log: Samples, chosen: Names, keep: Names, what: str) -> tuple[Samples, Samples]:
    """The states of a log, and the columns of it that are ``chosen`` as the inputs."""
    found = find(log.names, chosen)
    if missing := [name for name, k in zip(chosen, found, strict=True) if k is None]:
        raise ValueError(
            f"inputs names {listing(missing)}, but {what} has "
            + (f"the columns {listing(log.names)}" if log.names else "no column names")
            + "; name its columns, or pass the inputs' values"
        )
    dropped = set(found) - set(find(log.names, keep))
    if len(dropped) == len(log.names):
        raise ValueError(f"every column of {what} is among the inputs; leave one for the states")
    states = log.pick([k for k in range(len(log.names)) if k not in dropped])
    return states, log.pick([k for k in found if k is not None])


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
        f"{what} holds the inputs {listing(twice)} too, and they are not taken as states; to say "
        f"so, pass inputs={twice}"
    )
    return _apart(states, tuple(twice), (), what)[0]


def _column_names(inputs: Any) -> Names:
    """``inputs`` if it names columns, and does not hold values."""
    if isinstance(inputs, str):
        return (inputs,)
    listed = isinstance(inputs, list | tuple) or getattr(inputs, "inferred_type", "") == "string"
    return tuple(inputs) if listed and all(isinstance(item, str) for item in inputs) else ()


def read_arguments(
    trajectories: Any, inputs: Any, name: str, order: tuple[Names, Names]
) -> tuple[list[Samples], list[Samples] | None]:
    """The states and the inputs, from two arguments or from the columns of one."""
    parts = split(trajectories, name)
    if not parts:
        raise ValueError(f"{name} is empty; give at least one run")
    chosen = _column_names(inputs)
    states = [_read(part, name, order[0], (*order[1], *chosen)) for part in parts]
    tables = [part for part in parts if isinstance(part, Table) and part.inputs is not None]
    own = [_from_table(table, table.inputs, table.input_names) for table in tables]
    if inputs is None and own:
        return states, own
    if inputs is None and order[1] and None not in find(states[0].names, order[1]):
        chosen = order[1]
    if chosen:
        sides = [_apart(log, chosen, order[0], name) for log in states]
        return [x for x, _ in sides], [u for _, u in sides]
    if inputs is None:
        return states, None

    keyed = isinstance(inputs, Mapping) and isinstance(trajectories, Mapping) and len(parts) > 1
    if keyed and inputs.keys() == trajectories.keys():
        inputs = [inputs[key] for key in trajectories]
    itemwise = isinstance(inputs, list | tuple) and len(inputs) == len(parts)
    count = len(parts) if itemwise else sum(len(log.reading.runs) for log in states)
    items = split(inputs, "inputs", count)
    if len(items) != len(states):
        return states, [_read(item, "inputs", order[1]) for item in items]
    drives = [_read_inputs(u, order[1], x) for u, x in zip(items, states, strict=True)]
    if not order[0] or are_default(order[0]):
        states = [_without_copies(x, u, name) for x, u in zip(states, drives, strict=True)]
    return states, drives


def with_columns(logs: list[Samples], wanted: Names, name: str) -> tuple[list[Samples], Names]:
    """Every run with the model's columns, or else with those of the first named run."""
    if wanted:
        logs = [log.pick(match(log.names, wanted, name)) for log in logs]
        if not are_default(wanted):
            return logs, wanted
    named = [log.names for log in logs if log.names]
    names = next((n for n in named if not are_default(n)), named[0] if named else ())
    for other in named:
        if len(other) != len(names):
            raise ValueError(
                f"the runs in {name} differ in their number of columns: one has {listing(names)}, "
                f"and another {listing(other)}; give each the same"
            )
    return [log.pick(match(log.names, names, f"a run in {name}")) for log in logs], names


def same_order(states: list[Samples], inputs: list[Samples], what: str) -> list[Samples]:
    """The runs of the inputs, by their labels if both have them."""
    wanted, by_key = [run.key for run in states], {run.key: run for run in inputs}
    if None not in by_key and len(by_key) == len(inputs) and by_key.keys() >= set(wanted):
        return [by_key[key] for key in wanted]
    if len(inputs) != len(states):
        raise ValueError(f"inputs has {len(inputs)} runs, but {what} has {len(states)}")
    if None not in wanted and None not in by_key and wanted != [run.key for run in inputs]:
        odd = next(k for k, run in enumerate(inputs) if run.key != wanted[k])
        check.notify(
            f"run {wanted[odd]!r} of {what} is paired by position with run {inputs[odd].key!r} of "
            "inputs; give the runs the same labels"
        )
    return inputs


def _indexes(states: Samples, inputs: Samples) -> tuple[Any, Any]:
    timed = states.time is not None and inputs.time is not None
    return (states.time, inputs.time) if timed else (states.counter, inputs.counter)


def among_inputs(states: Samples, inputs: Samples) -> np.ndarray | None:
    """If the inputs were logged more often, the row of theirs for each state, or -1 for none."""
    sparser = 1 < len(states.values) < len(inputs.values)
    if not (scaled := sparser and on_one_scale(*_indexes(states, inputs))):
        return None
    rows = placed(*scaled)
    steps = np.diff(rows[rows >= 0])
    return rows if len(steps) and steps.min() > 0 and steps.max() > 1 else None


def _averaged(x: np.ndarray, u: np.ndarray, rows: np.ndarray) -> Pair:
    """The states among faster inputs, with the mean of the inputs over each of their steps."""
    check.notify(
        f"inputs has {len(u)} rows for {len(x)} states, at a faster rate, so it is averaged over "
        "each step of the states; koopset.fit uses every row"
    )
    means = np.add.reduceat(u, rows[rows >= 0])[:-1] / np.diff(rows[rows >= 0])[:, None]
    means[np.diff(np.flatnonzero(rows >= 0)) > 1] = np.nan  # where the inputs have a gap
    return x[rows >= 0], means


def _aligned(states: Samples, inputs: Samples, fits: bool) -> Pair | None:
    """The rows that the two indexes share, or None to go by position."""
    x, u = states.values, inputs.values
    timed = states.time is not None and inputs.time is not None
    first, second = _indexes(states, inputs)
    if len(x) < 2 or (scaled := on_one_scale(first, second)) is None:
        return None
    t, s = scaled
    near = 0.45 * np.median(np.diff(t))
    # An index that counts from 0 may be no more than pandas' default.
    defaults = [not timed and np.array_equal(i, np.arange(len(i))) for i in (first, second)]
    if all(defaults) or (fits and (np.abs(t[: len(s)] - s) <= near).all()):
        return None
    rows = nearest(t, s)
    hit = np.abs(s[rows] - t) <= near
    covered = np.sum((t >= s.min() - near) & (t <= s.max() + near))
    default = any(defaults) and (np.diff(s) > 0).all()
    late = len(u) == len(x) - 1 and hit[1:].all()  # stamped at the end of the step that it drove
    found = (
        f"the states' index runs from {first[0]} to {first[-1]}, and that of inputs from "
        f"{second[0]} to {second[-1]}"
    )
    if hit.sum() > max(1, 0.75 * covered) and not (fits and (default or late)):
        check.notify(
            f"{found}, so their rows are aligned by index, where {hit.sum()} of {len(x)} have "
            "both; to pair them by position, pass the inputs as an array"
        )
        start, stop = hit.argmax(), len(x) - hit[::-1].argmax()
        return x[start : stop + 1], np.where(hit[:, None], u[rows], np.nan)[start:stop]
    if not fits:
        raise ValueError(
            f"{found}, with {len(x)} and {len(u)} rows that do not align; give inputs a row for "
            "each state, for instance with inputs.reindex(states.index, method='ffill')"
        )
    if timed or hit.any():
        check.notify(
            f"{found}, but their rows are paired by position; to align them by index, pass "
            "inputs.reindex(states.index)"
        )
    return None


def paired(states: Samples, inputs: Samples) -> Pair:
    """States and inputs whose rows go together. The last input may be missing."""
    x, u = states.values, inputs.values
    fits = len(u) in (len(x), len(x) - 1)
    if (rows := among_inputs(states, inputs)) is not None and np.median(np.diff(rows)) > 1:
        return _averaged(x, u, rows)
    if aligned := _aligned(states, inputs, fits):
        return aligned
    if not fits:
        hint = ", and looks transposed" if abs(u.shape[1] - len(x)) <= 1 else ""
        raise ValueError(
            f"inputs has shape {u.shape} for a run of {len(x)} states{hint}; "
            "give it a row for each state, or one fewer"
        )
    return x, u


def _stamps(value: Any) -> Any:
    """The times of a pandas object's rows. A row cut from a frame has its time as its name."""
    if not is_instance(value, "pandas", "DataFrame", "Series") or not len(value):
        return None
    import pandas as pd

    index = pd.Index([value.name]) if value.ndim == 1 and names_of(value.index) else value.index
    return index if index.dtype.kind in "fmM" else None


def note_timing(x0: Any, inputs: Any, dt: float | None) -> None:
    """Warn if the time index of a forecast's inputs disagrees with its start or its model."""
    start, times = _stamps(x0), _stamps(inputs)
    if times is None or len(times) < 2 or (scaled := on_one_scale(times, times)) is None:
        return
    step = np.median(np.diff(scaled[0]))
    if dt and not 0.9 < step / dt < 1.1:  # which passes months of any length
        check.notify(
            f"inputs has a time step of {step:.6g}, but the model has {dt:.6g}; resample it"
        )
    if (scaled := on_one_scale(times, start)) and 0.5 * step < scaled[1][-1] <= scaled[0][-1]:
        check.notify(
            f"x0 is at {start[-1]}, but the index of inputs begins at {times[0]}, and row 0 drives "
            "the first step; pass inputs.loc[start:]"
        )
