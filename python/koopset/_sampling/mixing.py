"""Split R-hat and bulk effective sample size, after Vehtari et al. (2021)."""

from typing import NamedTuple

import numpy as np

from .._core import native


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


def r_hat_and_ess(draws: np.ndarray, groups: int = 1) -> tuple[np.ndarray, np.ndarray]:
    found = by_quantity(draws, groups)
    return found.r_hat, found.ess


def lag_one_autocorrelation(draws: np.ndarray) -> np.ndarray:
    return by_quantity(draws).autocorrelation
