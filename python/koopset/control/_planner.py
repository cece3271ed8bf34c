"""Solves a step over all of its scenarios at once, or by adding the worst violators."""

import math
from typing import Any

import numpy as np

from ._condensed import Condensed, Instance
from ._program import Program, Solution

TOLERANCE = 1e-6  # in the condensed problem's units
_PRICE, _TOP_PRICE = 1e3, 1e6  # of slack, against a cost of about 1
_KEPT_PROGRAMS = 32


class Planner:
    """``tail`` is how many of the worst costs the objective averages, or None for all."""

    def __init__(
        self, condensed: Condensed, tail: float | None, lazy: bool, slack_weight: np.ndarray | None
    ) -> None:
        self.condensed, self.tail, self.slack_weight = condensed, tail, slack_weight
        self.first = math.floor(tail or 0) + 1 if lazy else len(condensed.factors)
        self.programs: dict[int, Program] = {}
        self._program(np.arange(self.first))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "programs": {}}  # a solver cannot be pickled

    def _program(self, chosen: np.ndarray) -> Program:
        if len(chosen) not in self.programs:
            if len(self.programs) == _KEPT_PROGRAMS:
                self.programs.popitem()
            self.programs[len(chosen)] = Program(self.condensed, chosen, self.tail)
        return self.programs[len(chosen)]

    def _price(self, instance: Instance) -> np.ndarray:
        units = self.condensed.soft_units
        if self.slack_weight is None:
            return np.full(len(units), _PRICE)
        price = self.condensed.per_bound(self.slack_weight) * units / instance.size
        return np.minimum(price, _TOP_PRICE)

    def solve(self, instance: Instance) -> tuple[np.ndarray, np.ndarray]:
        """The best v, and the scenarios that the solver saw."""
        price = self._price(instance)
        costs = self.condensed.costs(instance, np.zeros(instance.center.size))
        chosen = np.sort(np.argsort(-costs)[: self.first])
        while True:  # ends, since each round adds a scenario
            solution = self._program(chosen).solve(instance, price, chosen)
            violators = self._violators(instance, solution, chosen)
            if not violators:
                return solution.v, chosen
            chosen = np.union1d(chosen, violators)

    def _violators(self, instance: Instance, solution: Solution, chosen: np.ndarray) -> list[int]:
        """The worst of the scenarios left out: for the cost, and for each bound at each step."""
        costs = self.condensed.costs(instance, solution.v) - solution.level
        beyond = self.condensed.soft @ solution.v - instance.soft_gaps - solution.slack
        costs[chosen] = beyond[chosen] = -np.inf
        dearest = np.argsort(-costs)[: self.first]
        farthest = beyond.argmax(axis=0)[beyond.max(axis=0) > TOLERANCE / 10]
        return [*dearest[costs[dearest] > TOLERANCE / 10], *farthest]
