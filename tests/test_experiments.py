"""The paper's two experiments."""

import numpy as np
import pytest

import koopset as ks


def both_basins(models):
    ends = ks.systems.Duffing.basins(models)
    return (((ends == 1).mean(axis=1) >= 0.05) & ((ends == -1).mean(axis=1) >= 0.05)).mean()


def test_duffing_keeps_its_basins_under_the_koopman_kernels_only(duffing):
    default = ks.sample(duffing, 2000, seed=0)
    assert both_basins(default) >= 0.9
    assert np.median(np.linalg.norm(default.operators - duffing.operator, axis=(1, 2))) >= 0.2
    assert both_basins(ks.sample(duffing, 500, kernel=ks.KoopmanKernel(), seed=0)) >= 0.65
    assert both_basins(ks.sample(duffing, 500, kernel=ks.TraceKernel(), seed=0)) < 0.25


@pytest.mark.parametrize("name", ["center 1", "center 2"])
@pytest.mark.parametrize(("method", "ratio"), [(ks.PlainHMC(), 0.5), (None, 0.1)])
@pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")
def test_centers_stay_centers(name, method, ratio):
    def spread(kernel):
        nominal = ks.systems.linear_systems()[name]
        models = ks.sample(nominal, kernel=kernel, method=method, chains=50, seed=0)
        return np.linalg.slogdet(models.operators)[1].std()

    assert spread(ks.KoopmanKernel()) <= ratio * spread(ks.TraceKernel())
