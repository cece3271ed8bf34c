"""Whole jobs under this build and under another, such as commit 9f3aaf8's, in one run.

    python bench/jobs.py --against OLD/bin/python delays calibrate

Each job runs in a process of its own, with its imports and its data ready before the clock starts.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
from forecast_cases import RIGS

import koopset as ks

Job = Callable[[], ks.UncertaintySet]


def dense(size: int, n: int, rays: bool = False) -> Job:
    nominal = np.random.default_rng(0).normal(size=(size, size))
    nominal *= 0.99 / np.abs(np.linalg.eigvals(nominal)).max()
    return partial(ks.sample, nominal, n, method=ks.Rays() if rays else None)


def delays() -> Job:
    """Two lightly damped tones, driven and measured with noise."""
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(2, 5000))
    poles = np.array([0.98, 0.95]) * np.exp([0.2j, 0.9j])
    series = lfilter([1], np.poly([*poles, *poles.conj()]).real, noise[0])
    return partial(ks.sample, ks.edmd(series + 0.1 * series.std() * noise[1], ks.Delays(60)), 400)


def calibrate() -> Job:
    table = ks.read_table(RIGS / "faster" / "faster.csv", time="t", states="y", inputs="u")
    half, quarter = len(table.states) // 2, len(table.states) // 4
    model = ks.edmd(table.states[:half], ks.Delays(10), inputs=table.inputs[:half])
    held = slice(half, half + quarter)
    return partial(ks.calibrate, model, table.states[held], table.inputs[held], steps=50)


def duffing(n: int = 2000, **options: object) -> Job:
    system = ks.systems.Duffing()
    model = ks.edmd(system.simulate(ks.systems.grid(), 7999), system.observables())
    return partial(ks.sample, model, n, **options)


JOBS: dict[str, Callable[[], Job]] = {
    "delays": delays,
    "calibrate": calibrate,
    "hmc128": partial(dense, 128, 200),
    "rays128": partial(dense, 128, 200, rays=True),
    "rays256": partial(dense, 256, 1000, rays=True),
    "rays1024": partial(dense, 1024, 4, rays=True),
    "band": lambda: duffing(100, kernel=ks.TraceKernel(), constraints=ks.SpectralRadius.around()),
    "duffing-1": partial(duffing, threads=1),
    "duffing-2": partial(duffing, threads=2),
}


@dataclass(frozen=True)
class Row:
    title: str
    job: str
    baseline: str | None  # the other build's job that it is measured against
    aim: str


ROWS = {
    "delays": Row("400 models of a scalar series, `Delays(60)`", "delays", "delays", "4×"),
    "calibrate": Row(
        "`calibrate`, fatigue rig, `Delays(10)`, 50 steps", "calibrate", "calibrate", "3×"
    ),
    "hmc128": Row("200 models at d = 128", "hmc128", "hmc128", "2×"),
    "rays128": Row("The same with `Rays`, against that HMC", "rays128", "hmc128", "20×"),
    "rays256": Row("1000 models at d = 256 with `Rays`", "rays256", None, "120 s"),
    "rays1024": Row("4 models at d = 1024 with `Rays`", "rays1024", None, "runs"),
    "band": Row("100 Duffing models, trace kernel, ρ ± 0.01", "band", "band", ""),
    "threads": Row("2000 Duffing models on two threads", "duffing-2", "duffing-2", ""),
}


def measure(name: str) -> dict[str, float]:
    """The best of as many turns as fit in five seconds."""
    warnings.simplefilter("ignore", ks.SamplingWarning)
    job, times = JOBS[name](), []
    ks.sample(0.9 * np.eye(2), 4, constraints=ks.SpectralRadius(upper=1), progress=False)
    while sum(times) < 5:
        began = time.perf_counter()
        models = job(seed=0, progress=False)
        times.append(time.perf_counter() - began)
    run, n = models.diagnostics, len(models)
    return {"seconds": min(times), "ks": run.ks, "ess": run.ess / n, "gradients": run.gradients / n}


@cache
def measure_under(python: str, name: str) -> dict[str, float]:
    """The other build must not find this one's sources."""
    ours = python == sys.executable
    env = {key: value for key, value in os.environ.items() if ours or key != "PYTHONPATH"}
    return json.loads(subprocess.check_output([python, __file__, "--measure", name], env=env))


def quality(run: dict[str, float]) -> str:
    return f"{run['ks']:.3f}, {run['ess']:.2f}, {run['gradients']:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; or all")
    parser.add_argument("--against", type=Path, help="a python that has the other build installed")
    parser.add_argument("--measure", choices=JOBS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return print(json.dumps(measure(options.measure)))
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no row is called {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    rows, other = options.rows or list(ROWS), options.against and str(options.against)

    print(
        "Quality is the KS distance, and the effective samples and the gradients for each model.\n"
    )
    print("| job | before, s | quality | now, s | quality | faster | aim |")
    print("| --- " * 7 + "|")
    for row in map(ROWS.__getitem__, rows):
        if row.job == "calibrate" and not RIGS.is_dir():
            print(f"| {row.title} | skipped, because {RIGS} is absent |")
            continue
        now, before, ratio = measure_under(sys.executable, row.job), " | ", ""
        if other and row.baseline:
            old = measure_under(other, row.baseline)
            before = f"{old['seconds']:.3g} | {quality(old)}"
            ratio = f"{old['seconds'] / now['seconds']:.1f}×"
        cells = row.title, before, f"{now['seconds']:.3g}", quality(now), ratio, row.aim
        print(f"| {' | '.join(cells)} |", flush=True)
    if "threads" in rows:
        print("\nTwo threads over one on the Duffing set, where the aim is 1.85:")
        for label, python in (("now", sys.executable), ("before", other))[: 1 + bool(other)]:
            one, two = (measure_under(python, f"duffing-{k}")["seconds"] for k in (1, 2))
            print(f"{label}: {one:.3g} s / {two:.3g} s = {one / two:.2f}")


if __name__ == "__main__":
    main()
