"""Exports, read back by the libraries that they are for."""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import lfilter

import koopset as ks
from koopset._sets import exports

A = np.array([[0.9, 0.2], [-0.2, 0.8]])
U = np.random.default_rng(0).normal(size=(80, 1))


@pytest.fixture(scope="module")
def forced():
    x = ks.KoopmanModel(A, [0.0, 1.0]).simulate([1, 0], 80, U)
    model = ks.edmd(x + 0.01 * np.sin(9 * x), ks.Polynomial(2), inputs=U, dt=0.05)
    model = replace(model, state_names=("θ", "rig.speed"), input_names=("torque",))
    return ks.sample(model, 5, seed=0, threads=1)


@pytest.fixture(scope="module")
def unforced():
    return ks.sample(A, 5, seed=0, threads=1)


def test_mat_has_models_along_the_last_axis(forced, tmp_path):
    forced.to_mat(tmp_path / "set.mat")
    saved = loadmat(tmp_path / "set.mat")
    for k in range(5):
        assert np.array_equal(saved["operators"][:, :, k], forced.operators[k])
        assert np.array_equal(saved["input_matrices"][:, :, k], forced.input_matrices[k])
    assert np.array_equal(saved["distances"], forced.distances[:, None])
    assert [cell.item() for cell in saved["state_names"][:, 0]] == ["θ", "rig.speed"]
    assert saved["input_names"].item().item() == "torque"
    assert saved["dt"] == 0.05
    z = saved["nominal"] @ forced.model.lift([1, 2]) + saved["B"] @ U[0]
    assert np.allclose(
        saved["C"] @ z + saved["offset"][:, 0], forced.model.simulate([1, 2], 1, U)[1]
    )


def test_mat_without_inputs(unforced, tmp_path):
    unforced.save(tmp_path / "set.mat")
    saved = loadmat(tmp_path / "set.mat")
    assert (saved["B"].shape, saved["input_matrices"].shape) == ((2, 0), (2, 0, 5))
    assert saved["dt"] == -1 and saved["input_names"].size == 0


def test_failed_mat_export_keeps_the_old_file(unforced, tmp_path, monkeypatch):
    def fail(file, *args, **kwargs):
        file.write(b"half")
        raise OSError("disk full")

    path = tmp_path / "set.mat"
    path.write_bytes(b"old")
    monkeypatch.setattr("scipy.io.savemat", fail)
    with pytest.raises(OSError, match="disk full"):
        unforced.to_mat(path)
    huge = np.broadcast_to(A, (10**8, 2, 2))
    with pytest.raises(ValueError, match="export slices"):
        exports.write_mat(path, unforced.model, huge, None, unforced.distances)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_control_systems_forecast_as_the_set_does(forced):
    control = pytest.importorskip("control")
    runs = forced.simulate([1, 2], 19, U, relift=False)
    for system, run in zip(forced.to_control(), runs, strict=True):
        response = control.forced_response(system, None, U[:20].T, forced.model.lift([1, 2]))
        assert np.allclose(response.outputs.T, run)
    assert system.dt == 0.05
    assert (system.input_labels, system.output_labels) == (["torque"], ["θ", "rig_speed"])


@pytest.mark.parametrize(("operator", "inputs"), [(A, 0), ([[0.5]], 1)])
def test_control_system_without_inputs(operator, inputs):
    control = pytest.importorskip("control")
    model = ks.KoopmanModel(operator)
    system, x0 = exports.state_space(model), np.ones(model.n_states)
    assert system.dt is True and system.ninputs == inputs and not system.B.any()
    response = control.initial_response(system, np.arange(6), x0, squeeze=False)
    assert np.allclose(response.outputs.T, model.simulate(x0, 5))


def test_what_a_linear_system_cannot_hold_is_announced(tmp_path):
    pytest.importorskip("control")
    pykoop = pytest.importorskip("pykoop")
    from sklearn.preprocessing import StandardScaler

    data = np.hstack([ks.KoopmanModel(A, [0.0, 1.0]).simulate([1, 0], 79, U) + 5, U])

    def fitted(function, inputs):
        pipeline = pykoop.KoopmanPipeline([("f", function)], pykoop.Edmd())
        return ks.as_model(pipeline.fit(data[:, : 2 + inputs], n_inputs=inputs))

    scaler = pykoop.SkLearnLiftingFn(StandardScaler())
    with pytest.warns(UserWarning, match="outputs are the states less"):
        exports.state_space(fitted(scaler, 0))
    with pytest.warns(UserWarning, match="acts on the lifted inputs"):
        assert exports.state_space(fitted(pykoop.BilinearInputLiftingFn(), 1)).ninputs == 3
    with_constant = fitted(scaler, 1)
    assert np.allclose(exports.state_space(with_constant).C @ with_constant.lift([4, 6]), [4, 6])


def test_arviz_draws_are_grouped_by_chain():
    arviz = pytest.importorskip("arviz")
    rng = np.random.default_rng(0)
    chain, operators, distances = np.arange(43) % 8, rng.normal(size=(43, 2, 2)), rng.random(43)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        data = exports.inference_data(
            chain, operator=operators, input_matrix=None, distance=distances
        )
    assert set(data.posterior.data_vars) == {"operator", "distance"}
    assert data.posterior["operator"].dims == ("chain", "draw", "row", "column")
    assert np.array_equal(data.posterior["operator"][3], operators[3::8])
    assert np.array_equal(data.posterior["distance"], distances[:40].reshape(5, 8).T)
    assert np.isfinite(arviz.rhat(data)["distance"])
    with pytest.raises(ValueError, match="the set is empty"):
        exports.inference_data(chain[:0], distance=distances[:0])


def test_arviz_from_a_set(forced):
    pytest.importorskip("arviz")
    posterior = forced.to_arviz().posterior
    assert posterior["input_matrix"].dims == ("chain", "draw", "row", "input")
    assert np.array_equal(posterior["input_matrix"][forced.chain, 0], forced.input_matrices)


@pytest.mark.parametrize("package", ["control", "arviz"])
def test_a_missing_package_is_named(unforced, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"koopset\[{package}\]"):
        getattr(unforced, f"to_{package}")()


@pytest.mark.parametrize("observables", [None, ks.Delays(1, inputs=2)])
def test_control_systems_keep_true_time_under_feedthrough(observables):
    control = pytest.importorskip("control")
    y = lfilter([0.5, 1], [1, -0.8], U[:, 0])
    model = ks.edmd(y, observables, inputs=U, feedthrough=True)
    system = ks.sample(model, 1, distance=ks.Beta(1, 1e5), seed=0).to_control()[0]
    assert np.allclose(control.forced_response(system, None, U[:, 0]).outputs, y, atol=0.01)
