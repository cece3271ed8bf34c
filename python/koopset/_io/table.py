"""The record that `read_table` returns."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """A log with a row per time step and NaN for missing cells: one run, or several end to end.

    Every function that takes trajectories takes a table, and keeps its runs apart.

    Attributes
    ----------
    states : (T, n) array
    inputs : (T, p) array or None
    time : (T,) array or None
        Dates become seconds since the first row.
    dt : float or None
    state_names, input_names : tuple of str
    run : (T,) array or None
        The number of each row's run, from 0, where there are several.
    units : dict
        The unit of each column whose file gives it apart from its name.
    time_unit : str
        The unit of ``time`` and ``dt``, or "" if it is not known.

    Examples
    --------
    >>> table = ks.read_table({"t": [0.0, 0.5, 1.0], "x": [4, 2, 1]}, time="t")
    >>> table.state_names, table.dt
    (('x',), 0.5)
    """

    states: np.ndarray
    inputs: np.ndarray | None
    time: np.ndarray | None
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    run: np.ndarray | None = None
    units: dict[str, str] = field(default_factory=dict)
    time_unit: str = ""

    def split(self) -> list["Table"]:
        """A table for each run.

        Returns
        -------
        list of Table

        Examples
        --------
        >>> table = ks.read_table({"trial": [7, 7, 7, 8, 8], "x": [4, 2, 1, 6, 3]}, run="trial")
        >>> [len(run.states) for run in table.split()]
        [3, 2]
        """
        if self.run is None:
            return [self]
        edges = [0, *(np.flatnonzero(np.diff(self.run)) + 1), len(self.run)]
        whole = replace(self, run=None)
        return [rows_of(whole, start, stop) for start, stop in pairwise(edges)]


def rows_of(table: Table, start: int, stop: int | None = None) -> Table:
    arrays = {name: getattr(table, name) for name in ("states", "inputs", "time", "run")}
    return replace(table, **{k: v[start:stop] for k, v in arrays.items() if v is not None})
