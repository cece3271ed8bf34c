"""What a run of the sampler did, and whether to trust it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.records import storable
from .._core import native
from .batches import Draws
from .laws import Truncated
from .methods import CalibratedHMC, Method, PlainHMC, Rays

PROBABILITIES = np.linspace(0, 1, 201)  # of the quantiles of distances
_MISSED = 0.02  # the share of chains that may fall short of their distance without a warning
_COUNTS = ("divergences", "reflections", "rejected_reflections", "gradients")
_WATCHED = 32  # entries whose mixing is measured
_GROUP = 4  # chains at neighbouring distances that are compared with each other


class SamplingWarning(UserWarning):
    """A run of the sampler went wrong. The message says what to change.

    Examples
    --------
    >>> issubclass(ks.SamplingWarning, UserWarning)
    True
    """


@storable("diagnostics")
@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How a run of the sampler went. It prints as a summary.

    Mixing is measured on up to 32 entries of the perturbation. Calibrated chains hold different
    distances, so each chain's draws are scaled to unit size, and a chain is compared only with
    those at neighbouring distances. With under four draws a chain, ``r_hat`` and
    ``autocorrelation`` are None and ``ess`` is the number of chains. Under `Rays` every draw
    counts as a chain.

    Attributes
    ----------
    acceptance
        The mean Metropolis probability, or the share of rays that were kept.
    divergences
        Proposals rejected because their energy blew up or the kernel failed on the way.
    reflections, rejected_reflections
        Bounces off walls, and proposals rejected because one was undefined or not reversible.
    gradients
        Leapfrog steps, warm-up included.
    ess, r_hat, autocorrelation
        The median bulk effective sample size, the largest rank-normalised split R-hat, bulk or
        folded, and the median lag-1 autocorrelation.
    ks
        The Kolmogorov–Smirnov distance between the sampled distances and their law.
    law_quantiles, distance_quantiles
        The law that was asked for and the one reached, at probabilities 0, 0.005, …, 1.
    chains
        By chain: draws, proposals, acceptance, divergences, reflections, rejected_reflections,
        gradients and step_size, and for calibrated chains scale, target and the distance held.
        By ray: proposals, evaluations of the distance, and target.
    warnings
        What went wrong, if anything.
    independent
        Whether the draws are independent and identically distributed, distances included. Only
        those of ``Rays(stratified=False)`` are.

    References
    ----------
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC".

    Examples
    --------
    >>> run = ks.sample(np.diag([0.9, 0.7, 0.5]), 200, seed=0).diagnostics
    >>> run.ks < 0.05, run.warnings
    (True, ())
    """

    acceptance: float
    divergences: int
    reflections: int
    rejected_reflections: int
    gradients: int
    ess: float
    r_hat: float | None
    autocorrelation: float | None
    ks: float
    law_quantiles: np.ndarray
    distance_quantiles: np.ndarray
    chains: dict[str, np.ndarray]
    warnings: tuple[str, ...] = ()
    independent: bool = False

    @property
    def has_chains(self) -> bool:
        """False for a set from `Rays`."""
        return "evaluations" not in self.chains

    def __repr__(self) -> str:
        rows: list[tuple[str, object]] = [("acceptance", f"{self.acceptance:.2f}")]
        if self.has_chains:
            draws = f"{self.chains['draws'].sum()} from {len(self.chains['draws'])} chains"
            mixing = " (too few draws a chain for R-hat)"
            if self.r_hat is not None:
                mixing = (
                    f", R-hat {self.r_hat:.3f}, lag-1 autocorrelation {self.autocorrelation:.2f}"
                )
            rows += [
                ("divergences", self.divergences),
                ("reflections", f"{self.reflections}, rejected {self.rejected_reflections}"),
                ("mixing", f"ESS {self.ess:.0f}{mixing}"),
            ]
        else:
            kind = "independent" if self.independent else "stratified"
            draws = f"{self.ess:.0f} along independent rays, at {kind} distances"
        rows = [
            ("draws", draws),
            *rows,
            ("distances", f"{in_brief(self.distance_quantiles)} at 5%, 50% and 95%"),
            ("their law", f"{in_brief(self.law_quantiles)}; KS distance {self.ks:.3f}"),
            *(("warning", warning) for warning in self.warnings),
        ]
        return "\n".join(f"{label:<12} {value}" for label, value in rows)


def warn_of(run: Diagnostics) -> None:
    for problem in run.warnings:
        check.notify(problem, SamplingWarning)


def in_brief(quantiles: np.ndarray) -> str:
    """Those at 5%, 50% and 95%."""
    return ", ".join(f"{d:.3g}" for d in quantiles[[10, 100, 190]])


def diagnose(
    draws: Draws, nominal: np.ndarray, method: Method, law: Truncated, blur: float
) -> Diagnostics:
    """Judge a run. ``blur`` is the width of a chain's shell over that of the law."""
    table, n = draws.table, len(draws.chain)
    if isinstance(method, Rays):
        acceptance, mixing = n / table["proposals"].sum(), (n, None, None)
    else:
        acceptance = np.average(table["acceptance"], weights=table["draws"])
        calibrated = isinstance(method, CalibratedHMC)
        mixing = measure_mixing(draws.points, nominal, draws.chain, calibrated, draws.threads)
    ess, r_hat, lag_one = mixing
    counts: dict[str, Any] = {name: int(np.sum(table.get(name, 0))) for name in _COUNTS}
    gaps = law.cdf(np.sort(draws.distances)) - np.arange(n) / n
    run = Diagnostics(
        acceptance=float(acceptance),
        **counts,
        ess=ess,
        r_hat=r_hat,
        autocorrelation=lag_one,
        ks=float(max(gaps.max(), 1 / n - gaps.min())),
        law_quantiles=law.ppf(PROBABILITIES),
        distance_quantiles=np.quantile(draws.distances, PROBABILITIES),
        chains=table,
        independent=isinstance(method, Rays) and not method.stratified,
    )
    gap = (
        f"the distances do not follow {law} (KS distance {run.ks:.2f}; median "
        f"{run.distance_quantiles[100]:.3g} for {run.law_quantiles[100]:.3g}, largest "
        f"{run.distance_quantiles[-1]:.3g})"
    )
    if isinstance(method, Rays):
        problems = _ray_problems(run, draws.distances, gap)
    elif isinstance(method, PlainHMC):
        problems = _plain_problems(run, n, gap)
    else:
        problems = _calibrated_problems(run, n, gap, blur)
    return replace(run, warnings=tuple(problems))


def _ray_problems(run: Diagnostics, distances: np.ndarray, gap: str) -> Iterator[str]:
    n, missed = len(distances), np.count_nonzero(distances < 0.9 * run.chains["target"])
    if missed > _MISSED * n:
        yield (
            f"{missed} of {n} draws found no ray that reaches their distance, so {gap}; "
            "ask for a tighter law or a radius, loosen the constraints, or use CalibratedHMC"
        )
    elif run.ks > 0.05 + (2 / math.sqrt(n) if run.independent else 1 / n):
        yield f"{gap}; ask for a law with less of its mass next to 0 or 1"


def _plain_problems(run: Diagnostics, n: int, gap: str) -> Iterator[str]:
    yield from _rejections(run, "lower step_size")
    if run.ks > 0.05 + 1.63 / math.sqrt(n):
        yield f"{gap}, as is usual with PlainHMC; CalibratedHMC's do"
    if run.r_hat and run.r_hat > 1.5:
        yield (
            f"the chains are random walks that have not mixed (R-hat {run.r_hat:.2f}); raise "
            "step_size or n_leapfrog, or use CalibratedHMC"
        )


def _calibrated_problems(run: Diagnostics, n: int, gap: str, blur: float) -> Iterator[str]:
    yield from _rejections(run, "raise CalibratedHMC's target_acceptance")
    missed = np.abs(run.chains["distance"] / run.chains["target"] - 1) > 0.1
    if missed.mean() > _MISSED:
        yield (
            f"{missed.sum()} of {len(missed)} chains could not reach their distance, so {gap};"
            " ask for a tighter law or a radius, loosen the constraints, or free more entries"
        )
    elif run.ks > 0.05 + 1 / len(missed) + 2 * math.sqrt(min(blur, 0.25) / n):
        yield f"{gap}; ask for a tighter law, or lower CalibratedHMC's width"
    if run.autocorrelation and run.autocorrelation > 0.5:
        yield (
            f"the chains mix slowly (lag-1 autocorrelation {run.autocorrelation:.2f}, ESS "
            f"{run.ess:.0f}); raise chains, up to n for independent draws, or raise "
            "CalibratedHMC's thinning"
        )


def _rejections(run: Diagnostics, way_out: str) -> Iterator[str]:
    n = run.chains["proposals"].sum()
    if run.rejected_reflections > max(0.25 * n, 5):
        yield (
            f"{run.rejected_reflections} of {n} proposals had a reflection rejected; check the "
            f"constraints' gradients, widen their bounds, or {way_out}"
        )
    elif run.divergences > max(0.1 * n, 5) or (n >= 20 and run.acceptance < 0.4):
        yield (
            f"acceptance is {run.acceptance:.2f}, and {run.divergences} of {n} proposals diverged; "
            f"{way_out}"
        )


def measure_mixing(
    points: np.ndarray, nominal: np.ndarray, chain: np.ndarray, calibrated: bool, threads: int = 1
) -> tuple[Any, Any, Any]:
    """The ``ess``, ``r_hat`` and ``autocorrelation`` of `Diagnostics`."""
    moving = np.flatnonzero((points[0] != nominal) | (points[-1] != nominal))
    chains = int(chain.max()) + 1
    if len(points) < 4 * chains or not len(moving):
        return chains, None, None
    watched = moving[np.linspace(0, len(moving) - 1, min(_WATCHED, len(moving))).astype(int)]
    rows = by_chain(np.arange(len(chain)), chain)
    draws = (points.take(watched, axis=1) - nominal[watched]).T.take(rows, axis=1)
    draws /= np.abs(draws).max(axis=(1, 2), keepdims=True).clip(1e-300)
    groups = 1
    if calibrated:
        groups = max(1, chains // _GROUP)
        draws /= np.sqrt(np.einsum("qcd,qcd->c", draws, draws)).clip(1e-300)[:, None]
    *r_hats, ess, lag_one = by_quantity(draws, groups, threads)
    return float(np.median(ess)), float(np.max(r_hats)), float(np.median(lag_one))


def by_quantity(draws: np.ndarray, groups: int = 1, threads: int = 1) -> np.ndarray:
    """Split R-hat, folded R-hat, bulk ESS and lag-1 autocorrelation, each with a row of its own.

    ``draws`` is (quantities, chains, at least 4 draws). A chain's mean is compared only with those
    in its own group of consecutive chains. The folded R-hat sees chains that differ only in spread.
    """
    from scipy.special import ndtri

    count = draws.shape[1] * (draws.shape[2] // 2 * 2)
    ranks = np.arange(2, 2 * count + 1) / 2  # ties share a rank, which may end in a half
    scores = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    return native.measure_mixing(draws, groups, scores, threads).T


def by_chain(values: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """(draws, ...) to (chains, draws a chain, ...), cut to the shortest chain."""
    counts = np.unique(chain, return_counts=True)[1]
    firsts = counts.cumsum() - counts
    return values[np.argsort(chain, kind="stable")[np.add.outer(firsts, np.arange(counts.min()))]]
