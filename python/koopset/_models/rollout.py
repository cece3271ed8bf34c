"""The one rollout: every model of a stack, from every start."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import checks as check
from .._core import native
from .lifting import Lifting
from .starts import Starts, as_starts, lifted, windows

if TYPE_CHECKING:
    from .model import KoopmanModel

_DIVERGED = 1e9  # times the size of the data, the start or the forcing
_SHORT_WORK = 2_000_000  # multiplications for which starting threads would not pay


@dataclass(frozen=True, eq=False)
class Noise:
    """A series of disturbances of the state, which each model enters at an offset of its own."""

    series: np.ndarray
    offsets: np.ndarray


def forecast(
    model: "KoopmanModel",
    operators: np.ndarray,
    input_matrices: np.ndarray | None,
    x0: Any,
    steps: int,
    inputs: Any,
    *,
    past_inputs: Any = None,
    **options: Any,
) -> np.ndarray:
    """The full states of a stack of matrices in a model's coordinates, from a user's one start."""
    starts = as_starts(model, x0, steps, inputs, past_inputs)
    floats = len(operators) * (starts.steps + 1) * model.n_states
    check.fits_in_memory(floats, "these runs", "use fewer models or steps")
    runs = rollout(model, starts, operators, input_matrices, **options)[:, 0]
    if model.reduction:
        runs = model.reduction.decode(runs)
        runs[:, 0] = starts.present
    return runs


def rollout(
    model: "KoopmanModel",
    starts: Starts,
    operators: np.ndarray | None = None,
    input_matrices: np.ndarray | None = None,
    *,
    relift: bool = True,
    limit: float | None = None,
    noise: Noise | None = None,
    every: int = 1,
    threads: int | None = None,
) -> np.ndarray:
    """States of shape (models, starts, kept, states), and NaN once a run has diverged.

    The matrices are by default the model's own. Under a rank, the states are its components. Every
    ``every``-th step is kept, counting back from the last. A run diverges past ``limit``, by
    default far beyond the data.
    """
    lifting, steps = model.lifting, starts.steps
    if operators is None:
        operators = model.operator[None]
        input_matrices = None if model.input_matrix is None else model.input_matrix[None]
    n, size, states = len(operators), lifting.size, lifting.states
    floats = n * len(starts) * (steps // every + 1) * max(states, 0 if relift else size)
    check.fits_in_memory(floats, "these runs", "use fewer models or steps")
    b = np.empty((n, size, 0)) if input_matrices is None else input_matrices
    u = starts.inputs[:1] if starts.inputs.strides[0] == 0 else starts.inputs
    scale = model.statistics.scale if model.statistics else None
    limits = np.full(states, limit) if limit else _limits(starts.states, scale, b, u)

    drives, stored = u[:, lifting.stored :], lifting.stored
    linear = lifting.reduces or not (relift or _only_shifts(lifting, operators, b))
    if linear:
        core, start = _linear(lifting), lifted(model, starts)
        stored = 0
        rows = [operators, b]
        spill = np.linalg.pinv(lifting.decoder).T if noise else None
    else:
        core, start = _relifting(lifting, b.shape[2]), windows(model, starts)
        rows = [lifting.decoder @ operators, lifting.decoder @ b]
        if lifting.program is None:
            rows.insert(1, np.broadcast_to(lifting.offset[:, None], (n, states, 1)))
        if lifting.forcing:  # the window holds the inputs to lift, and a drive only refills it
            stored = lifting.delays + 1
            u = np.pad(starts.inputs, ((0, 0), (0, 1), (0, 0)))
            start = np.hstack([start, u[:, stored - 1 :: -1].reshape(len(u), -1)])
            drives = u[:, stored:]
            rows.append(np.zeros((n, states, lifting.inputs)))
        spill = np.eye(states) if noise else None
    direct = not linear or (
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
        drives,
        noise.series @ spill if noise else np.empty((0, 0)),
        noise.offsets if noise else np.arange(0),
        bounds,
        steps % every,
        every,
        states if direct else size,
        stored * lifting.inputs,
        0 if short else check.thread_count(threads) if lifting.program or linear else 1,
    )
    if not direct:
        with np.errstate(over="ignore", invalid="ignore"):
            runs = runs @ lifting.decoder.T + lifting.offset
        lost = ~(np.abs(runs) <= limits).all(axis=-1)
        runs[np.logical_or.accumulate(lost, axis=-1)] = np.nan
        if steps % every == 0:  # the start itself, and not its projection
            runs[:, :, 0] = starts.states[:, -1]
    return runs


def _only_shifts(lifting: Lifting, operators: np.ndarray, b: np.ndarray) -> bool:
    """Whether all rows but the state's are plain delays, which a linear rollout can then skip."""
    copies = lifting.copies
    if not lifting.delays or len(copies) != lifting.size - lifting.states:
        return False
    rows = list(copies)
    shifts = np.eye(lifting.size + b.shape[2])[list(copies.values())]
    return (
        np.array_equal(lifting.decoder, np.eye(lifting.states, lifting.size))
        and bool((operators[:, rows] == shifts[:, : lifting.size]).all())
        and bool((b[:, rows] == shifts[:, lifting.size :]).all())
    )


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


def _relifting(lifting: Lifting, drives: int) -> Any:
    window, forcing = lifting.window, lifting.forcing
    if lifting.program is not None:
        return native.program_lifting(window, *lifting.program)

    def lift(rows: np.ndarray) -> np.ndarray:
        parts = [lifting.of_windows(rows[:, :window]), np.ones((len(rows), 1))]
        return np.hstack([*parts, forcing(rows.T).T] if forcing else parts)

    if forcing:
        recent = (lifting.delays + 1) * lifting.inputs
        return native.python_lifting(window + recent, lifting.size + 1 + drives, lift)
    return native.python_lifting(window, lifting.size + 1, lift)


def _linear(lifting: Lifting) -> Any:
    if lifting.forcing:
        raise ValueError(
            "this model lifts its inputs together with its state, so it needs relift=True"
        )
    return native.program_lifting(lifting.size, [], np.arange(lifting.size))
