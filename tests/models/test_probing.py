"""Conversions hold at states of any sign and size, or are refused."""

import numpy as np
import pytest
from known_plant import released

import koopset as ks

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be stored")
LINE = np.linspace(-2, 2, 41)[:, None]


@pytest.fixture
def pykoop():
    return pytest.importorskip("pykoop")


def deeptime_edmd(basis, x):
    return pytest.importorskip("deeptime.decomposition").EDMD(basis).fit((x, 0.9 * x))


@pytest.mark.parametrize(
    ("twin", "x"),
    [
        (np.abs, LINE),
        (lambda x: np.clip(x, -50, 50), 100 * LINE),
        (lambda x: np.maximum(x, 0.01), LINE),
        (lambda x: np.log(x - 200), 300 + LINE),
    ],
)
def test_the_state_is_not_read_from_a_lookalike(twin, x, tmp_path):
    fitted = deeptime_edmd(lambda x: np.hstack([twin(x), x]), x)
    np.testing.assert_allclose(ks.as_model(fitted).simulate(x[0], 1)[1], 0.9 * x[0], rtol=1e-6)
    ks.sample(fitted, 2, method=ks.PlainHMC(), kernel=ks.TraceKernel()).save(tmp_path / "set.npz")
    assert len(ks.load(tmp_path / "set.npz", fitted)) == 2
    with pytest.raises(ValueError, match="without the state"):
        ks.as_model(deeptime_edmd(lambda x: np.hstack([twin(x), x**2]), x))


def test_a_sign_is_no_constant():
    model = ks.as_model(deeptime_edmd(lambda x: np.hstack([x, np.sign(x), x**0]), LINE))
    assert model.statistics.fixed_rows.tolist() == [False, False, True]


def test_a_basis_that_also_takes_too_few_states():
    fitted = deeptime_edmd(lambda x: x[:, [0, -1]], released(9, 1)[:, 0])
    np.testing.assert_allclose(ks.as_model(fitted).simulate([1, 2], 1)[1], [0.9, 1.8])


def test_a_basis_that_looks_at_other_rows_is_refused():
    with pytest.raises(ValueError, match="depends on the other rows"):
        ks.as_model(deeptime_edmd(lambda x: np.hstack([x, (x - x.mean()) ** 2]), LINE))


def test_a_pipeline_with_a_forecast_of_its_own_is_refused(pykoop):
    class Saturating(pykoop.KoopmanPipeline):
        def predict_trajectory(self, *arguments, **options):
            return super().predict_trajectory(*arguments, **options).clip(-500)

    with pytest.raises(ValueError, match="cannot be verified"):
        ks.as_model(Saturating([], pykoop.Edmd()).fit(released(1, 20)[0]))


@pytest.mark.parametrize("scaled", [False, True])
def test_load_tells_distant_centres_apart(pykoop, scaled, tmp_path):
    from sklearn.preprocessing import StandardScaler

    x = 5000 + released(1, 40)[0]

    def fit(shift, alpha=1e-6):
        centres = np.array([[0.0, 0.0], [0.5, 0.5]]) + shift + (0 if scaled else 5000)
        steps = [("s", pykoop.SkLearnLiftingFn(StandardScaler()))] * scaled
        steps.append(("rbf", pykoop.RbfLiftingFn("gaussian", pykoop.DataCenters(centres))))
        return pykoop.KoopmanPipeline(steps, pykoop.Edmd(alpha=alpha)).fit(x)

    models = ks.sample(fit(0), 2, method=ks.PlainHMC(), kernel=ks.TraceKernel())
    models.save(path := tmp_path / "set.npz")
    np.testing.assert_array_equal(ks.load(path, fit(0, 0.1)).model.lift(x), models.model.lift(x))
    with pytest.raises(ValueError, match="other values"):
        ks.load(path, fit(0.2))


def test_load_refuses_what_its_probe_cannot_see(tmp_path):
    edmd = pytest.importorskip("deeptime.decomposition").EDMD

    def fit(centre):
        estimator = edmd(lambda x: np.hstack([x, np.exp(-((x - centre) ** 2))]))
        return estimator.fit((5e4 + LINE, 5e4 + 0.9 * LINE))

    ks.sample(fit(5e4), 2, method=ks.PlainHMC(), kernel=ks.TraceKernel()).save(tmp_path / "s.npz")
    assert len(ks.load(tmp_path / "s.npz", fit(5e4))) == 2
    with pytest.raises(ValueError, match="cannot be verified"):
        ks.load(tmp_path / "s.npz", fit(5e4 + 1))


def test_load_takes_an_unseeded_transformer_but_no_lookalike(tmp_path):
    features = pytest.importorskip("sklearn.kernel_approximation").RBFSampler(n_components=3)
    x = np.r_[np.linspace(1, 2, 50), np.random.default_rng(0).normal(size=50)]
    for step, other in (features, np.sin), (np.square, lambda x: x * np.abs(x)):
        models = ks.sample(ks.edmd(x, step), 2, seed=0)
        models.save(path := tmp_path / "set.npz")
        np.testing.assert_array_equal(ks.load(path, step).model.lift(x), models.model.lift(x))
        with pytest.raises(ValueError, match="other values"):
            ks.load(path, other)


def delayed_plant(pykoop, *steps):
    """A pipeline, fitted to a plant with two inputs that act through two delays."""
    random = np.random.default_rng(0)
    u, y = 1 + random.normal(size=(100, 2)), np.zeros((100, 1))
    for t in range(2, 99):
        y[t + 1] = 0.9 * y[t] - 0.2 * y[t - 1] + u[t] @ [0.5, 0] + u[t - 2] @ [0.1, 0.3]
    steps = [*steps, ("delay", pykoop.DelayLiftingFn(1, 2))]
    return pykoop.KoopmanPipeline(steps, pykoop.Edmd()).fit(np.c_[y, u], n_inputs=2), y, u


def test_delayed_inputs_convert_to_the_form_of_delays(pykoop):
    fitted, y, u = delayed_plant(pykoop)
    model, ours = ks.as_model(fitted), ks.edmd(y, ks.Delays(1, inputs=2, constant=False), inputs=u)
    assert model.input_delays == 2
    np.testing.assert_allclose(model.operator, ours.operator, atol=1e-9)
    np.testing.assert_allclose(model.input_matrix, ours.input_matrix, atol=1e-9)
    np.testing.assert_array_equal(model.statistics.fixed_rows, ours.statistics.fixed_rows)
    for relift in (True, False):
        run = model.simulate(y[10:13], 20, u[12:], relift, past_inputs=u[10:12])
        np.testing.assert_allclose(run, y[12:33], atol=1e-9)
        np.testing.assert_array_equal(model.simulate(y[10:13], 20, u[10:], relift), run)


@pytest.mark.filterwarnings("ignore:Input data condition number", "ignore:The parameter svd_rank")
@pytest.mark.parametrize("delays", [0, 2])
@pytest.mark.parametrize("centred", [False, True])
def test_a_pydmd_field_has_a_reduction(delays, centred):
    pydmd, steps = map(pytest.importorskip, ["pydmd", "pydmd.preprocessing"])
    place, time = np.linspace(0, 3, 200)[:, None], np.pi / 10 * np.arange(60)
    field = np.cos(2 * place - time) + centred * (3 + place)
    field += 1e-3 * np.random.default_rng(0).normal(size=field.shape)
    fitted = pydmd.HankelDMD(svd_rank=2, d=delays + 1) if delays else pydmd.DMD(svd_rank=2)
    fitted = steps.zero_mean_preprocessing(fitted, axis=1) if centred else fitted
    fitted.fit(field)
    theirs = fitted.reconstructed_data.T.real
    fitted.original_time["dt"] = 0.05
    model = ks.as_model(fitted)
    assert model.reduction.basis.shape == (200, 2 * (delays + 1)) and model.dt == 0.05
    run = model.simulate(field.T[: delays + 1], 30)
    np.testing.assert_allclose(run[1:], theirs[delays + 1 : delays + 31], atol=1e-9)
