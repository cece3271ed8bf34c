"""What every design does with its models: some to design on, others to judge by, then a review."""

from typing import Any, TypeVar

import numpy as np

from ..._base import checks as check
from ..._models.dynamics import plant
from ..._models.model import KoopmanModel
from ..._sampling import Rays
from ..._sampling.chains import Sampler
from ..._sets.coordinates import coordinate_difference
from ..._sets.drift.draw import SPREAD, drift_set
from ..._sets.drift.moving import MovingPart
from ..._sets.kernel import draw_set
from ..._sets.moments import augmented
from ..._sets.origins import KernelOrigin
from ..._sets.uncertainty_set import UncertaintySet
from .._controller.linear import LinearController, Performance
from .._review.verdict import ReviewWarning, review
from .._scenarios import Models, as_scenarios

_SCENARIOS, _FEWER, _WIDE = 300, 100, 32  # fewer for so many states, as time grows like their cube
_FRESH, _FRESH_HIDDEN = 500, 200  # the latter for a hidden state, whose draws take longer
_LARGE = 400  # a set of this many models can spare a quarter to judge the design
_WORK = 10**8  # in scenarios × states³, from which a design takes minutes
_POOR = 0.5  # of the models that stay stable, below which a design warns
_LEAST_DISTANCES = 10  # that show a law

Designed = TypeVar("Designed", bound=LinearController)


def nominal_of(models: Models) -> KoopmanModel:
    """A list has no nominal, so its most central member stands in."""
    pool = as_scenarios(models)
    if (fit := pool.model.statistics) and fit.selection and fit.selection.suspects_feedback:
        check.notify(
            "the model has feedthrough, and its log seems to be under feedback, so it may have "
            "learnt the controller and not the plant; fit it with feedthrough=False"
        )
    if isinstance(models, KoopmanModel | UncertaintySet):
        return pool.model
    gaps = np.abs(pool.plants - pool.plants.mean(axis=0))
    oddness = (gaps / gaps.max(axis=0).clip(1e-300)).sum(axis=(1, 2))
    return models[int(oddness.round(6).argmin())]


class DesignSets:
    """From a design's arguments. ``size`` is the number of states that it works with.

    ``plants`` is the stack of [K B] to design on. ``judges`` is the nominal and those to score on.
    """

    def __init__(
        self,
        models: Any,
        model: KoopmanModel,
        size: int,
        seed: int,
        threads: int,
        spread: Any = None,
        scenarios: Any = None,
        validation: Any = None,
    ) -> None:
        count = None if scenarios is None else check.integer(scenarios, "scenarios", 1, 10**6)
        if not (spare := validation is None):
            _check_validation(validation, model)
        if models is model:
            spread = SPREAD if spread is None else check.number(spread, "spread", "[0, 1]")
            count = count or (_SCENARIOS if size < _WIDE else _FEWER)
            total = count + spare * (_FRESH_HIDDEN if model.order else _FRESH)
            drawn = drift_set(MovingPart(model), total, spread, seed, threads, fitted=spread > 0)
            models, fresh = drawn[:count], drawn[count:]
        elif spread is not None:
            raise ValueError(
                "spread sizes the set about one model, but models is a set; leave it out"
            )
        else:
            models, fresh = _split(models, count, spare, size)
            if fresh is None and spare and isinstance(models, UncertaintySet):
                fresh = _redrawn(models, seed, threads)
        if len(models) * size**3 > _WORK:
            check.notify(
                f"a design on {len(models)} models of size {size} can take minutes, and a smaller "
                "model often gives a better controller; fit one with order= or max_delays="
            )
        validation = fresh if spare else validation
        self._fields = {"model": model, "models": models, "validation": validation, "seed": seed}
        self.plants = as_scenarios(models).plants
        self.judges = np.vstack([plant(model)[None], as_scenarios(validation or models).plants])

    def scored(self, *costs: np.ndarray) -> dict[str, Any]:
        """A controller's fields, from its costs on the ``judges`` and the nominal design's."""
        fresh = self._fields["validation"] or ()
        draws = len(set(fresh.chain) if isinstance(fresh, UncertaintySet) else fresh)
        robust, nominal = (Performance.of(each[1:], each[0], draws) for each in costs)
        return self._fields | {"robust": robust, "nominal": nominal}


def reviewed(controller: Designed) -> Designed:
    if (share := controller.robust.share) < _POOR:
        check.notify(
            f"the controller stabilises only {share:.0%} of the models; they differ too much "
            "for one controller. Lower spread, add a sensor, or fit a smaller model with "
            'order="auto" and linear=True'
        )
    result = review(controller)
    controller.verdict, reasons = result.verdict, "; and ".join(result.reasons)
    if reasons:
        check.notify(f"the controller fails its review, so do not run it: {reasons}", ReviewWarning)
    return controller


def _split(models: Any, count: int | None, spare: bool, size: int) -> tuple[Any, Any]:
    """The models to design on, and those of other chains that are left to judge it."""
    total = len(models)
    if count is not None and count > total:
        raise ValueError(f"scenarios is {count}, but models holds only {total}; ask for fewer")
    if count is None:
        affordable = min(total - total // 4, max(_WORK // size**3, _FEWER))
        count = affordable if spare and total >= _LARGE else total
    if not isinstance(models, UncertaintySet):
        return list(models[:count]), list(models[count:]) or None
    # Draws of one chain resemble each other, so whole chains are kept back.
    chains = list(dict.fromkeys(models.chain))
    first = np.isin(models.chain, chains[: -(-count * len(chains) // total)])
    used = np.sort(np.argsort(~first, kind="stable")[:count])
    rest = ~np.isin(models.chain, models.chain[used])
    return models[used], models[rest] if rest.any() else None


def _check_validation(validation: Any, model: KoopmanModel) -> None:
    if not isinstance(validation, UncertaintySet | list | tuple) or not len(validation):
        raise TypeError(f"validation must be a set or a list of models, not {validation!r}")
    if difference := coordinate_difference(model, as_scenarios(validation).model):
        raise ValueError(
            f"validation holds models that differ from the nominal in {difference}; "
            "fit them with model.refit"
        )


def _redrawn(models: UncertaintySet, seed: int, threads: int) -> UncertaintySet | None:
    """Fresh rays at the distances of a set from `sample`. None for a set of any other kind."""
    from scipy.stats import rv_histogram

    origin, edges = models.origin, np.unique(models.distances)
    redrawable = isinstance(origin, KernelOrigin) and origin.redrawable
    if not redrawable or len(edges) < _LEAST_DISTANCES:
        return None
    first = models.kernel.distance(augmented(models[0]), augmented(models.model))
    if not np.isclose(first, models.distances[0], rtol=1e-4):
        return None  # its matrices are no longer the ones that were drawn
    law = rv_histogram(np.histogram(models.distances, edges), density=False).freeze()
    other = int(np.random.default_rng([seed, models.seed]).integers(2**63))
    sampler = Sampler(_FRESH, law, method=Rays(stratified=False), seed=other, threads=threads)
    return draw_set(models.model, sampler, models.kernel, free=models.free)
