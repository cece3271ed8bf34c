"""Plans a run of a sampler: which chain holds which distance, and in what order they draw."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base.progress import Report, as_executor, as_progress, progress_bar
from .._core import Spec
from .._kernels import Kernel
from .batches import Batch, Runner, Table, joined
from .diagnose import diagnose_chains, diagnose_rays
from .diagnostics import Diagnostics
from .laws import Truncated
from .methods import CalibratedHMC, Method, PlainHMC, Rays

_DRAWS_A_CHAIN = 25
# A smaller job takes milliseconds, and in double precision its draws are alike in any units.
_ROUGH_DRAWS, _ROUGH_ENTRIES = 100, 1000
_NEAREST, _FARTHEST = 1e-10, 1 - 1e-9  # what a distance can resolve
_SHARERS = 6  # chains to one full warm-up
_COSTLY = 2500  # free entries, from which a ray spares distances by landing a little off its own
_LEEWAY = 0.08  # in logit d
_WORKSPACE = 85  # points that a thread holds, about


class Draws(NamedTuple):
    points: np.ndarray  # (n, entries)
    distances: np.ndarray
    chain: np.ndarray
    table: Table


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
            raise TypeError(
                f"method must be CalibratedHMC(...), Rays(...) or PlainHMC(...), not {method!r}"
            )
        if chains is None:
            chains = self.n if self.n <= 64 else min(max(self.n // _DRAWS_A_CHAIN, 32), 256)
        self.chains = min(check.integer(chains, "chains"), self.n)
        self.seed = check.seed(seed)
        self.threads = check.thread_count(threads)
        self.executor = as_executor(executor)
        self.progress = as_progress(progress)
        self.paired = False
        self.shell_width: float | None = None  # where the method gives none

    def pair(self) -> None:
        """Makes draws 2k and 2k + 1 antithetic, unless they are to be independent."""
        self.paired = self._streams > 1 and getattr(self.method, "stratified", True)
        if self.paired and self._streams < self.n:
            self.chains -= self.chains % 2

    @property
    def _streams(self) -> int:
        """How many chains there are, with a ray as a chain of one draw."""
        return self.n if isinstance(self.method, Rays) else self.chains

    def settings(self, constraints: list[Any]) -> dict[str, Any]:
        return {
            "distance": str(self.law),
            "radius": self.law.radius,
            "constraints": [repr(constraint) for constraint in constraints],
            "method": repr(self.method),
            "chains": self._streams,
        }

    def reserve(self, entries: int) -> None:
        what, result = f"{self.n:,} samples", self.n * (entries + 2)
        check.fits_in_memory(result, what, "lower n")
        bookkeeping = self.n * (8 + 6 * min(entries, 32) * (self._streams < self.n))
        threads = 1 if self.executor else min(self.threads, self._streams)
        total = result + bookkeeping + threads * _WORKSPACE * entries
        check.fits_in_memory(total, f"{what} and the work on them", "lower n or threads")

    def run(
        self, kernel: Spec, mass: Spec, constraints: list[Spec], freedom: int
    ) -> tuple[Draws, Diagnostics]:
        """``freedom`` is the number of free entries."""
        with progress_bar(self.progress, self.n) as report:
            run = self.draw(kernel, mass, constraints, freedom, report)
        return run, self.diagnose(run, kernel)

    def draw(
        self, kernel: Spec, mass: Spec, constraints: list[Spec], freedom: int, report: Report
    ) -> Draws:
        method, random = self.method, np.random.default_rng(self.seed)
        constraints = [*constraints, *self._distance_band(kernel)]
        rough = self.n >= _ROUGH_DRAWS or freedom >= _ROUGH_ENTRIES
        settings = {"seed": self.seed, "paired": self.paired, "rough": rough}
        problem = Spec("Problem", kernel=kernel, mass=mass, constraints=constraints, **settings)
        order = self._order(random)
        chain = np.arange(self.n) if isinstance(method, Rays) else order
        runner = Runner(problem, chain, self.threads, self.executor, self.chains, report)
        if isinstance(method, Rays):
            table = self._rays(runner, order, random, freedom)
        elif isinstance(method, PlainHMC):
            table = self._plain(method, runner)
        else:
            table = self._calibrated(method, runner, freedom)
        return Draws(*runner.output, chain, table)

    def diagnose(self, run: Draws, kernel: Spec) -> Diagnostics:
        """Warns of what went wrong."""
        if isinstance(self.method, Rays):
            return diagnose_rays(run.distances, run.table, self.law, not self.method.stratified)
        nominal, blur = kernel.arguments["nominal"].ravel(), self._shell_width() / self._law_width()
        return diagnose_chains(
            run.points, nominal, run.distances, run.chain, run.table, self.law, blur, self.threads
        )

    def _order(self, random: np.random.Generator) -> np.ndarray:
        """The stratum of the law that each draw comes from. A pair's draws are neighbours."""
        if not self.paired:
            return _fair_order(self._streams, self.n, random)
        pairs = _fair_order(self._streams // 2, self.n // 2, random)
        order = np.add.outer(2 * pairs, [0, 1]).ravel()
        return np.append(order, self._streams - 1) if self.n % 2 else order

    def _distance_band(self, kernel: Spec) -> list[Spec]:
        low, high = self.law.support()
        if isinstance(self.method, CalibratedHMC):
            low, high = 0, self.law.radius or 1
        if isinstance(self.method, Rays) or (low == 0 and high == 1):
            return []
        # A hair inside, so that no other way of rounding puts a draw out.
        upper = high * (1 - 1e-7)
        return [Spec("distance_band", lower=low or -math.inf, upper=upper, kernel=kernel)]

    def _targets(self, quantiles: np.ndarray) -> np.ndarray:
        farthest = min(_FARTHEST, (self.law.radius or 1) * (1 - 1e-6))
        return np.clip(self.law.ppf(quantiles), _NEAREST, farthest)

    def _law_width(self) -> float:
        """The standard deviation of logit d, as a normal law with the same middle would have."""
        middle = np.clip(self.law.ppf([0.16, 0.84]), _NEAREST, _FARTHEST)
        return max(float(np.ptp(_logit(middle))) / 2, 1e-12)

    def _shell_width(self) -> float:
        """In logit d. A shell must be thin beside the law itself."""
        return self.shell_width or float(np.clip(0.15 * self._law_width(), 1e-3, 0.03))

    def _rays(
        self, runner: Runner, order: np.ndarray, random: np.random.Generator, freedom: int
    ) -> Table:
        stratified = isinstance(self.method, Rays) and self.method.stratified
        quantiles = random.random(self.n)
        if stratified:  # the turn gives every draw the whole law, whatever its place
            strata = (order + random.integers(self.n)) % self.n
            quantiles = (strata + quantiles) / self.n
        targets = tops = self._targets(quantiles)
        tolerances = np.full(self.n, self._shell_width() / 30)
        if stratified and freedom >= _COSTLY:  # anywhere near, in its own n-th of the law, will do
            edges = (_logit(self._targets((strata + side) / self.n)) for side in (0, 1))
            low, high = (
                np.clip(e, _logit(targets) - _LEEWAY, _logit(targets) + _LEEWAY) for e in edges
            )
            tops, tolerances = 1 / (1 + np.exp(-high)), np.maximum(high - low, tolerances)

        # Near the nominal the scale is in proportion to the distance, so their ratio is read off.
        logs, logits = runner.core.pilot_ray(targets.max()).T
        slopes = np.gradient(logits, logs) if len(logs) > 1 else np.ones(1)
        aims = _logit(tops) - tolerances / 2
        ratios = np.interp(aims, logits, logs + np.logaddexp(0, -logits))
        by_ray = {
            "targets": tops,
            "tolerances": tolerances,
            "scales": np.exp(ratios - np.logaddexp(0, -aims)),
            "slopes": np.interp(aims, logits, slopes, left=1),
        }
        settings = {"radius": (self.law.radius or math.inf) * (1 - 1e-7)}
        table = runner.run(Batch("rays", settings, np.arange(self.n), by_ray))
        return {**table, "target": targets}

    def _plain(self, method: PlainHMC, runner: Runner) -> Table:
        positions = runner.core.prerun(self.chains, method.prerun_step_size)
        settings = {"step_size": method.step_size, "n_leapfrog": method.n_leapfrog}
        settings |= self.law.potential()
        table = runner.run(
            Batch("plain", settings, np.arange(self.chains), {"positions": positions})
        )
        del table["scale"], table["distance"]
        return table

    def _calibrated(self, method: CalibratedHMC, runner: Runner, freedom: int) -> Table:
        """A few chains tune themselves first, and those between them start from what they found."""
        targets = self._targets((np.arange(self.chains) + 0.5) / self.chains)
        settings = {
            "width": method.width or self._shell_width(),
            "warmup": method.warmup,
            "target_acceptance": method.target_acceptance,
            "max_leapfrog": method.max_leapfrog,
            "thinning": method.thinning or 1 + (freedom <= 12) + (freedom <= 6),
        }
        scales, steps = np.full((2, self.chains), np.nan)

        def run(numbers: np.ndarray) -> Table:
            by_chain = {"targets": targets, "scales": scales, "step_sizes": steps}
            by_chain = {name: values[numbers] for name, values in by_chain.items()}
            return runner.run(Batch("calibrated", settings, numbers, by_chain))

        # Far chains take the most steps, so they start first. The farthest two are unlike any
        # other, and tune themselves.
        numbers, tables = np.arange(self.chains)[::-1], []
        shares = self.chains > 2 * _SHARERS and not self.paired  # a pair must warm up in step
        first = numbers[2::_SHARERS] if shares else numbers[:0]
        rest = np.setdiff1d(numbers, first)[::-1]
        if len(first):
            tables.append(found := run(first))
            near, known = slice(first[0]), _logit(targets[first[::-1]])
            wanted = _logit(targets[near])
            ratios = np.log(found["scale"] / targets[first])[::-1]
            scales[near] = targets[near] * np.exp(np.interp(wanted, known, ratios))
            steps[near] = np.exp(np.interp(wanted, known, np.log(found["step_size"][::-1])))
        tables.append(run(rest))
        back = np.r_[first, rest].argsort()
        return {**{name: x[back] for name, x in joined(tables).items()}, "target": targets}


def as_mask(free: ArrayLike, allowed: list[tuple[int, ...]]) -> np.ndarray:
    mask = check.real_array(free, "free")
    if mask.shape not in allowed or not np.isin(mask, (0, 1)).all():
        found = f"shape {mask.shape}" if mask.shape not in allowed else "other values"
        wanted = " or ".join(map(str, dict.fromkeys(allowed)))
        raise ValueError(f"free must be a boolean mask of shape {wanted}, but it has {found}")
    if not mask.any():
        raise ValueError("free is False everywhere, so nothing may move; free at least one entry")
    return mask.astype(bool)


def measurable(kernel: Kernel, nominal: np.ndarray, free_rows: ArrayLike | None = None) -> Spec:
    """The compiled kernel, once it is clear that the nominal has a direction to compare with."""
    spec = kernel.core(nominal, free_rows)
    if np.isnan(spec.build().distances(nominal.reshape(1, -1), 1)[0]):
        raise ValueError(f"the kernel cannot be evaluated at the nominal: {kernel.failure_hint()}")
    return spec


def _logit(p: np.ndarray) -> np.ndarray:
    return np.log(p / (1 - p))


def _fair_order(strata: int, n: int, random: np.random.Generator) -> np.ndarray:
    """The stratum of the law that each of n draws comes from, so that any slice is a fair sample.

    Taking turns in golden-ratio order spreads every leading slice evenly. Shuffling within tens,
    then hundreds and so on keeps that, and leaves no period for a stride to fall into.
    """
    golden = (0.5 + np.arange(strata) * (math.sqrt(5) - 1) / 2) % 1
    order = np.resize(golden.argsort().argsort(), n)
    start = 10
    while start < n:
        stop = start + 10 ** (len(str(start)) - 1)
        random.shuffle(order[start:stop])
        start = stop
    return order
