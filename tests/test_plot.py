import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy.linalg import logm

import koopset as ks


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def models():
    return ks.sample(ks.systems.linear_systems()["nodal sink"], 60, seed=0)


def test_trace_determinant_shows_the_real_logarithms(models, ax):
    logs = [log for log in map(logm, models.operators) if np.abs(log.imag).max() < 1e-9]
    assert ks.plot.trace_determinant(models, ax) is ax
    expected = [(np.trace(log).real, np.linalg.det(log).real) for log in logs]
    np.testing.assert_allclose(np.asarray(ax.collections[-1].get_offsets()), expected, rtol=1e-7)
    assert f"({60 - len(logs)} have no real log)" in ax.get_legend().get_texts()[0].get_text()


def test_eigenvalues_and_distances(models, ax):
    assert len(ks.plot.eigenvalues(models, ax).collections[0].get_offsets()) == 120
    sampled = ks.plot.distances(models).lines[1].get_xdata()[1:]
    np.testing.assert_array_equal(sampled, np.sort(models.distances))


def test_a_fan_shows_the_chosen_state(models, ax):
    band = models.predict([1, 1], 9)
    ks.plot.fan(band, ax, state="x1", measured=np.ones((30, 2)))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), band.median[:, 1])
    assert len(ax.lines[1].get_ydata()) == 10
    with pytest.raises(ValueError, match="state"):
        ks.plot.fan(band, ax, state=2)


def test_a_portrait_is_coloured_by_basin(duffing, ax):
    ks.plot.phase_portrait(duffing, ax, starts=[[-1.1, 0], [1.1, 0], [-0.9, 0], [50, 50]])
    left, right, left_too, lost = map(to_hex, ax.collections[0].get_colors())
    assert left == left_too and len({left, right, lost}) == 3
