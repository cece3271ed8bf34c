"""What one step of MPC returns."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..._data import as_frame
from ..._models.model import KoopmanModel

STATUSES = ("optimal", "iteration limit", "time limit", "stalled")  # as in cpp/mpc/problem.hpp
_SUPPORTED = 2  # the most extrapolation that passes without a word


class SolverError(RuntimeError):
    """A linear plan that the solver did not finish, though it was well posed and had no limit.

    Parameters
    ----------
    status
        A word for why, kept as an attribute.

    Examples
    --------
    >>> ks.control.SolverError("MaxIterations").status
    'MaxIterations'
    """

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return (
            f"the solver stopped with status {self.status}, so there is no input for this step; "
            "try a shorter horizon, a smaller set, or a larger input weight"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `MPC.plan` returns.

    Attributes
    ----------
    inputs
        (horizon, inputs), within the input and rate bounds. Measured disturbances keep their
        columns, which hold the forecast. With ``feedback``, these are the nominal model's inputs.
    states
        (scenarios, horizon + 1, states): each scenario's forecast under the plan.
    costs
        (scenarios,), without the price of slack.
    cost
        By the objective: the largest of the costs, their mean or their CVaR.
    slack
        (horizon, states): how far the worst scenario passes a state bound, from step 1 on. Each
        row of ``linear_bounds`` adds a column.
    scenarios
        The indices of the models that the solver saw.
    status
        "optimal", which with ``relift`` is a local optimum. Or the plan is the best so far, at an
        "iteration limit" or a "time limit", or "stalled" where no step would improve it.
    iterations
        The convex problems that were solved.
    extrapolation
        For a nonlinear fit, how far the nominal's nonlinear observables stray along the plan: their
        largest leverage, where 1 is the largest in the data. Else None.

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
    _: KW_ONLY
    status: str = "optimal"
    iterations: int = 1
    extrapolation: float | None = None
    _model: KoopmanModel | None = None

    @property
    def input(self) -> np.ndarray:
        """The input to apply now, (inputs,)."""
        return self.inputs[0]

    @property
    def used_slack(self) -> bool:
        """Whether some scenario passes a state bound."""
        return bool(self.slack.any())

    @property
    def supported(self) -> bool:
        """Whether the plan stays near the model's data: an ``extrapolation`` of at most 2."""
        return self.extrapolation is None or self.extrapolation <= _SUPPORTED

    def __repr__(self) -> str:
        parts = [f"input={self.input}", f"cost={self.cost:.4g}", f"used_slack={self.used_slack}"]
        if self.status != "optimal":
            parts.append(f"status={self.status!r}")
        if not self.supported:
            parts.append("supported=False")
        return f"Plan({', '.join(parts)})"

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
