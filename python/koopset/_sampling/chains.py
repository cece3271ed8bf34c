"""Plans a run of a sampler: which chain holds which distance, and in what order they draw."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base.progress import Report, as_executor, as_progress, progress_bar
from .._core import Spec
from .._kernels import Kernel
from .batches import Draws
from .diagnostics import Diagnostics, diagnose
from .laws import as_law, expit, logit
from .methods import CalibratedHMC, Method, PlainHMC, Rays

_DRAWS_A_CHAIN = 25
# From these on, the force is in single precision. A smaller job takes milliseconds, and in double
# precision its draws are alike in any units.
_ROUGH_DRAWS, _ROUGH_ENTRIES = 100, 1000
_NEAREST, _FARTHEST = 1e-10, 1 - 1e-9  # what a distance can resolve
_INSIDE = 1 - 1e-7  # of a radius, so that no other way of rounding puts a draw out
_SHARERS = 6  # chains to one full warm-up
_COSTLY = 2500  # free entries, from which a ray spares distances by landing a little off its own
_LEEWAY = 0.08  # in logit d
_WORKSPACE = 85  # points that a thread holds, about


class SampleSpace(NamedTuple):
    """The points about a nominal: how they are measured, moved and bounded."""

    kernel: Spec
    mass: Spec
    constraints: list[Spec]
    freedom: int  # the number of free entries

    @property
    def nominal(self) -> np.ndarray:
        return self.kernel.arguments["nominal"].ravel()


class Sampler:
    """The checked arguments that `sample` and `sample_trajectories` share."""

    def __init__(
        self,
        n: Any,
        distance: Any,
        radius: Any = None,
        method: Any = None,
        chains: Any = None,
        seed: Any = None,
        threads: Any = None,
        executor: Any = None,
        progress: Any = None,
    ) -> None:
        self.n = check.integer(n, "n")
        self.law = as_law(distance, radius)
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
        """Raise if points of so many entries would not fit in memory."""
        what, result = f"{self.n:,} samples", self.n * (entries + 2)
        check.fits_in_memory(result, what, "lower n")
        bookkeeping = self.n * (8 + 6 * min(entries, 32) * (self._streams < self.n))
        threads = 1 if self.executor else min(self.threads, self._streams)
        total = result + bookkeeping + threads * _WORKSPACE * entries
        check.fits_in_memory(total, f"{what} and the work on them", "lower n or threads")

    def run(self, space: SampleSpace) -> tuple[Draws, Diagnostics]:
        with progress_bar(self.progress, self.n) as report:
            draws = self.draw(space, report)
        return draws, self.diagnose(draws, space)

    def draw(self, space: SampleSpace, report: Report) -> Draws:
        method, random = self.method, np.random.default_rng(self.seed)
        problem = Spec(
            "Problem",
            kernel=space.kernel,
            mass=space.mass,
            constraints=space.constraints + self._distance_band(space.kernel),
            seed=self.seed,
            paired=self.paired,
            rough=self.n >= _ROUGH_DRAWS or space.freedom >= _ROUGH_ENTRIES,
        )
        order = self._order(random)
        chain = np.arange(self.n) if isinstance(method, Rays) else order
        draws = Draws(
            problem, chain, space.nominal.size, self.threads, self.executor, self.chains, report
        )
        if isinstance(method, Rays):
            self._rays(draws, order if method.stratified else None, random, space.freedom)
        elif isinstance(method, PlainHMC):
            self._plain(draws, method)
        else:
            self._calibrated(draws, method, space.freedom)
        return draws

    def diagnose(self, draws: Draws, space: SampleSpace) -> Diagnostics:
        blur = self._shell_width() / self._law_width()
        return diagnose(draws, space.nominal, self.method, self.law, blur)

    def _order(self, random: np.random.Generator) -> np.ndarray:
        """The stratum of the law that each draw comes from. A pair's draws are neighbours."""
        if not self.paired:
            return _fair_order(self._streams, self.n, random)
        pairs = _fair_order(self._streams // 2, self.n // 2, random)
        return np.append(np.add.outer(2 * pairs, [0, 1]), self._streams - 1)[: self.n]

    def _distance_band(self, kernel: Spec) -> list[Spec]:
        """Walls that keep a chain within the radius, and a plain one where its law has mass."""
        low, high = (
            self.law.support() if isinstance(self.method, PlainHMC) else (0, self.law.radius or 1)
        )
        if isinstance(self.method, Rays) or (low, high) == (0, 1):
            return []
        return [Spec("distance_band", lower=low or -math.inf, upper=high * _INSIDE, kernel=kernel)]

    def _targets(self, quantiles: ArrayLike) -> np.ndarray:
        farthest = min(_FARTHEST, (self.law.radius or 1) * (1 - 1e-6))
        return np.clip(self.law.ppf(quantiles), _NEAREST, farthest)

    def _law_width(self) -> float:
        """The standard deviation of logit d, as a normal law with the same middle would have."""
        return max(np.ptp(logit(self._targets([0.16, 0.84]))) / 2, 1e-12)

    def _shell_width(self) -> float:
        """In logit d. A shell must be thin beside the law itself."""
        return self.shell_width or np.clip(0.15 * self._law_width(), 1e-3, 0.03)

    def _rays(
        self, draws: Draws, strata: np.ndarray | None, random: np.random.Generator, freedom: int
    ) -> None:
        """``strata`` gives each distance its n-th of the law, or is None for independent ones."""
        quantiles = random.random(self.n)
        if strata is not None:  # a random shift gives every draw the whole law, whatever its place
            strata = (strata + random.integers(self.n)) % self.n
            quantiles = (strata + quantiles) / self.n
        targets = tops = self._targets(quantiles)
        tolerances = np.full(self.n, self._shell_width() / 30)
        if strata is not None and freedom >= _COSTLY:  # anywhere near, in its own stratum, will do
            edges = logit(self._targets(np.add.outer([0, 1], strata) / self.n))
            low, high = edges.clip(logit(targets) - _LEEWAY, logit(targets) + _LEEWAY)
            tops, tolerances = expit(high), np.maximum(high - low, tolerances)

        # Near the nominal the scale is in proportion to the distance, so their ratio is read off.
        logs, logits = draws.core.pilot_ray(targets.max()).T
        slopes = np.gradient(logits, logs) if len(logs) > 1 else np.ones(1)
        aims = logit(tops) - tolerances / 2
        ratios = np.interp(aims, logits, logs + np.logaddexp(0, -logits))
        by_ray = {
            "targets": tops,
            "tolerances": tolerances,
            "scales": np.exp(ratios - np.logaddexp(0, -aims)),
            "slopes": np.interp(aims, logits, slopes, left=1),
        }
        draws.run("rays", draws.chain, by_ray, radius=(self.law.radius or math.inf) * _INSIDE)
        draws.table["target"] = targets

    def _plain(self, draws: Draws, method: PlainHMC) -> None:
        draws.run(
            "plain",
            np.arange(self.chains),
            {"positions": draws.core.prerun(self.chains, method.prerun_step_size)},
            **vars(method),
            **self.law.potential(),
        )
        del draws.table["scale"], draws.table["distance"]

    def _calibrated(self, draws: Draws, method: CalibratedHMC, freedom: int) -> None:
        """A few chains tune themselves first, and those between them start from what they found."""
        targets = self._targets((np.arange(self.chains) + 0.5) / self.chains)
        scales, steps = np.full((2, self.chains), np.nan)  # NaN makes a chain tune itself
        by_chain = {"targets": targets, "scales": scales, "step_sizes": steps}
        settings = vars(method) | {
            "width": method.width or self._shell_width(),
            "thinning": method.thinning or 1 + (freedom <= 12) + (freedom <= 6),
        }
        # Far chains take the most steps, so they start first. The farthest two are unlike any
        # other, and tune themselves. So do pairs, which must warm up in step.
        numbers = np.arange(self.chains)[::-1]
        if self.chains > 2 * _SHARERS and not self.paired:
            first = numbers[2::_SHARERS]
            draws.run("calibrated", first, by_chain, **settings)
            numbers, near, tuned = np.setdiff1d(numbers, first)[::-1], slice(first[0]), first[::-1]

            def between(values: np.ndarray) -> np.ndarray:
                logits = logit(targets)
                return np.exp(np.interp(logits[near], logits[tuned], np.log(values)))

            scales[near] = targets[near] * between(draws.table["scale"][tuned] / targets[tuned])
            steps[near] = between(draws.table["step_size"][tuned])
        draws.run("calibrated", numbers, by_chain, **settings)
        draws.table["target"] = targets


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
