"""A band says that it is calibrated only where it is, and the options reach the sampler."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import io

import koopset as ks


@pytest.fixture(scope="module")
def cubic(forced):
    x, u = forced
    model = ks.edmd(x[:1000], ks.Polynomial(3), inputs=u[:1000])
    return ks.calibrate(model, x[1000:], u[1000:], steps=10, n=300, seed=0)


def forecast(models, forced, steps=10, **options):
    return models.predict(forced[0][500], steps, forced[1][500 : 500 + steps], **options)


@pytest.mark.parametrize(
    ("pick", "options", "cause"),
    [
        (slice(None), {"steps": 11}, "up to 10 steps"),
        (slice(None), {"relift": False}, "relift=True"),
        (slice(None), {"level": 0.995}, "level of 0.99 at most"),
        (slice(4), {}, "4 models"),
        ("near", {}, "150 models"),
    ],
)
def test_a_use_beyond_the_calibration_is_not_vouched_for(cubic, forced, pick, options, cause):
    models = cubic.within(np.median(cubic.distances)) if pick == "near" else cubic[pick]
    with pytest.warns(UserWarning, match=cause):
        band = forecast(models, forced, **options)
    assert not band.calibrated and "not calibrated" in repr(band)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pick", [slice(None), slice(100), slice(None, None, 3)])
def test_a_fair_subset_gives_nearly_the_same_band(cubic, forced, pick):
    whole, part = forecast(cubic, forced), forecast(cubic[pick], forced, 6)
    assert part.calibrated
    np.testing.assert_allclose(part.upper - part.lower, (whole.upper - whole.lower)[:7], rtol=0.1)


@pytest.mark.filterwarnings("error")
def test_either_kind_of_forecast_can_be_calibrated(cubic, forced):
    x, u = forced[0][1000:], forced[1][1000:]
    linear = ks.calibrate(cubic.model, x, u, steps=10, n=20, seed=0, relift=False)
    band = forecast(linear, forced, relift=False)
    run = cubic.model.simulate(forced[0][500], 10, forced[1][500:510], relift=False)
    assert band.calibrated and np.allclose(band.median, run)
    plain = ks.calibrate(ks.edmd(x, inputs=u), x, u, steps=10, n=20, seed=0)
    assert forecast(plain, forced, relift=False).calibrated  # where it is the same forecast


def test_overlapping_forecasts_do_not_count_but_separate_runs_do(cubic, forced):
    x, u = forced[0][1000:1132], forced[1][1000:1132]
    with pytest.warns(UserWarning, match="holds 2 forecasts of 10 steps"):
        short = ks.calibrate(cubic.model, x[:30], u[:30], steps=10, n=20, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert forecast(short, forced, 2).calibrated
        runs = x.reshape(12, 11, 2), u.reshape(12, 11, 1)
        assert forecast(ks.calibrate(cubic.model, *runs, steps=10, n=20, seed=0), forced).calibrated


def test_a_model_that_always_diverges_is_refused():
    with pytest.raises(ValueError, match="diverges within 50 steps"):
        ks.calibrate(ks.KoopmanModel([[5.0]]), np.cos(np.arange(900)), steps=50)


def test_constraints_from_a_generator_hold(forced):
    x, u = forced
    model = ks.edmd(x[:1000], inputs=u[:1000])
    limit = np.abs(np.linalg.eigvals(model.operator)).max() + 1e-4
    bounds = (ks.SpectralRadius(upper=upper) for upper in [limit])
    models = ks.calibrate(model, x[1000:], u[1000:], steps=3, n=64, seed=0, constraints=bounds)
    assert limit - 1e-3 < np.abs(np.linalg.eigvals(models.operators)).max() <= limit + 1e-9


def test_the_calibration_is_saved(cubic, forced, tmp_path):
    cubic.save(tmp_path / "set.npz")
    for path in (False, True):
        bands = [forecast(s, forced, path=path) for s in (cubic, ks.load(tmp_path / "set.npz"))]
        np.testing.assert_array_equal(bands[0].upper, bands[1].upper)
    cubic.save(tmp_path / "set.mat")
    saved = io.loadmat(tmp_path / "set.mat", simplify_cells=True)["calibration"]
    np.testing.assert_array_equal(saved["errors"]["share"], cubic.calibration.errors.share)
    for name, damage in (("scores.path", np.ones((2, 2))), ("errors.share", np.full(2, 1.5))):
        arrays = dict(np.load(tmp_path / "set.npz")) | {f"calibration.{name}": damage}
        np.savez(tmp_path / "damaged.npz", **arrays)
        with pytest.raises(ValueError, match="damaged"):
            ks.load(tmp_path / "damaged.npz")


def test_a_version_1_calibration_has_limits_too():
    models = ks.load(Path(__file__).parents[1] / "data" / "set_v1.npz")
    x0, u = np.zeros((2, 2)), np.zeros(5)
    assert models.predict(x0, 4, u[:4]).calibrated
    for subset, steps, path in ((models, 5, False), (models[:4], 4, False), (models, 4, True)):
        with pytest.warns(UserWarning, match="not assured"):
            assert not subset.predict(x0, steps, u[:steps], path=path).calibrated


def test_an_executor_draws_the_same_set(forced):
    distributed = pytest.importorskip("distributed")
    x, u = forced
    model, tasks = ks.edmd(x[:1000], inputs=u[:1000]), []

    def upper(**options):
        models = ks.calibrate(model, x[1000:], u[1000:], steps=3, n=40, seed=0, **options)
        return forecast(models, forced, 3).upper

    class Counting(ThreadPoolExecutor):
        def submit(self, *task):
            tasks.append(task)
            return super().submit(*task)

    with Counting(2) as pool:
        np.testing.assert_array_equal(upper(executor=pool), upper(threads=1))
    assert tasks
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        np.testing.assert_array_equal(upper(executor=client.get_executor()), upper(threads=2))
