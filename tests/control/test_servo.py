"""The running half of `robust_lqg`: moves, limits and manual control."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from review import TUNING
from scipy import linalg

import koopset as ks
from koopset.control import Cost, robust_lqg, robust_lqr

control = pytest.importorskip("control")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # reviews are tested elsewhere

UNSTABLE = control.c2d(control.ss(control.tf([3000], [1, 0, -3000])), 0.002)
RESONANT = control.c2d(control.ss(control.tf([1], np.polymul([1, 0.02, 1], [0.3, 0.01, 1]))), 0.3)
LAGS = control.ss([[0.9, 0.1], [0, 0.8]], [[0.1, 0], [0.1, 0.2]], np.eye(2), 0, True)


def design(plant, effort, integral=True, **limits):
    return robust_lqg(plant, Cost(input=effort), integral=integral, spread=0, seed=0, **limits)


def run(controller, plant, references, actuator=lambda t, u: u):
    x, u, rows = np.zeros(plant.nstates), np.zeros(plant.ninputs), []
    for t, reference in enumerate(references):
        u = actuator(t, controller.step(plant.C @ x, reference, u))
        rows.append((plant.C @ x, u))
        x = plant.A @ x + plant.B @ u
    return (np.array(column) for column in zip(*rows, strict=True))


def test_on_the_model_a_move_is_that_of_lqr():
    y, _ = run(design(LAGS, 0.1), LAGS, [[1.0, -1.0]] * 40)
    a, b = LAGS.A, LAGS.B
    value = linalg.solve_discrete_are(a, b, np.eye(2), 0.1 * np.eye(2))
    loop = a - b @ np.linalg.solve(0.1 * np.eye(2) + b.T @ value @ b, b.T @ value @ a)
    expected = [(np.eye(2) - np.linalg.matrix_power(loop, t)) @ [1, -1] for t in range(40)]
    assert_allclose(y, expected, atol=1e-6)


def test_the_export_is_step_while_no_limit_acts():
    controller, plant = design(LAGS, 0.1, input_bounds=(-50, 50), rate_bounds=(-20, 20)), 1.3 * LAGS
    references = np.random.default_rng(0).standard_normal((10, 2)).repeat(30, axis=0)
    y, u = run(controller, plant, references)
    response = control.forced_response(controller.to_control(), inputs=np.hstack([y, references]).T)
    assert_allclose(response.outputs.T, u, atol=1e-8)
    assert controller.to_control().nstates <= 2 * controller.order + 2
    assert_allclose(controller.step_responses([1, 2], 300)[0, -1], [1, 2], rtol=1e-4)


def test_the_limited_export_is_step_through_saturation():
    controller = design(LAGS, 0.1, input_bounds=(-1, 1), rate_bounds=(-0.2, 0.2))
    references = np.repeat([[9.0, 0.0], [0.2, 0.1]], 40, axis=0)
    y, u = run(controller, LAGS, references)
    assert u.max() == 1
    system, signals = controller.to_control(limits=True), np.hstack([y, references]).T
    assert_allclose(
        control.input_output_response(system, np.arange(80), signals).outputs.T, u, atol=1e-9
    )


@pytest.mark.parametrize(
    ("plant", "effort", "rate"),
    [(UNSTABLE, 0.1, 0.03), (RESONANT, 0.01, 0.2)],
    ids=["unstable", "resonant"],
)
def test_a_large_move_survives_a_rate_limit_that_anti_windup_alone_does_not(plant, effort, rate):
    references = [1.0] * 400 + [-3.0] * 800
    y, u = run(design(plant, effort, rate_bounds=(-rate, rate)), plant, references)
    assert np.abs(np.diff(u, axis=0)).max() <= rate + 1e-12
    assert_allclose(y[-100:], -3, atol=0.01)

    last = [0.0]

    def slewed(t, u):
        last[0] = np.clip(u, last[0] - rate, last[0] + rate)
        return last[0]

    y, _ = run(design(plant, effort), plant, references, slewed)
    assert np.abs(y[-100:] + 3).max() > 1


def test_an_unstable_plant_stops_short_of_a_set_point_that_it_could_not_be_held_at():
    y, _ = run(design(UNSTABLE, 0.1, input_bounds=(-1, 1)), UNSTABLE, [5.0] * 600 + [0.5] * 400)
    assert 0.8 < y[599, 0] < 1
    assert_allclose(y[-1], 0.5, rtol=1e-4)


def test_the_governor_allows_for_a_load():
    controller = design(UNSTABLE, 0.1, input_bounds=(-1, 1))
    x, u = np.zeros(2), None
    for t in range(900):
        u = controller.step(UNSTABLE.C @ x, 5.0 * (t > 300), u)
        x = UNSTABLE.A @ x + UNSTABLE.B @ (u + 0.3)
    assert 0.5 < (UNSTABLE.C @ x)[0] < 0.7


def test_a_move_leaves_an_unstable_plants_regulator_some_room():
    _, u = run(design(UNSTABLE, 0.1, rate_bounds=(-0.1, 0.1)), UNSTABLE, [5.0] * 200)
    assert 0.03 < np.abs(np.diff(u, axis=0)).max() < 0.055


def test_a_reactor_under_a_rate_limit_is_heated_no_faster_than_it_can_be_stopped():
    rig = TUNING[1]
    model = ks.fit(*rig.log(0, rich=True), order="auto", linear=True)
    options = {"input_bounds": rig.limits, "rate_bounds": (-3, 3), "validation": [model]}
    controller = robust_lqg(
        model, Cost([1, 0], 0.1), integral=True, scenarios=40, seed=0, **options
    )
    levels = np.repeat([335.0, 350.0, 365.0], 100)
    rows = rig.run(lambda y, rest, u, _: controller.step(y, rest[:2], [u]), levels, 0)
    assert_allclose([rows[:, 0].max(), rows[-1, 0]], 365, atol=3)


def test_a_move_under_a_rate_limit_is_smooth_and_so_need_not_creep():
    y, _ = run(design(RESONANT, 1e-4, rate_bounds=(-0.05, 0.05)), RESONANT, [1.0] * 120)
    assert_allclose(y[80:], 1, atol=0.1)


@pytest.mark.parametrize("previous", [None, 0.0])
@pytest.mark.parametrize("make", [robust_lqg, robust_lqr])
def test_a_pendulum_that_starts_leaning_is_caught(make, previous):
    a = [[0, 0, 1, 0], [0, 0, 0, 1], [0, -1, -0.5, 0], [0, 30, 1, 0]]
    cart = control.c2d(control.ss(a, [[0], [0], [1], [-2.5]], np.eye(2, 4), 0), 0.01)
    model, x = ks.as_model(cart, outputs=True), np.array([0, 0.3, 0, 0])
    controller = make([model], Cost(input=0.01), input_bounds=(-10, 10))
    for t in range(300):
        x = cart.A @ x + cart.B @ controller.step(cart.C @ x, None, None if t else previous)
        assert abs(x[0]) < 0.6


def test_a_slow_heater_starts_from_cold_although_its_move_would_undershoot_the_bound():
    heater = control.c2d(control.ss(control.tf([1], np.polymul([5000, 1], [20, 1]))), 1)
    y, u = run(design(heater, 1e-6, input_bounds=(0, 1)), heater, [0.05] * 1500)
    assert u.max() > 0.5
    assert_allclose(y[-1], 0.05, rtol=0.02)


def test_under_manual_control_it_follows_the_plant_and_takes_over_smoothly():
    controller, plant, held = design(LAGS, 0.1), 1.3 * LAGS, np.array([2.0, -1.0])
    level = control.dcgain(plant) @ held
    _, u = run(controller, plant, [level] * 500, lambda t, u: held if t < 450 else u)
    assert_allclose(u[450:], np.tile(held, (50, 1)), atol=1e-3)


def test_without_integral_action_a_foreign_input_fades():
    controller = design(LAGS, 0.1, integral=False)
    assert_allclose(controller.step([0, 0], None, [1, -2]), [1, -2])
    controller.reset()
    x, u = np.zeros(2), controller.step([0, 0], None, [1, -2])
    for _ in range(300):
        x = LAGS.A @ x + LAGS.B @ u
        u = controller.step(x)
    assert_allclose(u, 0, atol=1e-6)


def test_the_forecast_of_a_lost_reading_learns_a_load():
    controller, x, worst = design(LAGS, 0.1), np.zeros(2), 0
    for t in range(400):
        x = LAGS.A @ x + LAGS.B @ (controller.step(x if t < 350 else [np.nan, np.nan]) + 1)
        worst = max(worst, np.abs(x).max() * (t >= 350))
    assert worst < 1e-3


def test_bounds_that_vary_are_refused():
    with pytest.raises(ValueError, match="input_bounds is a series"):
        robust_lqg(ks.KoopmanModel([[0.9]], [0.5]), Cost(input=1), input_bounds=(0, [1, 2, 3]))


def test_its_poles_are_those_of_the_regulator_alone():
    controller = design(LAGS, 0.1)
    own = controller.system
    loop = control.feedback(LAGS, control.ss(own.a, own.b, own.c, own.d, True), sign=1)
    assert_allclose(np.poly(controller.poles()[0]), np.poly(loop.poles()), atol=1e-9)
    with pytest.raises(ValueError, match="nominal LQG is not kept"):
        controller.poles(nominal=True)
