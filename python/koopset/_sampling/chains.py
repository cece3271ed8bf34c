"""Runs a sampler's chains, on threads or through an executor, with the same result."""

import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._core import Spec
from .diagnostics import Diagnostics, diagnose
from .laws import Truncated
from .methods import CalibratedHMC, Method, PlainHMC

Report = Callable[[int], object]
Batch = tuple[np.ndarray, np.ndarray, list[dict[str, float]]]

_DRAWS_A_CHAIN = 25
_NEAREST, _FARTHEST = 1e-10, 1 - 1e-9  # what a distance can resolve


@dataclass(frozen=True, eq=False)
class Draws:
    points: np.ndarray  # (n, entries)
    distances: np.ndarray
    chain: np.ndarray
    diagnostics: Diagnostics


class Sampler:
    """The checked arguments that `sample` and `sample_trajectories` share."""

    def __init__(
        self,
        n: Any,
        distance: Any,
        radius: Any,
        method: Any,
        chains: Any,
        seed: Any,
        threads: Any,
        executor: Any,
        progress: Any,
    ) -> None:
        self.n = check.integer(n, "n")
        self.law = Truncated(distance, radius)
        self.method: Method = CalibratedHMC() if method is None else method
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be CalibratedHMC(...) or PlainHMC(...), not {method!r}")
        if chains is None:
            chains = self.n if self.n <= 64 else min(max(self.n // _DRAWS_A_CHAIN, 32), 256)
        self.chains = min(check.integer(chains, "chains"), self.n)
        self.seed = check.seed(seed)
        self.threads = check.thread_count(threads)
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {executor!r}; "
                "for a Dask client, pass client.get_executor()"
            )
        self.executor: Executor | None = executor
        if not (progress is None or isinstance(progress, bool | np.bool_) or callable(progress)):
            raise TypeError(f"progress must be None, True, False or a function, not {progress!r}")
        self.progress = progress

    def settings(self, constraints: list[Any]) -> dict[str, Any]:
        return {
            "distance": str(self.law),
            "radius": self.law.radius,
            "constraints": [repr(constraint) for constraint in constraints],
            "method": repr(self.method),
            "chains": self.chains,
        }

    def reserve(self, entries: int) -> None:
        check.fits_in_memory(self.n * (entries + 2), f"{self.n:,} samples", "lower n")

    def run(self, kernel: Spec, mass: Spec, constraints: list[Spec], freedom: int) -> Draws:
        """``freedom`` is the number of free entries."""
        low, high = self.law.support()
        if isinstance(self.method, CalibratedHMC):
            low, high = 0, self.law.radius or 1
        if low > 0 or high < 1:  # a hair inside, so that no other way of rounding puts a draw out
            band = Spec(
                "distance_band", lower=low or -math.inf, upper=high * (1 - 1e-7), kernel=kernel
            )
            constraints = [*constraints, band]
        problem = Spec("Problem", kernel=kernel, mass=mass, constraints=constraints, seed=self.seed)

        # Draws come round-robin from chains in golden-ratio order, so any leading slice is fair.
        golden = (0.5 + np.arange(self.chains) * (math.sqrt(5) - 1) / 2) % 1
        numbers = golden.argsort().argsort()
        targets = None
        if isinstance(self.method, PlainHMC):
            starts = problem.build().prerun(self.chains, self.method.prerun_step_size)
            tuning = (*self.law.potential(), self.method.step_size, self.method.n_leapfrog)
            job = _Job(problem, "plain", tuning, starts[numbers], numbers, self.n)
        else:
            quantiles = self.law.ppf((np.arange(self.chains) + 0.5) / self.chains)
            targets = np.clip(quantiles, _NEAREST, min(_FARTHEST, high * (1 - 1e-6)))
            job = _Job(problem, "calibrated", self._tuning(targets, freedom), None, numbers, self.n)

        with _progress(self.progress, self.n) as report:
            if self.executor is None:
                points, distances, reports = job.run(self.threads, report)
            else:
                points, distances, reports = _spread(job, self.executor, report)
        chain = np.resize(numbers, self.n)
        table = {key: np.array([r[key] for r in reports])[numbers.argsort()] for key in reports[0]}
        nominal = kernel.arguments["nominal"].ravel()
        diagnostics = diagnose(points, nominal, distances, chain, table, self.law, targets)
        return Draws(points, distances, chain, diagnostics)

    def _tuning(self, targets: np.ndarray, freedom: int) -> tuple[Any, ...]:
        method = self.method
        assert isinstance(method, CalibratedHMC)
        width = method.width
        if width is None:  # a shell must be thin beside the law itself
            middle = np.clip(self.law.ppf([0.16, 0.84]), _NEAREST, _FARTHEST)
            width = float(np.clip(0.075 * np.ptp(np.log(middle / (1 - middle))), 1e-3, 0.03))
        thinning = method.thinning or 1 + (freedom <= 12) + (freedom <= 6)
        steps = method.warmup, method.target_acceptance, method.max_leapfrog
        return targets, width, *steps, thinning


@dataclass(frozen=True, eq=False)
class _Job:
    """Some chains, which together make ``count`` draws in turn."""

    problem: Spec
    method: str
    tuning: tuple[Any, ...]
    starts: np.ndarray | None
    numbers: np.ndarray
    count: int

    def alone(self, slot: int) -> "_Job":
        one = slice(slot, slot + 1)
        starts = None if self.starts is None else self.starts[one]
        count = len(range(slot, self.count, len(self.numbers)))
        return _Job(self.problem, self.method, self.tuning, starts, self.numbers[one], count)

    def run(self, threads: int = 1, report: Report = int) -> Batch:
        tuning = self.tuning if self.starts is None else (self.starts, *self.tuning)
        run = getattr(self.problem.build(), self.method)
        return run(*tuning, self.numbers, self.count, threads, report)


def _spread(job: _Job, executor: Executor, report: Report) -> Batch:
    """One task a chain. A task that is run again gives the same draws."""
    chains = len(job.numbers)
    points = np.empty((job.count, job.problem.arguments["kernel"].arguments["nominal"].size))
    distances, reports = np.empty(job.count), [{"": 0.0}] * chains
    slots, finished = {}, 0
    try:
        for slot in map(int, np.argsort(-job.numbers)):  # the farthest take longest
            slots[executor.submit(_Job.run, job.alone(slot))] = slot
        while slots:
            for future in wait(slots, timeout=0.1, return_when=FIRST_COMPLETED).done:
                slot = slots.pop(future)
                points[slot::chains], distances[slot::chains], (reports[slot],) = future.result()
                finished += len(distances[slot::chains])
            report(finished)
    finally:
        for future in slots:
            future.cancel()
    return points, distances, reports


@contextmanager
def _progress(wanted: Any, total: int) -> Iterator[Report]:
    """By default the bar shows after a second, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if callable(wanted):
        yield lambda done: wanted(done, total)
        wanted(total, total)
    elif wanted or (wanted is None and watched):
        from tqdm import tqdm

        with tqdm(total=total, desc="sampling", unit=" draws", delay=0 if wanted else 1) as bar:
            yield lambda done: bar.update(done - bar.n)
            bar.update(total - bar.n)
    else:
        yield int
