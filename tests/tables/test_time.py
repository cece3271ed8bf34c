"""Time columns and their sample interval."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from koopset import read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAY = 86400
MONTH = 365.25 * DAY / 12


@pytest.fixture
def read(tmp_path):
    def read(stamps, header="when", **options):
        path = tmp_path / "run.csv"
        path.write_text(f"{header},x\n" + "".join(f"{s},{i}.5\n" for i, s in enumerate(stamps)))
        return read_table(path, **options)

    return read


def sample_interval(stamps):
    frame = pd.DataFrame({"x": np.ones(len(stamps))}, pd.Index(stamps, name="when"))
    return read_table(frame, time="when").dt


def rounded(step, form, n):
    return np.array([float(form % t) for t in step * np.arange(n)])


@pytest.mark.parametrize(
    ("step", "form"),
    [(0.0077531, "%.5g"), (1 / 128, "%.3f"), (1 / 30, "%.2f"), (0.002, "%.3f"), (1, "%d")],
)
def test_rounding_passes_but_a_lost_or_repeated_sample_does_not(step, form):
    n = 14000 if form == "%.5g" else 2000  # five digits get coarser than the step at 100 s
    t = rounded(step, form, n)
    assert sample_interval(t) == pytest.approx(step, rel=1e-5)
    for row in (1, 2, 500, n - 100):
        for broken in (np.delete(t, row), np.insert(t, row, t[row - 1])):
            with pytest.raises(ValueError, match="not evenly spaced at row") as error:
                sample_interval(broken)
            reported = int(str(error.value).split("row ")[1].split()[0])
            # Stamps coarser than a step take a few rows to show the shift.
            assert 0 <= reported - row <= (4 if form == "%.5g" and row > 12000 else 0)


def test_single_precision_and_epoch_stamps():
    k = np.arange(200000)
    assert sample_interval((k / 1000).astype(np.float32)) == pytest.approx(1e-3)
    assert sample_interval(1.7e9 + k / 1e5) == pytest.approx(1e-5)


@pytest.mark.parametrize(
    "times",
    [[0, 1, 3], [0, 2, 6], [0, 10, 20, 40], [0, 0.1, 0.25, 0.3], [1, 1], [2, 1], [0, np.nan]],
)
def test_short_uneven_series(times):
    with pytest.raises(ValueError, match="time"):
        sample_interval(times)


@pytest.mark.parametrize(
    ("offset", "zone", "step"),
    [
        (pd.offsets.MonthBegin(), None, MONTH),
        (pd.offsets.MonthEnd(), "Europe/Berlin", MONTH),
        (pd.offsets.BMonthEnd(), None, MONTH),
        (pd.offsets.QuarterEnd(), None, 3 * MONTH),
        (pd.offsets.YearBegin(), None, 12 * MONTH),
        ("30D", None, 30 * DAY),
        ("D", "Europe/Berlin", DAY),
        ("60min", "Europe/Berlin", 3600),
    ],
)
def test_calendars_and_daylight_saving(read, offset, zone, step):
    stamps = pd.date_range("2024-03-30", periods=40, freq=offset, tz=zone)
    assert sample_interval(stamps) == sample_interval(list(stamps)) == read(stamps).dt == step
    with pytest.raises(ValueError, match=r"not evenly spaced at line 12\b"):
        read(stamps.delete(10))


@pytest.mark.parametrize(
    ("stamps", "step"),
    [
        (["12.01.2024", "13.01.2024", "14.01.2024"], DAY),
        (["1/12/24", "1/13/24", "1/14/24"], DAY),
        (["11/1/2023", "12/1/2023", "1/1/2024"], MONTH),
        (["1/2/2024 11:59 AM", "1/2/2024 12:00 PM"], 60),
        (["31 Jan 2024", "1 Feb 2024"], DAY),
        (["Dec-23", "Jan-24", "Feb-24"], MONTH),
        (["2023-12", "2024-01", "2024-02"], MONTH),
        (["2023Q4", "2024Q1", "2024Q2"], 3 * MONTH),
        (["20240130", "20240131", "20240201"], DAY),
        (["2024-01-01T00:00:00Z", "2024-01-01T00:00:00.25Z"], 0.25),
        (["12:59:59.5", "13:00:00", "13:00:00.5"], 0.5),
        (["23:59:58", "23:59:59", "00:00:00"], 1),
        (["0 days 12:00:00", "1 days 00:00:00"], DAY / 2),
    ],
)
def test_date_spellings(read, stamps, step):
    table = read(stamps, time="when")
    assert (table.time[0], table.dt) == (0, step)


def test_date_and_time_in_two_columns(read):
    table = read(["2024-01-01,23:59:59", "2024-01-02,00:00:00"], header="Date,Time")
    assert (table.dt, table.state_names) == (1, ("x",))


def test_ambiguous_dates_need_dayfirst(read):
    stamps = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(ValueError, match=r"line 3.*dayfirst"):
        read(stamps)
    assert_array_equal(read(stamps, dayfirst=True).time, [0, DAY, 2 * DAY])
    assert read(stamps, dayfirst=False).dt == MONTH
    with pytest.raises(ValueError, match="'13/02/2024' is not a date"):
        read(["12/02/2024", "13/02/2024"], dayfirst=False)


def test_a_row_of_totals_is_named(read):
    with pytest.raises(ValueError, match=r"line 4.*'Total' is not a date.*delete"):
        read(["2024-01-01", "2024-01-02", "Total"])


def test_choosing_states_gets_past_an_uneven_guessed_time(read):
    with pytest.raises(ValueError, match=r"line 5.*choose states"):
        read([0, 1, 2, 4], header="t")
    with pytest.warns(UserWarning, match="not using column 't'"):
        assert read([0, 1, 2, 4], header="t", states="x").time is None
    with pytest.raises(ValueError, match="time at line 3 is missing"):
        read([0, "", 2], header="t", time="t", states="x")


HALVES = pd.date_range("2024-03-01", periods=30, freq="500ms")


@pytest.mark.parametrize(
    "stamps",
    [
        HALVES.as_unit("ms"),
        pd.Series(HALVES, index=range(5, 35)),
        HALVES.astype(object),
        HALVES.astype(str),
        HALVES.time,
        HALVES.to_period("500ms"),
        pd.CategoricalIndex(HALVES),
        HALVES - HALVES[0],
        pd.Index(np.arange(30) / 2, dtype="Float64"),
    ],
    ids=lambda stamps: str(stamps.dtype),
)
def test_every_kind_of_index(stamps):
    assert sample_interval(stamps) == 0.5


@pytest.mark.parametrize("kind", ["timestamp[ns]", "timestamp[ms, tz=UTC]", "duration[us]"])
def test_arrow_stamps(kind):
    pytest.importorskip("pyarrow")
    stamps = HALVES - HALVES[0] if "duration" in kind else HALVES
    assert sample_interval(stamps.astype(f"{kind}[pyarrow]")) == 0.5


@pytest.mark.parametrize(
    ("offset", "step", "in_files"),
    [
        (pd.offsets.BDay(), DAY, True),
        (pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu"), DAY, True),
        (pd.offsets.BusinessHour(), 3600, True),
        (pd.offsets.Week(weekday=0), 7 * DAY, True),
        (pd.offsets.CDay(holidays=["2024-01-15"]), DAY, False),
        (pd.offsets.SemiMonthEnd(), MONTH / 2, False),
    ],
    ids=str,
)
def test_a_regular_calendar_is_even(read, offset, step, in_files):
    stamps = pd.date_range("2024-01-03", periods=40, freq=offset)
    assert sample_interval(stamps) == read_table(pd.Series(np.ones(40), stamps)).dt == step
    if in_files:
        assert read(stamps).dt == step
    with pytest.raises(ValueError, match="not evenly spaced"):
        sample_interval(stamps.delete(20))


def test_a_counter_with_a_unit_is_no_date(read):
    table = read(20240101 + np.arange(12), header="time_us")
    assert (table.dt, table.time_unit) == (1, "us")


def test_long_steps_are_even_on_the_wall_clock():
    stamps = pd.date_range("2024-03-28 06:00", periods=20, freq="6h").tz_localize("Europe/Berlin")
    assert sample_interval(stamps) == 6 * 3600


@pytest.mark.parametrize("stamps", [["11:59:30 AM", "12:00:00 PM"], ["59:30.0", "60:00.0"]])
def test_other_times_of_day(read, stamps):
    assert read(stamps).dt == 30
