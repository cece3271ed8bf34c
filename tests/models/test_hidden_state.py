"""Models with a hidden state, against a plain simulation and statsmodels' Kalman filter."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import koopset as ks
from koopset._data.runs import Data, Run
from koopset._identify.state_space.model import state_space_model
from koopset._identify.state_space.realisation import Realisation
from koopset._models.estimator import Estimator
from koopset._models.linearisation import linearise
from koopset._models.residuals import one_step_errors

A = np.array([[0.9, 0.3, 0], [-0.3, 0.9, 0.1], [0, 0, 0.6]])
B = np.array([[0, 0.2], [0.5, 0], [1, -1.0]])
C = np.array([[1, 0, 0.5], [0, 2, 0.0]])
GAIN = np.array([[0.4, 0.1], [0, 0.2], [0.1, 0]])
FORMS = {
    "plain": {},
    "feedthrough": {"d": np.array([[0.3, 0], [0, -0.2]])},
    "dead time": {"dead_times": (0, 4), "d": np.array([[0, 0.1], [0, 0.0]])},
    "units": {
        "units": SimpleNamespace(
            weights=np.array([[0.3, 0, 0.2, 0.4, 0, 0.1]]),
            on_state=np.array([[0], [-0.3], [0.2]]),
            on_output=np.ones((2, 1)),
        )
    },
}


def equations(size, **changes):
    parts = {"a": A, "b": B, "c": C, "d": np.zeros((2, 2)), "gain": GAIN}
    offsets = {"state_offset": np.array([0.1, 0, -0.2]), "output_offset": np.array([50.0, -3])}
    plain = {"units": None, "dead_times": (0, 0)}
    return SimpleNamespace(**parts | offsets | plain | changes, noise=size**2 * np.eye(2))


def realisation(eq):
    theta = np.r_[np.c_[eq.a, eq.b, eq.state_offset], np.c_[eq.c, eq.d, eq.output_offset]]
    if units := eq.units:
        theta = np.r_[np.c_[theta, np.r_[units.on_state, units.on_output]], np.c_[units.weights, 0]]
    direct = tuple(theta[3:, 3:5].any(axis=0))
    theta = np.c_[theta, np.pad(eq.gain, ((0, len(theta) - 3), (0, 0)))]
    return Realisation(theta, 3, eq.dead_times, direct, len(theta) - 5)


def run(eq, u, errors):
    late = np.transpose(
        [np.r_[[u[0, j]] * k, u[: len(u) - k, j]] for j, k in enumerate(eq.dead_times)]
    )
    x, rows = np.zeros(3), []
    for v, e in zip(late, errors, strict=True):
        push = bend = 0
        if eq.units:
            w = np.tanh(eq.units.weights @ np.r_[x, v, 1])
            push, bend = eq.units.on_state @ w, eq.units.on_output @ w
        rows.append(eq.c @ x + eq.d @ v + eq.output_offset + bend + e)
        x = eq.a @ x + eq.b @ v + eq.state_offset + push + eq.gain @ e
    return np.array(rows)


def logged(form, size):
    eq, (u, e) = equations(size, **FORMS[form]), np.random.default_rng(0).normal(size=(2, 400, 2))
    y = run(eq, u, size * e)
    model = state_space_model(realisation(eq), eq.noise, Data([Run(y, u)], 0.1, (), ()))
    return eq, model, y, u, size * e


@pytest.mark.parametrize("form", FORMS)
def test_a_forecast_is_the_plant_without_its_later_noise(form):
    eq, model, y, u, e = logged(form, 0.01)
    now, steps = 300, 30
    expected = run(eq, u, e * (np.arange(400) <= now)[:, None])[now : now + steps + 1]
    for delays, past in (model.delays, model.input_delays), (200, 200):
        history = y[now - delays : now + 1]
        found = model.simulate(history, steps, u[now:], past_inputs=u[now - past : now])
        assert_allclose(found, expected, atol=2e-3 if form == "units" else 2e-4)


def test_a_history_as_short_as_the_order_determines_an_exact_model():
    _, model, y, u, _ = logged("plain", 1e-9)
    found = model.simulate(y[98:101], 20, u[100:], past_inputs=u[98:100])
    assert_allclose(found, y[100:121], atol=1e-6)
    with pytest.raises(ValueError, match="too few for 3 hidden states"):
        model.simulate(y[100], 20, u[100:])
    with pytest.raises(ValueError, match="takes the 2 rows"):
        model.simulate(y[98:101], 20, u[100:], past_inputs=u[99:100])


@pytest.mark.parametrize("form", FORMS)
def test_the_one_step_errors_are_the_innovations(form):
    _, model, y, u, e = logged(form, 0.01)
    assert_allclose(one_step_errors(model, Run(y, u))[100:], e[100:], atol=1e-7)


def test_lost_readings_are_skipped_as_in_another_kalman_filter():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    eq, model, y, u, _ = logged("plain", 0.1)
    y[np.random.default_rng(1).random(y.shape) < 0.4] = np.nan
    # Their noises are independent, so e joins the state.
    theirs, observer = KalmanFilter(2, 5, 2, nobs=400), model.lifting.observer
    theirs.bind(y - eq.output_offset)
    theirs["design"], theirs["transition"] = np.c_[C, np.eye(2)], np.eye(5, 3) @ np.c_[A, GAIN]
    theirs["selection"], theirs["state_cov"] = np.eye(5, 2, -3), eq.noise
    theirs["state_intercept"] = np.eye(5, 3) @ (u @ B.T + eq.state_offset).T
    prior = np.pad(observer.prior_root @ observer.prior_root.T, (0, 2))
    prior[3:, 3:] = eq.noise
    theirs.initialize_known(np.r_[observer.mean, 0, 0], prior)
    expected = theirs.filter().forecasts_error.T[60:]
    assert_allclose(one_step_errors(model, Run(y, u))[60:], expected, atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_the_estimator_follows_the_lifted_log(form):
    _, model, y, u, _ = logged(form, 0.01)
    estimator = Estimator(model)
    for t in range(1, 200):
        now = estimator.update(y[t], u[t - (not model.feedthrough)])
    assert_allclose(now.z, model.lift(y[:200], u[:200])[-1], atol=1e-7)
    now = estimator.update(np.full(2, np.nan), u[200 - (not model.feedthrough)])
    assert_allclose(now.measured, y[200], atol=0.05)


def test_a_window_bridges_a_lost_reading_by_its_forecast():
    u = np.random.default_rng(0).normal(size=(60, 1))
    y = signal.lfilter([0, 1, 0.5], [1, -1.2, 0.5], u, axis=0)
    estimator = Estimator(ks.edmd(y, ks.Delays(1, inputs=1), inputs=u))
    with pytest.raises(ValueError, match="first reading is lost"):
        estimator.update(np.array([np.nan]), u[0])
    for t in range(1, 30):
        now = estimator.update(y[t] if t < 20 else np.array([np.nan]), u[t - 1])
    assert_allclose(now.measured, y[29])


def test_a_dead_time_asks_for_a_past_input_even_with_one_reading():
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    y = signal.lfilter([0, 0, 0, 1], [1, -0.8], u) + 1e-3 * noise
    model = ks.fit(y, u, order=1, linear=True)
    with pytest.raises(ValueError, match="the 1 rows of input"):
        model.simulate(y[50:51], 3, u[50:])
    assert_allclose(
        model.simulate(y[50:51], 3, u[50:], past_inputs=u[48:50])[:, 0], y[50:54], atol=0.02
    )


def test_a_lost_reading_is_bridged_under_lifted_inputs():
    pykoop = pytest.importorskip("pykoop")
    u, y = np.random.default_rng(0).uniform(-1, 1, (60, 1)), np.ones((60, 1))
    for t in range(59):
        y[t + 1] = 0.8 * y[t] + u[t] + 0.3 * y[t] * u[t]
    pipeline = pykoop.KoopmanPipeline([("f", pykoop.BilinearInputLiftingFn())], pykoop.Edmd())
    estimator = Estimator(ks.as_model(pipeline.fit(np.hstack([y, u]), n_inputs=1)))
    estimator.update(y[1], u[0])
    assert_allclose(estimator.update(np.array([np.nan]), u[1]).measured, y[2])


@pytest.mark.parametrize("form", ["plain", "feedthrough", "dead time"])
def test_the_linearisation_keeps_true_time(form):
    eq, model, _, u, _ = logged(form, 0.01)
    u[0] = 0
    expected = run(eq, u, 0 * u) - run(eq, 0 * u, 0 * u)
    assert_allclose(linearise(model).simulate(u), expected, atol=1e-9)


def test_the_linearisation_of_a_window_with_feedthrough():
    u = np.random.default_rng(0).normal(size=(99, 1))
    y = signal.lfilter([0.3, 1, 0.5], [1, -1.2, 0.5], u, axis=0)
    system = linearise(ks.edmd(y + 7, ks.Delays(1, inputs=1), inputs=u, feedthrough=True))
    frequencies, expected = signal.freqz([0.3, 1, 0.5], [1, -1.2, 0.5], 9)
    assert_allclose(system.response(frequencies)[:, 0, 0], expected)


def test_a_nonlinear_model_has_its_slope_at_a_point_or_its_mean_slope():
    u, y = np.random.default_rng(0).uniform(-1, 1, 2000), np.zeros(2001)
    for t in range(2000):
        y[t + 1] = 0.5 * y[t] - 0.1 * y[t] ** 3 + u[t]
    model = ks.edmd(y, ks.Polynomial(3), inputs=u)
    high = np.flatnonzero(y[:-1] > 0)  # pairs leave no log, and so only their mean
    pairs = ks.edmd(y[high], ks.Polynomial(3), inputs=u[high], next_states=y[high + 1])
    assert_allclose(linearise(pairs).a, 0.5 - 0.3 * y[high].mean() ** 2, rtol=1e-6)
    slope = 0.5 - 0.3 * y**2
    assert_allclose(linearise(model).a, slope.mean(), atol=4 * slope.std() / np.sqrt(32))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_system_keeps_its_outputs(dt):
    control = pytest.importorskip("control")
    system = control.ss(A - np.eye(3) * (not dt), B, C[:1], [[0.5, 0]], dt, outputs=["level"])
    model = ks.as_model(system, dt=0.1, outputs=True)
    assert (model.order, model.state_names, model.feedthrough) == (3, ("level",), True)
    u = np.random.default_rng(0).normal(size=(50, 2))
    y = control.forced_response(system if dt else system.sample(0.1), None, u.T, [1, 2, 3]).y.T
    assert_allclose(model.simulate(y[:3], 40, u[2:], past_inputs=u[:2]), y[2:43], atol=1e-6)


def test_a_closed_loop_matches_python_control():
    control = pytest.importorskip("control")
    from koopset._linear.system import LinearSystem

    parts = (A, B, C, 0.2 * np.eye(2)), (0.5 * A, GAIN, -0.1 * B.T, -0.1 * np.ones((2, 2)))
    ours = LinearSystem(*parts[0]).closed(LinearSystem(*parts[1])).part(slice(2))
    theirs = control.feedback(*(control.ss(*p, 1) for p in parts), sign=1)
    assert_allclose(ours.response(np.array([0.4]))[0], theirs(np.exp(0.4j)))
