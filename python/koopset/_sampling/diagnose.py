"""Judges a run of the sampler, and warns of what went wrong."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .diagnostics import Diagnostics, SamplingWarning
from .laws import Truncated
from .mixing import Mixing, measure_mixing

_MISSED = 0.02  # the share of chains that may fall short of their distance without a warning
_COUNTS = ("divergences", "reflections", "rejected_reflections", "gradients")


def diagnose_chains(
    points: np.ndarray,
    nominal: np.ndarray,
    distances: np.ndarray,
    chain: np.ndarray,
    table: dict[str, np.ndarray],
    law: Truncated,
    blur: float,
    threads: int,
) -> Diagnostics:
    """``blur`` is the width of a chain's shell over that of the law."""
    table, calibrated = {"draws": np.bincount(chain), **table}, "target" in table
    run = Diagnostics(
        acceptance=float(np.average(table["acceptance"], weights=table["draws"])),
        **_totals(table),
        **measure_mixing(points, nominal, chain, calibrated, threads)._asdict(),
        **_against_law(distances, law),
        chains=table,
    )
    return _warned(run, _problems(run, law, blur) if calibrated else _plain_problems(run, law))


def diagnose_rays(
    distances: np.ndarray, table: dict[str, np.ndarray], law: Truncated, independent: bool
) -> Diagnostics:
    n = len(distances)
    run = Diagnostics(
        acceptance=n / int(table["proposals"].sum()),
        **_totals(table),
        **Mixing(n)._asdict(),
        **_against_law(distances, law),
        chains={"draws": np.ones(n, dtype=int), **table},
        independent=independent,
    )
    missed, problems = np.count_nonzero(distances < 0.9 * table["target"]), []
    if missed > _MISSED * n:
        problems.append(
            f"{missed} of {n} draws found no ray that reaches their distance, so {_gap(run, law)}; "
            "ask for a tighter law or a radius, loosen the constraints, or use CalibratedHMC"
        )
    elif run.ks > 0.05 + (2 / math.sqrt(n) if independent else 1 / n):
        problems.append(f"{_gap(run, law)}; ask for a law with less of its mass next to 0 or 1")
    return _warned(run, problems)


def _totals(table: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: int(np.sum(table.get(name, 0))) for name in _COUNTS}


def _against_law(distances: np.ndarray, law: Truncated) -> dict[str, Any]:
    n, probabilities = len(distances), np.linspace(0, 1, 201)
    gaps = law.cdf(np.sort(distances)) - np.arange(n) / n
    return {
        "ks": float(max(gaps.max(), 1 / n - gaps.min())),
        "law_quantiles": law.ppf(probabilities),
        "distance_quantiles": np.quantile(distances, probabilities),
    }


def _warned(run: Diagnostics, problems: list[str]) -> Diagnostics:
    for problem in problems:
        check.notify(problem, SamplingWarning)
    return replace(run, warnings=tuple(problems))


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


def _problems(run: Diagnostics, law: Truncated, blur: float) -> list[str]:
    chains = run.chains
    count = len(chains["draws"])
    problems = _rejections(run, "raise CalibratedHMC's target_acceptance")
    missed = np.abs(chains["distance"] / chains["target"] - 1) > 0.1
    if missed.sum() > _MISSED * count:
        problems.append(
            f"{missed.sum()} of {count} chains could not reach their distance, so {_gap(run, law)};"
            " ask for a tighter law or a radius, loosen the constraints, or free more entries"
        )
    elif run.ks > 0.05 + 1 / count + 2 * math.sqrt(min(blur, 0.25) / chains["draws"].sum()):
        problems.append(f"{_gap(run, law)}; ask for a tighter law, or lower CalibratedHMC's width")
    if run.autocorrelation is not None and run.autocorrelation > 0.5:
        problems.append(
            f"the chains mix slowly (lag-1 autocorrelation {run.autocorrelation:.2f}, ESS "
            f"{run.ess:.0f}); raise chains, up to n for independent draws, or raise "
            "CalibratedHMC's thinning"
        )
    return problems
