"""The few-sensor study of bench/lqr.py: from one noisy log to a dynamic controller.

Only the weighted states are measured. A plant's cost is the stationary one, under a load at its
inputs and the log's sensor noise, over that of its own LQG.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from plants import Family
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import koopset as ks
from koopset._models.lifting import Role
from koopset.control import Cost, robust_lqg, robust_lqr

LOAD = 0.2  # at each input, against an excitation of 1
SCENARIOS = 300
SHAPING_GAINS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def observer_controller(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, to_go: np.ndarray, covariance: np.ndarray
) -> Matrices:
    """A regulator on a Kalman estimate, for a unit input weight and unit sensor noise."""
    gain = np.linalg.solve(np.eye(len(b.T)) + b.T @ to_go @ b, b.T @ to_go @ a)
    update = np.linalg.solve(np.eye(len(c)) + c @ covariance @ c.T, c @ covariance).T
    keep = np.eye(len(a)) - update @ c
    return (a - b @ gain) @ keep, (a - b @ gain) @ update, -gain @ keep, -gain @ update


def in_units(controller: Matrices, inputs: np.ndarray, outputs: np.ndarray) -> Matrices:
    a, b, c, d = controller
    return a, b / outputs, inputs[:, None] * c, inputs[:, None] * d / outputs


class LoopJudge:
    """A family's plants, and the least cost that each allows."""

    def __init__(self, a: np.ndarray, b: np.ndarray, family: Family, noise: np.ndarray) -> None:
        self.plants, self.noise = list(zip(a, b, strict=True)), noise
        self.c = np.eye(a.shape[1])[list(family.weights)]
        self.q, self.r = np.diag(family.cost.state), family.effort
        self.optima = np.array([self.cost(*plant, self.lqg(*plant)) for plant in self.plants])

    def lqg(self, a: np.ndarray, b: np.ndarray) -> Matrices:
        inputs, c = np.full(len(b.T), self.r**-0.5), self.c / self.noise[:, None]
        to_go = solve_discrete_are(a, b * inputs, self.q, np.eye(len(b.T)))
        covariance = solve_discrete_are(a.T, c.T, LOAD**2 * b @ b.T, np.eye(len(c)))
        return in_units(
            observer_controller(a, b * inputs, c, to_go, covariance), inputs, self.noise
        )

    def cost(self, a: np.ndarray, b: np.ndarray, controller: Matrices) -> float:
        (ac, bc, cc, dc), n = controller, len(a)
        loop = np.block([[a + b @ dc @ self.c, b @ cc], [bc @ self.c, ac]])
        if np.abs(np.linalg.eigvals(loop)).max() >= 1:
            return np.inf
        noises = np.block([[LOAD * b, b @ dc * self.noise], [0 * cc.T, bc * self.noise]])
        x = solve_discrete_lyapunov(loop, noises @ noises.T, "bilinear")
        law = np.hstack([dc @ self.c, cc])
        effort = np.trace(law @ x @ law.T) + np.square(dc * self.noise).sum()
        return np.sum(self.q * x[:n, :n]) + self.r * effort

    def __call__(self, controller: Matrices) -> tuple[float, float]:
        """The share of unstable loops in percent, and the median cost."""
        ratios = [self.cost(*plant, controller) for plant in self.plants] / self.optima
        return 100 * np.isinf(ratios).mean(), np.median(ratios)


def loop_shaping(model: ks.KoopmanModel, cost: Cost, gain: float) -> Matrices:
    """Glover and McFarlane's controller at 1.1 times the least γ, weighted as the cost is."""
    kept = np.isin(model.lifting.roles, [Role.HIDDEN, Role.INPUT])
    inputs, outputs = np.full(model.n_inputs, gain / cost.input**0.5), cost.state**-0.5
    a, b = model.operator[kept][:, kept], model.input_matrix[kept] * inputs
    c = model.output_matrix[:, kept] / outputs[:, None]
    x = solve_discrete_are(a, b, c.T @ c, np.eye(len(b.T)))
    z = solve_discrete_are(a.T, c.T, b @ b.T, np.eye(len(c)))
    squared = 1.1**2 * (1 + np.abs(np.linalg.eigvals(x @ z)).max())
    worst = squared * x @ np.linalg.inv((squared - 1) * np.eye(len(a)) - z @ x)
    return in_units(observer_controller(a, b, c, worst, z), inputs, outputs)


def controllers(
    family: Family, model: ks.KoopmanModel, noise: np.ndarray, seed: int, rivals: bool
) -> Iterator[tuple[str, Matrices]]:
    from scipy.signal import StateSpace

    cost = Cost(state=list(family.weights.values()), input=family.effort)

    def designed(models: object, cost: Cost = cost, **options: object) -> Matrices:
        system = robust_lqg(models, cost, seed=seed, **options).system
        return system.a, system.b, system.c, system.d

    yield "robust_lqg", designed(model)
    nominal = {"spread": 0, "scenarios": 1, "validation": [model]}
    yield "nominal LQG", designed(model, **nominal)
    if not rivals:
        return
    for factor in (10, 100, 1000):
        dearer = replace(cost, input=factor * cost.input)
        yield f"LQG, input weight × {factor}", designed(model, dearer, **nominal)
    for gain in SHAPING_GAINS:
        yield f"loop shaping, gain {gain}", loop_shaping(model, cost, gain)
    system = robust_lqr(model, cost, seed=seed).system
    yield "robust_lqr, on the same model", (system.a, system.b, system.c, system.d)

    size = np.median(ks.sample_drift(model, SCENARIOS, seed=seed).mismatch)
    options = {"kernel": model.weighted_kernel(horizon=(5, 20, 80)), "method": ks.Rays()}
    rays = ks.sample(model, SCENARIOS, mismatch=size, seed=seed, **options)
    yield "the kernel's set, of equal mismatch", designed(rays, validation=[model])

    c = np.eye(family.nominal.n_states)[list(family.weights)]
    units = family.draw(SCENARIOS, np.random.default_rng(seed))
    d = np.zeros((len(c), model.n_inputs))
    systems = [StateSpace(unit.operator, unit.input_matrix, c, d, dt=1) for unit in units]
    yield "the true family", designed(systems, noise=noise, load=LOAD)
