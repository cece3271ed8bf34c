import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import signal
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


@pytest.mark.parametrize("feedthrough", [False, True])
def test_responses_are_those_of_the_difference_equation(feedthrough):
    u = np.random.default_rng(0).normal(size=(300, 2))
    zeros, poles = [0.4 * feedthrough, 0.5, -0.3], [1, -1.5, 0.7]
    y = signal.lfilter(zeros, poles, u[:, 1]) + signal.lfilter([0, 1], poles, u[:, 0])
    model = ks.edmd(y + 7, ks.Delays(1, inputs=1), inputs=u, feedthrough=feedthrough, dt=0.1)
    line = ks.plot.step_response(model, input="u1", steps=30).lines[0]
    np.testing.assert_allclose(
        line.get_ydata(), signal.lfilter(zeros, poles, np.ones(31)), atol=1e-6
    )
    frequencies, gain = ks.plot.frequency_response(model).lines[1].get_data()
    expected = signal.freqz(zeros, poles, frequencies, fs=10)[1]
    np.testing.assert_allclose(gain, np.abs(expected), rtol=1e-6)
    phase = ks.plot.frequency_response(model, input=1, phase=True).lines[0].get_ydata()
    np.testing.assert_allclose(phase, np.degrees(np.unwrap(np.angle(expected))), atol=1e-4)


def test_a_nonlinear_model_is_linearised_at_its_data(ax):
    u, x = np.random.default_rng(0).normal(1, 0.01, 300), [1.0]
    for push in u[:-1]:  # the slope at the equilibrium x = 1 is 0.4
        x.append(0.2 * x[-1] ** 2 + 0.8 * push)
    ks.plot.step_response(ks.edmd(x, ks.Polynomial(2), inputs=u), ax, steps=2)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0, 0.8, 1.12], atol=0.002)


def test_the_band_of_a_response_holds_nine_models_in_ten(ax):
    models = ks.sample(ks.KoopmanModel([[0.5, 0.1], [0, 0.3]], [1, 1]), 100, radius=0.1, seed=0)
    ks.plot.step_response(models, ax, steps=1)
    edges = ax.collections[0].get_paths()[0].vertices
    low, high = np.sort(np.unique(edges[edges[:, 0] == 1, 1]))
    first = models.input_matrices[:, 0, 0]
    assert np.sum((low <= first) & (first <= high)) == 90


def test_a_split_shows_names_and_units_as_plain_text(tmp_path, ax):
    (path := tmp_path / "log.csv").write_text("t,cost $a_b$,u\nms,kg,V\n0,1,5\n2,2,6\n4,3,7\n")
    with pytest.warns(UserWarning, match="units"):
        table = ks.read_table(path, time="t", inputs="u")
    ks.plot.split([("fit", table), ("test", table), ("fit", table)], ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (ms)", r"cost \$a_b\$ (kg)")
    assert ax.lines[1].get_xdata().tolist() == [6, 8, 10]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["fit", "test"]
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    assert ks.plot.split({"all": table}, column="u").lines[0].get_ydata().tolist() == [5, 6, 7]


def test_forecasts_follow_one_another_through_the_middle_of_the_log(models, ax):
    log = np.random.default_rng(0).normal(size=(21, 2))
    ks.plot.forecasts(models, log, ax, steps=5, state=1, count=2, errors=True)
    time, error = ax.lines[3].get_data()
    assert time.tolist() == [5, 6, 7, 8, 9, 10]
    np.testing.assert_allclose(error, (log[10:16] - models.predict(log[10], 5).median)[:, 1])
