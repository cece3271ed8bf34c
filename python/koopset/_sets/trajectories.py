"""From a nominal trajectory to a set of nearby ones."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._kernels import Kernel, TrajectoryKernel
from .._models.observables import channel_spread
from .._sampling import mass_matrices
from .._sampling.chains import Sampler, SampleSpace, as_mask, measurable
from .._sampling.constraints import Constraint, as_constraints
from .._sampling.diagnostics import Diagnostics, warn_of
from .._sampling.laws import DEFAULT_LAW
from .._sampling.methods import CalibratedHMC, PlainHMC, Rays


@dataclass(frozen=True, eq=False, repr=False)
class TrajectorySet:
    """What `sample_trajectories` returns.

    Attributes
    ----------
    trajectories
        (n, *x0.shape).
    distances, chain, nominal, kernel, diagnostics, seed
        As in `UncertaintySet`.

    Examples
    --------
    >>> ks.sample_trajectories(np.sin(np.arange(60) / 5), 10, seed=0)
    TrajectorySet(10 trajectories of shape (60,))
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
    distance: Any = DEFAULT_LAW,
    radius: float | None = None,
    constraints: Iterable[Constraint] | Constraint = (),
    free: ArrayLike | None = None,
    method: CalibratedHMC | Rays | PlainHMC | None = None,
    chains: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], object] | None = None,
) -> TrajectorySet:
    """Draw ``n`` trajectories near a given one.

    Perturbations are smooth over a sixteenth of the run, and in proportion to each state's spread.

    Parameters
    ----------
    x0
        One run, (T, states), or a bundle of them, (N, T, states).
    kernel
        By default ``TrajectoryKernel()``.
    constraints
        `Constraint` objects, whose functions get a whole trajectory.
    free
        A boolean mask of the entries that may move, shaped like ``x0``.
    n, distance, radius, method, chains, seed, threads, executor, progress
        As in `sample`.

    Returns
    -------
    TrajectorySet

    References
    ----------
    Ishikawa, Fujii, Ikeda, Hashimoto and Kawahara (2018), "Metric on Nonlinear Dynamical Systems
    with Perron-Frobenius Operators".

    Examples
    --------
    >>> run = ks.systems.Duffing().simulate([1.5, 0.5], 50)
    >>> ks.sample_trajectories(run, 20, method=ks.Rays(), seed=0).trajectories.shape
    (20, 51, 2)
    """
    if kernel is not None and not isinstance(kernel, TrajectoryKernel):
        raise TypeError(f"kernel must be TrajectoryKernel(...), not {kernel!r}")
    nominal = TrajectoryKernel().as_nominal(x0).copy()
    if nominal.ndim > 1 and nominal.shape[-1] > max(4 * nominal.shape[-2], 20):
        raise ValueError(f"x0 has shape {nominal.shape} and looks transposed; time runs along rows")
    sampler = Sampler(n, distance, radius, method, chains, seed, threads, executor, progress)
    if getattr(method, "shape", None) == "proportional":
        raise ValueError("a trajectory has no coefficients to move in proportion; drop the shape")
    sampler.reserve(nominal.size)
    kernel = (kernel or TrajectoryKernel(min(2, len(nominal)))).resolve(nominal)
    mask = np.ones(nominal.shape, dtype=bool) if free is None else as_mask(free, [nominal.shape])
    bounds = []
    for constraint in as_constraints(constraints):
        if not isinstance(constraint, Constraint):
            raise TypeError("a trajectory has no spectral radius; use Constraint")
        bounds.append(constraint.core(nominal, mask))

    bundle = mask if mask.ndim == 3 else mask.reshape(1, len(mask), -1)
    mass = mass_matrices.smooth(bundle, channel_spread(nominal.reshape(-1, bundle.shape[2])))
    draws, diagnostics = sampler.run(
        SampleSpace(measurable(kernel, nominal), mass, bounds, int(mask.sum()))
    )
    warn_of(diagnostics)
    trajectories = draws.points.reshape(-1, *nominal.shape)
    return TrajectorySet(
        trajectories, draws.distances, draws.chain, nominal, kernel, diagnostics, sampler.seed
    )
