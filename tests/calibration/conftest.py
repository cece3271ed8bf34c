import forecast_cases
import pytest

import koopset as ks


@pytest.fixture(scope="session")
def spring():
    """A linear model of a stiffening spring, its set, and a log whose amplitude grows."""
    case = forecast_cases.spring()
    model = ks.edmd(case.fit.states, ks.Delays(4, inputs=2), inputs=case.fit.inputs)
    held = case.validation
    models = ks.calibrate(model, held.states, held.inputs, steps=20, n=200, seed=0)
    return models, case
