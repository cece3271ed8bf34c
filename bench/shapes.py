"""Which kernels and shapes keep a plant's attractors, at an equal median mismatch.

    python bench/shapes.py [--noise 0.01] [PLANT ...]

Each cell is the share of the models that keep them, and in brackets the mismatch that nine in ten
stay under. A star marks a set whose median mismatch is over 5% from the one asked for.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from attractors import PLANTS

import koopset as ks
from koopset._core import native
from koopset._demos.report import MarkdownTable
from koopset._sets.mismatch import mismatch
from koopset._sets.moments import Regressors
from koopset._sets.proportional import proportional_mass


def standardised(model: ks.KoopmanModel, free: np.ndarray, n: int, seed: int) -> np.ndarray:
    """Each observable about its mean and in its own spread, and each row in that of its change."""
    data, identity = Regressors.of(model), np.eye(len(free))
    assert data is not None
    terms = identity - np.outer(data.mean, identity[-1])
    terms[:-1] /= data.spread(identity)[:-1, None]
    terms[-1] = identity[-1]
    noise = np.random.default_rng(seed).normal(size=(n, *free.shape)) * free
    return data.spread(model.operator - identity)[:, None] * noise @ terms


def proportional(model: ks.KoopmanModel, free: np.ndarray, n: int, seed: int) -> np.ndarray:
    mass = proportional_mass(model, free).build()
    return native.gaussian_directions(mass, free.size, n, seed).reshape(n, *free.shape)


def gaussian(
    directions: Callable[..., np.ndarray], model: ks.KoopmanModel, n: int, **options: float
) -> ks.UncertaintySet:
    """No kernel: Gaussian changes of the states' rows, all under one scale."""
    models = ks.sample(model, n, method=ks.Rays(), **options)
    changes = directions(model, models.free, n, options["seed"])
    sizes = mismatch(model, model.operator + changes)
    return replace(
        models, operators=model.operator + changes * options["mismatch"] / np.median(sizes)
    )


def under(shape: str, kernel: object = None) -> Callable[..., ks.UncertaintySet]:
    return partial(ks.sample, kernel=kernel, method=ks.CalibratedHMC(shape))


GENERATORS = {
    ("none", "Gaussian, standardised"): partial(gaussian, standardised),
    ("trace", "entries"): under("gramian", ks.TraceKernel()),
    ("Koopman, unweighted", "Gramian"): under("gramian", ks.KoopmanKernel(horizon=20)),
    ("data-weighted", "metric"): under("metric"),
    ("data-weighted", "Gramian"): under("gramian"),
    ("none", "Gaussian, proportional"): partial(gaussian, proportional),
    ("trace", "proportional"): under("proportional", ks.TraceKernel()),
    ("data-weighted", "proportional, rays"): partial(ks.sample, method=ks.Rays()),
    ("data-weighted", "proportional (default)"): ks.sample,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", metavar="PLANT", help=f"of {', '.join(PLANTS)}")
    parser.add_argument("--mismatch", type=float, default=0.3)
    parser.add_argument("--noise", type=float, default=0.0, help="of the sensors, as a share")
    parser.add_argument("-n", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1, help="of the log and of the draws")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ks.SamplingWarning)
    plants = {name: PLANTS[name] for name in options.plants or PLANTS}
    fits = [plant.fit(options.noise, options.seed) for plant in plants.values()]
    table = MarkdownTable("kernel".ljust(19), "shape".ljust(22), *(p.ljust(12) for p in plants))
    for names, generator in GENERATORS.items():
        cells = []
        for plant, model in zip(plants.values(), fits, strict=True):
            models = generator(model, options.n, mismatch=options.mismatch, seed=options.seed)
            median, most = np.quantile(mismatch(model, models.operators), [0.5, 0.9])
            star = "*" if abs(median / options.mismatch - 1) > 0.05 else ""
            cells.append(f"{plant.kept(models):.0%} ({most:.2f}){star}")
        table.row(*names, *cells)


if __name__ == "__main__":
    main()
