"""Error and time of the models with a hidden state.

    python bench/fit_state_space.py            a linear fit of 5,000 rows, beside two libraries
    python bench/fit_state_space.py --kinds    the default fit, beside one given the true equations
    python bench/fit_state_space.py --scaling  time and memory against the number of rows

The peers are given the true order, and `fit` is not. The error of a linear fit is the root mean
square of that of its frequency response, over that of the true response.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
from fit_kinds import KINDS
from scipy import linalg, signal

import koopset as ks
from koopset._linear.system import LinearSystem
from koopset._models.linearisation import linearise

ANGLES = np.geomspace(0.02, 3, 200)
HISTORY = 260  # rows of a test before its free run


def plant(random: np.random.Generator, unstable: bool) -> LinearSystem:
    """Three modes, two inputs and two outputs."""
    poles = random.uniform(0.85, 0.98, 3) * np.exp(1j * random.uniform(0.1, 1.2, 3))
    poles[0] *= 1.04 / abs(poles[0]) if unstable else 1
    a = linalg.block_diag(*([[p.real, p.imag], [-p.imag, p.real]] for p in poles))
    b, c = random.normal(size=(6, 2)), random.normal(size=(2, 6))
    return LinearSystem(a, b, c, np.zeros((2, 2)), None)


def logged(system: LinearSystem, random: np.random.Generator, rows: int) -> tuple:
    """With process and sensor noise. An unstable plant is under LQG, with a dither."""
    a, b, c, eye = system.a, system.b, system.c, np.eye(6)
    gain, observer = np.zeros((2, 6)), np.zeros((6, 2))
    if system.radius() > 1:
        p = linalg.solve_discrete_are(a, b, eye, 100 * np.eye(2))
        s = linalg.solve_discrete_are(a.T, c.T, eye, np.eye(2))
        gain = np.linalg.solve(100 * np.eye(2) + b.T @ p @ b, b.T @ p @ a)
        observer = np.linalg.solve(np.eye(2) + c @ s @ c.T, c @ s @ a.T).T
    none, two = np.zeros((6, 2)), np.eye(2)
    loop = np.block([[a, -b @ gain], [observer @ c, a - b @ gain - observer @ c]])
    noise = np.block([[b, 0.3 * eye, none], [b, 0 * eye, 0.3 * observer]])
    seen = np.block([[c, 0 * c], [0 * gain, -gain]])
    direct = np.block([[0 * two, none.T, 0.3 * two], [two, none.T, 0 * two]])
    log = signal.dlsim((loop, noise, seen, direct, 1), random.normal(size=(rows, 10)))[1]
    return log[:, :2], log[:, 2:]


def koopset(y: np.ndarray, u: np.ndarray) -> LinearSystem:
    return linearise(ks.fit(y, u, order="auto", linear=True, progress=False))


def nfoursid(y: np.ndarray, u: np.ndarray) -> LinearSystem:
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    method = NFourSID(pd.DataFrame(np.hstack([y, u])), [0, 1], [2, 3], 15)
    method.subspace_identification()
    found = method.system_identification(6)[0]
    return LinearSystem(found.a, found.b, found.c, found.d, None)


def jax_sysid(y: np.ndarray, u: np.ndarray) -> LinearSystem:
    """By L-BFGS on the error of a free run, with a slight ridge."""
    from jax_sysid.models import LinearModel

    model = LinearModel(6, 2, 2, feedthrough=False)
    model.loss(rho_x0=1e-3, rho_th=1e-2 / len(y))
    model.optimization(lbfgs_epochs=1000, iprint=-1)
    model.fit(y / y.std(axis=0), u / u.std(axis=0))
    a, b, c, _ = map(np.asarray, model.ssdata())
    return LinearSystem(a, b / u.std(axis=0), c * y.std(axis=0)[:, None], np.zeros((2, 2)), None)


def timed(job: Callable, *arguments: np.ndarray) -> tuple:
    start = time.perf_counter()
    return job(*arguments), time.perf_counter() - start


def peers(seeds: range, methods: list[Callable]) -> None:
    print("| log | method | median error | median seconds |\n| --- | --- | --- | --- |")
    for name, unstable in ("open loop", False), ("unstable, under feedback", True):
        for method in methods:
            results = []
            for random in map(np.random.default_rng, seeds):
                truth = plant(random, unstable)
                found, seconds = timed(method, *logged(truth, random, 5000))
                gap = np.linalg.norm(found.response(ANGLES) - truth.response(ANGLES))
                results.append((gap / np.linalg.norm(truth.response(ANGLES)), seconds))
            error, seconds = np.median(results, axis=0)
            print(f"| {name} | {method.__name__} | {error:.3f} | {seconds:.2f} |", flush=True)


def kinds(seeds: range, only: str | None) -> None:
    print("| plant | seed | `fit` | true equations | ratio | seconds | chosen |")
    print("| --- " * 7 + "|")
    for make, seed in ((m, s) for m in KINDS for s in seeds if only in (None, m.__name__)):
        kind = make(np.random.default_rng(seed))
        (y, u), (model, seconds) = kind.test, timed(ks.fit, *kind.fit)
        x0, past = (
            y[HISTORY - model.delays : HISTORY + 1],
            u[HISTORY - model.input_delays : HISTORY],
        )
        runs = model.simulate(x0, len(y) - HISTORY - 2, u[HISTORY:], past_inputs=past)
        ours, best = (
            np.sqrt(np.mean(((run - y[HISTORY:-1]) / y.std(axis=0)) ** 2))
            for run in (runs, kind.reference()[HISTORY:-1])
        )
        print(
            f"| {make.__name__} | {seed} | {ours:.3g} | {best:.3g} | {ours / best:.2f} | "
            f"{seconds:.1f} | {model.statistics.selection.descriptions[0]} |",
            flush=True,
        )


def scaling() -> None:
    print("| rows | seconds | peak MB of arrays beyond the data |\n| --- | --- | --- |")
    random = np.random.default_rng(0)
    y, u = logged(plant(random, False), random, 500_000)
    koopset(y[:500], u[:500])
    for rows in 5000, 50_000, 500_000:
        seconds = timed(koopset, y[:rows], u[:rows])[1]
        tracemalloc.start()
        koopset(y[:rows], u[:rows])
        print(f"| {rows:,} | {seconds:.2f} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |")
        tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kinds", action="store_true")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--only", help="the name of one plant or method")
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 103), metavar=("FIRST", "END"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds, only = range(*arguments.seeds), arguments.only
    if arguments.scaling:
        scaling()
    elif arguments.kinds:
        kinds(seeds, only)
    else:
        peers(seeds, [m for m in (koopset, nfoursid, jax_sysid) if only in (None, m.__name__)])


if __name__ == "__main__":
    main()
