"""What `fit` chose. A model prints it, and `refit` repeats it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._base.records import storable
from ..._data.runs import Data
from ..._models.model import KoopmanModel
from ..log import Log
from .assembly import assemble
from .estimator import Candidate, Estimator, Problem
from .structure import Factor, Structure

FINAL_EFFORT = 2
# Saved models hold this note, and `suspects_feedback` looks for these very words in them.
FEEDBACK = "the inputs follow the states: if that is feedback, pass feedthrough=False"


@storable("selection")
@dataclass(frozen=True, eq=False)
class Selection:
    """The winner of a search, in plain values that a file can hold."""

    steps: int
    stable: bool
    delays: int
    spans: tuple[tuple[int, int], ...]  # the newest lag of each input, and its oldest
    products: tuple[tuple[tuple[float, ...], ...], ...]  # the factors of each nonlinear term
    settings: dict[str, Any]  # the candidate's other fields
    center: np.ndarray  # the standard units that those are in
    spread: np.ndarray
    descriptions: tuple[str, ...]  # of the winner, and then of the runners-up
    errors: tuple[float, ...]  # held out, in standard deviations
    tried: int
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [
            f"  chosen from {self.tried} candidates: {self.descriptions[0]}",
            f"  held-out error over {self.steps} steps: {self.errors[0]:.3g} standard deviations",
            *["  runners-up:"] * (len(self.errors) > 1),
        ]
        others = zip(self.errors[1:], self.descriptions[1:], strict=True)
        lines += [f"    {error:<8.3g} {description}" for error, description in others]
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])

    @property
    def suspects_feedback(self) -> bool:
        """Whether the feedthrough may be that of a controller, and not of the plant."""
        return FEEDBACK in self.notes and any(first < 0 for first, _ in self.spans)

    def attached(self, model: KoopmanModel) -> KoopmanModel:
        assert model.statistics is not None
        return replace(model, _fit=replace(model.statistics, selection=self))

    def refit(self, model: KoopmanModel, data: Data) -> KoopmanModel:
        spans = tuple(range(first, last + 1) for first, last in self.spans)
        lags = Structure(model.lifting.states, self.delays, spans)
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
        estimator = Estimator(problem, candidate, stretches, FINAL_EFFORT)
        products = tuple(tuple(Factor._make(factor) for factor in term) for term in self.products)
        *_, (_, equation) = estimator.path(products=products)
        note = "refitted: the choice and its errors come from other data"
        kept = replace(self, notes=tuple(dict.fromkeys((*self.notes, note))))
        return kept.attached(assemble(estimator, equation, data, model.reduction))


def note_still(log: Log, data: Data) -> None:
    """Refuses a log in which no state or no input moves, and names any input that does not."""
    if not log.moves[: log.states].any():
        raise ValueError(
            "trajectories never moves: every state is constant, so there is nothing to fit"
        )
    names = data.input_names or tuple(f"u{k}" for k in range(log.inputs))
    still = [name for name, moves in zip(names, log.moves[log.states :], strict=True) if not moves]
    message = f"input {', '.join(still)} never moves, so its effect cannot be told from a constant"
    if still and len(still) == log.inputs:
        raise ValueError(f"{message}; log a run in which it varies, or leave inputs out")
    if still:
        check.notify(f"{message}, and the model gives it none; vary it, or leave it out")


def describe(candidate: Candidate, structure: Structure, rank: int | None) -> str:
    def lags(span: range) -> str:
        return f"{max(span.start, 0)}" + f" to {span[-1]}" * (span[-1] > max(span.start, 0))

    spans = list(map(lags, structure.spans))
    terms = len(structure.products) or candidate.terms
    parts = [
        f"rank {rank}" * bool(rank),
        f"{structure.delays} delays",
        f"input lags {' / '.join(spans[:1] if len(set(spans)) == 1 else spans)}" * bool(spans),
        "feedthrough" * structure.feedthrough,
        f"{terms} nonlinear terms" if terms else "linear",
        f"ridge {candidate.ridge:.1g}",
        "refined" if candidate.refined else "one-step fit",
    ]
    return ", ".join(filter(None, parts))
