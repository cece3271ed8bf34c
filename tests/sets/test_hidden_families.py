"""Families of state-space models, each fitted in a basis of its own."""

import numpy as np
import plants
import pytest
from family_hidden import scores, through_sensors
from numpy.testing import assert_allclose
from scipy import signal

import koopset as ks
from koopset._models.linearisation import linearise
from koopset._sets.family.units import as_family

FREQUENCIES = np.linspace(0.01, 3, 30)


def spring(random):
    stiffness, damping, gain = random.uniform(0.8, 1.2, 3) * [1, 0.3, 1]
    return signal.lti([gain], [1, damping, stiffness]).to_ss().to_discrete(0.4)


def in_any_basis(system, random):
    t = random.normal(size=system.A.shape) * 10 ** random.uniform(-2, 2, (len(system.A), 1))
    back = np.linalg.inv(t)
    mixed = signal.dlti(t @ system.A @ back, t @ system.B, system.C @ back, system.D, dt=system.dt)
    return ks.as_model(mixed, outputs=True)


def log(system, random, rows=600, noise=0.02):
    u = random.normal(size=(rows // 3, 1)).repeat(3, axis=0)
    clean = signal.dlsim(system, u)[1]
    return clean + random.normal(0, noise, clean.shape), u, clean


def coverage(models, systems, random, steps=20):
    """Of the true outputs of other units, and the band's width over the spread of those outputs."""
    model, inside, widths = models.model, [], []
    for system in systems:
        (y, u, clean), now = log(system, random, 150), 100
        x0, past = y[now - model.delays : now + 1], u[now - model.input_delays : now]
        band, truth = models.predict(x0, steps, u[now:], past_inputs=past), clean[now:][: steps + 1]
        inside.append(((band.lower <= truth) & (truth <= band.upper))[1:])
        widths.append([(band.upper - band.lower)[1:], 2 * np.abs(truth - band.median)[1:]])
    width, miss = np.swapaxes(widths, 0, 1)
    return np.mean(inside), width.mean() / np.quantile(miss, 0.9, axis=0).mean()


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_every_unit_keeps_its_response_whatever_its_order_and_feedthrough(outputs):
    random, fits = np.random.default_rng(0), []
    for order, direct in [(2, 0), (3, 1), (1, 0), (3, 0)]:
        a = np.diag(random.uniform(0.3, 0.9, order))
        b, c, d = (random.normal(size=s) for s in [(order, 2), (outputs, order), (outputs, 2)])
        fits.append(in_any_basis(signal.dlti(a, b, c, direct * d, dt=1), random))
    units = as_family(fits).units
    for fit, unit in zip(fits, units, strict=True):
        assert unit.lifting is units[0].lifting
        wanted = linearise(fit).response(FREQUENCIES)
        assert_allclose(linearise(unit).response(FREQUENCIES), wanted, atol=1e-7)


def test_the_units_bases_do_not_matter():
    systems = [spring(np.random.default_rng(seed)) for seed in range(5)]
    poles = []
    for random in map(np.random.default_rng, (1, 2)):
        models = ks.sample_family([in_any_basis(s, random) for s in systems], 20, seed=0)
        poles.append(np.sort(np.linalg.eigvals(models.nominal)))
    wanted = np.exp(np.mean([np.log(np.sort(np.linalg.eigvals(s.A))) for s in systems], axis=0))
    assert_allclose(poles, [wanted, wanted], atol=3e-3)


def test_bands_from_separate_fits_cover_other_units():
    random, found = np.random.default_rng(0), []
    for _ in range(3):
        fits = [ks.fit(*log(spring(random), random)[:2], order=2, linear=True) for _ in range(6)]
        models = ks.sample_family(fits, 150, seed=0)
        found.append(coverage(models, [spring(random) for _ in range(30)], random))
    covered, width = np.mean(found, axis=0)
    assert covered > 0.85 and width < 2


def test_offsets_and_dead_times_may_differ_and_the_set_saves(tmp_path):
    random, fits = np.random.default_rng(0), []
    for dead_time, offset in [(0, 300), (4, 301), (6, 299)]:
        y, u, _ = log(spring(random), random)
        fits.append(ks.fit(y[: len(y) - dead_time] + offset, u[dead_time:], order=2, linear=True))
    assert len({fit.lifting.stored for fit in fits}) > 1
    for fit, unit in zip(fits, as_family(fits).units, strict=True):
        wanted = linearise(fit).response(FREQUENCIES)
        assert_allclose(linearise(unit).response(FREQUENCIES), wanted, atol=1e-7)
        rests = [
            m.simulate([300] * 49, 400, [0] * 401, past_inputs=[0] * 48)[-1] for m in (fit, unit)
        ]
        assert_allclose(*rests, atol=1e-6)
    ks.sample_family(fits, 20, seed=0).save(tmp_path / "set.npz")
    assert np.isfinite(ks.load(tmp_path / "set.npz").mismatch).all()


def test_the_mean_of_finely_sampled_units_is_a_plant_like_them():
    """Order 8 through one sensor, with hundreds of samples to a period."""
    family, random = plants.TUNING[5], np.random.default_rng(0)
    units = family.draw(5, random)
    fits = [through_sensors(unit, list(family.weights), random) for unit in units]
    poles = np.linalg.eigvals(ks.sample_family(fits, 2, seed=0).nominal)
    angles = [np.sort(np.angle(np.linalg.eigvals(unit.operator))) for unit in units]
    assert_allclose(np.sort(np.angle(poles)), np.mean(angles, axis=0), rtol=0.15)
    assert np.abs(poles).max() < 1.003


def test_models_with_saturating_units_form_a_family_through_refit():
    random = np.random.default_rng(0)
    u = random.normal(size=(3, 200)).repeat(3, axis=1)
    clean = np.tanh(signal.lfilter([0, 1], [1, -0.7], u * [[0.45], [0.5], [0.55]]))
    y = clean + random.normal(0, 0.005, clean.shape)
    first = ks.fit(y[0], u[0], order=1)
    assert not first.lifting.linear
    models = ks.sample_family([first, first.refit(y[2], u[2])], 100, seed=0)
    band = models.predict(y[1, :101], 40, u[1, 100:], past_inputs=u[1, :100])
    truth = clean[1, 100:141, None]
    assert ((band.lower <= truth) & (truth <= band.upper))[1:].mean() > 0.9
    assert (band.upper - band.lower).mean() < truth.std()
    with pytest.raises(ValueError, match="refit"):
        ks.sample_family([first, ks.fit(y[2], u[2], order=1)])


@pytest.mark.parametrize("inputs", [0, 1])
def test_unstable_units_without_data(inputs):
    random = np.random.default_rng(0)
    b, d = np.full((3, 1), inputs), np.zeros((1, 1))
    systems = [
        signal.dlti(np.diag([a, 1, 0.5]), b, np.ones((1, 3)), d, dt=1) for a in (1.2, 1.25, 1.3)
    ]
    models = ks.sample_family([in_any_basis(system, random) for system in systems], 20, seed=0)
    assert np.abs(np.linalg.eigvals(models.nominal)).max() == pytest.approx(1.25, abs=0.03)


def test_units_without_data_that_drift_away_get_bands_of_a_sound_width():
    """The logs that stand in for their data are under feedback. Without it, this width is 16."""
    covered, width = scores(plants.HELD_OUT[8], seed=0)
    assert covered > 0.85 and width < 2
