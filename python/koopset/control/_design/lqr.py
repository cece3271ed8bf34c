"""One linear feedback for a whole set of models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._models.model import KoopmanModel
from ..._sets.uncertainty_set import UncertaintySet
from .._analysis import Models
from .._controller.feedback import Feedback, Score
from .._cost import Cost
from .._scenarios import Scenarios, as_scenarios
from .regulator import Regulator
from .state_feedback import StateFeedback
from .variations import SPREAD, design_set, redrawn

_SCENARIOS, _FEWER, _WIDE = 300, 100, 32  # fewer for so many observables, as time grows like d³
_FRESH = 500
_LARGE = 400  # a set of this many models can spare a quarter to judge the design
_WORK = 10**8  # in scenarios × d³, from which a design takes minutes
_POOR = 0.5


def robust_lqr(
    models: Models,
    cost: Cost,
    *,
    initial: ArrayLike | None = None,
    integral: bool | float = False,
    spread: float | None = None,
    scenarios: int | None = None,
    validation: UncertaintySet | Sequence[KoopmanModel] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Feedback:
    """Find one gain, u = −gain z, that keeps a set of models stable at a low cost.

    It minimises the mean over the models of J / (J + c), where J = E Σ_t |x_t|²_state +
    |u_t|²_input over an infinite horizon, and c is twenty times a typical J. An unstable model
    counts as 1. Where the models are all alike, the gain solves the Riccati equation.

    Parameters
    ----------
    models
        A set, or a list of models with the same observables. Given one `KoopmanModel`, it draws
        a set about it.
    cost
        A `Cost`. Its ``terminal`` plays no part, and a ``rate`` weight adds a gain on the previous
        input.
    initial
        The covariance of the start: a number, a diagonal or a matrix, on the states or on the
        observables. By default the fitted data's, and without data the variances that noise at the
        inputs gives the nominal loop.
    integral
        True adds integral action, which removes the steady error that a load or a mismatch leaves.
        A number is its time in steps: the error summed over that long counts as much as the error.
    spread
        For one model: the standard deviation of the relative error in each rate and coupling, by
        default 0.15. That suits physical parameters that are off by up to 20% to 40%.
    scenarios
        How many models to design on. By default 300 are drawn, or 100 from 32 observables up.
        All of a given set are used, unless it holds 400 or more. Then three quarters are, or fewer
        above 50 observables, and the rest judge the gain.
    validation
        Other models to judge the gain on. The printed bound takes them as independent draws.
    seed, threads
        As in `sample`. The result does not depend on ``threads``.

    Returns
    -------
    Feedback
        With ``gain``, of shape (inputs, d), and ``models``, the set that it was designed on.

    Raises
    ------
    ValueError
        If no gain can stabilise the nominal model. The message names the mode.

    Examples
    --------
    >>> model = ks.KoopmanModel([[1.0, 0.1], [0.1, 1.0]], [0.0, 0.1])
    >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(state=1, input=1), seed=0)
    >>> feedback.gain.shape, feedback.robust.share > 0.95
    ((1, 2), True)
    """
    pool, seed, threads = _as_pool(models), check.seed(seed), check.thread_count(threads)
    count = None if scenarios is None else check.integer(scenarios, "scenarios", 1, 10**6)
    if (fit := pool.model.statistics) and fit.selection and fit.selection.suspects_feedback:
        check.notify(
            "the model has feedthrough, and its log seems to be under feedback, so it may have "
            "learnt the controller and not the plant; fit it with feedthrough=False"
        )
    regulator = Regulator(pool, cost, integral)
    costs = _costs(regulator, initial, threads)
    fresh: Any = None
    if single := isinstance(models, KoopmanModel):
        size = SPREAD if spread is None else check.number(spread, "spread", "[0, 1]")
        count, extra = count or _default_count(regulator), _FRESH * (validation is None)
        drawn = design_set(regulator, count + extra, size, seed, threads)
        models, fresh = drawn[:count], drawn[count:]
    elif spread is not None:
        raise ValueError("spread sizes the set about one model, but models is a set; leave it out")
    else:
        models, fresh = _split(models, count, validation is None, len(regulator.plant))
        if fresh is None and validation is None and isinstance(models, UncertaintySet):
            other = int(np.random.default_rng([seed, models.seed]).integers(2**63))
            fresh = redrawn(models, _FRESH, other, threads)
    fresh = fresh if validation is None else _like(validation, pool.model)

    plants = _plants(regulator, models)
    if len(plants) * len(regulator.plant) ** 3 > _WORK:
        check.notify(
            f"a design on {len(plants)} models of size {len(regulator.plant)} can take minutes, "
            "and a smaller model often gives a better gain; fit one with max_delays="
        )
    gain = costs.robust_gain(plants)
    if single and np.isinf(costs.costs(regulator.whole_plant[None], gain)[0]):
        # Draws that lie far from the model can agree on a gain that loses the model itself.
        copies = np.tile(regulator.whole_plant, (1 + len(plants) // 4, 1, 1))
        gain = costs.robust_gain(np.concatenate([copies, plants]))
    judged = plants if fresh is None else _plants(regulator, fresh)
    robust, nominal = (
        Score.of(
            costs.costs(judged, g),
            costs.costs(regulator.whole_plant[None], g)[0],
            _independent(fresh),
        )
        for g in (gain, regulator.best.gain)
    )
    if robust.share < _POOR:
        check.notify(
            f"the gain stabilises only {robust.share:.0%} of the models; they differ too much for "
            "one gain. Lower spread, design on a calibrated set, or fit a smaller model with "
            "linear=True and max_delays="
        )
    elif single and np.isinf(robust.nominal_cost):
        check.notify("the gain leaves the model itself unstable; lower spread, or fit fewer delays")
    return Feedback(regulator, gain, cost, models, fresh, robust, nominal, seed)


def partial_gain(models: Models, cost: Cost, controlled: np.ndarray, seed: int = 0) -> np.ndarray:
    """The robust gain, (inputs, d), that moves only the inputs in the mask ``controlled``."""
    pool, threads = _as_pool(models), check.thread_count()
    model = replace(pool.model, input_matrix=pool.model.input_matrix * controlled)
    pool = Scenarios(model, pool.operators, pool.input_matrices * controlled)
    regulator = Regulator(pool, replace(cost, rate=0))
    if isinstance(models, KoopmanModel):
        pool = as_scenarios(design_set(regulator, _default_count(regulator), SPREAD, seed, threads))
    plants = regulator.extended(pool.operators, pool.input_matrices * controlled)
    gain = np.zeros((model.n_inputs, len(model.operator)))
    found = _costs(regulator, None, threads).robust_gain(plants)
    gain[:, regulator.moving] = found * controlled[:, None]
    return gain


def _default_count(regulator: Regulator) -> int:
    return _SCENARIOS if len(regulator.plant) < _WIDE else _FEWER


def _as_pool(models: Models) -> Scenarios:
    """The scenarios. A list has no nominal, so its most central member stands in."""
    pool = as_scenarios(models)
    if isinstance(models, KoopmanModel | UncertaintySet):
        return pool
    plants = np.concatenate([pool.operators, pool.input_matrices], axis=2)
    gaps = np.abs(plants - plants.mean(axis=0))
    oddness = (gaps / gaps.max(axis=0).clip(1e-300)).sum(axis=(1, 2))
    return replace(pool, model=models[int(oddness.round(6).argmin())])


def _costs(regulator: Regulator, initial: Any, threads: int) -> StateFeedback:
    plant, weight = regulator.whole_plant, regulator.whole_weight
    return StateFeedback(plant, regulator.best, weight, regulator.covariance(initial), threads)


def _plants(regulator: Regulator, models: Models) -> np.ndarray:
    pool = as_scenarios(models)
    return regulator.extended(pool.operators, pool.input_matrices)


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
    chains = np.array(list(dict.fromkeys(models.chain)))
    used = np.isin(models.chain, chains[: -(-count * len(chains) // total)])
    order = np.argsort(~used, kind="stable")
    used[order[:count]] = True
    rest = ~np.isin(models.chain, models.chain[used])
    return models[np.sort(order[:count])], models[rest] if rest.any() else None


def _like(validation: Any, model: KoopmanModel) -> Any:
    if not isinstance(validation, UncertaintySet | list | tuple) or not len(validation):
        raise TypeError(f"validation must be a set or a list of models, not {validation!r}")
    other = as_scenarios(validation).model
    if (len(other.operator), other.n_inputs) != (len(model.operator), model.n_inputs):
        raise ValueError(
            f"validation holds {other!r}, but models holds {model!r}; fit it with model.refit"
        )
    return validation


def _independent(fresh: Any) -> int:
    """How many independent draws the models are worth, counting a chain as one."""
    if isinstance(fresh, UncertaintySet):
        return len(np.unique(fresh.chain))
    return len(fresh or ())
