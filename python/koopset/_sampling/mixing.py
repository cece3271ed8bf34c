"""Split R-hat and bulk effective sample size, after Vehtari et al. (2021)."""

from typing import NamedTuple

import numpy as np

from .._core import native
from .diagnostics import by_chain

_WATCHED = 32  # entries whose mixing is measured
_GROUP = 4  # chains at neighbouring distances that are compared with each other


class ByQuantity(NamedTuple):
    r_hat: np.ndarray
    folded_r_hat: np.ndarray  # sees chains that differ only in spread
    ess: np.ndarray
    autocorrelation: np.ndarray  # at lag 1, averaged over chains


def by_quantity(draws: np.ndarray, groups: int = 1, threads: int = 1) -> ByQuantity:
    """``draws`` is (quantities, chains, at least 4 draws).

    A chain's mean is compared only with those in its own group of consecutive chains.
    """
    from scipy.special import ndtri

    count = draws.shape[1] * (draws.shape[2] // 2 * 2)
    ranks = np.arange(2, 2 * count + 1) / 2  # ties share a rank, which may end in a half
    scores = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    return ByQuantity(*native.measure_mixing(draws, groups, scores, threads).T)


class Mixing(NamedTuple):
    ess: float
    r_hat: float | None = None
    autocorrelation: float | None = None


def measure_mixing(
    points: np.ndarray, nominal: np.ndarray, chain: np.ndarray, calibrated: bool, threads: int = 1
) -> Mixing:
    moving = np.flatnonzero((points[0] != nominal) | (points[-1] != nominal))
    chains = int(chain.max()) + 1
    if len(points) < 4 * chains or not len(moving):
        return Mixing(chains)
    watched = moving[np.linspace(0, len(moving) - 1, min(_WATCHED, len(moving))).astype(int)]
    rows = by_chain(np.arange(len(chain)), chain)
    draws = (points.take(watched, axis=1) - nominal[watched]).T.take(rows, axis=1)
    draws /= np.abs(draws).max(axis=(1, 2), keepdims=True).clip(1e-300)
    if calibrated:
        draws /= np.sqrt(np.einsum("qcd,qcd->c", draws, draws)).clip(1e-300)[:, None]
    found = by_quantity(draws, max(1, chains // _GROUP) if calibrated else 1, threads)
    return Mixing(
        float(np.median(found.ess)),
        float(max(found.r_hat.max(), found.folded_r_hat.max())),
        float(np.median(found.autocorrelation)),
    )
