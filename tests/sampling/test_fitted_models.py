"""The defaults give a sound set about models whose K is hard to iterate."""

import numpy as np
import pytest
from oracles import spectral_radii
from scipy import signal, stats

import koopset as ks

pytestmark = pytest.mark.filterwarnings("error::koopset.SamplingWarning")
STEPS = 40


def duffing_log(seed):
    random = np.random.default_rng(seed)
    u = random.normal(0, 0.7, (150, 1)).repeat(10, axis=0)
    x = ks.systems.Duffing().simulate([1, 0], 1500, u + random.normal(0, 0.3, u.shape))
    return x[:900], u[:900]


def augmented(operators, input_matrices):
    top = np.concatenate([operators, input_matrices], axis=-1)
    held = np.eye(top.shape[-1])[top.shape[-2] :]
    return np.concatenate([top, np.broadcast_to(held, (*top.shape[:-2], *held.shape))], axis=-2)


def departures(models, x, u):
    """Of each model's forecasts from the nominal's, in standard deviations of the data."""
    model, found = models.model, []
    for t in np.linspace(50, len(x) - STEPS - 1, 6).astype(int):
        start = x[t - model.delays : t + 1], STEPS, u[t:]
        past = {"past_inputs": u[t - model.input_delays : t]}
        gaps = (models.simulate(*start, **past) - model.simulate(*start, **past)) / x.std(axis=0)
        found.append(np.sqrt((gaps**2).mean(axis=(1, 2))))
    return np.nan_to_num(found, nan=1e9)


def sound_set(model, x, u, **options):
    """Its distances follow the law, and its forecasts neither coincide nor run away."""
    models = ks.sample(model, 64, seed=0, **options)
    points = augmented(models.operators, models.input_matrices)
    distances = models.kernel.distance(points, augmented(model.operator, model.input_matrix))
    np.testing.assert_allclose(distances, models.distances, rtol=1e-5)
    assert stats.kstest(distances, stats.beta(1, 5).cdf).statistic < 0.05
    median, most = np.quantile(departures(models, x, u), [0.5, 0.9])
    assert 0.003 < median < 0.3 and most < 1
    return models


@pytest.mark.parametrize(("seed", "delays"), [(1, 1), (2, 1), (0, 2)])
@pytest.mark.parametrize("method", [None, ks.Rays()])
def test_a_lifted_operator_that_is_spuriously_unstable(seed, delays, method):
    x, u = duffing_log(seed)
    model = ks.edmd(x, [ks.Delays(delays), ks.Polynomial(2)], inputs=u)
    assert spectral_radii(model.operator) > 1.1
    sound_set(model, x, u, method=method)


def test_a_nonlinear_fit_and_its_file(tmp_path):
    x, u = duffing_log(0)
    model = ks.fit(x, u, steps=STEPS, max_delays=1)
    models = sound_set(model, x, u)
    plain = ks.sample(model, 64, kernel=model.weighted_kernel(), method=ks.Rays(), seed=0)
    assert np.quantile(departures(plain, x, u), 0.9) > 1

    models.save(tmp_path / "set.npz")
    points = augmented(models.operators, models.input_matrices)
    again = ks.load(tmp_path / "set.npz").kernel.distance(points[1:], points[0])
    np.testing.assert_array_equal(again, models.kernel.distance(points[1:], points[0]))


def test_a_sound_operator_keeps_its_weighted_kernel(forced):
    for observables in (ks.Polynomial(3), ks.Delays(3)):
        model = ks.edmd(forced[0], observables, inputs=forced[1])
        kernel = ks.sample(model, 2, method=ks.Rays(), seed=0).kernel
        assert type(kernel) is ks.KoopmanKernel
        np.testing.assert_array_equal(kernel.initial, model.weighted_kernel().initial)


@pytest.mark.parametrize(("order", "delays"), [(6, 8), (6, 20), (5, 14)])
def test_delays_of_smooth_data(order, delays):
    noise, u = np.random.default_rng(0).normal(size=(2, 3000, 1))
    x = signal.lfilter(*signal.butter(order, 0.05), noise, axis=0)
    sound_set(ks.edmd(x, ks.Delays(delays), inputs=u), x, u)


@pytest.mark.parametrize(("pole", "dither"), [(1.02, 1), (1.3, 1), (1.1, 1e-3), (1.1, 0)])
def test_an_unstable_plant_under_feedback(pole, dither):
    plant, gain = np.array([[pole, 0.1], [0, 0.8]]), np.array([10 * (pole - 0.7) ** 2, 0.8])
    noise, x, u = np.random.default_rng(0).normal(size=(600, 3)), np.zeros((600, 2)), np.zeros(600)
    for t in range(599):
        u[t] = dither * noise[t, 2] - gain @ x[t]
        x[t + 1] = plant @ x[t] + [0, u[t]] + 1e-3 * noise[t, :2]
    models = ks.sample(ks.edmd(x, inputs=u), 64, seed=0)
    assert models.diagnostics.ks < 0.05
    if dither == 1:
        assert np.median(np.abs(spectral_radii(models.operators) / pole - 1)) < 0.01


def test_the_pendulum(rigs):
    from forecast_cases import pendulum

    part = pendulum(rigs).fit
    x, u = part.states[0], part.inputs[0]
    model = ks.edmd(x, ks.Delays(4, inputs=2), inputs=u)
    assert spectral_radii(model.operator) > 1.01
    sound_set(model, x, u)


@pytest.mark.parametrize("method", [None, ks.Rays()])
def test_past_inputs_and_a_dead_time(method):
    u, noise = np.random.default_rng(0).normal(size=(2, 800, 1))
    x = signal.lfilter([0, 0, 0, 0, 0.3, 0.1], [1, -1.5, 0.7], u + 0.05 * noise, axis=0)
    model = ks.edmd(x, ks.Delays(1, inputs=4, dead_time=3), inputs=u)
    models = sound_set(model, x, u, method=method)
    nominal = np.hstack([model.operator, model.input_matrix])
    moved = np.concatenate([models.operators, models.input_matrices], axis=2) != nominal
    assert (moved == np.outer(np.arange(len(nominal)) == 0, nominal[0] != 0)).all()
    assert (nominal[0] == 0).sum() == 3
