"""`sample_drift`, by the laws of what it varies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.signal import StateSpace, lfilter

import koopset as ks
from koopset._models.linearisation import linearise

COUNT = 400
ERROR = 4 / np.sqrt(2 * COUNT)  # four standard errors of a standard deviation, relative to it


def responses(models, turns):
    return linearise(models.model, models.plants).response(np.array(turns))


def test_a_hidden_state_drifts_in_its_clock_and_its_gains_whatever_its_basis():
    rates, mix = np.array([[-0.01, 0.3], [-0.3, -0.01]]), np.array([[1, 200], [3, 500]])
    a, b, c = np.linalg.solve(mix, expm(rates) @ mix), np.linalg.solve(mix, [[0], [1]]), mix
    models = ks.sample_drift(StateSpace(a, b, c, np.zeros((2, 1)), dt=1), COUNT, seed=0)
    poles = np.log(np.linalg.eigvals(models.operators))
    assert_allclose(poles.real / np.abs(poles.imag), -0.01 / 0.3, rtol=1e-6)
    assert_allclose(np.log(np.abs(poles[:, 0].imag)).std(), 0.1, rtol=ERROR)
    gains = np.log(
        responses(models, [0])[:, 0, :, 0].real / (c @ np.linalg.solve(np.eye(2) - a, b))[:, 0]
    )
    assert_allclose(np.cov(gains.T)[0, 1] ** 0.5, 0.25, rtol=2 * ERROR)  # the actuator's
    assert_allclose(np.diff(gains).std(), 0.15 * np.sqrt(2), rtol=ERROR)  # two sensors'


def first_order_log(rows, seed, delay=0):
    random = np.random.default_rng(seed)
    u = random.standard_normal(rows)
    return lfilter([0] * (delay + 1) + [1], [1, -0.8], u) + 0.2 * random.standard_normal(rows), u


def test_without_spread_the_draws_scatter_as_fits_of_other_logs_do():
    def pole(model):
        return model.operator[0, 0]

    fits = [ks.fit(*first_order_log(500, seed), order=1, linear=True) for seed in range(24)]
    drawn = ks.sample_drift(fits[0], COUNT, spread=0, seed=0)
    assert_allclose(np.std(list(map(pole, drawn))), np.std(list(map(pole, fits))), rtol=0.5)


def test_a_dead_time_drifts_and_the_operating_point_stays():
    y, u = first_order_log(2000, 0, delay=6)
    model = ks.fit(y + 100, u + 5, order=1, linear=True)
    models = ks.sample_drift(model, COUNT, seed=0)
    turn = 1e-3
    lags = -np.angle(responses(models, [turn]).ravel()) / turn - 1 / (1 - models.operators[:, 0, 0])
    assert_allclose([np.median(lags), np.log(lags).std()], [6, 0.15], rtol=ERROR)
    past = np.full((model.input_delays, 1), 5)
    ends = models.simulate(np.full(model.delays + 1, 100), 60, np.full(60, 5), past_inputs=past)
    assert np.abs(ends - 100).max() < 0.5


@pytest.mark.parametrize("observables", [None, ks.Delays(0), ks.Delays(4), ks.Polynomial(2)])
def test_a_model_without_inputs_drifts_too(observables):
    y = lfilter([1], [1, -1.6, 0.8], np.random.default_rng(0).standard_normal(500))
    models = ks.sample_drift(ks.edmd(y, observables), 20, seed=0)
    assert models.input_matrices is None
    assert models.operators[:, 0, 0].std() > 1e-2


def test_the_set_says_how_it_was_drawn_and_claims_no_law(tmp_path):
    models = ks.sample_drift(ks.KoopmanModel([[0.9, 0.1], [0, 0.8]], [0, 1]), 30, seed=0)
    assert_allclose(models.operators[:, 1, 0], 0, atol=1e-12)
    models.save(tmp_path / "set.npz")
    loaded = ks.load(tmp_path / "set.npz")
    assert_array_equal(loaded.plants, models.plants)
    assert "drift" in str(loaded)
    assert "KS" not in str(loaded.diagnostics)


@pytest.mark.parametrize(("options", "message"), [({"n": 0}, "n must"), ({"spread": 2}, "spread")])
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ks.sample_drift(np.eye(2), **options)


def test_with_two_inputs_the_modes_of_a_hidden_state_also_move_apart():
    a, b = np.diag([0.95, 0.8, 0.6]), [[1, 0], [1, 1], [0, 1]]
    models = ks.sample_drift(StateSpace(a, b, np.ones((1, 3)), np.zeros((1, 2)), dt=1), 50, seed=0)
    rates = np.sort(-np.log(np.abs(np.linalg.eigvals(models.operators))))
    assert np.log(rates[:, -1] / rates[:, 0]).std() > 0.05  # the clock alone would leave 0


def test_a_strong_mixture_without_inputs_drifts_as_a_plant_like_it():
    mix = np.array([[1, 1], [1, 1.02]])
    operator = mix @ np.diag([0.95, 0.6]) @ np.linalg.inv(mix)
    poles = np.linalg.eigvals(ks.sample_drift(operator, COUNT, seed=0).operators)
    assert_allclose(np.log(-np.log(np.sort(poles))).std(axis=0), 0.15 * np.sqrt(2), rtol=ERROR)


def test_a_set_and_a_model_that_lifts_its_inputs_are_refused_by_name():
    with pytest.raises(TypeError, match="is a set already"):
        ks.sample_drift(ks.sample_drift(np.eye(2) / 2, 2, seed=0))
    pykoop = pytest.importorskip("pykoop")
    bilinear = pykoop.KoopmanPipeline([("f", pykoop.BilinearInputLiftingFn())], pykoop.Edmd())
    bilinear.fit(np.random.default_rng(0).normal(size=(80, 3)), n_inputs=1)
    with pytest.raises(ValueError, match="lifts its inputs"):
        ks.sample_drift(bilinear)
