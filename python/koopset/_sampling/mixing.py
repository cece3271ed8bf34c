"""Split R-hat and bulk effective sample size, after Vehtari et al. (2021)."""

import numpy as np


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each quantity's ranks over all chains, ties averaged, mapped to a standard normal."""
    from scipy.special import ndtri

    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    by_half_rank = ndtri((np.arange(1, 2 * count + 2) / 2 - 3 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    for row, values, order in zip(scores, flat, flat.argsort(), strict=True):
        ordered = values[order]
        edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])  # of equal values
        row[order] = by_half_rank[edges[:-1] + edges[1:]].repeat(np.diff(edges))
    return scores.reshape(draws.shape)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.stack([draws[..., :half], draws[..., -half:]], axis=2)


def _variances(z: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Within half-chains, and in all. A mean is compared only with those in its own group."""
    means, half = z.mean(axis=-1), z.shape[-1]
    spread = sum(
        ((part - part.mean(axis=(1, 2), keepdims=True)) ** 2).sum(axis=(1, 2))
        for part in np.array_split(means, groups, axis=1)
    )
    biased = z.var(axis=-1).mean(axis=(1, 2))
    between = spread / (means[0].size - groups)
    return np.maximum(biased * half / (half - 1), 1e-12), np.maximum(biased + between, 1e-12)


def folded_r_hat(draws: np.ndarray, groups: int = 1) -> np.ndarray:
    """R-hat of the deviations from the median, which sees chains that differ only in spread."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2, 3), keepdims=True))
    within, total = _variances(_normal_scores(folded), groups)
    return np.sqrt(total / within)


def r_hat_and_ess(draws: np.ndarray, groups: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The bulk values for each quantity in ``draws``, (quantities, chains, at least 4 draws).

    Consecutive chains form ``groups`` groups.
    """
    z = _normal_scores(_split(draws))
    half = z.shape[-1]
    within, total = _variances(z, groups)
    spectrum = np.abs(np.fft.rfft(z - z.mean(axis=-1, keepdims=True), 2 * half)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=(1, 2)))[:, :half] / half

    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1
    # Geyer's rule: sums of adjacent lags are positive and fall, until they are noise.
    pairs = correlation[:, : half // 2 * 2].reshape(len(z), -1, 2).sum(axis=2)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1) - 1
    count = z[0].size
    return np.sqrt(total / within), count / np.maximum(time, 1 / np.log10(count + 10))


def lag_one_autocorrelation(draws: np.ndarray) -> np.ndarray:
    """Of each quantity, averaged over chains. A chain that never moves counts as 1."""
    centred = draws - draws.mean(axis=-1, keepdims=True)
    moves = np.ptp(draws, axis=-1) > 0
    variance = np.where(moves, (centred**2).sum(axis=-1), 1)
    covariance = (centred[..., 1:] * centred[..., :-1]).sum(axis=-1)
    return np.where(moves, covariance / variance, 1).mean(axis=1)
