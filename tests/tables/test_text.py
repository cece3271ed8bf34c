"""Text tables as people save them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from koopset import read_matrix, read_table
from koopset._io import atomic_write, write_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLEAN = "t,x,é\n0.0,1.5,-2\n0.5,1234.25,4\n1.0,0.125,6\n"
STATES = [[1.5, -2], [1234.25, 4], [0.125, 6]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


SPELLINGS = {
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in ("\t", ";", "|", "  ", ", ", " , ")},
    **{f"ending {s!r}": CLEAN.replace("\n", s) for s in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n")},
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "title": "Run 3, rig A\n\n" + CLEAN,
    "padded title": "Run 3,,\n,,\n" + CLEAN,
    "settings": "rate,2,Hz\noperator,someone,else\n" + CLEAN,
    "units": CLEAN.replace("é\n", "é\ns,m/s,1\n"),
    "units in words": CLEAN.replace("é\n", "é\nseconds,metres per second,rpm\n"),
    "remarks": "t,x,note,é\n0.0,1.5,valve 2 open,-2\n0.5,1234.25,,4\n1.0,0.125,ok,6\n",
    "German": EUROPEAN.replace("t;", "Zeit [s];"),
    "R row names": '"t"\t"x"\t"é"\n"1"\t0\t1.5\t-2\n"2"\t.5\t1234.25\t4\n"3"\t1\t.125\t6\n',
    "comments": '# a 5" pipe\n' + CLEAN.replace("0.5", "% note, 1, 2\n0.5") + "# end",
    "commented header": "# logger\n# " + CLEAN.replace(",", " "),
    "empty rows": CLEAN.replace("0.5", ",,\n0.5") + ",,\n,,\n",
    "pandas index": ",t,x,é\n0,0.0,1.5,-2\n1,0.5,1234.25,4\n2,1.0,0.125,6\n",
    "fortran": CLEAN.replace("1.5", "0.15D+01").replace("-", "−"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_table(read, content):
    table = read(content)
    assert_array_equal(table.states, STATES)
    assert_array_equal(table.time, [0, 0.5, 1])
    assert (table.state_names, table.dt, table.inputs) == (("x", "é"), 0.5, None)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("Title,\n1.5,2\n3,4\n", {"states": "col0"}, [[1.5], [3]]),
        ("1.5\n2.5\n", {}, [[1.5], [2.5]]),
        ("Title\nlevel\n1.5\n2.5\n", {}, [[1.5], [2.5]]),
        ("x\n1\n1,5\n2,25\n", {}, [[1], [1.5], [2.25]]),
        ("x\n1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("x;y\n1,234;1\n2,345;2\n", {"decimal": ","}, [[1.234, 1], [2.345, 2]]),
        ("x;y\n1,234;1\n2,345;2\n", {"decimal": "."}, [[1234, 1], [2345, 2]]),
        ("0,1,2\n0.5,1.5,2.5\n", {}, [[0.5, 1.5, 2.5]]),
        ("0,1\n0.5,1.5\n", {}, [[0, 1], [0.5, 1.5]]),
        ("time,400,410\n0,1,2\n1,3,4\n", {}, [[1, 2], [3, 4]]),
        ("time (s) x (m)\n0 1\n1 3\n", {}, [[1], [3]]),
        ('"x" "y"\n"1" 5 6\n"2" 7 8\n', {}, [[5, 6], [7, 8]]),
        ("x,y\nNaN,NA\n#N/A,1\n2,\n", {}, [[np.nan, np.nan], [np.nan, 1], [2, np.nan]]),
        ("x,y\n1,2\n,\n3,4\n,\n", {}, [[1, 2], [np.nan, np.nan], [3, 4]]),
        ("x,y\n,\n1,2\n3,4\n", {}, [[1, 2], [3, 4]]),
        ('x,note\n1,"a,\nb"\n2,inf\n3\n', {"states": "x"}, [[1], [2], [3]]),
    ],
)
def test_layouts(read, content, options, expected):
    assert_array_equal(read(content, **options).states, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("x,y\n", "no rows of numbers"),
        ("x,y\n1,2\n\n# c\n3,oops\n5,6\n", "line 5, column 'y': 'oops' is not a number"),
        ("x,y\n1,oops\n3,4\n5,6\n", "line 2, column 'y': 'oops'"),
        ("oops,1.5\n3,4\n5,6\n", "line 1, column 'col0': 'oops'"),
        ("x,y\n1\n3,4\n5,6\n", "line 2 has 1 cells"),
        ("x,y\n" + "1,2\n" * 40 + "3\n", "line 42 has 1 cells"),
        ("x,y\n1,2\n3,4\n5,6,7\n", "line 4 has 3 cells"),
        ("x,y\n1,2\n3,1_0\n5,6\n", "'1_0' is not a number"),
        ("x,y\n1,2\n3,1e999\n", "line 3, column 'y': '1e999' is infinite"),
        ("x;load\n1;5 kg\n2;6 kg\n", "column 'load'.*states"),
        ("x,y\n1,off\n2,off\n3,4\n", "line 2, column 'y': 'off'"),
        ("x,on\n1,True\n2,False\n", "column 'on'"),
        ("x;y\n0;1;2\n1;3;4\n", "2 names but line 2 has 3 cells"),
        ("t,0,0.5,1,1.5\nx,1,2,3,4\ny,2,3,4,5\n", "transposed"),
        ("x,y\n1,\n2,\n", "column 'y' is empty"),
        ('x,y,z\n1,2,a\n3,4,"b\n5,6,c\n', "line 3 opens a quote"),
        ("x;y\n1,234;1\n2,345;2\n", "'1,234' may have a decimal or a thousands mark"),
        ("x;y\n1.234;0,5\n2.345;2\n", "'1.234' may have a decimal or a thousands mark"),
        ("x\n1,5\n2,5\n", "decimal"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "2 names but line 2 has 4 cells"),
        (("1.5," * 40 + "2\n") * 3, "transposed"),
        ("x,y\n1,2\n3,4\0\n", "binary"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"run\.csv: .*{message}.*$"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN, "using column 't'"),
        ("x,é\n1,2\n".encode("cp1252"), "cp1252"),
        ("Title\nx,y\n1,2\n", "skipped line 1"),
        ("x\n1\n\n2\n3\n", "skipped line 3"),
        ("x,y\n1,2\n,\n3,4\n", "line 3 has only empty cells"),
        ("time,x\n2,1\n1,2\n", "does not rise"),
        (",x\n0,1\n5,2\n", "unnamed column"),
        ("x,label\n1,a\n2,b\n", "left out column 'label'"),
        ("0.1,5\n0.2,3\n0.3,4\n0.4,1\n0.5,2\n", "'col0' rises like a clock"),
    ],
)
def test_guesses_come_with_a_notice_at_the_callers_line(read, content, message):
    with pytest.warns(UserWarning, match=message) as caught:
        read(content)
    assert caught[0].filename == __file__


def test_choosing_columns(read):
    content = "t,x,X,Speed,'7\n0,1,2,3,4\n1,5,6,7,8\n"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        table = read(content, time="0", states=["X", " speed ", "7"], inputs=1)
    assert (table.state_names, table.input_names) == (("X", "Speed", "7"), ("x",))
    assert_array_equal(table.states, [[2, 3, 4], [6, 7, 8]])
    assert_array_equal(table.inputs, [[1], [5]])
    with pytest.raises(ValueError, match="no column 'z'; choose from 't', 'x', 'X'"):
        read(content, states="z")
    with pytest.raises(ValueError, match="chosen twice"):
        read(content, states="x", inputs=1)
    with pytest.raises(ValueError, match=r"matches columns \[0, 1\]"):
        read("ab,AB\n1,2\n", states="Ab")


def test_a_name_may_be_given_without_its_unit(read):
    table = read("Time (s),Angle [rad],y\n0,2,7\n1,3,8\n", time="time", states="angle")
    assert (table.state_names, table.dt) == (("Angle [rad]",), 1)


def test_short_rows_are_not_padded_to_a_huge_header(read):
    with pytest.raises(ValueError, match="line 2 has 2 cells, not 2000"):
        read(",".join(f"c{i}" for i in range(2000)) + "\n" + "1,2\n" * 2000)


def test_a_long_run_of_spaces_in_the_header(read):
    assert read("a" + " " * 100000 + "b\n1 2\n3 4\n").state_names == ("a", "b")


def test_a_late_error_keeps_its_line_number(read):
    with pytest.raises(ValueError, match="line 50002, column 'y'"):
        read("x,y\n" + "1,2\n" * 50000 + "1,?\n")


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    "names", [["=1+1", "-x", "@y", "\tz"], ["θ", 'a,"b";c', "#n", "'=q"], ["1", "2.5", "nan", "+"]]
)
def test_written_tables_read_back_exactly(tmp_path, names):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 4)) * 10.0 ** rng.integers(-300, 300, (200, 4))
    values[[0, 7]] = np.nan
    write_table(path := tmp_path / "out.csv", names, values)
    table = read_table(path)
    assert_array_equal(table.states, values)
    assert list(table.state_names) == names
    assert not any(name[0] in "=+-@\t\r" for name in pd.read_csv(path).columns)
    assert path.read_bytes().startswith(b"\xef\xbb\xbf") == ("θ" in names)


def test_atomic_write(tmp_path):
    path, plain = tmp_path / "out", tmp_path / "plain"
    plain.touch()
    with atomic_write(path) as file:
        file.write(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert path.stat().st_mode == plain.stat().st_mode
    assert sorted(tmp_path.iterdir()) == [path, plain]
    with pytest.raises(FileNotFoundError, match="wanted"), atomic_write(tmp_path / "no" / "wanted"):
        pass


def test_text_matrix(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(2, 30))
    np.savetxt(path := tmp_path / "k.txt", matrix)
    assert_array_equal(read_matrix(path), matrix)
    path.write_text("0,1,2\n0.5,1.5,2.5\n1,1,1.5\n")
    assert read_matrix(path).shape == (3, 3)
    path.write_text("1,2\n3,\n")
    with pytest.raises(ValueError, match=r"line 2.*missing"):
        read_matrix(path)


def test_measured_files(rigs):
    paths = sorted([*rigs.glob("faster/*.csv"), *rigs.glob("qube/*.csv")])
    assert paths
    for path in paths:
        table = read_table(path)
        expected = np.loadtxt(path, delimiter=",", skiprows=1)
        assert_array_equal(np.column_stack([table.time, table.states]), expected)
        assert table.dt == pytest.approx(0.0077531 if path.stem == "faster" else 0.002)


def test_a_measured_file_with_no_time(rigs):
    table = read_table(path := rigs / "tanks" / "tanks.csv", states="yEst", inputs="uEst")
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 0))
    assert_array_equal(np.hstack([table.states, table.inputs]), expected)


@pytest.mark.parametrize(
    "top",
    [
        "t,x,y\nclock,position,speed\n",  # descriptions under the names
        "x,y,z\nsensor,sensor,sensor\n",
        "x,y,z\nby,Ada,on,rig A\n",
    ],
)
def test_the_names_among_several_rows_of_words(read, top):
    assert read(top + "0,5,3\n1,2,7\n2,4,1\n").state_names[-1] in ("y", "z")


def test_remarks_with_numbers_do_not_make_spaces_the_separator(read):
    assert read("x,note\n1,valve 2 open\n2,set 100 200\n").state_names == ("x",)
