"""A set for the next unit of a family."""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._sampling import Beta, Constraint, Rays, SamplingWarning, SpectralRadius
from ..._sampling.constraints import as_constraints
from ..kernel import augmented, default_kernel, sample
from ..origins import FamilyOrigin
from ..uncertainty_set import UncertaintySet, make_set
from .sizing import choose_size
from .span import Span
from .units import as_family, centre, with_common_filter

_HORIZONS = (5, 20, 80)
_PILOTS, _PILOT_SPREAD = 99, 1000.0  # b of their Beta(1, b), at which forecasts are linear in them
_SPREADS = (3.0, 1e6)
_REDRAWS, _HALVINGS = 12, 40


def sample_family(
    models: Iterable[Any],
    n: int = 1000,
    *,
    seed: int | None = None,
    constraints: Iterable[SpectralRadius | Constraint] | SpectralRadius | Constraint = (),
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], object] | None = None,
) -> UncertaintySet:
    """Draw ``n`` plausible models of the next unit, day or operating point, from the fits so far.

    A draw is θ = mean + s √((1 + 1/N) / (N − 1)) Σ gᵢ (θᵢ − mean) + δ, with gᵢ standard normal. The
    sum moves in the directions in which the N fits differ. δ is a draw from a kernel ball, sized
    by the part of a unit's forecasts that the other units cannot express. s is chosen so that 90%
    bands from the other units cover 90% of the forecasts of each unit that is left out.

    Parameters
    ----------
    models
        Two or more fits with the same observables, as `KoopmanModel.refit` gives them. Linear
        state-space models may be separate fits, of any orders, and are brought to one basis.
    n
        How many models. They are independent.
    constraints
        Which the mean model must satisfy, and every draw does.
    seed, threads, executor, progress
        As for `sample`.

    Returns
    -------
    UncertaintySet
        About the mean model. Its bands hold the next unit's forecasts, without noise.

    Examples
    --------
    >>> units = [ks.KoopmanModel([[a, 0.2], [-0.2, a]], [0, 1]) for a in (0.8, 0.85, 0.9)]
    >>> models = ks.sample_family(units, 100, seed=0)
    >>> len(models), models.nominal[0, 0].round(2).item()
    (100, 0.85)
    """
    family, n, seed = as_family(models), check.integer(n, "n"), check.seed(seed)
    units = family.units
    limits = as_constraints(constraints)
    points = np.array([augmented(unit) for unit in units])
    check.fits_in_memory(5 * n * points[0].size, f"{n:,} samples", "lower n")
    span = Span.of(points, centre(units, points.mean(axis=0)))
    middle = span.centre()
    model, size = centre(units, middle), len(units[0].operator)
    if model.order:
        model = with_common_filter(model, units)
    kernel = default_kernel(model, _HORIZONS)

    def ball(count: int, spread: float, **options: Any) -> tuple[UncertaintySet, np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplingWarning)  # the sum follows no law of distance
            law = Beta(1, spread)
            drawn = sample(model, count, kernel=kernel, distance=law, threads=threads, **options)
        changes = np.zeros((count, *middle.shape))
        changes[:, :size] = drawn.plants - middle[:size]
        return drawn, changes

    pilots, changes = ball(_PILOTS, _PILOT_SPREAD, method=Rays(), seed=0, progress=False)
    free = ~span.fixed
    free[:size] |= pilots.free
    bounds = [c.core(model.operator, free) for c in limits]
    chosen = choose_size(model, family, span, points, changes)
    spread = float(np.clip(_PILOT_SPREAD / max(chosen.ball, 1e-300), *_SPREADS))
    options = {"seed": seed, "executor": executor, "progress": progress}
    drawn, changes = ball(n, spread, method=Rays(stratified=False), **options)

    random = np.random.default_rng(seed)
    draws = span.draw(n, chosen.span, random) + changes
    cores = [bound.build() for bound in bounds if bound]
    outside = _outside(cores, draws, np.arange(n))
    for attempt in range(_REDRAWS + _HALVINGS):
        if not len(outside):
            break
        if attempt < _REDRAWS:
            draws[outside] = span.draw(len(outside), chosen.span, random)
            draws[outside] += changes[outside] * (-1) ** (attempt + 1)
        else:  # a narrow region is seldom hit, so the rest move towards the mean
            draws[outside] = middle + (draws[outside] - middle) / 2
        outside = _outside(cores, draws, outside)
    draws[outside] = middle

    found = {"units": len(units), "span_factor": chosen.span, "unseen_share": chosen.unseen}
    settings = {**drawn.settings, "constraints": list(map(repr, limits)), "family": found}
    origin = FamilyOrigin(
        kernel=drawn.kernel, free=free[:size], seed=seed, settings=settings, units=len(units)
    )
    return make_set(model, draws, origin, threads=threads)


def _outside(constraints: list[Any], draws: np.ndarray, which: np.ndarray) -> np.ndarray:
    admitted = np.ones(len(which), dtype=bool)
    for constraint in constraints:
        admitted &= constraint.admits(draws[which].reshape(len(which), -1))
    return which[~admitted]
