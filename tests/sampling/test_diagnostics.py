import numpy as np
import pytest
from oracles import random_operator
from scipy.signal import lfilter

import koopset as ks
from koopset._sampling.diagnostics import by_quantity, measure_mixing

NOMINAL = random_operator(4, 0.9)


def autoregression(correlation, chains=8, draws=2000):
    noise = np.random.default_rng(0).normal(size=(3, chains, draws + 200))
    return lfilter([1], [1, -correlation], noise)[..., 200:]


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.8])
def test_mixing_matches_arviz_and_the_closed_form(correlation):
    arviz = pytest.importorskip("arviz")
    draws = autoregression(correlation)
    draws[1, 0] += 0.5
    r_hat, _, ess, lag_one = by_quantity(draws)
    np.testing.assert_allclose(r_hat, [arviz.rhat(x, method="z_scale") for x in draws], rtol=1e-9)
    np.testing.assert_allclose(ess, [arviz.ess(x, method="bulk") for x in draws], rtol=0.02)
    error = 4 / np.sqrt(draws[0].size)
    np.testing.assert_allclose(lag_one, correlation, atol=error)


def test_chains_are_compared_within_their_group():
    draws = autoregression(0)
    draws[:, 4:] += 3
    assert by_quantity(draws)[0].min() > 1.5
    assert by_quantity(draws, groups=2)[0].max() < 1.01


@pytest.mark.filterwarnings("error")
def test_a_good_run_is_quiet():
    run = ks.sample(NOMINAL, seed=0).diagnostics
    assert run.r_hat < 1.1 and run.ess > 500 and 0.7 < run.acceptance < 0.95
    assert "R-hat" in str(run) and not run.warnings


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"method": ks.PlainHMC()}, "CalibratedHMC's do"),
        ({"method": ks.PlainHMC(step_size=3.0)}, "lower step_size"),
        ({"method": ks.CalibratedHMC(max_leapfrog=1)}, "mix slowly"),
        (
            {"method": ks.CalibratedHMC(width=1), "distance": ks.Beta(400, 1600)},
            "lower CalibratedHMC's width",
        ),
        (
            {
                "constraints": ks.Constraint(
                    lambda k: np.sum((k - NOMINAL) ** 2), lambda k: 2 * (k - NOMINAL), upper=1e-3
                ),
                "n": 4,
            },
            "could not reach",
        ),
    ],
)
def test_a_bad_run_says_what_to_change(options, advice):
    with pytest.warns(ks.SamplingWarning) as caught:
        models = ks.sample(NOMINAL, seed=0, **options)
    assert any(advice in str(warning.message) for warning in caught)
    assert advice in str(models.diagnostics)
    assert caught[0].filename == __file__


def test_folded_r_hat_sees_a_chain_that_differs_only_in_spread():
    draws = autoregression(0.3)
    draws[:, 0] *= 4
    bulk, folded = by_quantity(draws)[:2]
    assert bulk.max() < 1.01 and folded.min() > 1.05
    points, chain = draws.reshape(3, -1).T, np.arange(8).repeat(2000)
    assert measure_mixing(points, np.zeros(3), chain, False)[1] == pytest.approx(folded.max(), 1e-4)
    arviz = pytest.importorskip("arviz")
    np.testing.assert_allclose(np.maximum(bulk, folded), [arviz.rhat(x) for x in draws], rtol=1e-6)


def test_the_ess_of_chains_that_hardly_move():
    arviz = pytest.importorskip("arviz")
    draws = autoregression(0.997, 4, 20_001)[:1].round(0)  # with ties, and an odd length
    np.testing.assert_allclose(by_quantity(draws)[2], arviz.ess(draws[0]), rtol=0.03)
