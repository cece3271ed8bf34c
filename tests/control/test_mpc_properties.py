"""Seeded random problems, over orders, horizons and weights from 0 to 1e8, against Clarabel.

Any plan within the hard bounds is a witness, so ours must do at least as well as the other solver's
when both are run on the models. That needs no trust in what either solver says of itself.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import koopset as ks
from koopset.control import MPC, Cost

WEIGHTS = (0, 0, 1e-8, 1e-4, 1e-2, 1, 1, 1e2, 1e4, 1e8)


@dataclass
class Case:
    a: np.ndarray
    b: np.ndarray
    horizon: int
    weights: dict
    tail: float
    x0: np.ndarray
    target: np.ndarray
    largest: float
    fastest: float
    ceiling: np.ndarray
    price: float | None

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)
        n, count = random.integers(1, 7), random.choice([1, 1, 3, 6, 12])
        m, horizon = min(n, random.choice([1, 1, 2])), random.choice([1, 3, 8, 15, 30])
        rates = np.zeros((n + m, n + m))
        rates[:n] = random.standard_normal((n, n + m))
        if seed % 3 == 0:  # a chain of lags or integrators, whose sampled inverse is unstable
            rates[:n] = np.eye(n, n + m, 1) - random.choice([0, 0.3]) * np.eye(n, n + m)
            rates[0, -1] += m - 1
        else:
            growth = np.linalg.eigvals(rates[:n, :n]).real.max()
            rates[:n, :n] -= (growth + random.choice([-0.3, 0, 0.1, 1])) * np.eye(n)
        spread, dt = random.choice([1e-6, 0.02, 0.1]), random.choice([0.1, 0.5])
        steps = np.array(
            [expm(dt * rates * random.normal(1, spread, rates.shape)) for _ in range(count)]
        )
        state = random.choice([0, 1, 1e-2], n)
        state[:m] = 1
        weights = {name: random.choice(WEIGHTS) for name in ("input", "rate")}
        weights |= {"state": state, "terminal": state * random.choice([1, 1, 1e4, 1e8])}
        x0 = random.standard_normal(n)
        room = np.where(random.random(n) < 0.5, random.uniform(-0.2, 1.5, n), np.inf)
        return cls(
            steps[:, :n, :n],
            steps[:, :n, n:],
            int(horizon),
            weights,
            random.choice([1, 1, count, max(1, 0.4 * count)]),
            x0,
            3 * random.standard_normal(n),
            random.choice([0.5, 3, 100]),
            random.choice([0.3, np.inf, np.inf]),
            x0 + room,
            random.choice([None, None, 10.0]),
        )

    def plan(self):
        models = [ks.KoopmanModel(a, b) for a, b in zip(self.a, self.b, strict=True)]
        return MPC(
            models,
            self.horizon,
            Cost(**self.weights),
            objective="cvar",
            level=1 - self.tail / len(models),
            input_bounds=(-self.largest, self.largest),
            rate_bounds=(-self.fastest, self.fastest),
            state_bounds=(None, self.ceiling),
            slack_weight=self.price,
        ).plan(self.x0, self.target, np.zeros(self.b.shape[2]))

    def judge(self, inputs):
        """The states, the objective and the slack of any inputs."""
        states = [np.tile(self.x0, (len(self.a), 1))]
        for u in inputs:
            states.append(np.einsum("sij,sj->si", self.a, states[-1]) + self.b @ u)
        states, w = np.stack(states, axis=1), self.weights
        errors = np.square(states - self.target)
        costs = errors[:, 1:-1].sum(axis=1) @ w["state"] + errors[:, -1] @ w["terminal"]
        costs += w["input"] * np.sum(inputs**2)
        costs += w["rate"] * np.sum(np.diff(inputs, axis=0, prepend=0) ** 2)
        shares = np.clip(self.tail - np.arange(len(costs)), 0, 1) / self.tail
        slack = np.maximum(states[:, 1:] - self.ceiling, 0).max(axis=0)
        return states, shares @ np.sort(costs)[::-1], slack

    def witness(self, unit, price):
        """Clarabel's inputs for the sparse problem, with costs in this unit.

        A price of 0 allows no slack, and an infinite one asks for the least.
        """
        (_, n, m), w, bounded = self.b.shape, self.weights, np.isfinite(self.ceiling)
        u, slack = cp.Variable((self.horizon, m)), cp.Variable((self.horizon, n), nonneg=True)
        moves = u - cp.vstack([np.zeros((1, m)), u])[:-1]
        rules, costs = [cp.abs(u) <= self.largest], []
        if np.isfinite(self.fastest):
            rules.append(cp.abs(moves) <= self.fastest)
        if price == 0:
            rules.append(slack == 0)
        roots = np.sqrt(
            np.vstack([np.tile(w["state"], (self.horizon - 1, 1)), w["terminal"]]) / unit
        )
        ones = np.ones((self.horizon, 1))
        for a, b in zip(self.a, self.b, strict=True):
            x = cp.Variable((self.horizon + 1, n))
            rules += [x[0] == self.x0, x[1:] == x[:-1] @ a.T + u @ b.T]
            if bounded.any():
                rules.append((x[1:] - slack)[:, bounded] <= ones * self.ceiling[bounded])
            costs.append(cp.sum_squares(cp.multiply(roots, x[1:] - ones * self.target)))
        level = cp.Variable()
        risk = level + cp.sum(cp.pos(cp.hstack(costs) - level)) / self.tail
        effort = w["input"] / unit * cp.sum_squares(u) + w["rate"] / unit * cp.sum_squares(moves)
        objective = (
            cp.sum(slack) if price == np.inf else risk + effort + price / unit * cp.sum(slack)
        )
        cp.Problem(cp.Minimize(objective), rules).solve(solver=cp.CLARABEL)
        inputs = [np.zeros(m)]
        for wanted in u.value.clip(-self.largest, self.largest):
            inputs.append(inputs[-1] + (wanted - inputs[-1]).clip(-self.fastest, self.fastest))
        return np.array(inputs[1:])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:horizon is")
@pytest.mark.parametrize("seed", range(36))
def test_no_other_plan_is_better(seed):
    case = Case.draw(seed)
    plan = case.plan()
    states, cost, slack = case.judge(plan.inputs)
    assert np.abs(plan.inputs).max() <= case.largest
    assert np.abs(np.diff(plan.inputs, axis=0, prepend=0)).max() <= case.fastest + 1e-15
    size = np.abs(states).max()
    assert_allclose(plan.states, states, atol=1e-9 * size)
    assert_allclose(plan.slack, slack, atol=1e-4 * size)
    assert plan.cost == pytest.approx(cost, rel=1e-6, abs=1e-8)

    unit = max(cost, 1e-6)
    if case.price:
        _, other, its_slack = case.judge(case.witness(unit + slack.sum(), case.price))
        ours, theirs = cost + case.price * slack.sum(), other + case.price * its_slack.sum()
        assert ours <= theirs * (1 + 1e-5) + 1e-7
        return
    least = case.judge(case.witness(unit, np.inf))[2].sum()
    if least < 1e-7 or np.isfinite(case.ceiling).sum() == 1:  # or else their units would matter
        assert slack.sum() <= least * (1 + 1e-3) + 1e-5 * size
    if least < 1e-7:
        _, other, its_slack = case.judge(case.witness(unit, 0))
        assert its_slack.sum() < 1e-5 * size
        assert cost <= other * (1 + 1e-4) + 1e-7
