"""Which inputs a linear controller sets, and how far and how fast it may move them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.records import storable
from ..._models.model import KoopmanModel
from .._bounds import Bounds, as_limits
from .._series import as_chosen


@storable("actuators")
@dataclass(frozen=True, eq=False)
class Actuators:
    """An entry for each of the model's inputs, infinite where there is no bound."""

    chosen: np.ndarray  # False for a measured disturbance
    lower: np.ndarray
    upper: np.ndarray
    fall: np.ndarray  # the bounds on u_t − u_{t−1}
    rise: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        """Lower, upper, fall and rise, in a row for each chosen input."""
        return np.column_stack([self.lower, self.upper, self.fall, self.rise])[self.chosen]


def as_actuators(
    model: KoopmanModel,
    input_bounds: Bounds = None,
    rate_bounds: Bounds = None,
    disturbances: Any = None,
) -> Actuators:
    chosen = as_chosen(disturbances, model.input_names)
    limits = as_limits(model, chosen, input_bounds=input_bounds, rate_bounds=rate_bounds)
    for name, box in (("input_bounds", limits.level), ("rate_bounds", limits.rate)):
        if len(box.lower) > 1:
            raise ValueError(
                f"{name} is a series of {len(box.lower)} rows, but a linear controller's bounds "
                "are fixed; give a number or one for each input, or use MPC"
            )
    level, rate = limits.level, limits.rate
    return Actuators(chosen, level.lower[0], level.upper[0], rate.lower[0], rate.upper[0])


def usual_spread(model: KoopmanModel, actuators: Actuators) -> np.ndarray:
    """How far each chosen input usually moves: in the log, or else by its bounds, or else by 1."""
    spread = (actuators.upper - actuators.lower) / 4
    if (fit := model.statistics) and fit.excerpt:
        spread = np.vstack([run.inputs for run in fit.excerpt.runs]).std(axis=0)
    return np.where(np.isfinite(spread) & (spread > 0), spread, 1)[actuators.chosen]
