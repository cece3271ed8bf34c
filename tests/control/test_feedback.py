import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import TUNING

import koopset as ks
from koopset.control import Cost, robust_lqr, simulate

A, B = np.array([[0.95, 0.2], [-0.2, 0.85]]), np.array([[0.02], [0.2]])
COST = Cost(state=[1, 0.1], input=0.05)


def logged(step, states, inputs=1, length=200):
    u = np.random.default_rng(0).standard_normal((length, inputs))
    x = [np.zeros(states)]
    for row in u[:-1]:
        x.append(step(x[-1], row))
    return np.array(x), u


@pytest.fixture(scope="module")
def feedback():
    return robust_lqr(ks.KoopmanModel(A, B, dt=0.1), COST, integral=True, seed=0)


def test_a_constant_observable_holds_the_set_point_far_from_the_origin():
    def plant(x, u):
        return A @ x + B @ u + [3, 60]

    x, u = logged(plant, 2)
    model = ks.edmd(x[100:], ks.Polynomial(1), inputs=u[100:])
    cost = Cost(state=[1, 0], input=0.05)
    exact, plain = robust_lqr([model], cost), robust_lqr([ks.KoopmanModel(A, B)], cost)
    assert_allclose(exact.gain[:, :2], plain.gain, rtol=1e-6)

    result = robust_lqr(model, cost, seed=0)
    assert result.robust.share > 0.98
    assert_allclose(simulate(result, plant, x[-1], 200, [250, 0]).states[-1, 0], 250, rtol=1e-6)
    state = x[-1]
    for _ in range(200):
        state = plant(state, -result.gain @ model.lift(state))
    assert abs(state[0]) < 1e-5


def test_of_many_equilibria_the_cheapest_is_taken():
    model = ks.KoopmanModel([[0.5]], [[1, 1]])
    z, u = robust_lqr([model], Cost(input=[1, 4])).equilibrium(10)
    assert_allclose([*z, *u], [10, 4, 1])


def test_integral_action_removes_the_error_of_a_load_and_a_mismatch(feedback):
    def plant(x, u):
        return A @ x + 0.8 * B @ (u + 0.5)

    target = feedback.equilibrium([1, 0])[0]
    cost = Cost(state=[1, 0], input=0.05, rate=0.1)
    errors = []
    for integral in (False, True, 30):
        result = robust_lqr(feedback.model, cost, integral=integral, seed=0)
        errors.append(abs(simulate(result, plant, [0, 0], 600, target).states[-1, 0] - target[0]))
    assert errors[0] > 0.02
    assert max(errors[1:]) < 1e-6


def test_a_run_starts_with_empty_integrals_and_follows_the_documented_law(feedback):
    first, second = (simulate(feedback, feedback.model, [1, 0], 20, [2, 0]) for _ in range(2))
    assert_allclose(first.states, second.states)
    z, u = feedback.equilibrium([2, 0])
    sums = np.cumsum(first.states - [2, 0], axis=0)[:-2]
    law = u - (first.states[1:-1] - z) @ feedback.gain.T - sums @ feedback.integral_gain.T
    assert_allclose(first.inputs[1:], law)


def test_step_responses_are_those_of_simulate(feedback):
    run = simulate(feedback, feedback.validation[7], [0, 0], 30, [2, 0])
    assert_allclose(feedback.step_responses([2, 0], 30)[7], run.states, atol=1e-12)


def one_sensor(family, observables, **options):
    states, inputs = family.log(family.nominal, np.random.default_rng(0), 60, 30)
    return ks.edmd(states[..., list(family.weights)], observables, inputs=inputs, **options)


def loop_with(plant, sensors, controller):
    """The plant under the exported controller, closed by python-control."""
    control = pytest.importorskip("control")
    seen = np.eye(len(plant.operator))[sensors]
    system = control.ss(plant.operator, plant.input_matrix, seen, 0, True)
    return control.feedback(system, controller[:, : len(sensors)], sign=1)


@pytest.mark.parametrize("family", [TUNING[1], TUNING[2]], ids=lambda f: f.name)
def test_a_gain_on_past_outputs_and_inputs_survives_real_plants(family):
    order = -(-len(family.nominal.operator) // len(family.weights))
    model = one_sensor(family, ks.Delays(order, inputs=order))
    cost = Cost(input=family.effort)
    plants = family.draw(60, np.random.default_rng(1))
    shares = []
    for models, count in (([model], 1), (model, 60)):
        controller = robust_lqr(models, cost, scenarios=count, seed=0).to_control()
        loops = [loop_with(plant, list(family.weights), controller) for plant in plants]
        shares.append(np.mean([np.abs(loop.poles()).max() >= 1 for loop in loops]))
    assert shares[1] < shares[0] / 3


@pytest.mark.parametrize("integral", [False, True])
def test_the_exported_controller_gives_the_inputs_of_a_run(integral):
    control = pytest.importorskip("control")
    x, u = logged(lambda x, u: A @ x + B @ u, 2)
    model = ks.edmd(x[:, :1], ks.Delays(1, inputs=1), inputs=u)
    result = robust_lqr(model, Cost(input=0.05, rate=0.2), integral=integral, seed=0)
    run = simulate(result, model, np.zeros((2, 1)), 40, [2.0])
    signals = np.hstack([run.states, run.reference])[:-1]
    response = control.forced_response(result.to_control(), inputs=signals.T, squeeze=False)
    assert_allclose(response.outputs.T, run.inputs, atol=1e-8)
    assert result.to_control().input_labels == ["x0", "x0_ref"]


@pytest.mark.parametrize("dead_time", [0, 2])
def test_feedthrough_and_dead_time(dead_time):
    u = np.random.default_rng(0).standard_normal(300)
    y = np.zeros(300)
    for t in range(3, 299):
        y[t + 1] = (
            1.6 * y[t] - 0.9 * y[t - 1] + 0.1 * u[t + 1] * (not dead_time) + 0.2 * u[t - dead_time]
        )
    delays = ks.Delays(1, inputs=dead_time, dead_time=dead_time)
    model = ks.edmd(y[5:], delays, inputs=u[5:], feedthrough=not dead_time)
    result = robust_lqr(model, Cost(input=0.1), integral=True, seed=0)
    assert result.robust.share > 0.95
    assert_allclose(simulate(result, model, np.zeros((2, 1)), 300, [1.0]).states[-1], 1, rtol=1e-5)
    assert result.models.input_matrices[:, 0].any() == (dead_time == 0)


def test_a_model_with_a_rank_takes_full_states():
    x, u = logged(lambda x, u: A @ x + B @ u, 2)
    field = np.random.default_rng(1).standard_normal((2, 40))
    model = ks.edmd(x @ field + 5, ks.Polynomial(1), inputs=u, rank=2)
    result = robust_lqr(model, Cost(input=0.1), integral=True, seed=0)
    target = np.linalg.solve(np.eye(2) - A, B[:, 0]) @ field + 5
    assert_allclose(simulate(result, model, np.full(40, 5), 300, target).states[-1], target, 1e-5)


def test_a_gain_uses_a_nonlinear_observable():
    def plant(x, u):
        return np.array([0.9 * x[0], 1.1 * x[1] - 0.5 * x[0] ** 2 + 0.2 * u[0]])

    random = np.random.default_rng(0)
    starts, inputs = random.uniform(-1, 1, (50, 2)), random.uniform(-1, 1, (50, 1, 1))
    runs = [[x, plant(x, u[0])] for x, u in zip(starts, inputs, strict=True)]
    model = ks.edmd(np.array(runs), ks.Monomials([(1, 0), (0, 1), (2, 0)]), inputs=inputs)
    result = robust_lqr(model, Cost(input=0.1), seed=0)
    assert result.gain[0, 2] < -1  # it meets the push of x₀² before x₁ has moved
    assert np.abs(simulate(result, plant, [1, 0], 200).states[-1]).max() < 1e-6


def test_the_nonlinear_terms_of_a_fit_get_no_gain():
    def plant(x, u):
        return 0.9 * x - 0.1 * x**3 + 0.2 * u + 0.1

    x, u = logged(plant, 1, length=400)
    model = ks.fit(x, u, steps=5, max_delays=0)
    result = robust_lqr(model, Cost(input=0.1), integral=True, seed=0)
    terms = slice(1 + model.lifting.stored, -1)
    assert result.gain[0, terms].size
    assert not result.gain[0, terms].any()
    assert_allclose(simulate(result, plant, [0.0], 200, [1.2]).states[-1], 1.2, rtol=1e-5)


def test_the_plots_show_both_gains(feedback):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    left, right = Figure().subplots(2)
    drawn = ks.plot.poles(feedback, left).collections[1].get_offsets()
    assert_allclose(drawn[:, 0] + 1j * drawn[:, 1], feedback.poles().ravel())
    lines = ks.plot.set_point_response(feedback, right, steps=30).lines
    assert_allclose(lines[60].get_ydata(), feedback.step_responses([1, 0], 30)[0, :, 0])
    with pytest.raises(TypeError, match="feedback must come from"):
        ks.plot.poles(feedback.gain)


def test_the_integrals_do_not_wind_up_against_a_bound(feedback):
    near = feedback.equilibrium([0.1, 0])[0]
    reference = [[50, 0]] * 200 + [near]
    run = simulate(feedback, feedback.model, [0, 0], 320, reference, input_bounds=(-1, 1))
    assert_allclose(run.inputs[100:199], 1)
    assert_allclose(run.states[-1], near, atol=1e-3)
