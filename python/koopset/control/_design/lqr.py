"""One linear feedback for a whole set of models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._models.dynamics import plant
from ..._models.model import KoopmanModel
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import Bounds, as_actuators
from .._controller.feedback import Feedback
from .._cost import Cost
from .._scenarios import Models
from .regulator import GainCosts, Regulator
from .sets import DesignSets, nominal_of, reviewed


def robust_lqr(
    models: Models,
    cost: Cost,
    *,
    initial: ArrayLike | None = None,
    integral: bool | float = False,
    input_bounds: Bounds = None,
    rate_bounds: Bounds = None,
    disturbances: Any = None,
    spread: float | None = None,
    scenarios: int | None = None,
    validation: UncertaintySet | Sequence[KoopmanModel] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Feedback:
    """Find one gain, u = −gain z, that keeps a set of models stable at a low cost.

    It minimises the mean over the models of J / (J + c), where J = E Σ_t |x_t|²_state +
    |u_t|²_input over an infinite horizon, and c is twenty times a typical J. An unstable model
    counts as 1. Where the models are all alike, the gain solves the Riccati equation. With a
    few noisy sensors, use `robust_lqg`.

    Parameters
    ----------
    models
        A set, or a list of models with the same observables. Given one `KoopmanModel`, it draws
        `sample_drift` about it.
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
    input_bounds, rate_bounds, disturbances
        As in `robust_lqg`.
    spread
        For one model, as in `sample_drift`. At 0 the gain is nominal LQR's.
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

    Warns
    -----
    ReviewWarning
        If the gain fails its `review`.

    Examples
    --------
    >>> model = ks.KoopmanModel([[1.0, 0.1], [0.1, 1.0]], [0.0, 0.1])
    >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(state=1, input=1), seed=0)
    >>> feedback.gain.shape, feedback.robust.share > 0.95
    ((1, 2), True)
    """
    model, seed, threads = nominal_of(models), check.seed(seed), check.thread_count(threads)
    actuators = as_actuators(model, input_bounds, rate_bounds, disturbances)
    regulator = Regulator(model, cost, actuators.chosen, integral)
    costs, law = GainCosts(regulator, initial, threads), regulator.law
    sets = DesignSets(
        models, model, len(regulator.plant), seed, threads, spread, scenarios, validation
    )
    gain, nominal = costs.robust_gain(sets.plants), plant(model)[None]
    if models is model and np.isinf(costs.costs(nominal, gain)).any():
        # Draws that lie far from the model can agree on a gain that loses the model itself.
        gain = costs.robust_gain(
            np.vstack([nominal.repeat(1 + len(sets.plants) // 4, 0), sets.plants])
        )
    scores = sets.scored(*costs.costs(sets.judges, gain, law.nominal_gain))
    return reviewed(Feedback(law, gain, cost, actuators=actuators, **scores))


def partial_gain(model: KoopmanModel, cost: Cost, chosen: np.ndarray) -> np.ndarray:
    """The robust gain, (inputs, d), that moves only the ``chosen`` inputs. No rate is weighted."""
    regulator, threads = Regulator(model, cost, chosen, False), check.thread_count()
    sets = DesignSets(model, model, len(regulator.plant), 0, threads, validation=[model])
    gain = GainCosts(regulator, None, threads).robust_gain(sets.plants)
    return gain @ np.eye(len(model.operator))[regulator.law.moving]
