"""Bands for the next unit, from five state-space models that each have a basis of their own."""

import argparse

import numpy as np
import plants
from scipy import linalg, signal

import koopset as ks
from koopset._demos.report import MarkdownTable

UNITS, UNSEEN, SETTLING, STEPS = 5, 40, 150, 20


def through_sensors(
    unit: ks.KoopmanModel, sensors: list[int], random: np.random.Generator
) -> ks.KoopmanModel:
    size = len(unit.operator)
    t = linalg.qr(random.normal(size=(size, size)))[0] * 10 ** random.uniform(-1, 1, (size, 1))
    a, b, c = t @ unit.operator @ linalg.inv(t), t @ unit.input_matrix, linalg.inv(t)[sensors]
    system = signal.dlti(a, b, c, np.zeros((len(c), b.shape[1])), dt=unit.dt)
    return ks.as_model(system, outputs=True)


def log(unit: ks.KoopmanModel, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """States and inputs under a gentle regulator and a random load."""
    a, b = unit.operator, unit.input_matrix
    cost = linalg.solve_discrete_are(a, b, 0.01 * np.eye(len(a)), np.eye(b.shape[1]))
    gain = linalg.solve(np.eye(b.shape[1]) + b.T @ cost @ b, b.T @ cost @ a)
    load = random.normal(size=(SETTLING + STEPS + 1, b.shape[1]))
    x = signal.dlsim((a - b @ gain, b, np.eye(len(a)), 0 * b, 1), load)[1]
    return x, load - x @ gain.T


def scores(family: plants.Family, seed: int) -> tuple[float, float]:
    """The coverage of 90% bands, and their width over the one that would have covered 90%."""
    random, sensors = np.random.default_rng(seed), list(family.weights)
    units = [through_sensors(unit, sensors, random) for unit in family.draw(UNITS, random)]
    models, now = ks.sample_family(units, 200, seed=seed), SETTLING
    x, u = map(
        np.array, zip(*(log(unit, random) for unit in family.draw(UNSEEN, random)), strict=True)
    )
    band = models.predict(x[:, : now + 1, sensors], STEPS, u[:, now:], past_inputs=u[:, :now])
    truth, lower, upper = x[:, now + 1 :, sensors], band.lower[:, 1:], band.upper[:, 1:]
    ideal = 2 * np.quantile(np.abs(truth - band.median[:, 1:]), 0.9, axis=0)
    return ((lower <= truth) & (truth <= upper)).mean(), np.median((upper - lower).mean(0) / ideal)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the families it was designed on")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    table, rows = MarkdownTable("family                  ", "coverage", "width over ideal"), []
    for family in plants.TUNING if options.tuning else plants.HELD_OUT:
        rows.append(np.mean([scores(family, seed) for seed in range(options.seeds)], axis=0))
        table.row(family.name, f"{rows[-1][0]:.0%}", f"{rows[-1][1]:.2f}")
    covered, width = np.transpose(rows)
    table.row("mean, and median", f"{covered.mean():.0%}", f"{np.median(width):.2f}")


if __name__ == "__main__":
    main()
