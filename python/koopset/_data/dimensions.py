"""What the named dimensions of an xarray object hold."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from .._io import is_run_name, is_time_name
from .frames import is_instance, names_of

_CHANNELS = re.compile(
    r"(channel|state|input|variable|feature|sensor|component|column|point|pixel)s?"
    r"|[xyz]|lat(itude)?|lon(gitude)?|space",
    re.I,
)


class Arranged(NamedTuple):
    values: np.ndarray  # ([runs], [time], channels)
    names: tuple[str, ...]
    runs: Any  # the pandas index of each axis, or None
    time: Any


def _is_time(array: Any, dim: Any) -> bool:
    dated = dim in array.coords and array[dim].dtype.kind in "mM"
    return dated or dim in ("step", "steps") or is_time_name(dim)


def _roles(array: Any, single: bool) -> tuple[list[Any], list[Any], list[Any]]:
    """The dimensions of runs, time and channels. Unknown ones count as in a plain array."""
    time = [dim for dim in array.dims if _is_time(array, dim)][:1]
    runs = [dim for dim in array.dims if dim not in time and is_run_name(dim)]
    rest = [dim for dim in array.dims if dim not in time + runs]
    channels = [dim for dim in rest if _CHANNELS.fullmatch(str(dim))]
    channels = channels or [dim for dim in rest if names_of(array.indexes.get(dim, ()))][-1:]
    rest = [dim for dim in rest if dim not in channels]
    if not time and rest and (channels or len(rest) > 1 or not single):
        time = [rest.pop(-1 if channels or len(rest) == 1 else -2)]
    if not time and not single and channels:
        time = [channels.pop(0)]
    between = array.ndim == 3 and time == [array.dims[1]]
    if not runs and len(rest) + len(channels) == 2 and rest and (channels or between):
        runs = [rest.pop(0)]
    return runs, time, [dim for dim in array.dims if dim not in runs + time]


def arrange(value: Any, *, single: bool = False) -> Arranged:
    """With ``single``, a lone dimension of unknown name holds channels and not time."""
    if is_instance(value, "xarray", "Dataset"):
        variables = list(value.data_vars.values())
        value = variables[0] if len(variables) == 1 else value.to_array("variable")
    runs, time, channels = _roles(value, single)
    shape = [math.prod(value.sizes[dim] for dim in dims) for dims in (runs, time) if dims]
    width = math.prod(value.sizes[dim] for dim in channels)
    values = value.transpose(*runs, *time, *channels).to_numpy().reshape(*shape, width)
    run_labels, stamps, labels = (
        value.indexes.get(dims[0]) if len(dims) == 1 else None for dims in (runs, time, channels)
    )
    if not channels:
        labels = [value.name]
    return Arranged(values, () if labels is None else names_of(labels), run_labels, stamps)
