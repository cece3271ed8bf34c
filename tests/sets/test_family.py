import numpy as np
import plants
import pytest
from family import coverage, holding, stack
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.signal import lfilter

import koopset as ks

U = np.random.default_rng(0).normal(size=300)


def spring(random):
    """Lightly damped and slowly sampled, so that the mean of the matrices is no such spring."""
    stiffness, damping, gain = random.uniform(0.7, 1.3, 3) * [1, 0.02, 1]
    held = expm(np.array([[0, 1, 0], [-stiffness, -damping, gain], [0, 0, 0]]))
    return ks.KoopmanModel(held[:2, :2], held[:2, 2:])


def springs(count, seed=0):
    random = np.random.default_rng(seed)
    return [spring(random) for _ in range(count)]


@pytest.mark.parametrize(("units", "families"), [(5, 6), (120, 2)])
def test_bands_cover_unseen_units_and_no_more(units, families):
    family, random = plants.TUNING[0], np.random.default_rng(0)
    shares = []
    for seed in range(families):
        models = ks.sample_family(family.draw(units, random), 300, seed=seed)
        unseen = holding(models, stack(family.draw(200, random)))
        shares.append(coverage(models, family, unseen, seed)[0])
    # The families' own scatter, and that of 200 units with about two independent values each.
    error = np.hypot(np.std(shares, ddof=1), np.sqrt(0.09 / 400)) / np.sqrt(families)
    assert abs(np.mean(shares) - 0.9) < 0.02 + 3 * error < 0.09


def test_both_controllers_take_a_family():
    family, random = plants.TUNING[1], np.random.default_rng(0)
    fits, unseen = family.draw(5, random), family.draw(200, random)
    models = ks.sample_family(fits, 200, seed=0)
    gain = ks.control.robust_lqr(models, family.cost, seed=0).gain
    assert np.mean([ks.control.stability(unit, gain).share for unit in unseen]) > 0.95
    assert np.isfinite(ks.control.MPC(models, 10, family.cost).plan(np.ones(6)).cost)


def test_the_ball_fades_as_the_units_show_every_direction():
    few, many = (ks.sample_family(springs(count), 20, seed=0) for count in (2, 60))
    assert many.settings["family"]["unseen_share"] < 0.01 < few.settings["family"]["unseen_share"]
    assert np.linalg.matrix_rank((few.operators - few.nominal).reshape(20, -1), 1e-6) == 4


def test_the_mean_keeps_the_units_damping():
    units = springs(5)
    wanted = np.mean([np.log(np.linalg.det(unit.operator)) for unit in units])
    assert np.log(np.linalg.det(ks.sample_family(units, 2).nominal)) == pytest.approx(wanted)


def test_units_do_not_matter():
    scale, units = np.array([1e3, 1e-2]), springs(5)
    scaled = [
        ks.KoopmanModel(m.operator * scale[:, None] / scale, m.input_matrix * scale[:, None] / 7)
        for m in units
    ]
    ours, theirs = (ks.sample_family(family, 20, seed=0) for family in (units, scaled))
    assert_allclose(theirs.operators * scale / scale[:, None], ours.operators, atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"observables": ks.Delays(1, inputs=3, dead_time=2)},
        {"observables": [ks.Delays(1, inputs=3), ks.Polynomial(2)], "feedthrough": True},
        {"observables": [ks.Delays(1, inputs=3), ks.RadialBasis(2)]},
    ],
)
def test_delay_models_keep_their_structure_and_save(options, tmp_path):
    noise = np.random.default_rng(1).normal(0, 0.02, 300)
    logs = [
        lfilter([0, 0, 0, b], [1, -1.2, a], U) + noise
        for a, b in [(0.5, 1), (0.55, 0.8), (0.45, 0.9)]
    ]
    first = ks.edmd(logs[0], inputs=U, **options)
    models = ks.sample_family([first.refit(y, U) for y in logs], 50, seed=0)
    assert (models.operators[:, 1] == first.operator[1]).all()
    assert (models.input_matrices[:, 0] != 0).all() == (first.statistics.terms is None)
    models.save(tmp_path / "set.npz")
    band = ks.load(tmp_path / "set.npz").predict(logs[0][8:10], 9, U[9:], past_inputs=U[6:9])
    assert (band.lower[1:] < band.upper[1:]).all() and np.isfinite(band.upper).all()


def test_a_family_of_fields():
    modes = np.random.default_rng(0).normal(size=(2, 200))
    fields = [unit.simulate([1, 0], 30, np.zeros(30)) @ modes for unit in springs(4)]
    first = ks.edmd(fields[0], rank=2)
    models = ks.sample_family([first.refit(x) for x in fields], 30, seed=0)
    assert models.predict(fields[0][0], 3).median.shape == (4, 200)
    with pytest.raises(ValueError, match=r"principal components.*refit"):
        ks.sample_family([ks.edmd(x, rank=2) for x in fields])


@pytest.mark.parametrize("margin", [1e-2, 1e-7])
def test_every_draw_meets_the_constraints(margin):
    models = ks.sample_family(springs(4), 200, constraints=ks.SpectralRadius.around(margin), seed=0)
    radii = np.abs(np.linalg.eigvals([*models.operators, models.nominal])).max(axis=1)
    assert 0.5 * margin < np.abs(radii - radii[-1]).max() <= margin * (1 + 1e-6)


def test_one_seed_gives_one_set_on_any_threads():
    one, two = (ks.sample_family(springs(3), 30, seed=1, threads=k) for k in (1, 2))
    assert np.array_equal(one.operators, two.operators)


@pytest.mark.parametrize(
    ("models", "cause"),
    [
        (lambda: springs(1), "at least 2"),
        (lambda: springs(1) * 3, "same forecasts"),
        (lambda: [ks.edmd(U, ks.Delays(k)) for k in (1, 2)], "refit"),
        (lambda: [ks.edmd(U + k, ks.Polynomial(2)) for k in (10, 11)], "other data.*refit"),
        (lambda: [ks.edmd(U[k:], dt=k) for k in (1, 2)], "time step"),
    ],
)
def test_refusals(models, cause):
    with pytest.raises(ValueError, match=cause):
        ks.sample_family(models())


def test_three_units_need_more_than_their_own_spread():
    """At a factor of 1, these bands cover 83%."""
    family, random = plants.TUNING[0], np.random.default_rng(0)
    shares = []
    for seed in range(5):
        models = ks.sample_family(family.draw(3, random), 150, seed=seed)
        unseen = holding(models, stack(family.draw(100, random)))
        shares.append(coverage(models, family, unseen, seed)[0])
    assert 0.87 < np.mean(shares) < 0.95


def test_a_family_reports_its_own_draws_and_leaves_the_global_seed():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    models = ks.sample_family(springs(3), 200, seed=0)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002
    report = str(models.diagnostics)
    assert f", {np.median(models.distances):.3g}, " in report and "KS" not in report
    assert "family of 3" in repr(models)
