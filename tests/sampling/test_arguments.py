import numpy as np
import pytest
from oracles import random_operator
from scipy import stats

import koopset as ks

NOMINAL = random_operator(4, 0.9)


@pytest.mark.parametrize(
    ("nominal", "cause"),
    [
        (np.ones((2, 3)), "square"),
        (np.ones(4), "square"),
        (np.empty((0, 0)), "empty"),
        ([[1, np.nan], [0, 1]], r"NaN at index \(0, 1\)"),
        ([[1, np.inf], [0, 1]], "infinite"),
        ([[1, 1j], [0, 1]], "complex"),
        ([[1, 2], [3]], "ragged"),
        ("matrix", "real numbers"),
        (None, "real numbers"),
        (np.eye(1025), "limit of 1024"),
    ],
)
def test_bad_nominals(nominal, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ks.sample(nominal)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"n": 2.5}, "n must be an integer"),
        ({"n": 10**12}, "144,000.0 GB"),
        ({"radius": 0}, "radius"),
        ({"radius": 0.05, "distance": stats.uniform(0.1, 0.1)}, "no mass within"),
        ({"distance": 0.1}, "distance must be"),
        ({"distance": stats.beta}, "frozen"),
        ({"distance": stats.norm()}, "outside"),
        ({"kernel": ks.TrajectoryKernel()}, "kernel must be"),
        ({"kernel": ks.KoopmanKernel(5)}, "order is 5"),
        ({"kernel": ks.KoopmanKernel(horizon=1)}, "does not change"),
        ({"method": "plain"}, "method must be"),
        ({"free": np.zeros((4, 4), bool)}, "nothing may move"),
        ({"free": np.ones((3, 3), bool)}, r"shape \(4, 4\)"),
        ({"free": np.full((4, 4), 0.5)}, "boolean"),
        ({"chains": 0}, "chains"),
        ({"threads": -1}, "threads"),
        ({"seed": -1}, "seed"),
        ({"executor": 4}, "executor"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ks.sample(NOMINAL, **options)


def test_a_sum_that_is_lost_names_the_discount():
    with pytest.raises(ValueError, match="discount"):
        ks.sample(ks.systems.linear_systems()["saddle"], kernel=ks.KoopmanKernel(discount=0))


@pytest.mark.parametrize(("n", "chains"), [(1, None), (7, 3), (65, None), (101, 200)])
@pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")
def test_exactly_n_come_back(n, chains):
    models = ks.sample(NOMINAL, n, chains=chains, seed=0)
    assert models.operators.shape == (n, 4, 4) and models.chain.shape == (n,)
    np.testing.assert_allclose(models.kernel.distance(models.operators, NOMINAL), models.distances)


@pytest.mark.parametrize("free", [np.tri(4, dtype=bool), np.outer([1, 0, 1, 1], [1, 1, 0, 1]) > 0])
@pytest.mark.parametrize("method", [None, ks.CalibratedHMC("gramian"), ks.PlainHMC()])
@pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")
def test_only_free_entries_move(free, method):
    models = ks.sample(NOMINAL, 100, free=free, method=method, seed=0)
    assert ((models.operators != NOMINAL) == free).all()


@pytest.mark.parametrize(
    "settings", [{"readout": [[1, 0, 0, 0]]}, {"order": 4}, {"horizon": np.inf}]
)
def test_other_kernels(settings):
    models = ks.sample(NOMINAL, 200, kernel=ks.KoopmanKernel(**settings), seed=0)
    assert models.diagnostics.ks < 0.05
    assert models.kernel.discount == 0


def test_progress(capsys):
    seen = []
    ks.sample(NOMINAL, 50, progress=lambda done, total: seen.append((done, total)))
    assert seen[-1] == (50, 50) and not capsys.readouterr().err
    ks.sample(NOMINAL, 50, progress=True)
    assert "50/50" in capsys.readouterr().err
