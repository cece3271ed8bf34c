"""Small plants whose true responses are known, for the tests of `fit`."""

import numpy as np
from scipy import signal


def levels(seed, rows, hold):
    return np.random.default_rng(seed).uniform(-1, 1, rows // hold + 1).repeat(hold)[:rows]


def lags(u, gain, *taus, dead=0):
    poles = np.exp(-1 / np.array(taus))
    return signal.lfilter([0] * (dead + 1) + [gain * np.prod(1 - poles)], np.poly(poles), u)


def oven(u, seed=0, noise=0.02):
    return 180 + lags(u, -3, 14, 4, dead=5) + np.random.default_rng(seed).normal(0, noise, len(u))


OVEN_STEP = lags(np.ones(101), -3, 14, 4, dead=5)


def step_response(model, steps=100):
    """Of the first output, to the first input."""
    x0 = np.zeros((model.delays + 1, model.n_states))
    past, u = np.zeros((model.input_delays, model.n_inputs)), np.zeros((steps + 1, model.n_inputs))
    step = u + np.eye(model.n_inputs)[0]
    moved, still = (model.simulate(x0, steps, v, past_inputs=past) for v in (step, u))
    return (moved - still)[:, 0]


def regulated(seed, moves=1.0, rows=2000):
    """A lag of gain 2 under PI control, with set-point moves and a load that wanders."""
    random, pole = np.random.default_rng(seed), np.exp(-1 / 8)
    load, target = np.cumsum(random.normal(0, 0.03, rows)), moves * levels(seed, rows, 60)
    x, total, y, u = 0.0, 0.0, load + random.normal(0, 0.01, rows), np.zeros(rows)
    for t in range(rows):
        y[t] += x
        total += 0.06 * (target[t] - y[t])
        u[t] = 0.5 * (target[t] - y[t]) + total
        x = pole * x + 2 * (1 - pole) * u[t]
    return 70 + y, 30 + u


def upset(moves, load, at=0, rows=1500):
    """A lag of gain 2 and dead time 2 under PI control, whose load jumps at a row."""
    random, target = np.random.default_rng(1), moves * levels(1, rows, 60)
    noise, wander = random.normal(0, [0.01, 0.02], (rows, 2)).T
    loads = np.cumsum(wander) + load * (np.arange(rows) >= at)
    x, total, y, u = 0.0, 0.0, np.zeros(rows), np.zeros(rows)
    for t in range(rows):
        y[t] = x + noise[t]
        total += 0.08 * (target[t] - y[t])
        u[t] = 1.2 * (target[t] - y[t]) + total
        x = 0.92 * x + 0.16 * (u[t - 2] + loads[t])
    return 70 + y, 30 + u


def balanced(seed, rows=1500):
    """Position and speed of a pole with poles at 1.1 and 0.9, under state feedback and gusts."""
    random, x, out = np.random.default_rng(seed), np.zeros(2), []
    for _ in range(rows):
        y = x + random.normal(0, 1e-4, 2)
        u = random.normal() - y @ [2.5, 3.0]
        out.append([*y, u])
        x = np.array([[1, 0.1], [0.1, 1]]) @ x + [0, 0.1 * u + random.normal(0, 0.03)]
    return np.array(out)[:, :2], np.array(out)[:, 2]
