"""A set for the next unit of a family."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._base.arrays import evenly
from ..._data.runs import Run
from ..._models.linearisation import about_the_mean
from ..._models.model import KoopmanModel
from ..._models.rollout import rollout
from ..._models.starts import Starts, every_start
from ..._sampling import Beta, Constraint, Rays, SpectralRadius
from ..._sampling.chains import Sampler
from ..._sampling.constraints import as_constraints
from ..kernel import draw_set
from ..moments import augmented, with_plant
from ..origins import FamilyOrigin
from ..uncertainty_set import UncertaintySet, make_set
from ..weighting import default_kernel
from .alignment import with_common_filter
from .units import Family, Span, as_family, pooled

_HORIZONS = (5, 20, 80)
_PILOTS, _PILOT_SPREAD = 99, 1000.0  # b of their Beta(1, b), at which forecasts are linear in them
_SPREADS = (3.0, 1e6)  # the range of that b
_REDRAWS, _HALVINGS = 12, 40  # of a draw that breaks a constraint
_FOLDS = 10  # units that are left out in turn
_TRIALS, _STEPS = 12, 30  # of the forecasts that each is tried on
_LEVEL, _NORMAL_QUANTILE = 0.9, 1.645
_FACTORS = (1.0, 4.0)  # on the units' own spread: the range that is searched
_BISECTIONS = 5
_ROUNDING = 1e-12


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
    units, limits = family.units, as_constraints(constraints)
    points, size = np.array([augmented(unit) for unit in units]), len(units[0].operator)
    check.fits_in_memory(5 * n * points[0].size, f"{n:,} samples", "lower n")
    span = Span.of(points, model := pooled(units))
    middle = span.centre()
    model = with_plant(model, middle[:size])
    if model.order:
        model = with_common_filter(model, units)
    kernel = default_kernel(model, _HORIZONS)

    def ball(count: int, spread: float, **options: Any) -> tuple[UncertaintySet, np.ndarray]:
        drawn = draw_set(model, Sampler(count, Beta(1, spread), threads=threads, **options), kernel)
        changes = np.zeros((count, *middle.shape))
        changes[:, :size] = drawn.plants - middle[:size]
        return drawn, changes

    pilots, changes = ball(_PILOTS, _PILOT_SPREAD, method=Rays(), seed=0, progress=False)
    free = ~span.fixed
    free[:size] |= pilots.free
    bounds = [bound.build() for c in limits if (bound := c.core(model.operator, free))]
    factor, ball_factor, unseen = _size(model, family, span, points, changes)
    spread = float(np.clip(_PILOT_SPREAD / max(factor * ball_factor, 1e-300), *_SPREADS))
    drawn, changes = ball(
        n, spread, method=Rays(stratified=False), seed=seed, executor=executor, progress=progress
    )

    random, draws, outside = np.random.default_rng(seed), np.empty_like(changes), np.arange(n)
    for attempt in range(1 + _REDRAWS + _HALVINGS):
        if attempt <= _REDRAWS:
            draws[outside] = (
                span.draw(len(outside), factor, random) + changes[outside] * (-1) ** attempt
            )
        else:  # a narrow region is seldom hit, so the rest move towards the mean
            draws[outside] = (middle + draws[outside]) / 2
        broken = np.zeros(len(outside), dtype=bool)
        for bound in bounds:
            broken |= np.logical_not(bound.admits(draws[outside].reshape(len(outside), -1)))
        if not len(outside := outside[broken]):
            break
    draws[outside] = middle

    found = {"units": len(units), "span_factor": factor, "unseen_share": unseen}
    settings = drawn.settings | {"constraints": list(map(repr, limits)), "family": found}
    origin = FamilyOrigin(
        kernel=drawn.kernel, free=free[:size], seed=seed, settings=settings, units=len(units)
    )
    return make_set(model, draws, origin, threads=threads)


def _size(
    model: KoopmanModel, family: Family, span: Span, points: np.ndarray, ball: np.ndarray
) -> tuple[float, float, float]:
    """s, the factor on the pilot ``ball`` at s = 1, and the share of variance outside the span.

    They come from how well the other units, which are ``points``, forecast each that is left out.
    A hidden state is estimated by one filter for all, which errs on a unit that is not the mean.
    So there each unit is tried on histories of its own, against the forecasts of its own fit.
    """
    size = len(model.operator)
    folds = evenly(len(points), _FOLDS)
    trials = {}  # by unit: the model whose filter reads the starts, those, and what should follow
    for unit in folds if model.order else ():
        if logged := _logged_trials(model, family.fits[unit], family.logs[unit]):
            trials[unit] = with_plant(model, span.without(unit).centre()[:size]), *logged
    starts = next(iter(trials.values()))[1] if trials else _typical_starts(model)

    def forecasts(stack: np.ndarray, mean: KoopmanModel, starts: Starts) -> np.ndarray:
        return rollout(mean, starts, *np.dsplit(stack[:, :size], [size]))[:, :, 1:]

    truth = forecasts(points, model, starts)
    sound = np.isfinite(truth).all(axis=(0, 3))[..., None]  # the steps before any unit diverges
    truth = np.where(sound, truth, 0)
    spread = np.sqrt(truth.var(axis=0, ddof=1).sum(axis=0) / sound.sum(axis=0).clip(1))
    counted = sound & (spread > _ROUNDING * np.abs(truth).max(axis=(0, 1)))
    if not counted.any():
        raise ValueError(
            "the models give the same forecasts, or diverge at once, so they show no spread; "
            "for a set about one model, use sample"
        )
    spread = np.broadcast_to(spread, counted.shape)[counted]
    unseen = float(np.mean([_unexplained(truth[:, counted] / spread, unit) for unit in folds]))
    lower, upper = _band(forecasts(span.centre() + ball, model, starts))[:, counted]
    widths = np.minimum(upper - lower, 1e100 * spread) / spread
    pilot = np.sqrt(np.mean(widths**2)) / (2 * _NORMAL_QUANTILE)
    ball_factor = np.sqrt(unseen) / pilot if pilot > 0 else 0.0

    scored = counted.any(axis=(0, 1)) if trials else counted
    trials = trials or {unit: (model, starts, truth[unit]) for unit in folds}
    low, high = _FACTORS
    for _ in range(_BISECTIONS):
        factor, covered = np.sqrt(low * high), []
        for unit, (mean, where, wanted) in trials.items():
            others = span.without(unit).draw(len(ball), factor, np.random.default_rng(unit))
            lower, upper = _band(forecasts(others + factor * ball_factor * ball, mean, where))
            covered.append(((lower <= wanted) & (wanted <= upper))[..., scored].mean())
        low, high = (factor, high) if np.mean(covered) < _LEVEL else (low, factor)
    return float(np.sqrt(low * high)), ball_factor, unseen


def _band(runs: np.ndarray) -> np.ndarray:
    tails = [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2]
    return np.quantile(np.nan_to_num(runs, nan=1e300), tails, axis=0, method="weibull")


def _typical_starts(model: KoopmanModel) -> Starts:
    """Forecasts like the data: from rest at a typical state, under held or changing inputs."""
    lifting, random = model.lifting, np.random.default_rng(0)
    mean, root = about_the_mean(model)
    rows = model.input_delays + _STEPS + model.feedthrough
    draws = mean + random.standard_normal((_TRIALS, rows, len(root))) @ root.T
    states = lifting.read(draws[:, :1, : lifting.size])
    inputs = draws[:, :, lifting.size :]
    if lifting.forcing:
        inputs = random.standard_normal((_TRIALS, rows, model.n_inputs))
    inputs[::2] = inputs[::2, :1]
    return Starts(states.repeat(model.delays + 1, axis=1), inputs, _STEPS)


def _logged_trials(
    model: KoopmanModel, fit: KoopmanModel, runs: list[Run]
) -> tuple[Starts, np.ndarray] | None:
    """Starts from a unit's own log, and its own ``fit``'s forecasts from them, if there are any."""
    run = max(runs, key=lambda run: len(run.states))
    steps = min(_STEPS, (len(run.states) - model.lifting.history) // 2)
    ours, its = (every_start(m.lifting, run, max(steps, 1)) for m in (model, fit))
    if not (count := min(len(ours), len(its))):
        return None
    from_the_end = -1 - np.unique(np.linspace(0, count - 1, _TRIALS).astype(int))
    return ours[from_the_end], rollout(fit, its[from_the_end])[0, :, 1:]


def _unexplained(forecasts: np.ndarray, unit: int) -> float:
    """The mean square of one unit's forecasts that no combination of the others' gives."""
    others = np.delete(forecasts, unit, axis=0)
    offset, directions = forecasts[unit] - others.mean(axis=0), (others - others.mean(axis=0)).T
    return float(np.mean((offset - directions @ np.linalg.lstsq(directions, offset, 1e-8)[0]) ** 2))
