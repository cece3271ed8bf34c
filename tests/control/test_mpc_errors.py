import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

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


def test_a_failed_solve_raises_its_status_and_leaves_the_controller_usable(linear_set):
    controller = MPC(linear_set, 5, COST, input_bounds=(-1, 1))
    good = controller.plan(np.ones(3))
    solver = controller._planner.programs[8].solver
    settings = solver.get_settings()
    settings.max_iter = 1
    solver.update(settings=settings)
    with pytest.raises(SolverError, match="MaxIterations") as failure:
        controller.plan(-np.ones(3))
    assert pickle.loads(pickle.dumps(failure.value)).status == "MaxIterations"
    settings.max_iter = 200
    solver.update(settings=settings)
    assert_allclose(controller.plan(np.ones(3)).inputs, good.inputs)


def test_only_a_controller_needs_the_solver(linear_set, monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    assert len(ks.control.stability(linear_set, np.zeros((2, 3))).radii) == 8
    with pytest.raises(ImportError, match=r"koopset\[control\]"):
        MPC(linear_set, 5, COST)
