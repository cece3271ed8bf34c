"""Simulated rigs for the fitting benchmark. Each gives states and inputs to fit, and to test."""

import numpy as np
from numpy.random import Generator
from scipy import signal

Log = tuple[np.ndarray, np.ndarray]


def _held(random: Generator, rows: int, hold: int, channels: int = 1) -> np.ndarray:
    return random.uniform(-1, 1, (rows // hold + 1, channels)).repeat(hold, axis=0)[:rows]


def _smooth(random: Generator, rows: int, cutoff: float, order: int = 4) -> np.ndarray:
    noise = signal.sosfilt(
        signal.butter(order, cutoff, output="sos"), random.normal(size=rows + 500)
    )
    return noise[500:] / noise[500:].std()


def oscillator(random: Generator, rows: int, test: bool) -> Log:
    """A hardening spring under an input that is not held. The test swells past the fitted range."""
    fine = _smooth(random, 6 * rows, 0.65 / 6, 9) * (np.linspace(0, 1.35, 6 * rows) if test else 1)
    x, v, out = 0.0, 0.0, []
    for force in fine.tolist():
        out.append(x)
        v += 0.12 * (force - x - 0.006 * x**3 - 0.1 * v)
        x += 0.12 * v
    noise = random.normal(0, 2e-3, (2, rows))
    return np.array(out[::6]) + 2 * noise[0], fine[::6] + noise[1]


def tanks(random: Generator, rows: int, test: bool) -> Log:
    """Two tanks in series, which drain as a square root and overflow."""
    u = 2.8 + _smooth(random, rows, 0.03).clip(-2.4, 3.5)
    upper, lower, out = 5.0, 5.0, []
    for pump, spill in zip(u, random.uniform(0.3, 0.7, rows), strict=True):
        out.append(lower)
        upper += 0.17 * pump - 0.2 * upper**0.5
        lower += 0.2 * min(upper, 10) ** 0.5 - 0.2 * lower**0.5 + spill * max(upper - 10, 0)
        upper, lower = np.clip([upper, lower], 0, 10)
    return np.array(out) + random.normal(0, 0.03, rows), u


def exchanger(random: Generator, rows: int, test: bool) -> Log:
    """A fluid that warms along a pipe for as long as its flow leaves it there."""
    flow = 0.4 + 0.3 * _held(random, rows, 1)[:, 0] * 0.6 + 0.12 * _held(random, rows, 40)[:, 0]
    cells, out = np.zeros(12), []
    for rate in flow:
        cells += 1.4 * rate * (np.r_[0, cells[:-1]] - cells) + 0.05 * (1 - cells)
        out.append(cells[-1])
    drift = signal.lfilter([1], [1, -0.95], random.normal(0, 0.05, rows))
    return 80 + 30 * signal.lfilter([0.6], [1, -0.4], out) + drift, flow


def arm(random: Generator, rows: int, test: bool) -> Log:
    """Five lightly damped modes and a direct term, under a periodic sweep."""
    t = np.arange(rows + 2048) % 512
    u = np.sin(0.05 * t + 2.4 * t**2 / 1024) + random.normal(0, 2e-3, len(t))
    y = 0.3 * u
    for angle, gain in zip([0.25, 0.7, 1.2, 1.75, 2.3], [1, -0.8, 0.6, -0.9, 0.5], strict=True):
        radius = 1 - 0.012 * angle
        y = y + signal.lfilter(
            [0.1 * gain, 0, -0.1 * gain], [1, -2 * radius * np.cos(angle), radius**2], u
        )
    return y[2048:] + random.normal(0, 3e-3, rows), u[2048:]


def beam(random: Generator, rows: int, test: bool) -> Log:
    """A ball on a beam, which is a double integrator, kept there by a loose hand."""
    x, v, out, angles = 0.0, 0.0, [], []
    for wish, bump in zip(
        0.05 * _smooth(random, rows, 0.3), random.normal(0, 3e-4, rows), strict=True
    ):
        angles.append(wish - 0.15 * x - 0.2 * v)
        out.append(x)
        v += 0.2 * np.sin(angles[-1]) - 0.004 * np.tanh(30 * v) * 0.2 + bump
        x += 0.1 * v
    return np.array(out) + random.normal(0, 1e-3, rows), np.array(angles)


def soft_robot(random: Generator, rows: int, test: bool) -> Log:
    """Three pressures that bend a tip in two directions, through lags and a saturation."""
    u = 5 + 5 * signal.lfilter([0.1], [1, -0.9], _held(random, rows, 25, 3), axis=0)
    pressure = signal.lfilter([0, 0, 0.3], [1, -0.7], (u / 10) ** 1.5, axis=0)
    bend = np.tanh(1.2 * pressure @ [[1, 0], [-0.5, 0.87], [-0.5, -0.87]])
    bend *= 1 + 0.3 * pressure.mean(axis=1, keepdims=True)
    tip = signal.lfilter([0, 0.25], [1, -1.5, 0.75], bend, axis=0)
    tip += signal.lfilter([0.003], [1, -0.98], bend, axis=0)
    return tip + random.normal(0, 4e-3, tip.shape), u


def valve(random: Generator, rows: int, test: bool) -> Log:
    """A slow process behind a valve that saturates, with dead time and much noise."""
    u = 2 * _held(random, rows, 15)[:, 0]
    y = signal.lfilter([0] * 9 + [0.02], [1, -1.7, 0.72], u.clip(-1, 1.3))
    return 40 + y + random.normal(0, 0.05, rows), u


# The plant, its rows, and how far ahead it is tested, where None is a free run.
PLANTS = [
    (tanks, 1024, None),
    (arm, 700, 20),
    (beam, 700, 20),
    (valve, 2000, None),
    (exchanger, 3000, 20),
    (soft_robot, 10_000, 20),
    (oscillator, 65_000, None),
]
