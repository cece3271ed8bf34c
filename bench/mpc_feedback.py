"""What feedback inside the prediction and its terminal cost each bring to min-max MPC.

Each controller brings other units of a family to rest from random starts. Its scenarios are either
20 units of the family, or the default set of `ks.sample` about a fit of the nominal.
A cell is the median of the cost over that unit's own optimum, and in brackets the runs that failed:
those that cost 20 times the optimum or more.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from plants import HELD_OUT, Family
from scipy.linalg import solve_discrete_are

import koopset as ks
from koopset._demos.report import MarkdownTable

HORIZON, SCENARIOS, STEPS, FAILED = 15, 20, 100, 20
NAMES = ("3 unequal masses", "crane, lag", "tall cart-pole, lag", "heavy ball and beam, lag")


def riccati(model: ks.KoopmanModel, cost: ks.control.Cost) -> np.ndarray:
    effort = np.diag(np.broadcast_to(cost.input, model.n_inputs))
    value = solve_discrete_are(model.operator, model.input_matrix, np.diag(cost.state), effort)
    return (value + value.T) / 2


def relative_cost(
    mpc: ks.control.MPC, unit: ks.KoopmanModel, x: np.ndarray, family: Family
) -> float:
    """The cost of a run, with the least that it can still cost, over the least in all."""
    cost = family.cost
    value, spent = riccati(unit, cost) - np.diag(cost.state), 0.0
    best = x @ value @ x
    for _ in range(STEPS):
        u = mpc.plan(x).input
        x = unit.operator @ x + unit.input_matrix @ u
        spent += cost.state @ x**2 + cost.input @ u**2
        if spent + x @ value @ x >= FAILED * best:
            return np.inf
    return (spent + x @ value @ x) / best


def cells(family: Family, wide: bool, count: int, seed: int) -> list[str]:
    random, cost = np.random.default_rng(seed), family.cost
    units, others = family.draw(count, random), family.draw(SCENARIOS - 1, random)
    starts = random.standard_normal((count, family.nominal.n_states))
    states, inputs = family.log(family.nominal, random)
    model = ks.edmd(states, inputs=inputs)
    models = ks.sample(model, SCENARIOS, seed=seed) if wide else [model, *others]
    found = []
    for terminal, feedback in [
        (None, None),
        (riccati(family.nominal, cost), None),
        (cost.state, True),
        (None, True),
    ]:
        mpc = ks.control.MPC(models, HORIZON, replace(cost, terminal=terminal), feedback=feedback)
        costs = [relative_cost(mpc, unit, x, family) for unit, x in zip(units, starts, strict=True)]
        found.append(f"{np.median(costs):.2f} ({np.isinf(costs).sum()})".replace("inf", "failed"))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.filterwarnings(
        "ignore", "feedback stabilises only|a model is so"
    )  # the table shows what follows
    table = MarkdownTable(
        "family".ljust(24),
        "scenarios".ljust(11),
        "plain".ljust(11),
        "Riccati terminal",
        "feedback alone",
        "feedback=True",
    )
    for family in (family for family in HELD_OUT if family.name in NAMES):
        for wide in (False, True):
            row = cells(family, wide, options.units, options.seed)
            table.row(family.name, "default set" if wide else "family", *row)


if __name__ == "__main__":
    main()
