"""From a nominal operator to a set of nearby ones."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._adapters import as_model
from .._core import Spec
from .._kernels import Kernel, KoopmanKernel, OperatorKernel
from .._models.model import KoopmanModel
from .._sampling import mass_matrices
from .._sampling.arguments import as_mask, measurable
from .._sampling.chains import Sampler
from .._sampling.constraints import Constraint, SpectralRadius, as_constraints
from .._sampling.laws import DEFAULT_LAW
from .._sampling.methods import CalibratedHMC, PlainHMC, Rays
from .uncertainty_set import UncertaintySet
from .weighting import weighted_kernel


def sample(
    nominal: Any,
    n: int = 1000,
    *,
    kernel: Kernel | None = None,
    distance: Any = DEFAULT_LAW,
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
    """
    model = as_model(nominal)
    sampler = Sampler(n, distance, radius, method, chains, seed, threads, executor, progress)
    return draw_set(model, sampler, kernel=kernel, constraints=constraints, free=free)


def draw_set(
    model: KoopmanModel,
    sampler: Sampler,
    *,
    kernel: Any = None,
    constraints: Any = (),
    free: ArrayLike | None = None,
    mass: Spec | None = None,
) -> UncertaintySet:
    """`sample`, under a ``mass`` on [[K, B], [0, 1]] in place of the kernel's own."""
    constraints = as_constraints(constraints)
    size, point = len(model.operator), augmented(model)
    sampler.reserve(point.size)
    kernel = _operator_kernel(kernel, model, len(point)).resolve(point)
    mask = free_entries(free, model, len(point))
    bounds = [bound for c in constraints if (bound := c.core(model.operator, mask))]
    core = measurable(kernel, point, np.flatnonzero(mask.any(axis=1)))
    if isinstance(sampler.method, PlainHMC):
        mass = mass_matrices.entrywise(mask)
    elif mass is None:
        mass = mass_matrices.stretched(core, mask, sampler.method.shape, sampler.threads)

    draws = sampler.run(core, mass, bounds, int(mask.sum()))
    points = draws.points.reshape(-1, *point.shape)
    return UncertaintySet(
        operators=points[:, :size, :size],
        input_matrices=points[:, :size, size:] if len(point) > size else None,
        distances=draws.distances,
        chain=draws.chain,
        model=model,
        kernel=kernel,
        free=mask[:size],
        diagnostics=draws.diagnostics,
        seed=sampler.seed,
        settings=sampler.settings(constraints),
    )


def augmented(model: KoopmanModel) -> np.ndarray:
    """[[K, B], [0, 1]], whose iterates hold the response to a step in the input."""
    if model.input_matrix is None:
        return model.operator
    top = np.hstack([model.operator, model.input_matrix])
    return np.vstack([top, np.eye(top.shape[1])[len(top) :]])


def default_kernel(model: KoopmanModel, horizon: Any = 80) -> KoopmanKernel:
    """The kernel on [[K, B], [0, 1]] that `sample` takes if it is given none."""
    point = augmented(model)
    if model.statistics is None:
        return KoopmanKernel(min(2, len(point)), horizon)
    return weighted_kernel(model, point, horizon)


def _operator_kernel(kernel: Any, model: KoopmanModel, size: int) -> Kernel:
    if kernel is None:
        return default_kernel(model)
    if not isinstance(kernel, OperatorKernel):
        raise TypeError(f"kernel must be KoopmanKernel(...) or TraceKernel(), not {kernel!r}")
    inputs = size - len(model.operator)
    if isinstance(kernel, KoopmanKernel) and inputs:  # weights given for K alone leave u as it is
        from scipy.linalg import block_diag

        if kernel.initial is not None and len(kernel.initial) + inputs == size:
            kernel = replace(kernel, initial=block_diag(kernel.initial, np.eye(inputs)))
        if kernel.readout is not None and kernel.readout.shape[1] + inputs == size:
            kernel = replace(kernel, readout=block_diag(kernel.readout, np.eye(inputs)))
    return kernel


def free_entries(free: ArrayLike | None, model: KoopmanModel, size: int) -> np.ndarray:
    """The mask on [[K, B], [0, 1]], without the fixed rows and the terms that a fit left out."""
    d = len(model.operator)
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
