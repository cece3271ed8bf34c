"""Bound violations against tracking cost for MPC on mismatched plants.

The task is that of `koopset demo control`. Each plant gets its own 20 scenarios out of a set, so
that a row does not rest on one lucky draw. A run violates if the plant passes the bound at all.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

import koopset as ks
from koopset._demos import control as task
from koopset._demos.report import MarkdownTable

SET_SIZE = 200
SIZES = {
    "tighter bound": (0.05, 0.1, 0.2),
    "Koopman": (0.03, 0.1, 0.2, 0.3, 1.0),
    "Koopman, horizon 20": (0.02, 0.05, 0.1, 0.15, 0.25),
    "trace": (0.001, 0.002, 0.004, 0.007, 0.01),
    "Gaussian": (0.0003, 0.0006, 0.001, 0.002, 0.003),
}
FACTORS, NAME_WIDTH = (2, 5, 10), max(map(len, SIZES))


@dataclass(frozen=True)
class Outcome:
    """For each plant, how far it passed the bound, and its tracking cost."""

    excess: np.ndarray
    costs: np.ndarray


def gaussian_models(model: ks.KoopmanModel, spread: float, n: int) -> list[ks.KoopmanModel]:
    """Independent noise of one size on the rows of [K B] that were estimated."""
    d, free = len(model.operator), ~model.statistics.fixed_rows[:, None]
    noise = spread * np.random.default_rng(0).standard_normal((n, d, d + model.n_inputs)) * free
    return [
        replace(model, operator=model.operator + k, input_matrix=model.input_matrix + b)
        for k, b in zip(noise[..., :d], noise[..., d:], strict=True)
    ]


def controllers(
    model: ks.KoopmanModel, family: str, size: float, n: int
) -> Iterator[ks.control.MPC]:
    """One for each plant, without end."""
    while family == "tighter bound":
        yield task.controller(model, task.WALL - size)
    draw: dict[str, Callable[..., ks.UncertaintySet]] = {
        "Koopman": ks.sample,
        "Koopman, horizon 20": partial(ks.sample, kernel=model.weighted_kernel(horizon=20)),
        "trace": partial(ks.sample, kernel=ks.TraceKernel()),
    }
    models = (
        draw[family](model, n, radius=size, seed=0)
        if family in draw
        else gaussian_models(model, size, n)
    )
    random = np.random.default_rng(0)
    while True:
        chosen = random.choice(n, task.SCENARIOS, replace=False)
        yield task.controller(models[chosen] if family in draw else [models[k] for k in chosen])


def outcome(each: Iterator[ks.control.MPC], plants: list[ks.systems.Duffing]) -> Outcome:
    runs = [
        ks.control.simulate(mpc, plant, task.START, task.STEPS, task.TARGET)
        for plant, mpc in zip(plants, each, strict=False)
    ]
    peaks = np.array([run.states[:, 0].max() for run in runs])
    return Outcome(np.maximum(peaks - task.WALL, 0), np.array([run.cost for run in runs]))


def cells(result: Outcome, nominal: Outcome) -> list[str]:
    extra = 100 * (result.costs - nominal.costs) / nominal.costs.mean()
    return [
        f"{np.count_nonzero(result.excess)}",
        f"{result.excess.max():.3f}",
        f"{result.costs.mean():.2f}",
        f"{extra.mean():+.2f} ± {extra.std(ddof=1) / np.sqrt(len(extra)):.2f}",
    ]


def curve(results: list[Outcome], plants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Violating runs, and cost in percent above that of the first result, which is nominal MPC."""
    counts = np.array([np.count_nonzero(result.excess[plants]) for result in results])
    costs = np.array([result.costs[plants].mean() for result in results])
    return counts, 100 * (costs / costs[0] - 1)


def cost_at(results: list[Outcome], plants: np.ndarray, factor: float) -> float:
    """The extra cost where the curve first has ``factor`` times fewer violations; inf if never."""
    counts, costs = curve(results, plants)
    wanted = counts[0] / factor
    if counts.min() > wanted:
        return np.inf
    k = int(np.argmax(counts <= wanted))
    return float(np.interp(wanted, counts[[k, k - 1]], costs[[k, k - 1]])) if k else 0.0


def print_comparison(curves: dict[str, list[Outcome]], count: int) -> None:
    print("\nExtra cost (%) at equal violations, interpolated between sizes. In brackets, the")
    print("share of resamplings of the plants in which it is below the Gaussian set's.")
    table = MarkdownTable("set".ljust(NAME_WIDTH), *(f"{k}× fewer".ljust(12) for k in FACTORS))
    resamplings = np.random.default_rng(0).integers(count, size=(20 * count, count))
    resampled = {
        family: np.array([[cost_at(results, plants, k) for k in FACTORS] for plants in resamplings])
        for family, results in curves.items()
    }
    for family, results in curves.items():
        row = []
        for factor, wins in zip(
            FACTORS, (resampled[family] < resampled["Gaussian"]).T, strict=True
        ):
            cost = cost_at(results, np.arange(count), factor)
            share = "" if family == "Gaussian" else f" ({wins.mean():.0%})"
            row.append(f"{cost:+.2f}{share}" if np.isfinite(cost) else "not reached")
        table.row(family, *row)


def draw_curves(curves: dict[str, list[Outcome]], count: int, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    ax = figure.subplots()
    for (family, results), marker in zip(curves.items(), "xos^d", strict=False):
        ax.plot(*curve(results, np.arange(count)), marker=marker, markersize=4, label=family)
    ax.set(xlabel=f"violating runs of {count}", ylabel="cost above nominal MPC (%)")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 plants and one size of each set")
    parser.add_argument("--plants", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1, help="of the plants")
    parser.add_argument("--plot", type=Path, help="write the curves to this PNG")
    options = parser.parse_args()
    if options.plants < 2:
        parser.error(f"--plants must be at least 2, not {options.plants}")

    count, n = (2, task.SCENARIOS) if options.quick else (options.plants, SET_SIZE)
    model = task.fitted_model(np.random.default_rng(0))
    plants = task.mismatched_plants(count, np.random.default_rng(options.seed))
    titles = (f"violating runs of {count}", "largest excess", "cost ", "extra cost (%)")
    table = MarkdownTable("set".ljust(NAME_WIDTH), "size  ", *titles)
    nominal = outcome(controllers(model, "tighter bound", 0, n), plants)
    table.row("nominal MPC", "", *cells(nominal, nominal))
    curves = {family: [nominal] for family in SIZES}
    for family, sizes in SIZES.items():
        for size in sizes[-2:-1] if options.quick else sizes:
            curves[family].append(outcome(controllers(model, family, size, n), plants))
            table.row(family, f"{size:g}", *cells(curves[family][-1], nominal))
    print_comparison(curves, count)
    if options.plot:
        draw_curves(curves, count, options.plot)


if __name__ == "__main__":
    main()
