"""From five units of each control family to the units not seen: python bench/family.py"""

import argparse
from dataclasses import replace

import numpy as np
import plants

import koopset as ks
from koopset._demos.report import MarkdownTable

STEPS, STARTS, UNSEEN = 40, 6, 100


def stack(models: list[ks.KoopmanModel]) -> np.ndarray:
    return np.array([np.hstack([model.operator, model.input_matrix]) for model in models])


def holding(models: ks.UncertaintySet, matrices: np.ndarray) -> ks.UncertaintySet:
    size = matrices.shape[1]
    kept = models[: len(matrices)]
    return replace(kept, operators=matrices[..., :size], input_matrices=matrices[..., size:])


def rivals(fits: list[ks.KoopmanModel], seed: int) -> dict[str, ks.UncertaintySet]:
    ours, matrices, count = ks.sample_family(fits, seed=seed), stack(fits), len(fits)
    weights = np.random.default_rng(seed).normal(size=(len(ours), count))
    offsets = np.tensordot(weights, matrices - matrices.mean(axis=0), 1)
    gaussian = matrices.mean(axis=0) + offsets * np.sqrt((1 + 1 / count) / (count - 1))
    return {
        "the fits alone": holding(ours, matrices),
        "Gaussian in their span": holding(ours, gaussian),
        "sample_family": ours,
    }


def coverage(
    models: ks.UncertaintySet, family: plants.Family, unseen: ks.UncertaintySet, seed: int
) -> tuple[float, float]:
    """Of 90% bands on the unseen units' runs, and the bands' width over that of those runs."""
    x, u = family.log(family.nominal, np.random.default_rng(seed), STARTS, STEPS)
    inside, widths = [], []
    for start, inputs in zip(x[:, 0], u, strict=True):
        band, truth = models.predict(start, STEPS, inputs), unseen.simulate(start, STEPS, inputs)
        inside.append(((band.lower <= truth) & (truth <= band.upper))[:, 1:])
        ideal = np.ptp(np.quantile(truth, [0.05, 0.95], axis=0), axis=0)
        widths.append((band.upper - band.lower)[1:] / ideal[1:].clip(1e-300))
    return float(np.mean(inside)), float(np.median(widths))


def closed_loop(
    models: ks.UncertaintySet, family: plants.Family, unseen: ks.UncertaintySet, seed: int
) -> float:
    """The share of the unseen units that the gain designed on ``models`` leaves unstable."""
    gain = ks.control.robust_lqr(models, family.cost, seed=seed).gain
    return 1 - ks.control.stability(unseen, gain).share


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the families it was designed on")
    parser.add_argument("--units", type=int, default=5)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    families = plants.TUNING if options.tuning else plants.HELD_OUT
    scores: dict[str, list[tuple[float, ...]]] = {}
    for seed in range(options.seeds):
        for number, family in enumerate(families):
            random = np.random.default_rng([seed, number])
            family = family.in_units(random)
            logs = [family.log(unit, random) for unit in family.draw(options.units, random)]
            sets = rivals([ks.edmd(x, inputs=u) for x, u in logs], seed)
            unseen = holding(sets["sample_family"], stack(family.draw(UNSEEN, random)))
            for name, models in sets.items():
                arguments = models, family, unseen, seed
                scores.setdefault(name, []).append((closed_loop(*arguments), *coverage(*arguments)))

    titles = "unstable", "worst family", "coverage", "range over families", "width over ideal"
    table = MarkdownTable("scenarios             ", *titles)
    for name, rows in scores.items():
        unstable, covered, width = np.reshape(rows, (options.seeds, -1, 3)).mean(axis=0).T
        table.row(
            name,
            *(f"{share:.1%}" for share in (unstable.mean(), unstable.max(), covered.mean())),
            f"{covered.min():.0%} to {covered.max():.0%}",
            f"{np.median(width):.2f}",
        )


if __name__ == "__main__":
    main()
