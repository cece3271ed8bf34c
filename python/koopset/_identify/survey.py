"""What one long linear fit says of a log: its dead times, and what moves its inputs."""

from dataclasses import dataclass, replace

import numpy as np

from .._core import native
from .._models.program import Program
from .._models.regression.log import Log
from .._models.regression.refinement import TappedProgram
from .holdout import usable_depth
from .request import Request

_FLOOR = 1e-10  # a mean square that rounding could explain
_RIDGE = 1e-11  # more than the rounding of the moments
_LAG_PRICE = 3  # a lag is dropped where it explains less than this many times what chance would
UNSTABLE = 1.003
_STRONG_FEEDBACK = 1.1  # how much better past outputs make a forecast of the inputs
_TOGETHER, _NEAR_LAGS = 0.05**2, 4  # the share of an input that the others leave, within these lags
# The share of an input's own surprise that a controller leaves. A PID has two poles, and its share
# allows for a rounded log. One of any order must be near exact.
_PID_LAGS, _ROUNDED, _EXACT = 2, 0.02, 1e-4
# Where disturbances outweigh the set point, it leaves under this share. If the input's lags then
# explain less than so many times what chance would, PI loops gave gains of 0.01 to 3 for 2.
_MOSTLY, _PLAIN_EFFECT = 0.3, 60
_MANY_GAPS = 0.05  # of a log's values
_SLOW, _SLOW_SHARE = 20, 0.3  # a mean over so many rows keeps this much of a slow input's variance
_USUAL = 0.05, 0.95  # the quantiles of an input that leave a start-up out
_RESPONSE = 100  # the rows of a step response that show its sign
_CHANCE = 20  # one regressor explains this many times its share once in 100,000 logs
_DRIVEN_BY_NOISE = 1e-5  # the least surprise of such a signal, over its variance
_SMOOTH, _WHITE = 1e-3, 0.7  # the surprise of an input, over its variance
REST = 50  # rows, at least, that a step test is taken to have rested for
_QUIET = 0.1  # a channel's standard deviation at rest, over its range
_MOST_SWINGS = 3  # of an input, for it to count as a step test
_IN_TIME = 7  # standard deviations of a count of shared turns; noise alone has a spread of 1.4


@dataclass(frozen=True, eq=False)
class Survey:
    complete: Log  # with its gaps filled, and a step test's rest before it
    step_test: bool
    first_lags: tuple[int, ...] = ()  # of each input, the newest that matters; −1 is feedthrough
    dead_times: tuple[int, ...] = ()  # the same, without feedthrough
    follows: bool = False  # the inputs follow the outputs, by more than chance
    feedback: bool = False  # and strongly
    radius: float = 0.0  # of the poles
    unstable: bool = False  # plainly so, since a fast oscillation that grows may be an artefact
    together: tuple[int, ...] = ()  # the inputs that the other inputs determine
    unexcited: tuple[int, ...] = ()  # those that the outputs determine

    @property
    def unstable_loop(self) -> bool:
        return self.unstable and self.feedback


class _Moments:
    """Of the lags of every channel. Lag −1 is the next row, and column −1 the constant."""

    def __init__(self, log: Log, delays: int, reach: int) -> None:
        inputs = range(log.states, log.states + log.inputs)
        taps = [(lag, column) for lag in range(delays + 1) for column in range(log.states)]
        taps += [(lag, column) for column in inputs for lag in range(-1, reach + 1)]
        terms, rows = list(range(len(taps) + 1)), log.stretches(max(delays, reach))
        regressors = TappedProgram(taps, Program(len(taps)), terms)
        sums = regressors.moments(log.values, rows.starts, rows.lengths, log.states)
        self.table, self.spare = sums / max(rows.steps, 1), max(rows.steps - len(terms), 1)
        following = [(-1, column) for column in range(log.states)]
        self.lags, self.columns = np.array([*taps, (0, -1), *following]).T
        self.outputs = (self.columns >= 0) & (self.columns < log.states)
        self.past = self.lags >= 0

    def path(self, order: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The mean square of the targets that is left after each column in turn."""
        both = np.r_[order, targets]
        factor = np.linalg.cholesky(self.table[np.ix_(both, both)] + _RIDGE * np.eye(len(both)))
        gains = np.cumsum((factor[len(order) :, : len(order)] ** 2).sum(axis=0))
        return np.maximum(self.table[targets, targets].sum() - gains, 0) + _FLOOR

    def regression(self, known: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return native.solve_normal(self.table[known][:, known], self.table[targets][:, known])

    def left(self, known: np.ndarray, targets: np.ndarray) -> float:
        explained = (self.regression(known, targets) * self.table[targets][:, known]).sum()
        return float(max(np.diag(self.table)[targets].sum() - explained, 0) + _FLOOR)


def survey(log: Log, request: Request) -> Survey:
    complete, step_test, feedthrough = _filled(log), is_step_test(log), request.feedthrough
    if not log.inputs:
        return Survey(complete, step_test)
    usable = min(usable_depth(log), request.most_delays)
    rows = log.stretches(usable).steps
    reach = min(usable, min(rows // 6, 400) // log.inputs)
    delays = min(usable, 7, max(min(rows // 8, 64) // log.states - 1, 0))
    if step_test:
        complete = at_rest_before(complete, max(reach, REST))
    moments = _Moments(complete, delays, reach)
    columns = range(log.states, log.states + log.inputs)
    past, outputs = moments.past, moments.outputs
    ratio = moments.left(past & ~outputs, ~past & ~outputs) / moments.left(past, ~past & ~outputs)
    chance = 5 * (past & outputs).sum() + 20
    causal = moments.regression(past, ~past & outputs)
    companion = np.eye((past & outputs).sum(), k=-log.states)
    companion[: log.states] = causal[:, : len(companion)]
    poles = np.linalg.eigvals(companion)
    moving = [column for column in columns if log.moves[column]]
    # Filled gaps were made from later readings, and would pass for feedback.
    measured = not step_test and np.isnan(log.values).mean() < _MANY_GAPS
    follows = measured and moments.spare * (ratio - 1) > chance
    opposes = measured and any(_opposes(moments, causal, log, column) for column in moving)
    direct = feedthrough is not False and not opposes
    unexcited = [k for k in moving if measured and _unexcited(moments, log, k, feedthrough)]
    if (follows or opposes) and not feedthrough:
        unexcited += [k for k in moving if _drowned(moments, k)]
    return Survey(
        complete,
        step_test,
        first_lags=tuple(_first_lag(moments, column, direct) for column in columns),
        dead_times=tuple(_dead_time(moments, column) for column in columns),
        follows=bool(follows or opposes),
        feedback=bool(opposes or (follows and ratio > _STRONG_FEEDBACK)),
        radius=np.abs(poles).max(),
        unstable=bool(poles.real.max() > UNSTABLE),
        together=tuple(k - log.states for k in moving if len(moving) > 1 and _in_step(moments, k)),
        unexcited=tuple(k - log.states for k in moving if k in unexcited),
    )


def _filled(log: Log) -> Log:
    """With its lost readings interpolated, which is good enough for a first estimate."""
    values, time = log.values.copy(), np.arange(len(log.values))
    for channel in values.T:
        lost = np.isnan(channel)
        channel[lost] = np.interp(time[lost], time[~lost], channel[~lost])
    return replace(log, values=values)


def is_step_test(log: Log) -> bool:
    """Whether some input only steps between two levels, a few times at most.

    Such a run starts at rest. Its few steps are all that it says of that input, so none of them
    can be spent on a window of history, or held out.
    """
    ends = np.cumsum(log.lengths)[:-1]
    for column in log.states + np.flatnonzero(log.moves[log.states :]):
        place = (log.values[:, column] - log.low[column]) / (log.high - log.low)[column]
        at_a_level = np.flatnonzero(np.abs(place - 0.5) > 0.3)
        within_a_run = np.diff(np.searchsorted(ends, at_a_level, side="right")) == 0
        swings = np.diff(place[at_a_level] > 0.5) & within_a_run
        if len(at_a_level) > 0.9 * len(place) and 0 < swings.sum() <= _MOST_SWINGS:
            return not _turns_with_outputs(log, int(column))
    return False


def _turns_with_outputs(log: Log, column: int) -> bool:
    """Whether an input has its peaks and dips when an output does, or a row later.

    A controller passes its sensor's noise on. Beside a start-up or an upset that looks like rest at
    a level, so the turns are counted whatever their size.
    """
    turns = np.nan_to_num(np.diff(np.sign(np.diff(log.values, axis=0)), axis=0))
    own, outputs = turns[:, column], turns[:-1, : log.states]
    both = np.array([own[:-1], own[1:]])
    return bool(((both @ outputs) ** 2 > _IN_TIME**2 * (both**2 @ outputs**2)).any())


def at_rest_before(log: Log, rows: int) -> Log:
    """With so many rows of rest before each run that is quiet until its inputs first move.

    Without them, a free initial state could take the credit for the answer to an early step.
    """
    parts, reach = [], _QUIET * (log.high - log.low)
    for run in np.split(log.values, np.cumsum(log.lengths)[:-1]):
        moved = (np.abs(run - run[0]) > reach / 2)[:, log.states :].any(axis=1)
        before = np.ma.masked_invalid(run[: moved.argmax() or None])
        rest = before.mean(axis=0).filled(np.nan)
        quiet = np.isfinite(rest).all() and (before.std(axis=0) <= reach).all()
        parts.append(np.vstack([np.tile(rest, (rows if quiet else 0, 1)), run]))
    return replace(log, values=np.vstack(parts), lengths=np.array(list(map(len, parts))))


def _restless(log: Log, column: int) -> bool:
    """Whether a channel moves at most steps, as a controller's output does and levels do not."""
    return bool(np.mean(np.diff(log.values[:, column]) != 0) > 0.5)


@np.errstate(over="ignore", invalid="ignore")  # an unexcited loop leaves the response undetermined
def _opposes(moments: _Moments, causal: np.ndarray, log: Log, column: int) -> bool:
    """Whether a slow input at once pushes against the outputs' surprises, as a regulator does.

    If the set point and the load wander alike, past outputs add nothing to a forecast of the input.
    Only its answer within the row shows the loop, and looks like feedthrough. But that has the sign
    opposite to the plant's step response, which a plant's own feedthrough seldom has.
    """
    past, following = moments.past, ~moments.past & moments.outputs
    now = ~past & (moments.columns == column)
    gain = moments.left(past, following) / moments.left(past | now, following) - 1
    usual = np.clip(log.values[:, column], *np.nanquantile(log.values[:, column], _USUAL))
    slow = np.convolve(usual, np.ones(_SLOW) / _SLOW, "valid").var() > _SLOW_SHARE * usual.var()
    lively = _restless(log, column) or _turns_with_outputs(log, column)  # even if it is rounded
    if not (moments.spare * gain > _CHANCE and slow and lively):
        return False
    at_once = moments.regression(past | now, following)[:, now[past | now]][:, 0]
    lags, own = moments.lags[past], moments.columns[past] == column
    recent, response = np.zeros(moments.outputs[past].sum()), np.zeros(log.states)
    for step in range(min(lags.max(), _RESPONSE) + _SLOW):
        latest = causal[:, : len(recent)] @ recent + causal[:, own & (lags <= step)].sum(axis=1)
        recent, response = np.r_[latest, recent[: -log.states]], response + latest
    return bool(at_once @ response < 0)


def _first_lag(moments: _Moments, column: int, feedthrough: bool) -> int:
    known = moments.past | (~moments.outputs & feedthrough)
    own = np.flatnonzero(known & (moments.columns == column))
    order = np.r_[np.flatnonzero(known & (moments.columns != column)), own[::-1]]
    targets = np.flatnonzero(~moments.past & moments.outputs)
    left = moments.path(order, targets)[::-1][: len(own) + 1]  # without the newest 0, 1, … lags
    prices = moments.spare * (left / left[0] - 1) - _LAG_PRICE * np.arange(len(left))
    # Many idle lags must not pay for dropping a few that plainly matter.
    dropped = np.argmin(prices[np.maximum.accumulate(prices) <= _CHANCE / 2])
    return int(moments.lags[own[dropped]]) if dropped < len(own) else 0


def _dead_time(moments: _Moments, column: int) -> int:
    """Old lags of a smooth input foretell the new ones, so they suggest a dead time falsely."""
    own = moments.columns == column
    surprise = moments.left((own & moments.past) | (moments.columns < 0), own & ~moments.past)
    return _first_lag(moments, column, False) if surprise > _SMOOTH else 0


def _in_step(moments: _Moments, column: int) -> bool:
    """Whether the other inputs, now and a few rows ago, leave next to nothing of this one.

    Two steps that are rows apart leave little too, so its changes must be explained as well.
    """
    own = moments.columns == column
    known = ~moments.outputs & ~own & (moments.lags < _NEAR_LAGS)
    now, before = own & (moments.lags == -1), own & (moments.lags == 0)
    left, constant = moments.left(known, now), moments.columns < 0
    surprise = moments.left(before | constant, now)
    return left < _TOGETHER * moments.left(constant, now) and left < 0.5 * surprise + 10 * _FLOOR


def _unexcited(moments: _Moments, log: Log, column: int, feedthrough: bool | None) -> bool:
    """Whether the outputs leave next to nothing of what the input's own past cannot foresee."""
    past, outputs = moments.past, moments.outputs
    now = ~past & (moments.columns == column)
    surprise = moments.left(past & ~outputs, now)
    # Only noise drives such a loop. A smooth set point leaves as little, but shows in the outputs.
    least = _DRIVEN_BY_NOISE * moments.left(moments.columns < 0, now)  # a start-up may be left out
    if feedthrough or min(surprise, moments.left(past, ~past & outputs)) < least:
        return False
    short = moments.lags < _PID_LAGS + outputs
    if moments.left(past & short, now) < _ROUNDED * surprise:  # a controller with a delay
        return True
    simple, any_order = (moments.left((past | outputs) & lags, now) for lags in (short, True))
    exact = any_order < max(_EXACT * surprise, 10 * _FLOOR)
    # A plant with feedthrough and no noise gives the same equations. But a person would drive it by
    # white noise or by levels, and a loop gives neither.
    if feedthrough is False:
        return (exact or simple < _ROUNDED * surprise) and surprise < _WHITE
    restless = _restless(log, column)
    return bool((exact or simple < _ROUNDED / 10 * surprise) and restless and surprise < _WHITE)


def _drowned(moments: _Moments, column: int) -> bool:
    """Whether a loop's input mostly answers the outputs, and the rest has no plain effect."""
    past, outputs, own = moments.past, moments.outputs, moments.columns == column
    surprise = moments.left(past & ~outputs, own & ~past)
    if moments.left(past | outputs, own & ~past) > _MOSTLY * surprise:
        return False
    others, lags = np.flatnonzero(past & ~own), np.flatnonzero(past & own)
    left = moments.path(np.r_[others, lags], np.flatnonzero(outputs & ~past))[len(others) - 1 :]
    gains = moments.spare * (left[0] / left - 1) - _LAG_PRICE * np.arange(len(left))
    return bool(gains.max() < _PLAIN_EFFECT)
