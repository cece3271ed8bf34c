"""Every function that takes channels gives labelled input the result of the plain arrays."""

import numpy as np
import pandas as pd
import pytest
from known_plant import INPUTS, STATES, driven
from numpy.testing import assert_allclose

import koopset as ks

STAMPS = pd.date_range("2024-03-01", periods=200, freq="s")
LOG = driven(200, index=STAMPS)
LOG[STATES] += np.random.default_rng(1).normal(0, 0.1, (200, 2))
X, U = LOG[STATES].to_numpy(), LOG[INPUTS].to_numpy()
MESSY = LOG.iloc[:, ::-1].assign(operator="Ada")


@pytest.fixture(scope="module")
def model():
    return ks.edmd(LOG, ks.Delays(1, inputs=1), inputs=INPUTS)


@pytest.mark.filterwarnings("error:.*left out")
def test_fitting_and_validation(model):
    assert_allclose(model.refit(MESSY).operator, model.operator, atol=1e-12)
    plain = ks.calibrate(model, X, U, steps=3, n=32, seed=0)
    labelled = ks.calibrate(model, MESSY, steps=3, n=32, seed=0)
    assert_allclose(labelled.operators, plain.operators)
    assert_allclose(*(ks.evaluate(plain, *data, steps=3).score for data in ([MESSY], [X, U])))
    band = plain.predict(MESSY[4:6], 3, MESSY[5:], past_inputs=MESSY.iloc[4])
    assert_allclose(band.upper, plain.predict(X[4:6], 3, U[5:], past_inputs=U[4:5]).upper)
    assert_allclose(band.to_frame()["upper"][STATES], band.upper)


def test_planning(model):
    def plan(cost, state_bounds, input_bounds, *arguments, past_inputs):
        bounds = {"state_bounds": state_bounds, "input_bounds": input_bounds}
        mpc = ks.control.MPC(model, 4, ks.control.Cost(*cost), **bounds)
        return mpc.plan(*arguments, past_inputs=past_inputs)

    plain = plan(
        ([3, 1], [0.1, 0.2], 0.1),
        (None, [np.inf, 0.4]),
        ([-np.inf, -0.1], [np.inf, 0.3]),
        *(X[4:6], [2, 1], U[4]),
        past_inputs=U[4:5],
    )
    labelled = plan(
        ({"vel": 1, "pos": 3}, pd.Series({"brake": 0.2, "push": 0.1}), 0.1),
        (None, {"vel": 0.4}),
        {"brake": (-0.1, 0.3)},
        *(MESSY[4:6], {"vel": 1, "pos": 2}, MESSY.iloc[4]),
        past_inputs=MESSY[4:5],
    )
    assert_allclose(labelled.inputs, plain.inputs, atol=1e-9)
    assert_allclose(labelled.to_frame()["input"][INPUTS].iloc[:4], plain.inputs, atol=1e-9)
