"""NumPy and MATLAB files, sound and damaged."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from koopset import read_matrix, read_table
from koopset._io import read_npz

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
T = np.arange(6) / 2
X = np.random.default_rng(0).normal(size=(6, 2))
VECTORS = {"t": T, "a": X[:, 0], "b": X[:, 1]}


def saved(save, *args, **kwargs):
    save(file := io.BytesIO(), *args, **kwargs)
    return file.getvalue()


def npy_header(shape, kind="<f8"):
    header = {"descr": kind, "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def zipped(name, content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return file.getvalue()


def patched(raw, offset, *words):
    return raw[:offset] + struct.pack(f"={len(words)}I", *words) + raw[offset + 4 * len(words) :]


MAT = saved(savemat, {"X": X})
BOMB = zlib.compress(struct.pack("=II", 14, 2**31) + bytes(1000))
FILES = {
    "matrix.npy": saved(np.save, np.column_stack([T, X])),
    "records.npy": saved(np.save, np.rec.fromarrays(VECTORS.values(), names=list(VECTORS))),
    "vectors.npz": saved(np.savez, **VECTORS, gain=2.0),
    "matrix.npz": saved(np.savez_compressed, t=T, X=X),
    "vectors.mat": saved(savemat, VECTORS | {"note": "text", "setup": {"gain": 2}}),
    "struct.mat": saved(savemat, {"s": VECTORS}),
    "matrix.mat": saved(savemat, {"t": T, "X": X}, do_compression=True),
    "text.csv": saved(np.savetxt, np.column_stack([T, X]), "%.17g", ",", header="t,a,b"),
}


@pytest.mark.parametrize("name", FILES)
def test_formats(tmp_path, name):
    (path := tmp_path / name).write_bytes(FILES[name])
    table = read_table(path, time=0)
    assert_array_equal(table.states, X)
    assert table.dt == 0.5


def test_choosing_arrays(tmp_path):
    days = np.arange("2024-01-01", "2024-01-07", dtype="datetime64[D]")
    np.savez(path := tmp_path / "run.npz", X=X, u=T, day=days, other=np.ones(3))
    table = read_table(path, states="X", inputs="u")
    assert (table.state_names, table.dt) == (("X[0]", "X[1]"), 86400)
    with pytest.raises(ValueError, match="'other' has 3"):
        read_table(path)


REFUSED = [
    ("huge.npy", npy_header((10**6, 10**6)), "far more data"),
    ("hollow.npy", npy_header((0, 10**12)), "far more data"),
    ("short.npy", npy_header((10**6, 10)), "cut short"),
    ("short.xlsx", b"PK\x03\x04" + bytes(99), "cut short.*Excel"),
    ("sizeless.npy", npy_header((10**8,), "<U0"), "no size"),
    ("letter.npy", npy_header((1,), "<U2") + b"\xff" * 8, "damaged"),
    ("unitless.npy", npy_header((2,), "<M8") + bytes(16), "damaged"),
    ("twice.npy", saved(np.save, X) * 2, "more bytes"),
    ("pickled.npy", saved(np.save, np.array([{}])), "pickled"),
    ("complex.npy", saved(np.save, X * 1j), "complex"),
    ("infinite.npy", saved(np.save, np.array([1, np.inf])), "row 1.*infinite"),
    ("wide.npy", saved(np.save, np.ones((2, 100))), "transposed"),
    ("cube.npy", saved(np.save, np.ones((2, 2, 2))), "2-D"),
    ("huge.npz", zipped("x.npy", npy_header((10**6, 10**6))), "far more data"),
    ("book.xlsx", zipped("xl/workbook.xml", ""), "workbook"),
    ("hdf5.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", r"v7\.3"),
    ("huge.mat", patched(MAT, 160, 2**30, 2**30), "damaged"),
    ("long.mat", patched(MAT, 180, 2**31), "damaged"),
    ("type.mat", patched(MAT, 176, 200), "damaged"),  # SciPy indexes a table with this code
    ("bomb.mat", MAT[:128] + struct.pack("=II", 15, len(BOMB)) + BOMB, "far more data"),
]


@pytest.mark.parametrize(("name", "raw", "message"), REFUSED, ids=[case[0] for case in REFUSED])
def test_refused_without_allocating(tmp_path, name, raw, message):
    (path := tmp_path / name).write_bytes(raw)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}: .*{message}"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["M8[D]", "m8[D]"])
@pytest.mark.parametrize("days", [10**12, 2**62])
def test_dates_beyond_any_calendar(tmp_path, kind, days):
    np.savez(path := tmp_path / "run.npz", t=np.array([0, 1, days]).astype(kind), x=T[:3])
    with pytest.raises(ValueError, match="'t' has unusable dates"):
        read_table(path, time="t")


def test_read_npz(tmp_path):
    raw = saved(np.savez, X=X, name="text", none=np.empty((3, 0)))
    (path := tmp_path / "set.npz").write_bytes(raw)
    arrays = read_npz(path)
    assert_array_equal(arrays["X"], X)
    assert (arrays["name"], arrays["none"].shape) == ("text", (3, 0))
    for bad in (raw[:-30], b"", FILES["matrix.npy"], saved(np.savez, x=np.array([{}]))):
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=r"set\.npz"):
            read_npz(path)


def test_read_matrix(tmp_path):
    files = {"k.npy": saved(np.save, X), "k.npz": saved(np.savez, K=X, dt=0.1), "k.mat": MAT}
    for name, raw in files.items():
        (path := tmp_path / name).write_bytes(raw)
        assert_array_equal(read_matrix(path), X)
    np.savez(path := tmp_path / "two.npz", A=X, B=X)
    with pytest.raises(ValueError, match="exactly one"):
        read_matrix(path)
    for bad, message in [(X * 1j, "complex"), ([[1, 2], [np.nan, 4]], r"entry \[1, 0\] is nan")]:
        np.save(path := tmp_path / "bad.npy", bad)
        with pytest.raises(ValueError, match=message):
            read_matrix(path)


def test_a_wide_matrix_takes_little_more_memory_than_its_numbers(tmp_path):
    np.savez_compressed(path := tmp_path / "k.npz", K=np.zeros((1, 10**5)))
    tracemalloc.start()
    try:
        assert read_matrix(path).shape == (1, 10**5)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", FILES)
def test_damaged_bytes_give_a_table_or_one_line(tmp_path, name):
    rng, path = np.random.default_rng(0), tmp_path / name
    for _ in range(100):
        raw = bytearray(FILES[name])
        raw[rng.integers(len(raw))] = rng.integers(256)
        path.write_bytes(raw)
        try:
            table = read_table(path, time=0)
        except ValueError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
        else:
            assert not np.isinf(table.states).any()
            if name.endswith(".npz"):  # has checksums
                assert_array_equal(table.states, X)
