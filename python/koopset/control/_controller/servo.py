"""A robust regulator made into a servo: set points, disturbances, limits and a start.

The controller runs a copy of the model. LQR steers the copy to the equilibrium of the set point,
and the robust regulator K holds the plant to the copy:

    move = u* − F (x − x*)              (x*, u*) rests at the reference, under the disturbances d
    u    = move + K(y − C x)            and then the limits
    x⁺   = A x + B (move + excess) + B_d d

The copy does not depend on y, so the loop and its margins are those of K alone. Whatever the plant
did not get, the ``excess`` of the applied input over u, is kept from the copy too. K therefore
never sees a limit and cannot wind up, and F recovers the lost ground: this is model-recovery
anti-windup. Under manual control the same equations are a stable observer, with the poles of the
nominal loop.

Anti-windup is not enough for a large move. An unstable plant is lost if the input that must stop it
is beyond a limit, and a resonance can swing for ever under a rate limit. With r held, the coming
moves are move_{t+k} = u* − F Φᵏ (x − x*), where Φ = A − B F. They are linear in the signals, so a
reference governor can let r approach the set point only as fast as keeps them, and K's steady
output, within the limits.

A Kalman predictor runs alongside. It is read only for a lost reading.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._base.records import storable
from ..._linear.riccati import radii
from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from .._bounds import Actuators
from .linear import LinearController
from .realisation import Rows, SparseForm, stacked, times
from .steady import forgetting, stepped

_BIAS_RATE = 0.1  # the share of each error of the predictor that its offset takes up
_LOAD_RATE = 0.1  # the same for the governor's estimate of K's steady output
_FADE = 0.8, 0.99  # the least and the most of a starting input's surplus that is left a step later
_STABLE, _UNSTABLE = 0.9995, 1.001  # spectral radii; a fitted integrator lies between them
_SETTLED, _LONGEST = 0.01, 2000  # the share of a move that is left at the horizon, and its limit
_CHECKED = 24  # steps of the horizon, spread geometrically, at which the governor looks
# Unless the plant is stable, the feedback needs room of its own. A move may take this share of the
# rate, and of the way from the steady input to a bound. Tuned on an exothermic reactor.
_SHARE = 0.75
# An unstable plant's moves take only this share of the rate. Under limits of 3 and 5 K a step, that
# reactor's coolant cannot stop a move that takes three quarters.
_UNSTABLE_SHARE = 0.5
_RESERVE = 0.05  # of its range, that the steady input of an unstable plant leaves free
_CREEP = 4  # settling times, in which a blocked reference moves on, unless the plant is unstable


@storable("servo")
@dataclass(frozen=True, eq=False, kw_only=True)
class Servo:
    """The matrices of the equations above, in changes from the equilibrium ``point``."""

    plant: np.ndarray  # [A B]; with a rate weight or rate bounds, x ends in the copy's last move
    output: np.ndarray  # C
    regulator: np.ndarray  # [[A B], [C D]] of K
    move: np.ndarray  # F
    targets: np.ndarray  # [x*; u*] from [r; d]
    filter: np.ndarray  # the predictor's gain
    point: np.ndarray  # [y; u]
    integral: bool

    def realisation(self, model: KoopmanModel, actuators: Actuators) -> SparseForm:
        chosen, c, (inputs, size) = actuators.chosen, self.output, self.move.shape
        order, (a, b) = len(self.regulator) - inputs, np.hsplit(self.plant, [size])
        point = self.point[: len(c)], self.point[len(c) :]
        v = SparseForm(model, actuators, point, size, order, inputs, inputs, size, len(c))
        # ``inner`` is K's state, ``load`` its steady output, and the last two are the predictor's.
        copy, inner, surplus, load, estimate, offset = v.states
        goal, holding = self.targets[:size], self.targets[size:][chosen]
        steady, away = times(holding, v.r, v.d), copy - times(goal, v.r, v.d)
        move, loop = steady - times(self.move, away) + surplus, a - b[:, chosen] @ self.move
        regulated = times(self.regulator, inner, v.y - times(c, copy))
        innovation = v.y - times(c, estimate)
        drift, mend = self.plant - np.eye(*self.plant.shape), regulated[order:]
        v.output, v.rest = move + mend, times(holding, v.y, v.d)
        v.forecast = stacked(times(c, estimate) + offset, v.d)
        v.advance = stacked(
            times(drift, copy, v.all_inputs(move + v.excess)),
            regulated[:order] - inner,
            (forgetting(a, np.clip(radii(loop), *_FADE)) - 1) * surplus,
            _LOAD_RATE * (mend - load),
            times(drift, estimate, v.u) + times(self.filter, innovation),
            _BIAS_RATE * (innovation - offset),
        )

        # A start lies near the equilibrium x of its readings. The gap between the input and that
        # of x is a load, which any integrals take up in full. Readings that x does not explain may
        # be an offset, or a plant that is about to fall. They are taken to have lasted a short
        # while: to have lasted for ever, a lean needs a huge load.
        x, gap, b, fade = times(goal, v.y, v.d), v.previous - v.rest, b[:, chosen], forgetting(a)
        error, unit = v.y - times(c, x), np.eye(size + order)
        # With u given, the copy gets u − K(y − C x), and follows the readings together with K.
        steering = np.vstack([-b @ self.regulator[order:], self.regulator[:order]])
        on_state, on_error = np.hsplit(steering, [order])
        following = np.hstack([unit[:, :size] @ a - on_error @ c, on_state])
        followed = times(np.linalg.solve(unit / fade - following, on_error), error)
        followed += stacked(x, 0 * inner)
        if self.integral:
            followed += times(np.linalg.solve(unit - following, unit[:, :size] @ b), gap)
        predicting = np.eye(size) / fade - a + self.filter @ c
        settled = x + times(np.linalg.solve(predicting, np.hstack([self.filter, b])), error, gap)
        # What that state leaves of the first input's excess is a surplus, which fades.
        v.start = stacked(followed, v.excess, gap, settled, v.y - times(c, settled))

        settles = steady + load

        def coming(k: int) -> Rows:
            if k < 0:  # the rates are bounded, so the copy keeps its last move
                return copy[-inputs:] + load - surplus
            return settles - times(self.move @ np.linalg.matrix_power(loop, k), away)

        if np.isfinite(actuators.bounds).any():
            _govern(v, cache(coming), settles, settling_time(loop), radii(a))
        return v


def settling_time(loop: np.ndarray) -> int:
    steps = np.log(_SETTLED) / np.log(np.clip(radii(loop), _SETTLED, 1 - _SETTLED / _LONGEST))
    return int(min(len(loop) + steps, _LONGEST))


def rate_share(radius: float) -> float:
    """The share of a bound on the rate that a move is designed for, by the plant's ``radius``."""
    return _UNSTABLE_SHARE if radius > _UNSTABLE else 1


def _govern(
    v: SparseForm, coming: Callable[[int], Rows], steady: Rows, horizon: int, radius: float
) -> None:
    """Guards the coming rates, and unless the plant's ``radius`` is stable the coming inputs.

    ``coming(k)`` is the input k steps ahead, from −1 on, and ``steady`` its limit.
    """
    levels, rates = v.channels[:, 1:3] - v.channels[:, :1], v.channels[:, 3:]
    share, guards = 1 if radius < _STABLE else _SHARE, [(v.guard, v.guard_bounds)]
    for k in np.unique(np.geomspace(1, horizon, _CHECKED).round().astype(int)) - 1:
        if np.isfinite(rates).any():
            guards.append((coming(k) - coming(k - 1), min(share, rate_share(radius)) * rates))
        if radius >= _STABLE:
            guards.append((steady + (coming(k) - steady) / share, levels))
    if radius > _UNSTABLE:
        reserve = np.nan_to_num(_RESERVE * np.diff(levels), posinf=0)
        guards.append((steady, levels + reserve * [1, -1]))
    else:
        v.creep = 1 / (_CREEP * horizon)
    rows, bounds = zip(*guards, strict=True)
    kept = np.flatnonzero(np.isfinite(np.vstack(bounds)).any(axis=1))
    v.guard, v.guard_bounds = stacked(*rows)[kept], np.vstack(bounds)[kept]


class OutputFeedback(LinearController):
    """What `robust_lqg` returns: a dynamic controller, which `step` runs and `to_c` writes out.

    A copy of the model makes each move to a new set point, and answers measured disturbances. A
    robust regulator holds the plant to that copy. The copy gets only what the limits let through,
    so the regulator does not wind up.

    Attributes
    ----------
    order
        The number of the regulator's states, with any integrals.
    integral
        Whether it has integral action.
    models, validation
        What it was designed on, and further models to compare costs on, or None.
    robust, nominal
        How it and nominal LQG fare on those, as in `Feedback`. Only `review` says whether it is
        likely to hold the plant.
    model, cost, seed
        The nominal model, and the design's arguments.

    Examples
    --------
    >>> model, cost = ks.KoopmanModel([[0.9]], [0.5]), ks.control.Cost(input=1)
    >>> controller = ks.control.robust_lqg(model, cost, integral=True, seed=0)
    >>> print(controller.step([2.0], reference=[2.0], previous=[0.7]).round(3))
    [0.7]
    """

    _ROWS = "robust LQG", "nominal LQG"

    @property
    def order(self) -> int:
        return len(self._law.regulator) - len(self._law.move)

    @property
    def starts_at_rest(self) -> bool:
        """`simulate` starts it from one reading, and the input that holds that."""
        return True

    def _loops(self, plants: np.ndarray, step: np.ndarray, nominal: bool) -> LinearSystem:
        if nominal:
            raise ValueError("nominal LQG is not kept; design it with robust_lqg(..., spread=0)")
        loops = self._form.closed(stepped(self.model, plants), times(step[None], self._form.r))
        return loops.part(slice(len(step)), [-1])
