"""From a difference equation in standard units to a `KoopmanModel` in the data's."""

from dataclasses import replace

import numpy as np

from ..._core import native
from ..._data.runs import Data
from ..._models.lifting import Lifting
from ..._models.model import KoopmanModel, regressed
from ..._models.reduction import Reduction
from ..._models.regression.log import Log
from ..._models.stages import Products, Ramps, Shift, Stage, StoredInputs
from .fitter import Equation, Fitter
from .structure import Structure


def linearisation(fitter: Fitter, equation: Equation) -> np.ndarray:
    """C, such that the nonlinear terms are about C times the linear ones and the constant.

    K advances the terms by it, so its poles are those of the statistical linearisation. Where that
    forecasts poorly, or is unstable without cause, C is bent until K is a good linear model.
    """
    structure, problem = equation.structure, fitter.problem
    lags = replace(structure, products=())
    moments = problem.moments(structure, fitter.stretches)
    rows = np.zeros((len(structure.products), lags.size))
    for k, term in enumerate(structure.products):
        taps = {lags.taps.index(tap) for factor in term for tap in factor.taps}
        own = [*taps.difference(lags.integrators), lags.size - 1]
        rows[k, own] = native.solve_normal(
            moments[np.ix_(own, own)], moments[None, lags.size + k, own]
        )
    if not len(rows):
        return rows

    linear, nonlinear = np.hsplit(equation.theta, [lags.size])
    found, stabiliser = linear + nonlinear @ rows, lags.stabiliser()
    newest = -1 if structure.feedthrough else 0  # this input is not in z, so C cannot use it
    free = np.array([column < lags.states or lag != newest for lag, column in lags.taps] + [True])
    free &= lags.free
    stable = problem.stable or not problem.diverges(equation)
    refiner = replace(fitter.refiner(lags), free=free, project=stabiliser if stable else None)
    start = stabiliser(found, refiner.metric) if stable else found
    best = refiner.by_stages(start, fitter.tolerance, fitter.most)
    wanted = start if refiner.error(start) < 1.2 * refiner.error(best) else best
    return rows + np.linalg.pinv(nonlinear, 1e-6) @ ((wanted - found) * free)


def lifting_of(structure: Structure, log: Log) -> Lifting:
    """z holds the state's lags, the stored inputs, the nonlinear terms and the constant."""
    stored = max((span.stop - 1 for span in structure.spans), default=0) + structure.feedthrough
    stages: list[Stage] = [Shift(structure.delays)] if structure.delays else []
    stages += [StoredInputs(stored, log.inputs)] if stored else []
    window = log.states * (structure.delays + 1) + stored * log.inputs
    size = window + len(structure.products) + 1
    if structure.products:
        factors = list(dict.fromkeys(factor for term in structure.products for factor in term))
        _, columns, centers, lower, upper, gains, speed = map(np.array, zip(*factors, strict=True))
        places = np.array([[_place(structure, *f.taps[k], size) for f in factors] for k in (0, -1)])
        spread, before = log.spread[columns], np.where(speed, places[1], -1)
        centers = np.where(speed, 0, log.center[columns]) + spread * centers
        stages.append(Ramps(places[0], centers, gains / spread, lower, upper, before))
        exponents = np.eye(size - 1, window + len(factors), dtype=np.int64)
        for row, term in zip(exponents[window:], structure.products, strict=True):
            row[:] = np.bincount([window + factors.index(f) for f in term], minlength=len(row))
        stages.append(Products(exponents, np.zeros(exponents.shape[1])))
    return Lifting(
        log.states,
        tuple(stages),
        True,
        np.eye(log.states, size),
        np.zeros(log.states),
        inputs=log.inputs if stored else 0,
        feedthrough=structure.feedthrough,
    )


def _place(structure: Structure, lag: int, column: int, size: int) -> int:
    """Where a lag of a channel is in [z; u], if z has that size."""
    states, age = structure.states, lag - (not structure.feedthrough)
    if column < states:
        return lag * states + column
    first = size if age < 0 else states * (structure.delays + 1) + age * len(structure.spans)
    return first + column - states


def assemble(
    fitter: Fitter, equation: Equation, data: Data, reduction: Reduction | None
) -> KoopmanModel:
    structure, log = equation.structure, fitter.problem.log
    lifting = lifting_of(structure, log)
    size, states, linear = lifting.size, log.states, len(structure.taps)
    nonlinear = np.arange(size - 1 - len(structure.products), size - 1)
    places = np.r_[[_place(structure, *tap, size) for tap in structure.taps], size - 1, nonlinear]
    # The equation's terms are ``standard`` times [z; u].
    columns = np.array([column for _, column in structure.taps])
    standard = np.eye(size + log.inputs)[places]
    standard[:linear] /= log.spread[columns, None]
    standard[:linear, size - 1] = -log.center[columns] / log.spread[columns]
    standard = np.einsum("ik,kj->ij", structure.basis, standard)

    matrix = np.zeros((size, size + log.inputs))
    for row, source in lifting.copies.items():
        matrix[row, source] = 1
    matrix[:states] = log.spread[:states, None] * np.einsum("ik,kj->ij", equation.theta, standard)
    matrix[:states, size - 1] += log.center[:states]
    terms = np.einsum("ik,kj->ij", linearisation(fitter, equation), standard[: linear + 1, :size])
    matrix[nonlinear] = np.einsum("ik,kj->ij", terms, matrix)

    used = np.isin(np.arange(size + log.inputs), places)
    fitted = regressed(lifting, data, {"ridge": 1e-14}, used, reduction)
    assert fitted.statistics is not None
    fixed = np.r_[~log.moves[:states], np.ones(size - states, dtype=bool)]
    return replace(
        fitted,
        operator=matrix[:, :size],
        input_matrix=matrix[:, size:],
        _fit=replace(fitted.statistics, fixed_rows=fixed, options={}),
    )
