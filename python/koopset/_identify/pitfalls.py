"""Warnings about data on which a fit would mislead."""

import numpy as np

from .._base import checks as check
from .._data.runs import Data
from .._models.regression.log import Log
from .diagnosis import ExcitationError

_MOST_RUNS, _MOST_SUSPECTS, _SCAN_FLOATS = 256, 32, 2**16  # of the search for angles


def note_still(log: Log, data: Data) -> None:
    """Refuses a log in which no state or no input moves, and names any input that does not."""
    if not log.moves[: log.states].any():
        raise ValueError(
            "trajectories never moves: every state is constant, so there is nothing to fit"
        )
    names = data.input_names or tuple(f"u{k}" for k in range(log.inputs))
    still = [name for name, moves in zip(names, log.moves[log.states :], strict=True) if not moves]
    message = f"input {', '.join(still)} never moves, so its effect cannot be told from a constant"
    if still and len(still) == log.inputs:
        raise ExcitationError(
            f"{message}, and the log has no excitation; log a run in which it varies, or leave "
            "inputs out"
        )
    if still:
        check.notify(f"{message}, and the model gives it none; vary it, or leave it out")


def note_offset(regressors: np.ndarray, x: np.ndarray, inputs: np.ndarray) -> None:
    """For a fit with no constant, on sample steps whose last axis counts them."""
    channels, spare = np.vstack([x[:, -2], inputs[0]]), regressors.shape[1] - len(regressors) - 1
    channels = channels / (np.abs(channels).max(axis=1, keepdims=True) + 1e-300)
    spread = channels.std(axis=1)
    if spare < 10 or not ((np.abs(channels.mean(axis=1)) > 2 * spread) & (spread > 0)).any():
        return
    known, wanted = (
        (rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300)).T
        for rows in (regressors, np.vstack([x[:, -1], np.ones(x.shape[2])]))
    )
    left = wanted - known @ np.linalg.lstsq(known, wanted, rcond=1e-11)[0]
    errors, one = left[:, :-1], left[:, -1]
    if one @ one < 1e-18 * len(one):  # some observable or input already is a constant
        return
    # An F test of the constant, five standard deviations out.
    squares, gains = (errors**2).sum(axis=0), (one @ errors) ** 2 / (one @ one)
    if ((spare * gains > 25 * (squares - gains)) & (squares > 1e-20 * len(one))).any():
        check.notify(
            "the data lies far from the origin, and a model with an offset fits it better than "
            "this one through the origin; add a constant with observables=Polynomial(1) or "
            "Delays(n), use koopset.fit, or subtract the operating point"
        )


def note_wrapping(data: Data) -> bool:
    """Warns of each state that jumps from one end of its range to the other, as an angle does."""
    blocks = [  # views, since the data may fill the memory
        run.states[k : k + rows + 1]
        for run in data.runs[:: len(data.runs) // _MOST_RUNS + 1]
        for rows in [_SCAN_FLOATS // run.states.shape[1] + 4]
        for k in range(0, len(run.states) - 1, rows)
    ]
    if not blocks:
        return False
    low = np.min([x.min(axis=0) for x in blocks], axis=0)
    width = np.max([x.max(axis=0) for x in blocks], axis=0) - low
    jump = np.max([np.abs(np.diff(x, axis=0)).max(axis=0) for x in blocks], axis=0)
    suspects = np.flatnonzero(jump > 0.7 * width)[:_MOST_SUSPECTS]
    found = [k for k in suspects if _wraps([x[:, k] for x in blocks], low[k], width[k])]
    for k in found:
        check.notify(
            f"state {data.state_names[k] if data.state_names else f'x{k}'} jumps across its whole "
            "range, like an angle that wraps, and the jumps would be fitted as dynamics; unwrap "
            "it with numpy.unwrap(angle, period=...), or replace it with its sine and cosine"
        )
    return bool(found)


def _wraps(blocks: list[np.ndarray], low: float, width: float) -> bool:
    steps = jumps = seamless = 0
    visited = np.zeros(9, dtype=bool)
    for block in blocks:
        x = (block - low) / width
        change = np.diff(x)
        if (np.abs(np.abs(change) - 0.5) < 0.1).any():
            return False  # noise, or a fast signal, takes steps of every size
        at = np.flatnonzero(np.abs(change) > 0.5)
        before, after = change.take([at - 1, at + 1], mode="clip")
        onward = (before * change[at] < 0) & (np.abs(before - after) < np.abs(before + after) / 3)
        steps, jumps, seamless = steps + len(change), jumps + len(at), seamless + onward.sum()
        visited[(8 * x).astype(int)] = True
    if jumps > 0.4 * steps or steps < 10:
        return False
    # Its range is a turn, in radians or degrees, from 0 or about it. In other units it must sweep
    # its range, and keep its speed across the jump.
    turn = any(0.9 * period < width <= 1.001 * period for period in (2 * np.pi, 360))
    return bool(
        (turn and -0.57 <= low / width <= 0.1) or (visited[:8].all() and seamless > jumps / 2)
    )
