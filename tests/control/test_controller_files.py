"""A linear controller as C, as a saved file and in MATLAB's format."""

import ctypes
import json
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from scipy.io import loadmat

import koopset as ks
from koopset.control import Cost, robust_lqg, robust_lqr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # reviews are tested elsewhere

STRICT = (
    "-std=c99 -pedantic-errors -Wall -Wextra -Werror -Wconversion -Wdouble-promotion -Wshadow "
    "-Wfloat-equal -Wcast-qual -Wstrict-prototypes -Wmissing-prototypes -Wundef -Wvla"
).split()
A = np.array([[1.02, 0.1], [0, 0.8]])
B = np.array([[0, 0.05, 0.01], [0.2, 0, 0.1]])
LIMITS = {"input_bounds": (-1.1, 1.3), "rate_bounds": (-0.3, 0.3), "disturbances": "wind"}
NAMES = {"state_names": ("height", "speed"), "input_names": ("lift", "wind", "trim")}


@pytest.fixture(scope="module", params=["lqr", "lqg"])
def controller(request):
    model, cost = ks.KoopmanModel(A, B, dt=0.01, **NAMES), Cost([1, 0], 0.1, 0.01)
    design = robust_lqr if request.param == "lqr" else robust_lqg
    return design(model, cost, integral=True, scenarios=20, seed=0, **LIMITS)


class Compiled:
    def __init__(self, folder, dtype, compiler="gcc", flags=("-O2",), name="controller"):
        if not shutil.which(compiler):
            pytest.skip(f"needs {compiler}")
        self.path, self.dtype, self.name = folder / f"{name}.so", dtype, name
        alone = ["-shared", "-fPIC", "-nostdlib"]
        command = [compiler, *STRICT, *flags, *alone, folder / f"{name}.c", "-o", self.path]
        done = subprocess.run(command, capture_output=True, text=True)
        assert not done.returncode, done.stderr
        self.library = ctypes.CDLL(str(self.path))
        self.state = ctypes.create_string_buffer(b"\xff" * 10_000)
        self.call("reset", self.state)

    def call(self, function, *arguments):
        return getattr(self.library, f"{self.name}_{function}")(*arguments)

    def step(self, measured, reference, previous, inputs=2):
        given = (measured, reference, previous, np.zeros(inputs))
        arrays = [x if x is None else np.array(x, self.dtype) for x in given]
        pointers = [x if x is None else x.ctypes for x in arrays]
        return self.call("step", self.state, *pointers), arrays[-1].astype(float)


def loop(step):
    """A plant that is off, with a load, lost readings, a stuck actuator and a far set point."""
    random, x, u, rows = np.random.default_rng(0), np.array([0.1, 0]), np.array([0.2, 0]), []
    for t in range(500):
        wind, reference = 0.2 * (t > 100) - 3 * (400 < t < 410), [(0.3, 3, -0.5, 0.2)[t // 125], 0]
        measured = np.where((random.random(3) < 0.1) | (t == 0), np.nan, [*x, wind])
        u = step(measured, reference, u if t % 3 == 0 or 300 < t < 306 else None)
        rows.append(u)
        u = u * (0 if 300 <= t < 305 else 1)
        x = A @ x + 0.9 * B @ [u[0] + 0.1 - 3 * (t in range(450, 458)), wind, u[1]]
    return np.array(rows)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_the_c_code_is_step_in_closed_loop(controller, compiler, dtype, tolerance, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        controller.to_c(tmp_path, dtype=dtype)
    code = Compiled(tmp_path, dtype, compiler)
    assert code.call("self_test") == 0
    controller.reset()
    expected = loop(lambda *signals: controller.step(*signals)[[0, 2]])
    found = loop(lambda *signals: code.step(*signals)[1])
    assert_allclose(found, expected, atol=tolerance)
    assert expected.max() == 1.3 and np.isclose(np.diff(expected, axis=0), 0.3).any()
    assert found.min() >= -1.1 and found.max() <= 1.3


def test_the_c_code_survives_bad_arguments_and_fast_math(controller, tmp_path):
    controller.to_c(tmp_path, dtype="float32")
    flags = (
        "-O2",
        "-ffinite-math-only",
        "-fassociative-math",
        "-fno-signed-zeros",
        "-fno-trapping-math",
    )
    code, good = Compiled(tmp_path, "float32", flags=flags), [0.1, 0, 0]
    calls = [
        ([np.nan, 0, 0], None, [9, 0], 1),
        (good, None, None, 0),
        ([np.inf, np.nan, np.nan], None, None, 0),
        (good, [np.nan, 0], None, 3),
        (good, None, [0, np.inf], 3),
        ([3e38, -3e38, 0], None, None, 2),
        (good, None, None, 0),
        (None, None, None, 3),
    ]
    for *signals, expected in calls:
        status, u = code.step(*signals)
        assert status == expected
        assert (np.abs(u) <= 1.3).all()


def test_the_c_code_has_no_variables_of_its_own_and_needs_no_library(controller, tmp_path):
    controller.to_c(tmp_path, "loop_2")
    code = Compiled(tmp_path, "float64", flags=("-O0", "-DLOOP_2_NO_SELF_TEST"), name="loop_2")
    listed = subprocess.run(["nm", code.path], capture_output=True, text=True, check=True).stdout
    symbols = {line.split()[-1]: line.split()[-2] for line in listed.splitlines()}
    kinds = {name: kind for name, kind in symbols.items() if not name.startswith("_")}
    assert {name for name in kinds if kinds[name] not in "rt"} == {"loop_2_reset", "loop_2_step"}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_self_test_notices_a_wrong_weight(controller, dtype, tmp_path):
    source = controller.to_c(tmp_path, dtype=dtype)[1]
    source.write_text(
        re.sub(r"(\{0, MEASURED \+ 0, )", r"\1(real)1.01 * ", source.read_text(), count=1)
    )
    assert Compiled(tmp_path, dtype, flags=["-O0"]).call("self_test") > 0


def test_the_header_lists_the_signals(controller, tmp_path):
    header = controller.to_c(tmp_path)[0].read_text()
    for line in (
        r"Sample time: 0\.01\b",
        r'measured\[1\] +"speed"',
        r'measured\[2\] +"wind", a disturbance',
        r'reference\[1\] +"speed", which is not followed',
        r'input\[1\] +"trim", from -1\.1 to 1\.3; change a sample from -0\.3 to 0\.3',
    ):
        assert re.search(line, header), line


@pytest.mark.parametrize(
    "name",
    ["*/ int evil; /*", "a*\\\n/ int evil;", "*??/\n/ int evil;", "/*/", "${name} θ\u202e\0\r"],
)
def test_names_from_a_log_stay_text(name, tmp_path):
    model = ks.KoopmanModel([[0.9]], [0.5], state_names=[name], input_names=[name + "\\"])
    controller = robust_lqr([model], Cost(input=1))
    controller.verdict = name
    header = controller.to_c(tmp_path)[0]
    assert json.loads(re.search(r'measured\[0\] +(".*")', header.read_text("ascii"))[1]) == name
    assert Compiled(tmp_path, "float64", flags=["-O0"]).call("self_test") == 0
    assert (
        b"evil" not in subprocess.run(["gcc", "-std=c99", "-E", header], capture_output=True).stdout
    )


def test_bad_requests_write_nothing(controller, tmp_path):
    for name in ("2fast", "../up", "a b", "x\n", "stdint", None):
        with pytest.raises(ValueError, match="C identifier"):
            controller.to_c(tmp_path, name)
    with pytest.raises(ValueError, match="dtype must be"):
        controller.to_c(tmp_path, dtype="float16")
    (tmp_path / "controller.c").write_text("int mine;")
    with pytest.raises(ValueError, match="koopset did not write it"):
        controller.to_c(tmp_path)
    with pytest.raises(ValueError, match="which is a file"):
        controller.to_c(tmp_path / "controller.c")
    with pytest.raises(TypeError, match="folder must be a path"):
        controller.to_c(None)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["int mine;"]


def lag(level, pole=0.9):
    u = np.random.default_rng(0).standard_normal(200)
    y = ks.KoopmanModel([[pole]], [1 - pole]).simulate([0], 199, u)
    return ks.edmd(y + level, ks.Polynomial(1), inputs=u)


def test_it_says_when_single_precision_changes_the_loop(tmp_path):
    controller = robust_lqr([lag(1e7)], Cost(input=1), integral=True)
    with pytest.warns(UserWarning, match="single precision changes"):
        header = controller.to_c(tmp_path, dtype="float32")[0]
    assert "Warning: single precision" in header.read_text()


@pytest.mark.parametrize(
    ("poles", "dt", "message"),
    [
        ([-1, -3, -10], 1e-4, "changes the loop's response"),  # too slowly for a run to show it
        (  # the fit's last bits decide which way the weights round
            np.roots(np.polymul([1, 0.02, 1], [0.3, 0.01, 1])),
            1e-3,
            r"the loop is unstable|changes the loop's response by \d{3}",
        ),
    ],
)
def test_rounded_weights_can_spoil_a_finely_sampled_window(poles, dt, message, tmp_path):
    plant = signal.ZerosPolesGain([], poles, np.prod(np.abs(poles))).to_ss().to_discrete(dt)
    u, lags = np.random.default_rng(0).standard_normal(3000), len(poles) - 1
    window = ks.Delays(lags, inputs=lags, constant=False)
    model = ks.edmd(signal.dlsim(plant, u)[1], window, inputs=u)
    controller = robust_lqr([model], Cost(input=0.01), integral=True)
    with pytest.warns(UserWarning, match=message):
        controller.to_c(tmp_path, dtype="float32")


def test_a_number_beyond_single_precision_is_refused(tmp_path):
    controller = robust_lqr([ks.KoopmanModel([[0.9]], [1e-45])], Cost())
    with pytest.raises(ValueError, match="which dtype 'float32' cannot"):
        controller.to_c(tmp_path, dtype="float32")


def test_a_slow_integrator_does_not_stall_in_single_precision(tmp_path):
    controller = robust_lqr([lag(0)], Cost(input=1), integral=1e3)
    controller.to_c(tmp_path, dtype="float32")
    code, error = Compiled(tmp_path, "float32"), 2.0**-16
    first = code.step([0], [0], [5], 1)[1]
    changes = [code.step([error], [0], None, 1)[1] - first for _ in range(4001)]
    slope = controller.integral_gain[0, 0] * error
    assert slope < np.spacing(np.float32(5)) / 8  # a plain sum would never move
    assert_allclose(changes[-1] - changes[0], -4000 * slope, rtol=0.02)


def test_a_saved_controller_is_the_same_controller(controller, tmp_path):
    controller.save(tmp_path / "controller.npz")
    loaded = ks.load(tmp_path / "controller.npz")
    controller.reset()
    assert (type(loaded), repr(loaded)) == (type(controller), repr(controller))
    runs = [loop(lambda *signals, c=c: c.step(*signals)[[0, 2]]) for c in (loaded, controller)]
    assert_array_equal(*runs)
    assert_array_equal(loaded.poles(), controller.poles())
    assert ks.control.review(loaded).passed == ks.control.review(controller).passed


def test_a_list_of_models_and_a_labelled_cost_are_saved(tmp_path):
    models = [ks.KoopmanModel(A, B * gain, **NAMES) for gain in (0.9, 1, 1.1)]
    controller = robust_lqr(models, Cost({"height": 1}, {"lift": 1, "wind": 2, "trim": 3}))
    controller.save(tmp_path / "controller.npz")
    loaded = ks.load(tmp_path / "controller.npz")
    assert_array_equal(loaded.models[2].input_matrix, models[2].input_matrix)
    assert_array_equal(loaded.cost.state, [1, 0])


def test_a_controller_on_python_observables_loads_with_them(tmp_path):
    def bent(x):
        return np.hstack([x, np.tanh(x)])

    u = np.random.default_rng(0).standard_normal(200)
    model = ks.edmd(signal.lfilter([0, 0.1], [1, -0.9], u), bent, inputs=u)
    controller = robust_lqr(model, Cost(input=1), scenarios=20, seed=0)
    with pytest.warns(UserWarning, match="own Python observables"):
        controller.save(tmp_path / "controller.npz")
    assert_array_equal(ks.load(tmp_path / "controller.npz", bent).step(0.3), controller.step(0.3))


def test_a_file_whose_arrays_do_not_fit_is_refused(controller, tmp_path):
    controller.save(tmp_path / "controller.npz")
    with np.load(tmp_path / "controller.npz") as file:
        arrays = dict(file)
    names = [name for name in arrays if name.startswith(("law.", "actuators."))]
    assert len(names) > 10
    for name in names:
        np.savez(tmp_path / "cut.npz", **arrays | {name: arrays[name][..., :-1]})
        with pytest.raises(ValueError, match="damaged koopset controller"):
            ks.load(tmp_path / "cut.npz")


def test_the_mat_file_with_its_offsets_gives_the_inputs_of_step(tmp_path):
    controller = robust_lqr([lag(50)], Cost(input=1), integral=True, input_bounds=(-9, 8))
    controller.to_mat(tmp_path / "controller.mat")
    found = loadmat(tmp_path / "controller.mat")
    assert_array_equal(found["input_bounds"], [[-9, 8]])
    state = np.zeros((len(found["A"]), 1))
    for reading in (50.3, 49.0, 50.5):
        signals = np.array([[reading], [51]]) - found["input_offset"]
        u = found["output_offset"] + found["C"] @ state + found["D"] @ signals
        state = found["A"] @ state + found["B"] @ signals
        assert_allclose(u[0], controller.step(reading, 51), atol=1e-8)
