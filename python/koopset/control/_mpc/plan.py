"""What one step of MPC returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._data import as_frame
from ..._models.model import KoopmanModel


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `MPC.plan` returns.

    Attributes
    ----------
    inputs
        (horizon, inputs), within the input and rate bounds. Measured disturbances keep their
        columns, which hold the forecast. With ``feedback``, these are the nominal model's inputs.
    states
        (scenarios, horizon + 1, states): each scenario's linear forecast under the plan.
    costs
        (scenarios,), without the price of slack.
    cost
        By the objective: the largest of the costs, their mean or their CVaR.
    slack
        (horizon, states): how far the worst scenario passes a state bound, from step 1 on. Each
        row of ``linear_bounds`` adds a column.
    scenarios
        The indices of the models that the solver saw.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.5]], [1.0])
    >>> plan = ks.control.MPC(model, 3, ks.control.Cost()).plan([0.0], reference=[1.0])
    >>> plan.inputs.round(6).tolist()
    [[1.0], [0.5], [0.5]]
    """

    inputs: np.ndarray
    states: np.ndarray
    costs: np.ndarray
    cost: float
    slack: np.ndarray
    scenarios: np.ndarray
    _model: KoopmanModel | None = field(default=None, kw_only=True)

    @property
    def input(self) -> np.ndarray:
        """The input to apply now, (inputs,)."""
        return self.inputs[0]

    @property
    def used_slack(self) -> bool:
        """Whether some scenario passes a state bound."""
        return bool(self.slack.any())

    def __repr__(self) -> str:
        return f"Plan(input={self.input}, cost={self.cost:.4g}, used_slack={self.used_slack})"

    def to_frame(self) -> Any:
        """The plan as a table, with a row for each of the steps 0 to the horizon.

        Returns
        -------
        pandas.DataFrame
            Its columns are (quantity, channel): "input", which is NaN in the last row, and the
            "lower", "median" and "upper" of the scenarios' states. Its index is the time from
            now, or the step if the model has no ``dt``.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.5]], [1.0], state_names=["level"])
        >>> plan = ks.control.MPC(model, 2, ks.control.Cost()).plan({"level": 0}, {"level": 1})
        >>> plan.to_frame()["median"]["level"].round(6).tolist()
        [0.0, 1.0, 1.0]
        """
        states, inputs = self.states.shape[-1], self.inputs.shape[-1]
        model = self._model or KoopmanModel(np.eye(states), np.ones((states, inputs)))
        columns = {"input": (self.inputs, model.input_names)}
        for name, of in (("lower", np.min), ("median", np.median), ("upper", np.max)):
            columns[name] = (of(self.states, axis=0), model.state_names)
        return as_frame(columns, model.dt)
