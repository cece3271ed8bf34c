"""One plan from checked arguments: predict, condense, solve and report."""

from typing import Any

import numpy as np

from ..._base import checks as check
from ..._data import by_name
from .._bounds import Limits
from .._cost import Roots
from .._scenarios import Scenarios
from .._signals import Start
from .condensed import Condensed, Rows
from .offset import Origin, SteadyInput
from .plan import Plan
from .planner import TOLERANCE, Planner
from .prediction import Prediction
from .tracking import Tracking

_KEPT_PLANNERS = 8


class Problem:
    """What does not change from step to step. Paths and goals are measured from an `Origin`."""

    def __init__(
        self,
        pool: Scenarios,
        horizon: int,
        roots: Roots,
        *,
        chosen: np.ndarray,
        gain: np.ndarray | None,
        settles: bool,
        offset_free: bool,
        tail: float | None,
        lazy: bool,
        slack_weight: Any,
    ) -> None:
        self.model = model = pool.model
        self.chosen, self.tail, self.lazy, self.slack_weight = chosen, tail, lazy, slack_weight
        check.fits_in_memory(
            2 * len(pool) * horizon * model.n_states, "a plan's states", "use fewer scenarios"
        )
        self.tracking = Tracking(model, horizon, roots, chosen, gain, settles)
        if gain is None:
            gain = np.zeros((model.n_inputs, len(model.operator)))
        self.prediction = Prediction(pool, horizon, gain, self.tracking.last, offset_free)
        self.condensed = Condensed(self.prediction, self.tracking, chosen)
        self.zero, self.steady = Origin.zero(model), None
        if offset_free:
            self.steady = SteadyInput(model, self.tracking.state, roots.input, chosen)
        self.planners: dict[tuple[bytes, ...], Planner] = {}

    def planner(self, limits: Limits) -> Planner:
        """The solver for bounds on these sides, whatever their values."""
        if limits.pattern not in self.planners:
            if len(self.planners) == _KEPT_PLANNERS:
                self.planners.popitem()
            weight = self._slack_weight(len(limits.combinations))
            rows = Rows(self.condensed, limits)
            self.planners[limits.pattern] = Planner(self.condensed, rows, self.tail, weight)
        return self.planners[limits.pattern]

    def _slack_weight(self, combinations: int) -> np.ndarray | None:
        if self.slack_weight is None:
            return None
        given = by_name(self.slack_weight, self.model.state_names, "slack_weight")
        weight, count = check.real_array(given, "slack_weight"), self.model.n_states + combinations
        if weight.shape not in ((), (count,)) or not (weight > 0).all():
            raise ValueError(
                f"slack_weight must be a positive number, or {count} of them, "
                f"not {self.slack_weight!r}"
            )
        return weight

    def plan(
        self, start: Start, origin: Origin, targets: np.ndarray, known: np.ndarray, limits: Limits
    ) -> Plan:
        """``known`` holds the measured disturbances, and 0 for the inputs that are chosen."""
        prediction, tracking, planner = self.prediction, self.tracking, self.planner(limits)
        horizon, n = prediction.horizon, prediction.count
        z, errors = start.z - origin.z, targets - origin.state
        drives, wanted = np.where(self.chosen, 0, known - origin.input), tracking.components(errors)
        resting = drives  # which is 0 for every input that has a weight
        first = z
        if self.steady:
            first = np.concatenate([z, origin.drift])
            resting = self.steady(first, drives, wanted)
        with np.errstate(over="ignore", invalid="ignore"):
            paths = prediction.free(first)
        costs, size, seen = planner.solve(
            paths,
            tracking.gain_alone(z, origin.drift, drives, wanted, resting),
            tracking.aims(wanted, resting, start.previous - origin.input, origin.drift, drives),
            planner.rows.limits(limits, origin.state, origin.input, start.previous),
        )

        costs += tracking.unreachable(errors)
        inputs = paths[prediction.inputs, -1].reshape(horizon, -1) + origin.input
        moved = paths[prediction.states, :n].reshape(horizon, -1, n)
        states = np.empty((horizon + 1, self.model.n_states, n))
        states[0] = start.window[-1, :, None]
        states[1:] = moved if tracking.basis is None else tracking.basis @ moved
        states[1:] += origin.state[:, None]
        return Plan(
            limits.clip(np.where(self.chosen, inputs, known), start.previous),
            np.ascontiguousarray(states.transpose(2, 0, 1)),
            costs,
            _tail_mean(costs, self.tail or n),
            _slack(limits, states[1:], TOLERANCE * size * planner.rows.reach),
            np.array(seen or [int(costs.argmax())]) if self.lazy else np.arange(n),
            _model=self.model,
        )


def _slack(limits: Limits, states: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    values = limits.bounded(states)
    lowest, highest = values.min(axis=-1), values.max(axis=-1)
    slack = limits.soft.excess(lowest, highest)
    slack[slack <= tolerance + 1e-12 * np.maximum(-lowest, highest).max(axis=0)] = 0
    return slack


def _tail_mean(costs: np.ndarray, tail: float) -> float:
    if tail == 1:
        return float(costs.max())
    shares = np.clip(tail - np.arange(len(costs)), 0, 1)
    return float(shares @ np.sort(costs)[::-1] / tail)
