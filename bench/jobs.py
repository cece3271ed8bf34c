"""Effective samples a second on one core, under this build and under another, in one run.

    python bench/jobs.py --against OLD/bin/python

Each turn is a process of its own, with its imports and its data ready before the clock starts. The
builds take turns, each turn has a new seed, and a rate is all the effective samples over all the
time.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import koopset as ks

Job = Callable[..., ks.UncertaintySet]


def dense(size: int, n: int, **options: object) -> Job:
    nominal = np.random.default_rng(0).normal(size=(size, size))
    nominal *= 0.99 / np.abs(np.linalg.eigvals(nominal)).max()
    return partial(ks.sample, nominal, n, **options)


def delays() -> Job:
    """Two lightly damped tones, driven and measured with noise."""
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(2, 5000))
    poles = np.array([0.98, 0.95]) * np.exp([0.2j, 0.9j])
    series = lfilter([1], np.poly([*poles, *poles.conj()]).real, noise[0])
    return partial(ks.sample, ks.edmd(series + 0.1 * series.std() * noise[1], ks.Delays(60)), 400)


def duffing(n: int = 2000, **options: object) -> Job:
    system = ks.systems.Duffing()
    model = ks.edmd(system.simulate(ks.systems.grid(), 7999), system.observables())
    return partial(ks.sample, model, n, **options)


JOBS: dict[str, Callable[[], Job]] = {
    "2": lambda: partial(ks.sample, [[0.9, 0.3], [-0.3, 0.9]], 2000),
    "3": partial(dense, 3, 2000),
    "5": partial(dense, 5, 2000),
    "8": partial(dense, 8, 2000),
    "duffing": duffing,
    "band": partial(duffing, 1000, constraints=ks.SpectralRadius.around(0.01)),
    "50": partial(dense, 50, 200),
    "delays": delays,
    "rays256": partial(dense, 256, 50, method=ks.Rays()),
}


def measure(name: str, seed: int) -> list[float]:
    """Seconds, effective samples and the KS distance. A short job counts by its best time."""
    warnings.simplefilter("ignore", ks.SamplingWarning)
    job, times = JOBS[name](), []
    ks.sample(0.9 * np.eye(2), 4, constraints=ks.SpectralRadius(upper=1), progress=False)
    while sum(times) < 0.5:
        began = time.perf_counter()
        run = job(seed=seed, threads=1, progress=False).diagnostics
        times.append(time.perf_counter() - began)
    return [min(times), run.ess, run.ks]


def measure_under(python: str, name: str, seed: int) -> list[float]:
    """The other build must not find this one's sources."""
    ours = python == sys.executable
    env = {key: value for key, value in os.environ.items() if ours or key != "PYTHONPATH"}
    command = [python, __file__, name, "--measure", str(seed)]
    return json.loads(subprocess.check_output(command, env=env | {"OPENBLAS_NUM_THREADS": "1"}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}; or all")
    parser.add_argument("--against", type=Path, help="a python that has the other build installed")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no job is called {', '.join(unknown)}; choose from {', '.join(JOBS)}")
    if options.measure is not None:
        return print(json.dumps(measure(options.jobs[0], options.measure)))

    builds = [sys.executable, *([str(options.against)] if options.against else [])]
    print("| job | seconds | effective samples a second | KS | the other's | its KS | ratio |")
    print("| --- " * 7 + "|")
    for name in options.jobs or JOBS:
        turns = [[measure_under(b, name, seed) for b in builds] for seed in range(options.turns)]
        seconds, samples, gaps = np.mean(turns, axis=0).T
        rates = samples / seconds
        cells = [name, f"{seconds[0]:.3g}", f"{rates[0]:.5g}", f"{gaps[0]:.4f}", "", "", ""]
        if options.against:
            cells[4:] = f"{rates[1]:.5g}", f"{gaps[1]:.4f}", f"{rates[0] / rates[1]:.2f}"
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
