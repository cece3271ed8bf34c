from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import kernel_and_distance, random_operator

import koopset as ks


def test_a_nominal_or_a_weight_changed_in_place_is_seen():
    a, b, kernel = (
        random_operator(3, 1.1),
        random_operator(3, 1.2),
        ks.KoopmanKernel(2, 9, readout=np.eye(3)),
    )
    for changed in (a, b, kernel.readout):
        kernel.distance(a, b)
        changed[0] *= 1.1
        discount = max(0, 2 * np.log(np.abs(np.linalg.eigvals(b)).max()))
        settings = {"horizon": 9, "discount": discount, "readout": kernel.readout}
        expected = kernel_and_distance(a, b, [2], **settings)[0][1]
        assert kernel.distance(a, b) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("size", [3, 5, 9])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_refusal_leaves_no_trace(size, order):
    a, b, kernel = random_operator(size, 0.8), random_operator(size, 0.9), ks.KoopmanKernel(order)
    before = kernel.distance_gradient(a, b)
    with pytest.raises(ValueError, match="overflows"):
        kernel.distance_gradient(1e9 * a, b)
    np.testing.assert_array_equal(kernel.distance_gradient(a, b), before)


def test_threads_may_share_a_nominal():
    b, kernel = random_operator(40, 0.9), ks.KoopmanKernel()
    stack = b + 1e-3 * np.random.default_rng(0).normal(size=(48, 40, 40))
    with ThreadPoolExecutor(12) as executor:
        found = list(executor.map(lambda a: kernel.distance(a, b), stack))
    np.testing.assert_array_equal(found, kernel.distance(stack, b))
