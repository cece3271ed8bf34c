"""The tests of residuals, and the log's own estimate of a response."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal

import koopset as ks
from koopset._scores.spectrum import LogMoments

TRUE = ks.KoopmanModel([[1.1]], [0.5])


def under_feedback(seed, rows=600, colour=0.0, dither=1.0):
    """An unstable plant, y⁺ = 1.1 y + 0.5 u + w, under u = −0.8 y and a held dither."""
    random = np.random.default_rng(seed)
    d = dither * random.normal(size=rows // 4).repeat(4)
    w = signal.lfilter([1, colour], 1, random.normal(size=rows))
    y = signal.lfilter([0, 1], [1, -0.7], 0.5 * d + w)
    return y, d - 0.8 * y


def test_the_chances_are_uniform_for_the_true_model_under_feedback():
    from scipy.stats import kstest

    results = [ks.residuals(TRUE, *under_feedback(seed)) for seed in range(150)]
    for name in ("whiteness", "independence"):
        assert kstest([getattr(r, name).item() for r in results], "uniform").pvalue > 0.005
    assert sum(not r.passed for r in results) <= 5  # 1.5 are expected


def test_whiteness_is_box_and_pierces():
    diagnostic = pytest.importorskip("statsmodels.stats.diagnostic")
    result = ks.residuals(TRUE, *under_feedback(0, 4000))
    expected = diagnostic.acorr_ljungbox(result.errors[1:, 0], [25])["lb_pvalue"].item()
    assert result.whiteness.item() == pytest.approx(expected, abs=0.03)


def test_each_fault_is_named():
    random = np.random.default_rng(0)
    u, w = random.normal(size=1000).repeat(3), random.normal(size=3000)
    model = ks.KoopmanModel([[0.8]], [1.0], input_names=["pump"])
    coloured = ks.residuals(model, signal.lfilter([0, 1], [1, -0.8], u + np.roll(w, 1) + w), u)
    assert not coloured.white and coloured.independent and "not white" in str(coloured)
    assert coloured.explained.item() == pytest.approx(0.48, abs=0.05)  # ½ with every lag
    late = ks.residuals(model, signal.lfilter([0, 1], [1, -0.8], u + 0.15 * np.roll(u, 6) + w), u)
    assert not late.independent and "past values of pump" in late.verdict
    assert late.input_correlation[:, 0, 0].argmax() == 6
    assert len(late.plot().axes) == 3


def test_a_hidden_state_lost_readings_and_several_runs():
    control = pytest.importorskip("control")
    y, u = under_feedback(1, 1200)
    y[np.random.default_rng(0).random(len(y)) < 0.05] = np.nan
    runs = np.split(y, 3), np.split(u, 3)
    result = ks.residuals(TRUE, *runs)
    assert result.passed and result.rms.item() == pytest.approx(1, abs=0.1)
    assert np.isnan(result.errors[np.isnan(y)]).all()
    wrong = ks.as_model(control.ss(0.5, 0.5, 1, 0, True), outputs=True)
    assert not ks.residuals(wrong, *runs).passed


def test_an_exact_model_passes_and_a_wrong_log_is_refused():
    u = np.random.default_rng(0).normal(size=100)
    y = signal.lfilter([0, 1], [1, -0.8], u)
    assert ks.residuals(ks.edmd(y, inputs=u), y, u).passed
    with pytest.raises(ValueError, match="longer log"):
        ks.residuals(TRUE, y[:10], u[:10])
    with pytest.raises(ValueError, match="0 inputs"):
        ks.residuals(TRUE, y)
    table = ks.read_table({"t": np.arange(100), "x0": y, "u0": u}, time="t", inputs="u0")
    with pytest.raises(ValueError, match="time step of 1"):
        ks.residuals(ks.edmd(y, inputs=u, dt=2), table)


def test_the_logs_estimate_holds_under_feedback_and_knows_its_error():
    """The noise is coloured, so a ratio of spectra and the first-order fit are both biased."""
    radians = np.linspace(0.1, 1.2, 12)
    truth, scores = 0.5 / (np.exp(1j * radians) - 1.1), []
    for seed in range(20):
        y, u = under_feedback(seed, 4000, colour=0.7, dither=2)
        estimate = LogMoments.of_fit(ks.edmd(y, inputs=u)).plant(False)
        response, error = (part[:, 0, 0] for part in estimate.response(radians))
        scores.append(np.abs(response - truth) / error)
    assert np.mean(np.square(scores)) == pytest.approx(1, abs=0.25)
    assert_allclose(estimate.system.response(radians)[:, 0, 0], response, rtol=1e-8)
    frequencies, cross = signal.csd(u, y, fs=2 * np.pi)
    ratio = np.interp(radians, frequencies, cross / signal.welch(u, fs=2 * np.pi)[1])
    assert np.median(np.abs(ratio - truth) / error) > 3


def test_the_logs_estimate_reaches_the_slow_motion_of_a_fast_noisy_log():
    """With plain lags alone, it is off by 15% or more."""
    random, radians = np.random.default_rng(0), np.geomspace(0.003, 0.03, 8)
    u, plant = random.normal(size=60).repeat(100), ([0, 2e-4], np.poly([0.99, 0.98]))
    y = signal.lfilter(*plant, u)
    model = ks.edmd(y + random.normal(0, 0.2 * y.std(), len(y)), inputs=u)
    response = LogMoments.of_fit(model).plant(False).response(radians)[0]
    assert_allclose(response[:, 0, 0], signal.freqz(*plant, radians)[1], rtol=0.08)


def test_a_band_holds_the_true_response_or_is_left_out():
    """The plant rolls off far below its sensor's noise, where the fit is wrong."""
    zeros, poles = np.array([0, 0, 0, 0.004]), np.poly([0.9, 0.8, 0.8])
    random = np.random.default_rng(0)
    u = random.normal(size=400).repeat(10)
    y = signal.lfilter(zeros, poles, u) + random.normal(0, 0.02, len(u))
    models = ks.sample(ks.edmd(y, ks.Delays(2), inputs=u), 40, radius=0.02, seed=0)
    ax = ks.plot.frequency_response(models, Figure().subplots())
    x, low_high = np.vstack([path.vertices for path in ax.collections[0].get_paths()]).T
    shown = np.unique(x)
    truth = np.abs(signal.freqz(zeros, poles, shown, fs=1)[1])
    held = [np.ptp(np.sign(low_high[x == f] - g)) == 2 for f, g in zip(shown, truth, strict=True)]
    assert np.mean(held) > 0.9 and len(shown) > 50 and shown.max() < 0.3
    assert np.median(np.abs(np.interp(shown, *ax.lines[0].get_data()) / truth - 1)) > 0.1
