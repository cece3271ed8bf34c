"""Learning what another library's objects are, without importing it.

Models are known by their classes, and functions by trying them on fixed rows. The libraries keep
no data, so the rows cover what data may be: small and large, of either sign.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._models.lifting import Lifting
from .._models.stages import Function, Products, call_on_rows
from .._models.statistics import Fit

_STEP = 2.0**30  # so long that an offset does not round a small slope away
_SIZES = (1e-3, 0.1, 1.0, 3.0, 10.0, 30.0, 1e2, 3e2, 1e3, 1e4, 1e6, 1e9)
_ROWS = 8  # of each size


def class_names(source: Any, library: str) -> list[str]:
    """The classes of ``source`` that ``library`` defines, most derived first."""
    return [
        c.__name__ for c in type(source).__mro__ if f"{c.__module__}.".startswith(f"{library}.")
    ]


def exact_class(source: Any, library: str) -> str:
    """The name of the class if it is the library's own. A user's subclass may do anything."""
    return type(source).__name__ if type(source).__module__.split(".")[0] == library else ""


def unfitted(source: Any) -> ValueError:
    return ValueError(f"nominal is an unfitted {type(source).__name__}; call its fit method first")


def trial_blocks(channels: int, rows: int = _ROWS) -> list[np.ndarray]:
    """The same rows at every call. Logarithms, roots and arcsines are defined on the first."""
    random = np.random.default_rng(0)
    blocks = [random.uniform(0.1, 0.9, (rows, channels))]
    for size in _SIZES:
        signs = random.choice([-1, 1], (rows, channels))
        signs[:2], signs[2] = 1, -1
        blocks.append(size * signs * random.uniform(0.3, 1, (rows, channels)))
    return blocks


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or None for arguments outside the function's domain."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(*arguments)
    except Exception:  # a user's code may reject rows in any way
        return None


def tried(function: Any, blocks: list[np.ndarray]) -> list[np.ndarray] | None:
    """The rows that ``function`` accepts, and its results, which may be NaN."""
    pairs = []
    for block in blocks:
        for rows in (block, block[:2]):  # the first two are positive
            if (values := attempt(call_on_rows, function, rows)) is not None:
                pairs.append((rows, values))
                break
    if len({values.shape[1] for _, values in pairs}) != 1:
        return None
    return [np.vstack(side) for side in zip(*pairs, strict=True)]


def agree(values: np.ndarray, expected: np.ndarray) -> bool:
    """Whether two evaluations differ only by rounding, in small rows as in large."""
    size = np.abs(expected)
    room = 1e-6 * (size + np.median(size, axis=0)) + 1e-12 * np.minimum(size.max(axis=0), 1)
    return values.shape == expected.shape and bool((np.abs(values - expected) <= room).all())


def as_products(function: Callable[[np.ndarray], np.ndarray], channels: int) -> Products:
    """For monomials. At 2 in one channel and 1 in the others, each is 2 to its exponent."""
    exponents = np.log2(function(1 + np.eye(channels))).T.round().astype(np.int64)
    return Products(exponents, np.zeros(channels))


def as_function(function: Any, blocks: list[np.ndarray]) -> Function:
    """For anything else, with its results on those trial rows that it accepts."""
    found = tried(function, blocks)
    if found is None or not (usable := (np.abs(found[1]) < 1e100).all(axis=1)).any():
        raise ValueError(
            "nominal has observables that fail, or are NaN, on every trial state from -1e9 to 1e9, "
            "so its conversion cannot be verified; fit with koopset.edmd instead"
        )
    sample, probe = found[0][usable], found[1][usable]
    again = attempt(call_on_rows, function, sample[::-1])
    if again is None or not agree(again[::-1], probe):
        raise ValueError(
            "nominal has observables whose value at a state depends on the other rows or on "
            "chance, so its forecast cannot be reproduced; make each a function of one state"
        )
    return Function(function, np.arange(probe.shape[1]), False, sample, probe)


def affine_form(
    function: Callable[[np.ndarray], np.ndarray], blocks: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """M and c, if ``function`` maps each row x to M x + c."""
    trials = np.vstack(blocks)
    channels = trials.shape[1]
    values = attempt(function, np.vstack([trials, np.zeros(channels), _STEP * np.eye(channels)]))
    if values is None or not np.isfinite(values).all():  # it has a domain, which no affine map has
        return None
    found, offset = values[: len(trials)], values[len(trials)]
    matrix = (values[len(trials) + 1 :] - offset).T / _STEP
    sizes = np.abs(trials) @ np.abs(matrix.T) + np.abs(offset)
    agrees = np.abs(trials @ matrix.T + offset - found) <= 1e-10 * sizes
    return (matrix, offset) if agrees.all() else None


def fixed_rows(lifting: Lifting) -> np.ndarray:
    """The observables that are 1, or that repeat one of the step before up to its units."""
    length, size = lifting.delays + 2, lifting.size
    ones, seen = np.ones(size, dtype=bool), np.zeros((size, size), dtype=bool)
    refuted = np.zeros_like(seen)
    for block in trial_blocks(lifting.states * length, 2 * _ROWS):
        z = attempt(lifting, block.T.reshape(lifting.states, length, -1))
        if z is None:
            continue
        ones &= ((z == 1) | np.isnan(z)).all(axis=(1, 2))
        with np.errstate(all="ignore"):
            centred = z - z[:, :, :1]
            lengths = np.linalg.norm(centred, axis=2)
            moves = lengths > 1e-6 * np.abs(z).max(axis=2) + 1e-100
            directions = centred / np.where(moves, lengths, np.inf)[:, :, None]
            repeats = directions[:, 1] @ directions[:, 0].T > 1 - 1e-12
        tested = np.outer(moves[:, 1], moves[:, 0]) & np.isfinite(lengths).all(axis=1)
        seen |= tested & repeats
        refuted |= tested & ~repeats
    return (seen & ~refuted).any(axis=1) | ones


def unweighted(fixed: np.ndarray, states: int, drives: int = 0) -> Fit | None:
    """The fit of a model that has kept no data."""
    identity = np.eye(len(fixed) + drives)
    return Fit(fixed, identity, identity, np.zeros(states)) if fixed.any() else None
