import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import random_operator, spectral_radii
from scipy import stats

import koopset as ks

NOMINAL = random_operator(4, 0.9)
LAW = stats.beta(1, 5)


def rays(nominal=NOMINAL, n=200, method=None, seed=0, **options):
    return ks.sample(nominal, n, method=method or ks.Rays(), seed=seed, **options)


@pytest.mark.parametrize(
    "kernel", [ks.KoopmanKernel(), ks.KoopmanKernel(2, (5, 80)), ks.TraceKernel()]
)
@pytest.mark.parametrize(
    "nominal", [NOMINAL, random_operator(25, 1.2), np.eye(3), [[1, 1], [0, 1]], 1e8 * NOMINAL]
)
@pytest.mark.filterwarnings("error")
def test_distances_follow_their_law(nominal, kernel):
    models = rays(nominal, kernel=kernel)
    distances = kernel.distance(models.operators, nominal)
    np.testing.assert_allclose(models.distances, distances, rtol=1e-6)
    assert stats.kstest(distances, LAW.cdf).statistic < 1 / 200 + 1e-3
    assert models.diagnostics.gradients == 0 and models.diagnostics.ess == 200


@pytest.mark.parametrize("count", [10, 20, 50, 100, 300])
def test_a_leading_slice_is_spread_evenly(count):
    assert stats.kstest(rays(n=1000).distances[:count], LAW.cdf).statistic < 3 / count


def test_unstratified_distances_are_independent():
    """Their KS distances then follow Kolmogorov's law, which those of strata stay far below."""
    sets = [
        rays(n=30, method=ks.Rays(stratified=False), seed=seed, threads=1) for seed in range(40)
    ]
    gaps = [stats.kstest(models.distances, LAW.cdf).statistic for models in sets]
    assert stats.kstest(gaps, stats.kstwo(30).cdf).pvalue > 0.01
    assert sets[0].diagnostics.independent and not rays().diagnostics.independent


@pytest.mark.parametrize("options", [{}, {"constraints": ks.SpectralRadius(0.85, 0.92)}])
@pytest.mark.core
def test_the_same_bits_on_any_threads_and_executor(options):
    def bits(**more):
        models = rays(n=103, **options, **more)
        return models.operators.tobytes(), models.distances.tobytes(), str(models.diagnostics)

    with ThreadPoolExecutor(3) as pool:
        assert bits(threads=1) == bits(threads=5) == bits(executor=pool)
        assert bits(executor=pool, chains=7) == bits() != bits(seed=1)


def test_the_same_bits_whatever_threads_lapack_has():
    program = (
        "import zlib, numpy as np, koopset as ks\n"
        "for d in (16, 130):\n"
        "    a = np.random.default_rng(0).normal(size=(d, d)) * 0.7 / d**0.5\n"
        "    print(zlib.crc32(ks.sample(a, 2, method=ks.Rays(), seed=0).operators.tobytes()))"
    )
    one, two = (
        subprocess.check_output(
            [sys.executable, "-c", program],
            env=os.environ | {"OMP_NUM_THREADS": count, "OPENBLAS_NUM_THREADS": count},
        )
        for count in "12"
    )
    assert one == two


def test_a_radius_a_mask_and_constraints():
    free, limit = np.tri(4, dtype=bool), np.trace(NOMINAL)
    bounds = [
        ks.SpectralRadius(upper=0.9),
        ks.Constraint(np.trace, lambda k: np.eye(4), upper=limit),
    ]
    models = rays(radius=0.05, free=free, constraints=bounds)
    assert ((models.operators != NOMINAL) == free).all()
    assert spectral_radii(models.operators).max() <= 0.9
    assert np.trace(models.operators, axis1=1, axis2=2).max() <= limit
    assert models.distances.max() <= 0.05 and 0.05 < models.diagnostics.acceptance < 0.5
    assert stats.kstest(models.distances, lambda d: LAW.cdf(d) / LAW.cdf(0.05)).statistic < 0.01


def test_distances_out_of_reach_shrink_with_a_warning():
    ball = ks.Constraint(
        lambda k: np.sum((k - NOMINAL) ** 2), lambda k: 2 * (k - NOMINAL), upper=1e-4
    )
    with pytest.warns(ks.SamplingWarning, match="found no ray"):
        models = rays(n=20, constraints=ball)
    sizes = ((models.operators - NOMINAL) ** 2).sum(axis=(1, 2))
    assert np.median(sizes) > 0.5e-4 and sizes.max() <= 1e-4


def test_rays_that_level_off_stop_at_the_farthest_distance():
    free = np.arange(16).reshape(4, 4) == 0
    nominal = np.diag([10.0, 1, 0, 0])  # raising the first entry turns it by at most 0.1
    only_up = ks.Constraint(lambda k: k[0, 0], lambda k: 1.0 * free, lower=10)
    with pytest.warns(ks.SamplingWarning, match="found no ray"):
        models = rays(nominal, 40, kernel=ks.TraceKernel(), free=free, constraints=only_up)
    assert 0.08 < models.distances.max() <= 101**-0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nominal": np.eye(12), "constraints": ks.SpectralRadius(upper=1)}, "use CalibratedHMC"),
        ({"kernel": ks.KoopmanKernel(horizon=1), "method": ks.Rays("gramian")}, "does not change"),
    ],
)
def test_a_hopeless_request_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        rays(**options)


def test_a_law_that_no_distance_can_resolve_gets_a_warning():
    with pytest.warns(ks.SamplingWarning, match="next to 0 or 1"):
        rays(n=50, distance=ks.Beta(0.05, 5))


def test_bad_settings():
    with pytest.raises(ValueError, match="shape"):
        ks.Rays("round")
    with pytest.raises(TypeError, match="stratified"):
        ks.Rays(stratified="no")


def test_saving(tmp_path):
    models = rays(method=ks.Rays(stratified=False))
    models.save(tmp_path / "set.npz")
    loaded = ks.load(tmp_path / "set.npz")
    assert loaded.diagnostics.independent and str(loaded.diagnostics) == str(models.diagnostics)
    np.testing.assert_array_equal(loaded.operators, models.operators)


def test_trajectories():
    run = ks.systems.Duffing().simulate([1.5, 0.5], 100)
    runs = ks.sample_trajectories(run, 100, method=ks.Rays(), seed=0)
    distances = ks.TrajectoryKernel().distance(runs.trajectories, run)
    assert stats.kstest(distances, LAW.cdf).statistic < 0.012


def test_the_gramians_count_every_horizon():
    """A short horizon holds a fast mode, which a long one alone leaves to be stretched."""
    nominal = np.diag([0.999, 0.998, 0.3])

    def fast_over_slow(shape, horizon):
        kernel = ks.KoopmanKernel(horizon=horizon)
        models = rays(
            nominal, 400, ks.Rays(shape), kernel=kernel, distance=stats.uniform(0.01, 0.001)
        )
        spread = models.operators.std(axis=0)
        return spread[2, 2] / spread[0, 0]

    exact = fast_over_slow("metric", (3, 300))
    assert fast_over_slow("gramian", (3, 300)) < 0.2 * fast_over_slow("gramian", 300)
    assert 0.1 * exact < fast_over_slow("gramian", (3, 300)) < 3 * exact


@pytest.mark.parametrize("n", [20, 150])
def test_large_rays_stay_in_their_strata_at_few_distances(n):
    nominal = random_operator(56, 0.99)
    models = ks.sample(nominal, n, method=ks.Rays(), seed=2)
    shares = np.sort(stats.beta(1, 5).cdf(models.distances))
    np.testing.assert_array_equal(np.floor(n * shares), np.arange(n))
    assert models.diagnostics.chains["evaluations"].mean() < 2.5
