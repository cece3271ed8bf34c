"""The condensed problem against formulations that share no code with it."""

import copy
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import koopset as ks
from koopset._models.lifting import Lifting
from koopset._models.stages import Projection
from koopset.control import MPC, Cost, sequence_costs

Q = np.array([[2.0, 0.3, 0], [0.3, 1, 0], [0, 0, 0.5]])
R = np.array([[0.2, 0.05], [0.05, 0.1]])
X0 = np.array([-1.0, 0.5, 0.3])


def uncondensed(models, z0, targets, q, r, *, risk=cp.max, rate=0.0, previous=0.0, **limits):
    """Every scenario's lifted states as variables, tied together by its dynamics."""
    steps, (n, d, p) = len(targets), models.input_matrices.shape
    lifting = models.model._lifting
    u, slack = cp.Variable((steps, p)), cp.Variable(steps, nonneg=True)
    moves = u - cp.vstack([np.full((1, p), previous), u[:-1]])
    effort = cp.sum_squares(u @ np.linalg.cholesky(r)) + rate * cp.sum_squares(moves)
    constraints, costs = [], []
    for k in range(n):
        z = cp.Variable((steps + 1, d))
        x = z[1:] @ lifting.decoder.T + np.tile(lifting.offset, (steps, 1))
        constraints += [
            z[0] == z0,
            z[1:] == z[:-1] @ models.operators[k].T + u @ models.input_matrices[k].T,
        ]
        costs.append(cp.sum_squares((x - targets) @ np.linalg.cholesky(q)))
        if "ceiling" in limits:
            constraints.append(x[:, 0] <= limits["ceiling"] + slack)
        if "floor" in limits:
            constraints.append(x[:, 1] >= limits["floor"])
    if "largest" in limits:
        constraints.append(cp.abs(u) <= limits["largest"])
    if "rise" in limits:
        constraints += [moves <= limits["rise"], moves >= -limits["fall"]]
    if "price" not in limits:
        constraints.append(slack == 0)
    objective = risk(cp.hstack(costs)) + effort + limits.get("price", 0) * cp.sum(slack)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == "optimal"
    return u.value, problem.value, slack.value


@pytest.mark.parametrize("objective", ["worst", "mean", "cvar", "nominal"])
def test_one_model_matches_the_riccati_recursion(linear_set, objective):
    a, b = linear_set.model.operator, linear_set.model.input_matrix
    value, gains = Q, []
    for _ in range(12):
        gains.insert(0, np.linalg.solve(R + b.T @ value @ b, b.T @ value @ a))
        value = Q + a.T @ value @ (a - b @ gains[0])
    x, expected = X0, []
    for gain in gains:
        expected.append(-gain @ x)
        x = a @ x + b @ expected[-1]

    plan = MPC(linear_set.model, 12, Cost(Q, R), objective=objective).plan(X0)
    assert_allclose(plan.inputs, expected, atol=1e-10)
    assert plan.cost == pytest.approx(X0 @ (value - Q) @ X0, rel=1e-10)


def test_an_unstable_model_matches_the_infinite_horizon_gain():
    a, b, r = np.array([[1.3, 0.5], [0, 1.1]]), np.array([[0.0], [1]]), np.eye(1)
    value = solve_discrete_are(a, b, np.eye(2), r)
    gain = np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)
    cost = Cost(1, 1, terminal=value)
    controller = MPC(ks.KoopmanModel(a, b), 60, cost, input_bounds=(-50, 50))
    assert_allclose(controller.plan([1, -2]).input, -gain @ [1, -2], rtol=1e-6)


@pytest.mark.parametrize("scenarios", [None, "all"])
@pytest.mark.parametrize(
    ("objective", "risk"),
    [
        ("worst", cp.max),
        ("mean", lambda costs: cp.sum(costs) / 8),
        ("cvar", lambda costs: cp.dotsort(costs, np.array([1, 1, 0.4])) / 2.4),
    ],
)
def test_every_objective_and_bound_matches_the_uncondensed_problem(
    linear_set, objective, risk, scenarios
):
    reference = np.outer(np.linspace(0.5, 1.5, 9), [1, 0, -1])
    plan = MPC(
        linear_set,
        8,
        Cost(Q, R, rate=0.3),
        objective=objective,
        level=0.7,
        scenarios=scenarios,
        input_bounds=(-1.2, 1.2),
        rate_bounds=(-0.5, 0.7),
        state_bounds=([None, 0.3, None], [0.8, None, None]),
    ).plan(X0, reference, [0.1, 0.1])
    limits = {"largest": 1.2, "fall": 0.5, "rise": 0.7, "ceiling": 0.8, "floor": 0.3}
    inputs, value, _ = uncondensed(
        linear_set, X0, reference[1:], Q, R, risk=risk, rate=0.3, previous=0.1, **limits
    )
    assert_allclose(plan.inputs, inputs, atol=5e-4)
    assert plan.cost == pytest.approx(value, rel=1e-6)
    assert not plan.used_slack
    assert plan.states[:, :, 0].max() == pytest.approx(0.8, abs=1e-6)
    assert plan.inputs[0, 0] == pytest.approx(0.8, abs=1e-5)


def test_a_lifted_set_matches_the_uncondensed_problem(duffing_set):
    models, x0 = duffing_set[:6], [0.6, 0.5]
    plan = MPC(
        models, 15, Cost([1, 0.01], 0.01), input_bounds=(-2, 2), state_bounds=(None, [1.0, None])
    ).plan(x0, [1, 0])
    inputs, value, _ = uncondensed(
        models,
        models.model.lift(x0),
        np.tile([1, 0], (15, 1)),
        np.diag([1, 0.01]),
        0.01 * np.eye(1),
        largest=2,
        ceiling=1.0,
    )
    assert_allclose(plan.inputs, inputs, atol=2e-3)
    assert plan.cost == pytest.approx(value, rel=1e-6)
    assert_allclose(plan.states, models.simulate(x0, 15, plan.inputs, relift=False), atol=1e-10)


def test_a_delay_set_matches_the_uncondensed_problem(duffing_data):
    states, inputs = duffing_data
    model = ks.edmd(states[:, :, :1], ks.Delays(2), inputs=inputs)
    models, window = ks.sample(model, 5, radius=0.02, seed=0), [0.50, 0.52, 0.55]
    plan = MPC(models, 10, Cost(1, 0.001), input_bounds=(-1, 1)).plan(window, 0.7)
    expected, value, _ = uncondensed(
        models, [0.55, 0.52, 0.50, 1], np.full((10, 1), 0.7), np.eye(1), np.eye(1) / 1e3, largest=1
    )
    assert_allclose(plan.inputs, expected, atol=2e-3)
    assert plan.cost == pytest.approx(value, rel=1e-5)


def test_the_state_is_read_through_the_decoder(linear_set, set_of):
    mixing, offset = np.array([[0, 2.0, 1], [1, 0, 0], [0.5, 0, -1]]), np.array([0.1, -0.2, 0.3])
    lifting = Lifting(3, (Projection(mixing),), False, np.linalg.inv(mixing), offset)
    model = replace(linear_set.model, _lifting=lifting)
    models = set_of(model, linear_set.operators, linear_set.input_matrices)
    plan = MPC(models, 6, Cost(Q, R)).plan(X0)
    inputs, value, _ = uncondensed(models, mixing @ X0, np.zeros((6, 3)), Q, R)
    assert_allclose(plan.inputs, inputs, atol=5e-4)
    assert plan.cost == pytest.approx(value, rel=1e-6)


def test_slack_is_priced_and_reported(linear_set):
    x0, bounds = [1.5, 0, 0], {"input_bounds": (-1, 1), "state_bounds": (None, [1, None, None])}
    plan = MPC(linear_set, 8, Cost(Q, R), slack_weight=3, **bounds).plan(x0, [1, 0, 0])
    targets = np.tile([1, 0, 0], (8, 1))
    inputs, _, slack = uncondensed(linear_set, x0, targets, Q, R, largest=1, ceiling=1, price=3)
    assert plan.used_slack
    assert_allclose(plan.inputs, inputs, atol=5e-4)
    assert_allclose(plan.slack[:, 0], slack, atol=1e-4)
    assert not plan.slack[:, 1:].any()

    strict = MPC(linear_set, 8, Cost(Q, R), **bounds).plan(x0, [1, 0, 0])
    least = uncondensed(linear_set, x0, targets, Q, R, largest=1, ceiling=1, price=1e5)[2]
    assert strict.slack.sum() == pytest.approx(least.sum(), rel=1e-3)


def test_a_bound_that_no_input_can_help_is_reported():
    model = ks.KoopmanModel(np.diag([0.5, 1]), [1, 0])
    plan = MPC(model, 4, Cost(1, 1), state_bounds=(None, [None, 2])).plan([1, 3])
    assert_allclose(plan.slack, np.tile([0, 1], (4, 1)))
    assert_allclose(plan.inputs, MPC(model, 4, Cost(1, 1)).plan([1, 3]).inputs)


def test_the_worst_cost_is_never_above_that_of_the_nominal_input(duffing_set):
    models, cost = duffing_set[:20], Cost([1, 0.01], 0.01)
    robust = MPC(models, 15, cost, input_bounds=(-2, 2))
    nominal = MPC(models, 15, cost, input_bounds=(-2, 2), objective="nominal")
    ratios = []
    for x0 in np.random.default_rng(2).uniform(-1.5, 1.5, (25, 2)):
        ours, theirs = (
            sequence_costs(models, x0, controller.plan(x0, [1, 0]).inputs, cost, [1, 0]).max()
            for controller in (robust, nominal)
        )
        ratios.append(ours / theirs)
    assert max(ratios) <= 1 + 1e-7
    assert min(ratios) < 0.99


@pytest.mark.parametrize("objective", ["worst", "mean", "cvar"])
def test_adding_violators_solves_the_whole_set(duffing_set, objective):
    options = {"objective": objective, "input_bounds": (-3, 3), "state_bounds": (-1.1, [1.1, 2])}
    whole = MPC(duffing_set, 10, Cost(1, 0.01), scenarios=60, **options)
    lazy = MPC(duffing_set, 10, Cost(1, 0.01), scenarios="all", **options)
    for x0 in ([0.9, 0.6], [-0.5, 0], [1.0, 0.1], [1.3, 0]):
        expected, plan = whole.plan(x0, [1.2, 0]), lazy.plan(x0, [1.2, 0])
        assert plan.cost == pytest.approx(expected.cost, rel=1e-4)
        assert_allclose(plan.slack, expected.slack, atol=1e-5)
        assert len(plan.scenarios) < 30
        assert len(plan.costs) == 60


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(linear_set, set_of, seed):
    def plan(x, u, money):
        models = set_of(
            linear_set.model,
            x[:, None] * linear_set.operators / x,
            x[:, None] * linear_set.input_matrices / u,
        )
        cost = Cost(money * Q / np.outer(x, x), money * R / np.outer(u, u))
        bounds = {"input_bounds": (-u, u), "state_bounds": (None, 0.45 * x)}
        return MPC(models, 8, cost, **bounds).plan(X0 * x, x)

    x, u, money = np.split(10 ** np.random.default_rng(seed).uniform(-9, 9, 6), [3, 5])
    plain, scaled = plan(np.ones(3), np.ones(2), 1), plan(x, u, money)
    assert_allclose(scaled.inputs / u, plain.inputs, atol=1e-4)
    assert_allclose(scaled.slack / x, plain.slack, atol=1e-6)


@pytest.mark.parametrize("size", [0, 1e-200, 1e-12, 1e12])
def test_the_plan_is_proportional_to_the_start(linear_set, size):
    controller = MPC(linear_set, 8, Cost(Q, R), input_bounds=(-1e15, 1e15))
    expected = size * controller.plan(X0).inputs
    assert_allclose(controller.plan(size * X0).inputs, expected, atol=1e-4 * size + 1e-100)


def test_hard_bounds_hold_exactly_and_an_input_can_be_pinned(linear_set):
    bounds = {"input_bounds": ([-0.3, 0.25], [0.3, 0.25]), "rate_bounds": (-0.125, 0.125)}
    inputs = MPC(linear_set, 8, Cost(Q, R), **bounds).plan(5 * X0, None, [0, 0.25]).inputs
    assert np.abs(inputs[:, 0]).max() <= 0.3
    assert np.abs(np.diff(inputs[:, 0], prepend=0)).max() <= 0.125 + 1e-16
    assert_array_equal(inputs[:, 1], 0.25)


@pytest.mark.parametrize("scenarios", [None, "all"])
def test_a_plan_does_not_depend_on_earlier_ones(linear_set, scenarios):
    controller = MPC(linear_set, 8, Cost(Q, R), scenarios=scenarios, state_bounds=(-2, 2))
    first = controller.plan(X0).inputs
    controller.plan([30, -4, 1], [1, 1, 1])
    for twin in (controller, copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))):
        assert_allclose(twin.plan(X0).inputs, first, atol=1e-12)


def test_a_plan_may_cost_nothing_at_its_bound():
    """In the warm hours the best plan leaves the heater off, and costs exactly 0."""
    house = ks.KoopmanModel([[0.9, 0.08], [0.05, 0.95]], [[0.02, 0], [0, 0.5]])
    limits = {"input_bounds": ([None, 0], [None, 3]), "linear_bounds": ([[-1, 1]], None, 8)}
    mpc = ks.control.MPC(house, 24, ks.control.Cost(0, 1), disturbances=[0], **limits)
    outside = 5 - 5 * np.cos(np.arange(72) * np.pi / 12)
    air = np.tile(np.repeat([16, 20, 16], [7, 15, 2]), 3)
    comfort = (np.c_[air, np.full(72, -np.inf)], None)
    run = ks.control.simulate(mpc, house, [19, 24], 48, forecast=outside, state_bounds=comfort)
    assert run.violation.max() < 1e-6 and run.inputs[:, 1].min() < 1e-9
