"""Whether `control.review` can tell a controller that holds its rig from one that loses it.

    python bench/review.py [--tuning] [--seed N] [--list]

Each rig is logged twice, once richly and once with a slow, weak excitation. Good and bad models are
fitted to each log, and good and bad controllers are designed on them. The true rig judges each:

    lost      it strays 1.5 times the logged range in a run of set points within that range, or the
              true loop is unstable at one of them
    sound     it holds the rig, and 90% of other units of that rig at those set points
    fragile   it holds the rig, and fewer of the others

The review's limits were chosen on `TUNING` and other rigs, and two of them on seed 0 of `HELD_OUT`.
Later seeds of `HELD_OUT` report on them.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control
import numpy as np
import plants
from plants import Vary
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import root

import koopset as ks
from koopset._linear.system import LinearSystem
from koopset.control._review.loop import reachable

Rates = Callable[[np.ndarray, np.ndarray], np.ndarray]
UNITS, SPREAD, SOUND = 40, 0.15, 0.9
ROWS, HOLD = 3000, 300


@dataclass(frozen=True, eq=False)
class Rig:
    """Its first sensor follows the set points. The input acts one sample after it is chosen."""

    name: str
    physics: Callable[[Vary], Rates]
    guess: tuple[float, ...]  # of the state and the input at rest
    sensors: tuple[int, ...]
    noise: tuple[float, ...]
    dt: float
    levels: tuple[float, float]  # the range of the set points in a log
    dither: float
    effort: float  # an input weight that suits it, against 1 on the first sensor
    limits: tuple[float, float] = (-np.inf, np.inf)
    closed: bool = True  # logged under feedback

    def rest(self, rates: Rates, level: float) -> np.ndarray:
        def residual(point: np.ndarray) -> np.ndarray:
            return np.append(rates(point[:-1], point[-1]), point[self.sensors[0]] - level)

        return root(residual, self.guess).x

    def linear(self, rates: Rates, level: float) -> LinearSystem:
        point, n = self.rest(rates, level), len(self.guess) - 1
        slopes = [rates(p[:-1], p[-1]).imag * 1e20 for p in point + 1e-20j * np.eye(n + 1)]
        a = expm(self.dt * np.vstack([np.transpose(slopes), np.zeros(n + 1)]))
        a[-1], one = 0, np.eye(n + 1)
        return LinearSystem(a, one[:, -1:], one[list(self.sensors)], 0 * a[: len(self.noise), :1])

    @cached_property
    def rates(self) -> Rates:
        return self.physics(np.asarray)

    @cached_property
    def task(self) -> np.ndarray:
        return np.interp([0.5, 0.85, 0.15], [0, 1], self.levels)

    @cached_property
    def units(self) -> LinearSystem:
        """The rig at each set point of the task, and then other units of it."""
        random = np.random.default_rng(0)

        def vary(value: Any) -> np.ndarray:
            return value * random.uniform(1 - SPREAD, 1 + SPREAD, np.shape(value))

        every = [self.rates, *(self.physics(vary) for _ in range(UNITS))]
        each = [self.linear(rates, level) for rates in every for level in self.task]
        return LinearSystem(*(np.array([getattr(s, m) for s in each]) for m in "abcd"))

    def run(self, law: Callable[..., Any], levels: np.ndarray, seed: int) -> np.ndarray | None:
        """Rows of [readings, input], or None if it crashes."""
        random, f, h = np.random.default_rng(seed), self.rates, self.dt / 2
        rests = {level: self.rest(f, level) for level in set(levels)}
        x, u = rests[levels[0]][:-1], rests[levels[0]][-1]
        rows, sensors = [], list(self.sensors)
        for t, level in enumerate(levels):
            y = x[sensors] + self.noise * random.standard_normal(len(sensors))
            if not abs(y[0] - np.mean(self.levels)) < 4 * np.ptp(self.levels):
                return None
            chosen = np.clip(np.ravel(law(y, rests[level], u, t))[0], *self.limits)
            rows.append([*y, chosen])
            for _ in range(2):
                k1 = f(x, u)
                k2 = f(x + h / 2 * k1, u)
                k3 = f(x + h / 2 * k2, u)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, u))
            u = chosen
        return np.array(rows)

    def log(self, seed: int, rich: bool) -> tuple[np.ndarray, np.ndarray]:
        random, sensors = np.random.default_rng(seed), list(self.sensors)
        hold, size = (4, self.dither) if rich else (60, self.dither / 4)
        dither = random.uniform(-size, size, ROWS // hold).repeat(hold)
        sweep = np.interp(np.linspace(0, 4, 20), range(5), [0.5, 1, 0.5, 0, 0.5])
        levels = np.interp(sweep, [0, 1], self.levels).repeat(ROWS // 20)
        loop = self.linear(self.rates, self.task[1])
        weights = np.diag(np.eye(len(sensors))[0]), 3 * self.effort
        held = running(lqg(loop, *weights, self.dither / 3, np.array(self.noise)))

        def law(y: np.ndarray, rest: np.ndarray, _: float, t: int) -> float:
            return rest[-1] + dither[t] + (held(y - rest[sensors]) if self.closed else 0)

        rows = self.run(law, levels, seed)
        assert rows is not None, f"the logger lost {self.name}"
        return rows[:, :-1], rows[:, -1:]

    def judge(self, controller: Any, system: LinearSystem) -> str:
        stable = self.units.closed(system).radius().reshape(-1, len(self.task)).max(axis=1) < 1
        if not stable[0]:
            return "lost"
        if isinstance(controller, ks.control.Controller):
            sensors = list(self.sensors)

            def law(y: np.ndarray, rest: np.ndarray, u: float, _: int) -> np.ndarray:
                return controller.step(y, rest[sensors], [u])

            rows = self.run(law, self.task.repeat(HOLD), 1)
            if rows is None or np.abs(rows[:, 0] - self.task[0]).max() > 1.5 * np.ptp(self.levels):
                return "lost"
        return "sound" if stable[1:].mean() >= SOUND else "fragile"


def lqg(plant: LinearSystem, q: np.ndarray, r: float, load: float, noise: Any) -> LinearSystem:
    """For a load at the input, and sensor noise of that size."""
    a, b, c = plant.a, plant.b, plant.c
    cost = solve_discrete_are(a, b, c.T @ q @ c, [[r]])
    gain, sensor = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a), np.diag(noise**2)
    error = solve_discrete_are(a.T, c.T, load**2 * b @ b.T, sensor)
    mix = np.linalg.solve(sensor + c @ error @ c.T, c @ error).T
    moved, kept = a - b @ gain, np.eye(len(a)) - mix @ c
    return LinearSystem(moved @ kept, moved @ mix, -gain @ kept, -gain @ mix)


def running(system: LinearSystem) -> Callable[[np.ndarray], float]:
    state = np.zeros(system.order)

    def step(y: np.ndarray) -> float:
        u, state[:] = system.c @ state + system.d @ y, system.a @ state + system.b @ y
        return u[0]

    return step


# ---- Physics


def linear(physics: plants.Physics) -> Callable[[Vary], Rates]:
    def build(vary: Vary) -> Rates:
        a, b = physics(vary)
        return lambda x, u: a @ x + b[:, 0] * u

    return build


def magnet(gap: float, lag: float) -> Callable[[Vary], Rates]:
    """A ball that hangs at ``gap`` mm under 1 A."""

    def build(vary: Vary) -> Rates:
        pull, slow = vary([gap**2, lag])
        return lambda x, u: np.array(
            [x[1], 9810 * (1 - pull * (x[2] / x[0]) ** 2), (u - x[2]) / slow]
        )

    return build


def reactor(heat: float, cooling: float) -> Callable[[Vary], Rates]:
    """Temperature and concentration of a first-order exothermic reaction, by the coolant's."""

    def build(vary: Vary) -> Rates:
        speed, released, cooled = vary([1, heat, cooling])

        def rates(x: np.ndarray, u: Any) -> np.ndarray:
            made = speed * np.exp(25 * (1 - 350 / x[0])) * x[1]
            return np.array([350 - x[0] + released * made + cooled * (u - x[0]), 1 - x[1] - made])

        return rates

    return build


def tanks(vary: Vary) -> Rates:
    """Three in a row, with a valve whose flow goes as the square of its opening."""
    drains, areas = vary([1, 1.2, 0.9]), vary([8, 3, 2])

    def rates(x: np.ndarray, u: Any) -> np.ndarray:
        flows = drains * np.sqrt(x * (x.real > 0))  # a step of the integrator can overdrain one
        return (np.append(flows[1:], u**2) - flows) / areas

    return rates


def arm(vary: Vary) -> Rates:
    """A link under gravity near the top of its swing, behind a lagging motor."""
    weight, drag, gain, lag = vary([30, 0.5, 20, 0.03])
    return lambda x, u: np.array(
        [x[1], weight * np.sin(x[0]) - drag * x[1] + gain * x[2], (u - x[2]) / lag]
    )


def spring(vary: Vary) -> Rates:
    """A stage on a hardening spring, which carries a light, resonant load."""
    soft, hard, link, drag = vary([1, 0.6, 25, 0.15])

    def rates(x: np.ndarray, u: Any) -> np.ndarray:
        pull = link * (x[0] - x[1]) + 0.1 * (x[2] - x[3])
        stage = u - soft * x[1] - hard * x[1] ** 3 - drag * x[3] + 0.3 * pull
        return np.array([x[2], x[3], -pull, stage])

    return rates


def _linear_rig(name: str, physics: plants.Physics, *rest: Any, **options: Any) -> Rig:
    return Rig(name, linear(physics), (0.0,) * (len(physics(np.asarray)[0]) + 1), *rest, **options)


_SMALL, _ONE = (-0.2, 0.2), (-1.0, 1.0)
_POLE = plants.lagged(plants.cart(1, 0.3, 0.5), 0.05)
_CRANE = plants.lagged(plants.cart(1, 2, 2, False), 0.3)
_BEAM = plants.lagged(plants.ball_and_beam(0.25, 0.2), 0.1)
_ROW, _FREE = plants.row([1, 1, 1], damper=0.05), plants.row([2, 1], 6, 0.05, wall=False)
# fmt: off
TUNING = [
    Rig("ball", magnet(7, 0.004), (7, 0, 1, 1), (0,), (0.006,), 0.002, (6.3, 7.7), 0.1, 10, (0, 3)),
    Rig("reactor", reactor(200, 2.1), (350, 0.5, 300), (0, 1), (0.1, 0.005), 0.02, (335, 365), 8,
        0.02, (250, 350)),
    Rig("spring", spring, (0,) * 5, (0,), (0.005,), 0.08, _ONE, 1, 0.01, (-8, 8), closed=False),
    _linear_rig("3 masses", _ROW, (2,), (0.02,), 0.3, _ONE, 1, 0.03, closed=False),
    _linear_rig("cart-pole", _POLE, (0, 1), (0.001, 0.001), 0.02, _SMALL, 1.5, 0.01),
]
HELD_OUT = [
    Rig("heavy ball", magnet(12, 0.008), (12, 0, 1, 1), (0,), (0.02,), 0.003, (10.5, 13.5), 0.1, 30,
        (0, 2.5)),
    Rig("hot reactor", reactor(170, 1.6), (350, 0.5, 300), (0,), (0.15,), 0.015, (340, 370), 10,
        0.02, (240, 360)),
    Rig("tanks", tanks, (1, 1, 1, 1), (0,), (0.004,), 1, (0.5, 2.5), 0.25, 0.1, (0.2, 2), False),
    Rig("arm", arm, (0,) * 4, (0,), (0.002,), 0.01, (-0.6, 0.6), 0.5, 0.03, (-6, 6)),
    _linear_rig("crane", _CRANE, (0, 1), (0.003, 0.002), 0.1, _ONE, 3, 0.001),
    _linear_rig("ball and beam", _BEAM, (0, 1), (0.002, 0.002), 0.03, _SMALL, 0.3, 0.1),
    _linear_rig("drive", _FREE, (1,), (0.003,), 0.08, _ONE, 2, 0.01),
    _linear_rig("flexible arm", plants.flexible_arm, (0,), (0.003,), 0.02, _ONE, 3, 0.001),
]
# fmt: on


def designs(rig: Rig, y: np.ndarray, u: np.ndarray) -> Iterator[tuple[str, Any, Any]]:
    """A name, a controller, and the model that it is reviewed on if it holds none."""
    weights = np.eye(len(rig.sensors))[0]
    options: dict[str, Any] = {"dt": rig.dt, "linear": True, "feedthrough": False}
    hidden = ks.fit(y, u, order="auto", **options)
    small = ks.fit(y, u, order=max(min(hidden.order, len(rig.guess)) - 2, 1), **options)
    window = ks.fit(y, u, max_delays=6, **options)
    plain = ks.edmd(y, ks.Delays(3, inputs=3), inputs=u, dt=rig.dt)
    bounds: dict[str, Any] = {"input_bounds": rig.limits, "integral": True, "seed": 0}
    for name, design, model, factors in (
        ("robust_lqg", ks.control.robust_lqg, hidden, (0.01, 1, 30)),
        ("robust_lqg, low order", ks.control.robust_lqg, small, (1,)),
        ("robust_lqr, fit", ks.control.robust_lqr, window, (1,)),
        ("robust_lqr, edmd", ks.control.robust_lqr, plain, (0.1, 10)),
    ):
        for factor in factors:
            cost = ks.control.Cost(state=weights, input=factor * rig.effort)
            try:
                yield f"{name}, {factor:g}", design(model, cost, **bounds), None
            except ValueError:
                continue  # a refusal loses no rig
    for name, model, factors in (("LQG", hidden, (1e-3, 1, 30)), ("LQG, low order", small, (1,))):
        for factor in factors:
            sizes = np.diag(weights), factor * rig.effort, rig.dither, np.array(rig.noise)
            try:
                law = lqg(reachable(model), *sizes)
            except ValueError:
                continue
            yield f"{name}, {factor:g}", control.ss(law.a, law.b, law.c, law.d, rig.dt), model


def judged(rigs: list[Rig], seed: int) -> Iterator[tuple[str, Any, Any, str]]:
    for rig in rigs:
        for rich in (True, False):
            for name, controller, model in designs(rig, *rig.log(seed, rich)):
                ours = model is None
                system = controller.system if ours else LinearSystem(*control.ssdata(controller))
                label = f"{rig.name}, {'rich' if rich else 'poor'} log, {name}"
                yield label, controller, model, rig.judge(controller, system)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tuning", action="store_true", help="the rigs that chose the limits")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--list", action="store_true", help="print each design")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts, passes, causes, times = Counter(), Counter(), Counter(), []
    for label, controller, model, truth in judged(
        TUNING if options.tuning else HELD_OUT, options.seed
    ):
        start = time.perf_counter()
        result = ks.control.review(controller, model)
        times.append(time.perf_counter() - start)
        failed = {found.topic for found in result.findings if found.text in result.reasons}
        counts[truth] += 1
        passes[truth] += result.passed
        causes.update((truth, topic) for topic in failed)
        if options.list:
            print(f"{label:<58}{truth:<9}{', '.join(sorted(failed)) or 'passed'}", flush=True)
    print(
        "| on the true rig | designs | pass the review | checks that failed them |\n"
        + "| --- " * 4
        + "|"
    )
    for truth in ("lost", "fragile", "sound"):
        why = ", ".join(
            f"{topic} {n}" for (kind, topic), n in causes.most_common() if kind == truth
        )
        print(f"| {truth} | {counts[truth]} | {passes[truth]} | {why} |")
    print(f"A review took a median of {1e3 * np.median(times):.0f} ms.")


if __name__ == "__main__":
    main()
