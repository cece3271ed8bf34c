"""The peers of the fitting benchmark. Each yields its settings, fitted, as forecasting functions.

A forecast maps windows of the past states, (windows, HISTORY + 1, states), and of the inputs along
with them and on into the future, to the states to come. The data is standardised.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

HISTORY = 49  # rows before the present that a forecast may read

Runs = list[tuple[np.ndarray, np.ndarray]]
Forecast = Callable[[np.ndarray, np.ndarray], np.ndarray]
Settings = dict[str, Callable[[Runs], Forecast]]


def _iterate(step: Callable, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """``step`` maps the states and the inputs so far to the next state."""
    x = np.concatenate([x, np.zeros((len(x), u.shape[1] - x.shape[1], x.shape[2]))], axis=1)
    for t in range(HISTORY + 1, x.shape[1]):
        x[:, t] = np.clip(np.nan_to_num(step(x[:, :t], u[:, :t]), nan=1e3), -1e3, 1e3)
    return x[:, HISTORY + 1 :]


def _narx(lags: int, degree: int, terms: int, runs: Runs) -> Forecast:
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    # It fits one output on one run, so each state gets a model, with the others as inputs.
    x, u = max(runs, key=lambda run: len(run[0]))
    equations = []
    for i in range(x.shape[1]):
        others = np.hstack([np.delete(x, i, axis=1), u])
        model = FROLS(
            ylag=lags,
            xlag=lags if others.shape[1] == 1 else [[*range(1, lags + 1)]] * others.shape[1],
            order_selection=False,
            n_terms=terms,
            estimator=LeastSquares(),
            basis_function=Polynomial(degree),
        ).fit(X=others, y=x[:, i : i + 1])
        # A factor's code is 1000 times its channel, counted from 1, plus its lag; 0 stands for 1.
        columns = np.r_[0, i, np.delete(np.arange(x.shape[1] + u.shape[1]), i)]
        channel, lag = np.divmod(model.final_model, 1000)
        equations.append((columns[channel], lag, model.theta.ravel()))

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        recent = np.concatenate([x[:, -lags:], u[:, -lags:]], axis=2)
        rows = [np.where(lag, recent[:, -lag, j], 1).prod(axis=2) @ w for j, lag, w in equations]
        return np.column_stack(rows)

    return partial(_iterate, step)


def sysidentpy(channels: int) -> Settings:
    """Polynomial NARX models, with terms chosen by FROLS."""
    shapes = [(lags, 1, channels * lags + 1) for lags in (2, 4, 8, 12, 20)]
    shapes += product((2, 4, 8), (2,), (6, 10, 15, 25))
    shapes += product((2, 4) if channels == 2 else (2,), (3,), (6, 10, 15, 25))
    return {f"{n} lags, degree {d}, {k} terms": partial(_narx, n, d, k) for n, d, k in shapes}


def _subspace(block: int, order: int, runs: Runs) -> Forecast:
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    # It takes one run, and forms a square matrix as large as that run is long.
    x, u = (part[-2500:] for part in max(runs, key=lambda run: len(run[0])))
    states, frame = x.shape[1], pd.DataFrame(np.hstack([x, u]))
    method = NFourSID(frame, [*frame.columns[:states]], [*frame.columns[states:]], block)
    method.subspace_identification()
    system, noise = method.system_identification(order)
    a, b, c, d = system.a, system.b, system.c, system.d

    def forecast(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """A Kalman filter along the past, and then a free run."""
        z, spread, future = np.zeros((len(x), order)), 1e3 * np.eye(order), []
        for t in range(u.shape[1]):
            output = z @ c.T + u[:, t] @ d.T
            z = z @ a.T + u[:, t] @ b.T
            if t > HISTORY:
                future.append(output)
                continue
            cross = a @ spread @ c.T + noise[states:, :states]
            gain = cross @ np.linalg.pinv(c @ spread @ c.T + noise[:states, :states])
            z += (x[:, t] - output) @ gain.T
            spread = a @ spread @ a.T + noise[states:, states:] - gain @ cross.T
            spread = (spread + spread.T) / 2
        return np.stack(future, axis=1)

    return forecast


def nfoursid(channels: int) -> Settings:
    """Linear state-space models with a direct term, by N4SID."""
    shapes = [(b, n) for b, n in product((10, 25), (2, 3, 4, 6, 8, 12, 20)) if n < b]
    return {f"order {n}, {b} block rows": partial(_subspace, b, n) for b, n in shapes}


def _koopman(delays: int, degree: int, ridge: float, runs: Runs) -> Forecast:
    import pykoop

    lifting = [("delays", pykoop.DelayLiftingFn(delays, delays))]
    lifting += [("products", pykoop.PolynomialLiftingFn(degree))] * (degree > 1)
    lifting += [("constant", pykoop.ConstantLiftingFn())]
    episodes = np.vstack([np.c_[np.full(len(x), k), x, u] for k, (x, u) in enumerate(runs)])
    model = pykoop.KoopmanPipeline(lifting, pykoop.Edmd(alpha=ridge))
    model.fit(episodes, n_inputs=runs[0][1].shape[1], episode_feature=True)
    powers = model.lifting_functions_[1][1] if degree > 1 else None

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """pykoop's own lifting of products and its matrix, on all windows at once."""
        z = np.hstack([part[:, : -delays - 2 : -1].reshape(len(x), -1) for part in (x, u)])
        z = powers.transform(np.c_[np.zeros(len(z)), z])[:, 1:] if powers else z
        z = np.insert(z, model.n_states_out_ - 1, 1, axis=1)
        return z @ model.regressor_.coef_[:, : x.shape[2]]

    return partial(_iterate, step)


def pykoop(channels: int) -> Settings:
    """EDMD on delays of the states and the inputs, and on their products."""
    shapes = [*product((1, 3, 7, 12, 20), (1,)), (1, 2), (3, 2), (1, 3)]
    return {
        f"{n} delays, degree {d}, ridge {r:g}": partial(_koopman, n, d, r)
        for (n, d), r in product(shapes, (1e-6, 1e-3, 1))
    }


PEERS = {"SysIdentPy": sysidentpy, "nfoursid": nfoursid, "pykoop": pykoop}
