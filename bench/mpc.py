"""Cost and passed bounds of MPC on mismatched nonlinear plants, from one log of the nominal.

Each family has several logs, and the same plants for each. A cell is the median cost over that of
MPC with each plant's own equations (CasADi and IPOPT), the share of runs that pass a bound by over
0.01 units, and in brackets the runs that ran away. All but that yardstick are offset-free.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from mpc_tasks import MOVES, Move

import koopset as ks
from koopset._demos.report import MarkdownTable
from koopset._models.dynamics import plant
from koopset._sets.mismatch import mismatch

SCENARIOS, MISMATCH = 20, 0.15
PASSED, RAN_AWAY, TIGHTER = 0.01, 1.0, 0.1  # units beyond a bound, and within it
SLACK_PRICE, PLANTS_SEED = 1e3, 7

Law = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the state and the previous input


def gaussian_set(model: ks.KoopmanModel, random: np.random.Generator) -> list[ks.KoopmanModel]:
    """Pairs of opposite draws, on the standardised entries of the states' rows, of equal size."""
    whole, d, n = plant(model), len(model.operator), model.n_states
    sizes = np.linalg.norm(model.statistics.moment_root, axis=1)
    change = np.linalg.norm((whole - np.eye(*whole.shape)) @ model.statistics.moment_root, axis=1)
    noise = np.zeros((SCENARIOS // 2, *whole.shape))
    noise[:, :n] = random.standard_normal(noise[:, :n].shape) * change[:n, None] / sizes
    noise *= MISMATCH / np.median(mismatch(model, whole + noise))
    draws = [whole + sign * one for one in noise for sign in (1, -1)]
    return [replace(model, operator=one[:, :d], input_matrix=one[:, d:]) for one in draws]


def controllers(move: Move, seed: int) -> dict[str, ks.control.MPC]:
    random = np.random.default_rng(seed)
    states, inputs = move.log(random)
    model = ks.edmd(states, ks.Polynomial(move.degree), inputs=inputs)
    mpc = partial(
        ks.control.MPC,
        horizon=move.horizon,
        cost=move.cost,
        input_bounds=move.inputs,
        state_bounds=(None, move.upper),
        offset_free=True,
        relift=True,
    )
    drawn = ks.sample(model, SCENARIOS, mismatch=MISMATCH, seed=seed)
    return {
        "linear forecast": mpc(model, relift=False),
        "nominal": mpc(model),
        "tighter bound": mpc(model, state_bounds=(None, move.upper - TIGHTER * move.unit)),
        "Gaussian set": mpc(gaussian_set(model, random)),
        "HMC set": mpc(drawn),
        "with feedback": mpc(drawn, feedback=True),
    }


def own_equations(move: Move) -> Callable[[np.ndarray], Law]:
    """For a plant's factors, MPC with the same cost, horizon and bounds."""
    import casadi

    opti = casadi.Opti()
    x, u = opti.variable(2, move.horizon + 1), opti.variable(move.horizon)
    slack, given = opti.variable(2, move.horizon), opti.parameter(6)
    opti.subject_to([x[:, 0] == given[:2], opti.bounded(move.inputs[0], u, move.inputs[1])])
    opti.subject_to(casadi.vec(slack) >= 0)
    total = move.cost.rate * casadi.sumsqr(casadi.diff(casadi.vertcat(given[2], u)))
    for t in range(move.horizon):
        after = move.step(casadi.vertsplit(x[:, t]), u[t], casadi.vertsplit(given[3:]))
        opti.subject_to(x[:, t + 1] == casadi.vertcat(*after))
        total += casadi.dot(move.cost.state, (x[:, t + 1] - move.goal) ** 2)
        for k in np.flatnonzero(np.isfinite(move.upper)).tolist():
            opti.subject_to(x[k, t + 1] <= move.upper[k] + move.unit[k] * slack[k, t])
    opti.minimize(total + SLACK_PRICE * casadi.sum1(casadi.vec(slack)))
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    solve = opti.to_function("solve", [given, x, u], [x, u])

    def law_for(factors: np.ndarray) -> Law:
        guess = [np.tile(move.start, (move.horizon + 1, 1)).T, np.mean(move.inputs)]

        def law(state: np.ndarray, previous: np.ndarray) -> np.ndarray:
            guess[:] = solve(np.r_[state, previous, factors], *guess)
            return np.array(guess[1])[0]

        return law

    return law_for


def run(move: Move, factors: np.ndarray, law: Law) -> tuple[float, float]:
    """The tracking cost, and the farthest that the plant passes a bound, both in units."""
    states, u = [np.array(move.start, dtype=float)], np.mean(move.inputs, keepdims=True)
    for _ in range(move.steps):
        u = law(states[-1], u)
        states.append(np.array(move.step(states[-1], u[0], factors)))
        if ((states[-1] - move.upper) / move.unit).max() > RAN_AWAY:
            return np.inf, np.inf
    errors = (np.array(states) - move.goal) / move.unit
    return (errors**2 @ move.weights).sum(), ((np.array(states) - move.upper) / move.unit).max()


def least_costs(move: Move, plants: np.ndarray) -> list[float]:
    law_for = own_equations(move)
    return [run(move, factors, law_for(factors))[0] for factors in plants]


def law_of(controller: ks.control.MPC, move: Move) -> Law:
    controller.reset()
    return lambda state, previous: controller.step(state, move.goal, previous)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one log and two plants of one family")
    parser.add_argument("--logs", type=int, default=3)
    parser.add_argument("--plants", type=int, default=16, help="of each family")
    parser.add_argument("--seed", type=int, default=100, help="of the first log")
    options = parser.parse_args()
    logs, count = (1, 2) if options.quick else (options.logs, options.plants)
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
    warnings.simplefilter("ignore", UserWarning)  # the table shows what follows from them

    table = None
    for name, move in list(MOVES.items())[: 1 if options.quick else None]:
        plants, found = move.plants(np.random.default_rng(PLANTS_SEED), count), {}
        yardsticks = least_costs(move, plants)
        for seed in range(options.seed, options.seed + logs):
            each = controllers(move, seed)
            for factors, least in zip(plants, yardsticks, strict=True):
                for kind, controller in each.items():
                    cost, excess = run(move, factors, law_of(controller, move))
                    found.setdefault(kind, []).append((cost / least, excess))
        table = table or MarkdownTable("family".ljust(11), *(kind.ljust(15) for kind in found))
        cells = []
        for costs, excess in map(np.transpose, found.values()):
            passed, lost = np.mean(excess > PASSED), np.isinf(excess).sum()
            cells.append(f"{np.median(costs):.2f}, {passed:.0%} ({lost})")
        table.row(name, *cells)


if __name__ == "__main__":
    main()
