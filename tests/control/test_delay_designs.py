"""The set that `robust_lqr` draws about a delay model."""

import numpy as np
import pytest
from lqr import from_a_log
from numpy.testing import assert_allclose
from plants import TUNING
from scipy import signal

import koopset as ks
from koopset.control import Cost, robust_lqr

U = np.random.default_rng(0).standard_normal(1500)


def noisy(poles, noise):
    y = signal.lfilter([0, 1], np.poly(poles).real, U)
    return y + noise * y.std() * np.random.default_rng(1).standard_normal(len(y))


def draws(model, **options):
    return robust_lqr(model, Cost(input=1), scenarios=30, validation=[model], seed=0, **options)


def moved_poles(models):
    """The nominal's eigenvalues that a typical draw no longer has."""
    own = np.linalg.eigvals(models.model.operator)
    gaps = np.abs(np.linalg.eigvals(models.operators)[:, :, None] - own).min(axis=1)
    return np.sort_complex(own[np.median(gaps, axis=0) > 1e-6])


@pytest.mark.parametrize("others", [[], [-0.6], [0.5 + 0.7j, 0.5 - 0.7j]])
def test_the_plants_poles_move_and_those_that_filter_noise_stay(others):
    poles = [0.95 + 0.2j, 0.95 - 0.2j, *others]
    model = ks.edmd(noisy(poles, 0.002), ks.Delays(12, inputs=12), inputs=U)
    with_rates = np.sort_complex([pole for pole in poles if pole != -0.6])
    assert_allclose(moved_poles(draws(model).models), with_rates, atol=0.01)


def test_a_double_integrator_does_not_hide_its_other_modes():
    u = np.random.default_rng(0).standard_normal((40, 30, 1))
    y = signal.lfilter([0, 1], np.poly([1, 1, 0.7]), u, axis=1)
    model = ks.edmd(y, ks.Delays(4, inputs=4, constant=False), inputs=u)
    result = draws(model)
    assert np.abs(moved_poles(result.models) - 0.7).min() < 1e-6
    assert ks.control.stability(result.models, gain=result.gain).share > 0.9


def test_the_draws_close_in_on_the_model_as_the_spread_falls():
    model = ks.edmd(noisy([0.9 + 0.3j, 0.9 - 0.3j], 0.02), ks.Delays(8, inputs=8), inputs=U)
    far, near = (draws(model, spread=s).models.operators - model.operator for s in (1e-4, 1e-6))
    assert np.abs(far).max() > 1e-5
    assert_allclose(far, 100 * near, atol=1e-3 * np.abs(far).max())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_plants_with_negative_poles_and_spare_lags_get_a_gain(seed):
    random = np.random.default_rng(seed)
    a, b, c = (random.standard_normal(shape) for shape in ((4, 4), (4, 1), (3, 4)))
    a *= 0.9 / np.abs(np.linalg.eigvals(a)).max()
    y = signal.dlsim((a, b, c, np.zeros((3, 1)), 1), U)[1]
    y += 1e-3 * y.std(axis=0) * random.standard_normal(y.shape)
    result = draws(ks.edmd(y, ks.Delays(5, inputs=2), inputs=U))
    assert ks.control.stability(result.models, gain=result.gain).share > 0.9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("delays", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_sensors_that_nearly_repeat_each_other_get_a_gain(seed, delays):
    random = np.random.default_rng(seed)
    a, b, c = (random.standard_normal(shape) for shape in ((3, 3), (3, 1), (3, 3)))
    a *= 0.9 / np.abs(np.linalg.eigvals(a)).max()
    y = signal.dlsim((a, b, c[0] + 0.003 * c, np.zeros((3, 1)), 1), U)[1]
    y += 1e-6 * y.std(axis=0) * random.standard_normal(y.shape)
    result = draws(ks.edmd(y, ks.Delays(delays, inputs=1), inputs=U))
    assert ks.control.stability(result.models, gain=result.gain).share > 0.8


def test_a_noisy_log_of_every_state_gives_a_gain_that_survives_real_plants():
    scores = dict(from_a_log(TUNING[1], 0, every_state=True))
    assert scores["robust_lqr"][0] < scores["nominal LQR"][0] / 8


def test_the_gain_does_not_excite_a_mode_that_the_noise_hid_from_the_fit():
    plant, random = TUNING[0].nominal, np.random.default_rng(0)
    u = random.standard_normal((3000, 1))
    y = plant.simulate(np.zeros(6), 3000, u)[:-1, 2]
    y += 0.02 * y.std() * random.standard_normal(3000)
    model = ks.edmd(y, ks.Delays(12, inputs=12, constant=False), inputs=u)
    result = robust_lqr(model, Cost(input=0.01), scenarios=60, validation=[model], seed=0)

    def radius(gain):
        a = np.zeros((30, 30))
        observe = np.vstack([np.eye(30)[2], np.eye(30)[6:]])
        a[:6, :6], a[6:] = plant.operator, model.operator[1:] @ observe
        b = np.vstack([plant.input_matrix, model.input_matrix[1:]])
        return np.abs(np.linalg.eigvals(a - b @ gain @ observe)).max()

    assert radius(result.gain) < 1 < radius(result.nominal_gain)


def test_the_residual_of_a_fit_is_that_of_least_squares():
    y = noisy([0.8], 0.1) + 50
    model = ks.edmd(y, ks.Delays(1, inputs=2, dead_time=1), inputs=U)
    x = np.c_[y[2:-1], y[1:-2], U[1:-2], U[:-3], np.ones(len(y) - 3)]
    squares = np.linalg.lstsq(x, y[3:], rcond=None)[1][0]
    assert_allclose(model.statistics.residual[0], np.sqrt(squares / len(x)), rtol=1e-9)


def test_feedthrough_that_may_be_the_controller_warns():
    random = np.random.default_rng(0)
    y, u = np.zeros((2, 800))
    for t in range(799):
        y[t + 1] = 0.6 * y[t] + 0.5 * u[t] + 0.3 * random.standard_normal()
        u[t + 1] = -0.6 * y[t + 1] - 0.4 * y[t] + 0.2 * random.standard_normal()
    options = {"steps": 5, "linear": True, "max_delays": 1}
    with pytest.warns(UserWarning, match="feedthrough=False"):
        draws(ks.fit(y, u, **options))
    causal = draws(ks.fit(y, u, feedthrough=False, **options))
    assert causal.robust.share == 1
