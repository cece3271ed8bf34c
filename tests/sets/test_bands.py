from dataclasses import replace

import numpy as np
import pytest
from oracles import random_operator

import koopset as ks

X0 = [1.0, -1.0, 0.5]


@pytest.fixture(scope="module")
def models():
    return ks.sample(random_operator(3, 0.9), 101, seed=0)


def test_a_band_is_the_quantiles_of_the_matrix_powers(models):
    runs = np.stack([np.linalg.matrix_power(models.operators, t) @ X0 for t in range(9)], axis=1)
    np.testing.assert_allclose(models.simulate(X0, 8), runs, atol=1e-13)
    band = models.predict(X0, 8, level=0.75)
    found = [band.minimum, band.lower, band.median, band.upper, band.maximum]
    np.testing.assert_allclose(found, np.quantile(runs, [0, 0.125, 0.5, 0.875, 1], 0), atol=1e-13)
    assert band.diverged == 0


@pytest.mark.parametrize("lost", [3, 5, 6])
def test_diverged_runs_count_against_the_band(models, lost):
    operators = models.operators.copy()
    operators[:lost] = 1e4 * np.eye(3)
    broken = replace(models, operators=operators)
    runs, band = broken.simulate(X0, 8), broken.predict(X0, 8)
    assert np.isnan(runs[:lost, 3:]).all() and np.isfinite(runs[:lost, :3]).all()
    assert band.diverged == lost and np.isinf(band.maximum[3:]).all()
    survivors = np.sort(runs[lost:, -1], axis=0)
    if lost <= 5:
        np.testing.assert_allclose([band.lower[-1], band.upper[-1]], survivors[[5 - lost, 95]])
    else:
        assert (band.lower[-1] == -np.inf).all() and (band.upper[-1] == np.inf).all()


def test_a_nan_is_never_silent():
    models = ks.sample(5 * np.eye(2), 20, seed=0)
    with pytest.warns(UserWarning, match="every model has diverged"):
        assert models.predict([1, 1], 500).diverged == 20
    with pytest.warns(UserWarning, match="diverged at step 13"):
        models.model.simulate([1, 1], 500)


def test_subsets(models):
    assert len(models[:20]) == 20 and len(list(models[[1, 5]])) == 2
    near = models.within(0.1)
    np.testing.assert_array_equal(near.operators, models.operators[models.distances <= 0.1])
    np.testing.assert_array_equal(models[-1].simulate(X0, 4), models.simulate(X0, 4)[-1])
    assert models.within(0).simulate(X0, 4).shape == (0, 5, 3)
    with pytest.raises(ValueError, match="empty"):
        models.within(0).predict(X0, 4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x0": [1, 2]}, r"shape \(3,\)"),
        ({"x0": [1, 2, np.nan]}, "x0 has NaN"),
        ({"steps": -1}, "steps"),
        ({"steps": 10**12}, "GB"),
        ({"level": 90}, "level"),
        ({"inputs": np.ones(5)}, "has none"),
    ],
)
def test_bad_arguments(models, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        models.predict(**{"x0": X0, "steps": 5, **arguments})


def test_inputs_are_checked(forced):
    x, u = forced
    model = ks.edmd(x, ks.Delays(3), inputs=u)
    for arguments, cause in [
        ((x[:4], 9), "has inputs"),
        ((x[:4], 9, u[:5]), "a row for each"),
        ((x[0], 9, u), "last 4 states"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.simulate(*arguments)
    with pytest.warns(UserWarning, match="history of x0"):
        model.simulate(x[:4], 9, u[:12])


def test_many_starts_and_levels_are_the_bands_of_each(forced):
    x, u = forced
    model = ks.edmd(x[:1000], ks.Delays(1, inputs=2), inputs=u[:1000], feedthrough=True)
    times = np.array([10, 205, 700])[:, None]
    x0, past, inputs = x[times + np.arange(-1, 1)], u[times - [2, 1]], u[times + np.arange(6)]
    calibrated = ks.calibrate(model, x[1000:], u[1000:], steps=5, n=30, seed=0)
    for models in (calibrated, replace(calibrated, calibration=None)):
        bands = models.predict(x0, 5, inputs, [0.5, 0.9], past_inputs=past)
        for band, k in zip(bands, (2, 1), strict=True):
            one = models.predict(x0[k], 5, inputs[k], band.level, past_inputs=past[k])
            np.testing.assert_allclose(band.to_frame().loc[k], one.to_frame(), rtol=1e-12)
            assert repr(band[k]) == repr(one)
        runs = models.simulate(x0[2], 5, inputs[2], past_inputs=past[2])
        np.testing.assert_allclose(
            runs[3], models[3].simulate(x0[2], 5, inputs[2], past_inputs=past[2])
        )
    with pytest.raises(ValueError, match=r"pass band\[k\]"):
        ks.plot.fan(bands)


def test_a_band_for_whole_paths_holds_that_share_of_the_runs(models):
    runs = models.simulate(X0, 8)
    pointwise, whole = (models.predict(X0, 8, level=0.8, path=path) for path in (False, True))
    held = [
        ((b.lower <= runs) & (runs <= b.upper)).all(axis=(1, 2)).sum() for b in (pointwise, whole)
    ]
    assert held[0] < 60 and held[1] == 81


def test_a_band_as_a_table():
    model = ks.KoopmanModel(0.5 * np.eye(2), dt=0.25, state_names=("pos", "vel"))
    band = ks.sample(model, 20, seed=0).predict([1, 2], 3)
    frame = band.to_frame()
    assert list(frame.index) == [0, 0.25, 0.5, 0.75]
    np.testing.assert_array_equal(frame["upper", "vel"], band.upper[:, 1])
