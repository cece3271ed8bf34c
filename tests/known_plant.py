"""A linear plant with named channels, so that the right reading of its data is known."""

import numpy as np
import pandas as pd

A = np.array([[0.9, 0.2], [-0.1, 0.7]])
B = np.array([[1.0, 0.0], [0.3, -0.5]])
STATES, INPUTS = ["pos", "vel"], ["push", "brake"]


def driven(rows=40, seed=0, index=None):
    """A frame of the states and the inputs."""
    random = np.random.default_rng(seed)
    x, u = random.normal(size=(2, rows, 2))
    for t in range(rows - 1):
        x[t + 1] = A @ x[t] + B @ u[t]
    return pd.DataFrame(np.hstack([x, u]), index, STATES + INPUTS)


def released(runs, rows):
    """Unforced runs, (runs, rows, 2)."""
    starts = np.random.default_rng(1).normal(size=(runs, 2))
    return np.stack([starts @ np.linalg.matrix_power(A, t).T for t in range(rows)], axis=1)


def assert_plant(model, dt=None):
    np.testing.assert_allclose(model.operator, A, atol=1e-9)
    if model.n_inputs:
        np.testing.assert_allclose(model.input_matrix, B, atol=1e-9)
    assert model.dt is dt or np.isclose(model.dt, dt)
