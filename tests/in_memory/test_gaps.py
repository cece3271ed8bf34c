"""Missing readings, and sensors that are slower than the inputs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import koopset as ks
from koopset._data import as_data

pytestmark = pytest.mark.filterwarnings("error")
U = np.random.default_rng(0).normal(size=20).repeat(6)
Y = np.random.default_rng(1).normal(size=120)
SLOW = np.where(np.arange(120) % 10 == 3, Y, np.nan)
LOSSY = np.where(np.random.default_rng(2).random(120) < 0.3, np.nan, Y)
CLOCKS = {
    "floats": (np.arange(120) / 4, 0.25),
    "dates": (pd.date_range("2024-03-01", periods=120, freq="2s"), 2),
    "counts": (np.arange(120), None),
    "whole floats": (np.arange(120.0), 1),
}


def assert_whole(data, y, dt):
    (run,) = data.runs
    assert_array_equal(np.hstack([run.states, run.inputs]), np.column_stack([y, U]))
    assert data.dt == dt and data.has_gaps


@pytest.mark.parametrize("y", [SLOW, LOSSY], ids=["slow", "lossy"])
def test_missing_readings_stay_in_their_run(y, tmp_path):
    assert_whole(data := as_data(y, U, "log", gaps=True), y, None)
    assert_array_equal(np.vstack([r.states for r in data.without_gaps().runs])[:, 0], y[y == y])
    rows = "".join(f"{t},{U[t]},{y[t]}\n" for t in range(120))
    (tmp_path / "a.csv").write_text("t,u,y\n" + rows.replace("nan", ""))
    table = ks.read_table(tmp_path / "a.csv", time="t", inputs="u")
    assert_whole(as_data(table, None, "log", gaps=True), y, 1)


@pytest.mark.parametrize("y", [SLOW, LOSSY], ids=["slow", "lossy"])
@pytest.mark.parametrize(("index", "dt"), CLOCKS.values(), ids=CLOCKS)
def test_two_series_go_on_the_inputs_clock(y, index, dt):
    assert_whole(
        as_data(pd.Series(y, index).dropna(), pd.Series(U, index), "log", gaps=True), y, dt
    )


def test_a_lost_input_is_filled_only_within_a_level():
    u = U.copy()
    u[[8, 9, 30]] = np.nan
    with pytest.warns(UserWarning, match="skipped 1 rows"):
        first, second = as_data(Y, u, "log", gaps=True).runs
    assert_array_equal(first.inputs[:, 0], U[:30])
    assert_array_equal(second.inputs[:, 0], U[31:])


def test_a_sensor_without_readings_is_named():
    with pytest.raises(ValueError, match="'dead' of log holds only NaN"):
        as_data({"y": Y, "dead": Y * np.nan}, U, "log", gaps=True)


def test_without_gaps_faster_inputs_are_averaged():
    y, u = pd.Series(SLOW, CLOCKS["dates"][0]).dropna(), pd.Series(U, CLOCKS["dates"][0])
    with pytest.warns(UserWarning, match="120 rows for 12 states.*averaged"):
        data = as_data(y, u, "log")
    np.testing.assert_allclose(data.runs[0].inputs[:, 0], U[3:113].reshape(11, 10).mean(axis=1))
    assert data.dt == 20
