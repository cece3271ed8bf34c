import forecast_cases
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import koopset as ks


def coverage(case, **options):
    model = ks.edmd(case.fit.states, case.observables, inputs=case.fit.inputs)
    held = case.validation
    models = ks.calibrate(model, held.states, held.inputs, steps=case.steps, seed=0, **options)
    inside = []
    for x0, inputs, truth in forecast_cases.windows(case.test, model.delays, case.steps, 200):
        band = models.predict(x0, case.steps, inputs)
        inside.append((band.lower[1:] <= truth) & (truth <= band.upper[1:]))
    return np.mean(inside)


@pytest.mark.parametrize("rig", [forecast_cases.fatigue_rig, forecast_cases.pendulum])
def test_bands_cover_later_data_from_the_rigs(rigs, rig):
    assert 0.97 >= coverage(rig(rigs)) >= 0.85


def test_bands_cover_later_sunspots():
    pytest.importorskip("statsmodels")
    assert 0.95 >= coverage(forecast_cases.sunspots()) >= 0.85


def test_the_three_calls_on_a_measured_output(rigs):
    y = ks.read_table(rigs / "faster" / "faster.csv", time="t", states="y").states
    band = ks.sample(ks.edmd(y, ks.Polynomial(4)), 1000, seed=0).predict(y[5000], 20)
    assert (band.lower[1:] < band.upper[1:]).all() and np.isfinite(band.upper).all()


@pytest.mark.parametrize("level", [0.6, 0.9])
def test_an_autoregression_gets_its_exact_band(level):
    x = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=20_000))
    models = ks.calibrate(ks.edmd(x[:10_000]), x[10_000:], steps=5, level=level, seed=0)
    band, z = models.predict([0.5], 5, level=level), stats.norm.ppf(0.5 + level / 2)
    exact = 2 * z * np.sqrt(np.cumsum(0.64 ** np.arange(5)))
    error = np.sqrt(level * (1 - level) / 400) / (2 * z * stats.norm.pdf(z))  # of 400 windows
    np.testing.assert_allclose((band.upper - band.lower)[1:, 0], exact, rtol=4 * error)


@pytest.mark.filterwarnings("ignore:.*calibrated up to 5 steps")
def test_calibrated_bands_are_free_of_units(forced):
    def upper(units):
        x, u = forced[0] * units, forced[1]
        model = ks.edmd(x[:1500], ks.Delays(1), inputs=u[:1500])
        models = ks.calibrate(model, x[1500:], u[1500:], steps=5, n=100, seed=0)
        return models.predict(x[:2], 8, u[1:9]).upper / units

    np.testing.assert_allclose(upper(np.array([1e3, 0.1])), upper(np.ones(2)), atol=1e-6)


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (slice(12), {}, "needs at least 9"),
        ((slice(None), 0), {}, "1 states"),
        (slice(None), {"level": 1}, "level"),
        (slice(None), {"distance": ks.Beta(1, 5)}, "chooses the distance"),
        (slice(None), {"spread": 3}, "no option 'spread'"),
    ],
)
def test_bad_arguments(forced, rows, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ks.calibrate(ks.edmd(forced[0]), forced[0][rows], steps=5, **options)
