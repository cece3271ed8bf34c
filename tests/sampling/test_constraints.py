import warnings

import numpy as np
import pytest
from oracles import random_operator, rotation, spectral_radii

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
