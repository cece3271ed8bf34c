"""Solves a step in the core, or by Clarabel in the rare case that the core does not converge."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..._core import native
from .condensed import Condensed, Rows
from .program import Instance, Program, Solution

TOLERANCE = 1e-6  # in the condensed problem's units
_FEW = 20  # scenarios, which Clarabel takes at once
_KEPT_PROGRAMS = 32


class Planner:
    """``tail`` is how many of the worst costs the objective averages, or None for all."""

    def __init__(
        self, condensed: Condensed, rows: Rows, tail: float | None, slack_weight: np.ndarray | None
    ) -> None:
        self.condensed, self.rows, self.tail, self.weights = condensed, rows, tail, np.empty(0)
        if slack_weight is not None:
            weights = np.broadcast_to(slack_weight, len(rows.reach))[rows.channels]
            self.weights = np.resize(weights * rows.soft_units, len(rows.soft))
        count = len(condensed.slopes)
        self.first = count if count <= _FEW else math.floor(tail or 0) + 1
        self.programs: dict[int, Program] = {}
        self._program(self.first)

    def __getstate__(self) -> dict[str, Any]:
        """Without the solvers, which cannot be pickled."""
        return {name: part for name, part in vars(self).items() if name != "_stepper"} | {
            "programs": {}
        }

    @cached_property
    def _stepper(self) -> Any:
        condensed, rows, moves = self.condensed, self.rows, self.condensed.basis.shape[1]
        return native.MpcStepper(
            pulses=condensed.prediction.pulses,
            convolution=condensed.prediction.convolution,
            basis=condensed.basis,
            to_terms=condensed.tracking.of_paths,
            to_hard=rows.to_hard,
            to_soft=rows.to_soft,
            slopes=condensed.slopes.reshape(-1, moves),
            curvatures=condensed.curvatures.reshape(-1, moves),
            hard=rows.hard,
            soft=rows.soft.reshape(-1, moves),
            shares=condensed.shares,
            slack_weights=self.weights,
            tail=self.tail or 0,
            regret=condensed.tracking.feedforward is not None and self.tail is not None,
        )

    def _program(self, count: int) -> Program:
        if count not in self.programs:
            if len(self.programs) == _KEPT_PROGRAMS:
                self.programs.popitem()
            self.programs[count] = Program(self.condensed, self.rows, count, self.tail)
        return self.programs[count]

    def solve(
        self,
        paths: np.ndarray,
        drives: np.ndarray,
        aims: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, float, list[int]]:
        """Takes the paths with no drive to the best plan's, in place, starting from ``drives``.

        Returns each scenario's cost, the unit of the moves, and the scenarios that the solver saw.
        """
        most = self._program(self.first).max_iterations  # one limit for both solvers
        costs, size, seen = self._stepper.plan(paths, drives, aims, *limits, most, self._rescue)
        if math.isinf(size):
            raise ValueError(
                "the cost overflows from this x0 and reference; check them and the weights, "
                "or use a shorter horizon"
            )
        return costs / self.condensed.shares**2, size, seen

    def _costs(self, instance: Instance, v: np.ndarray) -> np.ndarray:
        terms = self.condensed.slopes @ v + instance.terms.T
        return np.square(terms).sum(axis=1) + instance.handicaps

    def _rescue(self, *parts: np.ndarray) -> tuple[np.ndarray, list[int]]:
        instance = Instance(*parts)
        costs = self._costs(instance, np.zeros_like(instance.slope))
        chosen = np.sort(np.argsort(-costs)[: self.first])
        while True:  # ends, since each round adds a scenario
            solution = self._program(len(chosen)).solve(instance, chosen)
            violators = self._violators(instance, solution, chosen)
            if not violators:
                return solution.v, chosen.tolist()
            chosen = np.union1d(chosen, violators)

    def _violators(self, instance: Instance, solution: Solution, chosen: np.ndarray) -> list[int]:
        """The worst of the scenarios left out: for the cost, and for each bound at each step."""
        costs = self._costs(instance, solution.v) - solution.level
        beyond = (self.rows.soft @ solution.v - instance.soft_gaps).T - solution.slack
        costs[chosen] = beyond[chosen] = -np.inf
        dearest = np.argsort(-costs)[: self.first]
        farthest = beyond.argmax(axis=0)[beyond.max(axis=0) > TOLERANCE / 10]
        return [*dearest[costs[dearest] > TOLERANCE / 10], *farthest]
