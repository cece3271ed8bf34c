import matplotlib
import numpy as np
import pytest
from forecast_cases import RIGS
from hypothesis import settings

import koopset as ks

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def rigs():
    if not RIGS.is_dir():
        pytest.skip(f"the measured data is not in {RIGS}")
    return RIGS


@pytest.fixture(scope="session")
def duffing_runs():
    return ks.systems.Duffing().simulate(ks.systems.grid(), 7999)


@pytest.fixture(scope="session")
def duffing(duffing_runs):
    return ks.edmd(duffing_runs, ks.systems.Duffing.observables())


@pytest.fixture(scope="session")
def forced():
    """States and inputs of a noisy, forced Duffing oscillator."""
    random = np.random.default_rng(0)
    inputs = np.repeat(random.normal(0, 0.7, (200, 1)), 10, axis=0)
    unmeasured = random.normal(0, 0.3, inputs.shape)
    states = ks.systems.Duffing().simulate([1, 0], 2000, inputs + unmeasured)[:-1]
    return states + random.normal(0, 1e-3, states.shape), inputs
