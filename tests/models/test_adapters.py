"""Each adapter against the real library: our nominal forecast is its own."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import koopset as ks
from koopset._adapters import is_foreign

pytestmark = pytest.mark.filterwarnings(
    "ignore:Input data condition number",
    "ignore:Initial trial of Optimized DMD",
    "ignore:The parameter svd_rank",
    "ignore:Casting complex values",
)
STEPS = 25


@pytest.fixture
def pykoop():
    return pytest.importorskip("pykoop")


@pytest.fixture
def pydmd():
    pytest.importorskip("pydmd.preprocessing")
    return pytest.importorskip("pydmd")


@pytest.fixture
def deeptime():
    pytest.importorskip("deeptime.decomposition")
    pytest.importorskip("deeptime.basis")
    return pytest.importorskip("deeptime")


@pytest.fixture
def control():
    return pytest.importorskip("control")


def pendulum(forced=True):
    """Noisy states (300, 2), and the inputs (300, 1) that drove them."""
    rng = np.random.default_rng(0)
    u, x = forced * (0.3 + rng.normal(size=(300, 1))), np.empty((300, 2))
    x[0] = 1.2, 0.0
    for t, ((angle, speed), (torque,)) in enumerate(zip(x[:-1], u, strict=False)):
        x[t + 1] = angle + 0.1 * speed, 0.97 * speed + 0.1 * (torque - np.sin(angle))
    return x + 1e-3 * rng.normal(size=x.shape), u


def waves(points=12):
    """Two damped travelling waves with noise, as (points, 60)."""
    x, t = np.linspace(0, 3, points)[:, None], 0.1 * np.arange(60)
    clean = np.cos(2 * x - 3 * t) * np.exp(-0.1 * t) + np.cos(5 * x + 7 * t) * np.exp(-0.3 * t)
    return clean + 1e-3 * np.random.default_rng(0).normal(size=clean.shape)


def iterated(step, x):
    run = [x]
    for _ in range(STEPS):
        run.append(step(run[-1]))
    return np.array(run)


def assert_forecast(source, x0, theirs, inputs=None, **options):
    """The nominal forecast is ``theirs``, and a small set about it forecasts nearly that."""
    steps = len(theirs) - 1
    ours = ks.as_model(source).simulate(x0, steps, inputs, **options)
    assert np.abs(ours - theirs).max() <= 1e-9 * np.abs(theirs).max()
    models = ks.sample(source, 4, distance=ks.Beta(2, 2000), seed=0, threads=1)
    band = models.predict(x0, steps, inputs, **options)
    assert (band.upper > band.lower)[1].any()
    assert np.abs(band.median - theirs)[1].max() < 0.1 * np.abs(theirs).max()


def test_arrays_and_models_pass_through():
    model = ks.as_model([[0.5, 0.1], [0.0, 0.9]], dt=0.1)
    assert ks.as_model(model) is model
    assert ks.as_model(ks.KoopmanModel(np.eye(2)), dt=2).dt == 2
    with pytest.raises(ValueError, match=r"dt is 0\.2.*step of 0\.1"):
        ks.as_model(model, dt=0.2)
    with pytest.raises(ValueError, match="nominal must be a square matrix"):
        ks.as_model(np.ones((5, 2)))
    with pytest.raises(ValueError, match="dt is negative"):
        ks.as_model(np.eye(2), dt=-1)


def test_no_other_library_is_imported():
    code = (
        "import sys, koopset; koopset.as_model([[0.5]]);"
        "print({'pykoop', 'pydmd', 'deeptime', 'control', 'arviz', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_models_are_told_from_observables(pykoop, pydmd, deeptime, control):
    from sklearn.preprocessing import PolynomialFeatures

    models = [pykoop.KoopmanPipeline(), pykoop.Edmd(), pydmd.DMD(), deeptime.decomposition.DMD()]
    assert all(map(is_foreign, [*models, control.ss(1, 1, 1, 0), signal.StateSpace(1, 1, 1, 0)]))
    observables = [pykoop.PolynomialLiftingFn(), deeptime.basis.Monomials(2, 2), signal.detrend]
    assert not any(map(is_foreign, [*observables, PolynomialFeatures(), np.sin, [np.sin], None]))


def test_unfitted_models_are_refused(pykoop, pydmd, deeptime):
    fit = deeptime.decomposition
    for source in [
        *(pykoop.KoopmanPipeline(regressor=pykoop.Edmd()), pykoop.Edmd()),
        *(pydmd.DMD(), pydmd.DMDc(), pydmd.HODMD(d=2), pydmd.BOPDMD(), pydmd.VarProDMD()),
        *(fit.DMD(), fit.EDMD(np.sin), fit.TICA(lagtime=1)),
    ]:
        with pytest.raises(ValueError, match=f"unfitted {type(source).__name__}"):
            ks.sample(source)


# pykoop


def pipeline(pykoop, recipe):
    from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler

    def named(words, prefix):
        return [(f"{prefix}{k}", make[word]()) for k, word in enumerate(words.split())]

    centers = pykoop.QmcCenters(n_centers=3, random_state=0)
    waves = pykoop.RandomFourierKernelApprox(n_components=3, random_state=0)
    make = {
        "poly": lambda: pykoop.PolynomialLiftingFn(order=2),
        "one": pykoop.ConstantLiftingFn,
        "bilinear": pykoop.BilinearInputLiftingFn,
        "delay": lambda: pykoop.DelayLiftingFn(2, 0),
        "delay_both": lambda: pykoop.DelayLiftingFn(1, 2),
        "rbf": lambda: pykoop.RbfLiftingFn(centers=centers),
        "fourier": lambda: pykoop.KernelApproxLiftingFn(waves),
        "maxabs": lambda: pykoop.SkLearnLiftingFn(MaxAbsScaler()),
        "standard": lambda: pykoop.SkLearnLiftingFn(StandardScaler()),
        "clip": lambda: pykoop.SkLearnLiftingFn(MinMaxScaler(clip=True)),
        "angle": lambda: pykoop.AnglePreprocessor(np.array([0])),
        "split_poly": lambda: pykoop.SplitPipeline(named("poly", "x")),
        "split_rbf": lambda: pykoop.SplitPipeline(named("rbf delay", "x")),
    }
    return pykoop.KoopmanPipeline(named(recipe, "f"), pykoop.Edmd(alpha=1e-6))


@pytest.mark.parametrize(
    ("recipe", "forced", "lifts_inputs", "functions", "fixed"),
    [
        ("", True, False, 0, 0),
        ("poly one", False, False, 0, 1),
        ("split_poly delay", True, False, 0, 10),
        ("poly", True, True, 1, 0),
        ("bilinear", True, True, 1, 0),
        ("delay_both", True, False, 0, 4),
        ("delay_both poly", False, False, 0, 5),
        ("fourier", False, False, 1, 0),
        ("rbf", True, True, 2, 0),
        ("split_rbf", True, False, 1, 10),
        ("maxabs split_poly standard", True, False, 1, 1),
        ("delay standard", True, False, 1, 5),
        ("standard delay_both", True, False, 1, 5),
        ("clip", True, True, 2, 0),
    ],
)
def test_pykoop_pipeline(pykoop, recipe, forced, lifts_inputs, functions, fixed):
    x, u = pendulum(forced)
    u = u[:, : int(forced)]
    episodes = np.arange(300)[:, None] // 150
    fitted = pipeline(pykoop, recipe).fit(
        np.hstack([episodes, x, u]), n_inputs=int(forced), episode_feature=True
    )
    model = ks.as_model(fitted)
    assert bool(model._lifting.forcing) == lifts_inputs
    assert len(model._lifting.functions) == functions
    assert (model._fit.fixed_rows.sum() if model._fit else 0) == fixed

    past, u = model.delays, u[:STEPS]
    x0, inputs = x[: past + 1], u[0 if model.input_delays or lifts_inputs else past :]
    for relift in (True,) if lifts_inputs else (True, False):
        theirs = fitted.predict_trajectory(x0, u, relift_state=relift, episode_feature=False)
        assert_forecast(fitted, x0, theirs[past:], inputs, relift=relift)


@pytest.mark.parametrize("name", ["Edmd", "Dmdc", "Dmd"])
def test_pykoop_regressor(pykoop, name):
    x, u = pendulum(name != "Dmd")
    u = u[:, : int(name != "Dmd")]
    fitted = getattr(pykoop, name)().fit(np.hstack([x, u]), n_inputs=u.shape[1])
    rows = iter(u)
    theirs = iterated(lambda state: fitted.predict(np.hstack([state, next(rows)])[None])[0], x[0])
    assert_forecast(fitted, x[0], theirs, u)


def test_pykoop_model_keeps_names_and_outlives_its_source(pykoop):
    x, u = pendulum()
    frame = pd.DataFrame(np.hstack([x, u]), columns=["angle", "speed", "torque"])
    fitted = pipeline(pykoop, "standard poly").fit(frame, n_inputs=1)
    model, again = ks.as_model(fitted), ks.as_model(fitted)
    assert (model.state_names, model.input_names) == (("angle", "speed"), ("torque",))
    for first, second in zip(model._lifting.functions, again._lifting.functions, strict=True):
        assert np.array_equal(first.probe, second.function(first.sample))
    before = model.simulate(x[0], STEPS, u)
    fitted.lifting_functions_[0][1].fit(3 * frame.to_numpy(), n_inputs=1)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).simulate(x[0], STEPS, u), before)


def test_pykoop_refusals(pykoop):
    x, u = pendulum()
    with pytest.raises(ValueError, match=r"AnglePreprocessor\).*not recovered linearly"):
        ks.as_model(pipeline(pykoop, "angle").fit(x))
    with pytest.raises(ValueError, match="predicts 2 values from 3 states"):
        ks.as_model(pykoop.Edmd().fit(np.hstack([x, u])[:-1], x[1:]))
    model = ks.as_model(pipeline(pykoop, "bilinear").fit(np.hstack([x, u]), n_inputs=1))
    with pytest.raises(ValueError, match="needs relift=True"):
        model.simulate(x[0], 5, u, relift=False)


# PyDMD


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("DMD", {"svd_rank": 4}),
        ("DMD", {"svd_rank": -1}),
        ("DMD", {"svd_rank": 3, "exact": True, "tlsq_rank": 4, "rescale_mode": "auto"}),
        ("FbDMD", {"svd_rank": 4}),
        ("PiDMD", {"svd_rank": 4, "manifold": "unitary"}),
    ],
)
def test_pydmd_predict_from_any_state(pydmd, name, options):
    data = waves()
    fitted = getattr(pydmd, name)(**options).fit(data)
    x0 = data[:, 5] + np.linspace(0, 1, len(data))
    assert_forecast(fitted, x0, iterated(fitted.predict, x0))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("DMD", {"opt": True}),
        ("CDMD", {"compression_matrix": np.random.default_rng(0).normal(size=(8, 12))}),
        ("RDMD", {"seed": 0}),
        ("SubspaceDMD", {}),
    ],
)
def test_pydmd_reconstruction(pydmd, name, options):
    fitted = getattr(pydmd, name)(svd_rank=4, **options).fit(waves())
    theirs = fitted.reconstructed_data.T
    assert_forecast(fitted, theirs[0], theirs)


@pytest.mark.parametrize(
    ("name", "points", "options", "fixed"),
    [
        ("HankelDMD", 1, {"svd_rank": -1}, 4),
        ("HankelDMD", 1, {"svd_rank": -1, "tikhonov_regularization": 1e-4}, 0),
        ("HankelDMD", 2, {"svd_rank": 4, "exact": True}, 0),
        ("HankelDMD", 300, {"svd_rank": 4}, 0),
        ("HODMD", 12, {"svd_rank": 4, "svd_rank_extra": 3}, 0),
    ],
)
def test_pydmd_delays(pydmd, name, points, options, fixed):
    data = waves(points)
    fitted = getattr(pydmd, name)(d=5, **options).fit(data)
    theirs = fitted.reconstructed_data.T
    assert ks.as_model(fitted)._fit.fixed_rows.sum() == fixed
    assert_forecast(fitted, theirs[:5], theirs[4:])
    assert np.allclose(ks.as_model(fitted).simulate(data.T[:5], 50)[1:], theirs[5:55], atol=1e-9)


@pytest.mark.parametrize("known", [False, True])
def test_pydmd_with_inputs(pydmd, known):
    rng = np.random.default_rng(1)
    b, u = rng.normal(size=(12, 2)), 0.01 * rng.normal(size=(2, 59))
    data = waves()
    fitted = pydmd.DMDc(svd_rank=4).fit(data, u, b if known else None)
    assert_forecast(fitted, data[:, 0], fitted.reconstructed_data().T, u.T)


@pytest.mark.parametrize(
    ("name", "options"),
    [("BOPDMD", {}), ("BOPDMD", {"eig_constraints": {"conjugate_pairs"}}), ("VarProDMD", {})],
)
def test_pydmd_in_continuous_time(pydmd, name, options):
    time = 0.1 * np.arange(60)
    fitted = getattr(pydmd, name)(svd_rank=4, **options).fit(waves(), time)
    theirs = fitted.forecast(time).T.real
    assert ks.as_model(fitted).dt == pytest.approx(0.1)
    assert_forecast(fitted, theirs[0], theirs)
    assert np.allclose(ks.as_model(fitted, dt=0.2).simulate(theirs[0], 29), theirs[::2], atol=1e-6)

    uneven = getattr(pydmd, name)(svd_rank=4).fit(np.delete(waves(), 50, 1), np.delete(time, 50))
    with pytest.raises(ValueError, match=r"uneven times.*as_model\(model, dt="):
        ks.sample(uneven)


def test_pydmd_preprocessing(pydmd):
    steps, data = pydmd.preprocessing, waves() + np.linspace(300, 310, 12)[:, None]
    centred = steps.zero_mean_preprocessing
    for fitted, delays in [
        (centred(pydmd.DMD(svd_rank=4), axis=1), 0),
        (centred(pydmd.DMD(svd_rank=-1)), 0),
        (centred(steps.hankel_preprocessing(pydmd.DMD(svd_rank=4), d=3), axis=1), 2),
        (steps.randomized_preprocessing(pydmd.DMD(svd_rank=5), 5, oversampling=2, seed=0), 0),
    ]:
        fitted.fit(data)
        theirs = fitted.reconstructed_data.T
        assert_forecast(fitted, theirs[: delays + 1], theirs[delays:])


def test_pydmd_field_of_thousands_of_states(pydmd):
    data = waves(3000) * np.exp(-np.linspace(0, 90, 3000))[:, None]
    fitted = pydmd.DMD(svd_rank=4).fit(data)
    fitted.original_time["dt"] = 0.1
    model = ks.as_model(fitted)
    assert (model.operator.shape, model.n_states, model.dt) == ((4, 4), 3000, 0.1)
    assert_forecast(fitted, data[:, 0], iterated(fitted.predict, data[:, 0]))


def test_pydmd_bands_do_not_depend_on_units(pydmd):
    def width(unit):
        data = unit * waves()
        models = ks.sample(pydmd.DMD(svd_rank=4).fit(data), 8, seed=0, threads=1)
        band = models.predict(data[:, 0], 10)
        return (band.upper - band.lower) / unit

    assert np.allclose(width(1), width(1024), atol=1e-4)


def test_pydmd_refusals(pydmd):
    data = waves()
    for source in [pydmd.EDMD(), pydmd.MrDMD(pydmd.DMD()), pydmd.SpDMD(), pydmd.HAVOK()]:
        with pytest.raises(TypeError, match=f"PyDMD {type(source).__name__}, "):
            ks.as_model(source)
    for source, message in [
        (pydmd.DMD(svd_rank=4).fit(data * (1 + 1j)), "complex data"),
        (pydmd.DMD(svd_rank=4).fit(data)[[0]], "not in conjugate pairs"),
        (pydmd.DMDc(svd_rank=4, lag=2).fit(data, data[:1, 2:]), "lag=2"),
        (pydmd.HankelDMD(d=2, reconstruction_method="mean").fit(data), "reconstruction_method"),
    ]:
        with pytest.raises(ValueError, match=message):
            ks.as_model(source)
    by_snapshot = pydmd.preprocessing.zero_mean_preprocessing(pydmd.DMD(), axis=0)
    by_snapshot.fit(data)
    with pytest.raises(TypeError, match="cannot undo"):
        ks.as_model(by_snapshot)


# deeptime


@pytest.mark.parametrize(("mode", "rank"), [("exact", None), ("exact", 4), ("standard", 4)])
def test_deeptime_dmd(deeptime, mode, rank):
    x = waves().T
    estimator = deeptime.decomposition.DMD(mode, rank).fit((x[:-1], x[1:]))
    estimator.fetch_model().mode = mode
    theirs = iterated(lambda state: estimator.transform(state[None])[0], x[0])
    assert_forecast(estimator, x[0], theirs)
    assert_forecast(estimator.fetch_model(), x[0], theirs)


def state_last(x):
    return np.column_stack([np.sin(x[:, 0]), np.ones(len(x)), x[:, 0], x[:, 1]])


@pytest.mark.parametrize("name", ["identity", "monomials", "callable"])
def test_deeptime_edmd(deeptime, name):
    x, _ = pendulum()
    basis = {
        "identity": deeptime.basis.Identity(),
        "monomials": deeptime.basis.Monomials(3, 2),
        "callable": state_last,
    }[name]
    estimator = deeptime.decomposition.EDMD(basis).fit((x[:-1], x[1:]))
    fitted, model = estimator.fetch_model(), ks.as_model(estimator)
    state = [basis(x[:1])[0].tolist().index(value) for value in x[0]]
    assert_forecast(fitted, x[0], iterated(lambda now: fitted.forward(now[None])[0, state], x[0]))
    lifted = iterated(lambda z: z @ fitted.operator, basis(x[:1])[0])
    assert_forecast(estimator, x[0], lifted[:, state], relift=False)
    assert len(model._lifting.functions) == (name == "callable")
    assert name == "identity" or model._fit.fixed_rows.sum() == 1


@pytest.mark.parametrize("options", [{}, {"scaling": None}, {"dim": 4}])
def test_deeptime_tica(deeptime, options):
    x = waves().T + 5
    fitted = deeptime.decomposition.TICA(lagtime=1, **options).fit(x).fetch_model()
    # propagate fails on a truncated model, so the whole one is told which components to keep.
    whole = deeptime.decomposition.TICA(lagtime=1, scaling=fitted.scaling).fit(x).fetch_model()
    kept = list(range(fitted.output_dimension))
    assert_forecast(fitted, x[0], iterated(lambda now: whole.propagate(now[None], kept)[0], x[0]))


def test_deeptime_refusals(deeptime):
    fit, (x, _) = deeptime.decomposition, pendulum()
    kernel = pytest.importorskip("deeptime.kernels").GaussianKernel(1.0)
    for estimator, error, message in [
        (fit.EDMD(np.sin), ValueError, "without the state"),
        (fit.EDMD(state_last, operator="perron-frobenius"), ValueError, "densities"),
        (fit.TICA(observable_transform=np.sin), ValueError, "observable_transform"),
        (fit.VAMP(), TypeError, "VAMP"),
        (fit.KernelEDMD(kernel, epsilon=1e-3), TypeError, "KernelEDMD"),
    ]:
        with pytest.raises(error, match=message):
            ks.as_model(estimator.fit((x[:49], x[1:50])))


# State-space systems

SYSTEM = ([[-0.1, 0.8], [-0.7, -0.2]], [[0.0, 0.3], [1.0, 0.0]], [[1.0, 2.0]], [[0.0, 0.0]])


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_control(control, dt):
    system = control.ss(*SYSTEM, dt, states=["q", "v"], inputs=["f", "g"])
    model = ks.as_model(system, dt=None if dt else 0.1)
    assert model.dt == (None if dt is True else 0.1)
    assert (model.state_names, model.input_names) == (("q", "v"), ("f", "g"))
    u = np.random.default_rng(0).normal(size=(STEPS, 2))
    discrete = system if dt else system.sample(0.1)
    theirs = control.forced_response(discrete, None, u.T, [1, 2]).states.T
    assert_forecast(system if dt else model, [1, 2], theirs, u)


@pytest.mark.parametrize("discrete", [False, True])
def test_scipy(discrete):
    u = np.random.default_rng(0).normal(size=(STEPS, 2))
    if discrete:
        source = signal.StateSpace(*SYSTEM, dt=0.1)
        theirs = signal.dlsim(source, u, x0=[1, 2])[2]
    else:
        system = signal.StateSpace(*SYSTEM)
        source = ks.as_model(system, dt=0.1)
        theirs = signal.lsim(system, u, 0.1 * np.arange(STEPS), [1, 2], interp=False)[2]
    assert_forecast(source, [1, 2], theirs, u)


def test_state_space_without_inputs(control):
    system = control.ss(SYSTEM[0], np.empty((2, 0)), np.eye(2), np.empty((2, 0)))
    theirs = control.initial_response(system, 0.1 * np.arange(STEPS), [1, 2]).states.T
    assert_forecast(ks.as_model(system, dt=0.1), [1, 2], theirs)


def test_state_space_refusals(control):
    for system in control.ss(*SYSTEM), signal.StateSpace(*SYSTEM):
        with pytest.raises(ValueError, match=r"as_model\(system, dt=\.\.\.\)"):
            ks.sample(system)
    for system in control.tf(1, [1, 1]), signal.dlti([1], [1, 0.5]):
        with pytest.raises(TypeError, match=r"TransferFunction.*not a linear state-space"):
            ks.as_model(system)
    for system, message in [
        (control.ss(*SYSTEM, None), "dt=None"),
        (control.ss(*SYSTEM, 0.5), r"step of 0\.5"),
        (control.ss(1e5, 1, 1, 0), "overflows"),
        (control.ss([], [], [], 2), "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            ks.as_model(system, dt=0.1)
