import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from known_plant import INPUTS, STATES, assert_plant, driven

import koopset as ks
from koopset._data import as_data

pytestmark = pytest.mark.filterwarnings("error")
DATES = pd.date_range("2024-03-01", periods=40, freq="500ms")
JITTERED = np.random.default_rng(0).uniform(0.08, 0.12, 40).cumsum()


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (DATES.as_unit("ms"), 0.5),
        (DATES.astype(str), 0.5),
        (DATES.time, 0.5),
        (DATES - DATES[0], 0.5),
        (pd.CategoricalIndex(DATES), 0.5),
        (pd.interval_range(0, periods=40, freq=0.5), 0.5),
        (pd.Index(range(0, 400, 10), name="time_ms"), 10),
        (pd.RangeIndex(0, 400, 10), None),
        (pd.date_range("2024-01-01", periods=40, freq="B"), 86400),
        ([f"row {k}" for k in range(40)], None),
    ],
)
def test_every_index_gives_its_step(index, dt):
    assert_plant(ks.edmd(driven(index=index), inputs=INPUTS), dt)


def test_a_column_of_dates_in_any_library():
    pl, pa = map(pytest.importorskip, ["polars", "pyarrow"])
    days = pd.date_range("2024-03-20", periods=40, tz="Europe/Berlin")  # over a change of clocks
    dates = [datetime.date(2024, 1, 1) + datetime.timedelta(k) for k in range(40)]
    for stamps, dt in (DATES, 0.5), (DATES - DATES[0], 0.5), (days, 86400), (dates, 86400):
        frame = driven().assign(when=stamps)
        arrow = frame.convert_dtypes(dtype_backend="pyarrow")
        for value in frame, arrow, pl.from_pandas(frame), pa.table(frame.to_dict("series")):
            assert_plant(ks.edmd(value, inputs=INPUTS), dt)


@pytest.mark.parametrize("name", ["t", "Time (s)", "sample_time"])
def test_a_column_of_times_is_no_state(name):
    with pytest.warns(UserWarning, match="as the time"):
        assert_plant(ks.edmd(driven().assign(**{name: np.arange(40) / 4}), inputs=INPUTS), 0.25)
    vague = name == "sample_time"  # which is only a guess, and so is given up
    with pytest.warns(match="uneven=") if vague else pytest.raises(ValueError, match="uneven="):
        warnings.filterwarnings("ignore", ".*: using column")
        assert_plant(ks.edmd(driven().assign(**{name: JITTERED}), inputs=INPUTS))


def test_the_finest_of_several_clocks_is_the_time():
    log = driven().assign(day=DATES.normalize(), time=np.arange(40) / 2, step=range(40))
    with pytest.warns(UserWarning, match="'time' as the time|a time too"):
        assert_plant(ks.edmd(log, inputs=INPUTS), 0.5)


def test_the_way_out_of_a_gap():
    broken = driven(index=DATES).drop(DATES[20:23])
    with pytest.raises(ValueError, match=r"row 20.*read_table.*split"):
        ks.edmd(broken, inputs=INPUTS)
    with pytest.warns(UserWarning, match="2 run"):
        table = ks.read_table(broken, inputs=INPUTS, uneven="split")
    assert_plant(ks.edmd(table), 0.5)


@pytest.mark.parametrize("stamps", [np.arange(40) / 4, JITTERED])
def test_a_clock_without_a_name_is_pointed_out(stamps):
    array = np.column_stack([stamps, driven()])
    for value in array, pd.DataFrame(array, columns=["tick", *STATES, *INPUTS]):
        with pytest.warns(UserWarning, match="column (0|'tick') rises like a clock"):
            assert ks.edmd(value).n_states == 5


def test_states_that_merely_rise_are_no_clock():
    random = np.random.default_rng(0)
    speeds = 2 + 0.1 * random.normal(size=(5, 60)).cumsum(axis=1)
    for position in 1.02 ** np.arange(60) * [[1], [-1], [2], [1], [3]], speeds.cumsum(axis=1):
        runs = np.dstack([position, speeds])
        assert len(as_data(runs, None, "log").runs + as_data(runs[0], None, "log").runs) == 6


def test_a_rising_temperature_stays_a_state():
    heating = 320 - 25 * 0.95 ** np.arange(40)
    assert "T" in as_data(driven().assign(T=heating), INPUTS, "log").state_names
    with pytest.warns(UserWarning, match="'t' does not rise like a clock"):
        assert "t" in as_data(driven().assign(t=heating), INPUTS, "log").state_names


def test_a_model_keeps_a_state_called_time():
    frame = driven()[STATES].assign(time=np.arange(40.0))
    (run,) = as_data(frame, None, "validation", (("time", "vel"), ())).runs
    np.testing.assert_array_equal(run.states, frame[["time", "vel"]])


@pytest.mark.parametrize("index", [DATES, np.arange(40) / 10, np.arange(100, 140)])
@pytest.mark.parametrize("rows", [(slice(37), slice(3, 40)), (slice(5, 30), slice(40))])
def test_inputs_are_aligned_by_index(index, rows):
    log = driven(index=index)
    with pytest.warns(UserWarning, match="aligned by index"):
        model = ks.edmd(log[STATES].iloc[rows[0]], inputs=log[INPUTS].iloc[rows[1]])
    assert_plant(model, model.dt)


def test_inputs_are_aligned_by_their_time_column():
    log = driven().assign(when=DATES)
    x, u = log[["when", *STATES]][:37], log[["when", *INPUTS]][3:].reset_index(drop=True)
    with pytest.warns(UserWarning, match="aligned by index"):
        assert_plant(ks.edmd(x, inputs=u), 0.5)


def test_indexes_that_may_mean_nothing_go_by_position():
    log = driven(index=DATES)
    x, u = log[STATES], log[INPUTS]
    assert_plant(ks.edmd(x, inputs=u.reset_index(drop=True)), 0.5)
    for states, inputs in [
        (x, u[:-1].set_axis(DATES[1:])),
        (x, u.shift(freq="1D")),
        (x, u.set_axis([*range(20)] * 2)),
        (x.set_axis(range(10, 50)), u.reset_index(drop=True)),
    ]:
        with pytest.warns(UserWarning, match="paired by position|restarts"):
            model = ks.edmd(states, inputs=inputs)
        assert_plant(model, model.dt)
    with pytest.raises(ValueError, match="40 and 20 rows that do not align"):
        ks.edmd(x, inputs=u[::2])
