"""A review against python-control's margins, and against plants whose truth is known."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from review import HELD_OUT, TUNING, lqg
from scipy import signal

import koopset as ks
from koopset.control import review

control = pytest.importorskip("control")
S, DT = control.tf("s"), 0.05


def gain(k):
    return control.ss([], [], [], k, True)


def grades(result):
    return {found.topic: found.grade.value for found in result.findings}


@pytest.mark.parametrize(
    ("plant", "law"),
    [
        (1 / (S + 1) ** 3, 1.5 + 0.5 / S),
        (1 / (S**2 - 1) / (0.1 * S + 1), 3 * (S + 1) / (0.1 * S + 1)),
        (1 / S / (S**2 / 9 + 0.01 * S + 1), 0.06 / (0.1 * S + 1)),
        (1 / (S**2 - 0.02 * S + 1), 3 * (S + 1) / (0.05 * S + 1)),  # needs the grid refined
    ],
)
def test_the_margins_are_where_the_loop_goes_unstable(plant, law):
    plant, law = control.ss(plant).sample(DT), control.ss(law).sample(DT, "tustin")
    margins, loop = review(-law, plant).margins, law * plant

    def radius(factor):
        return np.abs(control.feedback(factor * loop).poles()).max()

    for edge, inside in zip(margins.gain, (1.005, 0.995), strict=True):
        assert not edge or radius(edge * inside) < 1 < radius(edge / inside)
    radians = np.geomspace(1e-4, np.pi, 40_000)
    response = loop.frequency_response(radians / DT).complex
    crossings = np.flatnonzero(np.diff(np.abs(response) > 1))
    lags = np.angle(-response[crossings])
    assert margins.phase == pytest.approx(np.degrees(np.abs(lags)).min(), abs=0.1)
    assert margins.delay == pytest.approx((lags % (2 * np.pi) / radians[crossings]).min(), rel=0.01)
    sensitivity = 1 / (1 + response)
    assert margins.peak_sensitivity == pytest.approx(np.abs(sensitivity).max(), rel=0.01)
    assert margins.disk == pytest.approx(1 / np.abs(sensitivity - 0.5).max(), rel=0.01)
    pulse = control.forced_response(control.feedback(law, plant), U=np.eye(1, 5000)[0]).outputs
    assert margins.noise_gain.item() == pytest.approx(np.linalg.norm(pulse), rel=0.02)


def test_the_disk_holds_for_all_inputs_at_once_in_any_units():
    """Doyle's spinning satellite has wide margins in each loop, and none in both."""
    plant = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0).sample(0.001)
    result = review(gain(-np.eye(2)), plant)
    assert result.margins.phase > 80 and result.margins.disk == pytest.approx(0.1, abs=0.01)
    units = np.diag([1, 1000])
    rescaled = review(gain(-np.linalg.inv(units)), plant * gain(units))
    assert rescaled.margins.disk == pytest.approx(result.margins.disk, rel=1e-3)


def test_a_wrong_sign_is_named():
    result = review(gain(0.5), ks.KoopmanModel([[0.9]], [0.5]))
    assert not result.passed and result.margins is None and "opposite sign" in result.reasons[0]
    assert "doubles every 5.0 steps" in str(result)
    result.plot()


def test_two_plants_in_three_is_a_failure():
    plants = [ks.KoopmanModel([[1.2]], [b]) for b in (0.5, 0.6, 0.1)]
    result = review(gain(-1), plants)
    assert result.reasons[0].startswith("only 67% of 3 plants from the given set")
    assert [trial.worst.b.item() for trial in result.trials if len(trial.poles) == 3] == [0.1]


def test_a_loop_that_needs_its_resonances_in_step_fails():
    """Only a drift that moves each mode of the arm on its own loses as many as its units do."""
    rig = HELD_OUT[-1]
    plant = rig.linear(rig.rates, 0)
    law = lqg(plant, np.eye(1), 100 * rig.effort, 0.1 * rig.dither, np.array(rig.noise))
    result = review(*(control.ss(s.a, s.b, s.c, s.d, True) for s in (law, plant)))
    held = (rig.units.closed(law).radius() < 1).mean()
    assert result.trials[0].share == pytest.approx(held, abs=0.1) and not result.passed


def logged(zeros, poles, u, noise=0.02):
    y = signal.lfilter(zeros, poles, u)
    return y + np.random.default_rng(1).normal(0, noise * y.std(), len(u))


def test_a_loop_that_holds_only_its_model_fails_on_the_log():
    """A first-order fit misses two steps of dead time, which a high gain cannot bear."""
    u = np.random.default_rng(0).normal(size=200).repeat(10)
    model = ks.edmd(logged([0, 0, 0, 0.1], [1, -0.9], u), inputs=u)
    for k, holds in ((2, True), (7, False)):
        assert (np.abs(np.roots([1, -0.9, 0, 0.1 * k])).max() < 1) == holds
        result = review(gain(-k), model)
        assert result.passed == holds and grades(result)["margins"] == "ok"
    assert grades(result)["on the log"] == "FAIL" and not result.residuals.passed
    assert len(result.plot().axes) == 9


def test_a_step_test_counts_from_its_first_row():
    u = np.append(np.zeros(10), np.ones(490))
    model = ks.fit(logged([0, 0.1], [1, -0.9], u), u, order="auto", linear=True)
    assert grades(review(gain(-1), model))["excitation"] == "ok"


def test_a_loop_may_not_lean_on_frequencies_that_were_never_excited():
    white = np.random.default_rng(0).normal(size=3000)
    slow = signal.lfilter(*signal.butter(4, 0.02), white)
    for u, excited in ((white, True), (slow, False)):
        y = logged([0, 0.1], [1, -0.9], u, 0.002)
        result = review(gain(-6), ks.edmd(y, inputs=u))
        assert result.passed == excited
    assert any("excitation" in reason for reason in result.reasons)


def test_the_logs_own_feedback_must_stabilise_the_model():
    random = np.random.default_rng(0)
    dither = random.normal(size=500).repeat(4)
    y = signal.lfilter([0, 1], [1, -0.7], 0.5 * dither + random.normal(0, 0.3, len(dither)))
    model = ks.edmd(y, inputs=dither - 0.8 * y)
    assert_allclose([model.operator.item(), model.input_matrix.item()], [1.1, 0.5], atol=0.02)
    assert grades(review(gain(-1.5), model))["log's feedback"] == "ok"

    wrong = replace(model, operator=np.array([[1.5]]))
    assert grades(review(gain(-1.5), wrong))["log's feedback"] == "note"  # the log vouches for it
    result = review(gain(-4.5), wrong)
    assert result.margins is not None and grades(result)["log's feedback"] == "FAIL"


def test_a_plant_that_changes_over_its_log_is_judged_at_each_level():
    """The input's effect grows tenfold with the level, and the fit has only its mean."""
    random = np.random.default_rng(0)
    u, y = np.linspace(0, 2.3, 4000) + random.normal(0, 0.1, 4000), np.zeros(4000)
    y = signal.lfilter([0, 0.2], [1, -0.8], np.exp(u)) + random.normal(0, 0.003, 4000)
    model = ks.edmd(y, ks.Polynomial(1), inputs=u)
    assert review(gain(-0.5), model).passed
    assert any("not linear over its log" in reason for reason in review(gain(-1.6), model).reasons)


@pytest.mark.parametrize(
    ("controller", "models", "error", "words"),
    [
        ([[1.0]], ks.KoopmanModel([[0.5]], [1.0]), TypeError, "control.stability"),
        (gain(1), None, ValueError, "pass one as models"),
        (gain(np.eye(2)), ks.KoopmanModel([[0.5]], [1.0]), ValueError, "2 inputs and 2 outputs"),
        (1 / S, ks.KoopmanModel([[0.5]], [1.0]), ValueError, "no dt"),
        ((1 / S).sample(1), ks.KoopmanModel([[0.5]], [1.0], dt=2), ValueError, "steps every 1"),
        (gain(1), ks.KoopmanModel([[0.5]]), ValueError, "no inputs"),
        (S + 1 + 1 / S, ks.KoopmanModel([[0.5]], [1.0], dt=1), ValueError, "filter its derivative"),
    ],
)
def test_bad_arguments(controller, models, error, words):
    with pytest.raises(error, match=words):
        review(controller, models)


def test_bounds_that_pin_an_input_or_miss_its_log_are_named():
    u, noise = np.random.default_rng(0).normal(size=(2, 400, 2))
    model = ks.edmd(signal.lfilter([0, 1], [1, -0.8], (u + 0.1 * noise).sum(axis=1)), inputs=u)
    with pytest.warns(ks.control.ReviewWarning, match="moves u1, but its bounds pin it"):
        ks.control.robust_lqr([model], ks.control.Cost(input=1), input_bounds=([-9, 1], [9, 1]))
    far = ks.control.robust_lqr([model], ks.control.Cost(input=1), input_bounds=([-9, 20], [9, 90]))
    assert any("u1 between" in note for note in review(far).cautions)


def test_mpc_is_reviewed_by_the_law_that_it_follows():
    """Over a long horizon that is LQR's, and probing leaves the controller as it was."""
    a, b = np.array([[1, 0.1], [0.3, 1]]), np.array([[0], [0.1]])
    model, cost = ks.KoopmanModel(a, b), ks.control.Cost(input=0.1)
    expected = review(gain(-control.dlqr(a, b, np.eye(2), 0.1)[0]), model).margins
    mpc = ks.control.MPC(model, 80, cost, input_bounds=(-1e-4, 1e-4))
    result = review(mpc)
    assert result.passed and mpc.last_plan is None
    assert_allclose(
        [*result.margins.gain, result.margins.phase], [*expected.gain, expected.phase], 0.01
    )
    assert not review(ks.control.MPC(model, 1, cost)).passed


def test_a_fast_loop_that_ignites_a_reactor_fails():

    rig = replace(TUNING[1], limits=(270, 400))
    y, u = rig.log(0, rich=True)
    model, outcomes = ks.fit(y, u, order="auto", linear=True), []
    for effort in (1, 0.003):
        cost = ks.control.Cost(state=1 / y.var(axis=0), input=effort / u.var())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            controller = ks.control.robust_lqg(model, cost, input_bounds=rig.limits, seed=0)
        steps = np.repeat([350.0, 363.0], 100)
        run = rig.run(lambda y, rest, u, _, c=controller: c.step(y, rest[:2], [u]), steps, 0)
        warned = any(issubclass(w.category, ks.control.ReviewWarning) for w in caught)
        outcomes.append((run is None or run[:, 0].max() > 395, warned))
    assert outcomes == [(False, False), (True, True)]
    assert "runs away" in review(controller).reasons[0]


def test_noise_that_would_saturate_the_input_fails():
    u = np.random.default_rng(0).normal(size=1000)
    model = ks.edmd(logged([0, 0.1], [1, -0.9], u, 0.1), inputs=u)
    for bounds, words in (
        ({"input_bounds": (-0.1, 0.1)}, "saturate"),
        ({"rate_bounds": (-0.1, 0.1)}, "rate"),
    ):
        with pytest.warns(ks.control.ReviewWarning, match=words):
            ks.control.robust_lqr(model, ks.control.Cost(input=0.03), seed=0, **bounds)
    assert review(ks.control.robust_lqr(model, ks.control.Cost(input=0.03), seed=0)).passed
