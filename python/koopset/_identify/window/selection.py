"""The window model that `fit` chose."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._base.records import storable
from ..._data.runs import Data
from ..._models.model import KoopmanModel
from ..._models.regression.log import Log
from ..choice import Choice
from ..pitfalls import examined, note_still
from .assembly import assemble
from .fitter import Candidate, Fitter, Problem
from .structure import Factor, Structure

FINAL_EFFORT = 2


@storable("selection")
@dataclass(frozen=True, eq=False, kw_only=True)
class Selection(Choice):
    """The winner of a search among window models, in plain values that a file can hold."""

    delays: int
    spans: tuple[tuple[int, int], ...]  # the newest lag of each input, and its oldest
    products: tuple[tuple[tuple[Any, ...], ...], ...]  # the factors of each nonlinear term
    settings: dict[str, Any]  # the candidate's other fields
    center: np.ndarray  # the standard units that those are in
    spread: np.ndarray
    integrators: tuple[int, ...] = ()  # their channels

    @property
    def suspects_feedback(self) -> bool:
        return self.diagnosis.feedback and any(first < 0 for first, _ in self.spans)

    def refit(self, model: KoopmanModel, data: Data) -> KoopmanModel:
        data, flaws = examined(data, self.screen)
        data = data.without_gaps()
        spans = tuple(range(first, last + 1) for first, last in self.spans)
        lags = Structure(model.lifting.states, self.delays, spans, integrators=self.integrators)
        log = Log.of(data, self.steps + lags.depth, lags.direct).in_units(self.center, self.spread)
        stretches, needed = log.stretches(lags.depth), lags.size + len(self.products)
        if stretches.steps < needed:
            raise ValueError(
                f"trajectories is too short: this model has {needed} coefficients a state, and "
                f"after {lags.depth} rows of history there are {stretches.steps} steps; add data"
            )
        note_still(log, data)
        problem = Problem(log, self.steps, model.feedthrough, self.stable, check.thread_count())
        candidate = Candidate(lags, **self.settings)
        fitter = Fitter(problem, candidate, stretches, FINAL_EFFORT)
        products = tuple(tuple(Factor(*factor) for factor in term) for term in self.products)
        fitted = assemble(fitter, fitter.final(products), data, model.reduction)
        return self.attached(fitted, refitted=True, flaws=flaws)


def describe(candidate: Candidate, structure: Structure, rank: int | None) -> str:
    def lags(span: range) -> str:
        first = max(span.start, 0)
        return f"{first} to {span[-1]}" if span[-1] > first else str(first)

    spans = list(map(lags, structure.spans))
    terms = len(structure.products) or candidate.terms
    parts = [f"rank {rank}"] if rank else []
    parts.append(f"{structure.delays} delays")
    if spans:
        parts.append(f"input lags {' / '.join(spans[:1] if len(set(spans)) == 1 else spans)}")
    if structure.feedthrough:
        parts.append("feedthrough")
    if structure.integrators:
        parts.append("integrating")
    parts.append(f"{terms} nonlinear terms" if terms else "linear")
    parts += [f"ridge {candidate.ridge:.1g}", "refined" if candidate.refined else "one-step fit"]
    return ", ".join(parts)
