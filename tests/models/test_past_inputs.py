"""Past inputs, dead time, feedthrough, snapshot pairs and refits, against SciPy's filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import koopset as ks

POLES = [1, -1.2, 0.5]
U = np.random.default_rng(0).normal(size=400)


def continued(model, y, u, t, steps, **options):
    past = u[t - model.input_delays : t]
    return model.simulate(y[t - model.delays : t + 1], steps, u[t:], past_inputs=past, **options)


@pytest.mark.parametrize("relift", [True, False])
@pytest.mark.parametrize(
    ("zeros", "delays", "feedthrough"),
    [
        ([0, 1, 0.5, -0.3, 0.2], ks.Delays(1, inputs=3), False),
        ([0, 1, 0.5], ks.Delays(1, inputs=1), False),
        ([0.7, 1], ks.Delays(1), True),
        ([0.7, 1, 0.5, 0.2], ks.Delays(1, inputs=2), True),
        ([0] * 7 + [1, 0.5], ks.Delays(1, inputs=7, dead_time=6), False),
        ([0.7, 1, 0.5], [ks.Delays(1, inputs=1), ks.Polynomial(2)], True),
        ([0, 1, 0.5], [ks.Delays(1, inputs=1), np.tanh], False),
    ],
)
def test_a_filter_is_recovered(zeros, delays, feedthrough, relift):
    y = lfilter(zeros, POLES, U) + 3
    runs, inputs = [y[:150], y[150:300]], [U[:149], U[150:300]]
    model = ks.edmd(runs, delays, inputs=inputs, feedthrough=feedthrough)
    assert model.feedthrough == feedthrough and model.input_delays == len(zeros) - 2
    assert_allclose(continued(model, y, U, 320, 8, relift=relift)[:, 0], y[320:329], atol=1e-7)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_model_is_still_linear_in_its_observables(feedthrough):
    u = U.reshape(-1, 2)
    y = lfilter([feedthrough, 1, 0.5], POLES, u @ [1, -2])
    model = ks.edmd(y, ks.Delays(1, inputs=3), inputs=u, feedthrough=feedthrough)
    z, drives = model.lift(y, u), u[3 + feedthrough :][: len(y) - 4]
    assert_allclose(z[1:], z[:-1] @ model.operator.T + drives @ model.input_matrix.T, atol=1e-9)
    assert model.statistics.fixed_rows.tolist() == [False] + [True] * (len(model.operator) - 1)


def test_a_dead_time_has_no_coefficients():
    y = lfilter([0] * 5 + [1], POLES, U) + np.random.default_rng(1).normal(0, 0.1, 400)
    model = ks.edmd(y, ks.Delays(1, inputs=5, dead_time=4), inputs=U)
    for fitted in (model, model.refit(y[:200], U[:200])):
        assert not fitted.operator[0, 2:5].any() and fitted.input_matrix[0, 0] == 0
        assert fitted.operator[0, 5] == pytest.approx(1, abs=0.05)


def test_the_precision_root_inverts_the_regressors_moment():
    y = lfilter([0, 1], POLES, U) + np.random.default_rng(1).normal(20, 0.1, 400)
    model = ks.edmd(y, ks.Delays(1, inputs=1), inputs=U)
    x, root = np.c_[model.lift(y, U), U[1:]][:-1], model.statistics.precision_root
    assert_allclose(root @ root.T, np.linalg.inv(x.T @ x / len(x)), rtol=1e-6)


def test_an_exported_feedthrough_is_a_d_matrix():
    control = pytest.importorskip("control")
    y = lfilter([0.7, 1, 0.5], POLES, U)
    model = ks.edmd(y, ks.Delays(1, inputs=1, constant=False), inputs=U, feedthrough=True)
    (system,) = ks.sample(model, 1, distance=ks.Beta(1, 1e7), seed=0).to_control()
    assert_allclose(control.forced_response(system, U=U).outputs, y, atol=1e-3)


def test_saved_and_loaded(tmp_path):
    y = lfilter([0.7, 1, 0.5], POLES, U)
    model = ks.edmd(y, ks.Delays(1, inputs=1), inputs=U, feedthrough=True)
    ks.sample(model, 2, seed=0).save(tmp_path / "set.npz")
    loaded = ks.load(tmp_path / "set.npz").model
    assert_allclose(continued(loaded, y, U, 9, 5)[:, 0], y[9:15])


def test_snapshot_pairs():
    x, u = U.reshape(-1, 2), np.random.default_rng(1).normal(size=200)
    after = np.c_[0.9 * x[:, 0] + u, 0.5 * x[:, 1] - x[:, 0] ** 2]
    model = ks.edmd(x, ks.Polynomial(2), inputs=u, next_states=after)
    assert_allclose(model.simulate([2, 1], 1, [0.5])[1], [2.3, -3.5])
    assert_allclose(ks.edmd(x, next_states=x[:, ::-1] / 2).operator, [[0, 0.5], [0.5, 0]], 0, 1e-12)


def test_a_refit_keeps_the_fitted_observables():
    model = ks.edmd(ks.systems.Duffing().simulate([1.5, 0], 300), ks.RadialBasis(4), ridge=1e-3)
    other = model.refit(ks.systems.Duffing(damping=0.6).simulate([-1, 1], 300))
    assert_allclose(other.lift([0.3, 0.1]), model.lift([0.3, 0.1]))
    assert other.statistics.options["ridge"] == 1e-3 and (other.operator != model.operator).any()


MODEL = ks.edmd(lfilter([0.7, 1], POLES, U), ks.Delays(1, inputs=2), inputs=U, feedthrough=True)
GAP = np.r_[np.nan, U[1:]]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MODEL.simulate([0, 0], 3, U), "pass past_inputs"),
        (lambda: MODEL.simulate([0, 0], 3, U, past_inputs=U[:3]), r"past_inputs has shape \(3,\)"),
        (lambda: MODEL.simulate([0, 0], 3, U[:3], past_inputs=U[:2]), "one more"),
        (lambda: MODEL.refit(U), "0 inputs"),
        (lambda: ks.edmd(U, ks.Delays(1, inputs=1)), "needs inputs"),
        (lambda: ks.edmd(U, [ks.Delays(1, inputs=1), ks.Delays(1)], inputs=U), "last Delays"),
        (lambda: ks.Delays(1, inputs=1, dead_time=2), "inputs=2"),
        (lambda: ks.edmd(U, ks.Delays(1), next_states=U), "whole runs"),
        (lambda: ks.edmd(U, next_states=U[1:]), "a row for each"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_pairs_that_hold_nan_are_dropped():
    with pytest.warns(UserWarning, match="NaN"):
        assert ks.edmd(GAP, next_states=0.5 * GAP).operator == pytest.approx(0.5)
