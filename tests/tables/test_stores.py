"""pandas' stores, netCDF, and sound files that are easily taken for damaged ones."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file, savemat

import koopset as ks

h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
T = np.arange(12) / 4
X = np.random.default_rng(0).normal(size=(12, 2)).round(4)
FRAME = pd.DataFrame(X, columns=["pos", "vel"])
DATES = pd.date_range("2024-03-01", periods=12, freq="250ms")
MONTH = 365.25 * 86400 / 12
STORED = {
    "plain": FRAME,
    "floats": FRAME.set_axis(T),
    "dates": FRAME.set_axis(DATES.tz_localize("Europe/Berlin")),
    "durations": FRAME.set_axis(DATES - DATES[0]),
    "whole numbers": FRAME.set_axis(pd.Index(250 * np.arange(12), name="time_ms")),
    "levels": FRAME.set_axis(pd.MultiIndex.from_product([["b", "a"], T[:6]], names=["run", "t"])),
    "blocks": FRAME.assign(when=DATES, note="ok", run=np.arange(12) // 6, count=X[:, 0] > 0),
    "series": FRAME["pos"].set_axis(DATES),
}


@pytest.mark.parametrize("form", ["fixed", "table"])
@pytest.mark.parametrize("frame", STORED.values(), ids=STORED)
def test_a_pandas_store_reads_as_its_frame(tmp_path, frame, form):
    pytest.importorskip("tables.file")
    frame.to_hdf(path := tmp_path / "log.h5", key="log", format=form)
    stored, direct = ks.read_table(path), ks.read_table(frame)
    for field in "states", "state_names", "dt", "time", "run":
        assert_array_equal(getattr(stored, field), getattr(direct, field))


def test_a_blosc_store(tmp_path):
    pytest.importorskip("tables.file"), pytest.importorskip("hdf5plugin")
    FRAME.to_hdf(path := tmp_path / "log.h5", key="log", complib="blosc", complevel=5)
    assert_array_equal(ks.read_table(path).states, X)


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file.create_dataset(
            "x", (9,), "f8", chunks=(9,), compression=305, allow_unknown_filter=True
        )
    with pytest.raises(ValueError, match="compressed with LZO"):
        ks.read_table(path)


def netcdf(path, values, about=(), time=T, clock=()):
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        file.update({"obs": time, "pos": values})
        file["obs"].make_scale()
        file["obs"].attrs.update({"units": "seconds since 2021-01-01", **dict(clock)})
        file["pos"].dims[values.ndim - 1].attach_scale(file["obs"])
        file["pos"].attrs.update(dict(about))
    return ks.read_table(path)


@pytest.mark.parametrize(
    ("kind", "marker", "about"),
    [
        ("f8", 9.969209968386869e36, {}),
        ("f4", 9.96921e36, {}),
        ("i2", -32767, {"scale_factor": 0.5}),
        ("i4", -2147483647, {"missing_value": 77}),
        ("f8", -999, {"valid_range": [0, 20]}),
        ("i2", 21, {"valid_max": [20], "scale_factor": 0.5}),
        ("f4", -1, {"valid_min": 0}),
    ],
)
def test_netcdf_missing_values(tmp_path, kind, marker, about):
    values = np.where(np.arange(12) == 5, marker, np.arange(12) % 7).astype(kind)
    table = netcdf(tmp_path / "log.nc", values, about)
    expected = np.where(np.arange(12) == 5, np.nan, np.arange(12) % 7)
    assert_array_equal(table.states[:, 0], expected * about.get("scale_factor", 1))
    assert table.dt == 0.25


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_netcdf_months_with_time_as_the_last_axis(tmp_path, calendar):
    if calendar == "noleap":
        pytest.importorskip("cftime")
    days = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
    clock = {"units": "days since 2021-01-01", "calendar": calendar}
    table = netcdf(tmp_path / "log.nc", X.T, time=days, clock=clock)
    assert_array_equal(table.states, X)
    assert table.dt == MONTH


def test_netcdf_3_and_a_variable_that_ends_early(tmp_path):
    with netcdf_file(path := tmp_path / "log.nc", "w") as file:
        file.createDimension("time", 12)
        file.createVariable("time", "d", ("time",))[:] = T
        pos = file.createVariable("pos", "d", ("time",))
        pos[:], pos.valid_max = [*X[:10, 0], 99, 99], 50
    for table in ks.read_table(path), netcdf(path, X[:10, 0]):
        assert_array_equal(table.states[:, 0], [*X[:10, 0], np.nan, np.nan])
        assert table.dt == 0.25


def test_a_360_day_calendar():
    xr, _ = pytest.importorskip("xarray"), pytest.importorskip("cftime")
    days = xr.date_range("2001-02-24", periods=12, calendar="360_day", use_cftime=True)
    dataset = xr.Dataset({"pos": ("time", X[:, 0])}, {"time": days})
    assert ks.read_table(dataset).dt == ks.edmd(dataset).dt == 86400


def test_matlab_field_names_by_reference(tmp_path):
    with h5py.File(path := tmp_path / "log.mat", "w", userblock_size=512) as file:
        file.update({"rig/b": X[None, :, 0], "rig/a": X[None, :, 1]})
        names = file.create_dataset("#refs#/a", (2,), h5py.vlen_dtype(np.dtype("S1")))
        names[0], names[1] = np.array(["b"], "S1"), np.array(["a"], "S1")
        file["rig"].attrs["MATLAB_fields"] = names.ref
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(ks.read_table(path).states, X)


def test_odd_links_types_and_attributes_are_no_damage(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file.update({"rig/x": X, "rig/up": h5py.SoftLink("/"), "rig/gone": h5py.SoftLink("/no")})
        file["rig/x"].attrs.update(valid_range="0 to 5", missing_value="none")
        file.create_dataset("unset", (2,), h5py.ref_dtype)
    assert_array_equal(ks.read_table(path).states, X)


def test_sizes_count_the_conversion_and_the_chunks(tmp_path):
    for name, rows, kind, chunk in ("a", 10**8, "u1", 10**6), ("b", 10**6, "f8", 1):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("x", (rows,), kind, chunks=(chunk,), compression="gzip")
    zeros = np.zeros(2 * 10**7, "u1")
    np.savez_compressed(tmp_path / "c.npz", x=zeros)
    savemat(tmp_path / "d.mat", {"x": zeros}, do_compression=True)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="far more data"):
            ks.read_table(path)


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm:ss"])
def test_elapsed_time_beyond_a_day(tmp_path, form):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["time", "pos"])
    for k in range(12):
        book.active.append([datetime.timedelta(hours=6 * k), X[k, 0]])
        book.active.cell(k + 2, 1).number_format = form
    book.save(path := tmp_path / "log.xlsx")
    assert ks.read_table(path).dt == 6 * 3600


def test_half_precision_and_nanoseconds(tmp_path):
    stamps = 1_700_000_000_000_000_000 + 1000 * np.arange(12)
    frame = FRAME.astype("f2").assign(time=stamps)
    frame.to_csv(tmp_path / "log.csv", index=False)
    np.savez(tmp_path / "log.npz", **{name: frame[name] for name in frame})
    for source in frame, *tmp_path.iterdir():
        table = ks.read_table(source)
        assert_allclose(table.states, X, atol=2e-3)
        assert table.dt == 1000
    tenths = pd.DataFrame({"time": np.arange(400) / 10, "x": 1.0}).astype("f2")
    assert ks.read_table(tenths).dt == pytest.approx(0.1, rel=1e-3)


def test_a_file_of_another_kind_is_not_called_a_damaged_set(tmp_path):
    FRAME.to_csv(path := tmp_path / "log.csv")
    with pytest.raises(ValueError, match=r"is not an \.npz file"):
        ks.load(path)
