import numpy as np
import pytest

import koopset as ks

PIPELINES = {
    "none": None,
    "polynomial": ks.Polynomial(3),
    "delays": ks.Delays(3),
    "radial": ks.RadialBasis(6),
    "fourier": ks.RandomFourier(6),
    "delays, polynomial": [ks.Delays(1), ks.Polynomial(2)],
    "polynomial, delays": [ks.Polynomial(2), ks.Delays(1)],
    "delays, radial": [ks.Delays(1), ks.RadialBasis(4)],
}


def test_what_each_lifts_to():
    x = np.random.default_rng(0).normal(size=(40, 2))
    (a, b), ones = x.T, np.ones(40)
    expected = [
        (ks.Polynomial(2), [a, b, a * a, a * b, b * b, ones]),
        (ks.Polynomial(1, constant=False), [a, b]),
        (ks.Monomials([(1, 0), (0, 1), (0, 0), (2, 3)]), [a, b, ones, a**2 * b**3]),
        (ks.Delays(1), [a[1:], b[1:], a[:-1], b[:-1], ones[1:]]),
        (np.sin, [a, b, np.sin(a), np.sin(b)]),
        (lambda v: np.column_stack([v, v.prod(axis=1)]), [a, b, a * b]),
    ]
    for observables, columns in expected:
        np.testing.assert_allclose(ks.edmd(x, observables).lift(x), np.column_stack(columns))
    np.testing.assert_allclose(ks.edmd(x, ks.Polynomial(2)).lift([2, 3]), [2, 3, 4, 6, 9, 1])


def test_a_transformer_is_fitted_on_a_copy(forced):
    preprocessing = pytest.importorskip("sklearn.preprocessing")
    transformer, x = preprocessing.PolynomialFeatures(3), forced[0]
    theirs, ours = ks.edmd(x, transformer), ks.edmd(x, ks.Polynomial(3))
    np.testing.assert_allclose(theirs.simulate(x[0], 30), ours.simulate(x[0], 30), atol=1e-9)
    assert not hasattr(transformer, "n_features_in_")


@pytest.mark.parametrize("observables", [*PIPELINES.values(), [np.tanh, ks.Delays(1)]])
@pytest.mark.core
def test_rollouts_follow_the_definition(forced, observables):
    x, u = forced
    model = ks.edmd(x, observables, inputs=u)
    models, lag = ks.sample(model, 35, distance=ks.Beta(1, 500), seed=0), model.delays
    k, b = models.operators[-1], models.input_matrices[-1]
    run, linear = list(x[: lag + 1]), [model.lift(x[: lag + 1])[0]]
    for row in u[:12]:
        run.append((k @ model.lift(run[-lag - 1 :])[0] + b @ row)[:2])
        linear.append(k @ linear[-1] + b @ row)
    relifted, direct = (models.simulate(x[: lag + 1], 12, u[:12], r)[-1] for r in (True, False))
    np.testing.assert_allclose(relifted, run[lag:], atol=1e-9)
    np.testing.assert_allclose(direct, np.array(linear)[:, :2], atol=1e-9)


@pytest.mark.parametrize("name", PIPELINES)
def test_units_do_not_matter(forced, name):
    def band(units, force):
        x, u = forced[0] * units, forced[1] * force
        model = ks.edmd(x, PIPELINES[name], inputs=u, ridge=1e-9)
        models = ks.sample(model, 40, distance=ks.Beta(1, 50), seed=0)
        found = models.predict(x[: model.delays + 1], 10, u[:10])
        return np.array([found.lower, found.upper]) / units

    metres = band(np.ones(2), 1)
    width = np.ptp(metres, axis=0).max()
    np.testing.assert_allclose(band(np.array([1e3, 1e-2]), 7e4), metres, atol=0.01 * width)


@pytest.mark.parametrize("name", list(PIPELINES)[1:])
def test_data_far_from_the_origin_fits_as_well(forced, name):
    def forecast(offset):
        x = forced[0] + offset
        model = ks.edmd(x, PIPELINES[name], inputs=forced[1])
        return model.simulate(x[: model.delays + 1], 30, forced[1][:30]) - offset

    np.testing.assert_allclose(forecast(np.array([293.15, -1e4])), forecast(0), atol=1e-6)


@pytest.mark.parametrize(("name", "moving"), [("delays", 2), ("delays, polynomial", 9)])
@pytest.mark.parametrize("offset", [0, 300])
def test_rows_that_hold_by_construction_stay_fixed(forced, name, moving, offset):
    model = ks.edmd(forced[0] + offset, PIPELINES[name], inputs=forced[1])
    models = ks.sample(model, 10, seed=0)
    moved = (models.operators != model.operator).any(axis=(0, 2))
    assert moved.sum() == moving and moved[:2].all()
    assert np.isin(model.operator[~moved], (0, 1)).all()
    assert ((models.input_matrices != model.input_matrix)[..., 0] == moved).all()


def test_a_mask_of_k_alone_holds_b(forced):
    model = ks.edmd(forced[0], inputs=forced[1])
    models = ks.sample(model, 10, free=np.ones((2, 2), bool), seed=0)
    assert (models.input_matrices == model.input_matrix).all()
    assert (models.operators != model.operator).all()


@pytest.mark.parametrize("rows", [1, 40])
def test_a_bump_is_zero_far_from_its_centre(rows):
    model = ks.edmd(np.sin(np.arange(50)), ks.RadialBasis(2))
    assert not model.lift(np.full((rows, 1), 1e6))[:, 1:3].any()
