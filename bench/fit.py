"""Test error and fitting time of `ks.fit` and three other libraries.

    python bench/fit.py --data DIR     on the three measured rigs
    python bench/fit.py --plants       on simulated ones, beside `linear=True` and one-step `edmd`
    python bench/fit.py --scaling      time and memory against the number of rows

A peer tries each of its settings on the first three quarters of the fitting data. The one that
forecasts the last quarter best is fitted again on all of it. Its time is that of the whole search.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fit_peers import HISTORY, PEERS, Forecast, Runs, Settings
from fit_plants import PLANTS, oscillator
from forecast_cases import RIGS, fatigue_rig, pendulum

import koopset as ks


class Rig(NamedTuple):
    name: str
    fit: Runs
    test: Runs
    steps: int | None  # None is a free run


def measured(folder: Path) -> Iterator[Rig]:
    columns = np.loadtxt(folder / "tanks/tanks.csv", delimiter=",", skiprows=1, usecols=range(4))
    u, u_test, y, y_test = np.hsplit(columns, 4)
    yield Rig("tanks", [(y, u)], [(y_test, u_test)], None)
    for case in fatigue_rig(folder), pendulum(folder):  # three quarters to fit, and one to test
        states = map(np.vstack, zip(case.fit.states, case.validation.states, strict=True))
        inputs = map(np.vstack, zip(case.fit.inputs, case.validation.inputs, strict=True))
        test = zip(case.test.states, case.test.inputs, strict=True)
        yield Rig(case.name, list(zip(states, inputs, strict=True)), list(test), case.steps)


def simulated(seed: int) -> Iterator[Rig]:
    for plant, rows, steps in PLANTS:
        random = np.random.default_rng(seed)
        logs = plant(random, rows, False), plant(random, max(rows // 2, 3000), True)
        fit, test = ([tuple(part.reshape(len(part), -1) for part in log)] for log in logs)
        yield Rig(plant.__name__.replace("_", " "), fit, test, steps)


def error(forecast: Forecast, runs: Runs, steps: int | None) -> float:
    """The root mean square over all steps of up to 200 forecasts a run."""
    squares = []
    for x, u in runs:
        rows = HISTORY + 1 + steps if steps else len(x)
        starts = np.unique(np.linspace(0, len(x) - rows, 200).astype(int))
        x, u = (part[starts[:, None] + np.arange(rows)] for part in (x, u))
        squares.append(np.mean((forecast(x[:, : HISTORY + 1], u) - x[:, HISTORY + 1 :]) ** 2))
    return float(np.nan_to_num(np.sqrt(np.mean(squares)), nan=np.inf, posinf=np.inf))


def searched(settings: Callable[[int], Settings], runs: Runs, steps: int | None) -> tuple:
    cuts = [3 * len(x) // 4 for x, _ in runs]
    early = [(x[:k], u[:k]) for (x, u), k in zip(runs, cuts, strict=True)]
    late = [(x[k - HISTORY :], u[k - HISTORY :]) for (x, u), k in zip(runs, cuts, strict=True)]
    options = settings(runs[0][0].shape[1] + runs[0][1].shape[1])
    best = min(options, key=lambda name: error(options[name](early), late, steps))
    return options[best](runs), f"{best} (of {len(options)})"


def forecasts(model: ks.KoopmanModel, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    steps, past = u.shape[1] - HISTORY - 1, slice(HISTORY - model.input_delays, HISTORY)
    ahead, start = slice(HISTORY, HISTORY + steps + model.feedthrough), -model.delays - 1
    return np.array(
        [
            model.simulate(states[start:], steps, inputs[ahead], past_inputs=inputs[past])[1:]
            for states, inputs in zip(x, u, strict=True)
        ]
    )


def automatic(runs: Runs, steps: int | None, **options: bool) -> tuple:
    x, u = map(list, zip(*runs, strict=True))
    model = ks.fit(x, u, steps=steps, max_delays=HISTORY, progress=False, **options)
    return partial(forecasts, model), model.statistics.selection.descriptions[0]


def one_step(runs: Runs, steps: int | None) -> tuple:
    def fitted(n: int, runs: Runs) -> Forecast:
        x, u = map(list, zip(*runs, strict=True))
        return partial(forecasts, ks.edmd(x, ks.Delays(n, inputs=n), inputs=u))

    delays = {f"{n} delays": partial(fitted, n) for n in (1, 2, 4, 8, 12, 20, 30)}
    return searched(lambda channels: delays, runs, steps)


def compare(rigs: Iterator[Rig], methods: dict[str, Callable]) -> None:
    print("| rig | method | test error | over the best | seconds | chosen |")
    print("| --- " * 6 + "|")
    for rig in rigs:
        whole = [np.vstack(part) for part in zip(*rig.fit, strict=True)]
        units = [(part.mean(axis=0), part.std(axis=0)) for part in whole]
        fit, test = (
            [tuple((a - c) / s for a, (c, s) in zip(run, units, strict=True)) for run in runs]
            for runs in (rig.fit, rig.test)
        )
        rows = []
        for name, method in methods.items():
            start = time.perf_counter()
            forecast, chosen = method(fit, rig.steps)
            seconds = time.perf_counter() - start
            rows.append((name, error(forecast, test, rig.steps), seconds, chosen))
        for name, found, seconds, chosen in rows:
            own = f" ({found * units[0][1][0]:.3f} V)" * (
                rig.name == "tanks" and len(test[0][0]) == 1024
            )
            ratio = found / min(row[1] for row in rows)
            cells = rig.name, name, f"{found:.3g}{own}", f"{ratio:.2f}", f"{seconds:.1f}", chosen
            print("|", " | ".join(cells), "|", flush=True)


def scaling() -> None:
    print("| rows | seconds | peak MB of arrays beyond the data |\n| --- | --- | --- |")
    y, u = oscillator(np.random.default_rng(0), 650_000, False)
    for rows in 1000, 3000, 6500, 65_000, 650_000:
        start = time.perf_counter()
        ks.fit(y[:rows], u[:rows], progress=False)
        seconds = time.perf_counter() - start
        tracemalloc.start()
        ks.fit(y[:rows], u[:rows], linear=True, progress=False)
        print(f"| {rows:,} | {seconds:.1f} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |")
        tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=RIGS)
    parser.add_argument("--only", help="the name of one rig")
    parser.add_argument("--plants", action="store_true")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--seed", type=int, default=100, help="of the simulated rigs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # many of the settings that are tried diverge
    if arguments.scaling:
        return scaling()
    if arguments.plants:
        rigs = simulated(arguments.seed)
        others = {"linear=True": partial(automatic, linear=True), "edmd": one_step}
    else:
        rigs = measured(arguments.data)
        others = {name: partial(searched, settings) for name, settings in PEERS.items()}
    compare(
        (rig for rig in rigs if arguments.only in (None, rig.name)), {"fit": automatic} | others
    )


if __name__ == "__main__":
    main()
