import warnings

import numpy as np
import pytest
from oracles import random_operator, rotation, spectral_radii
from scipy.signal import lfilter

import koopset as ks

NOMINAL = random_operator(3, 0.9)
TRACE = np.trace(NOMINAL)
quiet = pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")


@quiet
@pytest.mark.parametrize("kernel", [ks.KoopmanKernel(), ks.TraceKernel()])
@pytest.mark.parametrize("method", [None, ks.PlainHMC(5e-5, 200, 1e-5)])
def test_the_papers_band_on_duffing(duffing, kernel, method):
    n = 1000 if method is None and kernel != ks.TraceKernel() else 40
    band = ks.SpectralRadius.around(0.01)
    models = ks.sample(
        duffing, n, kernel=kernel, constraints=band, method=method, chains=n // 10, seed=0
    )
    assert np.abs(spectral_radii(models.operators) - spectral_radii(duffing.operator)).max() <= 0.01
    assert models.diagnostics.reflections > 0
    assert n < 1000 or models.diagnostics.ks < 0.1


@pytest.mark.parametrize("radius", [0.995, 1.0])
@pytest.mark.parametrize("kernel", [ks.KoopmanKernel(), ks.TraceKernel()])
@pytest.mark.parametrize("method", [None, ks.PlainHMC()])
def test_stability_about_a_complex_pair_and_from_the_boundary(radius, kernel, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stable = ks.SpectralRadius(upper=1)
        models = ks.sample(
            rotation(0.3, radius), kernel=kernel, method=method, constraints=stable, seed=0
        )
    assert spectral_radii(models.operators).max() <= 1
    assert models.diagnostics.reflections > 0
    if method is None and kernel == ks.TraceKernel():
        assert any("could not reach" in str(warning.message) for warning in caught)
    elif method is None:
        assert models.diagnostics.ks < 0.1 and not caught


def test_a_constant_observable_sits_on_the_stability_boundary(forced):
    model = ks.edmd(forced[0], ks.Delays(2), inputs=forced[1])
    models = ks.sample(model, 200, constraints=ks.SpectralRadius(0.995, 1), seed=0)
    np.testing.assert_allclose(spectral_radii(models.operators), 1, atol=1e-12)
    with pytest.raises(ValueError, match="constant observable"):
        ks.sample(model, constraints=ks.SpectralRadius(0, 0.9999))


def test_several_at_once():
    trace = ks.Constraint(np.trace, lambda k: np.eye(3), TRACE - 0.02, TRACE + 0.01)
    models = ks.sample(NOMINAL, 200, constraints=[trace, ks.SpectralRadius(0.88, 0.91)], seed=0)
    traces, radii = np.trace(models.operators, axis1=1, axis2=2), spectral_radii(models.operators)
    assert TRACE - 0.02 <= traces.min() < traces.max() <= TRACE + 0.01
    assert 0.88 <= radii.min() < radii.max() <= 0.91
    assert models.diagnostics.ks < 0.1


@pytest.mark.parametrize("failing", ["f", "gradient"])
def test_a_users_exception_arrives_as_raised(failing):
    error, calls = LookupError("mine"), []

    def fail_later(function):
        def wrapped(k):
            calls.append(k)
            if len(calls) > 20:
                raise error
            return function(k)

        return wrapped

    functions = {"f": np.trace, "gradient": lambda k: np.eye(3)}
    functions[failing] = fail_later(functions[failing])
    with pytest.raises(LookupError) as caught:
        ks.sample(NOMINAL, constraints=ks.Constraint(**functions, upper=TRACE), threads=3, seed=0)
    assert caught.value is error


def test_nan_counts_as_outside():
    def f(k):
        return np.nan if k[0, 0] > NOMINAL[0, 0] + 0.01 else 0.0

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.SamplingWarning)
        models = ks.sample(
            NOMINAL, 40, constraints=ks.Constraint(f, np.zeros_like, upper=1), seed=0
        )
    assert models.operators[:, 0, 0].max() <= NOMINAL[0, 0] + 0.01


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ks.SpectralRadius(0.2, 0.5), r"radius is 0.9, outside the bounds \[0.2, 0.5\]"),
        (lambda: ks.SpectralRadius(1, 0.5), "leave no room"),
        (
            lambda: ks.Constraint(lambda k: 3, np.ones_like, 0, 1),
            r"is 3, outside the bounds \[0, 1\]",
        ),
        (lambda: ks.Constraint(np.trace, np.diag), r"must have shape \(3, 3\)"),
        (lambda: ks.Constraint(np.diag, np.ones_like), "one number"),
        (lambda: ks.Constraint(np.trace, None), "must be a function"),
        (lambda: (0, 1), "must hold SpectralRadius or Constraint"),
    ],
)
def test_bad_constraints_name_their_cause(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ks.sample(NOMINAL, constraints=make())


@pytest.mark.parametrize(
    ("bounds", "least", "most"),
    [
        ({"upper": 0.02}, -np.inf, 0.02),
        ({"upper": 0}, -np.inf, 0),
        ({"lower": -0.01}, -0.01, np.inf),
        ({"lower": 0.0, "upper": 0.02}, 0, 0.02),
    ],
)
def test_a_relative_bound_that_is_left_out_does_not_bind(bounds, least, most):
    band = ks.SpectralRadius(**bounds, relative=True)
    excess = spectral_radii(ks.sample(NOMINAL, 200, constraints=band, seed=0).operators) - 0.9
    assert least - 1e-9 <= excess.min() and excess.max() <= most + 1e-9
    assert (excess.min() < -0.03) == np.isinf(least) and (excess.max() > 0.03) == np.isinf(most)


@quiet
@pytest.mark.parametrize("method", [None, ks.Rays()])
@pytest.mark.parametrize("observables", [ks.Polynomial(1), ks.Delays(1), ks.Polynomial(2)])
def test_a_relative_band_leaves_the_constant_out(observables, method):
    noise = np.random.default_rng(0).normal(size=(400, 2))
    model = ks.edmd(3 + lfilter([1], [1, -0.8], noise, axis=0), observables)
    band = ks.SpectralRadius.around(0.02)
    models = ks.sample(model, 64, constraints=band, method=method, seed=0)
    excess = spectral_radii(models.operators[:, :-1, :-1]) - spectral_radii(
        model.operator[:-1, :-1]
    )
    assert 0.015 < np.abs(excess).max() <= 0.02 + 1e-9


def test_constraints_from_a_generator():
    bounds = (ks.SpectralRadius(upper=upper) for upper in (0.95, 0.905))
    models = ks.sample(NOMINAL, 64, constraints=bounds, seed=0)
    assert spectral_radii(models.operators).max() <= 0.905
    assert len(models.settings["constraints"]) == 2
