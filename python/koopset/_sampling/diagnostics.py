"""What a run of the sampler did, and whether to trust it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _checks as check
from .._records import storable
from .laws import Truncated
from .mixing import lag_one_autocorrelation, r_hat_and_ess

_WATCHED = 32  # entries whose mixing is measured
_GROUP = 4  # chains at neighbouring distances that are compared with each other


class SamplingWarning(UserWarning):
    """A run of the sampler went wrong. The message says what to change."""


@storable("diagnostics")
@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How a run of the sampler went. It prints as a summary.

    Mixing is measured on up to 32 entries of the perturbation. Calibrated chains hold different
    distances, so each chain's draws are scaled to unit size, and a chain is compared only with
    those at neighbouring distances. With under four draws a chain, ``r_hat`` and
    ``autocorrelation`` are None and ``ess`` is the number of chains.

    Attributes
    ----------
    acceptance
        The mean Metropolis probability.
    divergences
        Proposals rejected because their energy blew up or the kernel failed on the way.
    reflections, rejected_reflections
        Bounces off walls, and proposals rejected because one was undefined or not reversible.
    gradients
        Leapfrog steps, warm-up included.
    ess, r_hat, autocorrelation
        The median bulk effective sample size, the largest rank-normalised split R-hat, and the
        median lag-1 autocorrelation.
    ks
        The Kolmogorov–Smirnov distance between the sampled distances and their law.
    law_quantiles, distance_quantiles
        The law that was asked for and the one reached, at probabilities 0, 0.005, …, 1.
    chains
        By chain: draws, proposals, acceptance, divergences, reflections, rejected_reflections,
        gradients and step_size, and for calibrated chains scale, target and the distance held.
    warnings
        What went wrong, if anything.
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

    def __repr__(self) -> str:
        def quantiles(table: np.ndarray) -> str:
            return ", ".join(f"{d:.3g}" for d in table[[10, 100, 190]])

        mixing = f"ESS {self.ess:.0f}"
        if self.r_hat is None:
            mixing += " (too few draws a chain for R-hat)"
        else:
            mixing += f", R-hat {self.r_hat:.3f}, lag-1 autocorrelation {self.autocorrelation:.2f}"
        rows = [
            ("draws", f"{self.chains['draws'].sum()} from {len(self.chains['draws'])} chains"),
            ("acceptance", f"{self.acceptance:.2f}"),
            ("divergences", self.divergences),
            ("reflections", f"{self.reflections}, rejected {self.rejected_reflections}"),
            ("mixing", mixing),
            ("distances", f"{quantiles(self.distance_quantiles)} at 5%, 50% and 95%"),
            ("their law", f"{quantiles(self.law_quantiles)}; KS distance {self.ks:.3f}"),
            *(("warning", warning) for warning in self.warnings),
        ]
        return "\n".join(f"{label:<12} {value}" for label, value in rows)


def by_chain(values: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """(draws, ...) to (chains, draws a chain, ...), cut to the shortest chain."""
    numbers, counts = np.unique(chain, return_counts=True)
    firsts = np.searchsorted(np.sort(chain), numbers)
    return values[np.argsort(chain, kind="stable")[np.add.outer(firsts, np.arange(counts.min()))]]


def measure_mixing(
    points: np.ndarray, nominal: np.ndarray, chain: np.ndarray, calibrated: bool
) -> tuple[float, float | None, float | None]:
    moving = np.flatnonzero((points[0] != nominal) | (points[-1] != nominal))
    chains = int(chain.max()) + 1
    if len(points) < 4 * chains or not len(moving):
        return chains, None, None
    watched = moving[np.linspace(0, len(moving) - 1, min(_WATCHED, len(moving))).astype(int)]
    draws = by_chain(points[:, watched] - nominal[watched], chain).transpose(2, 0, 1)
    draws = draws / np.abs(draws).max(axis=(1, 2), keepdims=True).clip(1e-300)
    if calibrated:
        draws /= np.sqrt((draws**2).mean(axis=(0, 2), keepdims=True)).clip(1e-300)
    r_hat, ess = r_hat_and_ess(draws, max(1, chains // _GROUP) if calibrated else 1)
    return (
        float(np.median(ess)),
        float(r_hat.max()),
        float(np.median(lag_one_autocorrelation(draws))),
    )


def diagnose(
    points: np.ndarray,
    nominal: np.ndarray,
    distances: np.ndarray,
    chain: np.ndarray,
    table: dict[str, np.ndarray],
    law: Truncated,
    targets: np.ndarray | None,
) -> Diagnostics:
    """Judge a run, and warn of what went wrong. Only calibrated chains have ``targets``."""
    n, probabilities = len(distances), np.linspace(0, 1, 201)
    table = {"draws": np.bincount(chain), **table}
    if targets is None:
        del table["scale"], table["distance"]
    else:
        table["target"] = targets
    gaps = law.cdf(np.sort(distances)) - np.arange(n) / n
    diagnostics = Diagnostics(
        float(np.average(table["acceptance"], weights=table["draws"])),
        int(table["divergences"].sum()),
        int(table["reflections"].sum()),
        int(table["rejected_reflections"].sum()),
        int(table["gradients"].sum()),
        *measure_mixing(points, nominal, chain, targets is not None),
        float(max(gaps.max(), 1 / n - gaps.min())),
        law.ppf(probabilities),
        np.quantile(distances, probabilities),
        table,
    )
    problems = _plain_problems(diagnostics, law) if targets is None else _problems(diagnostics, law)
    for problem in problems:
        check.notify(problem, SamplingWarning)
    return replace(diagnostics, warnings=tuple(problems))


def _gap(run: Diagnostics, law: Truncated) -> str:
    return (
        f"the distances do not follow {law} (KS distance {run.ks:.2f}; median "
        f"{run.distance_quantiles[100]:.3g} for {run.law_quantiles[100]:.3g}, largest "
        f"{run.distance_quantiles[-1]:.3g})"
    )


def _rejections(run: Diagnostics, way_out: str) -> list[str]:
    n, problems = run.chains["proposals"].sum(), []
    if run.rejected_reflections > max(0.25 * n, 5):
        problems.append(
            f"{run.rejected_reflections} of {n} proposals had a reflection rejected; check the "
            f"constraints' gradients, widen their bounds, or {way_out}"
        )
    elif run.divergences > max(0.1 * n, 5) or (n >= 20 and run.acceptance < 0.4):
        problems.append(
            f"acceptance is {run.acceptance:.2f}, and {run.divergences} of {n} proposals diverged; "
            f"{way_out}"
        )
    return problems


def _plain_problems(run: Diagnostics, law: Truncated) -> list[str]:
    problems = _rejections(run, "lower step_size")
    if run.ks > 0.05 + 1.63 / math.sqrt(run.chains["draws"].sum()):
        problems.append(f"{_gap(run, law)}, as is usual with PlainHMC; CalibratedHMC's do")
    if run.r_hat is not None and run.r_hat > 1.5:
        problems.append(
            f"the chains are random walks that have not mixed (R-hat {run.r_hat:.2f}); raise "
            "step_size or n_leapfrog, or use CalibratedHMC"
        )
    return problems


def _problems(run: Diagnostics, law: Truncated) -> list[str]:
    chains = run.chains
    count = len(chains["draws"])
    problems = _rejections(run, "raise CalibratedHMC's target_acceptance")
    missed = np.abs(chains["distance"] / chains["target"] - 1) > 0.1
    if missed.sum() > 0.03 * count:
        problems.append(
            f"{missed.sum()} of {count} chains could not reach their distance, so {_gap(run, law)};"
            " ask for a tighter law or a radius, loosen the constraints, or free more entries"
        )
    elif run.ks > 0.05 + 1 / count:
        problems.append(f"{_gap(run, law)}; ask for a tighter law, or lower CalibratedHMC's width")
    if run.autocorrelation is not None and run.autocorrelation > 0.5:
        problems.append(
            f"the chains mix slowly (lag-1 autocorrelation {run.autocorrelation:.2f}, ESS "
            f"{run.ess:.0f}); raise chains, up to n for independent draws, or raise "
            "CalibratedHMC's thinning"
        )
    return problems
