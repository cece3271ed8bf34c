"""What a log lacks: the rest before a step test, and lost readings for a first estimate."""

from dataclasses import replace

import numpy as np

from .._core import native
from .._models.regression.log import Log

_RIDGES = np.array([1e-6, 1e-4, 1e-2])
_FILTERS, _POLES = 30, (0.4, 0.7, 0.9)  # of the Laguerre banks that help to fill gaps
REST = 50  # rows, at least, that a step test is taken to have rested for
_QUIET = 0.1  # a channel's standard deviation at rest, over its range
_MOST_SWINGS = 3  # of an input, for it to count as a step test


def is_step_test(log: Log) -> bool:
    """Whether some input only steps between two levels, a few times at most.

    Such a run starts at rest. Its few steps are all that it says of that input, so none of them
    can be spent on a window of history, or held out.
    """
    ends = np.cumsum(log.lengths)[:-1]
    for column in log.states + np.flatnonzero(log.moves[log.states :]):
        place = (log.values[:, column] - log.low[column]) / (log.high - log.low)[column]
        at_a_level = np.flatnonzero(np.abs(place - 0.5) > 0.3)
        within_a_run = np.diff(np.searchsorted(ends, at_a_level, side="right")) == 0
        swings = np.diff(place[at_a_level] > 0.5) & within_a_run
        if len(at_a_level) > 0.9 * len(place) and 0 < swings.sum() <= _MOST_SWINGS:
            return True
    return False


def at_rest_before(log: Log, rows: int) -> Log:
    """With so many rows of rest before each run that is quiet until its inputs first move.

    Without them, a free initial state could take the credit for the answer to an early step.
    """
    parts, reach = [], _QUIET * (log.high - log.low)
    for run in np.split(log.values, np.cumsum(log.lengths)[:-1]):
        moved = (np.abs(run - run[0]) > reach / 2)[:, log.states :].any(axis=1)
        before = np.ma.masked_invalid(run[: moved.argmax() or None])
        rest = before.mean(axis=0).filled(np.nan)
        quiet = np.isfinite(rest).all() and (before.std(axis=0) <= reach).all()
        parts.append(np.vstack([np.tile(rest, (rows if quiet else 0, 1)), run]))
    return replace(log, values=np.vstack(parts), lengths=np.array(list(map(len, parts))))


def filled(log: Log) -> Log:
    """A lost reading is what the other channels explain of it, plus the rest, interpolated."""
    lost = np.isnan(log.values)
    if not lost.any():
        return log
    values, time = log.values.copy(), np.arange(len(log.values))
    for channel in np.flatnonzero(lost.any(axis=0)).tolist():
        read = np.flatnonzero(~lost[:, channel])
        readings = values[read, channel]
        explained = _explained(log, channel, read)
        rest = np.interp(time, read, readings - explained[read])
        values[:, channel] = explained + rest
    return replace(log, values=values)


def _explained(log: Log, channel: int, read: np.ndarray) -> np.ndarray:
    """By a bank of the channels that have no gaps, with the pole and ridge that forecast best."""
    readings, sources = (
        log.values[read, channel],
        log.values[:, np.isfinite(log.values).all(axis=0)],
    )
    best, least = np.zeros(len(log.values)), 0.5 * np.mean(np.diff(readings) ** 2)
    filters = min(_FILTERS, len(read) // (2 * sources.shape[1])) if sources.size else 0
    for pole in _POLES if filters else ():
        bank = native.laguerre_states(sources - sources[0], pole, filters)
        # Changes from one reading to the next are free of offsets and drifts.
        left, sizes, right = np.linalg.svd(np.diff(bank[read], axis=0), full_matrices=False)
        along = np.diff(readings) @ left
        for ridge in sizes[0] ** 2 * _RIDGES + 1e-300:
            shares = sizes**2 / (sizes**2 + ridge)
            errors = np.diff(readings) - left @ (shares * along)
            # Generalised cross-validation
            if (score := np.mean(errors**2) / (1 - shares.sum() / len(left)) ** 2) < least:
                best, least = bank @ (sizes / (sizes**2 + ridge) * along @ right), score
    return best
