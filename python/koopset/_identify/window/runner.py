"""Runs the search's trials, on threads or through an executor, with the same result."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager

from .fitter import Candidate
from .search import Runner
from .validation import FoldFit, Score

TOTAL = 100  # the trials to come are not known, so progress is an estimate in percent
_TYPICAL = 120  # trials


@contextmanager
def runner(
    threads: int, executor: Executor | None, report: Callable[[int], object]
) -> Iterator[Runner]:
    with ExitStack() as stack:
        pool = executor or stack.enter_context(ThreadPoolExecutor(threads))
        finished = 0

        def run(trials: list[FoldFit]) -> list[dict[Candidate, Score]]:
            nonlocal finished
            futures = [pool.submit(FoldFit.run, trial) for trial in trials]
            pending = set(futures)
            try:
                while pending:
                    done, pending = wait(pending, timeout=0.1, return_when=FIRST_COMPLETED)
                    finished += len(done)
                    report(int((TOTAL - 1) * (1 - 0.2 ** (finished / _TYPICAL))))
            finally:
                for future in pending:
                    future.cancel()
            return [future.result() for future in futures]

        yield run
