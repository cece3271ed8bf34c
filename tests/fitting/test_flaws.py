"""Logs as they really are: each gets the right model, or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from logs import OVEN_STEP, balanced, lags, levels, oven, regulated, step_response, upset
from numpy.testing import assert_allclose
from scipy import signal

import koopset as ks
from koopset._data.runs import as_data
from koopset._identify.flaws import screened
from koopset._identify.request import Request
from koopset._identify.survey import survey

pytestmark = pytest.mark.filterwarnings("error")
U = levels(0, 1200, 25)


def blanked(y, u=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*screen=False")
        data, flaws = screened(as_data(y, u, "y", gaps=True))
    return np.flatnonzero(np.isnan(data.runs[0].states[:, 0]) & ~np.isnan(y)).tolist(), flaws


@pytest.mark.parametrize(
    ("at", "ramp", "noise"), [(3, 1, 0.0), (12, 1, 0.02), (5, 6, 0.02), (70, 1, 0.02)]
)
def test_a_single_step(at, ramp, noise):
    u = 40 + 5 * np.clip((np.arange(250) - at) / ramp, 0, 1)
    model = ks.fit(oven(u - 40, noise=noise), u)
    assert_allclose(step_response(model), OVEN_STEP, atol=1e-5 + 2 * noise)


@pytest.mark.parametrize("options", [{"max_delays": 0}, {}, {"order": "auto"}])
def test_an_unstable_plant_under_feedback(options):
    model = ks.fit(*balanced(0), linear=True, **options)
    poles = np.sort(np.abs(np.linalg.eigvals(model.operator)))
    assert_allclose(poles[-3:], [0.9, 1, 1.1], atol=0.01)  # that at 1 is the constant's


@pytest.mark.parametrize("options", [{}, {"feedthrough": False}, {"order": "auto"}])
def test_a_pi_loop_with_a_drifting_load(options):
    model = ks.fit(*regulated(0), linear=True, **options)
    assert step_response(model)[-1] == pytest.approx(2, rel=0.15)
    assert model.lifting.observer.drifts == 1 and not model.feedthrough


@pytest.mark.parametrize("feedthrough", [None, False])
def test_a_loop_that_nothing_excites_is_named(feedthrough):
    y, u = np.round(regulated(0, moves=0), 3)
    with pytest.warns(ks.ExcitationWarning, match="closed loop with no excitation"):
        model = ks.fit(y, u, order=1, linear=True, feedthrough=feedthrough)
    assert model.statistics.selection.diagnosis.unexcited == ("u0",)


@pytest.mark.parametrize(("moves", "digits"), [(1, 9), (0.2, 9), (1, 1)])
def test_the_start_up_of_a_loop_is_no_step_test(moves, digits):
    y, u = upset(moves, 30)
    model = ks.fit(y, u.round(digits), order="auto", linear=True)
    assert step_response(model)[-1] == pytest.approx(2, rel=0.15) and not model.feedthrough


@pytest.mark.parametrize("loop", [(0, 0), (0, 30), (0, 300), (0.3, 30, 700)])
def test_too_little_excitation_is_the_only_warning_whatever_the_upset(loop):
    with pytest.warns(ks.ExcitationWarning) as caught:
        ks.fit(*upset(*loop), order="auto", linear=True)
    assert len(caught) == 1


def test_a_step_test_may_have_a_noisy_input():
    u = 1.0 * (np.arange(600) >= 100)
    read = u + np.random.default_rng(1).normal(0, 0.01, 600)
    assert ks.fit(oven(u) + u, read).statistics.selection.diagnosis.step_test


def test_a_very_short_log_gets_few_states_and_a_warning_if_they_are_unstable():
    u = levels(1, 25, 15)
    y = lags(u - u[0], -0.45, 20, dead=4) + np.random.default_rng(1).normal(0, 0.004, 25)
    with pytest.warns(UserWarning, match="unstable.*only 25 rows"):
        assert ks.fit(y, u, order="auto", linear=True).order <= 3
    ks.fit(y, u, order="auto", linear=True, stable=True)


@pytest.mark.parametrize("follower", [-0.5 * U + 3, np.roll(U, 2)])
def test_inputs_that_move_together_are_named(follower):
    inputs = pd.DataFrame({"fuel": U, "air": follower, "door": levels(1, 1200, 40)})
    with pytest.warns(ks.ExcitationWarning, match="air moves together"):
        model = ks.fit(oven(U), inputs, order=2, linear=True)
    assert "door" not in model.statistics.selection.diagnosis.together


@pytest.mark.parametrize(
    ("rows", "value"),
    [
        ([0, 200, 201, 1199], -9999),
        (range(500, 650), 0),
        (range(7, 1200, 23), 1e30),
        ([300, 700, 900], 184),
    ],
)
def test_error_codes_are_named_and_left_out(rows, value):
    y = oven(U)
    y[rows] = value
    assert blanked(y, U)[0] == list(rows)
    with pytest.warns(UserWarning, match=f"error codes in rows {rows[0]}"):
        model = ks.fit(y, U, order="auto", linear=True)
    assert_allclose(step_response(model), OVEN_STEP, atol=0.03)


@pytest.mark.parametrize("both", [False, True])
def test_error_codes_in_an_input(both):
    y, u = oven(U), U.copy()
    u[[60, 510]] = -9999
    y[[60, 510] if both else []] = -9999
    with pytest.warns(UserWarning, match="error codes in rows 60, 510"):
        model = ks.fit(y, u, order=2, linear=True)
    assert_allclose(step_response(model), OVEN_STEP, atol=0.03)


def test_spikes_within_the_range_of_a_lively_signal():
    u = np.random.default_rng(0).normal(size=1000)
    y = lags(u, 3, 2) + np.random.default_rng(1).normal(0, 0.02, 1000)
    y[[100, 433, 800]] += [1, -1.5, 0.8]
    assert blanked(y, u)[0] == [100, 433, 800]


@pytest.mark.parametrize(("noise", "decimals"), [(0.02, 12), (0.02, 2), (0, 12)])
def test_a_frozen_sensor_is_named_and_left_out(noise, decimals):
    y = oven(U, noise=noise).round(decimals)
    y[300:480] = y[300]
    with pytest.warns(UserWarning, match=r"frozen at one value in rows 30\d to 479"):
        model = ks.fit(y, U, linear=True, steps=30, order=None if decimals == 2 else 2)
    assert_allclose(step_response(model), OVEN_STEP, atol=0.1)


def test_screening_can_be_turned_off():
    y = oven(U)
    y[300] = 190
    assert not ks.fit(y, U, order=2, linear=True, screen=False).statistics.excerpt.lost.any()


def innocent_logs():
    random = np.random.default_rng(0)
    noise, pulses = random.normal(0, 0.01, 1200), 5.0 * (np.arange(1200) % 150 == 70)
    speed = np.where(np.abs(U) > 0.4, U, 0)
    logistic = [0.3]
    while len(logistic) < 1200:
        logistic.append(3.9 * logistic[-1] * (1 - logistic[-1]))
    shocks = random.exponential(1, 1200) * (random.random(1200) < 0.3)
    return {
        "pulses through a fast plant": (np.roll(pulses, 3) + noise, pulses),
        "levels through a fast plant": (np.roll(U, 2), U),
        "saturation": (np.minimum(oven(U), 180.5), U),
        "a coarse encoder": ((4 * oven(U, noise=0.005)).round(), U),
        "a mass that sticks": (np.cumsum(lags(speed, 1, 0.2)).round(3), U),
        "a step in the load": (oven(U) + 5.0 * (np.arange(1200) > 600), U),
        "a transient": (50 * 0.5 ** np.arange(1200) + noise, None),
        "showers": (signal.lfilter([1], [1, -0.5], shocks), None),
        "chaos": (np.array(logistic), None),
    }


@pytest.mark.parametrize("name", innocent_logs())
def test_what_a_plant_can_do_is_no_flaw(name):
    assert blanked(*innocent_logs()[name]) == ([], ())


@pytest.mark.parametrize("kind", ["scattered", "slow", "held"])
def test_missing_readings_are_bridged(kind):
    u = levels(0, 1800, 4)
    y, time = oven(u), np.arange(1800)
    if kind == "held":
        with pytest.warns(UserWarning, match="read more slowly"):
            model = ks.fit(y[time // 7 * 7], u)
    else:
        lost = time % 7 > 0 if kind == "slow" else np.random.default_rng(1).random(1800) < 0.4
        model = ks.fit(np.where(lost, np.nan, y), u)
    assert_allclose(step_response(model), OVEN_STEP, atol=0.06)


def test_a_slow_sensor_behind_a_long_dead_time():
    u = levels(3, 2000, 1)
    y = lags(u, 2, 8, dead=30) + np.random.default_rng(0).normal(0, 0.02, 2000)
    model = ks.fit(np.where(np.arange(2000) % 6, np.nan, y), u, linear=True)
    assert_allclose(step_response(model), lags(np.ones(101), 2, 8, dead=30), atol=0.05)


def test_idle_lags_make_no_dead_time():
    """Under feedback each lag adds little to the others, so the first hundred may seem idle."""
    request = Request(None, True, False, None, 250, None, False, 1)
    for seed in range(12):
        log = request.log_of(as_data(*regulated(seed, moves=0.3, rows=1000), "y"))
        assert survey(log, request).dead_times[0] < 20


def test_two_sensors_that_are_never_read_together():
    y = np.c_[oven(U, 0), oven(U, 1)]
    y[::2, 0] = y[1::2, 1] = np.nan
    assert_allclose(step_response(ks.fit(y, U)), OVEN_STEP, atol=0.03)


def test_a_slow_sensor_as_a_series_of_its_own():
    u = pd.Series(levels(0, 1800, 4), 0.5 * np.arange(1800), name="power")
    model = ks.fit(pd.Series(oven(u), u.index, name="heat")[::6], u, linear=True)
    assert model.dt == 0.5
    assert_allclose(step_response(model), OVEN_STEP, atol=0.06)


def test_a_model_that_drifts_says_so():
    """The level of a tank whose inflow is read with a bias that wanders."""
    random = np.random.default_rng(0)
    u = random.normal(size=1500)
    y = np.cumsum(u + lags(random.normal(0, 3, 1500), 1, 200))
    with pytest.warns(UserWarning, match="drifts in a free run of its own log"):
        model = ks.fit(y, u, linear=True, steps=5, max_delays=2)
    assert "drifts" in str(model)
