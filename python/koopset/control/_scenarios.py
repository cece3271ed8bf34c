"""The models that a controller answers for, and how many of them it takes."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._models.dynamics import plant, require_plain_inputs
from .._models.model import KoopmanModel
from .._sets.coordinates import require_shared_coordinates
from .._sets.uncertainty_set import UncertaintySet

Models = KoopmanModel | UncertaintySet | Sequence[KoopmanModel]
_MOST = 2**53  # scenarios, which is more than any arguments of `scenario_count` need


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A stack of [K B], in the coordinates of ``model``."""

    model: KoopmanModel
    plants: np.ndarray

    def __len__(self) -> int:
        return len(self.plants)


def as_scenarios(models: Any) -> Scenarios:
    """A set, a list of models whose first is the nominal, or one model as a set of one."""
    if isinstance(models, UncertaintySet):
        if not len(models):
            raise ValueError("models is an empty set; choose a larger radius or slice")
        model = as_scenarios(models.model).model
        for name in ("operators", "input_matrices"):
            check.real_array(getattr(models, name), f"models.{name}")
        return Scenarios(model, models.plants)
    members = list(models) if isinstance(models, list | tuple) and models else [models]
    for model in members:
        if not isinstance(model, KoopmanModel):
            raise TypeError(
                "models must be an UncertaintySet, a KoopmanModel or a list of them, not "
                f"{type(model).__name__}; wrap matrices as KoopmanModel(K, B), and convert other "
                "models with as_model"
            )
        if model.input_matrix is None:
            raise ValueError(
                "models has no inputs to control; fit the model with edmd(..., inputs=)"
            )
        require_plain_inputs(model, "models")
    require_shared_coordinates(members)
    return Scenarios(members[0], np.array([plant(model) for model in members]))


def leading(pool: Scenarios, count: Any, default: int) -> Scenarios:
    """The first ``count`` models, which are a fair sample of the set."""
    if isinstance(count, str):
        check.choice(count, "scenarios, if it is not a number,", ("all",))
        return pool
    n = min(default, len(pool)) if count is None else check.integer(count, "scenarios")
    if n > len(pool):
        raise ValueError(
            f"scenarios is {n}, but models holds only {len(pool)}; sample more, or ask for fewer"
        )
    return Scenarios(pool.model, pool.plants[:n])


def scenario_count(violation: float, confidence: float, variables: int) -> int:
    """How many scenarios make a plan hold for all but the share ``violation`` of the sampled law.

    This is Campi and Garatti's bound: the least n with
    Σ_{i < variables} C(n, i) violation^i (1 − violation)^(n − i) ≤ 1 − confidence.

    It assumes independent draws, which ``method=Rays(stratified=False)`` gives and chains do not.
    It speaks of one plan and of the law that the set was sampled from, not of the closed loop or
    of the real plant.

    Parameters
    ----------
    violation
        The probability that a fresh model breaks the plan's bounds or exceeds its worst cost.
    confidence
        The probability, over the draw of the scenarios, that this holds.
    variables
        The number of decision variables: horizon × inputs + 1 for a min-max plan without slack.

    Returns
    -------
    int

    References
    ----------
    Campi and Garatti, "The exact feasibility of randomized solutions of uncertain convex
    programs", SIAM Journal on Optimization 19, 2008.

    Examples
    --------
    >>> ks.control.scenario_count(violation=0.1, confidence=0.99, variables=1)
    44
    """
    from scipy.special import betainc

    violation = check.number(violation, "violation", "[1e-9, 1)")
    confidence = check.number(confidence, "confidence", "(0, 1)")
    variables = check.integer(variables, "variables", 1, 10**6)

    def enough(n: int) -> bool:
        return bool(betainc(n - variables + 1, variables, 1 - violation) <= 1 - confidence)

    return bisect_left(range(_MOST), True, variables, key=enough)
