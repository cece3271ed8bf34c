"""Each rule of the search among window models, on a plant that goes wrong without it."""

import numpy as np
import pytest
from fit_plants import tanks
from numpy.testing import assert_allclose
from scipy import signal

import koopset as ks
from koopset._identify import contest
from koopset._identify.window import search

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def windows_only(monkeypatch):
    monkeypatch.setattr(contest, "may_hide_a_state", lambda request: False)


def free_run(model, y, u, start=50):
    """Its root mean square error, in standard deviations."""
    history, past = y[start - model.delays : start + 1], u[start - model.input_delays : start]
    run = model.simulate(history, len(y) - start - 2, u[start:], past_inputs=past)
    return np.sqrt(np.mean((run - y[start:-1].reshape(run.shape)) ** 2)) / y.std()


def stage(seed, rows=5000):
    """A mass with viscous and dry friction, whose position is measured."""
    random = np.random.default_rng(seed)
    force = signal.lfilter([0.1], [1, -0.9], random.normal(size=rows // 60 + 1).repeat(60))[:rows]
    position, speed, log = 3.0, 0.0, []
    for push in force:
        log.append(position)
        speed += 0.05 * (push - 0.5 * speed - 0.3 * np.tanh(20 * speed) + 0.02)
        position += 0.01 * speed
    return np.array(log) + random.normal(0, 1e-6, rows), force


def test_a_stage_gets_an_exact_integrator_and_the_sign_of_its_speed(tmp_path):
    model, (y, u) = ks.fit(*stage(0), max_delays=4), stage(1)
    linear = ks.fit(*stage(0), max_delays=4, linear=True)
    assert free_run(model, y, u) < min(0.02, free_run(linear, y, u) / 10)
    # A position far from the log changes nothing, which only an exact integrator allows.
    assert_allclose(free_run(model, y + 100, u), free_run(model, y, u), rtol=1e-2)
    ks.sample(model, 4, seed=0).save(tmp_path / "stage.npz")
    again = ks.load(tmp_path / "stage.npz").model.refit(*stage(2))
    assert free_run(again, y + 100, u) < 0.02


def test_several_outputs_get_as_many_lags_as_they_need():
    def mirror(seed, rows):
        modes, random = np.random.default_rng(5), np.random.default_rng(seed)
        u, y = random.normal(size=(rows, 3)), 0
        for angle in modes.uniform(0.1, 2.2, 12):
            poles = (1 - 0.03 * angle) * np.exp([1j * angle, -1j * angle])
            mode = signal.lfilter([0, angle], np.poly(poles).real, u @ modes.normal(size=3))
            y = y + np.outer(mode, modes.normal(size=3))
        return y + 0.1 * y.std() * random.normal(size=y.shape), u

    log, test = mirror(0, 7000), mirror(1, 1000)
    long, short = (ks.fit(*log, linear=True, steps=10, max_delays=most) for most in (None, 11))
    assert long.delays > 20
    assert free_run(long, *test) < 0.75 * free_run(short, *test)


def test_a_short_log_also_counts_the_fitted_error(monkeypatch):
    """The fold that lacks the one overflow cannot learn it."""
    random = np.random.default_rng(6)
    log, test = tanks(random, 1024, False), tanks(random, 3000, False)
    weighed = free_run(ks.fit(*log, max_delays=50), *test)
    monkeypatch.setattr(search.Search, "_expected", lambda self, c: self.scores[c].error)
    assert weighed < 0.9 * free_run(ks.fit(*log, max_delays=50), *test)


def test_of_models_that_forecast_alike_one_that_does_not_drift_wins(monkeypatch):
    noise = np.random.default_rng(4).normal(0, 1e-3, (2, 5000))
    log, test = ((y + e, u) for (y, u), e in zip(map(stage, (4, 5)), noise, strict=True))
    options = {"max_delays": 11, "steps": 20, "linear": True}
    steady = free_run(ks.fit(*log, **options), *test)
    monkeypatch.setattr(search, "_PER_LOG_DRIFT", 0)
    assert steady < 0.8 * free_run(ks.fit(*log, **options), *test)


def test_terms_that_are_chosen_on_forecasts_see_through_sensor_noise(monkeypatch):
    def dead_zone(seed, rows):
        random = np.random.default_rng(seed)
        u = random.uniform(-2, 2, rows // 3).repeat(3)
        y = signal.lfilter([0, 0, 0, 0.2, 0.1], [1, -1.4, 0.6], u - u.clip(-0.5, 0.5))
        return y + random.normal(0, 0.03, rows), u

    log, test, options = dead_zone(0, 1500), dead_zone(1, 1500), {"max_delays": 6}
    ahead = free_run(ks.fit(*log, **options), *test)
    monkeypatch.setattr(search.Search, "_look_ahead", lambda self, bases: None)
    assert ahead < 0.9 * free_run(ks.fit(*log, **options), *test)
