"""Bands on logs that are skewed, have dead channels or lost readings, or are left far behind."""

from dataclasses import replace

import forecast_cases
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import koopset as ks

LEAVES_THE_DATA = pytest.mark.filterwarnings("ignore:.*as far as the states")


def lag(noise, rows, seed):
    return lfilter([1], [1, -0.6], noise.rvs(size=rows, random_state=seed), axis=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_skewed_error_gets_a_width_for_each_side(sign):
    x = sign * lag(stats.expon, 12_000, 0)
    models = ks.calibrate(ks.edmd(x[:4000], ks.Delays(0)), x[4000:], steps=3, n=30, seed=0)
    band = models.predict([sign * 2.5], 1)
    edges = np.sort(sign * (0.6 * 2.5 + stats.expon.ppf([0.05, 0.95])))
    error = np.sqrt(0.05 * 0.95 / 2000) / stats.expon.pdf(stats.expon.ppf([0.05, 0.95]))[::sign]
    assert (np.abs([band.lower[1, 0], band.upper[1, 0]] - edges) < 0.05 + 3 * error).all()

    truth = sign * lag(stats.expon, 12_000, 1).reshape(-1, 4, 1)
    whole = models.predict(truth[:, 0], 3, path=True)
    held = ((whole.lower <= truth) & (truth <= whole.upper)).all(axis=(1, 2))
    assert held.mean() == pytest.approx(0.9, abs=3 * np.sqrt(0.09 * (1 / 2000 + 1 / 3000)))
    below, above = [(whole.median - whole.lower).mean(), (whole.upper - whole.median).mean()][
        ::sign
    ]
    assert below < 0.7 * above


def test_only_the_skewed_state_gets_two_widths_and_keeps_them_in_a_file(tmp_path):
    x = np.column_stack([lag(stats.norm, 4000, 0), lag(stats.expon, 4000, 1)])
    model = ks.edmd(x[:2000], ks.Delays(0))
    ks.calibrate(model, x[2000:], steps=3, n=30, seed=0).save(tmp_path / "set.npz")
    band = ks.load(tmp_path / "set.npz").predict([0, 2.5], 3)
    ratios = ((band.upper - band.median) / (band.median - band.lower).clip(1e-300))[1:]
    np.testing.assert_allclose(ratios[:, 0], 1)
    assert (ratios[:, 1] > 1.3).all()


@LEAVES_THE_DATA
@pytest.mark.parametrize("dead", [2, 70], ids=["own factors", "shared factors"])
def test_channels_that_never_move_change_no_score(dead):
    x = lag(stats.norm, (3000, 1), 0)
    x[2000:] += stats.norm.rvs(0, 2, (1000, 1), random_state=1)
    results = []
    for extra in (0, dead):
        log = np.hstack([x, np.full((3000, extra), 0.1)])
        model = ks.KoopmanModel(np.diag([0.6] + [1] * extra))
        free = np.outer(*[np.arange(1 + extra) == 0] * 2)
        models = ks.calibrate(model, log[:2000], steps=2, n=20, seed=0, free=free)
        results.append(ks.evaluate(models, log[2000:], steps=2))
    alone, padded = results
    assert alone.coverage < 0.65 and padded.coverage == pytest.approx(alone.coverage, abs=0.03)
    assert padded.relative_error == pytest.approx(alone.relative_error)
    assert padded.score == pytest.approx(alone.score, rel=0.06)
    assert len(padded.unmoving) == dead and "never moves: x1" in str(padded)


@pytest.mark.filterwarnings("error")
def test_lost_readings_are_skipped_one_by_one():
    """With a fifth of them lost, hardly any stretch of 21 rows is whole."""
    x = lag(stats.norm, 12_000, 0)
    gappy = np.where(np.random.default_rng(1).random(len(x)) < 0.2, np.nan, x)
    models = ks.calibrate(ks.KoopmanModel([[0.6]]), gappy[:6000], steps=20, n=20, seed=0)
    band, result = models.predict([0.0], 20), ks.evaluate(models, gappy[6000:], steps=20)
    exact = np.sqrt(np.cumsum(0.36 ** np.arange(20)))
    np.testing.assert_allclose(band.upper[1:, 0], 1.645 * exact, rtol=0.1)
    np.testing.assert_allclose(result.error[:, 0], exact, rtol=0.08)
    assert result.calibrated and result.coverage == pytest.approx(0.9, abs=0.02)


@pytest.mark.filterwarnings("ignore:skipped")
def test_a_window_model_says_why_it_cannot_use_a_slow_sensor():
    x = lag(stats.norm, 600, 0)
    slow = np.where(np.arange(600) % 3, np.nan, x)
    with pytest.raises(ValueError, match="no reading of x0 at 1 steps"):
        ks.calibrate(ks.edmd(x), slow, steps=5)
    with pytest.raises(ValueError, match="2 rows on end without a missing reading"):
        ks.evaluate(ks.edmd(x, ks.Delays(1)), slow, steps=5)


@pytest.mark.filterwarnings("error")
def test_a_forecast_far_from_the_data_is_not_vouched_for(spring):
    models, case = spring
    x, u = case.validation.states[0][:5], case.validation.inputs[0][:24]
    assert models.predict(x, 20, u[4:], past_inputs=u[2:4]).calibrated
    for start, drive in ((x + 3, u[4:]), (x, u[4:] + 2 * (np.arange(20) == 19)[:, None])):
        with pytest.warns(UserWarning, match="as far as the states or inputs"):
            band = models.predict(start, 20, drive, past_inputs=u[2:4])
        assert band.extrapolated is True and not band.calibrated
    many = models.predict(np.array([x + 3] + [x] * 29), 20, u[4:], past_inputs=u[2:4])
    assert many.calibrated and many[1].calibrated and not many[0].calibrated


def scored(models, case):
    result = ks.evaluate(models, case.test.states, case.test.inputs, steps=case.steps)
    return result.score / result.constant.score, result.coverage_by_amplitude[3]


def calibrated(model, case):
    held = case.validation
    return ks.calibrate(model, held.states, held.inputs, steps=case.steps, n=50, seed=0)


@LEAVES_THE_DATA
def test_a_spread_beyond_any_in_validation_is_inflated():
    case = forecast_cases.oscillator(
        "drag", lambda x, v: x + (0.05 + 0.2 * abs(v)) * v, 0.5, 1e-3, 2.5
    )
    case = replace(case, steps=20)
    models = calibrated(
        ks.edmd(case.fit.states, ks.Delays(4, inputs=2), inputs=case.fit.inputs), case
    )
    errors = replace(models.calibration.errors, trusted=1e99)
    without = replace(models, calibration=replace(models.calibration, errors=errors))
    assert scored(without, case)[1] < 0.82 < scored(models, case)[1]


@LEAVES_THE_DATA
def test_a_good_nonlinear_fit_is_covered_beyond_its_data():
    """Its error is lost in the noise on the validation data, and twenty times that farther out."""
    case = forecast_cases.oscillator(
        "Duffing", lambda x, v: x + 0.8 * x**3 + 0.1 * v, 0.5, 5e-4, 2.4
    )
    models = calibrated(ks.fit(case.fit.states, case.fit.inputs, steps=30, max_delays=6), case)
    units = replace(models.calibration.units, extent=None)
    without = replace(models, calibration=replace(models.calibration, units=units))
    score, largest = scored(models, case)
    assert score < 0.75 * scored(without, case)[0] < 0.75 and largest > 0.85


@pytest.mark.filterwarnings("ignore:.*averaged over each step")
def test_a_model_on_a_slow_sensors_clock_takes_the_log_that_it_was_fitted_on():
    pandas = pytest.importorskip("pandas")
    u, clock = stats.norm.rvs(size=600, random_state=0).repeat(5), np.arange(3000) / 10
    y = lfilter([0, 1], [1, -0.9], u) + stats.norm.rvs(0, 0.1, 3000, random_state=1)
    y, u = (pandas.Series(x, pandas.to_timedelta(clock, "s")) for x in (y, u))
    models = ks.calibrate(ks.edmd(y[::5], inputs=u), y[::5], u, steps=5, n=20, seed=0)
    assert ks.evaluate(models, y[::5], u, steps=5).coverage == pytest.approx(0.9, abs=0.02)


def duffing(seed, drive=0.7, noise=0.0):
    random = np.random.default_rng(seed)
    u = random.normal(0, drive, (240, 1)).repeat(10, axis=0)
    x = ks.systems.Duffing().simulate([1, 0], 2400, u + random.normal(0, 0.05, u.shape))[:-1]
    return x + random.normal(0, noise, x.shape), u


@LEAVES_THE_DATA
def test_two_wild_readings_in_validation_hardly_change_the_band():
    (x, u), (held, drives), test = (duffing(k, 0.7 + 0.5 * (k == 2), 1e-3) for k in range(3))
    model, spiked = ks.edmd(x, ks.Delays(1), inputs=u), held.copy()
    spiked[[500, 1500]] += 30
    clean, result = (
        ks.evaluate(ks.calibrate(model, log, drives, steps=10, n=40, seed=0), *test, steps=10)
        for log in (held, spiked)
    )
    assert result.score < 1.2 * clean.score and result.coverage > clean.coverage - 0.03


@LEAVES_THE_DATA
def test_directions_that_the_data_never_took_do_not_use_up_the_set():
    """Noise-free delays are nearly collinear, so the fit's covariance is huge across them."""
    x, u = duffing(0)
    model = ks.edmd(x, [ks.Delays(2), ks.Polynomial(2)], inputs=u)
    models = ks.calibrate(model, *duffing(1), steps=10, n=40, seed=0)
    result = ks.evaluate(models, *duffing(2, 1.0), steps=10)
    assert result.coverage > 0.83 and result.score < 0.73 * result.constant.score
