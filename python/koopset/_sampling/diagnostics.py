"""What a run of the sampler did, and whether to trust it."""

from dataclasses import dataclass

import numpy as np

from .._base.records import storable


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
        def quantiles(table: np.ndarray) -> str:
            return ", ".join(f"{d:.3g}" for d in table[[10, 100, 190]])

        rows = [
            *(self._chain_rows() if self.has_chains else self._ray_rows()),
            ("distances", f"{quantiles(self.distance_quantiles)} at 5%, 50% and 95%"),
            ("their law", f"{quantiles(self.law_quantiles)}; KS distance {self.ks:.3f}"),
            *(("warning", warning) for warning in self.warnings),
        ]
        return "\n".join(f"{label:<12} {value}" for label, value in rows)

    def _chain_rows(self) -> list[tuple[str, object]]:
        mixing = f"ESS {self.ess:.0f}"
        if self.r_hat is None:
            mixing += " (too few draws a chain for R-hat)"
        else:
            mixing += f", R-hat {self.r_hat:.3f}, lag-1 autocorrelation {self.autocorrelation:.2f}"
        return [
            ("draws", f"{self.chains['draws'].sum()} from {len(self.chains['draws'])} chains"),
            ("acceptance", f"{self.acceptance:.2f}"),
            ("divergences", self.divergences),
            ("reflections", f"{self.reflections}, rejected {self.rejected_reflections}"),
            ("mixing", mixing),
        ]

    def _ray_rows(self) -> list[tuple[str, object]]:
        kind = "independent" if self.independent else "stratified"
        return [
            ("draws", f"{self.ess:.0f} along independent rays, at {kind} distances"),
            ("acceptance", f"{self.acceptance:.2f}"),
        ]


def by_chain(values: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """(draws, ...) to (chains, draws a chain, ...), cut to the shortest chain."""
    numbers, counts = np.unique(chain, return_counts=True)
    firsts = np.searchsorted(np.sort(chain), numbers)
    return values[np.argsort(chain, kind="stable")[np.add.outer(firsts, np.arange(counts.min()))]]
