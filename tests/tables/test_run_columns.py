"""Runs within a table, and the repair of uneven time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from koopset import read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RUN, STEP = np.divmod(np.arange(12), 4)
LONG = pd.DataFrame({"trial": RUN + 5, "time": STEP / 2, "x": (RUN + 1) * 0.9**STEP})
LAYOUTS = {
    "a column": LONG,
    "in turns": LONG.sort_values("time", kind="stable", ignore_index=True),
    "words": LONG.assign(trial=np.array(["c", "a", "b"])[RUN]),
    "given once": LONG.assign(trial=LONG.trial.where(STEP == 0)),
    "a vague name": LONG.rename(columns={"trial": "batch_id"}),
    "the time goes on": LONG.assign(time=np.arange(12) / 2),
    "an index": LONG.set_index(["trial", "time"]),
}


@pytest.mark.parametrize("frame", LAYOUTS.values(), ids=LAYOUTS)
def test_runs_are_found_in_frames_and_files(tmp_path, frame):
    frame.to_csv(path := tmp_path / "log.csv", index=frame.index.nlevels > 1)
    for table in (read_table(frame), read_table(path), read_table(path, states="x")):
        assert (table.state_names, table.dt) == (("x",), 0.5)
        assert_array_equal(table.run, RUN)
        assert_allclose(
            [run.states[:, 0] for run in table.split()], LONG.x.to_numpy().reshape(3, 4)
        )


def test_a_restart_names_both_ways_out():
    frame = LONG.rename(columns={"trial": "colour"})
    assert_array_equal(read_table(frame).run, RUN)
    frame = frame.assign(time=frame.time + RUN / 8, colour=RUN / 2)
    with pytest.raises(ValueError, match=r"backwards at row 4.*--run.*uneven='split'"):
        read_table(frame)
    assert_array_equal(read_table(frame, run="colour").run, RUN)
    assert_array_equal(read_table(frame, uneven="split").run, RUN)


def test_a_temperature_called_t_stays_a_state():
    drift = 20 + np.random.default_rng(0).normal(0.3, 1, 40).cumsum()
    assert read_table({"t": drift}).state_names == ("t",)


def test_a_flag_called_run_stays_a_state():
    table = read_table({"t": np.arange(8), "run": [0, 0, 1, 1, 0, 0, 1, 1]})
    assert (table.state_names, table.run) == (("run",), None)


def test_splitting_keeps_only_true_steps():
    t = np.array([0, 1, 2, 2, 3, 7, 8, 9, 9, 10, 11]) / 10
    x = np.array([0, 1, 2, 2, 3, 7, 8, 9, 9.5, 10, 11])
    with pytest.raises(ValueError, match=r"uneven='split'.*uneven='resample'"):
        read_table({"t": t, "x": x})
    table = read_table({"t": t, "x": x}, uneven="split")
    runs = [run.states[:, 0].tolist() for run in table.split()]
    assert (runs, table.dt) == ([[0, 1, 2, 3], [7, 8, 9], [9.5, 10, 11]], 0.1)


@pytest.mark.parametrize("dated", [False, True])
def test_resampling_is_as_good_as_linear_interpolation_and_bridges_no_long_gap(dated):
    t = np.random.default_rng(0).uniform(0.07, 0.13, 300).cumsum()
    t = np.concatenate([t[:50], t[49:100], t[101:200], t[230:]]) - t[0]
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(t, "s") if dated else t
    slow = np.where(np.arange(len(t)) % 2, np.nan, 2 * t)
    frame = pd.DataFrame({"x": np.sin(t), "slow": slow}, stamps)
    table = read_table(frame, uneven="resample")
    assert table.dt == pytest.approx(0.1, rel=0.03) and len(table.split()) == 2
    assert_allclose(np.diff(table.split()[1].time), table.dt)
    assert_allclose(table.states[:, 0], np.sin(table.time), atol=0.26**2 / 8)
    known = ~np.isnan(table.states[:, 1])
    assert known.sum() > len(known) - 5
    assert_allclose(table.states[known, 1], 2 * table.time[known], atol=1e-8)


@pytest.mark.parametrize("name", ["sample_time", "elapsedTime", "header.stamp", "tout"])
def test_time_under_another_name_is_no_state(name):
    t = np.random.default_rng(0).uniform(0.05, 0.15, 30).cumsum()
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert read_table({name: t, "x": np.sin(9 * t)}).state_names == ("x",)
    with pytest.warns(UserWarning, match="a time too"):
        assert read_table({name: np.arange(30) / 8, "t": range(30), "x": t % 1}).state_names == (
            "x",
        )
    with pytest.warns(UserWarning, match="a time too"):
        assert read_table({name: t, "t": range(30), "x": t % 1}).state_names == ("x",)
    with pytest.warns(UserWarning, match="may be a time"):
        assert read_table({name: t, "t": range(30)}).state_names == (name,)
    assert read_table({name: np.sin(9 * t)}).state_names == (name,)


def test_an_unknown_clock_is_pointed_out():
    t = np.random.default_rng(0).uniform(0.08, 0.12, 50).cumsum()
    with pytest.warns(UserWarning, match="'when' rises like a clock"):
        read_table({"when": t, "x": np.sin(t)})


@pytest.mark.parametrize("kind", [">i4", ">f8"])
def test_big_endian_labels_mark_runs(tmp_path, kind):
    np.savez(
        path := tmp_path / "log.npz", x=np.sin(np.arange(6)), shot=np.repeat([7, 3], 3).astype(kind)
    )
    assert read_table(path, run="shot").run.tolist() == [0, 0, 0, 1, 1, 1]
