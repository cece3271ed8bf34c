"""Calibrated sets about state-space models, against the Kalman filter of the true plant."""

import numpy as np
import pytest
from scipy import linalg, signal

import koopset as ks
from koopset._cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A, B, C = np.array([[0.9, 0.35], [-0.35, 0.9]]), np.array([[0.0], [0.4]]), np.array([[1.0, 0.0]])
LOAD, NOISE, STEPS = 0.15, 0.3, 10


def log(rows, seed):
    random = np.random.default_rng(seed)
    u = random.normal(size=(rows // 4, 1)).repeat(4, axis=0)
    y = signal.dlsim((A, B, C, 0, 1), u + random.normal(0, LOAD, u.shape))[1]
    return y + random.normal(50, NOISE, y.shape), u


@pytest.fixture(scope="module")
def models():
    model = ks.fit(*log(2000, 0), order=2, linear=True, feedthrough=False)
    return ks.calibrate(model, *log(4000, 1), steps=STEPS, n=50, seed=0)


def held(models, rows, lost=0):
    """The coverage at the first three steps, from histories whose last rows are ``lost``."""
    y, u = log(12_000, 2)
    now = np.arange(200, len(y) - STEPS, STEPS)[:, None]
    x0, past = y[now + np.arange(1 - rows, 1)], u[now + np.arange(1 - rows, 0)]
    x0[:, rows - lost :] = np.nan
    band = models.predict(x0, 3, u[now + np.arange(3)], past_inputs=past)
    truth = y[now + np.arange(4)]
    assert band.calibrated and np.isfinite([band.lower, band.median, band.upper]).all()
    return ((band.lower <= truth) & (truth <= band.upper))[:, 1:].mean()


def test_the_band_is_that_of_the_true_kalman_filter(models):
    push = LOAD**2 * B @ B.T
    covariance, wanted = linalg.solve_discrete_are(A.T, C.T, push, NOISE**2), []
    for _ in range(STEPS):
        wanted.append(1.645 * np.sqrt(covariance[0, 0] + NOISE**2))
        covariance = A @ covariance @ A.T + push
    y, u = log(200, 3)
    band = models.predict(y[:100], STEPS, u[99:], past_inputs=u[:99])
    np.testing.assert_allclose((band.upper - band.lower)[1:, 0] / 2, wanted, rtol=0.12)


@pytest.mark.parametrize(("rows", "lost"), [(2, 0), (3, 0), (7, 0), (150, 0), (6, 3), (40, 30)])
def test_any_history_is_covered(models, rows, lost):
    assert 0.87 < held(models, rows, lost) < 0.98


@pytest.mark.parametrize("lose", [lambda t: t % 5 > 0, lambda t: t // 15 % 4 == 0])
def test_a_slow_sensor_and_dropouts(models, lose):
    y, u = log(12_000, 4)
    y[lose(np.arange(len(y)))] = np.nan
    gappy = ks.calibrate(models.model, y[:6000], u[:6000], steps=STEPS, n=20, seed=0)
    result = ks.evaluate(gappy, y[6000:], u[6000:], steps=STEPS)
    assert result.calibrated and result.coverage == pytest.approx(0.9, abs=0.03)
    assert result.error.max() < 1.5 * NOISE


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model.lifting.observer.gain", np.ones((3, 1))),
        ("model.lifting.observer.prior_root", np.eye(1)),
        ("model.lifting.observer.noise_root", np.eye(2)),
        ("model.fit.selection.entries", np.array([10**9])),
        ("calibration.histories.ratios", np.ones((1, 1, 1))),
    ],
)
def test_a_damaged_file_never_reaches_the_core(models, tmp_path, name, value):
    models.save(tmp_path / "set.npz")
    arrays = dict(np.load(tmp_path / "set.npz"))
    assert name in arrays and ks.load(tmp_path / "set.npz").model.order == 2
    np.savez(tmp_path / "bad.npz", **arrays | {name: value})
    with pytest.raises(ValueError, match="damaged"):
        ks.load(tmp_path / "bad.npz")


def test_the_exported_systems_forecast_as_the_set_does(models):
    control = pytest.importorskip("control")
    y, u = log(80, 5)
    runs = models[:2].simulate(y[:60], 19, u[59:], past_inputs=u[:59])
    z = models.model.lift(y[:60], u[:60])[-1]
    for system, run in zip(models[:2].to_control(), runs, strict=True):
        outputs = control.forced_response(system, None, u[59:79].T, z).outputs
        np.testing.assert_allclose(outputs[1:], run[1:, 0], atol=1e-3)


@pytest.mark.parametrize("start", [4, 100])
def test_the_command_starts_early_in_a_log_with_lost_readings(models, tmp_path, monkeypatch, start):
    monkeypatch.chdir(tmp_path)
    y, u = log(120, 6)
    y[::4] = np.nan
    models.save("set.mat")
    np.savetxt("log.csv", np.c_[y, u], delimiter=",", header="y,u", comments="")
    options = f"--states y --inputs u --start {start} --out band.csv --out band.png"
    assert main(["predict", "set.mat", "log.csv", *options.split()]) == 0
    first = max(start - models.model.delays, 0)
    band = models.predict(y[first : start + 1], STEPS, u[start:], past_inputs=u[first:start])
    np.testing.assert_allclose(
        np.loadtxt("band.csv", delimiter=",", skiprows=1)[:, 3:4], band.upper
    )
    assert main(["info", "set.mat"]) == 0
