from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import koopset as ks


def free_run(model, x, u, start=50, relift=True):
    x, steps = x.reshape(len(x), -1), len(x) - start - 1
    past = u[start - model.input_delays : start]
    x0 = x[start - model.delays : start + 1]
    forecast = model.simulate(
        x0, steps, u[start:][: steps + model.feedthrough], relift, past_inputs=past
    )
    return np.sqrt(np.mean((forecast - x[start:]) ** 2)) / x.std()


def spring(rows, seed, amplitude=1.0):
    """A hardening spring, of which the position is measured with noise."""
    random = np.random.default_rng(seed)
    u, y = amplitude * random.normal(size=rows), np.zeros(rows)
    for t in range(1, rows - 1):
        y[t + 1] = 1.3 * y[t] - 0.7 * y[t - 1] - 0.02 * y[t] ** 3 + 0.5 * u[t]
    return y + random.normal(0, 0.003, rows), u


def lagging(rows=120, seed=0, noise=0.01):
    random = np.random.default_rng(seed)
    u = random.normal(size=rows)
    return signal.lfilter([0, 1], [1, -0.8], u) + random.normal(0, noise, rows), u


@pytest.fixture(scope="module")
def springy():
    return ks.fit(*spring(500, 0), steps=20, max_delays=3)


@pytest.mark.parametrize("dead_time", [12, 70])
def test_the_gain_of_a_plant_with_dead_time_and_an_offset(dead_time):
    random = np.random.default_rng(0)
    u = 5 + random.normal(size=200).repeat(5)
    y = 300 + signal.lfilter([0] * (dead_time + 1) + [0.25], [1, -0.9], u - 5)
    model = ks.fit(y + random.normal(0, 0.05, 1000), u, linear=True)
    start, past = np.full(model.delays + 1, 300), np.full(model.input_delays, 5)
    low, high = (model.simulate(start, 400, np.full(500, k), past_inputs=past) for k in (5, 6))
    assert low[-1] == pytest.approx(300, abs=0.05)
    assert high[-1] - low[-1] == pytest.approx(2.5, rel=0.03)
    assert np.abs(high - low)[: dead_time - 1].max() == 0  # those lags have no coefficient


def test_the_decay_of_a_slow_oscillation_under_sensor_noise():
    t = np.arange(1000)
    y = np.exp(-0.003 * t) * np.cos(0.1 * t)
    y += np.random.default_rng(0).normal(0, 0.1 * y.std(), 1000)

    def decay(model):
        poles = np.linalg.eigvals(model.operator)
        return -np.log(np.abs(poles[poles.imag > 0]).max())

    assert decay(ks.edmd(y, ks.Delays(6))) > 2 * 0.003
    assert decay(ks.fit(y)) == pytest.approx(0.003, rel=0.05)


def test_the_cascaded_tanks(rigs):
    u, u_test, y, y_test = np.loadtxt(
        rigs / "tanks/tanks.csv", delimiter=",", skiprows=1, usecols=range(4)
    ).T
    assert free_run(ks.fit(y, u), y_test, u_test, start=49) * y_test.std() < 0.41


def test_nonlinear_terms_hold_in_a_long_and_louder_run(springy):
    assert free_run(springy, *spring(20_000, 1, 1.3)) < 0.02
    assert free_run(springy, *spring(1000, 1)[:1], 30 * spring(1000, 1)[1]) < 1000


def test_the_linear_forecast_is_about_as_good_as_a_linear_models(springy):
    linear = ks.fit(*spring(500, 0), steps=20, max_delays=3, linear=True)
    test = spring(2000, 1)
    assert free_run(linear, *test) == pytest.approx(free_run(linear, *test, relift=False))
    assert free_run(springy, *test, relift=False) < 1.2 * free_run(linear, *test)
    assert np.sort(np.abs(np.linalg.eigvals(springy.operator)))[-2] < 0.9


def test_its_set_is_sound_and_survives_saving(springy, tmp_path):
    models = ks.sample(springy, 64, seed=0)
    assert stats.kstest(models.distances, stats.beta(1, 5).cdf).statistic < 0.05
    assert (models.operators[:, 1:] == springy.operator[1:]).all()
    models.save(tmp_path / "set.npz")
    loaded = ks.load(tmp_path / "set.npz").model
    assert str(loaded) == str(springy)
    assert all(word in str(loaded) for word in ("nonlinear terms", "held-out", "runners-up"))
    assert_allclose(loaded.refit(*spring(500, 0)).operator, springy.operator, atol=1e-7)


def test_refit_keeps_the_form_and_follows_the_data(springy):
    y, u = spring(400, 2)
    other = springy.refit(y, u / 2)
    assert other.lifting.program[0] == springy.lifting.program[0]
    y, u = spring(1000, 3)
    assert free_run(other, y, u / 2) < 0.02
    with pytest.raises(ValueError, match="too short"):
        springy.refit(y[:6], u[:6])


def test_units_do_not_matter(springy):
    y, u = spring(500, 0)
    other = ks.fit(1e6 * y + 3e7, -1e-5 * u, steps=20, max_delays=3)
    y, u = spring(500, 1)
    assert free_run(other, 1e6 * y + 3e7, -1e-5 * u) == pytest.approx(free_run(springy, y, u), 1e-3)


def test_the_same_bits_on_any_threads_and_executor():
    def bits(**options):
        model = ks.fit(*spring(150, 0), steps=8, max_delays=1, **options)
        return model.operator.tobytes(), str(model)

    with ThreadPoolExecutor(2) as pool:
        assert bits(threads=1) == bits(threads=3) == bits(executor=pool)


def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options, seen = {"steps": 8, "max_delays": 1}, []
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        options |= {"progress": lambda done, total: seen.append(done / total)}
        model = ks.fit(*spring(150, 0), executor=client.get_executor(), **options)
    assert seen == sorted(seen) and seen[-1] == 1
    assert (model.operator == ks.fit(*spring(150, 0), **options).operator).all()


def test_feedthrough_is_found_or_ruled_out():
    y, u = lagging()
    assert not ks.fit(y, u, linear=True).feedthrough
    assert ks.fit(y + u, u, linear=True).feedthrough
    assert not ks.fit(y + u, u, linear=True, feedthrough=False).feedthrough
    assert ks.fit(y, u, linear=True, feedthrough=True).feedthrough


def test_an_unstable_plant_under_feedback_is_not_taken_for_its_controller():
    random = np.random.default_rng(0)
    y, u = np.zeros(600), random.normal(0, 0.3, 600)
    for t in range(599):
        u[t] -= 0.4 * y[t]
        y[t + 1] = 1.1 * y[t] + u[t] + random.normal(0, 0.03)
    model = ks.fit(y, u, linear=True, steps=5)
    assert not model.feedthrough
    assert np.abs(np.linalg.eigvals(model.operator)).max() == pytest.approx(1.1, abs=0.02)
    stable = ks.fit(y, u, steps=5, max_delays=1, stable=True)
    assert np.abs(np.linalg.eigvals(stable.operator)).max() <= 1


def test_many_short_runs_of_an_exact_system():
    operator = np.array([[0.9, 0.2], [-0.1, 0.7]])
    starts = np.random.default_rng(0).normal(size=(30, 2))
    runs = np.stack([starts @ np.linalg.matrix_power(operator, t).T for t in range(4)], axis=1)
    assert_allclose(ks.fit(runs + 5).operator[:2, :2], operator, atol=1e-7)


def test_constant_and_duplicated_channels():
    y, u = lagging()
    states = pd.DataFrame({"a": y, "twice": 2 * y, "still": 7.0})
    with pytest.warns(UserWarning, match="input idle never moves"):
        model = ks.fit(states, pd.DataFrame({"u": u, "again": u, "idle": 1.0}), max_delays=1, dt=2)
    assert (model.state_names, model.dt) == (("a", "twice", "still"), 2)
    y, u = lagging(300, 1)
    assert free_run(model, np.c_[y, 2 * y, 7 + 0 * y], np.c_[u, u, 1 + 0 * u]) < 0.01
    assert np.isfinite(ks.sample(model, 32, seed=0).operators).all()


def test_wide_data_gets_a_rank():
    random = np.random.default_rng(0)
    phases = np.outer(np.arange(140), [0.2, 0.5])
    field = 3 + np.c_[np.cos(phases), np.sin(phases)] @ random.normal(size=(4, 500))
    model = ks.fit((field + random.normal(0, 0.05, field.shape))[:100], steps=10, linear=True)
    assert model.reduction.basis.shape == (500, 4)
    assert np.abs(model.simulate(field[99 - model.delays : 100], 40) - field[99:]).max() < 0.1


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (lagging(12), {}, "too little data.*11 steps"),
        ((np.random.default_rng(0).normal(size=(2, 300)),), {}, "transpose"),
        ((lagging()[0], np.ones(120)), {}, "input u0 never moves"),
        ((np.ones(50),), {}, "never moves"),
        ((lagging()[0],), {"feedthrough": True}, "needs inputs"),
        (lagging(), {"steps": 0}, "steps"),
        (lagging(), {"linear": "yes"}, "linear"),
        (lagging(), {"executor": 4}, "executor"),
        (lagging(), {"progress": "on"}, "progress"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*transpose")
def test_refusals(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ks.fit(*arguments, **options)


def test_the_pendulum_gets_as_many_lags_as_pay(rigs):
    from fit import error, forecasts, measured

    rig = next(rig for rig in measured(rigs) if rig.name == "pendulum")
    x, u = map(list, zip(*rig.fit, strict=True))
    models = ks.fit(x, u, steps=20, linear=True), ks.edmd(x, ks.Delays(40, inputs=40), inputs=u)
    chosen, named = (error(partial(forecasts, model), rig.test, 20) for model in models)
    assert chosen < 1.05 * named
