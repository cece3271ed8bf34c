from dataclasses import replace

import numpy as np
import pytest

import koopset as ks


@pytest.fixture(scope="session")
def duffing_data():
    random = np.random.default_rng(0)
    inputs = random.uniform(-2, 2, (60, 8, 1)).repeat(5, axis=1)
    return ks.systems.Duffing().simulate(random.uniform(-1.5, 1.5, (60, 2)), 40, inputs), inputs


@pytest.fixture(scope="session")
def duffing_set(duffing_data):
    states, inputs = duffing_data
    model = ks.edmd(states, ks.Polynomial(3), inputs=inputs, dt=0.05)
    return ks.sample(model, 60, radius=0.1, seed=0)


@pytest.fixture(scope="session")
def set_of(duffing_set):
    """Makes a set out of given matrices."""

    def make(model, operators, input_matrices):
        n = len(operators)
        return replace(
            duffing_set,
            model=model,
            operators=np.asarray(operators, dtype=float),
            input_matrices=np.asarray(input_matrices, dtype=float),
            distances=np.zeros(n),
            chain=np.arange(n),
        )

    return make


@pytest.fixture(scope="session")
def linear_set(set_of):
    """Eight models with three states and two inputs, each with its own B."""
    random = np.random.default_rng(1)
    a = np.array([[1.0, 0.2, 0], [-0.1, 0.9, 0.2], [0, 0.1, 0.8]])
    b = np.array([[0.05, 0], [0.3, 0.1], [0, 0.4]])
    return set_of(
        ks.KoopmanModel(a, b),
        a + 0.03 * random.standard_normal((8, 3, 3)),
        b + 0.03 * random.standard_normal((8, 3, 2)),
    )
