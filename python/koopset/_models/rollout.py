"""The one rollout: every model of a stack, from every start."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks as check
from .._core import native
from .lifting import Lifting

if TYPE_CHECKING:
    from .model import KoopmanModel

_DIVERGED = 1e9  # times the size of the data, the start or the forcing
_SHORT_WORK = 2_000_000  # multiplications for which starting threads would not pay


@dataclass(frozen=True, eq=False)
class Noise:
    """A series of disturbances of the state, which each model enters at an offset of its own."""

    series: np.ndarray
    offsets: np.ndarray


def as_window(x0: Any, lifting: Lifting) -> np.ndarray:
    """A start as (delays + 1, states), oldest first."""
    x = check.real_array(x0, "x0")
    shape = (lifting.delays + 1, lifting.states)
    if x.shape != shape and not (x.ndim < 2 and 1 in shape and x.size == shape[0] * shape[1]):
        need = f"the last {shape[0]} states, oldest first, with shape {shape}"
        raise ValueError(
            f"x0 has shape {x.shape}, but this model starts from "
            + (need if lifting.delays else f"one state of shape ({shape[1]},)")
        )
    return x.reshape(shape)


def as_inputs(inputs: Any, steps: int, count: int, history: int = 0) -> np.ndarray:
    """Inputs as (history + steps, count). Rows to spare at the end are dropped."""
    rows = history + steps
    if count == 0:
        if inputs is not None and np.size(inputs):
            raise ValueError("inputs were given, but the model has none; fit it with inputs=")
        return np.empty((rows, 0))
    if inputs is None and steps:
        raise ValueError(
            f"this model has inputs; pass inputs of shape ({rows}, {count}), zeros if unforced"
        )
    u = check.real_array(np.zeros((rows, count)) if inputs is None else inputs, "inputs")
    if u.ndim == 1 and count == 1:
        u = u[:, None]
    if u.ndim != 2 or u.shape[1] != count or len(u) < rows:
        before = f", after {history} for the start's history" if history else ""
        raise ValueError(
            f"inputs has shape {u.shape}, but needs ({rows}, {count}): a row for each step{before}"
        )
    return u[:rows]


def forecast(
    model: "KoopmanModel",
    operators: np.ndarray,
    input_matrices: np.ndarray | None,
    x0: Any,
    steps: int,
    inputs: Any,
    **options: Any,
) -> np.ndarray:
    """Runs of a stack of matrices in a model's coordinates, from one start."""
    start = as_window(x0, model.lifting)[None]
    scale = model.statistics.scale if model.statistics else None
    return rollout(
        model.lifting, operators, input_matrices, start, steps, inputs, scale=scale, **options
    )[:, 0]


def rollout(
    lifting: Lifting,
    operators: np.ndarray,
    input_matrices: np.ndarray | None,
    starts: np.ndarray,
    steps: int,
    inputs: Any = None,
    *,
    relift: bool = True,
    scale: np.ndarray | None = None,
    limit: float | None = None,
    noise: Noise | None = None,
    every: int = 1,
) -> np.ndarray:
    """States of shape (models, starts, kept, states), and NaN once a run has diverged.

    ``starts`` is (starts, delays + 1, states). Every ``every``-th step is kept, counting back from
    the last. A run diverges past ``limit``, by default far beyond the data's ``scale``.
    """
    steps = check.integer(steps, "steps", 0)
    n, size, states = len(operators), lifting.size, lifting.states
    kept = steps // every + 1
    floats = n * len(starts) * kept * max(states, 0 if relift else size)
    check.fits_in_memory(floats, "these runs", "use fewer models or steps")
    b = np.empty((n, size, 0)) if input_matrices is None else input_matrices
    if lifting.forcing:
        u = as_inputs(inputs, steps, lifting.inputs, lifting.delays)
    else:
        u = as_inputs(inputs, steps, b.shape[2])
        if u.size and max(2, lifting.delays) <= len(inputs) - steps <= lifting.delays + 1:
            check.notify(
                f"inputs has {len(inputs) - steps} rows to spare, and row 0 drives the first "
                "step; if it begins with the history of x0, leave those rows out"
            )
    windows = starts[:, ::-1].reshape(len(starts), -1)
    limits = np.full(states, limit) if limit else _limits(starts, scale, b, u)

    if relift and not lifting.reduces:
        core, start = _relifting(lifting, u, b.shape[2]), windows
        rows = [lifting.decoder @ operators, lifting.decoder @ b]
        if lifting.program is None:
            rows.insert(1, np.broadcast_to(lifting.offset[:, None], (n, states, 1)))
        spill = np.eye(states) if noise else None
    else:
        core, start = _linear(lifting, u, b.shape[2]), lifting.of_windows(windows)
        if not np.isfinite(start).all():
            raise ValueError("the observables are NaN or infinite at x0; start elsewhere")
        rows = [operators, b]
        spill = np.linalg.pinv(lifting.decoder).T if noise else None
    lifted = start is not windows
    direct = not lifted or (
        np.array_equal(lifting.decoder, np.eye(size)[:states]) and not lifting.offset.any()
    )
    bounds = np.full(rows[0].shape[1], 1e300)
    if direct:
        bounds[:states] = limits

    models = np.concatenate(rows, axis=2)
    short = models.size * len(starts) * steps < _SHORT_WORK
    runs = core.rollout(
        models.reshape(n, models.shape[1] * models.shape[2]),
        start,
        np.empty((steps, 0)) if lifting.forcing else u,
        noise.series @ spill if noise else np.empty((0, 0)),
        noise.offsets if noise else np.arange(0),
        bounds,
        steps % every,
        every,
        states if direct else size,
        0 if short else check.thread_count() if lifting.program or lifted else 1,
    )
    if not direct:
        with np.errstate(over="ignore", invalid="ignore"):
            runs = runs @ lifting.decoder.T + lifting.offset
        lost = ~(np.abs(runs) <= limits).all(axis=-1)
        runs[np.logical_or.accumulate(lost, axis=-1)] = np.nan
        if steps % every == 0:  # the start itself, and not its projection
            runs[:, :, 0] = starts[:, -1]
    return runs


def _limits(
    starts: np.ndarray, scale: np.ndarray | None, b: np.ndarray, u: np.ndarray
) -> np.ndarray:
    sizes = np.abs(starts).max(axis=(0, 1))
    if scale is not None and scale.all():
        sizes = np.maximum(sizes, scale)
    else:
        forced = float(np.abs(b).max(initial=0)) * float(np.abs(u).max(initial=0))
        sizes[:] = max(sizes.max(), forced, 0 if scale is None else scale.max()) or 1
    return np.minimum(sizes, 1e290) * _DIVERGED


def _forced(lifting: Lifting, windows: np.ndarray, u: np.ndarray, step: int) -> np.ndarray:
    """What B multiplies, for a model that lifts its inputs."""
    assert lifting.forcing is not None
    recent = np.tile(u[step : step + lifting.delays + 1][::-1].ravel(), (len(windows), 1))
    return lifting.forcing(np.hstack([windows, recent]).T).T


def _relifting(lifting: Lifting, u: np.ndarray, drives: int) -> Any:
    window = lifting.states * (lifting.delays + 1)
    if lifting.program is not None:
        return native.program_lifting(window, *lifting.program)

    def lift(windows: np.ndarray, step: int) -> np.ndarray:
        parts = [lifting.of_windows(windows), np.ones((len(windows), 1))]
        return np.hstack([*parts, _forced(lifting, windows, u, step)] if lifting.forcing else parts)

    return native.python_lifting(window, lifting.size + 1 + drives * bool(lifting.forcing), lift)


def _linear(lifting: Lifting, u: np.ndarray, drives: int) -> Any:
    if lifting.forcing:
        raise ValueError(
            "this model lifts its inputs together with its state, so it needs relift=True"
        )
    return native.program_lifting(lifting.size, [], np.arange(lifting.size))
