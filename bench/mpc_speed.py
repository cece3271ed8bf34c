"""The time of an MPC step on the Duffing task, alone or beside another installation.

    python bench/mpc_speed.py --against OTHER/bin/python

Both plan from the same states for the same set, on one thread. The other needs only version 0.1.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import koopset as ks
from koopset._demos.report import MarkdownTable

CASES = [
    ("worst", 20, 20),
    ("cvar", 20, 20),
    ("mean", 20, 20),
    ("nominal", 20, 20),
    ("worst", 1000, "all"),
]
START, TARGET, STEPS = (-1.0, 0.0), (1.0, 0.0), 80


def controller(models: ks.UncertaintySet, objective: str, scenarios: int | str) -> ks.control.MPC:
    return ks.control.MPC(
        models,
        20,
        ks.control.Cost(state=[1, 0.01], input=0.01),
        objective=objective,
        scenarios=scenarios,
        input_bounds=(-2, 2),
        state_bounds=(None, [1.05, None]),
    )


def prepare(folder: Path) -> None:
    """The set, and the states of one closed loop."""
    plant, random = ks.systems.Duffing(), np.random.default_rng(0)
    inputs = random.uniform(-2, 2, (200, 8, 1)).repeat(5, axis=1)
    runs = plant.simulate(random.uniform(-1.5, 1.5, (200, 2)), 40, inputs)
    model = ks.edmd(runs, ks.Polynomial(4), inputs=inputs, dt=plant.dt)
    models = ks.sample(model, 1000, radius=0.3, seed=0)
    models.save(folder / "set.npz")
    mismatched = ks.systems.Duffing(stiffness=1.2, gain=0.8)
    mpc = controller(models, "worst", 20)
    np.save(
        folder / "states.npy", ks.control.simulate(mpc, mismatched, START, STEPS, TARGET).states
    )


def measure(folder: Path) -> None:
    """Prints the seconds and the cost of each plan, for each case."""
    models, states, found = ks.load(folder / "set.npz"), np.load(folder / "states.npy"), []
    for objective, count, scenarios in CASES:
        mpc, plans = controller(models[:count], objective, scenarios), []
        mpc.plan(START, TARGET)
        for x in states:
            began = time.perf_counter()
            cost = mpc.plan(x, TARGET).cost
            plans.append((time.perf_counter() - began, cost))
        found.append(plans)
    print(json.dumps(found))


def run(python: str, stage: str, folder: str) -> str:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if python != sys.executable:
        environment.pop("PYTHONPATH", None)
    command = [python, __file__, f"--{stage}", folder]
    return subprocess.check_output(command, env=environment, text=True)


def compare(other: str | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run(other or sys.executable, "prepare", folder)  # an older version cannot open a newer file
        ours = np.array(json.loads(run(sys.executable, "measure", folder)))
        theirs = np.array(json.loads(run(other, "measure", folder))) if other else None
    titles = ["objective", "models", "median (ms)", "slowest (ms)"]
    beside = ["other's median", "times faster", "in the mean", "largest gap in cost"]
    table = MarkdownTable(*titles, *(beside if other else []))
    for k, (objective, count, _) in enumerate(CASES):
        seconds, costs = ours[k].T
        cells = [
            objective,
            f"{count}",
            f"{1e3 * np.median(seconds):.2f}",
            f"{1e3 * max(seconds):.1f}",
        ]
        if theirs is not None:
            slow, wanted = theirs[k].T
            cells += [
                f"{1e3 * np.median(slow):.1f}",
                f"{np.median(slow) / np.median(seconds):.1f}",
                f"{slow.mean() / seconds.mean():.1f}",
                f"{np.abs(costs / wanted - 1).max():.0e}",
            ]
        table.row(*cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="PYTHON", help="one with another koopset installed")
    parser.add_argument("--prepare", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.prepare:
        prepare(options.prepare)
    elif options.measure:
        measure(options.measure)
    else:
        compare(options.against)


if __name__ == "__main__":
    main()
