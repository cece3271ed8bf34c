"""Every format gives the table that a clean CSV does."""

import datetime
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

from koopset import read_matrix, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
T = np.arange(12) / 4
X = np.random.default_rng(0).normal(size=(12, 2)).round(4)
COLUMNS = {"t": T, "pos": X[:, 0], "vel": X[:, 1]}
DATES = pd.Timestamp("2024-03-01 23:59:59") + pd.to_timedelta(T, "s")
ROWS = np.column_stack([T, X]).tolist()


def check(table, names=("pos", "vel"), unit=None):
    assert_array_equal(table.states, X)
    assert (table.state_names, table.dt, table.run) == (names, pytest.approx(0.25), None)
    if unit:
        assert table.units[names[0]] == unit


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def cell(*items):
    array = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        array[0, k] = item
    return array


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "times",
    [T, DATES.to_pydatetime(), DATES.time, [datetime.timedelta(seconds=t) for t in T]],
    ids=["numbers", "dates", "times of day", "durations"],
)
def test_a_workbook_with_a_title_units_a_margin_and_empty_rows(tmp_path, times):
    data = [[None, t, *x] for t, x in zip(times, X.tolist(), strict=True)]
    head = [["Rig A,\nrun 3"], [], [None, "Time", "pos", "vel"], [None, "s", "in", "ft/s"]]
    rows = [*head, *data[:5], [], *data[5:]]
    path = workbook(tmp_path / "log.xlsx", Cover=[["operator", 7]], Data=rows)
    with pytest.warns(UserWarning, match="read sheet 'Data', and skipped 'Cover'"):
        check(read_table(path), unit="in")
    check(read_table(path, sheet=1))
    with pytest.raises(ValueError, match="no sheet 'x'; choose from 'Cover', 'Data'"):
        read_table(path, sheet="x")


def test_a_bad_cell_in_a_workbook_is_named_by_its_row(tmp_path):
    path = workbook(tmp_path / "log.xlsx", Data=[list(COLUMNS), *ROWS, [3, "#DIV/0!", 1]])
    with pytest.raises(ValueError, match="row 14, column 'pos': '#DIV/0!'"):
        read_table(path)


FRAMES = {
    "plain": pd.DataFrame(COLUMNS),
    "index": pd.DataFrame(X, DATES.tz_localize("Europe/Berlin"), ["pos", "vel"]),
    "dates as text": pd.DataFrame(COLUMNS | {"t": DATES.astype(str), "note": "ok"}),
    "empty row": pd.DataFrame([*ROWS[:3], [None] * 3, *ROWS[3:]], columns=list(COLUMNS)),
    "units row": pd.DataFrame([["s", "m", "m/s"], *ROWS], columns=list(COLUMNS)).astype(str),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_frames_and_parquet(tmp_path, frame):
    check(read_table(frame))
    pytest.importorskip("pyarrow")
    frame.to_parquet(path := tmp_path / "log.parquet")
    check(read_table(path))
    check(read_table(frame.convert_dtypes(dtype_backend="pyarrow")))


def test_other_tables_in_memory():
    check(read_table(COLUMNS))
    check(read_table(np.array(ROWS), time=0), ("col1", "col2"))
    check(read_table(pytest.importorskip("polars").DataFrame(COLUMNS)))
    check(read_table(pytest.importorskip("pyarrow").table(COLUMNS)))
    array = pytest.importorskip("xarray").DataArray(X.T, {"name": ["pos", "vel"], "time": DATES})
    check(read_table(array))
    check(read_table(array.to_dataset("name")))


def test_hdf5_groups_units_packing_and_links(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file.update({"log/time": DATES.astype(str).to_numpy("S"), "setup/gains": [1, 2, 3]})
        file.update({"log/pos": X[:, 0], "log/vel": 4 * X[:, 1]})
        file["log/pos"].attrs["units"], file["log/vel"].attrs["scale_factor"] = "m", 0.25
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    with pytest.warns(UserWarning, match="skipped 'elsewhere'.*'setup.gains'"):
        check(read_table(path), unit="m")
    check(read_table(path, states=["/log/pos", "log.vel"]))


SIGNALS = np.array([(X[:, :1], "pos"), (X[:, 1:], "vel")], [("values", "O"), ("label", "O")])
CHANNELS = np.array(list(COLUMNS.items()), [("Name", "O"), ("Data", "O")])
STRUCTS = {
    "nested": {"rig": {"t": T, "motor": {"pos": X[:, 0], "vel": X[:, 1]}, "pid": [1, 2, 3]}},
    "beside settings": {"gains": [1, 2, 3], "rig": COLUMNS, "map": sparse.eye(2).tocsc()},
    "simulink": {"tout": T, "out": {"time": T, "signals": SIGNALS, "blockName": "rig/Scope"}},
    "channels": {"capture": {"Y": CHANNELS}},
    "dates": COLUMNS | {"t": cell(*DATES.astype(str))},
}


@pytest.mark.parametrize("variables", STRUCTS.values(), ids=STRUCTS)
def test_matlab_structs(tmp_path, variables):
    savemat(path := tmp_path / "log.mat", variables, do_compression=True)
    check(read_table(path))


def test_skipped_variables_are_mentioned(tmp_path):
    extra = {"gain": 2, "note": "hi", "plant": sparse.eye(2).tocsc()}
    savemat(path := tmp_path / "log.mat", COLUMNS | extra)
    with pytest.warns(UserWarning, match=r"'gain' \(a scalar\), 'note' \(text\), 'plant' \(sparse"):
        check(read_table(path))
    savemat(path, extra | {"K": X})
    with pytest.warns(UserWarning, match=r"read 'K', and skipped .*'plant' \(sparse"):
        assert_array_equal(read_matrix(path), X)


def test_cells_struct_arrays_and_groups_are_runs(tmp_path):
    parts = [slice(0, 7), slice(7, 12)]
    structs = [{name: column[part] for name, column in COLUMNS.items()} for part in parts]
    array = np.array([tuple(s.values()) for s in structs], [(name, "O") for name in COLUMNS])
    cells = {name: cell(*(s[name] for s in structs)) for name in COLUMNS}
    groups = {"run10": structs[1], "run9": structs[0]}
    for variables in (cells, {"runs": array}, {"runs": cell(*structs)}, groups):
        savemat(path := tmp_path / "log.mat", variables)
        table = read_table(path)
        assert_array_equal(table.states, X)
        assert (table.dt, [len(run.states) for run in table.split()]) == (0.25, [7, 5])


def test_a_v73_file_has_its_axes_reversed_and_its_cells_by_reference(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "log.mat", "w", userblock_size=512) as file:
        file.update({"#refs#/a": X[:7].T, "#refs#/b": X[7:].T, "note": np.uint16([[104], [105]])})
        file["X"] = np.array([[file["#refs#/a"].ref], [file["#refs#/b"].ref]], h5py.ref_dtype)
        file["X"].attrs["MATLAB_class"], file["note"].attrs["MATLAB_class"] = b"cell", b"char"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.warns(UserWarning, match=r"'note' \(text\)"):
        table = read_table(path)
    assert_array_equal(table.states, X)
    assert np.bincount(table.run).tolist() == [7, 5]


def test_tdms(tmp_path):
    tdms = pytest.importorskip("nptdms")
    about = {"wf_increment": 0.25, "unit_string": "V"}
    with tdms.TdmsWriter(path := tmp_path / "log.tdms") as file:
        names = ("pos", "vel")
        file.write_segment([tdms.ChannelObject("rig", n, COLUMNS[n].copy(), about) for n in names])
    check(read_table(path), unit="V")


def labview(columns, segments):
    text = (
        f"LabVIEW Measurement\t\nDecimal_Separator\t,\nX_Columns\t{columns}\n***End_of_Header***\n"
    )
    for rows in segments:
        text += "\t\nChannels\t2\t\t\nY_Unit_Label\tV\tV\t\nX0\t0\t0\t\nDelta_X\t0,25\t0,25\t\n"
        text += "***End_of_Header***\t\t\t\nX_Value\tpos\tvel\tComment\n"
        text += lines(rows, "\t").replace(".", ",")
    return text


TEKTRONIX = [["Record Length", 12, ""], ["Source", "CH1", ""], *[["", "", ""]] * 10]
OCTAVE = "# name: {}\n# type: matrix\n# rows: 12\n# columns: 1\n{}\n\n"
EXPORTS = {
    "LabVIEW": (labview("One", [[[*ROWS[0], "start"], *ROWS[1:6]], ROWS[6:]]), ("pos", "vel")),
    "LabVIEW without time": (labview("No", [[["", *x] for x in X]]), ("pos", "vel")),
    "Rigol": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1,2.5e-1\n"
        + lines([k, *x, ""] for k, x in enumerate(X)),
        ("CH1", "CH2"),
    ),
    "Rigol without a count": (
        "CH1,CH2,Start,Increment,\nVolt,Volt,-1,2.5e-1\n" + lines([*x, ""] for x in X),
        ("CH1", "CH2"),
    ),
    "Rigol DHO": (
        "CH1V,CH2V,t0 =-2.0e+00, tInc = 2.5e-01,\n" + lines([*x, "", ""] for x in X),
        ("CH1V", "CH2V"),
    ),
    "Rigol MSO": (
        "Time(s),CH1(V),CH2(V),t0 = 0s, tInc = 0.25s,\n" + lines([*r, "", ""] for r in ROWS),
        ("CH1(V)", "CH2(V)"),
    ),
    "Rigol DS1000E": (
        "X,CH1,CH2,\nSecond,Volt,Volt,\n" + lines([*r, ""] for r in ROWS),
        ("CH1", "CH2"),
    ),
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + lines(ROWS), ("1", "2")),
    "Siglent": (
        "Record Length,Analog:12\nSample Interval,CH1:0.25\nSource,CH1,CH2\nSecond,Volt,Volt\n"
        + lines(ROWS),
        ("CH1", "CH2"),
    ),
    "Tektronix": (
        "Model,MSO44\nSample Interval,0.25\nVertical Units,V,V\n,,\nTIME,CH1,CH2\n" + lines(ROWS),
        ("CH1", "CH2"),
    ),
    "Tektronix with settings beside": (
        lines(
            [*k, t, a, "", "", "", "", t, b] for k, (t, a, b) in zip(TEKTRONIX, ROWS, strict=True)
        ),
        ("CH1", "CH2"),
    ),
    "Octave": (
        "# Created by Octave 8.4.0\n# name: t\n# type: double_range\n# base, limit, increment\n"
        "0 2.75 0.25\n\n\n# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n\n\n"
        "# name: rig\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        + "".join(OCTAVE.format(name, lines(COLUMNS[name][:, None])) for name in ("pos", "vel")),
        ("pos", "vel"),
    ),
    "rostopic": ("%time,field.x,field.y,field.id\n" + lines([*r, ""] for r in ROWS), None),
}


@pytest.mark.parametrize(("text", "names"), EXPORTS.values(), ids=EXPORTS)
def test_text_from_instruments_and_programs(tmp_path, text, names):
    (path := tmp_path / "log.txt").write_text(text, newline="\r\n")
    chosen = None if names else ("field.x", "field.y")
    check(read_table(path, states=chosen), names or chosen)


@pytest.mark.parametrize("units", ["in,lbf", "mm,steps", "N·m,m/s^2", "(ft),(slug)", "kips,°F"])
def test_a_units_row_is_kept_apart_from_the_names(tmp_path, units):
    (path := tmp_path / "log.csv").write_text(f"Stroke,Load\n{units}\n" + lines(X), "utf-8")
    table = read_table(path)
    assert table.units == dict(
        zip(("Stroke", "Load"), (u.strip("()") for u in units.split(",")), strict=True)
    )
    assert_allclose(table.states, X)


@pytest.mark.parametrize("names", ["h,F", "V,I", "rpm,load"])
def test_names_under_a_title_are_not_taken_for_units(tmp_path, names):
    (path := tmp_path / "log.csv").write_text(f"Rig A,run 3\n{names}\n" + lines(X))
    assert read_table(path).state_names == tuple(names.split(","))


def test_sizes_are_checked_before_unpacking(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.getinfo("xl/workbook.xml").file_size = 2**31 - 1
    with pytest.importorskip("h5py").File(tmp_path / "big.h5", "w") as file:
        file.create_dataset("x", (10**11,), float, chunks=(1000,))
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.table({"x": arrow.nulls(2**24 + 9)}), tmp_path / "big.parquet")
    (tmp_path / "big.txt").write_text("# name: t\n# type: range\n0 1e12 1\n")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="far more data"):
            read_table(path)


def records(fields, *rows):
    return np.array(list(rows), [(field, "O") for field in fields.split()])


def test_signals_without_labels_of_their_own(tmp_path):
    scope = records("values label", (X.T[:, None, :], ""))  # a matrix signal ends with time
    savemat(path := tmp_path / "log.mat", {"out": {"time": T, "signals": scope}})
    check(read_table(path), ("out[0]", "out[1]"))
    outputs = records("Name Path Data", ("Out1", "pos", X[:, 0]), ("Out1", "vel", X[:, 1]))
    savemat(path, {"rec": {"X": {"Data": T}, "Y": outputs}})
    check(read_table(path), ("pos/Out1", "vel/Out1"))


def test_named_runs_are_not_channels(tmp_path):
    runs = records("name time data", ("run 1", T, X[:, 0]), ("run 2", T, X[:, 1]))
    savemat(path := tmp_path / "log.mat", {"runs": runs})
    assert_array_equal([run.states[:, 0] for run in read_table(path).split()], X.T)


def test_cells_that_are_no_runs_are_skipped_or_refused(tmp_path):
    runs = cell({"a": T, "b": T}, {"a": T[:5]})
    savemat(path := tmp_path / "log.mat", {"runs": runs, "grid": cell(T, T, T, T).reshape(2, 2)})
    with pytest.warns(UserWarning, match=r"not a column of every run.*cell array of shape \(2, 2"):
        assert read_table(path).state_names == ("a",)
    savemat(path, {"a": cell(T[:5], T[5:]), "b": cell(T[:6], T[6:])})
    with pytest.raises(ValueError, match="runs differ in length"):
        read_table(path)


def test_the_runs_in_an_octave_struct_array(tmp_path):
    items = "".join(OCTAVE.format("<cell-element>", lines(x[:, None])) for x in X.T)
    (path := tmp_path / "log.txt").write_text(
        "# name: runs\n# type: struct\n# ndims: 2\n 1 2\n# length: 1\n"
        f"# name: pos\n# type: cell\n# rows: 1\n# columns: 2\n{items}"
    )
    assert_array_equal([run.states[:, 0] for run in read_table(path).split()], X.T)


def test_what_is_no_log_is_refused_by_name(tmp_path):
    (path := tmp_path / "log.csv").write_bytes(b"\x1f\x8b\x08\0")
    with pytest.raises(ValueError, match="gzip files are not read"):
        read_table(path)
    with pytest.raises(ValueError, match=r"holds no data, only 'gain' \(a scalar\)"):
        read_table({"gain": 2})
    with pytest.raises(TypeError, match="path must be a file name"):
        read_table(3)
    for option in "decimal", "uneven":
        with pytest.raises(ValueError, match=f"{option} must be"):
            read_table(COLUMNS, **{option: "x"})
    with pytest.raises(ValueError, match="time needs numbers or dates"):
        read_table(COLUMNS | {"t": ["soon"] * 12}, time="t")
