"""The sets behind a design: the one it is made on, and an independent one to judge it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._kernels import KoopmanKernel
from .._models.model import KoopmanModel
from .._sample import augmented, sample
from .._sampling import Beta, Diagnostics, Rays, SamplingWarning
from .._sets.uncertainty_set import UncertaintySet
from ._rates import sources, varied
from ._regulator import Regulator
from ._riccati import rescaled

SPREAD = 0.15
_KERNEL = KoopmanKernel(horizon=(5, 20, 80))
_BALL = 15  # b of the law Beta(1, b) at the default spread
_SAMPLE_SETTINGS = {"distance", "radius", "constraints", "method", "chains"}


def design_set(
    regulator: Regulator, count: int, spread: float, seed: int, threads: int
) -> UncertaintySet:
    """Independent draws of errors in the physical parameters, each plus a kernel draw.

    The kernel's part stands for the errors that no parameter explains. A delay model goes without,
    because changes to the coefficients of a recursion do not add up to changes in its behaviour.
    """
    model, size = regulator.model, len(regulator.plant)
    check.fits_in_memory(12 * count * len(regulator.kept) ** 2, "the set", "lower scenarios")
    source, scale = sources(regulator.plant), regulator.sizes.copy()
    for row in np.tile(np.flatnonzero(source >= 0), size):
        scale[row] = scale[source[row]]
    plant, free = rescaled(regulator.plant, scale), _free(regulator, source)
    measured = np.count_nonzero(model.lifting.decoder, axis=0)[regulator.moving] > 0
    change = varied(plant, source, measured, count, spread, np.random.default_rng(seed)) - plant
    if spread and not np.isin(source, np.flatnonzero(measured)).any():
        change += _ball(plant, free, count, Beta(1, _BALL * SPREAD / spread), seed, threads)
    change = rescaled(change * free * (spread > 0), 1 / scale)

    # About the mean of the data, so that a change of the dynamics does not move the plant away.
    kept = np.eye(len(regulator.kept))[regulator.kept]
    rows, centred = kept[:size].T, kept.copy()
    centred[:, np.flatnonzero(~regulator.kept)[:1]] = -regulator.mean[:, None]
    nominal, d = augmented(model), len(model.operator)
    points = nominal + rows @ change @ centred
    weights = {"initial": kept.T * scale, "readout": centred / scale[:, None]}
    kernel = replace(_KERNEL, **weights).resolve(nominal)
    distances = kernel.core(nominal).build().distances(points.reshape(count, -1), threads)
    distances = np.nan_to_num(distances, nan=1)  # too far to compare
    return UncertaintySet(
        operators=points[:, :d, :d],
        input_matrices=points[:, :d, d:],
        distances=distances,
        chain=np.arange(count),
        model=model,
        kernel=kernel,
        free=rows[:d] @ free @ np.abs(centred) > 0,
        diagnostics=_diagnostics(distances),
        seed=seed,
        settings={"method": "robust_lqr", "spread": spread},
    )


def _free(regulator: Regulator, source: np.ndarray) -> np.ndarray:
    """The entries that the model estimated, as opposed to those true by construction."""
    rows, fit = source < 0, regulator.model.statistics
    columns = np.ones(regulator.plant.shape[1], dtype=bool)
    if fit and fit.terms is not None:
        columns = fit.terms[regulator.kept]
    return np.outer(rows if rows.any() else ~rows, columns)


def _ball(
    plant: np.ndarray, free: np.ndarray, count: int, law: Beta, seed: int, threads: int
) -> np.ndarray:
    model = KoopmanModel(plant[:, : len(plant)], plant[:, len(plant) :])
    ball = _rays(model, count, kernel=_KERNEL, distance=law, free=free, seed=seed, threads=threads)
    assert ball.input_matrices is not None
    return np.concatenate([ball.operators, ball.input_matrices], axis=2) - plant


def _rays(model: KoopmanModel, count: int, **options: Any) -> UncertaintySet:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # its advice is not the caller's to take
        return sample(model, count, method=Rays(stratified=False), **options)


def _diagnostics(distances: np.ndarray) -> Diagnostics:
    """Of draws that are independent, never rejected, and held to no law of distance."""
    quantiles, ones = np.quantile(distances, np.linspace(0, 1, 201)), np.ones(len(distances), int)
    return Diagnostics(
        acceptance=1.0,
        divergences=0,
        reflections=0,
        rejected_reflections=0,
        gradients=0,
        ess=float(len(distances)),
        r_hat=None,
        autocorrelation=None,
        ks=0.0,
        law_quantiles=quantiles,
        distance_quantiles=quantiles,
        chains={"draws": ones, "proposals": ones, "evaluations": ones},
        independent=True,
    )


def redrawn(models: UncertaintySet, count: int, seed: int, threads: int) -> UncertaintySet | None:
    """Fresh rays at the distances of a set from `sample`. None for a set of any other kind."""
    from scipy.stats import rv_histogram

    settings: dict[str, Any] = models.settings
    plain = set(settings) == _SAMPLE_SETTINGS and not settings["constraints"]
    edges = np.unique(models.distances)
    if not plain or models.calibration or "Plain" in settings["method"] or len(edges) < 10:
        return None
    first = models.kernel.distance(augmented(models[0]), augmented(models.model))
    if not np.isclose(first, models.distances[0], rtol=1e-4):
        return None  # its matrices are no longer the ones that were drawn
    law = rv_histogram(np.histogram(models.distances, edges), density=False).freeze()
    options: Any = {"kernel": models.kernel, "free": models.free, "threads": threads}
    return _rays(models.model, count, distance=law, seed=seed, **options)
