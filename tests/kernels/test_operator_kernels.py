import math

import numpy as np
import pytest
from oracles import finite_differences, kernel_and_distance, random_operator
from scipy.linalg import solve_discrete_lyapunov

import koopset as ks

pytestmark = pytest.mark.core


def near(nominal, size=0.02, seed=1):
    return nominal + size * np.random.default_rng(seed).normal(size=nominal.shape)


@pytest.mark.parametrize("size", range(1, 9))
@pytest.mark.parametrize("radius", [0.7, 1.0, 1.3])
def test_every_order_matches_the_definition(size, radius):
    b = random_operator(size, radius, size)
    a, orders, horizon = near(b), range(1, size + 1), 80 if size < 6 else 21
    discount = max(0, 2 * math.log(radius))
    expected = kernel_and_distance(a, b, orders, horizon=horizon, discount=discount)
    for order, (value, distance) in zip(orders, expected, strict=True):
        kernel = ks.KoopmanKernel(order, horizon)
        assert kernel(a, b) == pytest.approx(value, rel=1e-8)
        assert kernel.distance(a, b) == pytest.approx(distance, rel=1e-8)


@pytest.mark.parametrize("horizon", [2, 3, 4, 5, 7, 8, 13, 64, 127, 300])
@pytest.mark.parametrize("shapes", [(3, 3), (2, 1), (5, 4), (None, 2), (2, None)])
def test_any_horizon_with_initial_values_and_read_outs(horizon, shapes):
    random, b = np.random.default_rng(horizon), random_operator(3, 0.95)
    initial = shapes[0] and random.normal(size=(3, shapes[0]))
    readout = shapes[1] and random.normal(size=(shapes[1], 3))
    settings = {"horizon": horizon, "discount": 0.05, "initial": initial, "readout": readout}
    kernel, a = ks.KoopmanKernel(2, **settings), near(b)
    ((value, distance),) = kernel_and_distance(a, b, [2], **settings)
    assert kernel(a, b) == pytest.approx(value, rel=1e-8)
    assert kernel.distance(a, b) == pytest.approx(distance, rel=1e-8, abs=1e-11)
    slopes = finite_differences(lambda x: kernel.distance(x, b), a)
    np.testing.assert_allclose(kernel.distance_gradient(a, b), slopes, atol=1e-5)


@pytest.mark.parametrize("size", [7, 9, 12, 15, 16, 17, 23, 25, 31, 33, 50, 70])
def test_sizes_about_the_vector_widths(size):
    b = random_operator(size, 0.98)
    a, direction = near(b, 0.01 / size), near(0 * b, 1, 2)

    def k(x, y):
        powers = [[np.linalg.matrix_power(m, t) for t in range(11)] for m in (x, y)]
        s = sum(p.T @ q for p, q in zip(*powers, strict=True))
        return (np.trace(s) ** 2 - np.trace(s @ s)) / 2

    def distance(x):
        return math.sqrt(1 - k(x, b) ** 2 / (k(x, x) * k(b, b)))

    kernel = ks.KoopmanKernel(horizon=11)
    assert kernel.distance(a, b) == pytest.approx(distance(a), rel=1e-8)
    slope = (distance(a + 1e-7 * direction) - distance(a - 1e-7 * direction)) / 2e-7
    assert (kernel.distance_gradient(a, b) * direction).sum() == pytest.approx(slope, abs=1e-4)


@pytest.mark.parametrize("size", [1, 2, 5, 8])
@pytest.mark.parametrize("horizon", [80, math.inf])
def test_gradients_of_every_order(size, horizon):
    b = random_operator(size, 0.85)
    a = near(b)
    for kernel in [ks.KoopmanKernel(m + 1, horizon) for m in range(size)] + [ks.TraceKernel()]:
        slopes = finite_differences(lambda x, kernel=kernel: kernel.distance(x, b), a)
        np.testing.assert_allclose(kernel.distance_gradient(a, b), slopes, atol=2e-6, rtol=1e-5)


def test_an_infinite_horizon_solves_the_lyapunov_equation():
    b = random_operator(4, 1.1)
    gramian = solve_discrete_lyapunov(b.T * math.exp(-0.1), np.eye(4))
    assert ks.KoopmanKernel(4, math.inf, 0.2)(b, b) == pytest.approx(np.linalg.det(gramian), 1e-9)
    with pytest.raises(ValueError, match="discount above"):
        ks.KoopmanKernel(horizon=math.inf)(b, b)
    with pytest.raises(ValueError, match="discount"):
        ks.KoopmanKernel(2, math.inf, 0.2).distance(2 * b, b)


@pytest.mark.parametrize("horizon", [10, 20, 30, 40, 60, 80])
def test_an_undiscounted_saddle_is_right_or_names_the_discount(horizon):
    b = ks.systems.linear_systems()["saddle"]
    a, kernel = near(b, 1e-3), ks.KoopmanKernel(2, horizon, 0)
    (expected,) = kernel_and_distance(a, b, [2], digits=150, horizon=horizon)
    for method, value in zip((kernel, kernel.distance), expected, strict=True):
        try:
            assert method(a, b) == pytest.approx(value, rel=1e-8)
        except ValueError as error:
            assert "discount" in str(error) and horizon > 20


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10])
def test_tiny_distances_keep_their_digits(gap):
    b = random_operator(4, 0.9)
    ((_, distance),) = kernel_and_distance(near(b, gap), b, [2], horizon=20)
    assert ks.KoopmanKernel(horizon=20).distance(near(b, gap), b) == pytest.approx(distance, 1e-8)


@pytest.mark.parametrize("kernel", [ks.KoopmanKernel(), ks.KoopmanKernel(3), ks.TraceKernel()])
def test_the_cusp_is_zero_and_not_nan(kernel):
    b = random_operator(4, 1.0)
    assert kernel.distance(b, b) == 0
    assert not kernel.distance_gradient(b, b).any()


@pytest.mark.parametrize(
    "nominal", [np.zeros((4, 4)), np.eye(4), np.eye(4, k=1), 0.9 * np.eye(4) + np.eye(4, k=1)]
)
def test_degenerate_nominals(nominal):
    a = near(nominal, 0.002)
    for order, (_, distance) in enumerate(
        kernel_and_distance(a, nominal, [1, 2, 3, 4], horizon=20)
    ):
        assert ks.KoopmanKernel(order + 1, 20).distance(a, nominal) == pytest.approx(distance, 1e-8)


@pytest.mark.parametrize("scale", [1e-8, 1e-4, 1e4, 1e8])
@pytest.mark.parametrize("discount", ["auto", 0])
def test_any_scale_is_right_or_a_clear_error(scale, discount):
    b = random_operator(3, scale)
    a, used = near(b, 0.01 * scale), 0 if discount == 0 else max(0, 2 * math.log(scale))
    try:
        found = ks.KoopmanKernel(2, 30, discount).distance(a, b)
    except ValueError as error:
        assert "discount" in str(error) and discount == 0 and scale > 1
    else:
        ((_, distance),) = kernel_and_distance(a, b, [2], digits=600, horizon=30, discount=used)
        assert found == pytest.approx(distance, rel=1e-8)


def test_the_trace_kernel_is_the_sine_of_an_angle():
    a, b = random_operator(3, 1, 1), random_operator(3, 1, 2)
    cosine = np.trace(a.T @ b) / np.linalg.norm(a) / np.linalg.norm(b)
    assert ks.TraceKernel()(a, b) == pytest.approx(np.trace(a.T @ b))
    assert ks.TraceKernel().distance(a, b) == pytest.approx(math.sqrt(1 - cosine**2))
    with pytest.raises(ValueError, match="zero matrix"):
        ks.TraceKernel().distance(a, 0 * b)


def test_a_stack_gives_what_its_members_give():
    b, kernel = random_operator(5, 0.9), ks.KoopmanKernel()
    stack = np.array([near(b, seed=seed) for seed in range(1000)])
    distances, gradients = kernel.distance(stack, b), kernel.distance_gradient(stack, b, threads=3)
    for k in (0, 499, 999):
        assert distances[k] == kernel.distance(stack[k], b)
        np.testing.assert_array_equal(gradients[k], kernel.distance_gradient(stack[k], b))
    assert kernel.distance(stack[:0], b).shape == (0,)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda m: m.astype(int),
        lambda m: m.astype(np.float32),
        lambda m: m + 1e-17j,
        lambda m: np.repeat(m, 2, axis=1)[:, ::2],
    ],
)
def test_any_layout_of_the_same_numbers(convert):
    a, b, kernel = np.array([[1.0, 2], [0, 1]]), np.array([[1.0, 1], [-1, 0]]), ks.KoopmanKernel()
    assert kernel.distance(convert(a), convert(b)) == kernel.distance(a, b)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"order": 3}, "order is 3"),
        ({"order": 0}, "order"),
        ({"order": 1.5}, "integer"),
        ({"horizon": 0}, "horizon"),
        ({"discount": -0.1}, "discount is negative"),
        ({"discount": math.nan}, "discount"),
        ({"discount": "none"}, "discount"),
        ({"initial": np.eye(3)}, "initial has shape"),
        ({"readout": [[1, math.nan]]}, "readout has NaN"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ks.KoopmanKernel(**settings).distance(np.eye(2), np.eye(2))
