"""The sets behind a design: the one it is made on, and an independent one to judge it."""

import warnings
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._kernels import KoopmanKernel
from ..._linear.rates import Generator
from ..._linear.riccati import rescaled
from ..._sampling import Diagnostics, Rays, SamplingWarning
from ..._sets.kernel import augmented, sample
from ..._sets.uncertainty_set import UncertaintySet
from .ladder import physical_form
from .recursion import varied_recursion
from .regulator import Regulator

SPREAD = 0.15
_HIDDEN = 0.7  # of one sensor's residual
_HORIZONS = (5, 20, 80)  # of the kernel that measures the draws
_SAMPLE_SETTINGS = {"distance", "radius", "constraints", "method", "chains"}


def design_set(
    regulator: Regulator, count: int, spread: float, seed: int, threads: int
) -> UncertaintySet:
    """Independent draws of errors in the rates and couplings of the measured states."""
    model, size = regulator.model, len(regulator.plant)
    check.fits_in_memory(12 * count * len(regulator.kept) ** 2, "the set", "lower scenarios")
    source, scale = regulator.sources, regulator.sizes
    free = np.outer(regulator.measured & (source < 0), np.ones(len(scale), dtype=bool))
    if model.statistics and model.statistics.terms is not None:
        free &= model.statistics.terms[regulator.kept]
    change = np.zeros((count, *free.shape))
    if spread and free.any():
        change = _changes(regulator, scale, count, spread, np.random.default_rng(seed))
    change = rescaled(change * free, 1 / scale)

    # About the mean of the data, so that a change of the dynamics does not move the plant away.
    kept = np.eye(len(regulator.kept))[regulator.kept]
    rows, centred = kept[:size].T, kept.copy()
    centred[:, np.flatnonzero(regulator.constant)[:1]] = -regulator.mean[:, None]
    nominal, d = augmented(model), len(model.operator)
    points = nominal + rows @ change @ centred
    weights: Any = {"initial": kept.T * scale, "readout": centred / scale[:, None]}
    kernel = KoopmanKernel(horizon=_HORIZONS, **weights).resolve(nominal)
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


def _changes(
    regulator: Regulator, scale: np.ndarray, count: int, spread: float, random: np.random.Generator
) -> np.ndarray:
    """Of [K B], in units of ``scale``."""
    plant, source = rescaled(regulator.plant, scale), regulator.sources
    (size, width), change = plant.shape, np.zeros((count, *plant.shape))
    rows = np.flatnonzero(regulator.measured & (source < 0))
    outputs, inputs = _histories(source, rows), _histories(source, np.arange(size, width))
    if len(outputs) == 1:
        # Any other observable acts as a held input. A stored input shares its original's error.
        order = np.concatenate([rows, np.setdiff1d(np.arange(width), rows)])
        left, right = np.exp(spread * random.standard_normal((2, count, width)))
        right[:, inputs] = right[:, None, size:]
        block = plant[np.ix_(rows, order)]
        physical, out = physical_form(block, np.eye(len(rows)))
        varied = out @ (Generator(physical).scaled(left[:, order], right[:, order]) - physical)
        varied[:, :, : len(rows)] = varied[:, :, : len(rows)] @ np.linalg.inv(out)
        change[:, rows[:, None], order] = varied
        return change

    linear, data = np.append(outputs, inputs[1:]), np.eye(width)[:, size:]
    if regulator.deviations is not None:
        data = regulator.deviations / scale[:, None]  # nonlinear terms count by their linear part
        others = np.setdiff1d(range(size), linear)
        plant[:, linear] += plant[:, others] @ data[others] @ np.linalg.pinv(data[linear], 1e-3)
    a, b = plant[rows[:, None, None], outputs], plant[rows[:, None, None], inputs]
    new_a, new_b = varied_recursion(a, b, data[np.append(outputs, inputs)], count, spread, random)
    if (fit := regulator.model.statistics) and fit.residual is not None:
        noise = fit.residual[regulator.moving][rows] / scale[rows]
        drives = np.linalg.norm(data[size:], axis=1)
        new_b += spread / SPREAD * _hidden_response(b, noise, drives, count, random)
    change[:, rows[:, None, None], outputs] = new_a - a
    change[:, rows[:, None, None], inputs] = new_b - b
    return change


def _hidden_response(
    b: np.ndarray, noise: np.ndarray, drives: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Errors in the inputs' coefficients, whose effect on a step would be lost in the residual.

    A fit drops the modes that lie below its sensor's noise, and a high gain would excite them.
    With more sensors, such a mode has fewer places to hide.
    """
    live = b.any(axis=0) & (drives > 0)
    sizes = np.divide(live, drives * np.sqrt(live.sum()), out=np.zeros(live.shape), where=live)
    draws = random.standard_normal((count, *b.shape))
    return _HIDDEN / len(noise) * noise[:, None, None] * sizes * draws


def _histories(source: np.ndarray, newest: np.ndarray) -> np.ndarray:
    """(lags, channels): the columns ``newest``, and then those that hold their past values."""
    lags = [newest]
    while (stores := source == lags[-1][:, None]).any(axis=1).all():
        lags.append(stores.argmax(axis=1))
    return np.array(lags)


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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # the first draw has said all there is
        rays = Rays(stratified=False)
        return sample(models.model, count, distance=law, method=rays, seed=seed, **options)
