"""Which form of model a log gets: a window of its past, or a hidden state.

Both are fitted on the same part of the log and scored on the same held-out forecasts, except where
that contest would mislead or cannot be held:

- Gaps leave too few whole windows, and a step test has no step to hold out. The hidden state wins.
- Under feedback the inputs to come give the disturbances away, so the best forecast from them is
  not the plant's response. Where that matters, only fits on the one-step error take part.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base import checks as check
from .._data.runs import Data
from .._models.model import KoopmanModel
from .._models.reduction import Reduction
from .choice import Choice
from .diagnosis import ExcitationWarning
from .drift import drift
from .flaws import Flaw
from .log import Log
from .pitfalls import note_still, split_at_gaps
from .request import Request
from .state_space.contest import Entrant, Fold, by_forecasts, by_likelihood, choice_of
from .state_space.feedback import biases_forecasts
from .state_space.orders import OrderSearch
from .state_space.search import search_orders
from .survey import Survey, survey
from .window import scope
from .window.finish import finish, last_fold, prepared, score_on_last_fold
from .window.search import EXACT, Runner, Search
from .window.selection import describe

MOST_ORDER = 48
_LEAST_DELAYS = 12  # that `max_delays` must leave, from which to estimate a state nobody asked for
_MOST_CHANNELS, _LEAST_RUN = 12, 50  # and the same for the log's channels and rows
_GAP_DEPTH, _KEPT_SHARE = 20, 0.7  # of its windows of that depth, a log with gaps must keep so many
_LEAD, _LUCK = 0.05, 100  # a hidden state must be ahead by this share, plus that over the rows
_NONLINEAR_LEAD = 0.1  # which shows that a model's error is its form's, and not a disturbance


def may_hide_a_state(request: Request) -> bool:
    """A small ``max_delays`` asks for a model in the measured states."""
    return request.most_delays >= _LEAST_DELAYS


def best_model(
    data: Data,
    reduction: Reduction | None,
    missed: float,
    flaws: tuple[Flaw, ...],
    request: Request,
    run: Runner,
) -> KoopmanModel:
    """Under a ``reduction`` the data is its components, which miss that share of the variance."""
    log = Log.of(data, request.span, request.feedthrough is not False, bool(reduction))
    scope.require_rows(log, len(reduction.basis) if reduction else log.states)
    note_still(log, data)
    found = survey(log, request.most_delays, request.feedthrough)
    contest = _Contest(data, reduction, missed, log, found, request, run)
    model = contest.winner()

    names = model.input_names
    assert model.statistics is not None
    choice: Choice = model.statistics.selection
    # A plant that needs its feedback strays too, and a one-step fit makes no promise of free runs.
    promises = choice.held_out and not reduction and not contest.facts
    strays = drift(model, data, log.spread[: log.states], choice.errors[0]) if promises else 0.0
    model = choice.attached(
        model,
        flaws=flaws,
        together=tuple(names[k] for k in found.together),
        unexcited=tuple(names[k] for k in found.unexcited),
        feedback=found.feedback and request.feedthrough is None and model.feedthrough,
        drift=strays,
        **contest.facts,
    )
    assert model.statistics is not None
    diagnosis = model.statistics.selection.diagnosis
    for sentence in diagnosis.of_excitation:
        check.notify(sentence, ExcitationWarning)
    if strays:
        check.notify(f"the model is unsafe for long forecasts: {diagnosis.of_drift}")
    return model


class _Contest:
    def __init__(
        self,
        data: Data,
        reduction: Reduction | None,
        missed: float,
        log: Log,
        found: Survey,
        request: Request,
        run: Runner,
    ) -> None:
        self.data, self.reduction, self.missed = data, reduction, missed
        self.log, self.found, self.request, self.run = log, found, request, run
        self.facts: dict[str, Any] = {}
        if request.feedthrough is None and found.feedback and found.unstable:
            # The next input gives the next state away, so a model would invert the controller.
            self.request = replace(request, feedthrough=False)
            self.facts["unstable_loop"] = True
        self.suits_a_state = (
            not reduction
            and log.values.shape[1] <= _MOST_CHANNELS
            and scope.usable_depth(log) >= _LEAST_RUN // 4
            and log.lengths.max() >= _LEAST_RUN
        )
        self.may_hide = bool(request.order) or (self.suits_a_state and may_hide_a_state(request))

    def winner(self) -> KoopmanModel:
        request, whole = self.request, self.data.without_gaps()
        alone = self.found.step_test or _windows(whole) < _KEPT_SHARE * _windows(self.data)
        if self.may_hide and (alone or (request.order and request.linear and not request.steps)):
            self.facts["step_test"] = self.found.step_test
            return self._hidden(by_likelihood(self.orders), None)

        if not request.order:
            whole = split_at_gaps(self.data)
        log = self.log
        if self.data.has_gaps:
            log = Log.of(
                whole, request.span, request.feedthrough is not False, bool(self.reduction)
            )
            scope.require_rows(log, log.states)
            log = log.in_units(self.log.center, self.log.spread)
        search, firsts = prepared(log, self.found, request, self.run)
        free_runs = bool(log.inputs) and not request.steps
        fold = Fold(log, *last_fold(search), search.depth, search.problem.steps, free_runs)
        biased = self.found.feedback and self.found.unstable
        if self.found.follows and self.suits_a_state:
            biased = biases_forecasts(self.orders, self.found)
        if request.order:
            entrants = by_forecasts(self.orders, fold, request, not (biased and request.linear))
            if biased:
                entrants = _unbiased_first(entrants)
            return self._hidden(entrants, fold.steps)

        if not (biased and request.linear):
            search.linear(firsts)
            if not request.linear:
                search.nonlinear()
        if biased and (request.linear or not _is_nonlinear(search)):
            return self._on_one_step(log, whole, fold)
        if self.may_hide and (window := score_on_last_fold(search)).error > EXACT:
            entrants = by_forecasts(self.orders, fold, request, True)
            lead = _LEAD + _LUCK / search.rows
            if entrants[0].merit * (1 + lead) < fold.score(window.error, window.drift):
                return self._beside(self._hidden(entrants, fold.steps), search, window.error)
        return finish(search, whole, self.reduction, self.missed, request)

    def _on_one_step(self, log: Log, whole: Data, fold: Fold) -> KoopmanModel:
        """A window is cut short, which biases it too. So it wins only if it needs no past."""
        self.facts["one_step"] = True
        request = replace(self.request, steps=1)
        if self.may_hide:
            request = replace(request, feedthrough=bool(request.feedthrough))
        search, firsts = prepared(log, self.found, request, self.run)
        hidden = self.may_hide and not self.orders.best.realisation.could_be_measured
        if not hidden:
            search.linear(firsts)
        if hidden or (self.may_hide and search.ranking()[0].lags.depth):
            return self._hidden(by_forecasts(self.orders, fold, request, False), fold.steps)
        return finish(search, whole, self.reduction, self.missed, request)

    @cached_property
    def orders(self) -> OrderSearch:
        return search_orders(self.log, self.found, self.request)

    def _hidden(self, entrants: list[Entrant], steps: int | None) -> KoopmanModel:
        choice = choice_of(entrants, self.orders, self.request, steps)
        errors = np.sqrt((1 - self.missed) * np.square(choice.errors) + self.missed)
        choice = replace(choice, errors=tuple(errors.tolist()))
        return choice.fitted(self.log, self.data, self.reduction, self.request.threads)

    def _beside(self, model: KoopmanModel, search: Search, error: float) -> KoopmanModel:
        """With the best window model among its runners-up."""
        assert model.statistics is not None
        choice, leader = model.statistics.selection, search.ranking()[0]
        return replace(
            choice,
            descriptions=(*choice.descriptions, describe(leader, leader.lags, None)),
            errors=(*choice.errors, error),
            tried=choice.tried + len(search.scores),
        ).attached(model)


def _windows(data: Data) -> int:
    return sum(max(len(run.states) - _GAP_DEPTH, 0) for run in data.runs)


def _is_nonlinear(search: Search) -> bool:
    leader = search.ranking()[0]
    linear = min(score.error for candidate, score in search.scores.items() if not candidate.terms)
    return bool(leader.terms) and search.scores[leader].error < (1 - _NONLINEAR_LEAD) * linear


def _unbiased_first(entrants: list[Entrant]) -> list[Entrant]:
    """The one-step fit, unless units beat each linear model by more than feedback explains."""
    linear = min(each.error for each in entrants if not each.realisation.units)
    if entrants[0].error < (1 - _NONLINEAR_LEAD) * linear:
        return entrants
    return sorted(entrants, key=lambda each: each.free_run)
