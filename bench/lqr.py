"""One controller for many plants: the robust designs beside detuning and other sets.

    python bench/lqr.py              # robust_lqr, on the held-out families or on --families NAME
    python bench/lqr.py --outputs    # from noise-free runs of one sensor
    python bench/lqr.py --log all    # from a noisy log of all states, through `fit`
    python bench/lqr.py --log few    # robust_lqg, from a noisy log of the weighted states
    python bench/lqr.py --timing

Each design sees only the nominal plant, in random units. It is judged, by SciPy and NumPy alone,
on other plants of the family. A plant's cost is divided by its own optimum.
"""

import argparse
import timeit
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from lqg import LOAD, LoopJudge, controllers
from plants import HELD_OUT, PROCESSES, TUNING, Family
from scipy.linalg import block_diag, solve_discrete_are

import koopset as ks
from koopset.control import robust_lqg, robust_lqr

PLANTS, SCENARIOS = 200, 300
ROWS, NOISE = 3000, 0.01  # of a log, with the noise in standard deviations of each state
DETUNINGS = {"nominal LQR": 1} | {f"input weight × {factor}": factor for factor in (10, 100, 1000)}
GAUSSIAN_SIZES = (1e-5, 1e-4, 3e-4, 1e-3, 3e-3)
GROUPS = {"held-out": HELD_OUT, "tuning": TUNING, "processes": PROCESSES}
HEADLINE = "robust_lqr"
Gains = Iterator[tuple[str, np.ndarray]]
Scores = Iterator[tuple[str, tuple[float, float]]]


def summed(loops: np.ndarray, stage: np.ndarray) -> np.ndarray:
    """Σ Aᵗᵀ stage Aᵗ for stable loops, and NaN for one that rounding makes diverge."""
    with np.errstate(all="ignore"):
        for _ in range(22):
            stage, loops = stage + loops.swapaxes(1, 2) @ stage @ loops, loops @ loops
    return stage


class Judge:
    """Holds a family's plants in the physics' own units, where SciPy's solver is at ease."""

    def __init__(self, family: Family, random: np.random.Generator) -> None:
        plants = family.draw(PLANTS, random)
        self.a = np.array([plant.operator for plant in plants])
        self.b = np.array([plant.input_matrix for plant in plants])
        self.q, self.r = np.diag(family.cost.state), np.diag(family.cost.input)
        pairs = zip(self.a, self.b, strict=True)
        self.optima = np.array([solve_discrete_are(a, b, self.q, self.r) for a, b in pairs])

    def __call__(self, gain: np.ndarray) -> tuple[float, float]:
        starts = np.broadcast_to(np.eye(len(self.q)), self.a.shape)
        return self.score(self.a - self.b @ gain, self.q + gain.T @ self.r @ gain, starts)

    def score(
        self, loops: np.ndarray, stage: np.ndarray, starts: np.ndarray
    ) -> tuple[float, float]:
        """The share of unstable loops in percent, and the median cost."""
        stable, n = np.abs(np.linalg.eigvals(loops)).max(axis=1) < 1, len(self.q)
        costs = np.full(len(loops), np.inf)
        costs[stable] = (summed(loops[stable], stage) * starts[stable]).sum(axis=(1, 2))
        least = (self.optima * starts[:, :n, :n]).sum(axis=(1, 2))
        return 100 * (1 - stable.mean()), np.median(costs / least)


def detuned(model: ks.KoopmanModel, cost: ks.control.Cost) -> Gains:
    for name, factor in DETUNINGS.items():
        yield name, robust_lqr([model], replace(cost, input=factor * cost.input)).gain


def designs(family: Family, seed: int, random: np.random.Generator) -> Gains:
    states, inputs = family.log(family.nominal, random)
    model, cost = ks.edmd(states, inputs=inputs), family.cost

    def designed(models: object) -> np.ndarray:
        return robust_lqr(models, cost, initial=family.initial, validation=[model], seed=seed).gain

    scale = np.concatenate([states.std(axis=(0, 1)), inputs.std(axis=(0, 1))])
    n, plant = model.n_states, np.hstack([model.operator, model.input_matrix])
    for size in GAUSSIAN_SIZES:
        noise = size * random.standard_normal((SCENARIOS, *plant.shape)) * scale[:n, None] / scale
        gaussian = [ks.KoopmanModel(*np.hsplit(one, [n])) for one in plant + noise]
        yield f"Gaussian scenarios, size {size:g}", designed(gaussian)
    kernel = model.weighted_kernel(horizon=(5, 20, 80))
    rays = ks.sample(model, SCENARIOS, kernel=kernel, method=ks.Rays(), seed=seed)
    yield "kernel rays alone, horizons (5, 20, 80)", designed(rays)
    yield HEADLINE, robust_lqr(model, cost, seed=seed).gain
    yield f"{HEADLINE}, bare matrices", robust_lqr(family.nominal, cost, seed=seed).gain
    yield "scenarios from the true family", designed(family.draw(SCENARIOS, random))


def state_feedback(family: Family, seed: int) -> Scores:
    random = np.random.default_rng([seed, *family.name.encode()])
    judge, mixed = Judge(family, random), family.in_units(random)
    for name, gain in detuned(family.nominal, family.cost):
        yield name, judge(gain)
    states, inputs = np.split(mixed.units, [len(judge.q)])
    for name, gain in designs(mixed, seed, random):
        yield name, judge(gain * states / inputs[:, None])


def output_feedback(family: Family, seed: int) -> Scores:
    """From noise-free runs of the weighted states."""
    random = np.random.default_rng([seed, *family.name.encode()])
    judge, n = Judge(family, random), family.nominal.n_states
    sensors = list(family.weights)
    states, inputs = family.log(family.nominal, random, runs=100, steps=n + 20)
    lags = n // len(sensors) + 1  # one or two more than the plant needs
    delays = ks.Delays(lags, inputs=lags, constant=False)
    model = ks.edmd(states[..., sensors], delays, inputs=inputs)
    return on_the_past(family, judge, model, sensors, seed)


def noisy_log(
    family: Family, random: np.random.Generator, load: float = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Readings, inputs, and the noise's size. A gentle gain holds a plant that would drift."""
    plant = family.nominal
    poles, gain = np.linalg.eigvals(plant.operator), np.zeros(plant.input_matrix.T.shape)
    if np.abs(poles).max() > 1 - 1e-5:
        gain = robust_lqr([plant], replace(family.cost, input=100 * family.cost.input)).gain
    wishes = random.standard_normal((ROWS, plant.n_inputs))
    noise = random.standard_normal((ROWS, plant.n_states))
    pushes = wishes + load * random.standard_normal(wishes.shape)
    loop = ks.KoopmanModel(plant.operator - plant.input_matrix @ gain, plant.input_matrix)
    states = loop.simulate(np.zeros(plant.n_states), ROWS, pushes)[:-1]
    sizes = NOISE * states.std(axis=0)
    return states + sizes * noise, wishes - states @ gain.T, sizes


def from_a_log(
    family: Family, seed: int, every_state: bool, load: float = 0, rivals: bool = True
) -> Scores:
    """From one noisy run, through `ks.fit`: a gain on all states, or output feedback from few."""
    random = np.random.default_rng([seed, *family.name.encode()])
    judge, (seen, inputs, noise) = Judge(family, random), noisy_log(family, random, load)
    options = {"linear": True, "feedthrough": False, "progress": False}
    if every_state:
        model = ks.fit(seen, inputs, steps=30, max_delays=0, **options)
        yield from on_the_past(family, judge, model, list(range(len(noise))), seed)
        return
    sensors = list(family.weights)
    model = ks.fit(seen[:, sensors], inputs, order="auto", **options)
    loop_judge = LoopJudge(judge.a, judge.b, family, noise[sensors])
    for name, controller in controllers(family, model, noise[sensors], seed, rivals):
        yield name, loop_judge(controller)


def on_the_past(
    family: Family, judge: Judge, model: ks.KoopmanModel, sensors: list[int], seed: int
) -> Scores:
    """Gains for a delay model. The loop holds the plant and the stored past."""
    n, p = family.nominal.n_states, len(sensors)
    d = p * (model.delays + 1) + model.n_inputs * model.input_delays  # without a constant
    observe = block_diag(np.eye(n)[sensors], np.eye(d - p))
    a = np.zeros((PLANTS, n + d - p, n + d - p))
    a[:, :n, :n], a[:, n:] = judge.a, model.operator[p:d, :d] @ observe
    b = np.concatenate([judge.b, np.tile(model.input_matrix[p:d], (PLANTS, 1, 1))], axis=1)
    starts = np.tile(block_diag(np.eye(n), np.zeros((d - p, d - p))), (PLANTS, 1, 1))
    for _ in range(max(n + 2, model.delays, model.input_delays)):  # so that the past is its own
        starts = a @ starts @ a.swapaxes(1, 2) + b @ b.swapaxes(1, 2)

    cost = ks.control.Cost(state=[family.weights.get(k, 0) for k in sensors], input=family.effort)
    q = np.diag(np.pad(cost.state, (0, d - p)))
    try:
        gains = [*detuned(model, cost), (HEADLINE, robust_lqr(model, cost, seed=seed).gain)]
    except ValueError:  # a model that is refused loses every plant
        yield from ((name, (100, np.inf)) for name in (*DETUNINGS, HEADLINE))
        return
    for name, gain in gains:
        whole = gain[:, :d] @ observe
        stage = observe.T @ q @ observe + whole.T @ judge.r @ whole
        yield name, judge.score(a - b @ whole, stage, starts)


def report(
    families: list[Family],
    seeds: int,
    study: Callable[[Family, int], Scores],
    pair: tuple[str, str],
) -> None:
    scores = defaultdict(list)
    print(f"| family | {pair[0]}: unstable | cost | {pair[1]}: unstable | cost |")
    print("| --- | --- | --- | --- | --- |")
    for family in families:
        for seed in range(seeds):
            for name, score in study(family, seed):
                scores[name].append(score)
        means = (np.mean(scores[name][-seeds:], axis=0) for name in pair)
        print(f"| {family.name} |", *(f"{a:.1f}% | {b:.2f} |" for a, b in means), flush=True)

    print("\n| gain | unstable | over the seeds | mean cost | median cost |")
    print("| --- | --- | --- | --- | --- |")
    for name, rows in scores.items():
        unstable, cost = np.reshape(rows, (len(families), seeds, 2)).T
        by_seed = unstable.mean(axis=1)
        print(
            f"| {name} | {by_seed.mean():.1f}% | {by_seed.min():.1f}% to {by_seed.max():.1f}% | "
            f"{np.nanmean(cost):.2f} | {np.nanmedian(cost):.2f} |"
        )


def timing() -> None:
    """The best of three designs about one model, each with its set and its review."""
    print("| family | design | order | seconds |")
    print("| --- | --- | --- | --- |")
    for family in (HELD_OUT[k] for k in (2, 4, 5, 6)):
        seen, inputs, _ = noisy_log(family, np.random.default_rng(0), LOAD)
        design, model, cost = robust_lqr, family.nominal, family.cost
        if len(model.operator) == 8:
            model = ks.fit(seen[:, list(family.weights)], inputs, order=8, linear=True)
            design, cost = robust_lqg, replace(cost, state=list(family.weights.values()))
        order = model.order or model.n_states
        seconds = min(timeit.repeat(partial(design, model, cost, seed=1), number=1, repeat=3))
        print(f"| {family.name} | {design.__name__} | {order} | {seconds:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--families", choices=GROUPS, default="held-out")
    parser.add_argument("--outputs", action="store_true", help="measure only the weighted states")
    parser.add_argument("--log", choices=["few", "all"], help="the states in a noisy log")
    parser.add_argument("--load", action="store_true", help="a load shakes the log of few sensors")
    parser.add_argument("--alone", action="store_true", help="robust_lqg beside LQG only")
    parser.add_argument("--timing", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # some baselines are poor, as the table shows
    study = output_feedback if options.outputs else state_feedback
    pair = "nominal LQR", HEADLINE
    if options.log:
        extras = {"load": LOAD * options.load, "rivals": not options.alone}
        study = partial(from_a_log, every_state=options.log == "all", **extras)
    if options.log == "few":
        pair = "nominal LQG", "robust_lqg"
    if options.timing:
        timing()
    else:
        report(GROUPS[options.families], options.seeds, study, pair)


if __name__ == "__main__":
    main()
