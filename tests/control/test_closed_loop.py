import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import koopset as ks
from koopset._demos import control as demo
from koopset.control import MPC, Cost, simulate

A, B = np.array([[1.05, 0.1], [0, 1]]), np.array([[0], [0.1]])
MODEL = ks.KoopmanModel(A, B, dt=0.1)


@pytest.mark.parametrize("plant", [MODEL, lambda x, u: A @ x + B @ u])
def test_the_loop_follows_the_lq_regulator(plant):
    value = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    gain = np.linalg.solve(1 + B.T @ value @ B, B.T @ value @ A)
    run = simulate(MPC(MODEL, 5, Cost(1, 1, terminal=value)), plant, [1, 0], 30)
    expected = [np.linalg.matrix_power(A - B @ gain, t)[:, 0] for t in range(31)]
    assert_allclose(run.states, expected, atol=1e-9)
    assert run.cost == pytest.approx(value[0, 0] - 1)


def test_a_delay_model_tracks_a_moving_reference_on_time():
    def series(inputs):
        y = [0.0, 0.0]
        for u in inputs[1:]:
            y.append(1.2 * y[-1] - 0.5 * y[-2] + 0.3 * u)
        return np.array(y)

    inputs = np.random.default_rng(0).standard_normal(50)
    model = ks.edmd(series(inputs), ks.Delays(1), inputs=inputs)
    reference = np.sin(0.3 * np.arange(15))
    run = simulate(MPC(model, 4, Cost()), model, [0, 0], 20, reference)
    expected = np.pad(reference, (0, 6), "edge")
    assert_allclose(run.states[:, 0], expected, atol=1e-8)
    assert_allclose(series(np.append(0, run.inputs))[1:], expected, atol=1e-8)


def test_rates_are_measured_from_the_input_that_was_applied():
    controller = MPC(MODEL, 10, Cost(1, 0.01), rate_bounds=(-0.25, 0.25))
    rates = np.diff(simulate(controller, MODEL, [1, 0], 8, previous=1).inputs[:, 0], prepend=1)
    assert_allclose(rates, -0.25, atol=1e-6)


def test_a_set_that_holds_the_plant_keeps_a_bound_that_nominal_control_breaks(set_of):
    gains = np.array([0.7, 1, 1.3])[:, None, None]
    models = set_of(ks.KoopmanModel([[0.9]], [1]), np.full((3, 1, 1), 0.9), gains)
    robust, nominal = (
        simulate(MPC(given, 5, Cost(1, 1e-9), state_bounds=(None, 1)), models[2], 0, 10, 1)
        for given in (models, models.model)
    )
    assert robust.violation[0] < 1e-7
    assert nominal.violation[0] == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize(
    ("plant", "error", "message"),
    [
        (3, TypeError, "plant must be a function"),
        (ks.systems.Duffing, TypeError, "plant must be a function"),
        (ks.systems.Duffing(), ValueError, "plant has dt = 0.05"),
        (ks.KoopmanModel(A), ValueError, "same states and inputs"),
        (lambda x, u: u, ValueError, r"plant returned shape \(1,\)"),
        (lambda x, u: x * np.nan, ValueError, "plant's state at step 1 has NaN"),
    ],
)
def test_bad_plants_are_named(plant, error, message):
    with pytest.raises(error, match=message):
        simulate(MPC(MODEL, 5, Cost(1, 1)), plant, [1, 0], 3)


def test_the_plot_shows_the_run_its_bounds_and_its_slack():
    controller = MPC(MODEL, 10, Cost(1, 1), input_bounds=(-3, 3), state_bounds=(None, [0.9, None]))
    run = simulate(controller, MODEL, [1, 0], 25)
    assert run.used_slack[0]
    assert not run.used_slack[-1]
    given = Figure().subplots(3)
    for label in ("first", "second"):
        position, _, force = ks.plot.closed_loop(run, given, label=label)
    assert position is given[0]
    lines = {line.get_label(): line for line in position.lines}
    assert list(lines) == ["first", "reference", "bound", "second"]
    assert_array_equal(lines["first"].get_ydata(), run.states[:, 0])
    assert_array_equal(lines["bound"].get_ydata(), 0.9)
    assert_allclose(force.lines[1].get_xdata(), 0.1 * np.flatnonzero(run.used_slack))
    with pytest.raises(ValueError, match="axes holds 2 panels"):
        ks.plot.closed_loop(run, given[:2])


def test_the_demo_prints_its_table_and_writes_its_picture(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demo, "_PLANTS", 2)
    demo.run(tmp_path, 8, 0)
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if " of 2 " in line]
    assert [row[0] for row in rows] == ["nominal", "min-max"]
    assert (tmp_path / "control.png").read_bytes().startswith(b"\x89PNG")
