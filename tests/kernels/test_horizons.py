import math

import numpy as np
import pytest
from oracles import finite_differences, kernel_and_distance, random_operator
from scipy import stats

import koopset as ks

pytestmark = pytest.mark.core


def near(nominal, size=0.02, seed=1):
    return nominal + size * np.random.default_rng(seed).normal(size=nominal.shape)


def combined(distances):
    return math.sqrt(-math.expm1(sum(math.log1p(-(d**2)) for d in distances)))


@pytest.mark.parametrize("horizon", [(5, 20, 80), (30, 7, 11), (1, 2, 3), (6, 6), (1, 23), (9,)])
@pytest.mark.parametrize(("order", "weighted"), [(1, False), (2, True), (3, False)])
def test_several_horizons_match_the_definition(horizon, order, weighted):
    random, b = np.random.default_rng(0), random_operator(3, 0.97)
    a, settings = near(b), {"discount": 0.02}
    if weighted:
        settings |= {"initial": random.normal(size=(3, 3)), "readout": random.normal(size=(2, 3))}
    parts = [kernel_and_distance(a, b, [order], horizon=t, **settings)[0][1] for t in horizon]
    kernel = ks.KoopmanKernel(order, horizon, **settings)
    assert kernel.distance(a, b) == pytest.approx(combined(parts), rel=1e-8)
    slopes = finite_differences(lambda x: kernel.distance(x, b), a)
    np.testing.assert_allclose(kernel.distance_gradient(a, b), slopes, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("size", [2, 4, 5, 6, 9, 21])
@pytest.mark.parametrize("radius", [0.3, 0.95])  # the powers die out early, or late
def test_any_horizons_combine_their_own_distances_and_gradients(size, radius):
    random, b = np.random.default_rng(size), random_operator(size, radius)
    a = near(b, 0.01 / size)
    for trial in range(12):
        horizon = [*np.exp(random.uniform(1, 8, 1 + trial % 4)).astype(int), math.inf][
            : 2 + trial % 5
        ]
        kernels = [ks.KoopmanKernel(horizon=t) for t in horizon]
        parts = [kernel.distance(a, b) for kernel in kernels]
        d, kernel = combined(parts), ks.KoopmanKernel(horizon=horizon)
        slopes = [
            k.distance_gradient(a, b) * p / (1 - p**2) for k, p in zip(kernels, parts, strict=True)
        ]
        assert kernel.distance(a, b) == pytest.approx(d, rel=1e-8)
        np.testing.assert_allclose(
            kernel.distance_gradient(a, b), sum(slopes) * (1 - d**2) / d, atol=1e-8, rtol=1e-6
        )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_value_is_the_product_of_the_normalised_kernels(sign):
    b = np.array([[1.5]])
    a, kernels = sign * 1.2 * b, [ks.KoopmanKernel(1, t, 0) for t in (3, 8)]
    expected = math.prod(k(a, b) / math.sqrt(k(a, a) * k(b, b)) for k in kernels)
    assert ks.KoopmanKernel(1, (3, 8), 0)(a, b) == pytest.approx(expected, rel=1e-8)
    assert np.sign(expected) == sign


def test_tiny_distances_keep_their_digits():
    b = random_operator(3, 0.9)
    a, kernel = near(b, 1e-9), ks.KoopmanKernel(horizon=(4, 13))
    parts = [kernel_and_distance(a, b, [2], horizon=t)[0][1] for t in (4, 13)]
    assert kernel.distance(a, b) == pytest.approx(combined(parts), rel=1e-8)
    assert kernel.distance(b, b) == 0


def test_a_constrained_set_follows_the_law_and_keeps_its_kernel_in_a_file(tmp_path):
    b, kernel = random_operator(4, 0.9), ks.KoopmanKernel(horizon=(5, 20, math.inf))
    band = ks.SpectralRadius(upper=0.97)
    ks.sample(b, 200, kernel=kernel, constraints=band, seed=0).save(tmp_path / "set.npz")
    models = ks.load(tmp_path / "set.npz")
    assert models.kernel.horizon == (5, 20, math.inf)
    distances = kernel.distance(models.operators, b)
    np.testing.assert_allclose(models.distances, distances, rtol=1e-7)
    assert stats.kstest(distances, stats.beta(1, 5).cdf)[0] < 1.36 / math.sqrt(200)


@pytest.mark.parametrize("horizon", [[5, 20], np.array([5.0, 20.0]), range(5, 21, 15)])
def test_any_sequence_becomes_a_tuple(horizon):
    assert "horizon=(5, 20)" in repr(ks.KoopmanKernel(horizon=horizon))


@pytest.mark.parametrize(
    ("horizon", "cause"),
    [
        ((), "horizon is empty"),
        ((5, 0), r"horizon\[1\] must be at least 1"),
        ((5, 2.5), r"horizon\[1\] must be an integer"),
        ([[5, 20]], r"horizon\[0\] must be an integer"),
        ("80", "horizon must be an integer"),
        ((5, math.inf), "infinite horizon needs a discount"),
    ],
)
def test_bad_horizons_name_their_cause(horizon, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ks.KoopmanKernel(horizon=horizon).distance(np.eye(2), np.eye(2))
