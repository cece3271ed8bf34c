"""Sets of a named size, against one-step forecasts of the fitted log."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.signal import lfilter

import koopset as ks
from koopset._cli import main
from koopset._sets.mismatch import mismatch

pytestmark = pytest.mark.filterwarnings("error::koopset.SamplingWarning")

RANDOM = np.random.default_rng(0)
INPUTS = RANDOM.uniform(-1, 1, (30, 60, 1))
STARTS = RANDOM.uniform(-2, 2, (30, 2))


def forced(system):
    return np.stack([system.simulate(x, 60, u) for x, u in zip(STARTS, INPUTS, strict=True)])


DUFFING = forced(ks.systems.Duffing())
MODEL = ks.edmd(DUFFING, ks.Polynomial(3), inputs=INPUTS)


def by_definition(models, x, u=None):
    """From each model's forecast of every step of the log."""
    model = models.model
    z = np.vstack([model.lift(run, None if u is None else u[k])[:-1] for k, run in enumerate(x)])
    if u is not None:
        z = np.hstack([z, u[:, : x.shape[1] - 1][:, -len(z) // len(x) :].reshape(len(z), -1)])
    own = np.hstack([m for m in (model.operator, model.input_matrix) if m is not None])
    forecast = model.output_matrix @ own @ z.T
    change = forecast - model.output_matrix @ z.T[: len(own)]
    errors = (model.output_matrix @ models.plants @ z.T - forecast) / change.std(axis=1)[:, None]
    return np.sqrt((errors**2).mean(axis=(1, 2)))


def oscillation(noise):
    """Two lightly damped modes about a level of 50."""
    random = np.random.default_rng(1)
    u, poles = random.normal(size=500).repeat(4), [0.98, 0.9] * np.exp([0.15j, 0.6j])
    y = lfilter([0, 1], np.poly([*poles, *poles.conj()]).real, u)
    return (50 + y / y.std() + noise * random.normal(size=len(y)))[None, :, None], u[None, :, None]


def field():
    modes = np.random.default_rng(2).normal(size=(2, 80))
    return ks.systems.VanDerPol().simulate(STARTS[:4], 100) @ modes, None


CASES = {
    "polynomial": ((DUFFING, INPUTS), {"observables": ks.Polynomial(3)}),
    "ridge": ((DUFFING, INPUTS), {"observables": ks.Polynomial(3), "ridge": 0.05}),
    "bumps": ((DUFFING, INPUTS), {"observables": ks.RadialBasis(12)}),
    "noisy delays": (oscillation(1e-2), {"observables": ks.Delays(8, inputs=8)}),
    "smooth delays": (oscillation(1e-5), {"observables": ks.Delays(8, inputs=8)}),
    "rank": (field(), {"rank": 2}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_median_draw_has_the_mismatch(case):
    (x, u), options = CASES[case]
    models = ks.sample(ks.edmd(x, inputs=u, **options), 20, mismatch=0.15, seed=0)
    found = by_definition(models, x, u)
    np.testing.assert_allclose(mismatch(models.model, models.plants), found, rtol=1e-4)
    assert np.median(found) == pytest.approx(0.15, rel=0.05)
    assert np.median(models.distances) < 0.9


@pytest.mark.parametrize("options", [{"order": 4, "linear": True}, {"max_delays": 4}])
def test_what_fit_returns_against_its_own_forecasts(options):
    (y,), (u,) = oscillation(1e-2)
    model = ks.fit(y[:1200], u[:1200], **options)
    models = ks.sample(model, 20, mismatch=0.05, seed=0)
    z = model.lift(y[:1200], u[:1200])[50:-1]
    r = np.hstack([z, u[1200 - len(z) - 1 + model.feedthrough :][: len(z)]])
    forecast = r @ (model.output_matrix @ np.c_[model.operator, model.input_matrix])[0]
    errors = (model.output_matrix @ models.plants)[:, 0] @ r.T - forecast
    found = np.sqrt((errors**2).mean(axis=1)) / np.std(forecast - z @ model.output_matrix[0])
    assert np.median(found) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("n", [1, 3, 21, 131])
@pytest.mark.parametrize("method", [None, ks.Rays(), ks.Rays("gramian", stratified=False)])
def test_any_count_and_method(n, method):
    models = ks.sample(MODEL, n, mismatch=0.05, method=method, seed=1)
    assert len(np.unique(models.plants, axis=0)) > 0.7 * n == 0.7 * len(models)
    assert np.median(by_definition(models, DUFFING, INPUTS)) == pytest.approx(0.05, rel=0.1)


def test_twenty_scenarios_are_balanced_and_none_is_wild():
    cosines, largest = [], []
    for seed in range(3):
        models = ks.sample(MODEL, 20, mismatch=0.15, seed=seed)
        changes = (models.plants - np.c_[MODEL.operator, MODEL.input_matrix]).reshape(10, 2, -1)
        changes /= np.linalg.norm(changes, axis=2, keepdims=True)
        cosines += [*np.sum(changes[:, 0] * changes[:, 1], axis=1)]
        largest.append(mismatch(MODEL, models.plants).max())
    assert np.mean(cosines) < -0.5  # independent pairs would give 0 ± 0.1
    assert np.mean(largest) < 2.2 * 0.15


def test_absent_terms_stay_absent_and_the_input_moves():
    models = ks.sample(MODEL, 256, mismatch=0.15, seed=0)
    moves = models.plants[:, 1].std(axis=0)
    present, absent = [0, 1, 5, 10], [2, 3, 4, 8, 9]  # x, y, x³ and u; the even terms and y³
    assert moves[absent].max() < 0.01 * moves[present].min()
    sizes = np.abs(np.r_[MODEL.operator[1], MODEL.input_matrix[1]] - np.eye(11)[1])
    assert np.ptp(np.log(moves[present] / sizes[present])) < np.log(2)


def test_units_do_not_matter():
    units = np.array([1e-3, 64.0])
    scaled = ks.edmd(DUFFING * units, ks.Polynomial(3), inputs=INPUTS * 1e4)
    one, other = (ks.sample(m, 8, mismatch=0.1, method=ks.Rays(), seed=0) for m in (MODEL, scaled))
    runs = other.simulate(STARTS[0] * units, 20, INPUTS[0] * 1e4) / units
    np.testing.assert_allclose(runs, one.simulate(STARTS[0], 20, INPUTS[0]), atol=1e-3)


@pytest.mark.parametrize("offset, noise", [(0, 0), (300, 0.01)])
def test_van_der_pol_keeps_its_cycle(offset, noise):
    x = ks.systems.VanDerPol().simulate(1.5 * STARTS, 200)
    x += noise * x.std() * np.random.default_rng(3).normal(size=x.shape)
    model = ks.edmd(x + offset, ks.Polynomial(3))
    runs = ks.sample(model, 100, mismatch=0.3, seed=0).simulate(np.add([0.5, 0], offset), 1500)
    spread = runs[:, 750:, 0].std(axis=1) / 2**0.5
    assert np.mean((spread > 0.5) & (spread < 2)) > 0.84  # 0.94, less three standard errors


def test_terms_that_cancel_still_vary_in_many_ways():
    x, u = oscillation(1e-5)
    model = ks.edmd(x - 50, ks.Delays(3), inputs=u)
    models = ks.sample(model, 200, mismatch=0.01, method=ks.Rays(), seed=0)
    errors = (models.operators - model.operator)[:, 0] @ model.lift(x[0] - 50).T
    values = np.linalg.svd(errors, compute_uv=False)
    assert values[1] > 0.5 * values[0]


@pytest.mark.parametrize("large", [False, True])
def test_a_row_that_cancels_does_not_drown_the_others(large, monkeypatch):
    if large:
        monkeypatch.setattr("koopset._sets.proportional._MOST_DENSE", 0)
    x = [STARTS * [1, 0.5]]
    for _ in range(60):  # a pendulum, whose sine and friction take many bumps
        angle, speed = x[-1].T
        x.append(x[-1] + 0.05 * np.c_[speed, -np.sin(angle) - 0.5 * np.tanh(3 * speed)])
    model = ks.edmd(np.stack(x, axis=1), ks.RadialBasis(30))
    models = ks.sample(model, 100, mismatch=0.01, method=ks.Rays(), seed=0)
    z = model.lift(np.vstack(x)).T
    errors = (models.operators - model.operator)[:, :2] @ z
    shares = np.sqrt((errors**2).mean(axis=(0, 2))) / (model.operator[:2] @ z - z[:2]).std(axis=1)
    assert shares[0] > 0.35 * shares[1], shares  # the caps leave a half


@pytest.mark.parametrize("offset", [1, 300])
def test_offsets_do_not_matter_to_a_polynomial(offset):
    def directions(offset):
        x, u = np.vstack([DUFFING, -DUFFING]) + offset, np.vstack([INPUTS, -INPUTS])
        model = ks.edmd(x, ks.Polynomial(3), inputs=u)
        models = ks.sample(model, 8, mismatch=0.1, method=ks.Rays(), seed=0)
        errors = (models.operators - model.operator)[:, 1] @ model.lift(x[:, 0]).T
        return errors / np.linalg.norm(errors, axis=1, keepdims=True)

    np.testing.assert_allclose(directions(offset), directions(0), atol=1e-3)


def test_an_offset_brings_in_no_bias_under_any_observables():
    x = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=2000)) + 300
    model = ks.edmd(x, ks.Delays(1))
    models = ks.sample(model, 50, mismatch=0.15, method=ks.Rays(), seed=0)
    errors = (models.operators - model.operator)[:, 0] @ model.lift(x).T
    assert np.abs(errors.mean(axis=1)).max() < 0.05 * errors.std()


def test_constraints_and_masks_hold():
    free = np.ones((10, 11), dtype=bool)
    free[:, -1] = False
    model = ks.edmd(DUFFING, ks.Polynomial(3), inputs=INPUTS)
    limit = model.operator[1, 1]
    corner = np.outer(np.eye(10)[1], np.eye(10)[1])
    damping = ks.Constraint(lambda k: k[1, 1], lambda k: corner, upper=limit + 1e-4)
    models = ks.sample(model, 10, mismatch=0.1, constraints=damping, free=free, seed=0)
    assert models.diagnostics.reflections > 0
    assert models.operators[:, 1, 1].max() <= limit + 1e-4
    assert (models.input_matrices == model.input_matrix).all()


def test_threads_and_workers_give_the_same_bits_and_progress_only_grows():
    seen = []
    one = ks.sample(MODEL, 21, mismatch=0.1, seed=5, threads=1, progress=lambda *a: seen.append(a))
    with ThreadPoolExecutor(2) as executor:
        for options in ({"threads": 3}, {"executor": executor}):
            other = ks.sample(MODEL, 21, mismatch=0.1, seed=5, **options)
            np.testing.assert_array_equal(other.plants, one.plants)
    assert seen == sorted(seen) and seen[-1] == (21, 21)


def test_a_mismatch_out_of_reach_is_a_warning():
    with pytest.warns(ks.SamplingWarning) as caught:
        models = ks.sample(MODEL, 10, mismatch=0.3, radius=1e-2, method=ks.Rays(), seed=0)
    assert "the median mismatch is" in str(caught[-1].message)
    assert models.distances.max() <= 1e-2


@pytest.mark.parametrize(
    "nominal, options, message",
    [
        (0.9 * np.eye(2), {}, "has none; fit it"),
        (MODEL, {"distance": ks.Beta(1, 9)}, "drop one"),
        (MODEL, {"method": ks.PlainHMC()}, "PlainHMC"),
        (MODEL, {"mismatch": 0}, "mismatch must"),
        (MODEL, {"mismatch": np.nan}, "mismatch must"),
        (MODEL, {"free": np.diag(np.arange(10) == 4)}, "states' rows"),
        (np.eye(2), {"mismatch": None, "method": ks.Rays("proportional")}, "all of them are zero"),
    ],
)
def test_what_cannot_be_sized_is_refused(nominal, options, message):
    with pytest.raises(ValueError, match=message):
        ks.sample(nominal, 10, **{"mismatch": 0.1, **options})


def test_the_command_takes_a_mismatch(tmp_path, capsys):
    log, out = tmp_path / "log.csv", tmp_path / "set.npz"
    np.savetxt(log, ks.systems.VanDerPol().simulate([0.5, 0], 300), delimiter=",")
    arguments = ["sample", str(log), "--degree", "3", "-n", "20", "--seed", "0", "--out", str(out)]
    assert not main([*arguments, "--mismatch", "0.1"])
    assert np.median(ks.load(out).mismatch) == pytest.approx(0.1, rel=0.05)
    assert "mismatch" in capsys.readouterr().out
