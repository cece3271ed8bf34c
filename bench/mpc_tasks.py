"""Nonlinear plants of two states, each with a move to make below a bound.

A plant's three physical parameters are the nominal's times factors. The equations take NumPy arrays
or CasADi's symbols alike, so that a controller can be given a plant's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import koopset as ks

RUNS, ROWS, HOLD, NOISE = 150, 16, 4, 0.002
KEPT = 3.2  # units from the middle of the box, within which a logged run must stay
RATE_WEIGHT = 0.018  # on an input's change, in half ranges


@dataclass(frozen=True)
class Move:
    rates: Callable[..., tuple[Any, Any]]
    dt: float
    box: tuple[tuple[float, float], tuple[float, float]]  # of the logged starts: 4 units wide
    inputs: tuple[float, float]
    start: tuple[float, float]
    goal: tuple[float, float]
    weights: tuple[float, float]  # on errors in units
    upper: tuple[float, float]
    steps: int
    degree: int
    spread: float  # of the factors
    horizon: int = 15

    @property
    def unit(self) -> np.ndarray:
        return np.ptp(self.box, axis=0) / 4

    @property
    def cost(self) -> ks.control.Cost:
        rate = RATE_WEIGHT / (np.ptp(self.inputs) / 2) ** 2
        return ks.control.Cost(self.weights / self.unit**2, rate=rate)

    def step(self, x: Any, u: Any, factors: Any = (1, 1, 1)) -> list[Any]:
        """Two steps of Runge and Kutta's method. ``x`` is a pair."""

        def moved(rates: Any, time: float) -> list[Any]:
            return [entry + time * rate for entry, rate in zip(x, rates, strict=True)]

        h = self.dt / 2
        for _ in range(2):
            slopes = [self.rates(x[0], x[1], u, *factors)]
            for time in (h / 2, h / 2, h):
                slopes.append(self.rates(*moved(slopes[-1], time), u, *factors))
            x = moved([a + 2 * b + 2 * c + d for a, b, c, d in zip(*slopes, strict=True)], h / 6)
        return x

    def log(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Short noisy runs of the nominal plant."""
        inputs = random.uniform(*self.inputs, (RUNS, ROWS // HOLD)).repeat(HOLD, axis=1)
        rows = [random.uniform(*self.box, (RUNS, 2)).T]
        with np.errstate(all="ignore"):
            for u in inputs.T[:-1]:
                rows.append(self.step(rows[-1], u))
        runs = np.transpose(rows, (2, 0, 1))
        kept = (np.abs(runs - np.mean(self.box, axis=0)) < KEPT * self.unit).all(axis=(1, 2))
        runs += NOISE * self.unit * random.standard_normal(runs.shape)
        return runs[kept], inputs[kept, :, None]

    def plants(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.uniform(1 - self.spread, 1 + self.spread, (count, 3))


def duffing(x: Any, v: Any, force: Any, damping: Any, stiffness: Any, gain: Any) -> Any:
    return v, stiffness * x - x**3 - 0.3 * damping * v + gain * force


def reactor(c: Any, kelvin: Any, coolant: Any, activity: Any, transfer: Any, _: Any) -> Any:
    """Seborg's exothermic tank, whose goal is unstable."""
    reaction = activity * 7.2e10 * np.exp(-8750 / np.fmin(np.fmax(kelvin, 250), 420)) * c
    return 1 - c - reaction, 350 - kelvin + 209 * reaction + 2.09 * transfer * (coolant - kelvin)


def pendulum(angle: Any, speed: Any, torque: Any, weight: Any, damping: Any, gain: Any) -> Any:
    return speed, gain * torque - 4 * weight * np.sin(angle) - 0.4 * damping * speed


def van_der_pol(x: Any, v: Any, force: Any, pumping: Any, stiffness: Any, gain: Any) -> Any:
    return v, 1.5 * pumping * (1 - x**2) * v - stiffness * x + gain * force


def tanks(upper: Any, lower: Any, pump: Any, first: Any, second: Any, gain: Any) -> Any:
    flow = 0.5 * first * np.sqrt(np.fmax(upper, 1e-6))
    return gain * pump - flow, flow - 0.5 * second * np.sqrt(np.fmax(lower, 1e-6))


# fmt: off
MOVES = {
    "Duffing": Move(duffing, 0.1, ((-1.6, -1.6), (1.6, 1.6)), (-2, 2), (-1, 0), (1, 0),
                    (1, 0.003), (1.05, 1.2), 50, 3, 0.3),
    "reactor": Move(reactor, 0.04, ((0.35, 318), (0.95, 356)), (270, 325), (0.877, 324.5),
                    (0.5, 350), (0.3, 1), (np.inf, 351), 60, 4, 0.1),
    "pendulum": Move(pendulum, 0.08, ((-1, -3), (3, 3)), (-7, 7), (0, 0), (2.2, 0),
                     (1, 0.003), (2.26, 2.2), 50, 4, 0.2),
    "Van der Pol": Move(van_der_pol, 0.1, ((-2, -2.5), (2, 2.5)), (-4, 4), (-1.5, 0), (0.5, 0),
                        (1, 0.003), (0.56, 1.8), 45, 3, 0.25),
    "tanks": Move(tanks, 0.4, ((0.2, 0.2), (3, 2.4)), (0, 1.5), (0.5, 0.5), (1.6, 1.6),
                  (0.003, 1), (2.4, 1.64), 50, 3, 0.1),
}
# fmt: on
