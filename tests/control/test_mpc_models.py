"""MPC on models with past inputs, feedthrough and a rank."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import koopset as ks
from koopset.control import MPC, Cost, simulate

POLES, U = [1, -1.2, 0.5], np.random.default_rng(0).standard_normal(200)


def fitted(zeros):
    """``zeros[k]`` is what the input at t − k does to the output at t."""
    delays = ks.Delays(1, inputs=len(zeros) - 2)
    return ks.edmd(lfilter(zeros, POLES, U), delays, inputs=U, feedthrough=zeros[0] != 0)


def hidden(zeros, gain=1.0, load=0.0):
    """That plant, with its state kept from the controller. Its newest input is the one applied."""
    inputs, taps = [], zeros if zeros[0] else zeros[1:]

    def step(_, u):
        inputs.append(gain * u[0] + load)
        return lfilter(taps, POLES, inputs)[-1:]

    return step


ZEROS = [[0, 0.5, 0.2], [0, 0, 0, 0.5, 0.2], [0.4, 0.2], [0.4, 0.2, -0.1, 0.1]]


@pytest.mark.parametrize("zeros", ZEROS)
def test_a_plan_continues_the_log(zeros):
    model, y, now = fitted(zeros), lfilter(zeros, POLES, U), 50
    past, applied = U[now - model.input_delays : now], U[: now + model.feedthrough]
    plan = MPC(model, 8, Cost(1, 1e-3)).plan(y[now - 1 : now + 1], 1, applied[-1], past_inputs=past)
    expected = lfilter(zeros, POLES, [*applied, *plan.inputs[:, 0], 0])[now : now + 9]
    assert_allclose(plan.states[0, :, 0], expected, atol=1e-9)
    assert expected[-2] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("zeros", ZEROS)
def test_the_loop_keeps_the_past_inputs_and_removes_an_offset(zeros):
    model = fitted(zeros)
    controller = MPC(model, 10, Cost(1, 0.3), offset_free=True)
    exact, same = (simulate(controller, plant, [0, 0], 15, 1) for plant in (hidden(zeros), model))
    assert_allclose(same.states, exact.states, atol=1e-8)
    run = simulate(controller, hidden(zeros, 0.8, 0.3), [0, 0], 120, 1)
    assert run.states[-1, 0] == pytest.approx(1, abs=1e-5)


def test_previous_and_past_inputs_stand_in_for_each_other():
    def inputs(zeros, **given):
        return MPC(fitted(zeros), 5, Cost(1, 0.1, 0.1)).plan([0.1, 0.2], 1, **given).inputs

    assert_array_equal(inputs(ZEROS[0], previous=0.7), inputs(ZEROS[0], past_inputs=[0.7]))
    held = inputs(ZEROS[3], past_inputs=[0.3, 0.7], previous=0.7)
    assert_array_equal(inputs(ZEROS[3], past_inputs=[0.3, 0.7]), held)
    assert_array_equal(inputs(ZEROS[3], past_inputs=[0.3, 0.7, 0.7]), held)
    with pytest.raises(ValueError, match="pass past_inputs"):
        inputs(ZEROS[1], previous=0.7)


def test_an_unknown_present_input_is_mentioned():
    controller, none = MPC(fitted(ZEROS[2]), 5, Cost(1, 0.1)), np.empty((0, 1))
    with pytest.warns(UserWarning, match="taken to be 0"):
        plan = controller.plan([0.1, 0.2], past_inputs=none)
    assert_array_equal(plan.inputs, controller.plan([0.1, 0.2], previous=0).inputs)


@pytest.mark.parametrize("channels", [30, 3000])
def test_a_field_is_controlled_at_its_rank(channels):
    random = np.random.default_rng(1)
    small = ks.KoopmanModel([[0.9, 0.2], [-0.1, 0.8]], [0.1, 0.5])
    shapes, weights = random.standard_normal((2, channels)), random.uniform(0, 1, channels)
    model = ks.edmd(small.simulate([1, 0], 60, U[:60]) @ shapes, inputs=U[:60], rank=2)
    target, ceiling = random.standard_normal(channels), np.full(channels, np.inf)
    nearest = np.linalg.solve(shapes * weights @ shapes.T, shapes * weights @ target)
    ceiling[3] = 0.3 * abs(shapes[:, 3]).sum()
    start = -np.sign(shapes[:, 3])

    plan = MPC(model, 6, Cost(weights, 2), state_bounds=(None, ceiling)).plan(
        start @ shapes, target
    )
    cost = Cost(shapes * weights @ shapes.T, 2)
    expected = MPC(small, 6, cost, linear_bounds=(shapes[:, 3], None, ceiling[3])).plan(
        start, nearest
    )
    assert_allclose(plan.inputs, expected.inputs, atol=1e-5)
    assert_allclose(plan.states, expected.states @ shapes, atol=1e-4)
    spent = (
        weights @ np.square(plan.states[0, 1:] - target).sum(axis=0)
        + 2 * np.square(plan.inputs).sum()
    )
    assert plan.cost == pytest.approx(spent)
