"""Which rows of the logs fit the model, which size the set, and which test it."""

from itertools import pairwise

import numpy as np

from .._data import Table, rows_of

_MANY_RUNS = 3
Parts = list[tuple[str, Table]]  # each stretch of the logs in order, with its use


def _in_order(runs: list[Table], shares: dict[str, float]) -> Parts:
    """The runs end to end, cut at the shares."""
    ends = np.cumsum([0, *(len(run.states) for run in runs)])
    edges = np.rint(ends[-1] * np.cumsum([0, *shares.values()])).astype(int)
    return [
        (use, rows_of(run, max(first, start) - start, min(last, stop) - start))
        for run, (start, stop) in zip(runs, pairwise(ends), strict=True)
        for use, (first, last) in zip(shares, pairwise(edges), strict=True)
        if max(first, start) < min(last, stop)
    ]


def split(runs: list[Table], shares: dict[str, float], steps: int) -> Parts:
    """One or two long runs are each cut in time. Of more, the last are held out, since the end of
    every run may be alike, and at rest.
    """
    least = min(shares.values())
    if len(runs) < _MANY_RUNS and all(least * len(run.states) > 4 * steps for run in runs):
        return [part for run in runs for part in _in_order([run], shares)]
    parts = _in_order(runs, shares)
    rows = shortest(parts) if {use for use, _ in parts} == set(shares) else 0
    if rows < 2 * steps + 2:
        raise ValueError(
            f"the longest run that can be held out has {rows} rows, too few for forecasts of "
            f"{steps} steps; give fewer --steps, or a longer log"
        )
    return parts


def shortest(parts: Parts) -> int:
    """The rows of a run that every use has at least one of."""
    uses = {use for use, _ in parts}
    return min(max(len(part.states) for part in used_for(use, parts)) for use in uses)


def used_for(use: str, parts: Parts) -> list[Table]:
    return [part for name, part in parts if name == use]
