"""Chains against importance sampling, on 2×2 problems."""

import numpy as np
import pytest
from oracles import distances_2x2, rotation, spectral_radii
from scipy import stats
from scipy.special import logit

import koopset as ks

pytestmark = pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")

NOMINAL, HORIZON, PROPOSALS = rotation(0.7, 0.8), 6, 150_000
KERNEL = ks.KoopmanKernel(horizon=HORIZON)
BANDS = [(0, np.inf), (0.77, 0.81)]


def summaries(operators):
    change, radii = operators - NOMINAL, spectral_radii(operators)
    d = distances_2x2(operators, NOMINAL, HORIZON)
    norm = (change**2).sum(axis=(1, 2))
    return np.column_stack(
        [d, (logit(d) - logit(0.2)) ** 2, radii, (radii - 0.79) ** 2, norm, change[:, 0, 1]]
    )


def assert_same_means(draws, proposals, weights, batches=50):
    """Within four standard errors: from batch means for the chain, and from the weights."""
    means = summaries(draws).reshape(batches, -1, 6).mean(axis=1)
    values, weights = summaries(proposals[weights > 0]), weights[weights > 0] / weights.sum()
    expected = weights @ values
    error = np.sqrt(means.var(axis=0, ddof=1) / batches + weights**2 @ (values - expected) ** 2)
    assert (error < 0.05 * np.sqrt(weights @ (values - expected) ** 2)).all()  # the test has power
    np.testing.assert_array_less(np.abs(means.mean(axis=0) - expected), 4 * error)


def inside(operators, band):
    radii = spectral_radii(operators)
    return (band[0] <= radii) & (radii <= band[1])


def in_the_shell(operators, band):
    offsets = logit(distances_2x2(operators, NOMINAL, HORIZON)) - logit(0.2)
    return np.exp(-(offsets**2) / (2 * 0.15**2)) * inside(operators, band)


@pytest.mark.parametrize("band", BANDS)
def test_the_plain_target_in_a_ball(band):
    ball = ks.Constraint(
        lambda k: ((k - NOMINAL) ** 2).sum(), lambda k: 2 * (k - NOMINAL), upper=0.04
    )
    models = ks.sample(
        NOMINAL,
        6000,
        kernel=KERNEL,
        distance=ks.Beta(1, 20),
        constraints=[ball, ks.SpectralRadius(*band)],
        method=ks.PlainHMC(0.045, 2, 1e-3),
        chains=1,
        seed=0,
    )
    change = np.random.default_rng(0).uniform(-0.2, 0.2, (4 * PROPOSALS, 2, 2))
    proposals = NOMINAL + change[(change**2).sum(axis=(1, 2)) <= 0.04]
    weights = stats.beta(1, 20).pdf(distances_2x2(proposals, NOMINAL, HORIZON))
    assert models.diagnostics.reflections > 300
    assert_same_means(models.operators, proposals, weights * inside(proposals, band))


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.core
def test_one_calibrated_chain(band):
    models = ks.sample(
        NOMINAL,
        10_000,
        kernel=KERNEL,
        distance=stats.uniform(0.19, 0.02),  # its median is the chain's distance
        constraints=ks.SpectralRadius(*band),
        method=ks.CalibratedHMC("gramian", width=0.15, target_acceptance=0.7, thinning=1),
        chains=1,
        seed=0,
    )
    # The nominal is a scaled rotation, so both Gramians are this multiple of the identity.
    scale = models.diagnostics.chains["scale"][0] / sum(0.64**t for t in range(HORIZON))
    proposals = NOMINAL + scale * np.random.default_rng(0).normal(size=(PROPOSALS, 2, 2))
    assert (models.diagnostics.reflections > 1000) == (band[0] > 0)
    assert_same_means(models.operators, proposals, in_the_shell(proposals, band))


@pytest.mark.parametrize("band", BANDS)
def test_one_calibrated_chain_under_the_proportional_mass_matrix(band):
    models = ks.sample(
        NOMINAL,
        10_000,
        kernel=KERNEL,
        distance=stats.uniform(0.19, 0.02),
        constraints=ks.SpectralRadius(*band) if band[0] else (),  # without any, it runs in a lane
        method=ks.CalibratedHMC("proportional", width=0.15),
        chains=1,
        seed=0,
    )
    sizes = models.diagnostics.chains["scale"][0] * np.abs(NOMINAL - np.eye(2))
    proposals = NOMINAL + sizes * np.random.default_rng(0).normal(size=(PROPOSALS, 2, 2))
    assert_same_means(models.operators, proposals, in_the_shell(proposals, band))


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.core
def test_one_chain_under_a_force_in_single_precision(band):
    """The kernel starts its runs in the leading block of an 8×8, and so measures that alone."""
    nominal, free = np.pad(NOMINAL, (0, 6)), np.pad(np.ones((2, 2), dtype=bool), (0, 6))
    models = ks.sample(
        nominal,
        10_000,
        kernel=ks.KoopmanKernel(horizon=HORIZON, initial=np.eye(8, 2)),
        distance=stats.uniform(0.19, 0.02),
        constraints=ks.SpectralRadius(*band),
        free=free,
        method=ks.CalibratedHMC("proportional", width=0.15),
        chains=1,
        seed=0,
    )
    sizes = models.diagnostics.chains["scale"][0] * np.abs(NOMINAL - np.eye(2))
    proposals = NOMINAL + sizes * np.random.default_rng(0).normal(size=(PROPOSALS, 2, 2))
    draws = models.operators[:, :2, :2]
    np.testing.assert_allclose(models.distances, distances_2x2(draws, NOMINAL, HORIZON), 1e-8)
    assert_same_means(draws, proposals, in_the_shell(proposals, band))


def metric_root():
    """W with W Wᵀ = G⁻¹, where d² ≈ δᵀ G δ by second differences of the definition."""
    steps = 1e-4 * np.eye(4)
    plus, minus = (
        distances_2x2(NOMINAL + change.reshape(16, 2, 2) + 1e-12, NOMINAL, HORIZON) ** 2
        for change in (steps[:, None] + steps, steps[:, None] - steps)
    )
    metric = np.nan_to_num(plus).reshape(4, 4) - np.nan_to_num(minus).reshape(4, 4)
    return np.linalg.cholesky(np.linalg.inv(metric / 4e-8))


@pytest.mark.parametrize("band", BANDS)
def test_one_calibrated_chain_under_the_default_mass_matrix(band):
    models = ks.sample(
        NOMINAL,
        10_000,
        kernel=KERNEL,
        distance=stats.uniform(0.19, 0.02),
        constraints=ks.SpectralRadius(*band),
        method=ks.CalibratedHMC(width=0.15),
        chains=1,
        seed=0,
    )
    change = np.random.default_rng(0).normal(size=(PROPOSALS, 4)) @ metric_root().T
    proposals = NOMINAL + models.diagnostics.chains["scale"][0] * change.reshape(-1, 2, 2)
    assert_same_means(models.operators, proposals, in_the_shell(proposals, band))


@pytest.mark.parametrize("band", BANDS)
def test_rays_against_bisection(band):
    law, random = stats.uniform(0.1, 0.1), np.random.default_rng(0)
    options = {"kernel": KERNEL, "distance": law, "constraints": ks.SpectralRadius(*band)}
    models = ks.sample(NOMINAL, 4000, method=ks.Rays(), seed=0, **options)

    rays = (random.normal(size=(12_000, 4)) @ metric_root().T).reshape(-1, 2, 2)
    targets, low, high = law.rvs(len(rays), random), np.full(len(rays), -6.0), np.zeros(len(rays))
    for _ in range(18):
        middle = (low + high) / 2
        proposals = NOMINAL + np.exp(middle)[:, None, None] * rays
        short = distances_2x2(proposals, NOMINAL, HORIZON) < targets
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    # Each distance keeps its share of the law, however many of its rays are rejected.
    kept, tenth = inside(proposals, band), (10 * law.cdf(targets)).astype(int)
    assert_same_means(models.operators, proposals, kept / np.bincount(tenth, kept)[tenth])
