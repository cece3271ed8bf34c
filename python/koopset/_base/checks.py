"""Checks and converts arguments, once, at the door."""

import contextlib
import inspect
import math
import numbers
import os
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .memory import cpu_quota, tightest_limit

MAX_SIZE = 1024  # of an operator
_OURS = (str(Path(__file__).parents[1]) + os.sep, contextlib.__file__)  # as a caller sees it


class TooLargeError(ValueError, MemoryError):
    """A request whose result cannot fit in memory."""


def real_array(value: Any, name: str, *, finite: bool = True) -> np.ndarray:
    """``value`` as float64, without a copy where it already is."""
    if hasattr(value, "toarray"):
        size = math.prod(getattr(value, "shape", ()))
        fits_in_memory(size, f"{name}, as a dense array,", "give a smaller one")
        value = value.toarray()
    if np.ma.is_masked(value):
        value = np.ma.filled(value * 1.0, np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged; give rows of one length") from None
    if array.dtype.kind == "O" and value is not None:
        try:
            array = array.astype(complex)
        except (TypeError, ValueError, OverflowError):
            array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        found = f"values of type {array.dtype}" if array.ndim else repr(value)[:60]
        raise TypeError(f"{name} must be an array of real numbers, not {found}")
    if array.dtype.kind == "c":
        imaginary = np.abs(np.where(np.isnan(array.real), 0, array.imag)).max(initial=0)
        negligible = 1e4 * np.finfo(array.dtype).eps if array.itemsize > 8 else 1e-6
        if not imaginary <= negligible * np.abs(np.nan_to_num(array.real)).max(initial=0):
            raise ValueError(
                f"{name} is complex, with imaginary parts up to {imaginary:.3g}; express it in a "
                "real basis, for instance as [[Re, -Im], [Im, Re]]"
            )
        array = array.real
    if array.dtype != np.float64:  # such as a memory-mapped video
        fits_in_memory(array.size, f"{name}, in double precision,", "give a part of it")
    array = array.astype(np.float64, copy=False)
    if finite and not np.isfinite(array).all():
        index = tuple(map(int, np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]))
        kind = "NaN" if np.isnan(np.atleast_1d(array)[index]) else "an infinite value"
        raise ValueError(f"{name} has {kind} at index {index}; every entry must be finite")
    return array


def matrix(value: Any, name: str) -> np.ndarray:
    array = real_array(value, name)
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}; give at least one entry")
    if array.ndim != 2:
        raise ValueError(f"{name} must be a matrix, not an array of shape {array.shape}")
    return array


def square_matrix(value: Any, name: str) -> np.ndarray:
    array = real_array(value, name)
    if array.size and (array.ndim != 2 or array.shape[0] != array.shape[1]):
        raise ValueError(
            f"{name} must be a square matrix, not an array of shape {array.shape}; "
            "to start from trajectories, fit a model with koopset.edmd"
        )
    operator_size(len(matrix(array, name)), name)
    return array


def operator_size(size: int, name: str) -> None:
    if size > MAX_SIZE:
        raise ValueError(
            f"{name} has size {size}, above the limit of {MAX_SIZE}; "
            "use fewer observables, or project the data on its leading modes"
        )


def integer(value: Any, name: str, least: int = 1, most: int = 2**62) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not least <= value <= most:
        limit = f"at least {least}" if value < least else f"at most {most}"
        raise ValueError(f"{name} must be {limit}, not {value}")
    return int(value)


def number(value: Any, name: str, interval: str = "(-inf, inf)") -> float:
    """``value`` as a float within an interval written like "(0, 1]"."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}")
    x = float(value)
    low, high = map(float, interval[1:-1].split(","))
    above = x >= low if interval[0] == "[" else x > low
    below = x <= high if interval[-1] == "]" else x < high
    if not (above and below):
        sign = "is negative, but " if x < 0 <= low else ""
        raise ValueError(f"{name} {sign}must lie in {interval}, not {value}")
    return x


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(value: Any, name: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def settle(instance: Any, **fields: Any) -> None:
    """Give a frozen dataclass the checked values of its fields."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def seed(value: Any) -> int:
    """A 64-bit seed, from an integer, a NumPy generator or the operating system."""
    if value is None or isinstance(value, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(value).integers(2**63))
    return integer(value, "seed", 0, 2**64 - 1)


def thread_count(value: Any = None) -> int:
    if value is not None:
        return integer(value, "threads", 1, 1024)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(int(limit), 1024) if limit.isdecimal() else min(cores or 1, cpu_quota()))


def fits_in_memory(floats: int, what: str, way_out: str) -> None:
    if floats > 2**22 and 8 * floats > (limit := tightest_limit()).size:
        raise TooLargeError(
            f"{what} would take {8 * floats / 1e9:,.1f} GB of memory, but {limit.source} "
            f"{limit.size / 1e9:,.1f} GB; {way_out}"
        )


def optional(module: str, extra: str) -> Any:
    """Import a package that an extra of koopset provides."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs the package {module}; install it with: pip install "koopset[{extra}]"'
        ) from error


def notify(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
