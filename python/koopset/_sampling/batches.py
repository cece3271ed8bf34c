"""Runs chains or rays on threads or through an executor, with the same result."""

from concurrent.futures import FIRST_COMPLETED, Executor, wait
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.progress import Report
from .._core import Spec

Table = dict[str, np.ndarray]  # a row for each chain


@dataclass(frozen=True, eq=False)
class Batch:
    """Chains that need nothing from each other. A ray counts as a chain of one draw."""

    method: str  # of the core's Problem
    settings: dict[str, Any]
    numbers: np.ndarray  # the slowest first
    by_chain: Table  # more settings

    def __getitem__(self, part: slice) -> "Batch":
        by_chain = {name: values[part] for name, values in self.by_chain.items()}
        return replace(self, numbers=self.numbers[part], by_chain=by_chain)


class Output(NamedTuple):
    points: np.ndarray  # (n, entries)
    distances: np.ndarray


class Runner:
    """Fills one set batch by batch. ``chain`` says which chain draws each row."""

    def __init__(
        self,
        problem: Spec,
        chain: np.ndarray,
        threads: int,
        executor: Executor | None,
        tasks: int,
        report: Report,
    ) -> None:
        self.problem, self.chain, self.report = problem, chain, report
        self.threads, self.executor, self.tasks = threads, executor, tasks
        self.output = _allocate(problem, len(chain))
        self._counts = np.bincount(chain)
        self._firsts = np.cumsum(self._counts) - self._counts
        self._sorted_rows = np.argsort(chain, kind="stable")
        self._finished = 0

    def run(self, batch: Batch) -> Table:
        if self.executor is not None:
            return self._submit(batch, self.executor)
        (starts, rows), before = self._rows(batch), self._finished
        self._finished += len(rows)
        return _fill(
            self.output,
            self.core,
            batch,
            starts,
            rows,
            self.threads,
            lambda done: self.report(before + done),
        )

    @cached_property
    def core(self) -> Any:
        return self.problem.build()

    def _rows(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Where each chain's rows start in the list of all the batch's rows, and that list."""
        counts = self._counts[batch.numbers]
        starts = np.r_[0, np.cumsum(counts)]
        shifts = (self._firsts[batch.numbers] - starts[:-1]).repeat(counts)
        return starts, self._sorted_rows[np.arange(starts[-1]) + shifts]

    def _submit(self, batch: Batch, executor: Executor) -> Table:
        """A task that is run again gives the same draws."""
        size = -(-len(batch.numbers) // self.tasks)
        pending, tables = {}, {}
        try:
            for first in range(0, len(batch.numbers), size):
                part = batch[first : first + size]
                starts, rows = self._rows(part)
                pending[executor.submit(_task, self.problem, part, starts)] = first, rows
            while pending:
                for future in wait(pending, timeout=0.1, return_when=FIRST_COMPLETED).done:
                    first, rows = pending.pop(future)
                    output, tables[first] = future.result()
                    self.output.points[rows], self.output.distances[rows] = output
                    self._finished += len(rows)
                self.report(self._finished)
        finally:
            for future in pending:
                future.cancel()
        return joined([tables[first] for first in sorted(tables)])


def joined(tables: list[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _allocate(problem: Spec, count: int) -> Output:
    entries = problem.arguments["kernel"].arguments["nominal"].size
    return Output(np.empty((count, entries)), np.empty(count))


def _fill(
    output: Output,
    problem: Any,
    batch: Batch,
    starts: np.ndarray,
    rows: np.ndarray,
    threads: int,
    report: Report,
) -> Table:
    layout = {"numbers": batch.numbers, "starts": starts, "rows": rows}
    target = {"points": output.points, "distances": output.distances, **layout}
    run = getattr(problem, batch.method)
    table: Table = run(
        {**target, "threads": threads, "progress": report}, **batch.settings, **batch.by_chain
    )
    return table


def _task(problem: Spec, batch: Batch, starts: np.ndarray) -> tuple[Output, Table]:
    output = _allocate(problem, starts[-1])
    return output, _fill(output, problem.build(), batch, starts, np.arange(starts[-1]), 1, int)
