from fractions import Fraction
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose

import koopset as ks
from koopset.control import Cost, scenario_count, sequence_costs, stability


def test_stability_of_scalar_models(set_of):
    a, b = np.array([1.2, 1.6, 0.5, 1.2]), np.array([1, 1, 4, 0.5])
    models = set_of(ks.KoopmanModel([[1.2]], [1]), a[:, None, None], b[:, None, None])
    result = stability(models, 0.5)
    assert_allclose(result.radii, [0.7, 1.1, 1.5, 0.95])
    assert (result.share, result.worst) == (0.5, 2)
    assert len(models[result.stable]) == 2


@pytest.mark.parametrize(
    ("observables", "gain"),
    [
        (ks.Polynomial(1), [2.0, 3]),
        (ks.Polynomial(1), [2.0, 3, 7]),
        (ks.Monomials([(0, 0), (0, 1), (1, 0)]), [2.0, 3]),
    ],
)
def test_a_constant_observable_does_not_count_against_a_gain(observables, gain):
    a, b = np.array([[1.05, 0.1], [0, 1]]), np.array([[0], [0.1]])
    inputs = np.random.default_rng(0).standard_normal((40, 1))
    states = ks.KoopmanModel(a, b).simulate([1, -1], 40, inputs)
    result = stability(ks.edmd(states, observables, inputs=inputs), gain)
    assert result.share == 1
    assert_allclose(result.radii, np.abs(np.linalg.eigvals(a - b @ [[2, 3]])).max())


def test_a_state_that_stays_put_does_count():
    assert stability(ks.KoopmanModel(np.diag([0.5, 1]), [1, 0]), [0.1, 0.1]).share == 0


def test_sequence_costs_match_a_plain_loop(linear_set):
    inputs = np.random.default_rng(0).standard_normal((6, 2))
    reference = np.array([[9.0, 9, 9], [1, 0, 0], [0, 1, 0]])
    expected = np.zeros(8)
    for k in range(8):
        x, before = np.ones(3), np.array([0.5, 0])
        for t, u in enumerate(inputs):
            x = linear_set.operators[k] @ x + linear_set.input_matrices[k] @ u
            weight = [7, 7, 7] if t == 5 else [1, 2, 0]
            expected[k] += weight @ (x - reference[min(t + 1, 2)]) ** 2
            expected[k] += 0.1 * u @ u + 0.3 * (u - before) @ (u - before)
            before = u
    cost = Cost([1, 2, 0], 0.1, 0.3, terminal=7)
    costs = sequence_costs(linear_set, np.ones(3), inputs, cost, reference, [0.5, 0])
    assert_allclose(costs, expected)


def test_relifted_costs_follow_the_relifted_forecast(duffing_set):
    runs = duffing_set.simulate([0.5, 0], 20, np.ones(20))
    costs = sequence_costs(duffing_set, [0.5, 0], np.ones(20), Cost(), relift=True)
    assert_allclose(costs, np.square(runs[:, 1:]).sum(axis=(1, 2)))


def test_a_diverged_model_costs_infinity(set_of):
    models = set_of(ks.KoopmanModel([[0.5]], [1]), [[[0.5]], [[9]]], np.ones((2, 1, 1)))
    assert_allclose(sequence_costs(models, 1, np.zeros(400), Cost()), [1 / 3, np.inf])


@pytest.mark.parametrize(
    ("violation", "confidence", "variables"), [(0.05, 0.99, 1), (0.1, 0.999, 21), (0.9, 0.01, 2)]
)
def test_scenario_count_is_the_least_that_meets_the_bound(violation, confidence, variables):
    def risk(n):
        share = Fraction(violation)
        return sum(comb(n, i) * share**i * (1 - share) ** (n - i) for i in range(variables))

    n = scenario_count(violation, confidence, variables)
    assert risk(n) <= 1 - confidence < risk(n - 1)


def test_bad_arguments_of_the_analyses_are_named(linear_set):
    with pytest.raises(ValueError, match=r"gain has shape \(3, 2\)"):
        stability(linear_set, np.zeros((3, 2)))
    with pytest.raises(ValueError, match="inputs has shape"):
        sequence_costs(linear_set, np.ones(3), np.empty((0, 2)), Cost())
    with pytest.raises(ValueError, match="violation must lie"):
        scenario_count(0, 0.9, 3)
    with pytest.raises(ValueError, match="confidence must lie"):
        scenario_count(0.1, 1, 3)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_sequence_costs_agree_with_a_plan_that_has_past_inputs(feedthrough):
    u = np.random.default_rng(0).standard_normal(100)
    y = np.convolve(u, 0.8 ** np.arange(100) * np.cos(np.arange(100)))[:100]
    model = ks.edmd(y, ks.Delays(1, inputs=2), inputs=u, feedthrough=feedthrough)
    cost, start = Cost(input=0.1, rate=0.2), {"previous": [0.7], "past_inputs": [[0.3], [0.7]]}
    plan = ks.control.MPC(model, 6, cost).plan(y[:2], [1.0], **start)
    assert_allclose(sequence_costs(model, y[:2], plan.inputs, cost, [1.0], **start), plan.cost)


def test_a_labelled_gain_acts_on_the_states_that_it_names():
    model = ks.KoopmanModel(np.diag([0.2, 1.5]), [0, 1], state_names=("a", "b"))
    assert_allclose(stability(model, {"b": 1}).radii, 0.5)
