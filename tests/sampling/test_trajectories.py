import numpy as np
import pytest
from scipy import stats

import koopset as ks

RUN = ks.systems.Duffing().simulate([1.5, 0.5], 200)


def roughness(x):
    """White noise has 1.7."""
    return np.linalg.norm(np.diff(x, 2, axis=-2)) / np.linalg.norm(np.diff(x, axis=-2))


@pytest.mark.parametrize("feature", ["linear", "polynomial", "gaussian"])
def test_draws_are_smooth_and_follow_their_law(feature):
    kernel = ks.TrajectoryKernel(feature=feature)
    runs = ks.sample_trajectories(RUN, 500, kernel=kernel, seed=0)
    assert runs.trajectories.shape == (500, 201, 2)
    np.testing.assert_allclose(kernel.distance(runs.trajectories, RUN), runs.distances)
    assert stats.kstest(runs.distances, stats.beta(1, 5).cdf).statistic < 0.05
    assert roughness(runs.trajectories - RUN) < 0.15


@pytest.mark.parametrize("method", [None, ks.PlainHMC()])
@pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")
def test_a_bundle_with_held_starts_and_a_constraint(method):
    bundle = ks.systems.Duffing().simulate(ks.systems.grid(2, 1), 60)
    free = np.ones(bundle.shape, dtype=bool)
    free[:, 0] = False
    mean = ks.Constraint(np.mean, lambda x: np.full(x.shape, 1 / x.size), upper=bundle.mean())
    runs = ks.sample_trajectories(bundle, 40, free=free, constraints=mean, method=method, seed=0)
    assert ((runs.trajectories != bundle) == free).all()
    assert runs.trajectories.mean(axis=(1, 2, 3)).max() <= bundle.mean()
    assert roughness(runs.trajectories - bundle) < 0.5


@pytest.mark.parametrize(
    ("x0", "options", "cause"),
    [
        (RUN.T, {}, "transposed"),
        (np.ones((50, 2)), {}, "order"),
        (RUN, {"kernel": ks.KoopmanKernel()}, "TrajectoryKernel"),
        (RUN, {"constraints": ks.SpectralRadius(0, 1)}, "no spectral radius"),
    ],
)
def test_bad_arguments(x0, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ks.sample_trajectories(x0, 10, **options)
