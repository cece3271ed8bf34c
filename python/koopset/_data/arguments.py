"""The arguments for states and inputs, as logs that have the same columns."""

from collections.abc import Mapping
from typing import Any

from .._io import Table
from .labels import Names, are_default, find, listing
from .layout import split
from .logs import Log, intervals, read_log, table_log


def _column_names(inputs: Any) -> Names:
    """``inputs`` if it names columns, and does not hold values."""
    if isinstance(inputs, str):
        return (inputs,)
    listed = isinstance(inputs, list | tuple) or getattr(inputs, "inferred_type", "") == "string"
    return tuple(inputs) if listed and all(isinstance(item, str) for item in inputs) else ()


def read_arguments(
    trajectories: Any, inputs: Any, name: str, order: tuple[Names, Names]
) -> tuple[list[Log], list[Log] | None]:
    """The states and the inputs, from two arguments or from the columns of one."""
    parts = split(trajectories, name)
    if not parts:
        raise ValueError(f"{name} is empty; give at least one run")
    chosen = _column_names(inputs)
    states = [read_log(part, name, (*order[0], *order[1], *chosen)) for part in parts]
    own = [
        table_log(p, inputs=True) for p in parts if isinstance(p, Table) and p.inputs is not None
    ]
    if inputs is None and own:
        return states, own
    if inputs is None and order[1] and None not in find(states[0].names, order[1]):
        chosen = order[1]
    if chosen:
        drives = [log.pick(log.locate(chosen, name)) for log in states]
        return [log.without(log.locate(chosen, name), order[0]) for log in states], drives
    if inputs is None:
        return states, None

    keyed = isinstance(inputs, Mapping) and isinstance(trajectories, Mapping) and len(parts) > 1
    if keyed and inputs.keys() == trajectories.keys():
        inputs = [inputs[key] for key in trajectories]
    itemwise = isinstance(inputs, list | tuple) and len(inputs) == len(parts)
    count = len(parts) if itemwise else sum(len(log.roles.runs) for log in states)
    items = split(inputs, "inputs", count)
    if len(items) != len(states):
        return states, [read_log(item, "inputs", order[1]) for item in items]
    drives = [read_log(u, "inputs", order[1], x) for u, x in zip(items, states, strict=True)]
    if not order[0] or are_default(order[0]):
        states = [x.apart_from(u, name) for x, u in zip(states, drives, strict=True)]
    return states, drives


def with_columns(logs: list[Log], wanted: Names, name: str) -> tuple[list[Log], Names]:
    """Every run with the model's columns, or else with those of the first named run."""
    if wanted:
        logs = [log.sorted(wanted, name) for log in logs]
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
    return [log.sorted(names, f"a run in {name}") for log in logs], names


def common_interval(logs: list[Log], name: str) -> float | None:
    steps = [step for log in logs for step in intervals(log, name)]
    if steps and max(steps) > 1.01 * min(steps):
        raise ValueError(
            f"the runs in {name} have time steps from {min(steps):.6g} to {max(steps):.6g}; "
            "resample them to one"
        )
    return steps[0] if steps else None
