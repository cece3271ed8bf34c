from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

import koopset as ks
from koopset._models.program import Kind, Program
from koopset._models.regression import multistep
from koopset._models.regression.log import Windows
from koopset._models.regression.refinement import TappedProgram


def radius(model):
    return np.abs(np.linalg.eigvals(model.operator)).max()


def forecast_errors(model, x, u, steps):
    """Of every forecast that long, in standard deviations, by the public `simulate`."""
    n, m = model.delays, model.input_delays
    forecasts = [
        model.simulate(x[t - n : t + 1], steps, u[t:], past_inputs=u[t - m : t])[1:]
        - x[t + 1 : t + steps + 1]
        for t in range(max(n, m), len(x) - steps)
    ]
    return (np.array(forecasts) / x.std(axis=0)).ravel()


@pytest.fixture(scope="module")
def noisy():
    random = np.random.default_rng(0)
    u = random.normal(0, 1, (12, 1)).repeat(5, axis=0)
    x = ks.systems.Duffing(dt=0.2).simulate([1, 0], 60, u)[:-1]
    return [3, 0] + [1, 100] * (x + random.normal(0, 0.03, x.shape)), u


@pytest.mark.parametrize(
    ("observables", "feedthrough"),
    [
        (None, False),
        (ks.Delays(1, inputs=2, dead_time=1), False),
        (ks.Polynomial(2), True),
        ([ks.Delays(0, inputs=1), lambda rows: np.sin(rows[:, :1])], True),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(origin|to spare)")
def test_refinement_reaches_a_minimum_of_the_forecast_error(noisy, observables, feedthrough):
    x, u = noisy
    model = ks.edmd(x, observables, inputs=u, feedthrough=feedthrough, steps=6)
    plain = ks.edmd(x, observables, inputs=u, feedthrough=feedthrough)
    rows = np.hstack([model.operator, model.input_matrix])
    free = rows[:2] != 0

    def errors(factors):
        moved = rows.copy()
        moved[:2][free] *= factors
        other = ks.KoopmanModel(moved[:, :-1], moved[:, -1:], _lifting=model.lifting)
        return forecast_errors(other, x, u, 6)

    ones = np.ones(free.sum())
    square, jacobian = (errors(ones) ** 2).sum(), optimize.approx_fprime(ones, errors, 1e-7)
    assert np.linalg.lstsq(jacobian, errors(ones), rcond=None)[1] > (1 - 1e-4) * square
    assert square < 0.95 * (forecast_errors(plain, x, u, 6) ** 2).sum()
    assert_allclose(model.operator[2:], plain.operator[2:])
    assert_allclose(model.refit(x, u).operator, model.operator)


@pytest.mark.core
def test_the_cores_derivatives_match_differences_on_any_threads():
    random = np.random.default_rng(0)
    taps = [(0, 0), (0, 1), (2, 1), (-1, 2), (1, 2)]
    program = Program(5)
    ramp = program.product(0, program.one, -0.1, -0.5, 0.7)
    wave = program.sum([program.product(ramp, 2), 4], [1, 0.5], 0.2, Kind.COS)
    bump = program.sum([program.product(1, 1)], [-0.5], 0, Kind.EXP)
    terms = [*range(5), ramp, wave, bump, program.sum([0, 2], [0.3, -1], 0.1, Kind.TANH)]
    log, theta = random.normal(size=(500, 3)), random.normal(0, 0.2, (2, 9))
    starts, lengths = random.integers(2, 400, 301), random.integers(1, 90, 301)

    def sums(theta, derivatives=0, threads=1):
        error = TappedProgram(taps, program, terms).on(log, Windows(starts, lengths), 1e9, threads)
        return [part * 2 * lengths.sum() for part in error.means(theta, derivatives)]

    slopes = optimize.approx_fprime(theta.ravel(), lambda t: sums(t.reshape(2, 9))[0].sum() / 2)
    assert_allclose(sums(theta, 1)[1], slopes, rtol=1e-3, atol=0.02)
    assert_allclose(sums(theta, 2)[1], sums(theta, 1)[1], rtol=1e-10)
    for one, many in zip(sums(theta, 2), sums(theta, 2, 3), strict=True):
        assert one.tobytes() == many.tobytes()


def test_refinement_removes_the_bias_of_sensor_noise():
    random = np.random.default_rng(0)
    u = random.normal(size=4000)
    y = signal.lfilter([0, 1], [1, -0.95], u)
    y += random.normal(0, 0.3 * y.std(), len(y))
    assert ks.edmd(y, inputs=u).operator[0, 0] < 0.89
    for steps in 200, 4000, 10**6:
        assert ks.edmd(y, inputs=u, steps=steps).operator[0, 0] == pytest.approx(0.95, abs=0.003)


def test_the_gradient_alone_finds_the_same_minimum(noisy, monkeypatch):
    """It takes over where there are too many coefficients for Gauss–Newton."""
    x, u = noisy
    wanted = ks.edmd(x, ks.Polynomial(2), inputs=u, steps=6)
    monkeypatch.setattr(multistep, "Refiner", partial(multistep.Refiner, most_work=0))
    found = ks.edmd(x, ks.Polynomial(2), inputs=u, steps=6)
    assert (found.operator != wanted.operator).any()
    assert_allclose(found.simulate(x[0], 6, u[:6]), wanted.simulate(x[0], 6, u[:6]), rtol=0.01)


def test_a_plant_that_is_unstable_without_its_feedback():
    random = np.random.default_rng(0)
    x, u = np.zeros((600, 1)), random.normal(size=(600, 1))
    for t in range(599):
        u[t] -= 0.4 * x[t]
        x[t + 1] = 1.1 * x[t] + u[t]
    x += random.normal(0, 1e-3, x.shape)
    assert ks.edmd(x, inputs=u, steps=20).operator[0, 0] == pytest.approx(1.1, abs=1e-3)
    assert np.isfinite(ks.edmd(x, inputs=u, steps=600).operator).all()


@pytest.mark.parametrize("steps", [1, 8])
@pytest.mark.parametrize("observables", [None, ks.Delays(3, inputs=1), ks.Polynomial(3)])
def test_stable_moves_the_poles_just_inside(observables, steps):
    random = np.random.default_rng(0)
    u = random.normal(size=(100, 1))
    system = ([[1.0, 0.2], [-0.2, 1.0]], [[0], [1]], np.eye(2), [[0], [0]], 1)
    x = signal.dlsim(system, u)[1] + random.normal(0, 0.05, (100, 2))
    plain = ks.edmd(x, observables, inputs=u, steps=steps)
    model = ks.edmd(x, observables, inputs=u, steps=steps, stable=True)
    poles = np.linalg.eigvals(model.operator)
    assert radius(plain) > 1.01 and radius(model) <= 1
    assert np.abs(poles[np.abs(poles.imag) > 0.1]).max() > 0.99
    fixed = plain.statistics.fixed_rows
    assert (model.operator[fixed] == plain.operator[fixed]).all()


def test_stable_is_the_constrained_least_squares_fit():
    random = np.random.default_rng(0)
    y = 1.03 ** np.arange(60) + random.normal(0, 0.3, 60)
    model = ks.edmd(y, ks.Delays(1, constant=False), stable=True)
    # With a pole at 1, the differences obey a first-order equation.
    change = np.diff(y)
    pole = change[1:] @ change[:-1] / (change[:-1] @ change[:-1])
    assert_allclose(model.operator[0], [1 + pole, -pole], atol=0.02)
    stable = 0.9 ** np.arange(20)
    assert ks.edmd(stable, stable=True).operator == ks.edmd(stable).operator


def growing():
    """A forced oscillator that slowly grows, with a little noise."""
    random = np.random.default_rng(0)
    u = random.normal(size=(24, 1)).repeat(5, axis=0)
    x = signal.dlsim(([[1, 0.05], [-0.05, 1]], [[0], [1]], np.eye(2), [[0], [0]], 1), u)[1]
    return x + 0.005 * x.std(axis=0) * random.normal(size=x.shape), u


def test_stable_spares_the_rows_that_a_forecast_reads():
    x, u = growing()
    plain, model = (ks.edmd(x, ks.Polynomial(2), inputs=u, stable=s) for s in (False, True))
    errors = [np.linalg.norm(forecast_errors(m, x, u, 20)) for m in (plain, model)]
    assert radius(plain) > 1 + 1e-3 and errors[1] < 1.5 * errors[0]


def test_stable_holds_during_the_refinement():
    """Moving the poles only afterwards doubles the error."""
    x, u = growing()
    lags = ks.Delays(2, inputs=1)
    plain, model = (ks.edmd(x, lags, inputs=u, steps=20, stable=s) for s in (False, True))
    errors = [np.linalg.norm(forecast_errors(m, x, u, 20)) for m in (plain, model)]
    assert radius(model) <= 1 and errors[1] < 1.8 * errors[0]


@pytest.mark.parametrize("most_work", [1e6, 0])
def test_python_observables_are_refined_like_compiled_ones(noisy, most_work, monkeypatch):
    """Runs of unequal length give forecasts of unequal length."""
    monkeypatch.setattr(multistep, "Refiner", partial(multistep.Refiner, most_work=most_work))
    x, u = (np.split(part, [7, 40]) for part in noisy)
    cubic = ks.Monomials([(1, 0), (0, 1), (3, 0)]), lambda rows: rows[:, :1] ** 3
    ours, theirs = (
        ks.edmd(x, [step, ks.Delays(1)], inputs=u, steps=9, ridge=1e-6) for step in cubic
    )
    assert_allclose(*(m.simulate(x[1][:2], 9, u[1][1:]) for m in (ours, theirs)), rtol=1e-3)


def test_an_error_of_python_observables_ends_the_refinement(noisy):
    x, u = noisy

    def tabulated(rows):
        if not np.isin(rows, x).all():
            raise KeyError("no such state")
        return rows**2

    with pytest.raises(KeyError, match="no such state"):
        ks.edmd(x, [tabulated, ks.Delays(0)], inputs=u, steps=3)


def test_bad_options():
    with pytest.raises(ValueError, match="steps must be at least 1"):
        ks.edmd([3, 2, 1], steps=0)
    with pytest.raises(TypeError, match="stable must be True or False"):
        ks.edmd([3, 2, 1], stable="yes")
    with pytest.raises(ValueError, match="steps must be 1"):
        ks.edmd([3, 2, 1], next_states=[2, 1, 0], steps=2)
