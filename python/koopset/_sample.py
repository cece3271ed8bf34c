"""From a nominal operator or trajectory to a set of nearby ones."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._kernels import Kernel, KoopmanKernel, TraceKernel, TrajectoryKernel
from ._models.adapters import as_model
from ._models.model import KoopmanModel
from ._models.observables import channel_spread
from ._sampling import shapes
from ._sampling.chains import Sampler
from ._sampling.constraints import Constraint, SpectralRadius, as_constraints
from ._sampling.diagnostics import Diagnostics
from ._sampling.laws import Beta
from ._sampling.methods import CalibratedHMC, PlainHMC
from ._sets.uncertainty_set import UncertaintySet

_DEFAULT_LAW = Beta(1, 5)


def sample(
    nominal: Any,
    n: int = 1000,
    *,
    kernel: Kernel | None = None,
    distance: Any = _DEFAULT_LAW,
    radius: float | None = None,
    constraints: Iterable[SpectralRadius | Constraint] | SpectralRadius | Constraint = (),
    free: ArrayLike | None = None,
    method: CalibratedHMC | PlainHMC | None = None,
    chains: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], object] | None = None,
) -> UncertaintySet:
    """Draw ``n`` models that behave like the nominal. Any leading slice is itself a fair sample.

    Parameters
    ----------
    nominal
        A square matrix of size up to 1024, a `KoopmanModel`, or anything that `as_model` takes.
    kernel
        By default `KoopmanKernel`, weighted by the data if the model was fitted by `edmd`.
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
        `CalibratedHMC`, the default, or `PlainHMC`.
    chains
        By default one for every 25 draws, between 32 and 256. Up to 64 draws get a chain each.
    seed
        One seed gives the same set for any ``threads`` and any ``executor``.
    threads
        By default all cores, or OMP_NUM_THREADS.
    executor
        A ``concurrent.futures.Executor`` that gets one task a chain, in place of threads.
    progress
        True or False for a progress bar, or a function of (done, total). By default a run of
        over a second shows one in a terminal or a notebook.
    """
    model = as_model(nominal)
    sampler = Sampler(n, distance, radius, method, chains, seed, threads, executor, progress)
    constraints = as_constraints(constraints)
    size, point = len(model.operator), _augmented(model)
    sampler.reserve(point.size)
    kernel = _operator_kernel(kernel, model, len(point))._resolved(point)
    mask = _free_entries(free, model, len(point))
    walls = [wall for c in constraints if (wall := c._wall(model.operator, mask))]
    recipe = _measurable(kernel, point)
    if isinstance(sampler.method, PlainHMC):
        shape = shapes.entrywise(mask)
    else:
        shape = shapes.stretched(recipe, mask, sampler.method.shape, sampler.threads)

    draws = sampler.run(recipe, shape, walls, int(mask.sum()))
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


def _augmented(model: KoopmanModel) -> np.ndarray:
    """[[K, B], [0, 1]], whose iterates hold the response to a step in the input."""
    if model.input_matrix is None:
        return model.operator
    top = np.hstack([model.operator, model.input_matrix])
    return np.vstack([top, np.eye(top.shape[1])[len(top) :]])


def _operator_kernel(kernel: Any, model: KoopmanModel, size: int) -> Kernel:
    if kernel is None:
        return model.weighted_kernel(min(2, size)) if model._fit else KoopmanKernel(min(2, size))
    if not isinstance(kernel, KoopmanKernel | TraceKernel):
        raise TypeError(f"kernel must be KoopmanKernel(...) or TraceKernel(), not {kernel!r}")
    inputs = size - len(model.operator)
    if isinstance(kernel, KoopmanKernel) and inputs:  # weights given for K alone leave u as it is
        from scipy.linalg import block_diag

        if kernel.initial is not None and len(kernel.initial) + inputs == size:
            kernel = replace(kernel, initial=block_diag(kernel.initial, np.eye(inputs)))
        if kernel.readout is not None and kernel.readout.shape[1] + inputs == size:
            kernel = replace(kernel, readout=block_diag(kernel.readout, np.eye(inputs)))
    return kernel


def _mask(free: ArrayLike, allowed: list[tuple[int, ...]]) -> np.ndarray:
    mask = check.real_array(free, "free")
    if mask.shape not in allowed or not np.isin(mask, (0, 1)).all():
        found = f"shape {mask.shape}" if mask.shape not in allowed else "other values"
        wanted = " or ".join(map(str, dict.fromkeys(allowed)))
        raise ValueError(f"free must be a boolean mask of shape {wanted}, but it has {found}")
    if not mask.any():
        raise ValueError("free is False everywhere, so nothing may move; free at least one entry")
    return mask.astype(bool)


def _free_entries(free: ArrayLike | None, model: KoopmanModel, size: int) -> np.ndarray:
    d = len(model.operator)
    given = np.ones((d, size), dtype=bool) if free is None else _mask(free, [(d, d), (d, size)])
    mask = np.pad(given, ((0, size - d), (0, size - given.shape[1])))
    if model._fit:
        mask[:d][model._fit.fixed_rows] = False
    if not mask.any():
        raise ValueError("free marks only rows that are true by construction; free another row")
    return mask


def _measurable(kernel: Kernel, nominal: np.ndarray) -> Any:
    """The kernel's recipe, once it is clear that the nominal has a direction to compare with."""
    recipe = kernel._recipe(nominal)
    if np.isnan(recipe.build().distances(nominal.reshape(1, -1), 1)[0]):
        raise ValueError(f"the kernel cannot be evaluated at the nominal: {kernel._why()}")
    return recipe


@dataclass(frozen=True, eq=False, repr=False)
class TrajectorySet:
    """What `sample_trajectories` returns.

    Attributes
    ----------
    trajectories
        (n, *x0.shape).
    distances, chain, nominal, kernel, diagnostics, seed
        As in `UncertaintySet`.
    """

    trajectories: np.ndarray
    distances: np.ndarray
    chain: np.ndarray
    nominal: np.ndarray
    kernel: Kernel
    diagnostics: Diagnostics
    seed: int

    def __len__(self) -> int:
        return len(self.trajectories)

    def __repr__(self) -> str:
        return f"TrajectorySet({len(self)} trajectories of shape {self.nominal.shape})"


def sample_trajectories(
    x0: ArrayLike,
    n: int = 1000,
    *,
    kernel: TrajectoryKernel | None = None,
    distance: Any = _DEFAULT_LAW,
    radius: float | None = None,
    constraints: Iterable[Constraint] | Constraint = (),
    free: ArrayLike | None = None,
    method: CalibratedHMC | PlainHMC | None = None,
    chains: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], object] | None = None,
) -> TrajectorySet:
    """Draw ``n`` trajectories near ``x0``, which is (T, states) or a bundle (N, T, states).

    The arguments are those of `sample`, with ``free`` shaped like ``x0``. Perturbations are smooth
    over a sixteenth of the run, and in proportion to each state's spread.
    """
    if kernel is not None and not isinstance(kernel, TrajectoryKernel):
        raise TypeError(f"kernel must be TrajectoryKernel(...), not {kernel!r}")
    nominal = TrajectoryKernel()._nominal(x0).copy()
    if nominal.ndim > 1 and nominal.shape[-1] > max(4 * nominal.shape[-2], 20):
        raise ValueError(f"x0 has shape {nominal.shape} and looks transposed; time runs along rows")
    sampler = Sampler(n, distance, radius, method, chains, seed, threads, executor, progress)
    sampler.reserve(nominal.size)
    kernel = (kernel or TrajectoryKernel(min(2, len(nominal))))._resolved(nominal)
    mask = np.ones(nominal.shape, dtype=bool) if free is None else _mask(free, [nominal.shape])
    walls = []
    for constraint in as_constraints(constraints):
        if not isinstance(constraint, Constraint):
            raise TypeError("a trajectory has no spectral radius; use Constraint")
        walls.append(constraint._wall(nominal, mask))

    bundle = mask if mask.ndim == 3 else mask.reshape(1, len(mask), -1)
    shape = shapes.smooth(bundle, channel_spread(nominal.reshape(-1, bundle.shape[2])))
    draws = sampler.run(_measurable(kernel, nominal), shape, walls, int(mask.sum()))
    trajectories = draws.points.reshape(-1, *nominal.shape)
    return TrajectorySet(
        trajectories, draws.distances, draws.chain, nominal, kernel, draws.diagnostics, sampler.seed
    )
