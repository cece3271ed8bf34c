import io
import json
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import koopset as ks

DATA = Path(__file__).parents[1] / "data"
STEPS = [ks.Polynomial(2), ks.Delays(1), ks.RadialBasis(2), ks.RandomFourier(2)]
KERNELS = [None, ks.TraceKernel(), ks.KoopmanKernel(1, np.inf, 3.0)]


def assert_same(a, b):
    if is_dataclass(a):
        assert type(a) is type(b)
        a, b = ({f.name: getattr(x, f.name) for f in fields(x)} for x in (a, b))
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        a, b = list(a.values()), list(b.values())
    if isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_same(x, y)
    else:
        np.testing.assert_array_equal(a, b, strict=True)


def forecast(models, forced):
    x, u = forced
    band = models.predict(x[: models.model.delays + 1], 6, u[:6] if models.model.n_inputs else None)
    return band.lower, band.median, band.upper


@given(
    st.lists(st.sampled_from(STEPS), max_size=2, unique=True),
    st.booleans(),
    st.sampled_from(KERNELS),
    st.integers(0, 2**64 - 1),
)
@pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")
def test_save_then_load_is_the_identity(tmp_path_factory, forced, steps, driven, kernel, seed):
    model = ks.edmd(forced[0][:300], steps, inputs=forced[1][:300] if driven else None, dt=0.05)
    models = ks.sample(model, 3, kernel=kernel, distance=ks.Beta(1, 5000), seed=seed)
    path = tmp_path_factory.mktemp("sets") / "set"
    models.save(path)
    assert_same(ks.load(path), models)
    assert_same(forecast(ks.load(path), forced), forecast(models, forced))


def test_a_version_1_file_opens_whole():
    models, expected = ks.load(DATA / "set_v1.npz"), json.loads((DATA / "set_v1.json").read_text())
    band = models.predict(expected["x0"], 6, expected["inputs"])
    np.testing.assert_allclose([band.lower, band.upper], expected["band"], rtol=1e-9)
    assert str(models.diagnostics) == expected["diagnostics"]
    assert (models.seed, models.model.dt, models.model.state_names) == (7, 0.05, ("x", "θ"))
    assert models.settings["calibration"]["steps"] == 4


def test_a_callable_is_announced_and_taken_back(tmp_path, forced):
    preprocessing = pytest.importorskip("sklearn.preprocessing")
    steps, path = [np.sin, preprocessing.SplineTransformer(2, 1), ks.Delays(1)], tmp_path / "s.npz"
    models = ks.sample(ks.edmd(forced[0], steps), 5, distance=ks.Beta(1, 500), seed=0)
    with pytest.warns(UserWarning, match="cannot be stored"):
        models.save(path)
    assert_same(forecast(ks.load(path, steps), forced), forecast(models, forced))
    with pytest.raises(ValueError, match="observables="):
        ks.load(path)
    with pytest.raises(ValueError, match="other values"):
        ks.load(path, [np.cos, *steps[1:]])


@pytest.mark.filterwarnings("ignore:.*cannot be stored")
def test_a_calibrated_set_about_a_pykoop_model(tmp_path, forced):
    pykoop = pytest.importorskip("pykoop")
    x, u = forced
    pipeline = pykoop.KoopmanPipeline([("p", pykoop.PolynomialLiftingFn(2))], pykoop.Edmd())
    pipeline.fit(np.hstack([x, u]), n_inputs=1)
    models = ks.calibrate(pipeline, x[:30], u[:30], steps=2, n=20, seed=0)
    models.save(tmp_path / "set.npz")
    assert_same(forecast(ks.load(tmp_path / "set.npz", pipeline), forced), forecast(models, forced))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    models, path = ks.load(DATA / "set_v1.npz"), tmp_path / "set.npz"
    models.save(path)
    before = path.read_bytes()

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        models[:2].save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def rewritten(path, text=("", ""), **changes):
    arrays = dict(np.load(DATA / "set_v1.npz"))
    header = arrays["header"].tobytes().decode()
    assert text[0] in header
    arrays["header"] = np.frombuffer(header.replace(*text).encode(), np.uint8)
    np.savez(path, **{k: v for k, v in {**arrays, **changes}.items() if v is not None})
    return path


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"koopset_format": 4}, "newer koopset"),
        ({"koopset_format": None}, "not a koopset set"),
        ({"operators": None}, "'operators' is missing"),
        ({"operators": np.ones((20, 2, 2))}, "operators is not an array of shape"),
        ({"distances": np.full(20, np.nan)}, "finite"),
        pytest.param(
            {"distances": np.ones(20, "g")},
            "64 bits",
            marks=pytest.mark.skipif(np.dtype("g").itemsize == 8, reason="no long double"),
        ),
        ({"chain": np.array([{}])}, "pickled"),
        ({"calibration.offsets": np.full(20, -5)}, "out of range"),
        ({"header": np.frombuffer(b"[" * 10**5, np.uint8)}, "damaged"),
        ({"text": ('"count": 1', '"count": 1000000000')}, "delays"),
        ({"text": ('"count": 1', '"count": 1.0')}, "damaged"),
        ({"text": ('"shift"', '"os.system"')}, "damaged"),
    ],
)
def test_foreign_newer_and_damaged_files(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=cause):
        ks.load(rewritten(tmp_path / "set.npz", **changes))


@pytest.mark.parametrize("length", [0, 10, 1000, -1])
def test_a_truncated_file(tmp_path, length):
    (tmp_path / "set.npz").write_bytes((DATA / "set_v1.npz").read_bytes()[:length])
    with pytest.raises(ValueError, match="cut short"):
        ks.load(tmp_path / "set.npz")


def test_a_small_file_that_declares_an_enormous_array(tmp_path):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 500, 500)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(tmp_path / "set.npz", "w") as archive:
        archive.writestr("operators.npy", header.getvalue())
    with pytest.raises(ValueError, match="declares far more data"):
        ks.load(tmp_path / "set.npz")


def test_a_set_about_a_nonlinear_fit(tmp_path, forced):
    x, u = (part[:300] for part in forced)
    model = ks.edmd(x, ks.Polynomial(2), inputs=u)
    model.operator[2, 2] = 3  # a row that no forecast reads, and that is spuriously unstable
    models = ks.sample(model, 3, seed=0)
    models.save(tmp_path / "set.npz")
    assert type(models.kernel) is not ks.KoopmanKernel
    assert_same(ks.load(tmp_path / "set.npz"), models)
