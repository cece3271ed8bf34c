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
from .._models.regression.log import Log
from .choice import Choice
from .diagnosis import ExcitationWarning
from .pitfalls import drift, examined, note_still
from .request import Request
from .state_space.contest import Entrant, Fold, by_forecasts, by_likelihood, choice_of
from .state_space.orders import OrderSearch
from .state_space.search import biases_forecasts, search_orders
from .survey import survey
from .window import scope
from .window.finish import finish, last_fold, prepared, score_on_last_fold
from .window.search import EXACT, Runner, Search
from .window.selection import describe

MOST_ORDER = 48
_LEAST_DELAYS = 12  # that `max_delays` must leave, from which to estimate a state nobody asked for
_MOST_CHANNELS = 12  # of a log for which one is tried unasked
_GAP_DEPTH, _KEPT_SHARE = 20, 0.7  # of its windows of that depth, a log with gaps must keep so many
_LEAD, _LUCK = 0.05, 100  # a hidden state must be ahead by this share, plus that over the rows
_NONLINEAR_LEAD = 0.1  # which shows that a model's error is its form's, and not a disturbance


def may_hide_a_state(request: Request) -> bool:
    """A small ``max_delays`` asks for a model in the measured states."""
    return request.most_delays >= _LEAST_DELAYS


class Contest:
    """Under a ``reduction`` the data is its components, which miss that share of the variance."""

    def __init__(
        self, data: Data, reduction: Reduction | None, missed: float, request: Request, run: Runner
    ) -> None:
        self.data, flaws = examined(data, request.screen)
        self.whole, self.reduction, self.missed = self.data.without_gaps(), reduction, missed
        self.request, self.run = request, run
        self.log = log = self._log(self.data)
        note_still(log, self.data)
        self.found = found = survey(log, request.most_delays, request.feedthrough)
        self.facts: dict[str, Any] = {"flaws": flaws}
        if request.feedthrough is None and found.feedback and found.unstable:
            # The next input gives the next state away, so a model would invert the controller.
            self.request = replace(request, feedthrough=False)
            self.facts["unstable_loop"] = True
        small = not reduction and log.values.shape[1] <= _MOST_CHANNELS
        self.suits_a_state = small and scope.usable_depth(log) >= _LEAST_DELAYS
        self.may_hide = bool(request.order) or (self.suits_a_state and may_hide_a_state(request))

    def winner(self) -> KoopmanModel:
        """With its diagnosis, of which the user is warned where the model may mislead."""
        model, found = self._best(), self.found
        assert model.statistics is not None
        choice: Choice = model.statistics.selection
        strays = 0.0
        if choice.held_out and not (self.reduction or (found.unstable and found.feedback)):
            strays = drift(model, self.data, self.log.spread[: self.log.states], choice.errors[0])
        diagnosis = replace(
            choice.diagnosis,
            together=tuple(model.input_names[k] for k in found.together),
            unexcited=tuple(model.input_names[k] for k in found.unexcited),
            feedback=found.feedback and self.request.feedthrough is None and model.feedthrough,
            drift=strays,
            **self.facts,
        )
        for sentence in diagnosis.of_excitation:
            check.notify(sentence, ExcitationWarning)
        if strays and not diagnosis.one_step:  # there a load that wanders is to blame
            check.notify(f"the model is unsafe for long forecasts: {diagnosis.of_drift}")
        return replace(choice, diagnosis=diagnosis).attached(model)

    def _best(self) -> KoopmanModel:
        request, found = self.request, self.found
        if self.may_hide and self._nothing_to_hold_out():
            self.facts["step_test"] = found.step_test
            return self._hidden(by_likelihood(self.orders), None)

        log = self.log
        if self.data.has_gaps:
            log = self._log(self.whole).in_units(log.center, log.spread)
        search, firsts = self._prepared(log, request)
        free_runs = bool(log.inputs) and not request.steps
        fold = Fold(log, *last_fold(search), search.depth, search.problem.steps, free_runs)
        biased = found.feedback and found.unstable
        if found.follows and self.suits_a_state:
            biased = biases_forecasts(self.orders, found)
        if request.order:
            entrants = by_forecasts(self.orders, fold, request, not (biased and request.linear))
            return self._hidden(_unbiased_first(entrants) if biased else entrants, fold.steps)

        if biased and request.linear:
            return self._on_one_step(fold)
        search.linear(firsts)
        entrants = []
        if self.may_hide and not biased and min(search.scores.values()).error > EXACT:
            entrants = by_forecasts(self.orders, fold, request, True)
        if not request.linear:
            search.nonlinear(entrants[0].error if entrants else np.inf)
        if biased and not _is_nonlinear(search):
            return self._on_one_step(fold)
        if entrants:
            window, lead = score_on_last_fold(search), _LEAD + _LUCK / search.rows
            if entrants[0].merit * (1 + lead) < fold.score(window.error, window.drift):
                return self._hidden(entrants, fold.steps, (search, window.error))
        return finish(search, self.whole, self.reduction, self.missed, request)

    def _nothing_to_hold_out(self) -> bool:
        request = self.request
        if self.found.step_test or (request.order and request.linear and not request.steps):
            return True
        if not self.data.has_gaps:
            return False
        # Nonlinear terms are worth more rows than a linear window is.
        share = _KEPT_SHARE if request.linear else _KEPT_SHARE**4
        depth = _GAP_DEPTH + max(self.orders.best.realisation.dead_times, default=0)
        return _windows(self.whole, depth) <= share * _windows(self.data, depth)

    def _prepared(self, log: Log, request: Request) -> tuple[Search, tuple[int, ...]]:
        found = self.found
        return prepared(log, found.first_lags, found.feedback and found.unstable, request, self.run)

    def _on_one_step(self, fold: Fold) -> KoopmanModel:
        """A window is cut short, which biases it too. So it wins only if it needs no past."""
        self.facts["one_step"] = True
        request = replace(self.request, steps=1)
        if self.may_hide:
            request = replace(request, feedthrough=bool(request.feedthrough))
        if not self.may_hide or self.orders.best.realisation.could_be_measured:
            search, firsts = self._prepared(fold.log, request)
            search.linear(firsts)
            if not (self.may_hide and search.ranking()[0].lags.depth):
                return finish(search, self.whole, self.reduction, self.missed, request)
        return self._hidden(by_forecasts(self.orders, fold, request, False), fold.steps)

    @cached_property
    def orders(self) -> OrderSearch:
        return search_orders(self.log, self.found, self.request)

    def _log(self, data: Data) -> Log:
        if not data.runs:
            raise ValueError(
                'every row of trajectories holds a NaN; drop sparse columns, or pass order="auto"'
            )
        request = self.request
        log = Log.of(data, request.span, request.feedthrough is not False, bool(self.reduction))
        scope.require_rows(log, len(self.reduction.basis) if self.reduction else log.states)
        return log

    def _hidden(
        self, entrants: list[Entrant], steps: int | None, beaten: tuple[Search, float] | None = None
    ) -> KoopmanModel:
        """``beaten`` is the search among window models, with its leader's error."""
        choice = choice_of(entrants, self.orders, self.request, steps)
        descriptions, errors, tried = choice.descriptions, choice.errors, choice.tried
        if beaten:
            leader = beaten[0].ranking()[0]
            descriptions += (describe(leader, leader.lags, None),)
            errors, tried = (*errors, beaten[1]), tried + len(beaten[0].scores)
        errors = tuple(np.sqrt((1 - self.missed) * np.square(errors) + self.missed).tolist())
        choice = replace(choice, descriptions=descriptions, errors=errors, tried=tried)
        return choice.fitted(self.log, self.data, self.reduction, self.request.threads)


def _windows(data: Data, depth: int) -> int:
    return sum(max(len(run.states) - depth, 0) for run in data.runs)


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
