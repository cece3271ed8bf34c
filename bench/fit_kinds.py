"""Simulated plants of four kinds that measured benchmarks are known for, with long logs.

Each has a log to fit, one to test on, and the free run of a fit that is given the plant's true
equations and starts from its true parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, signal

Run = Callable[[np.ndarray, np.ndarray], np.ndarray]  # parameters and inputs to outputs
_REFERENCE_ROWS = 12_000


class Kind(NamedTuple):
    fit: tuple[np.ndarray, np.ndarray]  # outputs and inputs
    test: tuple[np.ndarray, np.ndarray]
    reference: Callable[[], np.ndarray]  # the test's outputs, by the fit of the true structure


def _open_loop(random: Generator, run: Run, truth: np.ndarray, inputs: list, noise: float) -> Kind:
    clean = [run(truth, u) for u in inputs]
    y, y_test = (x + noise * clean[0].std(axis=0) * random.normal(size=x.shape) for x in clean)

    def reference() -> np.ndarray:
        def errors(parameters: np.ndarray) -> np.ndarray:
            rows = slice(_REFERENCE_ROWS)
            return ((run(parameters, inputs[0][rows]) - y[rows]) / y.std(axis=0)).ravel()

        return run(optimize.least_squares(errors, truth, x_scale="jac", max_nfev=3).x, inputs[1])

    return Kind((y, inputs[0]), (y_test, inputs[1]), reference)


def _band(random: Generator, rows: int, channels: int, low: float, high: float) -> np.ndarray:
    """Lines of random phase between two shares of the Nyquist frequency."""
    shares = np.linspace(0, 1, rows // 2 + 1)[:, None]
    lines = np.exp(2j * np.pi * random.random((len(shares), channels)))
    u = np.fft.irfft(lines * ((shares > low) & (shares < high)), rows, axis=0)
    return u / u.std(axis=0)


def circuit(random: Generator, rows: int = 100_000) -> Kind:
    """A diode between two filters of order 3, with noise at −62 dB."""
    edge = random.uniform(0.15, 0.2)
    first, second = signal.cheby1(3, 0.5, edge), signal.cheby2(3, 40, 1.15 * edge)
    knee, softness, loss = random.uniform(0.2, 0.6), random.uniform(0.15, 0.3), 0.7

    def run(p: np.ndarray, u: np.ndarray) -> np.ndarray:
        x = signal.lfilter(p[:4], [1, *p[4:7]], u, axis=0)
        x = x - p[16] * p[15] * np.logaddexp(0, (x - p[14]) / p[15])
        return signal.lfilter(p[7:11], [1, *p[11:14]], x, axis=0)

    truth = np.r_[first[0], first[1][1:], second[0], second[1][1:], knee, softness, loss]
    low_pass = signal.butter(6, 0.39, output="sos")
    inputs = [
        signal.sosfilt(low_pass, 2 * random.normal(size=(n, 1)), axis=0) for n in (rows, 20_000)
    ]
    return _open_loop(random, run, truth, inputs, 8e-4)


def _modes(p: np.ndarray, u: np.ndarray, count: int) -> np.ndarray:
    """Each row of p is a frequency, a damping ratio, and the shapes at inputs and outputs."""
    y = 0
    for frequency, damping, *shapes in p.reshape(count, -1):
        pole = np.exp(frequency * (1j - damping))
        force = u @ shapes[: u.shape[1]]
        mode = signal.lfilter([0, frequency * damping], [1, -pole], force).imag
        y = y + np.outer(mode, shapes[u.shape[1] :])
    return np.asarray(y)


def mirror(random: Generator, rows: int = 49_152) -> Kind:
    """Three piezo actuators with a little distortion, three sensors and 14 modes."""
    table = np.c_[np.sort(random.uniform(0.5, 2.6, 14)), random.uniform(0.01, 0.04, 14)]
    truth = np.r_[0.01, np.c_[table, random.normal(size=(14, 6))].ravel()]

    def run(p: np.ndarray, u: np.ndarray) -> np.ndarray:
        return _modes(p[1:], u + p[0] * (u**2 - 1), 14)

    inputs = [_band(random, n, 3, 0, 0.94) for n in (rows, 8192)]
    return _open_loop(random, run, truth, inputs, 0.03)


def airframe(random: Generator, rows: int = 73_728) -> Kind:
    """Ten lightly damped modes between 1% and 7.5% of the Nyquist frequency, one shaker with a
    stiffening mount, and three sensors."""
    table = np.c_[np.sort(random.uniform(0.07, 0.22, 10)), random.uniform(0.005, 0.02, 10)]
    truth = np.r_[0.03, np.c_[table, np.ones(10), random.normal(size=(10, 3))].ravel()]

    def run(p: np.ndarray, u: np.ndarray) -> np.ndarray:
        return _modes(p[1:], u + p[0] * u**3, 10)

    inputs = [_band(random, n, 1, 0.01, 0.075) for n in (rows, 16_384)]
    return _open_loop(random, run, truth, inputs, 0.1)


def stage(random: Generator, rows: int = 24_000) -> Kind:
    """A mass with viscous and dry friction, under a position loop at 1 kHz, with a load that is
    not logged."""
    truth = np.array([35.15, 203.5, 20.4, 3.2]) / 95.1 * random.uniform(0.8, 1.2, 4)

    def step(p: list[float], position: float, speed: float, u: float) -> tuple[float, float]:
        friction = p[1] * speed + p[2] * max(-1.0, min(1.0, speed / 2e-3))
        speed += 1e-3 * (p[0] * u - friction + p[3])
        return position + 1e-3 * speed, speed

    def run(p: np.ndarray, u: np.ndarray) -> np.ndarray:
        state, out, numbers = (0.0, 0.0), [], p.tolist()
        for force in u[:, 0].tolist():
            out.append(state[0])
            state = step(numbers, *state, force)
        return np.array(out)[:, None]

    def logged() -> tuple[np.ndarray, np.ndarray]:
        speeds = random.uniform(0.02, 0.13, rows // 1000 + 1) * (-1) ** np.arange(rows // 1000 + 1)
        path = 1e-3 * np.convolve(speeds.repeat(1000), np.ones(150) / 150).cumsum()[:rows]
        loads = signal.lfilter([0.02], [1, -0.98], random.normal(0, 0.3, rows))
        state, last, out, numbers = (0.0, 0.0), 0.0, [], truth.tolist()
        for target, load in zip(path.tolist(), loads.tolist(), strict=True):
            reading = 5e-8 * round(state[0] / 5e-8)
            u = max(-10.0, min(10.0, 243 * (160 * (target - reading) - (reading - last) / 1e-3)))
            out.append((reading, u))
            state, last = step(numbers, *state, u + load), reading
        return np.array(out)[:, :1], np.array(out)[:, 1:]

    fit, test = logged(), logged()

    def reference() -> np.ndarray:
        found = optimize.least_squares(
            lambda p: (run(p, fit[1]) - fit[0]).ravel(), truth, max_nfev=8
        )
        return run(found.x, test[1])

    return Kind(fit, test, reference)


KINDS = circuit, stage, mirror, airframe
