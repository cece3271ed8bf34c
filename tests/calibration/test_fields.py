"""A model with a rank takes and returns the whole field."""

import tracemalloc

import numpy as np
import pytest
from scipy.signal import lfilter

import koopset as ks


def waves(rows, channels, noise=0.05):
    """Three randomly driven travelling waves, with noise that grows along the channels."""
    random, position = np.random.default_rng(0), np.linspace(0, 1, channels)
    field = noise * (0.2 + 4 * position) * random.normal(size=(rows, channels))
    for k, size in enumerate((1, 0.6, 0.15), 1):
        kicks = random.normal(size=(rows, 2)) @ [0.1, 0.1j]
        phasor = size * lfilter([1], [1, -0.95 * np.exp(0.4j * k)], kicks)
        field += np.outer(phasor, np.exp(2j * np.pi * k * position)).real
    return field


def test_the_band_covers_what_the_truncation_leaves_out(tmp_path):
    x = waves(3600, 100)
    models = ks.calibrate(ks.edmd(x[:600], rank=4), x[600:2100], steps=3, n=40, seed=0)
    models.save(tmp_path / "set.npz")
    truth = x[2100:].reshape(-1, 4, 100)
    band, whole = (ks.load(tmp_path / "set.npz").predict(truth[:, 0], 3, path=p) for p in (0, 1))
    inside = ((band.lower <= truth) & (truth <= band.upper))[:, 1:]
    for channels in (slice(20), slice(80, None)):  # the quietest and the noisiest
        assert inside[..., channels].mean() == pytest.approx(0.9, abs=0.03)
    held = ((whole.lower <= truth) & (truth <= whole.upper)).all(axis=(1, 2))
    assert held.mean() == pytest.approx(0.9, abs=3 * np.sqrt(0.09 * 2 / 375))
    np.testing.assert_allclose(band.median[7], models.model.simulate(truth[7, 0], 3), atol=1e-12)
    runs = models.simulate(truth[7, 0], 3)
    assert (band.minimum[7] <= runs + 1e-12).all() and (runs <= band.maximum[7] + 1e-12).all()
    assert ks.evaluate(models, x[2100:], steps=3).coverage == pytest.approx(0.9, abs=0.02)

    unlike = truth[7, 0] + np.cos(2 * np.pi * 9 * np.linspace(0, 1, 100))
    strange = models.predict(unlike, 3)
    assert (strange.upper - strange.lower).mean() > 2 * (band.upper - band.lower)[7].mean()


def test_an_uncalibrated_band_is_the_quantiles_of_the_fields():
    x = waves(60, 6000)
    models = ks.sample(ks.edmd(x, rank=4), 101, seed=0)  # more values than one block holds
    band = models.predict(x[0], 4, level=0.8)
    wanted = np.quantile(models.simulate(x[0], 4), [0, 0.1, 0.5, 0.9, 1], axis=0)
    found = [band.minimum, band.lower, band.median, band.upper, band.maximum]
    np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_the_runs_of_a_field_are_never_held():
    x = waves(100, 20_000)
    model = ks.edmd(x[:50], rank=4)
    tracemalloc.start()
    try:
        models = ks.calibrate(model, x[50:], steps=4, n=1000, seed=0)
        assert models.predict(x[0], 4).upper.shape == (5, 20_000)
        ks.evaluate(models, x[:20], steps=4)
        assert tracemalloc.get_traced_memory()[1] < 8 * 1000 * 5 * 20_000 / 8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["DMD", "HankelDMD"])
def test_a_pydmd_model_of_a_field(kind):
    pydmd, x = pytest.importorskip("pydmd"), waves(2400, 70, noise=0.01)
    fitted = getattr(pydmd, kind)(svd_rank=6, **({"d": 2} if kind != "DMD" else {})).fit(x[:400].T)
    models = ks.calibrate(fitted, x[400:1400], steps=3, n=20, seed=0)
    assert ks.evaluate(models, x[1400:], steps=3).coverage == pytest.approx(0.9, abs=0.03)
