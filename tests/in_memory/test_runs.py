import tracemalloc

import numpy as np
import pandas as pd
import pytest
from known_plant import INPUTS, STATES, A, B, assert_plant, driven, released

import koopset as ks
from koopset._data import as_data, as_pairs

pytestmark = pytest.mark.filterwarnings("error")
RUNS = {
    name: driven(12, k, pd.Index(np.arange(12) / 2, name="time")) for k, name in enumerate("cab")
}
STACKED = pd.concat(RUNS, names=["run"])
LONG = STACKED.reset_index()


@pytest.mark.parametrize(
    "frame",
    [
        STACKED,
        STACKED.rename_axis([None, None]),
        STACKED.swaplevel().sort_index(),
        pd.concat({1: STACKED, 2: STACKED[:24]}),
        RUNS,
        RUNS.values(),
        pd.concat(RUNS, axis=1, names=["trial", None]),
        LONG.set_index("time").groupby("run")[STATES + INPUTS],
    ],
)
def test_an_index_marks_runs(frame):
    assert_plant(ks.edmd(frame, inputs=INPUTS), 0.5)


def test_inputs_are_divided_like_the_states():
    x, u = STACKED[STATES], STACKED[INPUTS]
    lists = [run[INPUTS].to_numpy() for run in RUNS.values()]
    for inputs in u, u.sort_index(), u.to_numpy(), u.reset_index(drop=True), lists:
        assert_plant(ks.edmd(x, inputs=inputs), 0.5)
    x, u = ({k: RUNS[k][c] for k in keys} for c, keys in [(STATES, "abc"), (INPUTS, "cba")])
    assert_plant(ks.edmd(x, inputs=u), 0.5)


@pytest.mark.parametrize(
    ("frame", "dt"),
    [
        (LONG, 0.5),
        (LONG.sort_values(["time", "run"]), 0.5),
        (LONG.assign(run=np.arange(36) // 12).rename(columns={"run": "engine"}), 0.5),
        (LONG.drop(columns="time"), None),
        (LONG.drop(columns="run"), 0.5),
        (LONG.set_index("run").assign(step=np.tile(range(12), 3)), 0.5),
        (LONG.drop(columns="time").rename(columns={"run": "id"}).assign(k=[*range(12)] * 3), None),
        (pd.concat(run.reset_index(drop=True) for run in RUNS.values()), None),
        ([run for _, run in LONG.groupby("run")], 0.5),
    ],
)
def test_a_column_or_a_restart_marks_runs_with_a_notice(frame, dt):
    with pytest.warns(UserWarning, match="using column|a time too|restarts 2 times"):
        assert_plant(ks.edmd(frame, inputs=INPUTS), dt)


def test_runs_with_numbered_columns_or_in_a_cell():
    first, second = released(2, 9)
    assert_plant(ks.edmd([pd.DataFrame(first), pd.DataFrame(second)[[1, 0]]]))
    assert_plant(ks.edmd(np.array([first, second[:5]], dtype=object)[None]))


def test_a_column_that_may_mark_runs_is_pointed_out():
    with pytest.warns(UserWarning, match="run='batch'"):
        assert ks.edmd(driven().assign(batch=np.arange(40) // 10), inputs=INPUTS).n_states == 3


def test_levels_that_do_not_mark_runs():
    months = pd.MultiIndex.from_product([[2020, 2021], range(1, 13)], names=["year", "month"])
    for frame in driven(24, index=months), driven(24).set_index(np.arange(24) / 2, append=True):
        assert len(as_data(frame, INPUTS, "log").runs) == 1


def test_levels_with_two_readings():
    days = pd.date_range("2024-03-01", periods=3)

    def runs(name):
        index = pd.MultiIndex.from_product([days, range(8)], names=["date", name])
        return len(as_data(driven(24, index=index), INPUTS, "log").runs)

    assert (runs("step"), runs("unit")) == (3, 8)
    with pytest.warns(UserWarning, match="each date is a run"):
        assert runs("hour") == 1
    with pytest.warns(UserWarning, match="level 0 of the index is taken as the time"):
        assert runs("slot") == 8


def test_a_table_of_several_runs():
    table = ks.read_table(LONG, time="time", run="run", inputs=INPUTS)
    assert_plant(ks.edmd(table), 0.5)
    assert_plant(ks.edmd(table, inputs=table.inputs), 0.5)


X = np.random.default_rng(0).normal(size=(200, 2))
SCALARS = X[:100, :1] * 0.8 ** np.arange(20)
LOG = released(1, 30)[0]


@pytest.mark.parametrize(
    ("data", "way_out"),
    [
        ((X, X @ A.T), "next_states=Y"),
        ([X, np.tanh(X @ A.T)], "next_states=Y"),
        ((LOG[:-1], LOG[1:]), "next_states=Y"),
        (released(40, 20).swapaxes(1, 2), r"swapaxes\(-1, -2\)"),
        (released(5, 30).swapaxes(0, 1), r"swapaxes\(0, 1\)"),
        (list(SCALARS), "100 scalar runs"),
        (SCALARS + 0.01 * np.random.default_rng(1).normal(size=(100, 20)), "100 scalar runs"),
        ([np.sin(np.arange(50)), np.cos(np.arange(50))], "column_stack"),
    ],
)
def test_a_second_reading_is_named(data, way_out):
    with pytest.warns(UserWarning, match=way_out):
        as_data(data, None, "trajectories")


def test_pairs_may_be_shuffled_and_incomplete():
    log, rows = driven(index=np.arange(40) / 2), np.random.default_rng(0).permutation(39)[:30]
    before, after = log.iloc[rows], log.iloc[rows + 1, ::-1].copy()
    after.loc[after.index[7], "pos"] = np.nan
    with pytest.warns(UserWarning, match="skipped 1 pairs"):
        data, following = as_pairs(before, after, INPUTS)
    assert data.dt == 0.5 and [len(y) for y in following] == [7, 22]
    for run, y in zip(data.runs, following, strict=True):
        np.testing.assert_allclose(run.states @ A.T + run.inputs @ B.T, y)
    with pytest.raises(ValueError, match=r"inputs has shape \(199, 2\).*a row for each pair"):
        as_pairs(X, X, X[1:])


def test_plain_layouts_pass_in_silence():
    noise = np.random.default_rng(0).normal(size=(2, 300, 6))
    for data in tuple(released(2, 30)), released(40, 6), list(LOG), noise, noise[0]:
        as_data(data, None, "trajectories")


@pytest.mark.parametrize("wrap", [np.asarray, lambda field: pd.DataFrame(field, copy=False)])
def test_a_field_is_not_copied(wrap):
    field = np.random.default_rng(0).normal(size=(400, 5000))
    with pytest.raises(ValueError, match=r"looks transposed.*rank="):
        as_data(field, None, "field")
    value = wrap(field)
    tracemalloc.start()
    (run,) = as_data(value, None, "field", wide=True).runs
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(run.states, field) and peak < field.nbytes / 10


@pytest.mark.parametrize(
    ("states", "inputs", "message"),
    [
        ([], None, "empty|shape"),
        ([X, X[:, :1]], None, r"differ in their number of columns \(2; 1\)"),
        ([X, X], [X], "inputs has 1 runs"),
        (X, X.T, "looks transposed"),
        (X * np.nan, None, "every row"),
        (X * np.inf, None, "infinite value in row 0"),
        (driven(), STATES + INPUTS, "every column"),
        ([driven(index=np.arange(40) / k) for k in (2, 4)], INPUTS, "steps from 0.25 to 0.5"),
    ],
)
def test_data_that_does_not_fit_together(states, inputs, message):
    with pytest.raises(ValueError, match=message):
        as_data(states, inputs, "log")


def test_runs_with_other_labels_go_by_position():
    renamed = STACKED[INPUTS].rename(index=str.upper, level="run")
    with pytest.warns(UserWarning, match="run 'c' of trajectories is paired .* with run 'C'"):
        assert_plant(ks.edmd(STACKED[STATES], inputs=renamed), 0.5)


def test_a_column_called_time_may_be_an_input():
    with pytest.warns(UserWarning, match="'time' is used as an input"):
        assert as_data(X, {"time": np.arange(200), "u": X[:, 0]}, "log").input_names == (
            "time",
            "u",
        )
