"""Each step of `calibrate` against what it should give, from both sides."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import koopset as ks


def lag(rows, seed, noise=stats.norm, gain=1.0):
    """x⁺ = 0.8 x + gain u + noise, under an input that moves slowly."""
    random = np.random.default_rng(seed)
    u = lfilter([1], [1, -0.9], random.normal(size=rows))
    return lfilter([0, 1], [1, -0.8], gain * u + noise.rvs(size=rows, random_state=random)), u


def fitted(rows=3000, **plant):
    x, u = lag(rows, 0, **plant)
    return ks.edmd(x, inputs=u)


def apart(x, u, steps):
    """Starts, inputs and what followed, for forecasts that do not overlap."""
    rows = np.arange(0, len(x) - steps, steps)[:, None] + np.arange(steps + 1)
    return x[rows[:, :1]], u[rows[:, :-1], None], x[rows, None]


def inside(band, truth):
    return ((band.lower <= truth) & (truth <= band.upper))[:, 1:]


@pytest.mark.parametrize("free", [None, [[0, 1, 1, 1], [1, 1, 0, 1]]])
def test_the_set_has_the_shape_of_the_fits_covariance(free):
    random = np.random.default_rng(0)
    u = random.normal(size=(6000, 2)) @ [[1, 9], [0, 3]]
    noise = random.normal(size=(6000, 2)) * [1, 5]
    x = lfilter([0, 1], [1, -0.5], u @ [[1, 0], [0, 0.1]] + noise, axis=0)
    model = ks.edmd(x[:3000], inputs=u[:3000])
    models = ks.calibrate(model, x[3000:], u[3000:], steps=2, n=2000, seed=0, free=free)
    moves = np.dstack(
        [models.operators - model.operator, models.input_matrices - model.input_matrix]
    )
    regressors, mask = np.hstack([x, u])[:2999], np.array(free or np.ones((2, 4)), dtype=bool)
    assert not moves[:, ~mask].any()
    white = [
        moves[:, k, own] @ np.linalg.cholesky(regressors[:, own].T @ regressors[:, own]) / size
        for k, (own, size) in enumerate(zip(mask, [1, 5], strict=True))
    ]
    directions = np.hstack(white) / np.linalg.norm(np.hstack(white), axis=1)[:, None]
    scatter = np.sqrt(mask.sum() / len(models))  # the edges of the Marchenko–Pastur law
    assert np.linalg.cond(np.cov(directions.T)) < 1.1 * ((1 + scatter) / (1 - scatter)) ** 2


def test_without_noise_the_set_alone_is_as_large_as_the_error():
    exact = stats.norm(0, 1e-3)
    models = ks.calibrate(fitted(noise=exact), *lag(4000, 1, exact, 1.05), steps=5, n=300, seed=0)
    assert models.settings["calibration"]["model_share"] > 0.75
    x0, u, truth = apart(*lag(3000, 2, exact, 1.05), 5)
    bare = replace(models, calibration=None).predict(x0, 5, u, level=0.68)
    error = np.sqrt(np.mean((truth - bare.median) ** 2))
    assert 0.6 < np.sqrt(np.mean((bare.upper - bare.lower) ** 2)) / 2 / error < 1.4


def test_with_the_right_model_the_noise_has_nearly_the_whole_band():
    models = ks.calibrate(fitted(), *lag(6000, 1), steps=5, n=100, seed=0)
    x0, u, _ = apart(*lag(500, 2), 5)
    band = models.predict(x0, 5, u)
    assert 0.01 < band.model_share[:, 1:].mean() < 0.12
    bare = replace(models, calibration=None).predict(x0, 5, u)
    squares = [np.mean((b.upper - b.lower) ** 2) for b in (bare, band)]
    assert squares[0] / squares[1] == pytest.approx(band.model_share[:, 1:].mean(), rel=0.5)


def test_the_band_follows_an_error_that_is_in_proportion_to_the_input():
    exact = stats.norm(0, 1e-3)
    models = ks.calibrate(fitted(noise=exact), *lag(4000, 1, exact, 1.05), steps=5, n=100, seed=0)
    x, u = lag(5000, 2, exact, 1.05)
    x0, u, truth = apart(5 * x, 5 * u, 5)
    assert inside(models.predict(x0, 5, u), truth).mean() > 0.88


def test_bands_hold_as_the_amplitude_grows_where_a_constant_width_fails(spring):
    models, case = spring
    result = ks.evaluate(models, case.test.states, case.test.inputs, steps=20)
    assert 0.87 < result.coverage < 0.96 and 0.85 < result.coverage_by_amplitude[3] < 0.97
    assert result.constant.coverage_by_amplitude[3] < 0.83
    assert result.score < 0.75 * result.constant.score


@pytest.mark.parametrize("noise", [stats.t(2.5), stats.uniform(-1, 2)], ids=["heavy", "light"])
def test_every_level_is_covered_whatever_the_noise(noise):
    levels = [0.5, 0.8, 0.98]
    models = ks.calibrate(fitted(noise=noise), *lag(8000, 1, noise), steps=4, n=50, seed=0)
    x0, u, truth = apart(*lag(24_000, 2, noise), 4)
    for path in (False, True):
        for level, band in zip(levels, models.predict(x0, 4, u, levels, path=path), strict=True):
            held = inside(band, truth)
            shares = held.all(axis=1).mean() if path else held.mean(axis=0)
            error = np.sqrt(level * (1 - level) * (1 / 2000 + 1 / 6000))
            assert band.calibrated and np.abs(shares - level).max() < 3.5 * error


def test_short_validation_logs_cover_on_average():
    """Their forecasts overlap, and so say less than their number suggests."""

    def drifting(rows, seed):
        x = lfilter([1], [1, -0.95], np.random.default_rng(seed).normal(size=rows + 100))
        return x[100:]

    model, x = ks.KoopmanModel([[0.95]]), drifting(6000, 99)
    x0, _, truth = apart(x, x, 10)
    sets = [ks.calibrate(model, drifting(100, seed), steps=10, n=20, seed=0) for seed in range(30)]
    shares = [inside(models.predict(x0, 10), truth)[:, -1].mean() for models in sets]
    assert 0.89 < np.mean(shares) < 0.98


def test_a_band_is_finite_wherever_the_nominal_is(spring):
    models, case = spring
    x, u = case.test.states[0][-30:], case.test.inputs[0][-30:]
    operators = models.operators.copy()
    operators[::2, 0] *= 50
    band = replace(models, operators=operators).predict(x[:5], 20, u[4:24], past_inputs=u[2:4])
    assert band.diverged == 100 and np.isinf(band.maximum[-1]).all()
    assert np.isfinite([band.lower, band.median, band.upper]).all()


def test_the_band_is_infinite_where_the_nominal_diverges():
    x = np.random.default_rng(0).uniform(0.1, 0.9, (200, 1, 1)) ** 2.0 ** np.arange(7)[:, None]
    x += np.random.default_rng(1).normal(0, 1e-3, x.shape)
    models = ks.calibrate(ks.edmd(x[:100], ks.Polynomial(2)), x[100:], steps=6, n=20, seed=0)
    with pytest.warns(UserWarning, match="nominal has diverged by step 5"):
        band = models.predict([3.0], 6)
    assert np.isfinite(band.upper[:5]).all() and (band.upper[5:] == np.inf).all()
    assert (band.lower[5:] == -np.inf).all() and np.isfinite(band.model_share).all()
