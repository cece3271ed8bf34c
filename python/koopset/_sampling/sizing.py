"""Chooses the law of distances, so that the median draw has a given size by another measure."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base import checks as check
from .._base.progress import progress_bar
from .._core import Spec, native
from .chains import Draws, Sampler
from .diagnostics import Diagnostics, SamplingWarning
from .laws import LogitNormal, Truncated

_PILOTS = 32
# In logit d. Directions differ in size by a third or more at one distance, so a wider law would add
# little but a tail of wild models, which is all that a worst-case design sees.
_WIDTH = 0.2
_SHELL = _WIDTH / 4  # which widens the law by 3%. A thinner shell needs more steps.
_CLOSE, _MISSED = 0.03, 0.1  # in the log of the median size
_MOST_RUNS = 8
_LOGITS = (-20.0, 16.0)  # what a distance can resolve, with room for the law's width


@dataclass(frozen=True)
class MedianSize:
    """What the median of ``measure`` over the draws should be. It doubles with the change."""

    name: str
    wanted: float
    measure: Callable[[np.ndarray], np.ndarray]  # of (n, entries) points

    def pilot_distance(self, kernel: Spec, mass: Spec, sampler: Sampler) -> float:
        """The median distance of Gaussian draws of this size. One beyond measure counts as 1."""
        nominal = kernel.arguments["nominal"].ravel()
        rays = native.gaussian_directions(mass.build(), nominal.size, _PILOTS // 2, sampler.seed)
        rays *= np.abs(nominal).max() / np.abs(rays).max()  # so that rounding does not hide them
        size = np.median(self.measure(nominal + rays))
        if not size > 0:
            raise ValueError(
                f"no entry that may move changes the {self.name}; free an entry of the states' rows"
            )
        points = nominal + self.wanted / size * np.vstack([rays, -rays])
        distances = kernel.build().distances(points, sampler.threads)
        return float(np.median(np.nan_to_num(distances, nan=1.0)))

    def run(
        self, sampler: Sampler, kernel: Spec, mass: Spec, constraints: list[Spec], freedom: int
    ) -> tuple[Draws, Diagnostics]:
        """Draws again from the same random numbers until the set's own median is the one wanted.

        That leaves ``sampler`` with the law that did it.
        """
        radius, n = sampler.law.radius, sampler.n
        sampler.pair()
        sampler.shell_width = _SHELL
        highest = min(_LOGITS[1], _logit(radius or 1.0) + 2 * _WIDTH)
        center = _logit(self.pilot_distance(kernel, mass, sampler))
        tried: dict[float, float] = {}  # the log of the median over that wanted, by logit distance
        best: tuple[float, Truncated, Draws] | None = None
        with progress_bar(sampler.progress, n) as report:
            while len(tried) < _MOST_RUNS:
                center = min(max(center, _LOGITS[0]), highest)
                if center in tried:
                    break
                sampler.law = Truncated(LogitNormal(1 / (1 + math.exp(-center)), _WIDTH), radius)
                left = 0.5 ** len(tried)  # each run fills half of what is left of the bar

                def advance(done: int, left: float = left) -> None:
                    report(int(n - left * (n - done / 2)))

                run = sampler.draw(kernel, mass, constraints, freedom, advance)
                median = max(float(np.median(self.measure(run.points))), 1e-300)
                tried[center] = miss = math.log(median / self.wanted)
                if best is None or abs(miss) < abs(best[0]):
                    best = miss, sampler.law, run
                if abs(miss) < _CLOSE:
                    break
                center = _next_center(tried)
        assert best is not None
        miss, sampler.law, run = best
        diagnostics = sampler.diagnose(run, kernel)
        if abs(miss) < _MISSED:
            return run, diagnostics
        problem = (
            f"the median {self.name} is {self.wanted * math.exp(miss):.3g}, and no law of "
            f"distances brings it to {self.wanted:.3g}; ask for less, loosen the constraints or "
            "the radius, or shorten the kernel's horizon"
        )
        check.notify(problem, SamplingWarning)
        return run, replace(diagnostics, warnings=(*diagnostics.warnings, problem))


def _next_center(tried: dict[float, float]) -> float:
    """A secant step from the last try, towards the nearest one that missed on the other side."""
    first, last = next(iter(tried)), next(reversed(tried))
    if across := [center for center in tried if tried[center] * tried[last] < 0]:
        other = min(across, key=lambda center: abs(center - last))
        return last + (other - last) * tried[last] / (tried[last] - tried[other])
    # Near the nominal the size is in proportion to the distance, and farther out it lags.
    slope = 1.0 if first == last else (tried[last] - tried[first]) / (last - first)
    return last - tried[last] / min(max(slope, 0.2), 1.5)


def _logit(d: float) -> float:
    return math.log(max(d, 1e-300) / max(1 - d, 1e-300))
