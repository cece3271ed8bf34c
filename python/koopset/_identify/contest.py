"""Which form of model a log gets: a window of its past, or a hidden state.

Both are fitted on the same part of the log and scored on the same held-out forecasts, except where
that contest would mislead or cannot be held:

- Gaps leave too few whole windows, and a step test has no step to hold out. The hidden state wins.
- Under feedback the inputs to come give the disturbances away, so the best forecast from them is
  not the plant's response. Where that matters, only fits on the one-step error take part.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._base import checks as check
from .._data.runs import Data
from .._models.model import KoopmanModel
from .._models.reduction import Reduction
from .choice import Chosen
from .diagnosis import Diagnosis, ExcitationWarning
from .flaws import screened
from .holdout import EXACT, Holdout, usable_depth
from .pitfalls import note_still
from .rank import missed_share
from .request import Request
from .state_space.choice import hidden_model
from .state_space.entrants import Entrant, by_forecasts, by_likelihood
from .state_space.orders import OrderSearch, search_orders
from .survey import UNSTABLE, survey
from .window.search import Runner, Search, fold_scores
from .window.selection import describe, window_model

_LEAST_DELAYS = 12  # that `max_delays` must leave, from which to estimate a state nobody asked for
_MOST_CHANNELS = 12  # of a log for which one is tried unasked
_GAP_DEPTH, _KEPT_SHARE = 20, 0.7  # of its windows of that depth, a log with gaps must keep so many
_FEW_ROWS = 50  # on 25 or 30, a stable lag was fitted as unstable one time in five
_LEAD, _LUCK = 0.05, 100  # a hidden state must be ahead by this share, plus that over the rows
_FREE_RUN_LEAD = 0.03  # of a linear fit on free runs over that on the one-step error
_NONLINEAR_LEAD = 0.1  # which shows that a model's error is its form's, and not a disturbance
# A model drifts if its free run is so many times worse than its forecasts, and so many standard
# deviations off. Without inputs, chaos or noise alone soon takes a good model 1.4 away.
_BROKEN_PROMISE, _STRAYED, _STRAYED_UNFORCED = 10, 0.1, 2.0


def may_hide_a_state(request: Request) -> bool:
    """A small ``max_delays`` asks for a model in the measured states."""
    return request.most_delays >= _LEAST_DELAYS


class Contest:
    """Under a ``reduction``, the models are those of the data's components."""

    def __init__(
        self, data: Data, reduction: Reduction | None, request: Request, run: Runner
    ) -> None:
        self.missed, channels = 0.0, None
        if reduction:
            self.missed, channels = missed_share(data, reduction), len(reduction.basis)
            data, request = reduction.reduced(data), replace(request, screen=False)
        self.data, flaws = screened(data, request.screen)
        self.whole, self.reduction, self.run = self.data.without_gaps(), reduction, run
        self.log = log = request.log_of(self.data, channels)
        note_still(log, self.data)
        self.found = found = survey(log, request)
        self.diagnosis = Diagnosis(flaws)
        if request.feedthrough is None and found.unstable_loop:
            # The next input gives the next state away, so a model would invert the controller.
            request = replace(request, feedthrough=False)
            self.diagnosis = Diagnosis(flaws, unstable_loop=True)
        self.request = request
        small = not reduction and log.values.shape[1] <= _MOST_CHANNELS
        self.suits_a_state = small and usable_depth(log) >= _LEAST_DELAYS
        self.may_hide = bool(request.order) or (self.suits_a_state and may_hide_a_state(request))

    @cached_property
    def orders(self) -> OrderSearch:
        return search_orders(self.log, self.found, self.request)

    def winner(self) -> KoopmanModel:
        """With its diagnosis, of which the user is warned where the model may mislead."""
        (model, choice), found = self._best(), self.found
        strayed = _STRAYED if self.log.inputs else _STRAYED_UNFORCED
        drifts = choice.diagnosis.drift > max(strayed, _BROKEN_PROMISE * choice.errors[0])
        diagnosis = replace(
            self.diagnosis,
            together=tuple(model.input_names[k] for k in found.together),
            unexcited=tuple(model.input_names[k] for k in found.unexcited),
            step_test=found.step_test and self.may_hide,
            feedback=found.feedback and self.request.feedthrough is None and model.feedthrough,
            fragile=choice.diagnosis.fragile,
        )
        if drifts and not (self.reduction or found.unstable_loop):
            diagnosis = replace(diagnosis, drift=choice.diagnosis.drift)
        for sentence in diagnosis.of_excitation:
            check.notify(sentence, ExcitationWarning)
        if diagnosis.drift and not diagnosis.one_step:  # there a load that wanders is to blame
            check.notify(f"the model is unsafe for long forecasts: {diagnosis.of_drift}")
        errors = np.sqrt((1 - self.missed) * np.square(choice.errors) + self.missed)
        return choice.attached(model, diagnosis=diagnosis, errors=tuple(errors.tolist()))

    def _best(self) -> Chosen:
        request, found, log = self.request, self.found, self.log
        if self.may_hide and self._nothing_to_hold_out():
            return self._hidden(by_likelihood(self.orders), None)

        if self.data.has_gaps:
            log = request.log_of(self.whole).in_units(log.center, log.spread)
        search = Search(log, found, request, self.run)
        problem, biased = search.problem, found.unstable_loop
        if found.follows and self.suits_a_state:
            biased = self.orders.biases_forecasts
        if request.order:
            entrants = self._entrants(problem, not (biased and request.linear))
            if biased and not _is_nonlinear(entrants):
                entrants.sort(key=lambda each: each.free_run)
            return self._hidden(entrants, problem.steps)

        if biased and request.linear:
            return self._on_one_step(problem)
        search.linear()
        entrants = []
        if self.may_hide and not biased and search.least_error() > EXACT:
            entrants = self._entrants(problem, True)
        if not request.linear:
            search.nonlinear(entrants[0].error if entrants else np.inf)
        leader = search.leader
        clearly_better = (1 - _NONLINEAR_LEAD) * search.best_linear.error
        if biased and search.scores[leader].error >= clearly_better:
            return self._on_one_step(problem)
        if entrants:
            window = fold_scores(problem, leader, problem.folds[-1])[leader]
            lead = _LEAD + _LUCK / problem.rows
            if self._merit(entrants[0]) * (1 + lead) < self._score(window.error, window.drift):
                model, choice = self._hidden(entrants, problem.steps)
                return model, replace(
                    choice,
                    descriptions=(*choice.descriptions, describe(leader, leader.lags, None)),
                    errors=(*choice.errors, window.error),
                    tried=choice.tried + len(search.scores),
                )
        return window_model(search, self.whole, self.reduction, request)

    def _nothing_to_hold_out(self) -> bool:
        request = self.request
        if self.found.step_test or (request.order and request.linear and not request.steps):
            return True
        if not self.data.has_gaps:
            return False
        # Nonlinear terms are worth more rows than a linear window is.
        share = _KEPT_SHARE if request.linear else _KEPT_SHARE**4
        depth = _GAP_DEPTH + max(self.orders.best.realisation.dead_times, default=0)
        kept, every = (
            sum(len(run.states[depth:]) for run in data.runs) for data in (self.whole, self.data)
        )
        return kept <= share * every

    def _on_one_step(self, holdout: Holdout) -> Chosen:
        """A window is cut short, which biases it too. So it wins only if it needs no past."""
        self.diagnosis = replace(self.diagnosis, one_step=True)
        request = replace(self.request, steps=1)
        if self.may_hide:
            request = replace(request, feedthrough=bool(request.feedthrough))
        if not self.may_hide or self.orders.best.realisation.could_be_measured:
            search = Search(holdout.log, self.found, request, self.run)
            search.linear()
            if not (self.may_hide and search.leader.lags.depth):
                return window_model(search, self.whole, self.reduction, request)
        return self._hidden(self._entrants(holdout, False), holdout.steps)

    def _score(self, error: float, free_run: float) -> float:
        """Without ``steps``, free runs count as much as forecasts, up to the error of the mean."""
        if self.request.steps or not self.log.inputs:
            return error
        return (error * max(error, min(free_run, 1))) ** 0.5

    def _merit(self, entrant: Entrant) -> float:
        """Its score, raised by the lead that its kind must have."""
        lead = _FREE_RUN_LEAD if entrant.free_run else 0
        lead = _NONLINEAR_LEAD if entrant.realisation.units else lead
        return (self._score(entrant.error, entrant.drift) + EXACT) * (1 + lead)

    def _entrants(self, holdout: Holdout, on_free_runs: bool) -> list[Entrant]:
        return sorted(by_forecasts(self.orders, holdout, on_free_runs), key=self._merit)

    def _hidden(self, entrants: list[Entrant], steps: int | None) -> Chosen:
        rows, first = len(self.log.values), entrants[0]
        if rows < _FEW_ROWS and first.realisation.radius > UNSTABLE and first.error > EXACT:
            check.notify(
                f"the model is unstable, which on only {rows} rows may be chance; add rows, or "
                "pass stable=True if the plant is stable"
            )
        return hidden_model(entrants, self.orders, steps, self.data, self.reduction)


def _is_nonlinear(entrants: list[Entrant]) -> bool:
    """Whether the first beats each linear one by more than feedback explains."""
    linear = min(each.error for each in entrants if not each.realisation.units)
    return entrants[0].error < (1 - _NONLINEAR_LEAD) * linear
