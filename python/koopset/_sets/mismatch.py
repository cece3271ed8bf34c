"""The size of a change in a model, measured on its data, and the search for a set of a given size.

A draw's one-step forecast of a state differs from the nominal's by C Δ r, where r = [z; u], Δ is
the change in [K B] and C reads the state off z. Its *mismatch* is the root mean square of that over
the fitted steps and the states, each in standard deviations of the nominal's own one-step change.
With F Fᵀ the mean of r rᵀ, it is the Frobenius norm of S⁻¹ C Δ F over the root of the number of
states.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import in_batches
from .._base.progress import progress_bar
from .._core import native
from .._models.dynamics import plant
from .._models.linearisation import slopes
from .._models.model import KoopmanModel
from .._sampling.batches import Draws
from .._sampling.chains import Sampler, SampleSpace
from .._sampling.diagnostics import Diagnostics
from .._sampling.laws import LogitNormal, Truncated, logit
from .moments import Regressors

_PILOT_PAIRS = 16
# In logit d. Directions differ in size by a third or more at one distance, so a wider law would add
# little but a tail of wild models, which is all that a worst-case design sees.
_WIDTH = 0.2
_SHELL = _WIDTH / 4  # which widens the law by 3%. A thinner shell needs more steps.
_CLOSE, _MISSED = 0.03, 0.1  # in the log of the median mismatch
_MOST_RUNS = 8
_NEAREST, _FARTHEST = -20.0, 16.0  # the logits that a distance can resolve, less the law's width

Measure = Callable[[np.ndarray], np.ndarray]  # of a stack of [K B] or [[K, B], [0, 1]], maybe flat


def mismatch_from(model: KoopmanModel) -> Measure | None:
    """None for a model without data, or one under which no state's change varies."""
    if (data := Regressors.of(model)) is None:
        return None
    nominal, reading, lifting = plant(model), model.output_matrix, model.lifting
    if lifting.observer and not lifting.linear:  # its units count by their mean slope
        reading = reading @ slopes(model) @ np.eye(lifting.window, lifting.size)
    spread = data.spread(np.einsum("ij,jk->ik", reading, nominal - np.eye(*nominal.shape)))
    if not (moves := spread > 0).any():
        return None
    rows = np.flatnonzero(reading[moves].any(axis=0))
    weights = reading[np.ix_(moves, rows)] / spread[moves, None] / np.sqrt(moves.sum())
    if len(weights) > len(rows):  # a field
        weights = np.linalg.qr(weights)[1]

    def measure(plants: np.ndarray) -> np.ndarray:
        found = np.empty(len(plants))
        for part in in_batches(len(plants), nominal.size):
            change = plants[part].reshape(len(found[part]), -1, len(data.mean))[:, rows]
            found[part] = np.linalg.norm(
                weights @ (change - nominal[rows]) @ data.root, axis=(1, 2)
            )
        return found

    return measure


def mismatch(model: KoopmanModel, plants: np.ndarray) -> np.ndarray | None:
    """For each of a stack of [K B], or None if the model has no data to measure on."""
    measure = mismatch_from(model)
    return None if measure is None else measure(plants)


@dataclass(frozen=True)
class MedianMismatch:
    """What the median of ``measure`` over the draws should be."""

    wanted: float
    measure: Measure

    def pilot_distance(self, sampler: Sampler, space: SampleSpace) -> float:
        """The median distance of Gaussian draws of this size. One beyond measure counts as 1."""
        nominal = space.nominal
        rays = native.gaussian_directions(
            space.mass.build(), nominal.size, _PILOT_PAIRS, sampler.seed
        )
        rays *= np.abs(nominal).max() / np.abs(rays).max()  # so that rounding does not hide them
        if not (size := np.median(self.measure(nominal + rays))) > 0:
            raise ValueError(
                "no entry that may move changes the mismatch; free an entry of the states' rows"
            )
        points = nominal + self.wanted / size * np.vstack([rays, -rays])
        return np.median(np.fmin(space.kernel.build().distances(points, sampler.threads), 1))

    def run(self, sampler: Sampler, space: SampleSpace, start: float) -> tuple[Draws, Diagnostics]:
        """Draws again from the same random numbers until the set's own median is the one wanted.

        The first law has the median distance ``start``. The best one is left in ``sampler``.
        """
        radius, n = sampler.law.radius, sampler.n
        sampler.pair()
        sampler.shell_width = _SHELL
        center, highest = logit(np.clip([start, radius or 1], 1e-16, 1 - 1e-16))
        highest = min(highest + 2 * _WIDTH, _FARTHEST)
        misses: dict[
            float, float
        ] = {}  # the log of the median over that wanted, by the law's center
        with progress_bar(sampler.progress, n) as report:

            def advance(done: int) -> None:  # each run fills half of what is left of the bar
                report(int(n - (n - done / 2) / 2 ** len(misses)))

            while (center := np.clip(center, _NEAREST, highest)) not in misses:
                sampler.law = Truncated(LogitNormal(center, _WIDTH), radius)
                draws = sampler.draw(space, advance)
                median = max(np.median(self.measure(draws.points)), 1e-300)
                misses[center] = miss = math.log(median / self.wanted)
                if miss == min(misses.values(), key=abs):
                    best = miss, sampler.law, draws
                if abs(miss) < _CLOSE or len(misses) == _MOST_RUNS:
                    break
                center = _next_center(misses)
        miss, sampler.law, draws = best
        run = sampler.diagnose(draws, space)
        if abs(miss) < _MISSED:
            return draws, run
        problem = (
            f"the median mismatch is {self.wanted * math.exp(miss):.3g}, and no law of "
            f"distances brings it to {self.wanted:.3g}; ask for less, loosen the constraints or "
            "the radius, or shorten the kernel's horizon"
        )
        return draws, replace(run, warnings=(*run.warnings, problem))


def _next_center(misses: dict[float, float]) -> float:
    """A secant step from the last try, towards the nearest one that missed on the other side."""
    first, last = next(iter(misses)), next(reversed(misses))
    if across := [center for center in misses if misses[center] * misses[last] < 0]:
        other = min(across, key=lambda center: abs(center - last))
        return last + (other - last) * misses[last] / (misses[last] - misses[other])
    # Near the nominal the mismatch is in proportion to the distance, and farther out it lags.
    slope = 1.0 if first == last else (misses[last] - misses[first]) / (last - first)
    return last - misses[last] / np.clip(slope, 0.2, 1.5)
