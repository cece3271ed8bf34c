import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import random_operator

import koopset as ks


@st.composite
def problems(draw):
    size, seed = draw(st.integers(2, 7)), draw(st.integers(0, 2**32))
    random = np.random.default_rng(seed)
    center = random_operator(size, draw(st.floats(0.1, 1.05)), seed)
    spread = 10 ** draw(st.floats(-5, -1)) / size
    settings = draw(st.integers(1, size)), draw(st.integers(2, 40)), draw(st.floats(0, 0.5))
    kernel = draw(st.sampled_from([ks.KoopmanKernel(*settings)] * 3 + [ks.TraceKernel()]))
    return kernel, center + spread * random.normal(size=(3, size, size)), random


@given(problems())
def test_the_distance_is_a_bounded_metric(problem):
    kernel, (a, b, c), _ = problem
    ab, bc, ac = kernel.distance(a, b), kernel.distance(b, c), kernel.distance(a, c)
    assert 0 <= ab <= 1
    assert ab == pytest.approx(kernel.distance(b, a), rel=2e-8)
    assert ac <= (ab + bc) * (1 + 2e-8)


@given(problems())
def test_an_orthogonal_change_of_basis_changes_nothing(problem):
    kernel, (a, b, _), random = problem
    q = np.linalg.qr(random.normal(size=a.shape))[0]
    assert kernel.distance(q @ a @ q.T, q @ b @ q.T) == pytest.approx(kernel.distance(a, b), 1e-7)


@given(st.tuples(st.floats(-8, 8), st.floats(-8, 8)))
def test_the_weighted_distance_is_free_of_units(forced, exponents):
    units, monomials = 10.0 ** np.array(exponents), np.array([(1, 0), (0, 1), (2, 0), (2, 1)])
    change = 0.01 * np.random.default_rng(0).normal(size=(4, 4))

    def distance(units):
        model = ks.edmd(forced[0] * units, ks.Monomials(monomials))
        lifted = (units**monomials).prod(axis=1)
        other = model.operator + change * np.outer(lifted, 1 / lifted)
        return model.weighted_kernel().distance(other, model.operator)

    assert distance(units) == pytest.approx(distance(np.ones(2)), rel=1e-7)
