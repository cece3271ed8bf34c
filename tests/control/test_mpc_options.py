"""Disturbances, moving bounds, combinations and feedback, against CVXPY and Riccati's equation."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import koopset as ks
from koopset.control import MPC, Cost, simulate

X0, STEPS = np.array([-1.0, 0.5, 0.3]), 6
A, B = np.array([[1.1, 0.2], [0, 0.9]]), np.array([[0.0, 0.1], [0.3, 0]])
NAMED = ks.KoopmanModel(A, B, dt=0.5, state_names=("level", "flow"), input_names=("pump", "rain"))


def rolled(a, b, inputs, constraints):
    """The states from step 0, as variables that the dynamics tie to the inputs."""
    x = cp.Variable((STEPS + 1, 3))
    constraints += [x[0] == X0, x[1:] == x[:-1] @ a.T + inputs @ b.T]
    return x


def least(costs, constraints):
    problem = cp.Problem(cp.Minimize(cp.max(cp.hstack(costs))), constraints)
    return problem.solve(solver=cp.CLARABEL)


def test_disturbances_moving_bounds_and_combinations_match_the_definition(linear_set):
    forecast, mix = np.array([0.5, -0.4, 0.2]), np.array([1.0, -1, 0])
    ceiling, room = np.array([0.0, np.inf, 1.2, 1.0, 0.9, 0.8, 0.7]), np.linspace(1.5, 0.2, STEPS)
    plan = MPC(linear_set, STEPS, Cost(1, 0.1), disturbances=[1]).plan(
        X0,
        [1, 0, 0],
        forecast=forecast,
        input_bounds=(None, room),
        state_bounds=(None, [[None, top, None] for top in ceiling]),
        linear_bounds=(mix, None, -0.7),
    )
    u, costs = cp.Variable((STEPS, 2)), []
    constraints = [u[:, 1] == np.pad(forecast, (0, 3), "edge"), u[:, 0] <= room]
    for a, b in zip(linear_set.operators, linear_set.input_matrices, strict=True):
        x = rolled(a, b, u, constraints)[1:]
        costs.append(cp.sum_squares(x - np.eye(3)[[0] * STEPS]) + 0.1 * cp.sum_squares(u[:, 0]))
        constraints += [x[1:, 1] <= ceiling[2:], x @ mix <= -0.7]
    assert plan.cost == pytest.approx(least(costs, constraints), rel=1e-6)
    assert_allclose(plan.inputs, u.value, atol=5e-4)
    assert (plan.states[:, 1:] @ mix).max() == pytest.approx(-0.7, abs=1e-6)
    assert plan.slack.shape == (STEPS, 4) and not plan.used_slack


def test_feedback_and_its_terminal_cost_match_the_definition(linear_set):
    a, b = linear_set.model.operator, linear_set.model.input_matrix
    value = solve_discrete_are(a, b, np.eye(3), 0.1 * np.eye(2))
    gain = np.linalg.solve(0.1 * np.eye(2) + b.T @ value @ b, b.T @ value @ a)
    bounds = {"input_bounds": (-0.8, 0.8), "state_bounds": (None, [None, 0.7, None])}
    plan = MPC(linear_set, STEPS, Cost(1, 0.1), feedback=gain, **bounds).plan(X0)

    u, costs, alone = cp.Variable((STEPS, 2)), [], []
    constraints = [cp.abs(u) <= 0.8]
    nominal = rolled(a, b, u, constraints)
    for k, g in zip(linear_set.operators, linear_set.input_matrices, strict=True):
        applied = cp.Variable((STEPS, 2))
        x = rolled(k, g, applied, constraints)
        tail = cp.sum_squares(np.linalg.cholesky(value).T @ x[-1])
        costs.append(cp.sum_squares(x[1:-1]) + 0.1 * cp.sum_squares(applied) + tail)
        y = np.array([np.linalg.matrix_power(k - g @ gain, t) @ X0 for t in range(STEPS + 1)])
        alone.append(
            np.sum(y[1:-1] ** 2) + 0.1 * np.sum((y[:-1] @ gain.T) ** 2) + y[-1] @ value @ y[-1]
        )
        constraints += [applied == u - (x - nominal)[:-1] @ gain.T, x[1:, 1] <= 0.7]
    regret = least([cost - own for cost, own in zip(costs, alone, strict=True)], constraints)
    assert (plan.costs - alone).max() == pytest.approx(regret, abs=1e-6 * plan.cost)
    assert_allclose(plan.inputs, u.value, atol=5e-4)


def test_the_terminal_cost_stands_for_an_endless_horizon_at_any_reference():
    cost, options = Cost([1, 0.3], 0.2), {"disturbances": "rain"}
    value = solve_discrete_are(A, B[:, :1], np.diag(cost.state), 0.2)
    gain = np.linalg.solve(0.2 + B[:, :1].T @ value @ B[:, :1], B[:, :1].T @ value @ A)
    short = MPC(NAMED, 1, cost, feedback=np.pad(gain, ((0, 1), (0, 0))), **options)
    expected = MPC(NAMED, 80, cost, **options).plan([1, 0], [2, 1], forecast=0.7).input
    assert_allclose(short.plan([1, 0], [2, 1], forecast=0.7).input, expected, rtol=1e-3)


def test_feedback_allows_a_horizon_over_which_the_open_loop_overflows():
    model, cost = ks.KoopmanModel([[5.0]], [1.0]), Cost(1, 1)
    with pytest.raises(ValueError, match="overflows within horizon"):
        MPC(model, 200, cost)
    value = solve_discrete_are(5, 1, 1, 1).item()
    plan = MPC(model, 200, cost, feedback=4.5).plan([1.0])
    assert plan.input.item() == pytest.approx(-5 * value / (1 + value))


def test_feedback_lets_a_wide_unstable_set_reach_its_reference():
    models = [
        ks.KoopmanModel([[1, 0.1], [k, 1]], [0, g]) for k, g in ((0.4, 0.4), (0.2, 0.5), (0.6, 0.3))
    ]
    cost, bounds = Cost([1, 0.05], 0.01), ([-1.2, None], [1.2, None])
    timid, bold = (
        simulate(
            MPC(models, 25, cost, state_bounds=bounds, feedback=on), models[0], [0, 0], 40, [1, 0]
        )
        for on in (None, True)
    )
    assert abs(timid.states[-1, 0] - 1) > 0.3
    assert bold.states[-1, 0] == pytest.approx(1, abs=0.1)


def test_a_designed_feedback_leaves_the_disturbances_alone_and_removes_an_offset():
    controller = MPC(
        NAMED, 5, Cost([1, 0], [0.1]), disturbances="rain", feedback=True, offset_free=True
    )
    run = simulate(
        controller, lambda x, u: A @ x + B @ (0.8 * u + 0.2), [0, 0], 90, [1, 0], forecast=1
    )
    assert_array_equal(run.inputs[:, 1], 1)
    assert run.states[-1, 0] == pytest.approx(1, abs=1e-5)


def test_a_set_that_the_gain_mostly_fails_is_mentioned():
    models = [ks.KoopmanModel([[a]], [1]) for a in (1, 3, 4)]
    with pytest.warns(UserWarning, match="stabilises only 1 of the 3"):
        MPC(models, 3, Cost(1, 1), feedback=0.8)


def test_a_gain_is_simulated_and_clipped():
    feedback = ks.control.robust_lqr([NAMED], Cost(1, 1), initial=np.eye(2))
    run = simulate(feedback, NAMED, [3, 0], 30, input_bounds=(-1, 1))
    assert run.inputs.min() == -1
    assert_allclose(run.inputs, np.clip(-run.states[:-1] @ feedback.gain.T, -1, 1), atol=1e-12)
    assert run.cost == pytest.approx(np.sum(run.states[1:] ** 2) + np.sum(run.inputs**2))


def test_a_plant_is_matched_by_its_names():
    names = {"state_names": NAMED.state_names[::-1], "input_names": NAMED.input_names[::-1]}
    same, turned = (
        simulate(MPC(NAMED, 5, Cost(1, 1)), plant, [1, 0], 5).states
        for plant in (NAMED, ks.KoopmanModel(A[::-1, ::-1], B[::-1, ::-1], **names))
    )
    assert_allclose(turned, same, atol=1e-12)


def test_a_forecast_is_met_ahead_of_time():
    rain = np.repeat([0.0, 2], 10)
    controller = MPC(NAMED, 8, Cost({"level": 1}, 1e-9), disturbances="rain")
    run = simulate(controller, NAMED, [0, 0], 20, forecast=pd.DataFrame({"rain": rain}))
    assert_array_equal(run.inputs[:, 1], rain)
    assert_allclose(run.states[:, 0], 0, atol=1e-5)


def test_bounds_run_with_the_clock_in_a_simulation():
    model, ceiling = ks.KoopmanModel([[1.0]], [1.0]), np.repeat([2, 0.5, np.inf], 5)
    controller = MPC(model, 6, Cost(1, 1e-6), input_bounds=(-0.25, 1))
    run = simulate(controller, model, 0, 12, 1, state_bounds=(None, ceiling))
    assert_allclose(run.states[1:, 0], [1, 1, 1, 0.75, *[0.5] * 5, 1, 1, 1], atol=1e-3)
    assert run.violation[0] < 1e-7
    lines = {
        line.get_label(): line for line in ks.plot.closed_loop(run, Figure().subplots(2))[0].lines
    }
    assert_array_equal(lines["bound"].get_ydata(), np.where(ceiling < 9, ceiling, np.nan)[:13])


def test_an_input_makes_way_for_a_bound_that_its_rate_could_not_meet_later():
    controller = MPC(ks.KoopmanModel([[0.5]], [1]), 5, Cost(), rate_bounds=(-1, 1))
    plan = controller.plan(0, 100, 3, input_bounds=(None, [9, 9, 9, 0]))
    assert_allclose(plan.inputs[:, 0], [3, 2, 1, 0, 0], atol=1e-7)
    with pytest.raises(ValueError, match="cannot reach input_bounds"):
        controller.plan(0, 100, 5, input_bounds=(None, [9, 9, 9, 0]))


def test_names_put_every_argument_in_order():
    plain = MPC(
        NAMED,
        5,
        Cost([2, 0], [0.1, 0.3], [0, 1]),
        input_bounds=([-1, None], [1, None]),
        state_bounds=(None, [None, 0.2]),
        linear_bounds=([1, 2], None, 0.9),
        slack_weight=50,
    ).plan([0.3, 0.1], [1, 0], [0.5, -0.5])
    named = MPC(
        NAMED,
        5,
        Cost({"level": 2}, pd.Series({"rain": 0.3, "pump": 0.1}), {"rain": 1}),
        input_bounds={"pump": (-1, 1)},
        state_bounds=(None, {"flow": 0.2}),
        linear_bounds=({"flow": 2, "level": 1}, None, 0.9),
        slack_weight=50,
    ).plan(
        pd.DataFrame({"flow": [0.1], "level": [0.3]}),
        {"flow": 0, "level": 1},
        pd.Series({"rain": -0.5, "pump": 0.5}),
    )
    assert_array_equal(named.inputs, plain.inputs)
    frame = named.to_frame()
    assert_array_equal(frame.index, 0.5 * np.arange(6))
    assert_array_equal(frame["input"]["rain"], [*plain.inputs[:, 1], np.nan])
    assert_array_equal(frame["median"]["flow"], plain.states[0, :, 1])


@pytest.mark.filterwarnings("ignore:the controller fails its review")
def test_a_gain_keeps_its_part_on_the_previous_input():
    model, cost = ks.KoopmanModel([[1, 0.1], [0.5, 1]], [0, 0.1]), Cost(input=0.01, rate=30)
    a, b = np.array([[1, 0.1, 0], [0.5, 1, 0], [0, 0, 0]]), np.array([[0], [0.1], [1]])
    cross, effort = np.array([[0], [0], [-30]]), 30.01
    value = solve_discrete_are(a, b, np.diag([1, 1, 30]), effort, s=cross)
    best = -(b.T @ value @ a + cross.T) @ [1, 0, 0.3] / (effort + b.T @ value @ b).item()
    feedback = ks.control.robust_lqr([model], cost, initial=np.eye(2))
    assert_allclose(
        MPC(model, 3, cost, feedback=feedback).plan([1, 0], None, 0.3).input, best, 1e-3
    )


@pytest.mark.parametrize(
    ("options", "step", "message"),
    [
        ({"disturbances": ["wind"]}, {}, "disturbances lists 'wind', but .* pump, rain"),
        ({"disturbances": [0, 1]}, {}, "every input"),
        ({"disturbances": 1}, {}, "forecast is missing.*rain"),
        ({"disturbances": 1}, {"forecast": np.ones((4, 2))}, "forecast has shape"),
        ({}, {"forecast": 1}, "no input is a disturbance"),
        ({"linear_bounds": ([1, 1], 0)}, {}, r"must be \(matrix, lower, upper\)"),
        ({"linear_bounds": ([1, 1, 1], 0, 1)}, {}, "matrix of linear_bounds has shape"),
        ({"linear_bounds": ([1, 1], 1, 0)}, {}, "linear_bounds is crossed for row 0"),
        ({"state_bounds": {"height": (0, 1)}}, {}, "'height'"),
        ({}, {"state_bounds": (np.ones((4, 3)), None)}, "lower side of state_bounds has shape"),
        ({"feedback": np.ones((2, 3))}, {}, "feedback has a gain of shape"),
        ({"feedback": -np.ones((2, 2))}, {}, "does not stabilise"),
        ({"feedback": np.ones((2, 2)), "disturbances": 1}, {}, "moves an input"),
    ],
)
def test_bad_options_are_named(options, step, message):
    with pytest.raises(ValueError, match=message):
        MPC(NAMED, 5, Cost(1, 1), **options).plan([0, 0], **step)
