"""No steady error, whatever the load and however the plant differs from the model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import koopset as ks
from koopset.control import MPC, Cost, simulate

PLANTS = {
    "spring": ([[1, 0.1], [-0.4, 0.9]], [[0.0], [0.4]]),
    "integrating": ([[1, 0.2], [0, 1]], [[0.02], [0.2]]),
    "unstable": ([[1, 0.1], [0.4, 1]], [[0.0], [0.4]]),
}
COST = Cost([1, 0.05], 0.05)


def loaded(a, b, gain=0.7, load=0.3):
    a, b = np.array(a) * [[1, 1], [1.2, 0.97]], np.array(b)
    return lambda x, u: a @ x + b @ (gain * u + load)


@pytest.mark.parametrize("objective", ["nominal", "worst", "mean"])
@pytest.mark.parametrize("name", PLANTS)
def test_a_load_on_a_mismatched_plant_leaves_no_error(name, objective):
    a, b = map(np.array, PLANTS[name])
    models = [ks.KoopmanModel(a * [[1, 1], [k, 1]], b / k) for k in (1, 0.9, 1.15)]
    options = {"objective": objective, "input_bounds": (-3, 3), "rate_bounds": (-1, 1)}
    plain, free = (
        simulate(
            MPC(models, 12, COST, offset_free=on, **options), loaded(a, b), [0, 0], 130, [1, 0]
        )
        for on in (False, True)
    )
    assert abs(plain.states[-1, 0] - 1) > 0.01
    assert_allclose(free.states[-1], [1, 0], atol=1e-5)


@pytest.mark.parametrize("feedback", [None, [[2.0, 1.5]]])
def test_an_exact_model_is_regulated_as_without_it(feedback):
    model = ks.KoopmanModel(*PLANTS["unstable"])
    plain, free = (
        simulate(MPC(model, 8, COST, offset_free=on, feedback=feedback), model, [1, 0], 20).states
        for on in (False, True)
    )
    assert_allclose(free, plain, atol=1e-9)


def test_it_rests_on_a_state_bound_with_a_whole_set():
    a, b = map(np.array, PLANTS["spring"])
    models = [ks.KoopmanModel(a, k * b) for k in (1, 0.7, 1.3)]
    controller = MPC(models, 10, COST, state_bounds=(None, [0.8, None]), offset_free=True)
    assert simulate(controller, loaded(a, b), [0, 0], 120, [1, 0]).states[-1, 0] == pytest.approx(
        0.8, abs=1e-4
    )


def test_a_second_input_takes_over_from_one_at_its_bound():
    model = ks.KoopmanModel([[0.8]], [[0.2, 0.1]])
    controller = MPC(model, 8, Cost(1, 0.1), input_bounds=(0, [0.3, 9]), offset_free=True)
    run = simulate(controller, model, 0, 150, 1)
    assert run.inputs[:, 0].max() == pytest.approx(0.3)
    assert run.states[-1, 0] == pytest.approx(1, abs=1e-5)


def test_a_position_may_run_away_under_speed_control():
    a, b = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.005], [0.1]])
    controller = MPC(ks.KoopmanModel(a, b), 8, Cost([0, 1], 0.1), offset_free=True)
    run = simulate(controller, lambda x, u: a @ x + b @ (0.8 * u - 0.5), [0, 0], 100, [0, 2])
    assert run.states[-1, 1] == pytest.approx(2, abs=1e-5)


def test_a_lifted_set_meets_the_reference_on_a_nonlinear_plant(duffing_set):
    controller = MPC(duffing_set[:5], 15, Cost([1, 0.01], 0.01), offset_free=True)
    run = simulate(controller, ks.systems.Duffing(stiffness=1.2, gain=0.8), [1, 0], 200, [1.2, 0])
    assert_allclose(run.states[-1], [1.2, 0], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(seed):
    def states(x, u):
        a, b = PLANTS["spring"]
        model, plant = ks.KoopmanModel(x[:, None] * a / x, x[:, None] * b / u), loaded(a, b)
        controller = MPC(model, 8, Cost(COST.state / x**2, COST.input / u**2), offset_free=True)
        run = simulate(controller, lambda y, w: x * plant(y / x, w / u), [0, 0], 20, [x[0], 0])
        return run.states / x

    x, u = np.split(10 ** np.random.default_rng(seed).uniform(-7, 7, 3), [2])
    assert_allclose(states(x, u), states(np.ones(2), np.ones(1)), atol=1e-8)


def test_the_memory_is_reset_pickled_and_spared_by_a_refused_step():
    a, b = PLANTS["spring"]
    controller, plant = MPC(ks.KoopmanModel(a, b), 8, COST, offset_free=True), loaded(a, b)
    run, x = simulate(controller, plant, [0, 0], 10, [1, 0]), np.zeros(2)
    controller.reset()
    for expected in run.inputs:  # by hand, it remembers its own input
        with pytest.raises(ValueError, match="x0 has NaN"):
            controller.plan([np.nan, 0])
        controller = pickle.loads(pickle.dumps(controller))
        u = controller.plan(x, [1, 0]).input
        assert_array_equal(u, expected)
        x[:] = plant(x, u)
    assert_array_equal(simulate(controller, plant, [0, 0], 10, [1, 0]).inputs, run.inputs)


@pytest.mark.parametrize(("value", "error"), [(2, ValueError), ("yes", TypeError)])
def test_a_bad_rate_is_named(value, error):
    with pytest.raises(error, match="offset_free"):
        MPC(ks.KoopmanModel([[0.5]], [1]), 3, Cost(), offset_free=value)


def test_noise_does_not_pass_for_a_disturbance_under_an_inverse_response():
    random = np.random.default_rng(0)
    plant = ks.KoopmanModel([[0.9, 0], [0, 0.7]], [0.2, -0.3])  # the output is the sum
    u = random.standard_normal(200).repeat(5)
    y = plant.simulate([0, 0], 999, u).sum(axis=1) + 0.05 * random.standard_normal(1000)
    model, noise = ks.edmd(y, ks.Delays(2, inputs=2), inputs=u), 0.05 * random.standard_normal(400)

    def error(offset_free):
        controller, x, found = MPC(model, 25, Cost(rate=0.1), offset_free=offset_free), [0, 0], []
        for e in noise:
            x = plant.simulate(x, 1, controller.step(sum(x) + e))[1]
            found.append(x.sum())
        return np.abs(found).mean()

    assert error(True) < 0.8 * error(0.2)


@pytest.mark.parametrize("order", [None, 1])
def test_a_first_step_at_the_reference_goes_on_from_the_input_that_held_it(order):
    model, random = ks.KoopmanModel([[0.9]], [0.1]), np.random.default_rng(0)
    if order:
        u = random.standard_normal((40, 1)).repeat(10, axis=0)
        y = model.simulate([0], 399, u) + 1e-3 * random.standard_normal((400, 1))
        model = ks.fit(y, u, order=order, linear=True)
    controller = MPC(model, 20, Cost(1, 0.1), offset_free=True)
    held = [controller.step(1, 1, 1.5) for _ in range(6)]  # against a load of 0.5
    assert_allclose(held[:1] if order else held, 1.5)  # a filter has yet to settle under the load
    controller.reset()  # away from the reference, the plant may be on its way
    unloaded = controller.step(0, 1, 0)
    controller.reset()
    assert order or controller.step(0, 1, 1.5) == pytest.approx(unloaded)
