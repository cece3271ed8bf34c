"""Measured data in any accepted form, as a list of gap-free runs."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._tables import Table, sample_interval

_SCAN_ROWS = 2**16


@dataclass(frozen=True, eq=False)
class Run:
    states: np.ndarray  # (T, states)
    inputs: np.ndarray  # (T or T − 1, inputs): row t drives the step from t to t + 1


@dataclass(frozen=True, eq=False)
class Data:
    runs: list[Run]
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def windows(self, length: int, most: int) -> list[Run]:
        """Up to ``most`` stretches of ``length`` states, evenly spread over the data."""
        ends = np.cumsum([max(0, len(run.states) - length + 1) for run in self.runs])
        picks = np.linspace(0, ends[-1] - 1, min(most, ends[-1])).round().astype(np.int64)
        windows = []
        for pick, k in zip(picks, np.searchsorted(ends, picks, side="right"), strict=True):
            run, start = self.runs[k], pick - (ends[k - 1] if k else 0)
            stop = start + length
            windows.append(Run(run.states[start:stop], run.inputs[start:stop]))
        return windows


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _parts(value: Any, name: str, count: int | None = None) -> list[Any]:
    """The runs in an argument, of which there are ``count`` if that is known."""
    if isinstance(value, Table) or _is_pandas(value):
        return [value]
    if (
        isinstance(value, list | tuple)
        and value
        and np.ndim(value[0]) + isinstance(value[0], Table)
    ):
        if isinstance(value[0], Table) or np.ndim(value[0]) > 1:
            return list(value)
        # Flat items are runs of one channel, unless they look like the rows of one run.
        lengths = {np.size(item) for item in value}
        if len(value) == count or (count is None and max(lengths) > len(value)):
            return list(value)
        if len(lengths) > 1 and min(lengths) > 1:
            return list(value)
    array = check.real_array(value, name, finite=False)
    several = array.ndim == 3 or (array.ndim == 2 and len(array) == count != 1)
    return list(array) if several else [array]


def _names(part: Any) -> tuple[str, ...]:
    labels = list(getattr(part, "columns", [getattr(part, "name", None)]))
    return tuple(labels) if all(isinstance(label, str) for label in labels) else ()


def _columns(part: Any, name: str, names: tuple[str, ...]) -> np.ndarray:
    if _is_pandas(part):
        if part.ndim == 2 and _names(part) != names and sorted(_names(part)) == sorted(names):
            part = part[list(names)]
        for label, kind in part.dtypes.items() if part.ndim == 2 else [(part.name, part.dtype)]:
            if kind.kind not in "biufc":
                raise TypeError(
                    f"column {label!r} of {name} holds {kind}, not numbers; drop it, or make it "
                    "the index if it is the time"
                )
        part = part.to_numpy(na_value=np.nan, dtype=None if np.iscomplexobj(part) else float)
    array = check.real_array(part, name, finite=False)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"a run in {name} has shape {array.shape}; it must be (T,) or (T, channels), not empty"
        )
    return array.reshape(len(array), -1)


def _interval(part: Any) -> float | None:
    """The step of a table's time, where it has one."""
    if isinstance(part, Table):
        return part.dt
    if not _is_pandas(part) or len(part) < 2:
        return None
    dates = part.index.inferred_type in ("datetime64", "timedelta64", "period", "date", "datetime")
    if not dates and part.index.dtype.kind not in "iuf":
        return None
    step = sample_interval(part.index)
    return step if dates or part.index.dtype.kind == "f" else None


def _gaps(run: Run, name: str) -> np.ndarray:
    """The rows whose state or input is missing."""
    rows = [np.arange(0)]
    for array in (run.states, run.inputs):
        for start in range(0, len(array), _SCAN_ROWS):
            block = array[start : start + _SCAN_ROWS]
            if not np.isfinite(block).all():
                if np.isinf(block).any():
                    row = start + np.isinf(block).any(axis=1).argmax()
                    raise ValueError(
                        f"{name} has an infinite value in row {row}; mend it, or mark it as NaN"
                    )
                rows.append(start + np.flatnonzero(np.isnan(block).any(axis=1)))
    return np.unique(np.concatenate(rows))


def _split(run: Run, gaps: np.ndarray) -> Iterator[Run]:
    for start, stop in zip([0, *(gaps + 1)], [*gaps, len(run.states)], strict=True):
        if stop > start:
            yield Run(run.states[start:stop], run.inputs[start:stop])


def _refuse_transposed(states: list[np.ndarray], name: str) -> None:
    rows, width = max(map(len, states)), states[0].shape[1]
    if width > rows and (width > check.MAX_SIZE or sum(map(len, states)) < 3 * width):
        raise ValueError(
            f"{name} has {rows} rows and {width} columns, which looks transposed; time runs along "
            "rows, so pass its transpose"
        )


def _paired(states: np.ndarray, inputs: np.ndarray) -> Run:
    if len(inputs) not in (len(states), len(states) - 1):
        hint = ", and looks transposed" if abs(inputs.shape[1] - len(states)) <= 1 else ""
        raise ValueError(
            f"inputs has shape {inputs.shape} for a run of {len(states)} states{hint}; "
            "give it a row for each state, or one fewer"
        )
    unused = len(inputs) == len(states) and not np.isfinite(inputs[-1]).all()
    return Run(states, inputs[:-1] if unused else inputs)


def as_data(
    trajectories: Any, inputs: Any, name: str, order: tuple[tuple[str, ...], ...] = ((), ())
) -> Data:
    """``order`` gives the state and input names to sort named columns by."""
    parts = _parts(trajectories, name)
    if not parts:
        raise ValueError(f"{name} is empty; give at least one run")
    steps = [step for step in map(_interval, parts) if step is not None]
    if steps and max(steps) > 1.01 * min(steps):
        raise ValueError(
            f"the runs in {name} have time steps from {min(steps):.6g} to {max(steps):.6g}; "
            "resample them to one"
        )
    drives = None if inputs is None else _parts(inputs, "inputs", len(parts))
    if all(isinstance(part, Table) for part in parts):
        state_names, input_names = parts[0].state_names, parts[0].input_names
        if drives is None and any(part.inputs is not None for part in parts):
            drives = [
                _sorted(part.inputs, part.input_names, order[1] or input_names) for part in parts
            ]
        parts = [_sorted(part.states, part.state_names, order[0] or state_names) for part in parts]
    else:
        state_names, input_names = _names(parts[0]), _names(drives[0]) if drives else ()

    states = [_columns(part, name, order[0] or state_names) for part in parts]
    _refuse_transposed(states, name)
    if drives is None:
        forces = [np.empty((len(x), 0)) for x in states]
    elif len(drives) != len(states):
        raise ValueError(f"inputs has {len(drives)} runs, but {name} has {len(states)}")
    else:
        forces = [_columns(part, "inputs", order[1] or input_names) for part in drives]
    whole = [_paired(x, u) for x, u in zip(states, forces, strict=True)]
    for label, arrays in ((name, states), ("inputs", forces)):
        if len(widths := {array.shape[1] for array in arrays}) > 1:
            raise ValueError(
                f"the runs in {label} differ in their number of columns, {sorted(widths)}; time "
                "runs along rows, so check that none is transposed"
            )

    gaps = [_gaps(run, name) for run in whole]
    runs = [piece for run, rows in zip(whole, gaps, strict=True) for piece in _split(run, rows)]
    if not runs:
        raise ValueError(f"every row of {name} holds a NaN; drop the columns that are empty")
    if missing := sum(map(len, gaps)):
        check.notify(f"skipped {missing} rows of {name} that hold NaN, and split the runs there")
    return Data(runs, steps[0] if steps else None, state_names, input_names)


def _sorted(values: Any, names: tuple[str, ...], wanted: tuple[str, ...]) -> Any:
    """A table's columns in the wanted order, if it has the same names in another."""
    have, want = [name.casefold() for name in names], [name.casefold() for name in wanted]
    if have != want and sorted(have) == sorted(want):
        return values[:, [have.index(name) for name in want]]
    return values
