"""The data sets of the forecast benchmark, each split in time into fit, validation and test."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import koopset as ks

RIGS = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Part:
    states: list[np.ndarray]
    inputs: list[np.ndarray] | None


@dataclass(frozen=True)
class Case:
    name: str
    observables: Any
    steps: int
    fit: Part
    validation: Part
    test: Part


def split(name: str, observables: Any, steps: int, states: list, inputs: list | None) -> Case:
    """The first half of every run, its third quarter, and its last."""

    def part(start: float, stop: float) -> Part:
        def cut(runs: list) -> list:
            return [run[int(start * len(run)) : int(stop * len(run))] for run in runs]

        return Part(cut(states), inputs and cut(inputs))

    return Case(name, observables, steps, part(0, 0.5), part(0.5, 0.75), part(0.75, 1))


def fatigue_rig(folder: Path = RIGS) -> Case:
    table = ks.read_table(folder / "faster" / "faster.csv", time="t", states="y", inputs="u")
    return split("fatigue rig", ks.Delays(4), 20, [table.states], [table.inputs])


def pendulum(folder: Path = RIGS) -> Case:
    tables = [
        ks.read_table(path, time="t", states=["theta", "alpha"], inputs="plant_input")
        for path in sorted((folder / "qube").glob("*.csv"))
    ]
    settled = slice(500, None)  # the first second is a transient
    states, inputs = [t.states[settled] for t in tables], [t.inputs[settled] for t in tables]
    return split("pendulum", ks.Delays(4), 20, states, inputs)


def sunspots() -> Case:
    from statsmodels.datasets import sunspots

    activity = sunspots.load_pandas().data[["SUNACTIVITY"]].to_numpy()
    return split("sunspots", ks.Delays(8), 5, [activity], None)


def noisy_duffing() -> Case:
    """Runs under random forcing that the model is not told of, measured with noise."""
    random = np.random.default_rng(0)
    runs = ks.systems.Duffing().simulate(
        ks.systems.grid(4), 2000, random.normal(0, 1.5, (16, 2000, 1))
    )
    runs += random.normal(0, 0.01, runs.shape)
    return split("noisy Duffing", ks.Polynomial(3), 20, list(runs), None)


def cases(folder: Path = RIGS) -> Iterator[Case]:
    if folder.is_dir():
        yield fatigue_rig(folder)
        yield pendulum(folder)
    else:
        print(f"skipping the two rigs, because {folder} is absent")
    yield sunspots()
    yield noisy_duffing()


def windows(part: Part, delays: int, steps: int, most: int = 400) -> list[tuple]:
    """(x0, inputs, truth) from evenly spread starts."""
    starts = [(k, t) for k, x in enumerate(part.states) for t in range(delays, len(x) - steps)]
    picks = np.linspace(0, len(starts) - 1, min(most, len(starts))).round().astype(int)
    return [
        (
            part.states[k][t - delays : t + 1],
            part.inputs[k][t : t + steps] if part.inputs else None,
            part.states[k][t + 1 : t + steps + 1],
        )
        for k, t in (starts[pick] for pick in picks)
    ]
