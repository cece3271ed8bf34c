"""Fits one candidate: least squares, nonlinear terms, and refinement on the multi-step error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core import native
from ..._models.regression.log import Windows
from ..._models.regression.refinement import ForecastError, Refiner
from ..holdout import Holdout, free_runs
from .structure import Structure, Term, dictionary

STOPS = (2, 5, 10, 16, 24, 40)  # the numbers of nonlinear terms that are scored
MOST_WORK = 1.3e5  # on JᵀJ for one step
_LOUDER = 1.5  # the amplitude, over the data's, at which a model should still stay bounded
_DIVERGED = 3  # the error of a free run, in standard deviations
# The share of its gain that counts. A hinge extrapolates worse than a monomial, and a term that
# brings in feedthrough makes a controller wait for the next input.
_OF_HINGE, _OF_FEEDTHROUGH = 0.7, 0.5


@dataclass(frozen=True)
class Candidate:
    """A way to fit. Its penalties on |Θ|² are added to the logarithm of the error."""

    lags: Structure
    ridge: float
    refined: bool = True
    terms: int = 0  # how many nonlinear ones are added
    looks_ahead: bool = False  # they are chosen by the multi-step error, not the one-step
    hinges: bool = True  # or else only monomials
    shrinkage: float = 0.1  # their ridge, times the one-step error that is left without them


@dataclass(frozen=True, eq=False)
class Equation:
    """x⁺ = Θ terms, in standard units."""

    structure: Structure
    theta: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem(Holdout):
    """What all candidates share. It can be sent to another process."""

    feedthrough: bool = False  # whether it is allowed
    stable: bool = False
    threads: int = 0
    unstable_loop: bool = False  # the log was taken under feedback, which the plant needs

    @property
    def refines(self) -> bool:
        """In such a loop the inputs to come give the disturbances away, and bias a long fit."""
        return self.steps > 1 and not self.unstable_loop

    def error(self, structure: Structure, windows: Windows) -> ForecastError:
        log = self.log
        return ForecastError(structure.regressors, log.values, windows, log.limit, self.threads)

    def moments(self, structure: Structure, stretches: Windows) -> np.ndarray:
        """The mean of [terms, next state]ᵀ [terms, next state]."""
        log = self.log
        sums = structure.regressors.moments(
            log.values, stretches.starts, stretches.lengths, log.states
        )
        return sums / stretches.steps

    def free_run(self, equation: Equation, amplitude: float = 1.0) -> float:
        """The root mean square error of whole runs, through the log times ``amplitude``."""
        error = self.error(equation.structure, free_runs(self.log, equation.structure.depth))
        return replace(error, log=amplitude * error.log, limit=1e9)(equation.theta) ** 0.5

    def diverges(self, equation: Equation) -> bool:
        return any(self.free_run(equation, amplitude) > _DIVERGED for amplitude in (1, _LOUDER))


class Fitter:
    """Fits a candidate on some stretches of the log, and harder with more ``effort``."""

    def __init__(
        self, problem: Problem, candidate: Candidate, stretches: Windows, effort: int = 1
    ) -> None:
        self.problem, self.candidate, self.stretches = problem, candidate, stretches
        lags, rows = candidate.lags, stretches.steps
        # The steps of all forecasts together, on which it is refined.
        budget = min(max(3 * rows, 3000), 6000 + rows // 4)
        if lags.states**3 * (lags.size + candidate.terms) ** 2 > MOST_WORK / 10:
            budget //= 2
        self.windows = stretches.cut(problem.steps, max(effort * budget, rows * (effort > 1)))
        self.tolerance, self.most = 2e-3 / effort**2, 12 * effort
        self.shrinkage = 0.0
        if candidate.terms:
            error = _least_squares(lags, problem.moments(lags, stretches), self._ridge(lags))[1]
            self.shrinkage = candidate.shrinkage / (error + 1e-12)

    def path(
        self, every: bool = False, products: tuple[Term, ...] | None = None
    ) -> dict[int, Equation]:
        """The fit with the candidate's number of nonlinear terms, and perhaps those with fewer.

        The terms are chosen, unless ``products`` gives them.
        """
        candidate = self.candidate
        lags, stops = candidate.lags, [stop for stop in STOPS if stop <= candidate.terms]
        if not stops:
            return {0: self.fit(lags)}
        if not candidate.looks_ahead:
            terms = self._one_step_terms() if products is None else products
            stops = stops if every else stops[-1:]
            return {stop: self.fit(replace(lags, products=terms[:stop])) for stop in stops}
        equation, path = self.fit(lags), {}
        for stop in stops:
            terms = self._multi_step_terms(equation, stop) if products is None else products
            grown = replace(lags, products=terms[:stop])
            start = np.pad(equation.theta, ((0, 0), (0, grown.size - equation.structure.size)))
            theta = self.refiner(grown).run(start, self.tolerance, self.most)
            path[stop] = equation = Equation(grown, theta)
        return path

    def fit(self, structure: Structure) -> Equation:
        moments = self.problem.moments(structure, self.stretches)
        refiner = self.refiner(structure, moments)
        theta = _least_squares(structure, moments, refiner.ridge)[0]
        theta = refiner.project(theta, refiner.metric) if refiner.project else theta
        if self.candidate.refined:
            theta = refiner.by_stages(theta, self.tolerance, self.most)
        return Equation(structure, theta)

    def refiner(self, structure: Structure, moments: np.ndarray | None = None) -> Refiner:
        problem, size = self.problem, structure.size
        moments = problem.moments(structure, self.stretches) if moments is None else moments
        return Refiner(
            problem.error(structure, self.windows),
            moments[:size, :size],
            self._ridge(structure),
            relative=True,
            project=structure.stabiliser() if problem.stable and not structure.products else None,
            free=structure.free,
            most_work=MOST_WORK,
        )

    def _ridge(self, structure: Structure) -> np.ndarray:
        counts = len(structure.taps), 1, len(structure.products)
        return np.repeat([self.candidate.ridge, 0.0, self.shrinkage], counts) * structure.free

    @cached_property
    def _dictionary(self) -> list[Term]:
        problem, candidate = self.problem, self.candidate
        terms = dictionary(candidate.lags, problem.log, problem.feedthrough, candidate.hinges)
        if problem.unstable_loop:  # an input would only stand in for the states that it follows
            return [t for t in terms if all(factor.column < problem.log.states for factor in t)]
        return terms

    def _offered(self, structure: Structure, most: int) -> tuple[Structure, np.ndarray]:
        """With every term that may join, and how much the gain of each counts."""
        terms = [term for term in self._dictionary[:most] if term not in structure.products]
        weights = np.where([len(term) == 1 for term in terms], _OF_HINGE, 1.0)
        if not structure.feedthrough:
            weights *= np.where(list(map(structure.needs_feedthrough, terms)), _OF_FEEDTHROUGH, 1.0)
        return replace(structure, products=(*structure.products, *terms)), weights

    def _one_step_terms(self) -> tuple[Term, ...]:
        lags = self.candidate.lags
        wide, weights = self._offered(lags, 220)
        moments, size = self.problem.moments(wide, self.stretches.cut(16, 2**14)), wide.size
        ridge = self._ridge(wide)
        theta, error = _least_squares(wide, moments, ridge)
        gram, sides = moments[:size, :size] + np.diag(ridge * error), moments[:size, size:]
        if self.problem.unstable_loop:  # or the noisiest sensor would choose for all
            misfit = np.hstack([-theta, np.eye(lags.states)])
            sides = sides / np.sqrt(np.einsum("ij,jk,ik->i", misfit, moments, misfit).clip(1e-20))
        chosen = _greedy(gram, sides, lags.size, self.candidate.terms, weights)
        return tuple(wide.products[k] for k in chosen)

    def _multi_step_terms(self, equation: Equation, count: int) -> tuple[Term, ...]:
        """Its terms, and those that a Gauss–Newton step would gain most from."""
        structure, states = equation.structure, equation.structure.states
        wide, weights = self._offered(structure, 50 + 90 // states**2)
        theta = np.pad(equation.theta, ((0, 0), (0, len(weights))))
        squares, gradient, gram = self.problem.error(wide, self.windows).sums(theta, 2)
        if not np.trace(gram) < 1e200:
            return structure.products
        ridge = np.tile(self._ridge(wide), states) * squares.sum()
        sides, have = (gradient + ridge * theta.ravel())[:, None], len(structure.products)
        chosen = _greedy(gram + np.diag(ridge), sides, structure.size, count - have, weights)
        return (*structure.products, *(wide.products[have + k] for k in chosen))


def _least_squares(
    structure: Structure, moments: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, float]:
    """Θ and its mean squared error, with the ridge in proportion to the error of a plain fit."""
    size, free, error = structure.size, structure.free, 0.0
    targets = np.hstack([-structure.pinned, np.eye(structure.states)])  # what the rest must explain
    products = np.einsum("ik,kj->ij", targets, moments)
    gram, sides = moments[:size, :size] * free * free[:, None], products[:, :size] * free
    for _ in range(2):
        theta = native.solve_normal(gram + np.diag(ridge * error + 1e-13 * np.diag(gram)), sides)
        error = max(float((products * targets).sum() - (theta * sides).sum()), 0) / len(theta)
    return theta + structure.pinned, error


def _greedy(
    gram: np.ndarray, sides: np.ndarray, given: int, count: int, weights: np.ndarray
) -> list[int]:
    """The ``count`` best terms after the first ``given``, numbered from there, best first.

    This is orthogonal least squares: a Cholesky factorisation of ``gram`` whose next pivot is the
    term that lowers the sum of squares most, times its weight. A term may own a column in each of
    several blocks, and ``sides`` has a column for each target.
    """
    columns = np.arange(len(gram)).reshape(-1, given + len(weights))
    norms, sides, factor = np.diag(gram).copy(), sides.copy(), np.empty((0, len(gram)))
    floor, pivots = 1e-11 * norms + 1e-300, columns[:, :given].ravel()
    chosen: list[int] = []
    while len(chosen) < min(count, len(weights)):
        for k in pivots:
            if norms[k] > floor[k]:
                root = np.sqrt(norms[k])
                row = (gram[k] - np.einsum("k,kj->j", factor[:, k], factor)) / root
                sides -= np.outer(row, sides[k] / root)
                factor, norms = np.vstack([factor, row]), norms - row**2
                norms[k] = 0
        gains = (sides**2).sum(axis=1) / np.where(norms > floor, norms, np.inf)
        gains = gains[columns[:, given:]].sum(axis=0) * weights
        if not gains.max() > 1e-22:
            break
        chosen.append(int((gains > (1 - 1e-4) * gains.max()).argmax()))  # ties fall alike always
        pivots = columns[:, given + chosen[-1]]
    return chosen
