"""The time of an MPC step on 20 Duffing scenarios, beside CasADi, and against the horizon.

Every solver plans from the states of one closed loop, for the same models, cost and bounds, on one
thread, and starts from its own last plan. With --linear, it times the linear forecast instead,
which an older koopset can run too.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import koopset as ks
from koopset._demos.report import MarkdownTable

START, TARGET, WALL, STEPS, LARGEST = (-1.0, 0.0), (1.0, 0.0), 1.05, 80, 2
HORIZON, DEGREE, SLACK_PRICE = 20, 4, 1e3
COST = ks.control.Cost(state=[1, 0.01], input=0.01)

Solver = Callable[[np.ndarray], float]  # the cost of its plan from a state


def fitted() -> ks.KoopmanModel:
    plant, random = ks.systems.Duffing(), np.random.default_rng(0)
    inputs = random.uniform(-2, 2, (200, 8, 1)).repeat(5, axis=1)
    runs = plant.simulate(random.uniform(-1.5, 1.5, (200, 2)), 40, inputs)
    return ks.edmd(runs, ks.Polynomial(DEGREE), inputs=inputs, dt=plant.dt)


def controller(models: Any, horizon: int = HORIZON, **options: Any) -> ks.control.MPC:
    bounds = {"input_bounds": (-LARGEST, LARGEST), "state_bounds": (None, [WALL, None])}
    return ks.control.MPC(models, horizon, COST, **bounds | options)


def visited(mpc: ks.control.MPC) -> np.ndarray:
    plant = ks.systems.Duffing(stiffness=1.2, gain=0.8)
    return ks.control.simulate(mpc, plant, START, STEPS, TARGET).states


def ours(mpc: ks.control.MPC) -> Solver:
    mpc.reset()
    return lambda x: mpc.plan(x, TARGET).cost


def by_casadi(models: ks.UncertaintySet, objective: str, plugin: str) -> Solver:
    """Multiple shooting in the order of the stages, as Fatrop needs. For the worst case, the state
    also holds each scenario's cost so far, and their ceiling."""
    import casadi

    count, (monomials,) = len(models), models.model.lifting.stages
    worst, opti = objective == "worst", casadi.Opti()
    x, u = casadi.SX.sym("x", 2 * count + (count + 1) * worst), casadi.SX.sym("u", 2)
    after, costs = [], []
    for s, rows in enumerate(models.plants[:, :2]):
        own, z = x[2 * s : 2 * s + 2], []
        for powers in monomials.exponents.tolist():
            a, b = casadi.vertsplit(own if sum(powers) == 1 else own - casadi.DM(monomials.center))
            z.append(a ** powers[0] * b ** powers[1])
        after.append(casadi.DM(rows) @ casadi.vertcat(*z, 1, u[0]))
        costs.append(casadi.dot(COST.state, (after[-1] - TARGET) ** 2) + COST.input * u[0] ** 2)
    positions, costs = casadi.vertcat(*(state[0] for state in after)), casadi.vertcat(*costs)
    if worst:
        after += [x[2 * count : -1] + costs, x[-1]]
    spent = SLACK_PRICE * u[1] + (0 if worst else casadi.sum1(costs) / count)
    stage = casadi.Function("stage", [x, u], [casadi.vertcat(*after), spent, positions - u[1]])

    states, moves = [opti.variable(x.numel())], []
    for _ in range(HORIZON):
        moves.append(opti.variable(2))
        states.append(opti.variable(x.numel()))
    start, total = opti.parameter(x.numel() - worst), states[-1][-1] if worst else 0
    for t, move in enumerate(moves):
        following, spent, highest = stage(states[t], move)
        opti.subject_to(states[t + 1] == following)
        if t == 0:
            opti.subject_to(states[0][: start.numel()] == start)
        opti.subject_to([opti.bounded(-LARGEST, move[0], LARGEST), move[1] >= 0, highest <= WALL])
        total += spent
    if worst:
        opti.subject_to(states[-1][2 * count : -1] - states[-1][-1] <= 0)
    opti.minimize(total)
    options = {"expand": True, "print_time": False}
    if plugin == "fatrop":
        opti.solver(plugin, options | {"structure_detection": "auto"}, {"print_level": 0})
    else:
        opti.solver(plugin, options, {"print_level": 0, "sb": "yes"})
    solve = opti.to_function("solve", [start, opti.x], [opti.x, total])
    guess, width = None, x.numel() + 2

    def plan(state: np.ndarray) -> float:
        nonlocal guess
        first = np.pad(np.tile(state, count), (0, count * worst))
        if guess is None:
            guess = np.resize(np.pad(first, (0, 2 + worst)), opti.nx)
        found, cost = (part.full().ravel() for part in solve(first, guess))
        guess = np.append(found[width:], found[-width:])
        return cost[0] - SLACK_PRICE * found[width - 1 :: width].sum()

    return plan


def timed(solver: Solver, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Milliseconds and costs."""
    found = []
    for x in states:
        began = time.perf_counter()
        cost = solver(x)
        found.append((1e3 * (time.perf_counter() - began), cost))
    return tuple(np.transpose(found))


def beside_casadi(models: ks.UncertaintySet, every: int) -> None:
    titles = "median (ms)", "first", "slowest other", "over ours", "median gap in cost"
    table = MarkdownTable("objective", "solver ", *titles)
    for objective in ("worst", "mean"):
        mpc = controller(models, objective=objective, relift=True)
        states = visited(mpc)[: STEPS // every]
        own, own_costs = timed(ours(mpc), states)
        for name in ("koopset", "ipopt", "fatrop"):
            times, costs = own, own_costs
            if name != "koopset":
                times, costs = timed(by_casadi(models, objective, name), states)
            spans = (f"{span:.2f}" for span in (np.median(times), times[0], times[1:].max()))
            ratio, gap = np.median(times) / np.median(own), np.median(abs(costs / own_costs - 1))
            table.row(objective, name, *spans, f"{ratio:.0f}", f"{gap:.0e}")


def by_horizon(models: ks.UncertaintySet) -> None:
    random = np.random.default_rng(0)
    k = 0.95 * np.linalg.qr(random.standard_normal((4, 4)))[0]
    linear = [ks.KoopmanModel(k * random.normal(1, 0.02, k.shape), np.ones(4)) for _ in range(20)]
    starts = random.uniform(-1, 1, (20, 4))
    table = MarkdownTable(
        "step (ms)".ljust(28), "median at 20", "at 200", "ratio", "first at 20", "at 200", "ratio"
    )

    def duffing(horizon: int, **options: Any) -> np.ndarray:
        mpc = controller(models, horizon, relift=True, **options)
        states = visited(mpc)
        return timed(ours(mpc), states)[0]

    def four_states(horizon: int, count: int) -> np.ndarray:
        bounds = {"input_bounds": (-1, 1), "state_bounds": (-1.5, 1.5)}
        mpc = ks.control.MPC(linear[:count], horizon, ks.control.Cost(input=0.1), **bounds)
        return timed(lambda x: mpc.plan(x, np.ones(4)).cost, starts)[0]

    for name, steps in {
        "Duffing, worst": duffing,
        "Duffing, worst, no wall": lambda horizon: duffing(horizon, state_bounds=None),
        "Duffing, worst, feedback": lambda horizon: duffing(horizon, feedback=True),
        "Duffing, mean": lambda horizon: duffing(horizon, objective="mean"),
        "Duffing, nominal": lambda horizon: duffing(horizon, objective="nominal"),
        "4 linear states, 1 model": lambda horizon: four_states(horizon, 1),
        "4 linear states, worst of 20": lambda horizon: four_states(horizon, 20),
    }.items():
        runs, cells = [steps(horizon) for horizon in (HORIZON, 10 * HORIZON)], []
        for short, long in (map(np.median, runs), (times[0] for times in runs)):
            cells += [f"{short:.2f}", f"{long:.1f}", f"{long / short:.0f}"]
        table.row(name, *cells)


def linear_forecasts(models: ks.UncertaintySet) -> None:
    table = MarkdownTable("objective", "models", "median (ms)", "slowest", "mean cost")
    states = visited(controller(models))
    for objective in ("worst", "cvar", "mean", "nominal"):
        for count in (20, len(models)) if objective == "worst" else (20,):
            mpc = controller(models[:count], objective=objective, scenarios="all")
            times, costs = timed(ours(mpc), states)
            cells = f"{np.median(times):.2f}", f"{times.max():.1f}", f"{costs.mean():.6f}"
            table.row(objective, f"{count}", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the steps for CasADi")
    parser.add_argument("--linear", metavar="SET", help="a file for the set, made if it is missing")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if options.linear:
        if not Path(options.linear).exists():
            ks.sample(fitted(), 1000, radius=0.3, seed=0).save(options.linear)
        linear_forecasts(ks.load(options.linear))
        return
    models = ks.sample(fitted(), 20, mismatch=0.15, seed=0)
    beside_casadi(models, 10 if options.quick else 1)
    by_horizon(models)


if __name__ == "__main__":
    main()
