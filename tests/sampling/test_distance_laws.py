import numpy as np
import pytest
from oracles import random_operator
from scipy import stats

import koopset as ks

NOMINAL = random_operator(3, 0.9)


def lag_one(models):
    correlations = []
    for chain in np.unique(models.chain):
        draws = models.operators[models.chain == chain]
        draws = draws - draws.mean(axis=0)
        correlations.append((draws[1:] * draws[:-1]).sum(axis=0) / (draws**2).sum(axis=0))
    return np.median(correlations)


@pytest.mark.parametrize("size", [2, 5, 15, 40])
@pytest.mark.parametrize("radius", [0.8, 1.0, 1.2])
@pytest.mark.parametrize("law", [(1, 5), (2, 50)])
def test_distances_follow_their_law_and_chains_move(size, radius, law):
    nominal = random_operator(size, radius, size)
    models = ks.sample(nominal, 1000, distance=ks.Beta(*law), seed=0)
    gap = stats.kstest(ks.KoopmanKernel().distance(models.operators, nominal), stats.beta(*law).cdf)
    assert gap.statistic < 0.05
    assert models.diagnostics.ks == pytest.approx(gap.statistic, abs=1e-6)
    assert lag_one(models) < 0.3


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (ks.Beta(2.5, 7), stats.beta(2.5, 7)),
        (ks.Exponential(3), stats.truncexpon(3, scale=1 / 3)),
    ],
)
def test_laws_agree_with_scipy(ours, theirs):
    x = np.linspace(0.01, 0.99, 9)
    for method in ("cdf", "ppf", "logpdf", "pdf"):
        np.testing.assert_allclose(getattr(ours, method)(x), getattr(theirs, method)(x))


@pytest.mark.parametrize(
    "law",
    [ks.Exponential(20), stats.uniform(0.1, 0.2), stats.beta(400, 1600), ks.Beta(1, 1e6)],
)
@pytest.mark.parametrize("shape", ["metric", "gramian"])
@pytest.mark.core
def test_other_laws_with_either_shape(law, shape):
    models = ks.sample(NOMINAL, 500, distance=law, method=ks.CalibratedHMC(shape), seed=0)
    assert stats.kstest(models.distances, law.cdf).statistic < 0.05


@pytest.mark.parametrize("method", [None, ks.PlainHMC(1e-3, 20, 1e-3)])
@pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")
def test_no_sample_passes_the_radius(method):
    models = ks.sample(NOMINAL, 500, radius=0.05, method=method, seed=0)
    assert 0.045 < ks.KoopmanKernel().distance(models.operators, NOMINAL).max() <= 0.05
    if method is None:
        law = stats.beta(1, 5)
        assert stats.kstest(models.distances, lambda d: law.cdf(d) / law.cdf(0.05)).statistic < 0.05


@pytest.mark.parametrize("count", [10, 20, 50])
def test_a_leading_slice_is_fair(count):
    models = ks.sample(NOMINAL, 1000, seed=0)
    assert stats.kstest(models[:count].distances, stats.beta(1, 5).cdf).statistic < 2 / count


@pytest.mark.parametrize(
    "nominal",
    [
        [[0.5]],
        [[0]],
        np.zeros((3, 3)),
        np.eye(3),
        np.eye(4, k=1),
        [[1, 1], [0, 1]],
        np.diag([5, 2]),
    ],
)
def test_degenerate_nominals_sample_like_any_other(nominal):
    assert ks.sample(nominal, 300, seed=0).diagnostics.ks < 0.05


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_nominals_of_any_scale(scale):
    models = ks.sample(scale * NOMINAL, 200, seed=0)
    distances = ks.KoopmanKernel().distance(models.operators, scale * NOMINAL)
    assert stats.kstest(distances, stats.beta(1, 5).cdf).statistic < 0.05


@pytest.mark.parametrize("method", [None, ks.Rays()])
@pytest.mark.parametrize(
    ("n", "strides"), [(1000, (40, 20, 13, 2)), (64, (8, 5)), (2000, (80, 34, 89))]
)
def test_a_strided_slice_is_fair(n, strides, method):
    distances = ks.sample(NOMINAL, n, method=method, seed=0).distances
    for stride in strides:
        for part in (distances[::stride], distances[3::stride]):
            assert stats.kstest(part, stats.beta(1, 5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", [None, ks.Rays()])
@pytest.mark.parametrize(
    "nominal", [[[0.9, 0.2], [-0.1, 0.7]], np.diag([0.9, 0.5]), [[0.99]], random_operator(5, 0.98)]
)
@pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")
def test_an_endless_horizon_on_a_damped_operator(nominal, method):
    """Paths stray where the sum diverges, and that must leave no trace on later chains."""
    kernel = ks.KoopmanKernel(min(2, len(nominal)), np.inf)
    one, three = (
        ks.sample(nominal, 200, kernel=kernel, method=method, seed=0, threads=k) for k in (1, 3)
    )
    assert stats.kstest(kernel.distance(one.operators, nominal), stats.beta(1, 5).cdf)[0] < 0.05
    np.testing.assert_array_equal(one.operators, three.operators)
