"""The data sets of the forecast benchmark, each split in time into fit, validation and test."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import koopset as ks

RIGS = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True)
class Part:
    states: list[np.ndarray]
    inputs: list[np.ndarray] | None


@dataclass(frozen=True)
class Case:
    name: str
    observables: Any  # for edmd, or None to leave the model to ks.fit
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


def tanks(folder: Path = RIGS) -> Case:
    """Two thirds of the estimation record to fit, the rest to calibrate, and the test record."""
    names = ["yEst", "uEst", "yVal", "uVal"]
    y, u, y_test, u_test = ks.read_table(folder / "tanks" / "tanks.csv", states=names).states.T
    parts = (y[:680], u[:680]), (y[680:], u[680:]), (y_test, u_test)
    return Case("tanks", ks.Delays(4), 20, *(Part([y[:, None]], [u[:, None]]) for y, u in parts))


def _integrate(slope: Callable, x: tuple, inputs: np.ndarray, step: float) -> np.ndarray:
    """The first of two states, by the midpoint rule with eight steps to a sample of the input."""
    (a, b), first, h = x, [], step / 8
    for u in inputs.tolist():
        first.append(a)
        for _ in range(8):
            da, db = slope(a, b, u)
            da, db = slope(a + h / 2 * da, b + h / 2 * db, u)
            a, b = a + h * da, b + h * db
    return np.array(first)


def _simulated(name: str, steps: int, respond: Callable, drive: Callable, change: Callable) -> Case:
    """Fitted and calibrated under one kind of input, and tested under a changed one."""
    random = np.random.default_rng(7)

    def part(u: np.ndarray) -> Part:
        return Part([respond(u, random)[:, None]], [u[:, None]])

    fit, validation = part(drive(5000, random)), part(drive(5000, random))
    return Case(name, ks.Delays(4), steps, fit, validation, part(change(drive(8000, random))))


def oscillator(name: str, force: Callable, step: float, noise: float, growth: float) -> Case:
    """A mass under a random drive, which then grows from 0 to ``growth`` times the earlier one."""

    def respond(u: np.ndarray, random: np.random.Generator) -> np.ndarray:
        position = _integrate(lambda x, v, u: (v, u - force(x, v)), (0, 0), u, step)
        return position + random.normal(0, noise, len(u))

    def drive(rows: int, random: np.random.Generator) -> np.ndarray:
        return signal.lfilter(*signal.butter(4, 0.6), random.normal(0, 0.2, rows))

    return _simulated(name, 30, respond, drive, lambda u: u * np.linspace(0, growth, len(u)))


def spring(growth: float = 1.6) -> Case:
    """A stiffening spring with drag."""

    def force(x: float, v: float) -> float:
        return math.sinh(x) + 0.08 * v + 0.03 * v * abs(v)

    return oscillator(f"spring to {growth:g}×", force, 0.6, 0.002, growth)


def toda() -> Case:
    """A spring that stiffens one way and softens the other."""
    return oscillator("Toda to 2×", lambda x, v: math.expm1(x) + 0.1 * v, 0.5, 0.001, 2)


def reactor() -> Case:
    """The temperature of a cooled exothermic reactor, whose operating point then climbs."""

    def respond(u: np.ndarray, random: np.random.Generator) -> np.ndarray:
        def slope(heat: float, used: float, u: float) -> tuple[float, float]:
            rate = 0.07 * (1 - used) * np.exp(heat / (1 + heat / 20))
            return 5 * rate - heat + u - heat, rate - used

        unmeasured = random.normal(0, 0.01, len(u))
        return _integrate(slope, (0.2, 0.08), u + unmeasured, 0.2) + random.normal(0, 0.002, len(u))

    def drive(rows: int, random: np.random.Generator) -> np.ndarray:
        return random.uniform(-1, 1, rows // 10).repeat(10)

    return _simulated("reactor", 20, respond, drive, lambda u: u + np.linspace(0, 1, len(u)))


def changed_cases() -> Iterator[Case]:
    for case in (spring(), reactor()):
        yield replace(case, name=f"{case.name}, linear")
        yield replace(case, name=f"{case.name}, `fit`", observables=None)
    for case in (spring(3), toda()):
        yield replace(case, name=f"{case.name}, `fit`", observables=None)


def cases(folder: Path = RIGS) -> Iterator[Case]:
    if folder.is_dir():
        yield fatigue_rig(folder)
        yield pendulum(folder)
        yield tanks(folder)
        yield replace(tanks(folder), name="tanks, `fit`", observables=None)
    else:
        print(f"skipping the rigs, because {folder} is absent")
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
