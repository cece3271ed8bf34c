import tracemalloc

import numpy as np
import pandas as pd
import pytest
from oracles import random_operator, spectral_radii

import koopset as ks

K, B = random_operator(3, 0.95), np.array([[1.0, 0], [0, 0.5], [2, -1]])


def linear_run(steps, seed, noise=0.0):
    random = np.random.default_rng(seed)
    u, x = random.normal(size=(steps, 2)), [random.normal(size=3)]
    for row in u:
        x.append(K @ x[-1] + B @ row + noise * random.normal(size=3))
    return np.array(x), u


def test_it_recovers_a_linear_system_from_runs_of_any_lengths():
    states, inputs = zip(*(linear_run(steps, steps) for steps in (1, 2, 9, 40)), strict=True)
    model = ks.edmd(list(states), inputs=list(inputs))
    np.testing.assert_allclose(model.operator, K, atol=1e-12)
    np.testing.assert_allclose(model.input_matrix, B, atol=1e-12)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_it_recovers_a_known_koopman_matrix(order):
    x = [np.random.default_rng(0).normal(size=(20, 2))]
    for _ in range(5):
        x.append(np.column_stack([0.9 * x[-1][:, 0], 0.5 * x[-1][:, 1] + 0.3 * x[-1][:, 0] ** 2]))
    runs, exact = np.stack(x, axis=1), np.array([[0.9, 0, 0], [0, 0.5, 0.3], [0, 0, 0.81]])
    model = ks.edmd(runs, ks.Monomials(np.array([(1, 0), (0, 1), (2, 0)])[order]))
    np.testing.assert_allclose(model.operator, exact[np.ix_(order, order)], atol=1e-12)
    for relift in (True, False):
        np.testing.assert_allclose(
            model.simulate(runs[0, 0], 5, relift=relift), runs[0], atol=1e-12
        )


def test_the_streamed_fit_is_least_squares(duffing_runs, duffing):
    assert spectral_radii(duffing.operator) == pytest.approx(0.99998, abs=5e-6)
    runs = duffing_runs[::9, :5000]
    model = ks.edmd(runs, ks.Polynomial(3))
    z = model.lift(runs)
    x, y = z[:, :-1].reshape(-1, 10), z[:, 1:].reshape(-1, 10)
    np.testing.assert_allclose(model.operator, np.linalg.lstsq(x, y, rcond=None)[0].T, atol=1e-9)
    np.testing.assert_allclose(model.perron_frobenius, x.T @ y @ np.linalg.inv(x.T @ x), atol=1e-8)


def test_ridge_has_its_closed_form():
    states, _ = linear_run(50, 0, noise=0.1)
    x, y = states[:-1], states[1:]
    moment = x.T @ x / 50
    expected = y.T @ x / 50 @ np.linalg.inv(moment + 0.3 * np.diag(np.diag(moment)))
    np.testing.assert_allclose(ks.edmd(states, ridge=0.3).operator, expected, atol=1e-12)


def test_the_weight_is_the_second_moment_by_step_length():
    states, _ = linear_run(200, 0)
    weights = np.linalg.norm(np.diff(states, axis=0) / states[:-1].std(axis=0), axis=1)
    kernel = ks.edmd(states).weighted_kernel()
    moment = states[:-1].T * weights @ states[:-1] / weights.sum()
    np.testing.assert_allclose(kernel.initial @ kernel.initial.T, moment, rtol=1e-9)
    np.testing.assert_allclose(kernel.readout @ kernel.initial, np.eye(3), atol=1e-12)


def test_memory_does_not_grow_with_the_data():
    def peak(rows):
        states = np.random.default_rng(0).normal(size=(rows, 2))
        tracemalloc.start()
        ks.edmd(states, ks.Polynomial(3))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(1_000_000) < 1.2 * peak(100_000)


def test_every_form_of_the_same_data():
    x = linear_run(60, 0, noise=0.1)[0][:, 0]
    expected = ks.edmd(x, ks.Delays(2)).operator
    dated = pd.Series(x, pd.date_range("2024-01-01", periods=61, freq="2s"), name="level")
    for form in (x[:, None], x[None, :, None], [x], list(x), x[:, None].tolist(), dated.to_frame()):
        np.testing.assert_array_equal(ks.edmd(form, ks.Delays(2)).operator, expected)
    assert (ks.edmd(dated).dt, ks.edmd(dated).state_names) == (2, ("level",))


def test_columns_are_matched_by_name():
    frames = [pd.DataFrame(linear_run(30, k)[0], columns=list("abc")) for k in range(2)]
    shuffled = ks.edmd([frames[0], frames[1][list("cab")]])
    np.testing.assert_array_equal(shuffled.operator, ks.edmd(frames).operator)


def test_nan_rows_split_a_run_with_a_notice():
    x, u = linear_run(60, 0)
    x[20:23, 1] = u[40, 0] = np.nan
    with pytest.warns(UserWarning, match="skipped 4 rows"):
        model = ks.edmd(x, inputs=u)
    np.testing.assert_allclose(model.operator, K, atol=1e-12)


@pytest.mark.parametrize("observables", [None, ks.Polynomial(2), ks.Delays(2)])
def test_constant_channels_zero_inputs_and_duplicates(observables):
    x, u = linear_run(300, 0, noise=0.05)
    padded = np.column_stack([x, np.full(301, 273.15), np.zeros(301), 2 * x[:, 0]])
    drives = np.column_stack([u, np.zeros(300)])
    model = ks.edmd(padded, observables, inputs=drives)
    models = ks.sample(model, 40, distance=ks.Beta(1, 50), seed=0)
    lag = model.delays
    runs = models.simulate(padded[: lag + 1], 5, drives[lag : lag + 5])
    assert (runs[:, :, 3:5] == [273.15, 0]).all()
    assert 0 < np.median(np.abs(runs - padded[lag : lag + 6]).max(axis=(1, 2))) < x.std()


def test_too_little_data_warns():
    with pytest.warns(UserWarning, match="cannot determine"):
        ks.edmd(linear_run(9, 0)[0], ks.Polynomial(3))


X, U = linear_run(50, 0)
UNEVEN = pd.DataFrame(X, np.delete(np.arange(52) / 10, 30))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"trajectories": X.T}, "transposed"),
        ({"trajectories": [X.T, X.T]}, "transposed"),
        ({"trajectories": [X, X[:, :2]]}, "number of columns"),
        ({"trajectories": []}, "empty"),
        ({"trajectories": X[:5], "observables": ks.Delays(4)}, "transposed|too short"),
        ({"trajectories": X * np.nan}, "every row"),
        ({"trajectories": np.where(X[7, 1] == X, np.inf, X)}, "infinite value in row 7"),
        ({"trajectories": X * 1e200}, "rescale"),
        ({"trajectories": X * 1j}, "complex"),
        ({"trajectories": UNEVEN}, "row 30"),
        ({"trajectories": pd.DataFrame({"a": ["x", "y"]})}, "column 'a'"),
        ({"inputs": U[:30]}, "a row for each state"),
        ({"inputs": U.T}, "transposed"),
        ({"trajectories": [X, X], "inputs": [U]}, "has 1 runs"),
        ({"ridge": -1}, "ridge"),
        ({"dt": 0}, "dt"),
        ({"observables": 3}, "observables must be"),
        ({"observables": ks.Polynomial}, "observables must be"),
        ({"observables": ks.Polynomial(30)}, "limit"),
        ({"observables": ks.Monomials([(1, 0)])}, "2 columns"),
        ({"observables": ks.Monomials([(1, 0, 0), (0, 1, 0)])}, r"lacks \(0, 0, 1\)"),
        ({"observables": lambda x: x[0]}, "one row for each"),
        ({"observables": lambda x: x * np.nan}, "NaN"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ks.edmd(**{"trajectories": X, **arguments})
