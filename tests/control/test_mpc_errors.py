import pickle
import signal
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import koopset as ks
from koopset._models.stages import Function
from koopset.control import MPC, Cost, SolverError

COST = Cost(1, 0.1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"models": np.eye(2)}, TypeError, "models must be an UncertaintySet"),
        ({"models": ks.KoopmanModel(np.eye(2))}, ValueError, "no inputs"),
        ({"models": ks.KoopmanModel([[1e30]], [1])}, ValueError, "overflows within horizon"),
        ({"horizon": 0}, ValueError, "horizon must be at least 1"),
        ({"horizon": 10**6}, ValueError, "horizon must be at most"),
        ({"cost": np.eye(3)}, TypeError, "cost must be a Cost"),
        ({"cost": Cost([1, 1])}, ValueError, r"state weight has shape \(2,\)"),
        ({"cost": Cost(0)}, ValueError, "does not single out"),
        ({"cost": Cost([1, 0, 0])}, ValueError, "does not single out"),
        ({"objective": "max"}, ValueError, "objective must be one of"),
        ({"level": 1}, ValueError, "level must lie"),
        ({"scenarios": 9}, ValueError, "scenarios is 9, but models holds only 8"),
        ({"scenarios": "worst"}, ValueError, "scenarios.*'all'"),
        ({"input_bounds": 1}, ValueError, "input_bounds must be a pair"),
        ({"input_bounds": (1, -1)}, ValueError, "input_bounds is crossed for u0"),
        ({"input_bounds": (np.inf, None)}, ValueError, "input_bounds is crossed"),
        ({"input_bounds": (np.nan, 1)}, ValueError, "lower side of input_bounds has NaN"),
        ({"rate_bounds": (0.1, 0.2)}, ValueError, "rate_bounds.*stay where it is"),
        ({"state_bounds": (0, [1, -1, 1])}, ValueError, "state_bounds is crossed for x1"),
        ({"state_bounds": (None, [1, 1])}, ValueError, "upper side of state_bounds has shape"),
        ({"relift": "yes"}, TypeError, "relift must be True or False"),
        ({"max_iterations": 0}, ValueError, "max_iterations must be at least 1"),
        ({"time_limit": 0}, ValueError, "time_limit must lie"),
        ({"slack_weight": 0}, ValueError, "slack_weight must be a positive"),
    ],
)
def test_bad_arguments_are_named_at_construction(linear_set, options, error, message):
    with pytest.raises(error, match=message):
        MPC(**{"models": linear_set, "horizon": 5, "cost": COST, **options})


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (-1, "negative"),
        ([[1, 2], [2, 1]], "negative"),
        ([1e12, -1e-12], "negative"),
        ([[1, 1], [0, 1]], "not symmetric"),
        (np.ones((2, 3)), "shape"),
        (np.nan, "NaN"),
    ],
)
def test_bad_weights_are_named(weight, message):
    with pytest.raises(ValueError, match=f"rate weight.*{message}"):
        Cost(rate=weight)


def test_unusable_sets_are_refused(linear_set):
    with pytest.raises(ValueError, match="empty set"):
        MPC(linear_set[:0], 5, COST)
    with pytest.raises(ValueError, match=r"models\.operators has NaN"):
        MPC(replace(linear_set, operators=np.nan * linear_set.operators), 5, COST)
    forcing = Function(np.sin, np.arange(2), False, np.zeros((1, 5)), np.zeros((1, 5)))
    lifting = replace(linear_set.model._lifting, forcing=forcing, inputs=2)
    with pytest.raises(ValueError, match="lifts its inputs"):
        MPC(replace(linear_set.model, _lifting=lifting), 5, COST)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [0, 0]}, "x0 has shape"),
        ({"x0": [0, np.nan, 0]}, "x0 has NaN"),
        ({"x0": [1e200, 0, 0]}, "overflows from this x0"),
        ({"reference": [1, 2]}, "reference has shape"),
        ({"reference": np.empty((0, 3))}, "reference has shape"),
        ({"previous": None}, "previous is missing"),
        ({"previous": 0}, "previous has shape"),
        ({"previous": [5, 0]}, "rate_bounds cannot reach input_bounds"),
    ],
)
def test_bad_arguments_of_a_step_are_named(linear_set, options, message):
    controller = MPC(linear_set, 5, COST, input_bounds=(-1, 1), rate_bounds=(-1, 1))
    with pytest.raises(ValueError, match=message):
        controller.plan(**{"x0": np.ones(3), "previous": [0, 0], **options})


def test_a_plan_that_is_cut_short_says_so_and_keeps_the_hard_bounds(linear_set):
    options = {"input_bounds": (0.2, 1), "rate_bounds": (-0.1, 0.1)}
    hurried, whole = (
        MPC(linear_set, 20, COST, time_limit=limit, **options).plan(-np.ones(3), None, [0.3, 0.15])
        for limit in (1e-9, None)
    )
    assert (hurried.status, whole.status) == ("time limit", "optimal")
    assert "time limit" in repr(hurried) and hurried.cost > whole.cost
    assert ((hurried.inputs >= 0.2) & (hurried.inputs <= 1)).all()
    assert np.abs(np.diff(hurried.inputs, axis=0, prepend=[[0.3, 0.15]])).max() <= 0.1 + 1e-15


def test_a_solver_error_keeps_its_status():
    assert pickle.loads(pickle.dumps(SolverError("MaxIterations"))).status == "MaxIterations"


def test_no_extra_is_needed(linear_set, monkeypatch):
    for name in ("clarabel", "cvxpy", "control"):
        monkeypatch.setitem(sys.modules, name, None)
    assert MPC(linear_set, 5, COST, state_bounds=(-1, 1)).plan(np.ones(3)).status == "optimal"


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a POSIX timer")
def test_ctrl_c_stops_a_plan_and_leaves_the_controller_usable():
    random = np.random.default_rng(0)
    k = 0.9 * np.linalg.qr(random.standard_normal((6, 6)))[0]
    models = [ks.KoopmanModel(k * random.normal(1, 0.01, k.shape), np.ones(6)) for _ in range(60)]
    bounds = {"input_bounds": (-1, 1), "state_bounds": (-1, 1)}
    controller = MPC(models, 2000, COST, objective="mean", scenarios="all", **bounds)
    before = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):  # the whole plan would take many seconds
            signal.setitimer(signal.ITIMER_PROF, 0.1)
            controller.plan(np.ones(6), np.ones(6))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    assert controller.last_plan is None


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_horizon_within_the_dead_time_is_named(noise):
    random = np.random.default_rng(0)
    u = random.standard_normal(2000)
    y = lfilter([0] * 13 + [0.2], [1, -0.9], u) + noise * random.standard_normal(2000)
    model = ks.edmd(y, ks.Delays(0, inputs=12), inputs=u)
    with pytest.warns(UserWarning, match="dead time of about 12 steps"):
        MPC(model, 10, COST)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        MPC(model, 14, COST)
