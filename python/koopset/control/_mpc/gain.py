"""The gain that acts inside an MPC's prediction."""

from typing import Any

import numpy as np

from ..._base import checks as check
from ..._models.model import KoopmanModel
from .._analysis import stability
from .._cost import Cost, as_roots
from .._design.lqr import partial_gain
from .._scenarios import as_scenarios


def as_gain(feedback: Any, models: Any, cost: Cost, chosen: np.ndarray) -> np.ndarray | None:
    """(inputs, d), from MPC's argument ``feedback``."""
    if feedback is None or feedback is False:
        return None
    model = as_scenarios(models).model
    gain = _designed(model, cost, chosen) if feedback is True else _given(feedback, model)
    if gain[~chosen].any():
        raise ValueError(
            "feedback moves an input that disturbances lists; pass feedback=True to have a gain "
            "designed for the others"
        )
    stable = stability(models, gain).stable
    if len(stable) > 1 and stable.mean() < 0.5:
        check.notify(
            f"feedback stabilises only {stable.sum()} of the {len(stable)} models, and the others "
            "may mislead the plan; use a narrower set, such as robust_lqr(model, cost).models"
        )
    return gain


def _designed(model: KoopmanModel, cost: Cost, chosen: np.ndarray) -> np.ndarray:
    """On a set made for design, since one made for forecasts can hold many hopeless models.

    The gain acts on z alone, so a rate weight stands in for a missing input weight.
    """
    roots = as_roots(cost, model, chosen)
    effort = roots.input if roots.input.size else roots.rate
    return partial_gain(model, Cost(cost.state, effort.T @ effort + np.diag(~chosen)), chosen)


def _given(feedback: Any, model: KoopmanModel) -> np.ndarray:
    given = check.real_array(getattr(feedback, "gain", feedback), "feedback")
    gain, shape = np.atleast_2d(given), (model.n_inputs, len(model.operator))
    if gain.shape == shape:
        return gain
    if gain.shape == (model.n_inputs, model.n_states):
        return gain @ model.output_matrix
    raise ValueError(
        f"feedback has a gain of shape {given.shape}; give {shape} to act on the observables, "
        "or True to have one designed"
    )
