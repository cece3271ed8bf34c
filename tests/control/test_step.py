"""What every controller's `step` promises."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import koopset as ks
from koopset.control import MPC, Cost, robust_lqg, robust_lqr, simulate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # reviews are tested elsewhere

A, B = np.array([[0.95, 0.2], [-0.2, 0.85]]), np.array([0.02, 0.2])
LEVEL = 20.0  # of the reading, when the input is 0
REST = np.linalg.solve(np.eye(2) - A, B)
COST = Cost(input=0.1, rate=0.1)
DESIGNS = {
    "lqr": lambda model, **more: robust_lqr([model], COST, integral=True, **more),
    "lqg": lambda model, **more: robust_lqg(model, COST, integral=True, spread=0, seed=0, **more),
    "mpc": lambda model, **more: MPC(model, 15, COST, offset_free=True, **more),
}


def log(noise=0.0):
    random = np.random.default_rng(0)
    u = random.standard_normal((600, 1))
    y = signal.dlsim((A, B[:, None], [[1, 0]], [[0]], 1), u)[1]
    return y + LEVEL + noise * random.standard_normal(y.shape), u


@pytest.fixture(scope="module")
def models():
    y, u = log()
    window = ks.edmd(y, [ks.Delays(1, inputs=1), ks.Polynomial(1)], inputs=u)
    return {"window": window, "hidden": ks.fit(*log(1e-4), order=2, linear=True)}


@pytest.fixture(
    scope="module", params=[(d, m) for d in DESIGNS for m in ("window", "hidden")], ids="-".join
)
def made(request, models):
    design, form = request.param
    return DESIGNS[design](models[form], input_bounds=(-3, 3), rate_bounds=(-0.5, 0.5))


@pytest.fixture
def controller(made):
    made.reset()
    return made


def run(controller, references, *, start=0.0, load=0.0, lost=()):
    """From rest under the input ``start``."""
    x, u, rows = REST * (start + load), np.array([start]), []
    for t, reference in enumerate(references):
        y = x[0] + LEVEL
        u = controller.step([np.nan if t in lost else y], [reference], u)
        x = A @ x + B * (u[0] + load)
        rows.append((y, u[0]))
    return np.array(rows).T


def test_a_plant_at_rest_is_taken_over_without_a_bump(controller):
    y, u = run(controller, [LEVEL + 2 * REST[0]] * 20, start=2.0)
    assert_allclose(u, 2, atol=0.01)
    controller.reset()
    assert_allclose(controller.step(y[:1], y[:1]), 2, atol=0.01)  # also if it is not told the input


@pytest.mark.parametrize("design", ["lqr", "lqg"])
def test_integral_action_takes_over_a_load_as_well(design, models):
    controller = DESIGNS[design](models["hidden"])
    u = run(controller, [LEVEL + 2 * REST[0]] * 40, start=0.5, load=1.5)[1]
    assert_allclose(u, 0.5, atol=1e-6)


def test_the_bounds_hold_and_nothing_winds_up(controller):
    y, u = run(controller, [LEVEL + 50] * 300 + [LEVEL] * 100)
    assert_allclose(u[299], 3, atol=1e-6)
    assert np.abs(u).max() <= 3
    assert np.abs(np.diff(u, prepend=0)).max() <= 0.5 + 1e-12
    assert np.abs(y[380:] - LEVEL).max() < 0.02 * y[299] - 0.02 * LEVEL


def test_lost_readings_are_bridged_by_the_forecast(controller):
    references = [LEVEL] * 5 + [LEVEL + 1] * 40
    whole = run(controller, references)
    controller.reset()
    assert np.ptp(whole[0, 7:15]) > 0.3  # holding the last reading would not do
    assert_allclose(run(controller, references, lost=range(7, 15)), whole, atol=0.01)


def test_it_holds_the_input_until_the_first_reading(controller):
    u = run(controller, [LEVEL + REST[0]] * 9, start=1.0, lost=range(3))[1]
    assert_allclose(u, 1, atol=0.01)
    controller.reset()
    with pytest.warns(UserWarning, match="no reading of x0"):
        run(controller, [LEVEL] * 10, lost=range(10))


def test_previous_defaults_to_the_last_result_and_reset_forgets_it(controller):
    y, u = run(controller, [LEVEL + 1] * 12)
    controller.reset()
    again = [controller.step(y[t], LEVEL + 1, None if t else 0.0)[0] for t in range(12)]
    assert_allclose(again, u, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"measured": [1.0, 2.0]}, ValueError, r"measured has shape \(2,\)"),
        ({"measured": [np.inf]}, ValueError, "measured is .*finite"),
        ({"measured": "high"}, TypeError, "measured must be"),
        ({"reference": [np.nan]}, ValueError, "reference has NaN"),
        ({"previous": [np.nan]}, ValueError, "previous has NaN"),
        ({"previous": [0.0, 0.0]}, ValueError, "previous has shape"),
        ({"forecast": [1.0]}, ValueError, "no input is a disturbance"),
        ({"refrence": 1.0}, TypeError, "takes no refrence"),
    ],
)
def test_a_refused_step_changes_nothing(controller, arguments, error, message):
    y, u = run(controller, [LEVEL + 1] * 6)
    controller.reset()
    run(controller, [LEVEL + 1] * 5)
    with pytest.raises(error, match=message):
        controller.step(**{"measured": y[5], "reference": LEVEL + 1} | arguments)
    assert_allclose(controller.step({"x0": y[5]}, LEVEL + 1), u[5], atol=1e-9)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_from_where_it_was(controller, clone):
    run(controller, [LEVEL + 1] * 5)
    assert_array_equal(clone(controller).step(LEVEL), controller.step(LEVEL))


@pytest.mark.parametrize("form", ["window", "hidden"])
def test_a_gain_s_forecast_of_a_lost_reading_learns_a_load(form, models):
    controller, set_points = DESIGNS["lqr"](models[form]), [LEVEL + 1] * 320
    y, u = run(controller, set_points, load=1.5, lost=[300, 305, 306])
    assert_allclose(y[290:], LEVEL + 1, atol=1e-4)
    assert np.ptp(u[290:]) < 1e-4


def test_simulate_is_a_loop_over_step(controller):
    y, u = run(controller, [LEVEL + 1] * 25)
    x, rows = np.zeros(2), controller.model.delays + 1

    def plant(_, u):
        x[:] = A @ x + B * u[0]
        return x[:1] + LEVEL

    result = simulate(controller, plant, np.full((rows, 1), LEVEL), 25, [LEVEL + 1], [0.0])
    assert_allclose([result.states[:-1, 0], result.inputs[:, 0]], [y, u], atol=2e-3)


def test_a_gains_step_is_its_input_with_the_history_kept(models):
    stepped, bare = (robust_lqr([models["window"]], COST, integral=True) for _ in range(2))
    x, window, u = np.zeros(2), [LEVEL, LEVEL], np.zeros(1)
    for t in range(60):
        reference = LEVEL + 5 * (t < 30)
        asked = bare.input(window, [reference], u)
        assert_allclose(stepped.step(window[1], reference, u), asked, atol=1e-6)
        u = asked.clip(-1, 1)
        x = A @ x + B * u[0]
        window = [window[1], x[0] + LEVEL]


def test_a_gain_on_nonlinear_observables_steps_but_has_no_c_code(tmp_path):
    def plant(x, u):
        return np.array([0.9 * x[0], 1.1 * x[1] - 0.5 * x[0] ** 2 + 0.2 * u[0]])

    random = np.random.default_rng(0)
    starts, inputs = random.uniform(-1, 1, (50, 2)), random.uniform(-1, 1, (50, 1, 1))
    runs = [[x, plant(x, u[0])] for x, u in zip(starts, inputs, strict=True)]
    model = ks.edmd(np.array(runs), ks.Monomials([(1, 0), (0, 1), (2, 0)]), inputs=inputs)
    feedback, x = robust_lqr([model], Cost(input=0.1)), np.array([1.0, 0.0])
    for t in range(6):
        u = feedback.step(x if t != 3 else [np.nan, np.nan])
        assert_allclose(u, -feedback.gain @ model.lift(x), atol=1e-9)
        x = plant(x, u)
    assert feedback.to_control().input_labels == ["x0", "x1", "z2", "x0_ref", "x1_ref"]
    with pytest.raises(ValueError, match="nonlinear observables"):
        feedback.to_c(tmp_path)


def test_a_linearised_forecast_learns_its_error_away_from_the_operating_point():
    def plant(x, u):
        return 0.9 * x - 0.1 * x**3 + 0.2 * u

    u, x = np.random.default_rng(0).standard_normal((300, 1)), [np.zeros(1)]
    for row in u[:-1]:
        x.append(plant(x[-1], row))
    controller = robust_lqr([ks.fit(np.array(x), u, steps=5, max_delays=0)], COST, integral=True)
    state = np.zeros(1)
    for t in range(206):
        state = plant(state, controller.step(state if t < 200 else np.nan, 1.2))
    assert_allclose(state, 1.2, atol=1e-4)


@pytest.mark.parametrize("design", ["lqr", "lqg"])
def test_under_feedthrough_the_export_acts_a_sample_after_it_reads(design):
    control = pytest.importorskip("control")
    plant = control.tf([0.3, 0.2, 0], [1, -1.5, 0.7], True)
    u = np.random.default_rng(0).standard_normal(300)
    y = signal.lfilter(plant.num[0][0], plant.den[0][0], u)
    controller = DESIGNS[design](ks.edmd(y, ks.Delays(1), inputs=u, feedthrough=True))

    inputs = [0.0]
    for t in range(30):  # row t holds the input that has acted on reading t
        readings = signal.lfilter(plant.num[0][0], plant.den[0][0], inputs)
        inputs.append(controller.step(readings[t], 1.0, inputs[t])[0])
    rows = np.array([readings, np.ones(30)])
    for limits in (False, True):
        response = control.input_output_response(
            controller.to_control(limits=limits), np.arange(30), rows
        )
        assert_allclose(np.ravel(response.outputs)[1:], inputs[1:-1], atol=1e-6)
    assert not controller.to_control().D.any()


@pytest.mark.parametrize("design", [robust_lqr, robust_lqg])
def test_a_measured_disturbance_is_fed_forward(design):
    model = ks.KoopmanModel([[0.9]], [[0.3, 0.5]], input_names=("load", "valve"))
    controller = design([model], Cost(rate=1e-4), disturbances="load")
    load = np.repeat([0.0, 2.0], 10)
    result = simulate(controller, model, [0.0], 20, forecast=load)
    assert_allclose(result.inputs[:, 0], load)
    assert np.abs(result.states).max() < 0.01  # feedback alone would let it reach 0.6
    with pytest.raises(ValueError, match="forecast is missing"):
        controller.step([0.0])


@pytest.mark.parametrize("design", DESIGNS)
def test_previous_may_leave_out_the_disturbances(design):
    controller = DESIGNS[design](ks.KoopmanModel([[0.9]], [[0.3, 0.5]]), disturbances=0)
    runs = []
    for previous in ([0.7], [2.0, 0.7]):
        controller.reset()
        runs.append([controller.step(y, 1.0, previous, forecast=2.0) for y in (0.0, 0.4)])
    assert_allclose(*runs, atol=1e-9)
