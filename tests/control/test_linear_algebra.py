"""The Riccati, Lyapunov and logarithm routines, against SciPy's."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_discrete_are, solve_discrete_lyapunov

from koopset._linear.gramians import balanced, factor, gramian
from koopset._linear.rates import logarithm
from koopset._linear.riccati import kalman

RANDOM = np.random.default_rng(0)
A, B, C = (RANDOM.standard_normal(shape) for shape in ((5, 5), (5, 2), (2, 5)))
A *= 0.97 / np.abs(np.linalg.eigvals(A)).max()


def test_balanced_coordinates_make_both_gramians_the_hankel_values():
    values, into, back = balanced(factor(gramian(A, B @ B.T)), factor(gramian(A.T, C.T @ C)))
    a, b, c = into @ A @ back, into @ B, C @ back
    assert_allclose(into @ back, np.eye(5), atol=1e-10)
    assert_allclose(solve_discrete_lyapunov(a, b @ b.T), np.diag(values), atol=1e-8)
    assert_allclose(solve_discrete_lyapunov(a.T, c.T @ c), np.diag(values), atol=1e-8)


def test_the_kalman_predictor_allows_for_correlated_noises():
    e, f = np.hstack([B, C.T]), np.eye(2, 4) + np.eye(2, 4, 2)
    p = solve_discrete_are(1.2 * A.T, C.T, e @ e.T, f @ f.T, s=e @ f.T)
    gain = (1.2 * A @ p @ C.T + e @ f.T) @ np.linalg.inv(C @ p @ C.T + f @ f.T)
    assert_allclose(kalman(1.2 * A, C, e, f).gain, gain, rtol=1e-8)


def test_the_logarithm_undoes_the_exponential_and_leaves_the_global_generator_alone():
    np.random.seed(0)  # noqa: NPY002
    assert_allclose(logarithm(expm(2.5 * A)), 2.5 * A, atol=1e-10)
    assert np.random.random() == np.random.RandomState(0).random()  # noqa: NPY002
