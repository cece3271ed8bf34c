from dataclasses import replace

import numpy as np
import pytest
from lqr import noisy_log
from numpy.testing import assert_allclose, assert_array_equal
from plants import HELD_OUT, TUNING
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import lfilter
from scipy.stats import binom

import koopset as ks
from koopset._core import native
from koopset._models.linearisation import linearise
from koopset.control import Cost, robust_lqr, stability

A = np.array([[1.05, 0.2, 0], [-0.1, 0.9, 0.2], [0, 0.1, 1.0]])
B = np.array([[0.05, 0], [0.3, 0.1], [0, 0.4]])
MODEL = ks.KoopmanModel(A, B)
COST = Cost(state=[1, 0, 2], input=[0.1, 0.5])


def riccati(a, b, q, r):
    p = solve_discrete_are(a, b, q, r)
    return np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a)


def unstable_share(plants, gain):
    loops = [plant.operator - plant.input_matrix @ gain for plant in plants]
    return np.mean(np.abs(np.linalg.eigvals(loops)).max(axis=1) >= 1)


@pytest.mark.core
@pytest.mark.parametrize(
    ("size", "inputs", "sensors"), [(1, 1, 1), (3, 2, 1), (10, 1, 10), (19, 3, 4)]
)
def test_costs_match_scipy_and_gradients_match_finite_differences(size, inputs, sensors):
    random = np.random.default_rng(size)
    whole = random.standard_normal((4, size + 3, size + 2)) * 0.4 / np.sqrt(size)
    whole[3, 0, 0] = 9
    entry = random.standard_normal((4, size + 3, inputs)) / np.sqrt(size)
    reading = random.standard_normal((1, sensors, size + 2))
    whole[:3, 0, 0] /= 2
    gain = 0.03 * random.standard_normal((inputs, sensors))

    def evaluate(gain):
        return native.loop_costs(size, whole, entry, reading, gain, True, 2)

    costs, gradients = evaluate(gain)
    for cost, loop in zip(costs[:3], whole + entry @ gain @ reading, strict=False):
        (a, b), (c, d) = (np.hsplit(rows, [size]) for rows in np.vsplit(loop, [size]))
        covariance = solve_discrete_lyapunov(a, b @ b.T)
        assert_allclose(cost, np.trace(c @ covariance @ c.T + d @ d.T), rtol=1e-10)
    assert costs[3] == np.inf
    assert not gradients[3].any()
    for k, step in enumerate(1e-6 * np.eye(gain.size).reshape(-1, *gain.shape)):
        slope = (evaluate(gain + step)[0][:3] - evaluate(gain - step)[0][:3]) / 2e-6
        assert_allclose(gradients[:3, k], slope, atol=1e-7 * costs[:3].max())


def test_without_spread_the_gain_solves_the_riccati_equation(set_of):
    q, r = np.diag(COST.state), np.diag(COST.input)
    copies = set_of(MODEL, [A] * 5, [B] * 5)
    for result in (
        robust_lqr(copies, COST),
        robust_lqr([MODEL], COST),
        robust_lqr(MODEL, COST, spread=0),
    ):
        assert_allclose(result.gain, riccati(A, B, q, r), rtol=1e-9)
        assert_allclose(result.nominal_gain, result.gain, rtol=1e-9)
    other = robust_lqr(set_of(MODEL, [0.9 * A], [2 * B]), COST)
    assert_allclose(other.gain, riccati(0.9 * A, 2 * B, q, r), rtol=1e-9)


def test_the_search_finds_the_riccati_gain_of_plants_far_from_the_nominal(set_of):
    near_copies = set_of(MODEL, [1.1 * A, (1.1 + 1e-9) * A], [0.5 * B] * 2)
    expected = riccati(1.1 * A, 0.5 * B, np.diag(COST.state), np.diag(COST.input))
    assert_allclose(robust_lqr(near_copies, COST).gain, expected, atol=0.02)


def test_a_rate_weight_gives_the_riccati_gain_on_the_previous_input():
    result = robust_lqr([MODEL], replace(COST, rate=3))
    a, b = np.block([[A, B], [np.zeros((2, 3)), np.eye(2)]]), np.vstack([B, np.eye(2)])
    # With the change of the input as the input, u = previous + change.
    q, r = np.diag([*COST.state, *COST.input]), np.diag(COST.input)
    cross = np.vstack([np.zeros((3, 2)), r])
    p = solve_discrete_are(a, b, q, r + 3 * np.eye(2), s=cross)
    gain = np.linalg.solve(r + 3 * np.eye(2) + b.T @ p @ b, b.T @ p @ a + cross.T)
    assert_allclose(result.gain, gain[:, :3], rtol=1e-8)
    assert_allclose(result.previous_gain, gain[:, 3:] - np.eye(2), rtol=1e-8)


def test_a_measured_disturbance_gets_no_gain_and_is_fed_forward():
    result = robust_lqr([MODEL], Cost(state=[1, 0, 0], input=0.1), disturbances=0)
    assert not result.gain[0].any()
    assert_allclose(result.gain[1:], riccati(A, B[:, 1:], np.diag([1, 0, 0]), [[0.1]]), rtol=1e-8)
    x = np.zeros(3)
    for _ in range(200):
        x = A @ x + B @ result.step(x, [2, 0, 0], forecast=[3])
    assert_allclose(x[0], 2)


@pytest.mark.filterwarnings("ignore::koopset.control.ReviewWarning")
def test_a_gain_on_a_hidden_state_is_scored_with_its_estimator_in_the_loop():
    family = TUNING[1]
    seen, inputs, _ = noisy_log(family, np.random.default_rng(0), 0.2)
    model = ks.fit(seen[:, 2], inputs, order=6, linear=True)
    result = robust_lqr(model, Cost(input=family.effort), spread=0.3, scenarios=60, seed=0)
    loops = linearise(model, result.validation.plants).closed(result.system)
    assert result.nominal.share < result.robust.share < 1
    assert result.robust.share == np.mean(loops.radius() < 1)


def test_free_inputs_give_a_deadbeat_gain():
    assert_allclose(robust_lqr([ks.KoopmanModel([[1.5]], [2])], Cost()).gain, [[0.75]])
    twins = robust_lqr([ks.KoopmanModel([[1.5]], [[1, 1]])], Cost())
    assert_allclose(twins.gain, [[0.75], [0.75]], rtol=1e-3)


@pytest.mark.parametrize("family", [HELD_OUT[k] for k in (1, 2, 4, 7, 11)], ids=lambda f: f.name)
def test_it_stabilises_real_plants_that_lqr_does_not(family):
    random = np.random.default_rng(0)
    family = family.in_units(random, decades=4)
    result, plants = robust_lqr(family.nominal, family.cost, seed=0), family.draw(300, random)
    assert unstable_share(plants, result.gain) < unstable_share(plants, result.nominal_gain) / 3
    assert result.robust.nominal_cost < 1.5


@pytest.mark.parametrize("fitted", [False, True])
def test_the_design_does_not_depend_on_units(fitted):
    gains = []
    for decades in (0, 5):
        family = TUNING[3].in_units(np.random.default_rng(1), decades)
        states, inputs = family.log(family.nominal, np.random.default_rng(0))
        model = ks.edmd(states, inputs=inputs) if fitted else family.nominal
        gain = robust_lqr(model, family.cost, scenarios=50, seed=0).gain
        gains.append(gain * family.units[:-1] / family.units[-1])
    assert_allclose(*gains, atol=0.01 * np.abs(gains[0]).max())


def test_one_seed_gives_one_gain_on_any_threads():
    family = TUNING[6]
    one, two = (robust_lqr(family.nominal, family.cost, seed=3, threads=t) for t in (1, 2))
    assert_array_equal(one.gain, two.gain)


def test_hopeless_scenarios_do_not_wreck_the_design(set_of, linear_set):
    hopeless = set_of(
        linear_set.model,
        [*linear_set.operators, 2 * np.eye(3), 1e6 * A],
        [*linear_set.input_matrices, 0 * B, B],
    )
    result, clean = robust_lqr(hopeless, COST), robust_lqr(linear_set, COST)
    assert result.robust.share == 0.8
    assert_allclose(result.gain, clean.gain, atol=0.02)


def test_a_plant_that_every_start_leaves_unstable_is_brought_back():
    # Only gains from 0.9 / 0.4 to 2.9 / 1.1 hold all three, and LQR's is about 1.5.
    models = [ks.KoopmanModel([[1.9]], [b]) for b in (1, 0.4, 1.1)]
    result = robust_lqr(models, Cost(input=1))
    assert result.nominal.share < 1
    assert result.robust.share == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_draws_that_agree_on_a_gain_do_not_outvote_the_model():
    a = [
        [-1.7, -1.3, -1.4, -0.4],
        [-2.3, -0.2, -1, 0.9],
        [1, 1.4, 0.8, -0.1],
        [0.9, 1.5, -0.7, 0.6],
    ]
    model = ks.KoopmanModel(a, [0, 1.4, -0.8, -0.3])
    gain = robust_lqr(model, Cost(input=1), scenarios=30, validation=[model], seed=0).gain
    assert unstable_share([model], gain) == 0


def test_the_printed_figures_are_those_of_fresh_models():
    family = TUNING[1]
    result = robust_lqr(family.nominal, family.cost, initial=1, seed=0)
    fresh, design = result.validation, result.models
    assert not np.isin(fresh.operators[:, 0, 0], design.operators[:, 0, 0]).any()
    q, r = np.diag(family.cost.state), np.diag(family.cost.input)
    least = np.trace(solve_discrete_are(result.model.operator, result.model.input_matrix, q, r))
    for score, gain in ((result.robust, result.gain), (result.nominal, result.nominal_gain)):
        stable = stability(fresh, gain).stable
        assert score.share == stable.mean()
        assert_allclose(binom.sf(stable.sum() - 1, len(fresh), score.bound), 0.05)
        costs = np.full(len(fresh), np.inf)
        loops = (fresh.operators - fresh.input_matrices @ gain)[stable]
        costs[stable] = [
            np.trace(solve_discrete_lyapunov(a.T, q + gain.T @ r @ gain)) for a in loops
        ]
        assert_allclose(score.cost, np.median(costs) / least, rtol=1e-4)
        assert f"{score.share:.1%}" in str(result)


def test_a_given_set_is_judged_on_other_draws_where_there_are_any(linear_set):
    large = ks.sample(MODEL, 600, radius=0.1, seed=0)
    result = robust_lqr(large, COST)
    assert len(result.models) == 450
    assert len(result.validation) > 100
    assert not set(result.models.chain) & set(result.validation.chain)

    small = robust_lqr(large[:100], COST, seed=0)
    assert len(small.models) == 100
    assert_allclose(*(np.median(s.distances) for s in (small.validation, small.models)), rtol=0.25)

    alone = robust_lqr(linear_set, COST)
    assert (alone.validation, alone.robust.bound) == (None, None)
    assert "no bound" in str(alone)


def test_the_drawn_set_is_a_set_like_any_other(tmp_path):
    models = robust_lqr(MODEL, COST, scenarios=20, seed=0).models
    points = np.tile(np.eye(5), (20, 1, 1))
    points[:, :3] = np.concatenate([models.operators, models.input_matrices], axis=2)
    nominal = np.vstack([np.hstack([A, B]), np.eye(2, 5, 3)])
    assert_allclose(models.kernel.distance(points, nominal), models.distances, rtol=1e-6)
    models.save(tmp_path / "set.npz")
    assert_array_equal(ks.load(tmp_path / "set.npz").operators, models.operators)


def test_initial_steers_the_compromise_in_any_of_its_forms(linear_set):
    def gain(initial):
        return robust_lqr(linear_set, COST, initial=initial).gain

    assert_allclose(gain(2), gain(np.eye(3)), atol=1e-6)
    assert_allclose(gain([1, 0, 0]), gain(np.diag([1, 0, 0])))
    assert np.abs(gain([1, 0, 0]) - gain([0, 0, 1])).max() > 0.02


def test_a_covariance_of_the_state_takes_the_other_observables_along():
    u = np.random.default_rng(0).standard_normal(400)
    model = ks.edmd(lfilter([0, 1], [1, -1.5, 0.7], u), ks.Delays(1, constant=False), inputs=u)
    moments = (root := model.statistics.initial[:2]) @ root.T
    models, along = ks.sample_drift(model, 30, seed=0), moments[0] / moments[0, 0]
    short, whole, alone = (
        robust_lqr(models, Cost(input=1), initial=initial).gain
        for initial in (1, np.outer(along, along), [1, 0])
    )
    assert_allclose(short, whole, atol=1e-6)
    assert np.abs(short - alone).max() > 1e-4


def test_a_cost_that_cannot_be_met_is_refused():
    with pytest.raises(ValueError, match="no weight on any state"):
        robust_lqr(MODEL, Cost(state=0, input=1))
    with pytest.raises(ValueError, match="no steady input moves"):
        robust_lqr(ks.KoopmanModel(np.diag([0.5, 0.9]), [0, 1]), Cost([1, 0], 1), integral=True)
    with pytest.raises(TypeError, match="validation must be a set"):
        robust_lqr(MODEL, COST, validation=MODEL)


ROTATION = 1.01 * np.array([[0.8, 0.6], [-0.6, 0.8]])


@pytest.mark.parametrize(
    ("a", "b", "state", "message"),
    [
        (np.diag([0.5, 1.2]), [1, 0], 1, "do not reach the mode with eigenvalue 1.2, mostly in x1"),
        (np.diag([1, 0.5]), [0, 1e-8], 1, "cannot be stabilised.*eigenvalue 1, mostly in x0"),
        (1.1 * np.eye(2), [1, 1], 1, "cannot be stabilised.*eigenvalue 1.1,"),
        (block_diag(0.5, ROTATION), [1, 0, 0], 1, r"0.808 ± 0.606j \(size 1.01\)"),
        ([[1, 0.1], [0, 0.9]], [0, 1], [0, 1], "cost does not see.*eigenvalue 1, mostly in x0"),
    ],
)
def test_an_impossible_plant_is_an_error_that_names_the_mode(a, b, state, message):
    with pytest.raises(ValueError, match=message):
        robust_lqr(ks.KoopmanModel(a, b), Cost(state=state, input=1))


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (MODEL, {"initial": np.ones(4)}, r"initial has shape \(4,\)"),
        (MODEL, {"initial": -1}, "initial is no covariance"),
        (MODEL, {"initial": 0}, "initial excites nothing"),
        (MODEL, {"spread": -1}, "spread"),
        (MODEL, {"integral": 0.1}, "integral"),
        (MODEL, {"validation": [ks.KoopmanModel([[1]], [1])]}, "validation holds"),
        ([MODEL], {"spread": 0.1}, "spread sizes the set about one model"),
        ([MODEL], {"scenarios": 2}, "scenarios is 2"),
        (ks.KoopmanModel(A), {}, "no inputs"),
    ],
)
def test_bad_arguments_are_named(models, options, message):
    with pytest.raises(ValueError, match=message):
        robust_lqr(models, COST, **options)


def test_a_poor_design_warns():
    with pytest.warns(UserWarning, match="stabilises only 33%"):
        robust_lqr([ks.KoopmanModel([[3]], [b]) for b in (1, 0.1, -1)], Cost(input=1))


@pytest.mark.filterwarnings("error")
def test_a_plant_in_mixed_coordinates_gets_a_gain_that_survives():
    family, random = TUNING[4], np.random.default_rng(0)
    a, b = family.nominal.operator, family.nominal.input_matrix
    mix = random.standard_normal(a.shape)
    back = np.linalg.inv(mix)
    cost = replace(family.cost, state=back.T @ np.diag(family.cost.state) @ back)
    gain = robust_lqr(ks.KoopmanModel(mix @ a @ back, mix @ b), cost, seed=0).gain @ mix
    assert unstable_share(family.draw(200, random), gain) < 0.02
    q, r = np.diag(family.cost.state), np.diag(family.cost.input)
    paid = solve_discrete_lyapunov((a - b @ gain).T, q + gain.T @ r @ gain)
    assert np.trace(paid) < 2 * np.trace(solve_discrete_are(a, b, q, r))


def test_a_large_set_of_large_models_is_designed_on_in_part_with_a_warning():
    model = ks.KoopmanModel(np.diag(np.linspace(0.1, 0.5, 101)), np.ones(101))
    with pytest.warns(UserWarning, match="100 models of size 101 can take minutes"):
        result = robust_lqr([model] * 400, Cost(input=1))
    assert (len(result.models), len(result.validation)) == (100, 300)
