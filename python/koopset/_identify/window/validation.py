"""Scores a candidate on blocks of the log that it was not fitted on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._models.regression.log import Windows
from .fitter import Candidate, Fitter, Problem

FOLDS = 4


class Score(NamedTuple):
    error: float  # the root mean square of held-out forecasts
    seen: float  # and of those that were fitted
    diverges: float  # the share of fits whose free run does
    radius: float  # of the linear terms
    drift: float  # the root mean square of a free run through the whole log

    @classmethod
    def over(cls, folds: list["Score"]) -> "Score":
        """Errors get a geometric mean, or the fold with the extremes would outvote the rest."""
        table = np.array(folds)
        error, seen, drift = np.exp(np.log(table[:, [0, 1, 4]] + 1e-300).mean(axis=0)).tolist()
        return cls(error, seen, float(table[:, 2].mean()), float(np.median(table[:, 3])), drift)


@dataclass(frozen=True, eq=False)
class FoldFit:
    """One task of the search."""

    problem: Problem
    candidate: Candidate
    depth: int  # rows of history before every forecast, so that all are scored on the same ones
    fold: int
    whole: bool = False  # also score the candidates on the way, with fewer nonlinear terms

    def run(self) -> dict[Candidate, Score]:
        problem = self.problem
        fitted, held = split(problem.log.stretches(self.depth), problem.steps, self.fold)
        fitter = Fitter(problem, self.candidate, fitted)
        windows = held.cut(problem.steps, 2**15)
        return {
            replace(self.candidate, terms=terms): Score(
                problem.error(equation.structure, windows)(equation.theta) ** 0.5,
                problem.error(equation.structure, fitter.windows)(equation.theta) ** 0.5,
                problem.diverges(equation),
                equation.radius,
                problem.free_run(equation),
            )
            for terms, equation in fitter.path(self.whole)
        }


def split(stretches: Windows, steps: int, fold: int) -> tuple[Windows, Windows]:
    """What to fit and what to hold out. Blocks of equal length are dealt to the folds in turn."""
    blocks = FOLDS * int(np.clip(stretches.steps // (FOLDS * max(2 * steps, 40)), 1, 4))
    ends = np.cumsum(stretches.lengths)
    borders = np.arange(blocks + 1) * ends[-1] // blocks
    held = np.arange(fold, blocks, FOLDS)
    cuts = np.unique(np.r_[0, ends, borders[held], borders[held + 1]])
    k = np.searchsorted(ends, cuts[:-1], side="right")
    starts, lengths = (stretches.starts + stretches.lengths - ends)[k] + cuts[:-1], np.diff(cuts)
    out = np.isin(np.searchsorted(borders, cuts[:-1], side="right") - 1, held)
    return Windows(starts[~out], lengths[~out]), Windows(starts[out], lengths[out])
