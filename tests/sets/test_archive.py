import io
import json
import zipfile
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import koopset as ks
from koopset._sets import origins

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


@pytest.fixture(scope="module")
def delayed(forced):
    x, u = forced[0][:400, 0] + np.random.default_rng(0).normal(0, 0.01, 400), forced[1][:400]
    return ks.sample(ks.edmd(x, ks.Delays(40), inputs=u), 300, method=ks.Rays(), seed=0)


def test_only_the_rows_that_move_are_stored(delayed, tmp_path):
    operators = delayed.operators.copy()
    operators[7, 5, 3] += 1  # outside ``free``
    for models, rows in ((delayed, [0]), (replace(delayed, operators=operators), [0, 5])):
        models.save(tmp_path / "set.npz")
        with np.load(tmp_path / "set.npz") as file:
            assert file["rows"].tolist() == rows
            np.testing.assert_array_equal(file["operators"], models.operators[:, rows])
        assert (tmp_path / "set.npz").stat().st_size < delayed.operators.nbytes / 10
        assert_same(ks.load(tmp_path / "set.npz"), models)


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_a_small_set_reads_back_from_either_file(delayed, tmp_path, count, ending):
    delayed[:count].save(tmp_path / f"set.{ending}")
    assert_same(ks.load(tmp_path / f"set.{ending}"), delayed[:count])


def test_another_mat_file_is_not_called_damaged(tmp_path):
    savemat(tmp_path / "old.mat", {"operators": np.ones((2, 2, 3)), "nominal": np.eye(2)})
    with pytest.raises(ValueError, match="is a MATLAB file without"):
        ks.load(tmp_path / "old.mat")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rows": np.array([99])}, "rows are out of range"),
        ({"rows": np.array([0, 1])}, "operators is not an array of shape"),
        ({"operators": np.zeros((100_000, 1, 42))}, "far more models"),
        ({"origin.free": np.ones((2, 2), bool)}, "free"),
        ({"origin.run.law_quantiles": np.ones(3)}, "damaged"),
        ({"model.fit.excerpt.lengths": np.array([10**12])}, "add up"),
        ({"model.fit.excerpt.lost": np.ones((400, 2), bool)}, "lost"),
        ({"model.fit.moment_root": np.eye(3)}, "moment_root"),
    ],
)
def test_a_damaged_file_of_version_3(delayed, tmp_path, changes, cause):
    delayed.save(tmp_path / "set.npz")
    np.savez_compressed(tmp_path / "bad.npz", **dict(np.load(tmp_path / "set.npz")) | changes)
    with pytest.raises(ValueError, match=cause):
        ks.load(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("rays", origins.KernelOrigin, "along rays"),
        ("plain", origins.KernelOrigin, "by HMC"),
        ("calibrated", origins.CalibratedOrigin, "calibrated for 3 steps"),
        ("family", origins.FamilyOrigin, "family of 3"),
        ("design", origins.DriftOrigin, "spread of 0.15"),
    ],
)
def test_a_version_2_file_gets_its_origin(name, kind, words):
    models = ks.load(DATA / "ec56f1d" / f"{name}.npz")
    assert type(models.origin) is kind and words in repr(models)
    assert np.isnan(models.diagnostics.ks) == (name in ("family", "design"))


def test_only_a_plain_law_can_be_drawn_again():
    names = "plain", "rays", "matrix", "trace"  # the last two have a constraint, and plain HMC
    found = [ks.load(DATA / "ec56f1d" / f"{name}.npz").origin.redrawable for name in names]
    assert found == [True, True, False, False]


def test_a_set_can_still_be_made_from_its_attributes(delayed):
    names = "operators input_matrices distances chain model kernel free diagnostics seed settings"
    parts = {name: getattr(delayed, name) for name in names.split()}
    made = replace(ks.UncertaintySet(**parts), seed=5)
    assert made.seed == 5 and made.diagnostics is delayed.diagnostics and made.free is delayed.free
    with pytest.raises(TypeError, match="needs an origin"):
        ks.UncertaintySet(**parts | {"kernel": None})


@pytest.mark.parametrize("name", ["bumps", "waves", "polynomial", "fit", "fit_rank", "calibrated"])
def test_no_array_of_a_lifting_or_a_calibration_can_lose_a_row(name, tmp_path):
    arrays = dict(np.load(DATA / "ec56f1d" / f"{name}.npz"))
    for key, array in arrays.items():
        if key.startswith(("model.lifting", "model.reduction", "calibration")) and array.size:
            np.savez(tmp_path / "bad.npz", **arrays | {key: array[1:]})
            with pytest.raises(ValueError, match="damaged"):
                ks.load(tmp_path / "bad.npz")
