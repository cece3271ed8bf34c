"""The kernel's generator: from a nominal operator to a set of nearby ones."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._adapters import as_model
from .._base import checks as check
from .._core import Spec
from .._kernels import Kernel, KoopmanKernel, OperatorKernel
from .._models.dynamics import plant
from .._models.model import KoopmanModel
from .._sampling import mass_matrices
from .._sampling.chains import Sampler, SampleSpace, as_mask, measurable
from .._sampling.constraints import Constraint, SpectralRadius, as_constraints
from .._sampling.diagnostics import warn_of
from .._sampling.laws import DEFAULT_LAW
from .._sampling.methods import CalibratedHMC, PlainHMC, Rays
from .mismatch import MedianMismatch, mismatch_from
from .moments import Regressors, augmented
from .origins import KernelOrigin
from .proportional import forecast_rows, proportional_mass
from .uncertainty_set import UncertaintySet, make_set
from .weighting import default_kernel, shorter_kernels

_SATURATED = 0.8  # a median distance


def sample(
    nominal: Any,
    n: int = 1000,
    *,
    kernel: Kernel | None = None,
    distance: Any = DEFAULT_LAW,
    mismatch: float | None = None,
    radius: float | None = None,
    constraints: Iterable[SpectralRadius | Constraint] | SpectralRadius | Constraint = (),
    free: ArrayLike | None = None,
    method: CalibratedHMC | Rays | PlainHMC | None = None,
    chains: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], object] | None = None,
) -> UncertaintySet:
    """Draw ``n`` models that behave like the nominal. Any slice is itself a fair sample.

    Parameters
    ----------
    nominal
        A square matrix of size up to 1024, a `KoopmanModel`, or anything that `as_model` takes.
    kernel
        By default `KoopmanKernel`, weighted by the data if the model was fitted. Where a nonlinear
        model's K grows as its forecasts do not, that kernel is taken about its linearisation.
    distance
        The law of the distance from the nominal: `Beta`, `Exponential`, or a frozen scipy.stats
        law on [0, 1].
    mismatch
        In place of ``distance``, for a fitted model: how far the median draw's one-step change is
        off on the fitted data, as a share of the spread of that change. 0.15 is 15%. Each
        coefficient then moves in proportion to its size, and draws 2k and 2k + 1 lie on opposite
        sides of the nominal, so that a few make a balanced set of scenarios.
    radius
        No sample lies farther than this.
    constraints
        `SpectralRadius` and `Constraint` objects, which every sample satisfies.
    free
        A boolean mask of the entries that may move: of K, which holds B fixed, or of [K B].
        Rows that are true by construction never move.
    method
        `CalibratedHMC`, the default, `Rays` or `PlainHMC`.
    chains
        By default one for every 25 draws, between 32 and 256. Up to 64 draws get a chain each.
        `Rays` has no chains, and gives an executor this many tasks.
    seed
        One seed gives the same set for any ``threads`` and any ``executor``.
    threads
        By default all cores, or OMP_NUM_THREADS.
    executor
        A ``concurrent.futures.Executor`` that gets one task a chain, in place of threads.
    progress
        True or False for a progress bar, or a function of (done, total). By default a run of
        over a second shows one in a terminal or a notebook.

    Returns
    -------
    UncertaintySet
        Exactly ``n`` models. A `SamplingWarning` says if their distances miss the law.

    References
    ----------
    Srinivasan and Takeishi, "An MCMC Method for Uncertainty Set Generation via Operator-Theoretic
    Metrics".

    Examples
    --------
    >>> models = ks.sample([[0.9, 0.3], [-0.3, 0.9]], 100, radius=0.2, seed=0)
    >>> models.operators.shape, bool(models.distances.max() <= 0.2)
    ((100, 2, 2), True)
    >>> model = ks.edmd(ks.systems.VanDerPol().simulate([0.5, 0], 400), ks.Polynomial(3))
    >>> round(float(np.median(ks.sample(model, 20, mismatch=0.1, seed=0).mismatch)), 2)
    0.1
    """
    model = as_model(nominal)
    sampler = Sampler(n, distance, radius, method, chains, seed, threads, executor, progress)
    size = None if mismatch is None else _median_mismatch(model, mismatch, distance, sampler)
    models = draw_set(model, sampler, kernel, constraints, free, size=size)
    warn_of(models.diagnostics)
    return models


def _median_mismatch(
    model: KoopmanModel, wanted: Any, distance: Any, sampler: Sampler
) -> MedianMismatch:
    wanted = check.number(wanted, "mismatch", "[1e-6, 10]")
    if distance is not DEFAULT_LAW:
        raise ValueError("mismatch and distance both give the set's size; drop one of them")
    if isinstance(sampler.method, PlainHMC):
        raise ValueError(
            "PlainHMC's distances follow no law, so it cannot hold a mismatch; "
            "use CalibratedHMC or Rays"
        )
    if Regressors.of(model) is None:
        raise ValueError(
            "mismatch is measured on the data that a model was fitted to, and this one has none; "
            "fit it with ks.edmd or ks.fit, or give distance instead"
        )
    if (measure := mismatch_from(model)) is None:
        raise ValueError(
            "mismatch is a share of the spread of the model's one-step change, which is the same "
            "all over its data; fit a log in which the plant moves, or give distance instead"
        )
    return MedianMismatch(wanted, measure)


def draw_set(
    model: KoopmanModel,
    sampler: Sampler,
    kernel: Any = None,
    constraints: Any = (),
    free: ArrayLike | None = None,
    mass: Spec | None = None,
    size: MedianMismatch | None = None,
) -> UncertaintySet:
    """`sample` without its warnings. A ``mass`` on [[K, B], [0, 1]] replaces the kernel's own."""
    constraints, point = as_constraints(constraints), augmented(model)
    sampler.reserve(point.size)
    first = _operator_kernel(kernel, model).resolve(point)
    mask = free_entries(free, model)
    if isinstance(sampler.method, PlainHMC):
        mass = mass_matrices.entrywise(mask)
    elif (shape := sampler.method.shape) == "proportional" or (shape == "auto" and size):
        mask = forecast_rows(model, mask)
        mass = proportional_mass(model, mask)
    bounds = [bound for c in constraints if (bound := c.core(model.operator, mask))]

    # At a distance near 1 the kernel tells no draws apart, and a shorter horizon takes its place.
    for chosen in chain([first], shorter_kernels(model, first) if kernel is None else ()):
        core = measurable(chosen, point, np.flatnonzero(mask.any(axis=1)))
        factor = mass or mass_matrices.stretched(core, mask, shape, sampler.threads)
        space = SampleSpace(core, factor, bounds, int(mask.sum()))
        if not size or (distance := size.pilot_distance(sampler, space)) < _SATURATED:
            break

    draws, diagnostics = size.run(sampler, space, distance) if size else sampler.run(space)
    origin = KernelOrigin(
        kernel=chosen,
        free=mask[: len(model.operator)],
        seed=sampler.seed,
        settings=sampler.settings(constraints) | ({"mismatch": size.wanted} if size else {}),
        run=diagnostics,
        redrawable=mass is None and not constraints,
    )
    plants = draws.points.reshape(-1, *point.shape)
    return make_set(model, plants, origin, distances=draws.distances, chain=draws.chain)


def _operator_kernel(kernel: Any, model: KoopmanModel) -> Kernel:
    if kernel is None:
        return default_kernel(model)
    if not isinstance(kernel, OperatorKernel):
        raise TypeError(f"kernel must be KoopmanKernel(...) or TraceKernel(), not {kernel!r}")
    if isinstance(kernel, KoopmanKernel) and model.input_matrix is not None:
        from scipy.linalg import block_diag

        d, inputs = model.input_matrix.shape  # weights given for K alone leave u as it is
        if kernel.initial is not None and len(kernel.initial) == d:
            kernel = replace(kernel, initial=block_diag(kernel.initial, np.eye(inputs)))
        if kernel.readout is not None and kernel.readout.shape[1] == d:
            kernel = replace(kernel, readout=block_diag(kernel.readout, np.eye(inputs)))
    return kernel


def free_entries(free: ArrayLike | None, model: KoopmanModel) -> np.ndarray:
    """The mask on [[K, B], [0, 1]], without the fixed rows and the terms that a fit left out."""
    d, size = plant(model).shape
    given = np.ones((d, size), dtype=bool) if free is None else as_mask(free, [(d, d), (d, size)])
    mask = np.pad(given, ((0, size - d), (0, size - given.shape[1])))
    if model.statistics:
        mask[:d][model.statistics.fixed_rows] = False
        if model.statistics.terms is not None:
            mask &= model.statistics.terms
    if not mask.any():
        raise ValueError(
            "free marks only rows that are true by construction, or terms that the model leaves "
            "out; free another entry"
        )
    return mask
