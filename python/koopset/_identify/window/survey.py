"""What one long linear fit says of a log: its dead times, and whether it ran under feedback."""

from dataclasses import dataclass

import numpy as np

from ..._core import native
from ..log import Log
from .greedy import Projector
from .structure import Structure

_FLOOR = 1e-10  # a mean square that rounding could explain


@dataclass(frozen=True)
class Survey:
    first_lags: tuple[int, ...]  # of each input, the newest that matters; −1 is feedthrough
    feedback: bool = False  # the inputs follow the past states
    unstable: bool = False  # the plant runs away without that


def survey(log: Log, delays: int, reach: int, feedthrough: bool) -> Survey:
    """From ``delays`` lags of the state, and those of the inputs up to ``reach``."""
    if not log.inputs:
        return Survey((0,) * log.inputs)
    span = range(-feedthrough, reach + 1)
    structure = Structure(log.states, delays, (span,) * log.inputs)
    stretches, size = log.stretches(structure.depth), structure.size
    rows = stretches.steps
    moments = structure.regressors.moments(
        log.values, stretches.starts, stretches.lengths, log.states
    )
    moments /= rows
    lags, columns = np.array([*structure.taps, (0, -1)]).T
    targets, spare = np.arange(size, len(moments)), max(rows - size, 1)

    def residuals(order: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The mean square that is left after each column in turn."""
        projector = Projector(moments[np.ix_(order, order)], moments[np.ix_(order, targets)])
        gains = np.cumsum([projector.take(k) for k in range(len(order))])
        return np.maximum(moments[targets, targets].sum() - gains, 0) + _FLOOR

    first = []
    for column in range(log.states, log.states + log.inputs):
        order = np.r_[np.flatnonzero(columns != column), np.flatnonzero(columns == column)[::-1]]
        left = residuals(order, targets)[::-1][: len(span) + 1]  # without the newest 0, 1, … lags
        # A lag is dropped where it explains less than a few times what chance would.
        dropped = int(np.argmin(spare * left / left[0] - 3 * np.arange(len(left))))
        first.append(span[dropped] if dropped < len(span) else 0)
    if not feedthrough:
        return Survey(tuple(first))

    past, measured = lags >= 0, (columns >= 0) & (columns < log.states)
    order = np.r_[np.flatnonzero(past & ~measured), np.flatnonzero(measured)]
    left = residuals(order, np.flatnonzero(~past))
    ratio = left[-1 - measured.sum()] / left[-1]
    feedback = ratio > 1.1 and spare * (ratio - 1) > 5 * measured.sum() + 20
    causal = np.flatnonzero(past)
    theta = native.solve_normal(moments[np.ix_(causal, causal)], moments[np.ix_(targets, causal)])
    companion = np.eye(measured.sum(), k=-log.states)
    companion[: log.states] = theta[:, : len(companion)]
    unstable = (np.linalg.eigvals(companion).real > 1.003).any()
    return Survey(tuple(first), bool(feedback), bool(unstable))
