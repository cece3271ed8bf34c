"""`robust_lqg`, judged on plants that it never saw."""

import numpy as np
import pytest
from lqg import LOAD, LoopJudge, loop_shaping
from lqr import from_a_log, noisy_log
from numpy.testing import assert_allclose, assert_array_equal
from plants import HELD_OUT, PROCESSES, TUNING
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import StateSpace, lfilter

import koopset as ks
from koopset._core import native
from koopset._linear.system import LinearSystem
from koopset.control import Cost, ReviewWarning, robust_lqg

A = np.array([[1.05, 0.2, 0], [-0.1, 0.9, 0.2], [0, 0.1, 0.7]])
B = np.array([[0.05, 0], [0.3, 0.1], [0, 0.4]])
C = np.array([[1.0, 0, 0], [0, 0.5, 1]])
COST = Cost(state=[1, 2], input=[0.1, 0.5])
TURNS = np.array([0.01, 0.1, 0.5, 2])


def system(a=A, b=B, c=C, d=None):
    return StateSpace(a, b, c, np.zeros((len(c), len(b.T))) if d is None else d, dt=1)


def run(controller, plant, steps, reference, load=0, measured=None):
    """The outputs and inputs of the loop. ``measured`` is a last input that is not ours to set."""
    x, outputs, inputs = np.zeros(len(plant.A)), [], [np.zeros(len(plant.B.T))]
    for _ in range(steps):
        outputs.append(plant.C @ x + plant.D @ inputs[-1])
        if plant.D.any():  # the input that was decided a step ago acts now
            x = plant.A @ x + plant.B @ (inputs[-1] + load)
        options = {} if measured is None else {"forecast": [measured]}
        inputs.append(controller.step(outputs[-1], reference, **options))
        if not plant.D.any():
            x = plant.A @ x + plant.B @ (inputs[-1] + load)
    return np.array(outputs), np.array(inputs[1:])


def matrices(controller):
    return controller.system.a, controller.system.b, controller.system.c, controller.system.d


def judged(family, model, noise, seed=0):
    units = family.draw(60, np.random.default_rng(5))
    stacks = (np.array([getattr(u, name) for u in units]) for name in ("operator", "input_matrix"))
    cost = Cost(state=list(family.weights.values()), input=family.effort)
    controller = robust_lqg(model, cost, seed=seed)
    return controller, LoopJudge(*stacks, family, noise)(matrices(controller))


@pytest.mark.filterwarnings("ignore::koopset.control.ReviewWarning")
@pytest.mark.parametrize("family", [TUNING[0], PROCESSES[2]], ids=lambda f: f.name)
def test_without_spread_it_is_textbook_lqg(family):
    a, b, sensors = family.nominal.operator, family.nominal.input_matrix, list(family.weights)
    judge = LoopJudge(a[None], b[None], family, np.full(len(sensors), 0.02))
    cost = Cost(state=list(family.weights.values()), input=family.effort)
    options = {"noise": 0.02, "load": LOAD, "spread": 0, "scenarios": 1}
    controller = robust_lqg(system(a, b, judge.c), cost, **options)
    assert_allclose(judge(matrices(controller))[1], 1, rtol=1e-3)


@pytest.mark.parametrize("family", [HELD_OUT[1]], ids=lambda f: f.name)
def test_from_a_noisy_log_it_holds_the_plants_that_lqg_loses(family):
    scores = dict(from_a_log(family, 1, False, LOAD, rivals=False))
    lost, cost = scores["robust_lqg"]
    assert lost < min(4, scores["nominal LQG"][0] / 4)
    assert cost < 2


def test_with_several_inputs_it_allows_for_modes_that_move_apart():
    family = HELD_OUT[4]
    a, b = family.nominal.operator, family.nominal.input_matrix
    units = family.draw(100, np.random.default_rng(0))
    stacks = (np.array([getattr(u, name) for u in units]) for name in ("operator", "input_matrix"))
    judge = LoopJudge(*stacks, family, np.array([0.02]))
    cost = Cost(input=family.effort)
    controller = robust_lqg(system(a, b, judge.c), cost, noise=0.02, load=LOAD, seed=0)
    assert judge(matrices(controller))[0] < 12  # the clock and the gains alone lose about 30%


def test_the_benchmarks_loop_shaping_is_within_a_tenth_of_the_best_margin():
    model = ks.as_model(system(), outputs=True)
    shaped = LinearSystem(*loop_shaping(model, Cost([1, 1], 1), 1))
    turns = np.linspace(0, np.pi, 300)
    g, k = LinearSystem(A, B, C, np.zeros((2, 2))).response(turns), shaped.response(turns)
    one = np.broadcast_to(np.eye(2), g.shape)
    four = np.hstack([one, k]) @ np.linalg.solve(one - g @ k, np.dstack([one, g]))
    x, z = (
        solve_discrete_are(a, b, c.T @ c, np.eye(2)) for a, b, c in ((A, B, C), (A.T, C.T, B.T))
    )
    least = np.sqrt(1 + np.abs(np.linalg.eigvals(x @ z)).max())
    assert least <= np.linalg.norm(four, 2, axis=(1, 2)).max() <= 1.1 * least


def test_a_window_model_is_refitted_or_else_reduced():
    family = TUNING[1]
    seen, inputs, noise = noisy_log(family, np.random.default_rng(0), LOAD)
    window = ks.edmd(seen[:, 2], ks.Delays(14, inputs=14), inputs=inputs)
    controller, (lost, cost) = judged(family, window, noise[[2]])
    assert controller.order <= controller.model.order <= 8
    assert lost < 4
    others = (judged(family, controller.model, noise[[2]], seed)[1][1] for seed in (1, 2))
    assert np.median([cost, *others]) < 1.4  # a rare set leads the search to a dearer minimum

    drawn = ks.sample_drift(window, 100, seed=0)
    controller, (lost, cost) = judged(family, drawn, noise[[2]])
    assert controller.order < len(window.operator) / 2
    assert lost < 10
    assert cost < 1.6


@pytest.mark.parametrize("rate", [0, 2])
@pytest.mark.parametrize("direct", [0, 0.2])
def test_integral_action_removes_the_error_of_a_load_and_a_mismatch(direct, rate):
    d, cost = direct * np.eye(2), Cost(COST.state, COST.input, rate)
    controller = robust_lqg(system(d=d), cost, integral=True, scenarios=60, seed=0)
    outputs, _ = run(controller, system(0.98 * A, 1.2 * B, d=d), 600, [1, -2], load=[0.3, -0.1])
    assert_allclose(outputs[-1], [1, -2], atol=1e-6)


def test_a_measured_disturbance_is_fed_forward_and_gets_no_feedback():
    plant = system(c=C[:1])
    controller = robust_lqg(plant, Cost(input=0.01), disturbances=1, input_bounds=(-9, 9), seed=0)
    outputs, inputs = run(controller, plant, 100, [1], measured=2)
    assert_allclose(outputs[-1], 1, atol=1e-6)
    assert_array_equal(inputs[:, 1], 2)
    assert not controller.system.response(TURNS)[:, 1].any()


@pytest.mark.filterwarnings("ignore::koopset.control.ReviewWarning")
def test_an_offset_that_no_input_reaches_does_not_stop_the_design():
    plant = system(block_diag(A, 1), np.vstack([B, [0, 0]]), np.c_[C, [1, 0]])
    controller = robust_lqg(plant, COST, integral=True, scenarios=60, seed=0)
    assert_allclose(run(controller, system(), 600, [1, -2], load=0.3)[0][-1], [1, -2], atol=1e-4)


def test_a_drifting_load_in_the_log_is_rejected():
    random = np.random.default_rng(0)
    u, drift = random.standard_normal(300).repeat(10), 0.02 * random.standard_normal(3000).cumsum()
    y = lfilter([0, 0, 0, 0.1], [1, -0.9], u + drift) + 0.01 * random.standard_normal(3000)
    model = ks.fit(50 + y, 7 + u, order="auto", linear=True)
    assert model.lifting.observer.drifts
    controller, past, x = robust_lqg(model, Cost(input=0.01), integral=True, seed=0), [7] * 3, 0
    for _ in range(400):
        past.append(controller.step([50 + x], [51])[0])
        x = 0.9 * x + 0.12 * (past[-3] - 7 + 2)
    assert_allclose(x, 1, atol=1e-3)


def test_the_design_depends_on_neither_units_nor_basis_nor_threads():
    random, y, u = np.random.default_rng(0), np.array([1e4, 1e-3]), 1e-5
    mix = random.standard_normal((3, 3)) * [1e3, 1, 1e-3]
    other = system(
        np.linalg.solve(mix, A @ mix), np.linalg.solve(mix, B[:, :1]) / u, y[:, None] * C @ mix
    )
    cost, scaled = Cost(COST.state, 0.1), Cost(COST.state / y**2, 0.1 / u**2)
    one, two = (robust_lqg(system(b=B[:, :1]), cost, seed=0, threads=t) for t in (1, 2))
    assert_array_equal(one.system.a, two.system.a)
    response = robust_lqg(other, scaled, seed=0).system.response(TURNS) * y / u
    assert_allclose(response, one.system.response(TURNS), atol=0.1 * np.abs(response).max())


def test_each_system_of_a_list_keeps_its_own_outputs():
    mix = np.random.default_rng(0).standard_normal((3, 3))
    plants = [system(), system(np.linalg.solve(mix, A @ mix), np.linalg.solve(mix, B), 3 * C @ mix)]
    controller = robust_lqg(plants, COST, seed=0)
    first, second = (
        model.simulate(np.zeros((4, 2)), 9, np.ones((9, 2)), past_inputs=np.zeros((3, 2)))
        for model in controller.models
    )
    assert_allclose(second, 3 * first, atol=1e-6)
    for plant in plants:
        assert np.abs(run(controller, plant, 300, [0, 0], load=0.1)[0]).max() < 10
        controller.reset()


def test_the_set_is_that_of_sample_drift():
    controller = robust_lqg(
        system(), COST, validation=[ks.as_model(system(), outputs=True)], seed=4
    )
    assert_array_equal(controller.models.plants, ks.sample_drift(system(), 300, seed=4).plants)


def test_a_design_that_fails_its_review_warns():
    # An unstable pole beside a zero outside the circle leaves no controller any margin.
    plant = system(np.array([[1.7, -0.6], [1, 0]]), np.eye(2, 1), np.array([[1, -1.21]]))
    with pytest.warns(UserWarning, match="stabilises only"), pytest.warns(ReviewWarning):
        controller = robust_lqg(plant, Cost(input=1), scenarios=40, seed=0)
    assert "FAILED" in str(controller)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (system(np.diag([0.5, 1.2, 0]), B * [[1], [0], [1]]), {}, "do not reach.*eigenvalue 1.2"),
        (system(np.diag([0.5, 1.2, 0]), c=C * [1, 0, 1]), {}, "no output shows"),
        (system(0.5 * A, 0 * B), {}, "have no effect"),
        (system(), {"noise": 0}, "noise is 0"),
        (system(), {"load": [1, 2, 3]}, "load is"),
        (system(), {"integral": 0.1}, "integral"),
        (system(), {"disturbances": [0, 1]}, "disturbances"),
        ([system(), system(A[:2, :2], B[:2], C[:, :2])], {}, "must share"),
        (ks.KoopmanModel(A), {}, "no inputs"),
    ],
)
def test_bad_arguments_are_named(plant, options, message):
    with pytest.raises(ValueError, match=message):
        robust_lqg(plant, COST, **options)


@pytest.mark.core
def test_the_cost_of_a_loop_that_is_far_from_normal_is_accurate():
    random, size = np.random.default_rng(0), 16
    mix = np.linalg.qr(random.standard_normal((size, size)))[0] * np.geomspace(1, 2e3, size)
    turn, poles = (
        np.linalg.qr(random.standard_normal((size, size)))[0],
        np.linspace(0.9, 0.998, size),
    )
    basis = mix @ turn
    back = np.linalg.inv(basis)
    whole = np.block([[basis * poles @ back, np.eye(size)], [np.eye(size), np.zeros((size, size))]])
    nothing = np.zeros((1, 2 * size, 1)), np.zeros((1, 1, 2 * size)), np.zeros((1, 1))
    modal = solve_discrete_lyapunov(np.diag(poles), back @ back.T)
    found = native.loop_costs(size, whole[None], *nothing, False, 0)[0]
    assert_allclose(found, np.trace(basis @ modal @ basis.T), rtol=1e-4)
