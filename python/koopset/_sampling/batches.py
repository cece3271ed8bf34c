"""Runs chains or rays on threads or through an executor, with the same result."""

from concurrent.futures import FIRST_COMPLETED, Executor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.progress import Report
from .._core import Spec

Table = dict[str, np.ndarray]  # a row for each chain


@dataclass(eq=False)
class Draws:
    """One run's draws, filled in batch by batch. A ray counts as a chain of one draw."""

    problem: Spec
    chain: np.ndarray  # which draws each row
    entries: int  # of a point
    threads: int
    executor: Executor | None
    tasks: int  # that an executor gets of a batch, at most
    report: Report

    def __post_init__(self) -> None:
        self.core = self.problem.build()
        self.points = np.empty((len(self.chain), self.entries))
        self.distances = np.empty(len(self.chain))
        self.table: Table = {"draws": np.bincount(self.chain)}
        self._finished = 0

    def run(self, method: str, numbers: np.ndarray, by_chain: Table, **settings: Any) -> None:
        """Run the chains ``numbers``, in that order, by a ``method`` of the core's problem.

        ``by_chain`` holds the settings that have a row for each of all the chains.
        """
        # Chain numbers[k] fills the rows ``rows[starts[k] : starts[k + 1]]``.
        counts = self.table["draws"]
        starts = np.r_[0, counts[numbers].cumsum()]
        shifts = (counts.cumsum()[numbers] - starts[1:]).repeat(counts[numbers])
        rows = np.argsort(self.chain, kind="stable")[np.arange(starts[-1]) + shifts]

        def arguments(some: np.ndarray) -> dict[str, Any]:
            return settings | {name: values[some] for name, values in by_chain.items()}

        if self.executor is None:
            target = _target(self.points, self.distances, numbers, starts, rows)
            target["threads"] = self.threads
            target["progress"] = lambda done: self.report(self._finished + done)
            self._record(numbers, getattr(self.core, method)(target, **arguments(numbers)))
            return
        size, pending = -(-len(numbers) // self.tasks), {}
        try:
            for k in range(0, len(numbers), size):
                some, own = numbers[k : k + size], starts[k : k + size + 1]
                task = self.problem, method, self.entries, some, own - own[0], arguments(some)
                pending[self.executor.submit(_task, *task)] = some, rows[own[0] : own[-1]]
            while pending:
                for future in wait(pending, timeout=0.1, return_when=FIRST_COMPLETED).done:
                    some, own = pending.pop(future)
                    self.points[own], self.distances[own], table = future.result()
                    self._record(some, table)
                self.report(self._finished)
        finally:
            for future in pending:
                future.cancel()

    def _record(self, numbers: np.ndarray, table: Table) -> None:
        counts = self.table["draws"]
        self._finished += int(counts[numbers].sum())
        for name, values in table.items():
            self.table.setdefault(name, np.empty(len(counts), values.dtype))[numbers] = values


def _target(*arrays: np.ndarray) -> dict[str, Any]:
    """Where the core writes its draws, by default on one thread and with no report."""
    names = "points", "distances", "numbers", "starts", "rows"
    return dict(zip(names, arrays, strict=True), threads=1, progress=int)


def _task(
    problem: Spec,
    method: str,
    entries: int,
    numbers: np.ndarray,
    starts: np.ndarray,
    arguments: dict[str, Any],
) -> tuple[np.ndarray, np.ndarray, Table]:
    """A task that is run again gives the same draws."""
    points, distances = np.empty((starts[-1], entries)), np.empty(starts[-1])
    target = _target(points, distances, numbers, starts, np.arange(starts[-1]))
    return points, distances, getattr(problem.build(), method)(target, **arguments)
