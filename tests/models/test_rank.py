import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import koopset as ks

POLES = np.array([0.99 * np.exp(0.2j), 0.97 * np.exp(0.7j)])


def field(channels, snapshots, noise=0.0):
    random = np.random.default_rng(0)
    modes = random.normal(size=(2, channels)) + 1j * random.normal(size=(2, channels))
    clean = (POLES ** np.arange(snapshots)[:, None] @ modes).real
    return clean + random.normal(0, noise, clean.shape)


@pytest.mark.parametrize("shape", [(3000, 40), (30, 200)])
@pytest.mark.parametrize(("observables", "offset"), [(None, 0), (ks.Delays(1), 300)])
def test_a_field_is_forecast_whole(shape, observables, offset):
    x = field(*shape) + offset
    model = ks.edmd(x[:-5], observables, rank=4)
    assert model.n_states == shape[0] and len(model.operator) < 10
    assert_allclose(model.simulate(x[-6 - model.delays : -5], 5), x[-6:], atol=1e-7)
    assert_allclose(model.lift(x) @ model.output_matrix.T + model.output_offset, x[model.delays :])


@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_automatic_rank_stops_at_the_noise(noise):
    values = np.linalg.eigvals(ks.edmd(field(2000, 80, noise), rank="auto").operator)
    assert_allclose(np.sort(values), np.sort([*POLES, *POLES.conj()]), atol=2e-3)


def test_the_fit_needs_less_memory_than_the_data():
    x = np.ascontiguousarray(field(40_000, 300))
    tracemalloc.start()
    ks.edmd(x, rank=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes


def test_a_set_is_drawn_at_the_rank_and_saved(tmp_path):
    x = field(1500, 40, 0.01)
    models = ks.sample(ks.edmd(x, rank=4), 8, seed=0)
    models.save(tmp_path / "set.npz")
    runs = ks.load(tmp_path / "set.npz").simulate(x[0], 3)
    assert models.operators.shape == (8, 4, 4) and runs.shape == (8, 4, 1500)
    assert_allclose(runs[2], models[2].simulate(x[0], 3))


def test_too_high_a_rank():
    with pytest.raises(ValueError, match="only 20 snapshots"):
        ks.edmd(field(100, 20), rank=30)
    with pytest.warns(UserWarning, match="only 4 directions"):
        assert len(ks.edmd(field(100, 20), rank=10).operator) == 4
