"""MPC that lifts anew at each step, against `simulate`, SciPy's SLSQP and true plants."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import koopset as ks
from koopset.control import MPC, Cost, simulate

COST, BOUNDS = Cost([1, 0.01], 0.01), {"input_bounds": (-2, 2)}


@pytest.fixture(scope="module")
def models(duffing_set):
    return ks.sample(duffing_set.model, 6, mismatch=0.15, seed=0)


@pytest.mark.parametrize("objective", ["worst", "mean", "cvar"])
def test_a_plan_is_what_the_models_do_and_slsqp_finds_no_better(models, objective):
    x0, shares = [0.2, 0.9], {"worst": [1], "mean": [1 / 6] * 6, "cvar": [1 / 3] * 3}[objective]
    options = {"objective": objective, "level": 0.5, "state_bounds": (None, [0.7, None])}
    plan = MPC(models, 12, COST, relift=True, **options, **BOUNDS).plan(x0, [1, 0])

    def risk(u):
        errors = models.simulate(x0, 12, u)[:, 1:] - [1, 0]
        costs = np.sort((errors**2 @ COST.state).sum(axis=1) + 0.01 * u @ u)[::-1]
        return costs[: len(shares)] @ shares

    wall = {"type": "ineq", "fun": lambda u: 0.7 - models.simulate(x0, 12, u)[:, 1:, 0].ravel()}
    other = minimize(risk, np.zeros(12), bounds=[(-2, 2)] * 12, constraints=wall, tol=1e-9)
    assert_allclose(plan.states, models.simulate(x0, 12, plan.inputs), atol=1e-10)
    assert plan.states[..., 0].max() == pytest.approx(0.7, abs=1e-4)
    assert plan.status == "optimal" and plan.supported and not plan.used_slack
    assert plan.cost == pytest.approx(other.fun, rel=1e-4)


@pytest.mark.parametrize("feedback", [None, [[1.5, 1.0]]])
def test_a_load_on_another_plant_leaves_no_error(models, feedback):
    controller = MPC(models, 15, COST, relift=True, offset_free=True, feedback=feedback, **BOUNDS)
    plant = ks.systems.Duffing(stiffness=1.2, gain=0.8)
    run = simulate(controller, lambda x, u: plant.step(x, u + 0.3), [1, 0], 250, [1.3, 0])
    assert_allclose(run.states[-1], [1.3, 0], atol=1e-3)


def test_feedback_is_designed_for_a_model_that_kept_no_data(models):
    bare = replace(models.model, _fit=None)  # as one from another library
    controller = MPC(bare, 15, COST, relift=True, offset_free=True, feedback=True, **BOUNDS)
    run = simulate(controller, ks.systems.Duffing(), [-1, 0], 120, [1, 0])
    assert_allclose(run.states[-1], [1, 0], atol=0.01)


def test_a_weak_actuator_swings_and_a_linear_forecast_is_told_that_it_fails():
    plant, random = ks.systems.Duffing(dt=0.2), np.random.default_rng(0)
    forces = random.uniform(-1, 1, (200, 1)).repeat(6, axis=0)
    model = ks.edmd(plant.simulate([-1, 0], 1200, forces), ks.Polynomial(3), inputs=forces)
    weak = {"input_bounds": (-0.3, 0.3)}  # no steady push below 0.385 crosses
    run = simulate(MPC(model, 60, COST, relift=True, **weak), plant, [-1, 0], 100, [1, 0])
    assert run.states[-1, 0] == pytest.approx(1, abs=0.05)
    with pytest.warns(UserWarning, match="contradicts.*relift=True"):
        MPC(model, 60, COST, **weak).plan([-1, 0], [1, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        MPC(model, 3, COST, **weak).plan([-1, 0], [-0.9, 0])


def pendulum(x, u, weight=1.0):
    """One step, by Euler's method. Above an angle of π/2 it falls."""
    angle, speed = np.moveaxis(x, -1, 0)
    push = u[..., 0] - 4 * weight * np.sin(angle) - 0.4 * speed
    return np.stack([angle + 0.08 * speed, speed + 0.08 * push], axis=-1)


@pytest.fixture(scope="module")
def pendulums():
    random = np.random.default_rng(0)
    x, u = random.uniform([-1, -3], [3, 3], (600, 2)), random.uniform(-7, 7, (600, 2, 1))
    model = ks.edmd(np.stack([x, pendulum(x, u[:, 0])], 1), ks.Polynomial(4), inputs=u)
    return ks.sample(model, 8, mismatch=0.15, seed=0)


def raised(models, horizon, **options):
    """The angles of a heavier pendulum that is to be held where it would fall."""
    limits = {"input_bounds": (-7, 7), "state_bounds": (None, [2.3, 2.2])}
    cost = Cost([1, 0.003], rate=4e-4)
    controller = MPC(models, horizon, cost, relift=True, offset_free=True, **limits, **options)
    run = simulate(controller, lambda x, u: pendulum(x, u, 1.1), [0, 0], 60, [2.2, 0])
    return run.states[:, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{"objective": "nominal"}, {"feedback": True}])
def test_a_long_horizon_holds_an_unstable_rest_as_a_short_one_does(pendulums, options):
    short, long = (raised(pendulums, horizon, **options) for horizon in (15, 150))
    assert_allclose([short[-1], long[-1]], 2.2, atol=0.01)
    assert np.sum((long - 2.2) ** 2) == pytest.approx(np.sum((short - 2.2) ** 2), rel=0.01)


@pytest.mark.filterwarnings("ignore:this plan leaves")
def test_scenarios_that_part_and_stall_the_plant_are_told_of(models):
    wide, plant = ks.sample(models.model, 12, mismatch=0.3, seed=0), ks.systems.Duffing()

    def last_position(**options):
        bounds = {"state_bounds": (None, [1.05, 1.2]), **BOUNDS}
        controller = MPC(wide, 70, COST, relift=True, **bounds, **options)
        return simulate(controller, plant, [-1, 0], 150, [1, 0]).states[-1, 0]

    with pytest.warns(UserWarning, match="no nearer.*feedback=True"):
        assert last_position() < 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert last_position(feedback=True) == pytest.approx(1, abs=0.05)


@pytest.mark.filterwarnings("ignore:this plan leaves")
def test_a_plan_does_not_rush_through_speeds_that_were_never_logged(pendulums):
    """The log reaches 3.8. With no price on leverage, the plan goes at 10."""
    plan = MPC(pendulums.model, 15, Cost([1, 0], 1e-8), relift=True).plan([0, 0], [2.2, 0])
    assert plan.states[0, :, 1].max() < 7
    assert plan.states[0, -1, 0] == pytest.approx(2.2, abs=0.01)


def test_each_plan_of_a_loop_is_as_good_as_a_fresh_one(models):
    """The mean of four costs, with a rate bound at every other step, which adds a state."""
    options = {"objective": "cvar", "level": 1 / 3, "relift": True, **BOUNDS}
    controller, x, u = MPC(models, 12, COST, **options), np.array([0.2, 0.9]), [0]
    for t in range(8):
        bounds = {"rate_bounds": (-3, 3) if t % 2 else None}
        plan = controller.plan(x, [1, 0], u, **bounds)
        fresh = MPC(models, 12, COST, **options).plan(x, [1, 0], u, **bounds)
        assert plan.status == "optimal" and plan.cost == pytest.approx(fresh.cost, rel=2e-3)
        x, u = ks.systems.Duffing().step(x, plan.input), plan.input


def test_delays_disturbances_and_an_input_that_multiplies_the_state():
    random, y = np.random.default_rng(0), np.zeros(600)
    u = random.uniform(-1, 1, (600, 2))
    for t in range(1, 599):
        y[t + 1] = 0.7 * y[t] - 0.1 * y[t - 1] + (0.5 + 0.2 * y[t]) * u[t - 1, 0] + 0.2 * u[t, 1]
    model = ks.edmd(y, [ks.Delays(1, inputs=1), ks.Polynomial(2)], inputs=u)
    controller = MPC(
        model, 8, Cost(rate=1e-3), relift=True, disturbances=1, rate_bounds=(-0.2, 0.2)
    )
    plan = controller.plan([0, 0], 0.6, [0, 0], forecast=0.5)
    expected = model.simulate([0, 0], 8, plan.inputs, past_inputs=[0, 0])
    assert_allclose(plan.states[0], expected, atol=1e-10)
    assert_allclose(plan.inputs[-3], [(0.4 * 0.6 - 0.1) / 0.62, 0.5], atol=2e-3)


def test_a_plan_keeps_near_the_data_or_says_that_it_does_not():
    u = np.random.default_rng(0).uniform(-1, 1, (2, 300, 1))
    model = ks.edmd(
        np.stack([u[0], 0.5 * u[0] + u[1]], 1), ks.Polynomial(3), inputs=u[[1, 1]].swapaxes(0, 1)
    )
    controller = MPC(model, 4, Cost(1e-9, 0, terminal=1), relift=True)
    assert controller.plan(0, 0.5).supported
    with pytest.warns(UserWarning, match="leaves the region"):
        plan = controller.plan(0, 3)
    assert not plan.supported and plan.states[0, -1, 0] == pytest.approx(3, abs=1e-3)


@pytest.mark.filterwarnings("ignore:this plan leaves")
def test_a_limit_gives_a_status_and_the_memory_is_pickled(models):
    for limit, status in [({"max_iterations": 1}, "iteration"), ({"time_limit": 1e-9}, "time")]:
        plan = MPC(models, 40, COST, relift=True, **limit, **BOUNDS).plan([-1, 0], [1, 0])
        assert (plan.status, plan.iterations) == (f"{status} limit", 1)
        assert np.abs(plan.inputs).max() <= 2
    drafted = MPC(models, 140, COST, relift=True, max_iterations=5, **BOUNDS).plan([-1, 0], [1, 0])
    assert drafted.iterations == 5
    controller = MPC(models, 10, COST, relift=True, offset_free=True)
    controller.step([0.5, 0], [1, 0])
    twin = pickle.loads(pickle.dumps(controller))
    assert_array_equal(twin.step([0.5, np.nan], [1, 0]), controller.step([0.5, np.nan], [1, 0]))


@pytest.mark.parametrize("relift", [False, True])
def test_a_hidden_state_is_estimated_and_held(relift):
    plant = ks.KoopmanModel([[0.9, 0.2], [-0.1, 0.8]], [0, 0.5])
    random = np.random.default_rng(0)
    u = random.standard_normal(600)
    y = plant.simulate([0, 0], 599, u)[:, 0] + 0.02 * random.standard_normal(600)
    model, x = ks.fit(y, u, order=2, linear=True), np.zeros(2)
    controller = MPC(model, 15, Cost(1, 0.1), offset_free=True, relift=relift)
    for _ in range(200):
        x = plant.simulate(x, 1, 0.8 * controller.step(x[:1], 1) + 0.2)[1]
    assert x[0] == pytest.approx(1, abs=1e-3)


def test_python_observables_are_refused(duffing_data):
    model = ks.edmd(duffing_data[0], np.sin, inputs=duffing_data[1])
    with pytest.raises(ValueError, match="relift=True needs observables"):
        MPC(model, 5, COST, relift=True)


def test_a_cost_of_nothing_is_reached():
    model = ks.KoopmanModel([[0.9]], [[0.3, 0.5]])
    controller = MPC(model, 20, Cost(rate=1e-4), disturbances=0)
    run = simulate(controller, model, [0], 30, forecast=np.repeat([0.0, 2], 10))
    assert_allclose(run.inputs[-1], [2, -1.2], atol=1e-6)
