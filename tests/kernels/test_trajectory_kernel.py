import mpmath
import numpy as np
import pytest
from oracles import finite_differences, kernel_and_distance, precise, random_operator

import koopset as ks

pytestmark = pytest.mark.core

FEATURES = {
    "linear": lambda x, y: x @ y,
    "polynomial": lambda x, y: (1 + x @ y / 4) ** 3,
    "gaussian": lambda x, y: mpmath.exp(-(x - y) @ (x - y) / 8),
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", [(4, 9, 2), (12, 2)])
def test_it_matches_the_definition(feature, order, shape):
    random = np.random.default_rng(order)
    b = random.normal(size=shape)
    a = b + 0.1 * random.normal(size=shape)

    def bundle(x):
        return precise(x if x.ndim == 3 else [x[k : len(x) - order + 1 + k] for k in range(order)])

    def gram(x, y):
        return np.array([[sum(map(FEATURES[feature], p, q)) for q in bundle(y)] for p in bundle(x)])

    kernel = ks.TrajectoryKernel(order, feature, bandwidth=2, degree=3)
    ((value, distance),) = kernel_and_distance(a, b, [order], gram)
    assert kernel(a, b) == pytest.approx(value, rel=1e-8)
    assert kernel.distance(a, b) == pytest.approx(distance, rel=1e-8)
    slopes = finite_differences(lambda x: kernel.distance(x, b), a)
    np.testing.assert_allclose(kernel.distance_gradient(a, b), slopes, atol=1e-7)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_on_the_iterates_of_a_basis_it_is_the_operator_kernel(order):
    a, b = random_operator(3, 0.9, 1), random_operator(3, 0.95, 2)
    x, y = (np.stack([np.linalg.matrix_power(m, t).T for t in range(30)], 1) for m in (a, b))
    operators, trajectories = ks.KoopmanKernel(order, 30, 0), ks.TrajectoryKernel(order)
    assert trajectories(x, y) == pytest.approx(operators(a, b), rel=1e-10)
    assert trajectories.distance(x, y) == pytest.approx(operators.distance(a, b), rel=1e-10)


def test_bad_trajectories_name_their_cause():
    with pytest.raises(ValueError, match="2 series in the bundle"):
        ks.TrajectoryKernel(3)(np.ones((2, 5, 1)), np.ones((2, 5, 1)))
    with pytest.raises(ValueError, match="span fewer than order"):
        ks.TrajectoryKernel().distance(np.ones((9, 2)), 2 * np.ones((9, 2)))
    with pytest.raises(ValueError, match="feature must be"):
        ks.TrajectoryKernel(feature="cubic")
