"""Models with a hidden state."""

from dataclasses import replace

import numpy as np
import pytest
from logs import OVEN_STEP, lags, levels, oven, step_response
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal

import koopset as ks
from koopset._core import native
from koopset._identify.diagnosis import Diagnosis
from koopset._identify.uncertainty import fit_draws
from koopset._models.linearisation import linearise

pytestmark = pytest.mark.filterwarnings("error")
A = np.array([[0.8, 0.4, 0], [-0.4, 0.8, 0.2], [0, 0, 0.6]])
B, C = np.array([[0, 0.5], [1, 0], [0.3, -1]]), np.array([[1, 0, 0], [0, 0.5, 1]])
ANGLES = np.linspace(0.02, 3, 30)


def noisy_run(seed, rows, process=0.1, sensor=0.05):
    random = np.random.default_rng(seed)
    u, w = random.normal(size=(rows, 2)), random.normal(0, process, (rows, 3))
    system = A, np.c_[B, np.eye(3)], C, np.zeros((2, 5)), 1
    y = signal.dlsim(system, np.c_[u, w], x0=3 * random.normal(size=3))[1]
    return y + random.normal(0, sensor, y.shape), u


def response_error(model, scale=1.0):
    truth = C @ np.linalg.solve(np.exp(1j * ANGLES)[:, None, None] * np.eye(3) - A, B)
    return np.abs(linearise(model).response(ANGLES) / scale - truth).max() / np.abs(truth).max()


def linear(y, u=None, **options):
    return ks.fit(y, u, **{"order": "auto", "linear": True} | options)


@pytest.fixture(scope="module")
def model():
    return linear(*noisy_run(0, 3000))


@pytest.mark.core
@pytest.mark.parametrize(("units", "lost"), [(0, 0), (0, 0.3), (2, 0.3)])
def test_the_core_against_its_definition(units, lost):
    """The sum of squares by a plain loop and SciPy, and its gradient by differences."""
    random = np.random.default_rng(0)
    u, y = random.normal(size=(70, 1)), random.normal(size=(70, 2))
    y[random.random(y.shape) < lost] = np.nan
    theta, white = random.normal(0, 0.2, (5 + units, 7 + units)), np.array([[2, 0], [0.5, 1]])
    free = np.ones(theta.shape, dtype=bool)
    free[3:, -2:] = free[5:, 5:] = False
    theta *= free

    def errors(start, theta, rows):
        x, out = start, []
        for t in rows:
            v = np.r_[x, u[t], 1]
            v = np.r_[v, np.tanh(theta[5:, :5] @ v)]
            e = np.nan_to_num(y[t] - theta[3:5, :-2] @ v)
            x = theta[:3] @ np.r_[v, e]
            out.extend(white @ e)
        return np.r_[out, 2 * start]

    parts = range(40), range(40, 70)
    starts = [optimize.least_squares(errors, np.zeros(3), args=(theta, p)).x for p in parts]

    def total(theta):
        return sum(np.sum(errors(x, theta, p) ** 2) for x, p in zip(starts, parts, strict=True))

    ridge, limits = np.where(free, 0, np.nan), (np.inf, np.inf)
    core = native.PredictionError(u, y, [0, 40], [40, 30], 4, 3, theta, ridge, white, *limits, 2)
    value, gradient, _ = core.linearise()
    change = 1e-6 * random.normal(size=theta.shape) * free
    slope = (total(theta + change) - total(theta - change)) / 2
    assert value == pytest.approx(total(theta), rel=1e-6)
    assert 2 * gradient @ change[free] == pytest.approx(slope, rel=2e-3)


def test_the_order_the_response_and_the_kalman_filter(model):
    assert model.order == 3 and not model.feedthrough
    assert response_error(model) < 0.02
    spread = linalg.solve_discrete_are(A.T, C.T, 0.1**2 * np.eye(3), 0.05**2 * np.eye(2))
    innovation = C @ spread @ C.T + 0.05**2 * np.eye(2)
    gain = np.linalg.solve(innovation, C @ spread @ A.T).T
    root = model.lifting.observer.noise_root
    assert_allclose(root @ root.T, innovation, atol=0.1 * innovation.max())
    assert_allclose(model.output_matrix[:, :3] @ model.kalman_gain, C @ gain, atol=0.07)


def test_the_covariance_is_the_spread_of_repeated_fits():
    def gains(model, plants):
        return linearise(model, plants).response(np.array([0.0]))[..., 0, 0, 0].real

    u, random = levels(0, 400, 5), np.random.default_rng(0)
    fits = [linear(lags(u, 2, 6) + random.normal(0, 0.1, 400), u, order=1) for _ in range(24)]
    spread = np.std([gains(m, np.c_[m.operator, m.input_matrix][None]) for m in fits], ddof=1)
    draws = fit_draws(fits[0], 2000, random)
    assert gains(fits[0], draws).std() == pytest.approx(spread, rel=3 / np.sqrt(2 * 23))
    assert_allclose(np.diag(fits[0].covariance), draws.reshape(2000, -1).var(axis=0), 0.15, 1e-20)


def test_any_units_and_offsets(model):
    y, u = noisy_run(0, 3000)
    y_units, u_units = np.array([1e-6, 1e5]), np.array([1e4, -1e-3])
    other = linear((y + 1e3) * y_units, (u - 50) * u_units)
    found = response_error(other, y_units[:, None] / u_units)
    assert found == pytest.approx(response_error(model), rel=0.02)


def test_many_short_runs_of_an_exact_plant():
    y, u = zip(*(noisy_run(seed, 20, 0, 0) for seed in range(40)), strict=True)
    assert response_error(linear(list(y), list(u))) < 1e-6


def test_a_dead_time_for_each_input_and_max_delays():
    u = np.c_[levels(0, 1500, 6), levels(1, 1500, 7)]
    y = oven(u[:, 0]) + lags(u[:, 1], 1, 14, 4, dead=30)
    model = linear(y, u, max_delays=40)
    # A zero of the model can stand for one step, exactly.
    assert_allclose(model.statistics.selection.realisation.dead_times, [4.5, 29.5], atol=0.5)
    assert max(model.delays, model.input_delays) <= 40
    assert_allclose(step_response(model), OVEN_STEP, atol=0.03)


def test_a_short_log_spends_no_state_on_its_dead_time():
    """The survey finds too short a one, so low orders try others, and the search is run again."""
    random = np.random.default_rng(0)
    u = random.uniform(0, 1, 60).repeat(10)
    model = linear(signal.lfilter([0] * 13 + [2], [1, -0.9], u) + random.normal(0, 0.05, 600), u)
    assert (model.order, model.statistics.selection.realisation.dead_times) == (1, (12,))


def test_a_load_that_dies_away_is_a_drift_too():
    random, u = np.random.default_rng(0), levels(0, 3000, 10)
    model = linear(lags(u, 2, 5) + lags(random.normal(0, 2, 3000), 1, 40), u, order=2)
    assert model.lifting.observer.drifts == 1
    assert model.operator[1, 1] == pytest.approx(np.exp(-1 / 40), abs=0.012)


def test_a_high_relative_degree_is_no_dead_time():
    u = np.random.default_rng(0).normal(size=2000)
    plant = signal.zpk2ss(*signal.cheby1(6, 3, 0.3, analog=True, output="zpk"))
    y = signal.dlsim(signal.cont2discrete(plant, 1), u)[1][:, 0]
    model = linear(y + np.random.default_rng(1).normal(0, 0.01 * y.std(), 2000), u)
    assert len(model.operator) <= 8


def test_an_integrator_is_exact_and_stable_keeps_it_inside():
    u = levels(0, 1500, 10)
    y = np.cumsum(lags(u - 0.1, 0.1, 5)) + np.random.default_rng(0).normal(0, 0.02, 1500)
    model = linear(y, u)
    assert model.order == 2 and model.operator[0, 0] == 1 and model.operator[1, 0] == 0
    assert np.diff(step_response(model))[-1] == pytest.approx(0.1, rel=0.01)
    assert np.abs(np.linalg.eigvals(linear(y, u, stable=True).operator[:2, :2])).max() < 1


def test_a_drift_is_declared_and_no_input_reaches_it():
    u = levels(0, 2000, 10)
    model = linear(oven(u) + np.cumsum(np.random.default_rng(1).normal(0, 0.01, 2000)), u)
    last = model.order - 1
    assert model.lifting.observer.drifts == 1
    assert np.flatnonzero(np.c_[model.operator, model.input_matrix][last]).tolist() == [last]
    assert_allclose(step_response(model), OVEN_STEP, atol=0.1)


def test_feedthrough_is_found_or_ruled_out():
    u = np.random.default_rng(0).normal(size=400)
    y = lags(u, 2, 5) + np.random.default_rng(1).normal(0, 0.01, 400)
    assert linearise(linear(y + 0.5 * u, u)).d == pytest.approx(0.5, abs=0.003)
    assert not linear(y, u).feedthrough and linear(y, u, feedthrough=True).feedthrough
    assert not linear(y + 0.5 * u, u, feedthrough=False).feedthrough


def test_a_series_without_inputs_and_a_constant_channel():
    y = signal.lfilter([1], [1, -1.6, 0.9], np.random.default_rng(0).normal(size=2000))
    model = linear(np.c_[y, np.full(2000, 7.0)])
    assert_allclose(np.poly(model.operator[:2, :2]), [1, -1.6, 0.9], atol=0.03)
    assert_allclose(model.simulate(np.c_[y, np.full(2000, 7.0)][:9], 5)[:, 1], 7)


def test_refit_keeps_the_coordinates_and_a_file_keeps_the_choice(model, tmp_path):
    ks.sample_drift(model, 4, seed=0).save(tmp_path / "set.npz")
    loaded = ks.load(tmp_path / "set.npz").model
    assert str(loaded) == str(model)
    y, u = noisy_run(1, 2000)
    other = loaded.refit(y, 2 * u)
    assert (other.output_matrix == model.output_matrix).all()
    assert response_error(other, 0.5) < 0.03 and "refitted" in str(other)
    with pytest.raises(ValueError, match="too short"):
        model.refit(y[:10], u[:10])


def test_the_same_bits_on_any_threads():
    y, u = (np.split(part, 3) for part in noisy_run(0, 6000))
    one, three = (linear(y, u, order=3, threads=k).operator for k in (1, 3))
    assert (one == three).all()


def test_units_find_a_nonlinearity_between_two_filters():
    def circuit(seed, rows):
        u = np.random.default_rng(seed).normal(size=rows)
        inner = signal.lfilter([0, 0.5], [1, -1.2, 0.6], u)
        return signal.lfilter([0, 1, 0.9], [1, -0.5], np.minimum(np.tanh(inner), 0.6)), u

    y, u = circuit(0, 2500)
    model = ks.fit(y + np.random.default_rng(1).normal(0, 0.005, 2500), u, order=4, steps=20)
    y, u = circuit(2, 600)
    start = {"past_inputs": u[50 - model.input_delays : 50]}
    forecast = model.simulate(y[:51], 500, u[50:], past_inputs=u[:50])
    assert np.std(forecast[:, 0] - y[50:551]) < 0.04 * y.std()  # a linear model leaves 0.35
    loud = model.simulate(y[50 - model.delays : 51], 500, 100 * u[50:], **start)
    assert np.abs(loud).max() < 1000 * y.std()
    other = model.refit(y, u / 1.1)
    assert (other.output_matrix == model.output_matrix).all()


def test_a_released_selection_regains_its_facts_from_its_sentences():
    u = levels(0, 200, 3)
    chosen = ks.fit(oven(u) + u, u, linear=True, max_delays=1, steps=5).statistics.selection
    sentence = "the inputs follow the states: if that is feedback, pass feedthrough=False"
    old = replace(chosen, diagnosis=None, notes=(sentence,), spans=((-1, 1),))
    assert old.diagnosis == Diagnosis(feedback=True) and old.suspects_feedback
    assert str(old).endswith(f"\n  {sentence}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": "best"}, '"auto" or a number'),
        ({"order": 0}, "order"),
        ({"order": 2.5}, "order"),
        ({"order": 40}, "too little data.*order 40"),
        ({"order": 4, "max_delays": 1}, "max_delays"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ks.fit(oven(levels(0, 100, 3)), levels(0, 100, 3), **options)


def test_the_pendulum_is_small_and_its_own_controller_holds_it(rigs):
    """The controller is a linear filter of the tracking errors, which the log determines."""
    path = sorted((rigs / "qube").glob("*.csv"))[0]
    table = np.loadtxt(path, delimiter=",", skiprows=1)[500:]
    model = linear(table[:, 3:5], table[:, 7])
    assert len(model.operator) <= 10
    errors, command = table[:, 1:3] - table[:, 3:5], table[:, 5]
    known = np.c_[errors[1:], errors[:-1], command[:-1]]
    now, before, pole = np.split(np.linalg.lstsq(known, command[1:], rcond=None)[0], [2, 4])
    assert np.std(command[1:] - known @ np.r_[now, before, pole]) < 1e-3 * command.std()
    plant = linearise(model)
    drifts = model.lifting.observer.drifts
    kept = np.r_[: model.order - drifts, model.order : len(plant.a)]
    a, b, c = plant.a[np.ix_(kept, kept)], plant.b[kept], plant.c[:, kept]
    loop = np.block([[a - b @ now[None] @ c, b], [-(before + pole * now)[None] @ c, pole[None]]])
    assert np.abs(np.linalg.eigvals(loop)).max() < 1 < np.abs(np.linalg.eigvals(a)).max()
