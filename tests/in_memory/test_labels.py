import numpy as np
import pandas as pd
import pytest
from known_plant import INPUTS, STATES, A, B, assert_plant, driven, released

import koopset as ks
from koopset._data import as_data, as_frame, by_name, named_matrices, note_timing

pl, pa, xr = map(pytest.importorskip, ["polars", "pyarrow", "xarray"])
pytestmark = pytest.mark.filterwarnings("error")
LOG = driven()
KINDS = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
    "batch": pa.RecordBatch.from_pandas,
    "dict": lambda frame: frame.to_dict("list"),
    "rows": lambda frame: frame.to_dict("records"),
    "structured": lambda frame: frame.to_records(index=False),
    "dataset": lambda frame: frame.rename_axis("step").to_xarray(),
    "array": lambda frame: xr.DataArray(frame.T, dims=["channel", "step"]),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_container_keeps_its_names(kind):
    for model in (
        ks.edmd(kind(LOG[STATES]), inputs=kind(LOG[INPUTS])),
        ks.edmd(kind(LOG[["push", "pos", "brake", "vel"]]), inputs=INPUTS),
    ):
        assert_plant(model)
        assert [*model.state_names, *model.input_names] == STATES + INPUTS
    shuffled = kind(LOG.iloc[:, ::-1])
    np.testing.assert_array_equal(by_name(shuffled, STATES, "x0"), LOG[STATES])
    (run,) = as_data(shuffled, None, "validation", (tuple(STATES), tuple(INPUTS))).runs
    np.testing.assert_array_equal(np.hstack([run.states, run.inputs]), LOG)


@pytest.mark.parametrize(
    "start",
    [
        {"vel": 2, "pos": 1},
        {"VEL": 2, "pos ": 1, "note": "warm"},
        pd.Series({"note": "warm", "vel": 2.0, "pos": 1}),
        xr.DataArray([2, 1], {"which": ["vel", "pos"]}),
        xr.Dataset({"vel": 2, "pos": 1}),
        pd.Series([1, 2]),
    ],
)
def test_one_labelled_state(start):
    assert by_name(start, STATES, "x0").tolist() == [1, 2]


def test_a_series_may_be_one_channel_in_time():
    for series in LOG["push"], pl.Series("push", LOG["push"]), LOG["push"].rename(index=str):
        np.testing.assert_array_equal(by_name(series, ["push"], "inputs"), LOG["push"])


def test_channels_that_are_left_out_are_filled():
    assert by_name({"vel": 3}, STATES, "upper", fill=np.inf).tolist() == [np.inf, 3]
    box = by_name({"pos": (0, None)}, STATES, "bounds", fill=(-np.inf, np.inf))
    assert box.tolist() == [[0, -np.inf], [np.inf, np.inf]]
    with pytest.raises(ValueError, match=r"'speed'.*'pos', 'vel'"):
        by_name({"speed": 3}, STATES, "upper", fill=np.inf)


def test_a_matrix_is_sorted_along_both_axes():
    weight = pd.DataFrame([[1, 2], [3, 4]], STATES, STATES)
    assert by_name(weight.iloc[:, ::-1], STATES[::-1], "weight").tolist() == [[4, 3], [2, 1]]


def test_matrices_in_frames():
    operator = pd.DataFrame(A, STATES, STATES).iloc[:, ::-1]
    assert_plant(ks.as_model(operator))
    assert list(ks.as_model(operator).state_names) == STATES
    _, b, _, names = named_matrices(operator, pd.DataFrame(B, STATES, INPUTS)[::-1])
    assert np.array_equal(b, B) and list(names) == INPUTS


def test_a_mismatch_names_the_columns():
    x = LOG[STATES]
    for bad in x.set_axis(["speed", "pos"], axis=1), x[["pos"]], x["pos"], {"pos": 1}:
        with pytest.raises(ValueError, match=r"x0 has the columns .*lacks 'vel'"):
            by_name(bad, STATES, "x0")
    with pytest.raises(ValueError, match="'speed', 'pos'"):
        ks.edmd([x, x.set_axis(["speed", "pos"], axis=1)])
    with pytest.raises(ValueError, match=r"inputs names 'gas'.*'push', 'brake'"):
        ks.edmd(LOG, inputs="gas")
    with pytest.warns(UserWarning, match="'pos', 'speed'.*by position"):
        renamed = by_name(x.set_axis(["pos", "speed"], axis=1), STATES, "x0")
    np.testing.assert_array_equal(renamed, x)


@pytest.mark.parametrize("names", [["x0", "x1"], ["x[0]", "x[1]"], ["col1", "col2"]])
def test_default_names_cannot_mismatch(names):
    frame = pd.DataFrame({"time": [0.5], "x1": [1.0], "x2": [2.0]})
    assert by_name(frame, names, "x0").tolist() == [[1, 2]]
    assert by_name(pl.DataFrame(np.array([[1.0, 2]])), STATES, "x0").tolist() == [[1, 2]]


def test_inputs_that_are_among_the_states_too():
    with pytest.warns(UserWarning, match="holds the inputs 'push', 'brake' too"):
        assert_plant(ks.edmd(LOG, inputs=LOG[INPUTS]))


@pytest.mark.parametrize("dims", ["run channel time", "time run channel", "channel time run"])
def test_xarray_dimensions_in_any_order(dims):
    coords = {"run": list("abcd"), "time": np.arange(6) / 4, "channel": STATES}
    array = xr.DataArray(released(4, 6), coords).transpose(*dims.split())
    for value in array, array.sel(run="a"), array.to_dataset("channel"), array.rename(run="rig"):
        assert_plant(ks.edmd(value), 0.25)
        assert list(ks.edmd(value).state_names) == STATES


def test_an_xarray_field_is_flattened():
    field = xr.DataArray(np.random.default_rng(0).normal(size=(5, 4, 9)), dims=["y", "x", "time"])
    (run,) = as_data(field, None, "field", wide=True).runs
    np.testing.assert_array_equal(run.states[3], field[:, :, 3].values.ravel())


def test_results_as_a_frame():
    frame = as_frame({"states": (np.eye(2), STATES), "inputs": (np.ones((1, 2)), INPUTS)}, 0.5)
    assert frame["states"].to_dict() == {"pos": {0: 1, 0.5: 0}, "vel": {0: 0, 0.5: 1}}
    assert frame.index.name == "time" and frame["inputs"].iloc[1].isna().all()


def test_inputs_whose_times_disagree_with_the_forecast():
    log = driven(index=pd.date_range("2024-03-01", periods=40, freq="2s"))
    note_timing(log.iloc[5], log[5:], 2.0)
    with pytest.warns(UserWarning, match="x0 is at .*00:00:10, but the index of inputs begins"):
        note_timing(log.iloc[5], log, 2.0)
    with pytest.warns(UserWarning, match="time step of 4, but the model has 2"):
        note_timing(log[5:6], log[5::2], 2.0)
