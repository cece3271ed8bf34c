"""One item of data, of any kind, as columns with their names, times and runs."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._io import Table, sample_interval
from .frames import is_frame, names_of, numbers, to_pandas
from .labels import Names, find, listing, match, take
from .roles import Roles, blocks, find_roles


@dataclass(frozen=True, eq=False)
class Stretch:
    """The states or the inputs of one run."""

    values: np.ndarray
    time: Any = None
    counter: Any = None
    key: Any = None


@dataclass(frozen=True, eq=False)
class Log:
    """Columns that are not yet converted, since those that go unused need not be numbers."""

    columns: Any  # a pandas frame, or a 2-D array
    names: Names = ()
    roles: Roles = field(default_factory=Roles)

    def pick(self, positions: list[int] | None) -> "Log":
        if positions is None:
            return self
        names = tuple(self.names[k] for k in positions) if self.names else ()
        return replace(self, columns=take(self.columns, positions), names=names)

    def without(self, positions: list[int], keep: Names = ()) -> "Log":
        if not (dropped := set(positions) - set(find(self.names, keep))):
            return self
        return self.pick([k for k in range(self.columns.shape[1]) if k not in dropped])

    def apart_from(self, inputs: "Log", what: str) -> "Log":
        """These columns, less any that are the inputs over again."""
        rows = min(len(self.columns), len(inputs.columns))
        twice = [
            k
            for j, k in enumerate(find(self.names, inputs.names))
            if k is not None
            and self.pick([k]).numbers(what)[:rows].tobytes()
            == inputs.pick([j]).numbers("inputs")[:rows].tobytes()
        ]
        if not 0 < len(twice) < len(self.names):
            return self
        names = [self.names[k] for k in twice]
        check.notify(
            f"{what} holds the inputs {listing(names)} too, and they are not taken as states; to "
            f"say so, pass inputs={names}"
        )
        return self.without(twice)

    def numbers(self, what: str) -> np.ndarray:
        plain = isinstance(self.columns, np.ndarray)
        return self.columns if plain else numbers(self.columns, what)

    def locate(self, names: Names, what: str) -> list[int]:
        found = find(self.names, names)
        if missing := [name for name, k in zip(names, found, strict=True) if k is None]:
            raise ValueError(
                f"inputs names {listing(missing)}, but {what} has "
                + (f"the columns {listing(self.names)}" if self.names else "no column names")
                + "; name its columns, or pass the inputs' values"
            )
        return [k for k in found if k is not None]

    def sorted(self, names: Names, what: str) -> "Log":
        return self.pick(match(self.names, names, what))

    def stretches(self, what: str) -> list[Stretch]:
        values, roles = self.numbers(what), self.roles
        if values.size == 0:
            raise _bad_shape(values.shape, what)
        keys = roles.keys or [None] * len(roles.runs)
        return [
            Stretch(
                values[rows],
                None if roles.time is None else roles.time[rows],
                None if roles.counter is None else roles.counter[rows],
                key,
            )
            for rows, key in zip(roles.runs, keys, strict=True)
        ]


def _bad_shape(shape: tuple[int, ...], what: str) -> ValueError:
    return ValueError(
        f"a run in {what} has shape {shape}; it must be (T,) or (T, channels), not empty"
    )


def read_log(part: Any, what: str, keep: Names = (), like: Log | None = None) -> Log:
    """``keep`` names columns that are data. ``like`` holds the states that ``part`` drives."""
    if isinstance(part, Table):
        driving = like is not None and part.inputs is not None
        return table_log(part, inputs=driving)
    if is_frame(part):
        frame = to_pandas(part, what)
        names = names_of(frame.columns)
        free = sorted(set(range(frame.shape[1])) - set(find(names, keep)))
        roles = _input_roles(frame, free, like) if like else find_roles(frame, free)
        log = Log(frame, names, roles).without(roles.taken)
        return replace(log, names=names_of(log.columns.columns))
    array = check.real_array(part, what, finite=False)
    if array.ndim not in (1, 2) or array.size == 0:
        raise _bad_shape(array.shape, what)
    roles = Roles()
    if like is not None and len(like.columns) == len(array):
        roles = Roles(runs=like.roles.runs)
    return Log(array.reshape(len(array), -1), roles=roles)


def _input_roles(frame: Any, free: list[int], states: Log) -> Roles:
    """Inputs that have a row for each state are divided as the states are."""
    time, runs = states.roles.time, states.roles.runs
    fits = len(states.columns) - len(frame) in ((0,) if len(runs) > 1 else (0, 1))
    # If the time is unknown, or is their index too, a column of times may be meant as an input.
    indexed = time is None or (
        frame.index.dtype.kind not in "iu" and frame.index[:2].equals(time[:2])
    )
    roles = find_roles(frame, free, runs if fits and len(runs) > 1 else None, timed=not indexed)
    if not fits or len(roles.runs) == len(runs):
        return roles
    notice = (
        f"inputs seems to hold {len(roles.runs)} runs and the states {len(runs)}, so their rows "
        "are paired by position; if there are several, mark them in the states too"
    )
    return Roles(runs=runs, notices=[notice])


def table_log(table: Table, *, inputs: bool) -> Log:
    roles = Roles(dt=table.dt)
    if table.run is not None:
        roles.runs = blocks(np.flatnonzero(np.diff(table.run)) + 1, len(table.run))
    values, names = (
        (table.inputs, table.input_names) if inputs else (table.states, table.state_names)
    )
    array = check.real_array(values, "a table", finite=False)
    return Log(array.reshape(len(array), -1), tuple(names), roles)


def intervals(log: Log, what: str) -> list[float]:
    """The time step of each run that has one. A gap, in the time or in the index, is refused."""
    roles = log.roles
    if roles.dt is not None:
        return [roles.dt]
    clock = roles.counter if roles.time is None else roles.time
    steps = []
    for k, rows in enumerate(roles.runs if clock is not None else ()):
        try:
            steps += [sample_interval(clock[rows])] if len(clock[rows]) > 1 else []
        except ValueError as error:
            run = f", run {roles.keys[k] if roles.keys else k}" if len(roles.runs) > 1 else ""
            if roles.firm:
                raise ValueError(f"{what}{run}: {error}") from None
            check.notify(f"the index of {what}{run} is not used as the time: {error}")
            return []
    return [] if roles.time is None else steps
