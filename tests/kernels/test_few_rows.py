"""The path for points that differ from the nominal in a few rows, against doubling."""

import sys
from decimal import Context, Decimal, localcontext

import mpmath
import numpy as np
import pytest
from oracles import kernel_and_distance, random_operator
from scipy.linalg import companion
from scipy.signal import butter

import koopset as ks

pytestmark = pytest.mark.core


def moved(nominal, rows, sizes):
    random = np.random.default_rng(0)
    stack = np.repeat(nominal[None], len(sizes), axis=0)
    stack[:, rows] += np.reshape(sizes, (-1, 1, 1)) * random.normal(size=stack[:, rows].shape)
    return stack


def on_rows(kernel, stack, nominal, rows):
    core = kernel.resolve(nominal).core(nominal, rows).build()
    flat = stack.reshape(len(stack), -1)
    return core.distances(flat, 1), core.gradients(flat, 1)[1].reshape(stack.shape)


def assert_as_doubling(kernel, stack, nominal, rows):
    distances, gradients = on_rows(kernel, stack, nominal, rows)
    assert not np.delete(gradients, rows, axis=1).any()  # so it was not doubling that ran
    np.testing.assert_allclose(distances, kernel.distance(stack, nominal), rtol=1e-8)
    expected = kernel.distance_gradient(stack, nominal)[:, rows]
    errors = np.linalg.norm(gradients[:, rows] - expected, axis=(1, 2))
    assert (errors <= 1e-6 * np.linalg.norm(expected, axis=(1, 2))).all()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("size", "rows", "horizon", "radius"),
    [
        (21, [20], 80, 0.99),
        (33, [0, 7], (5, 20, 80), 1.2),
        (16, [1, 2, 9], (1, 2, 13), 0.5),
        (50, [3, 4, 5, 6, 49], 17, 0.9),
    ],
)
def test_dense_nominals(order, size, rows, horizon, radius):
    nominal = random_operator(size, radius)
    stack = moved(nominal, rows, [1e-3, 1e-2, 0.05])
    assert_as_doubling(ks.KoopmanKernel(order, horizon), stack, nominal, rows)


@pytest.mark.parametrize("noise", [0.1, 1e-4])  # the second leaves the data nearly singular
def test_a_delay_model_under_its_weighted_kernel(noise):
    t = np.arange(1500)
    series = np.sin(0.1 * t) + np.sin(0.37 * t) + noise * np.random.default_rng(0).normal(size=1500)
    model = ks.edmd(series, ks.Delays(24))
    rows = np.flatnonzero(~model.statistics.fixed_rows)
    stack = moved(model.operator, rows, noise * np.array([1e-3, 1e-2, 0.1]))
    assert_as_doubling(model.weighted_kernel(), stack, model.operator, rows)


@pytest.mark.parametrize("order", [1, 2])
def test_distances_from_tiny_to_nearly_one_match_the_definition(order):
    nominal = random_operator(6, 1.0)
    stack = moved(nominal, [2], [1e-12, 1e-6, 0.1, 3])
    distances, gradients = on_rows(ks.KoopmanKernel(order, 9, 0), stack, nominal, [2])
    expected = [kernel_and_distance(a, nominal, [order], horizon=9)[0][1] for a in stack]
    np.testing.assert_allclose(distances, expected, rtol=1e-8)
    assert not gradients[0, 0].any()


def decimal_sum(a, b, horizon):
    """As the oracle's sum, but quick enough for a larger size."""
    exact = np.vectorize(Decimal, otypes=[object])
    a, b, total = exact(a), exact(b), 0
    left = right = exact(np.eye(len(a)))
    with localcontext(Context(prec=60)):
        for _ in range(horizon):
            total, left, right = total + left.T @ right, a @ left, b @ right
    return np.vectorize(lambda x: mpmath.mpf(str(x)), otypes=[object])(total)


@pytest.mark.parametrize(("poles", "cutoff"), [(4, 0.02), (5, 0.05), (6, 0.1)])
def test_powers_that_grow_far_before_they_decay(poles, cutoff):
    nominal = companion(np.r_[butter(poles, cutoff)[1], np.zeros(14 - poles)])
    stack, kernel = moved(nominal, [0], [0, 10 * cutoff**poles]), ks.KoopmanKernel(1, 56)
    expected = [0, kernel_and_distance(stack[1], nominal, [1], decimal_sum, horizon=56)[0][1]]
    np.testing.assert_allclose(kernel.distance(stack, nominal), expected, rtol=1e-8)
    np.testing.assert_allclose(on_rows(kernel, stack, nominal, [0])[0], expected, rtol=1e-8)


def test_an_overflow_is_refused_and_leaves_no_trace():
    nominal, kernel = random_operator(21, 0.9), ks.KoopmanKernel()
    stack = moved(nominal, [0], [0.01, 1e9, 0])
    distances, gradients = on_rows(kernel, stack[[0, 1, 2, 0]], nominal, [0])
    assert np.isnan(distances[1]) and distances[2] == 0 and distances[3] == distances[0] > 0
    np.testing.assert_array_equal(gradients[3], gradients[0])


@pytest.mark.parametrize(
    "settings",
    [{"order": 3}, {"horizon": np.inf}, {"horizon": 10**6}, {"readout": np.eye(21)[:4]}],
)
def test_other_settings_fall_back_on_doubling(settings):
    nominal, kernel = random_operator(21, 0.9), ks.KoopmanKernel(**settings)
    stack = moved(nominal, [0], [0.01])
    found, wanted = on_rows(kernel, stack, nominal, [0])[0], kernel.distance(stack, nominal)
    # The same bits show the same path. Under Wine the two differ in the last few at order 3.
    np.testing.assert_allclose(found, wanted, rtol=1e-11 if sys.platform == "win32" else 0)
