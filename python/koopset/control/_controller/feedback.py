"""A gain on a model's observables: the law, the estimator that feeds it, and its controller."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base.records import storable
from ..._linear.riccati import closed
from ..._linear.system import LinearSystem
from ..._models.dynamics import encode, plant
from ..._models.estimator import Estimator, Situation
from ..._models.linearisation import operating_point, slopes
from ..._models.model import KoopmanModel
from .._bounds import Actuators
from .._cost import Cost
from .._signals import as_reference, situation_at
from .base import Controller
from .linear import Judges, LinearController, Performance
from .realisation import CLIPPED, Rows, SparseForm, stacked, times, weights
from .steady import forgetting, with_memory

# The share of each error of the forecast that its offset takes up. A load's bias is steady, whereas
# that of a linearised forecast moves with the state.
_LOAD_RATE, _BIAS_RATE = 0.1, 0.5


class Terms(NamedTuple):
    """The blocks of G in u = −G [z; s; previous; r; d; 1]."""

    observables: np.ndarray
    integrals: np.ndarray
    previous: np.ndarray
    targets: np.ndarray
    bias: np.ndarray


@storable("state feedback")
@dataclass(frozen=True, eq=False, kw_only=True)
class StateFeedback:
    """u = u* − gain ([z; s; previous] − [z*; 0; u*]), where s⁺ = s + integrands (x − r)."""

    gain: np.ndarray
    nominal_gain: np.ndarray
    moving: np.ndarray  # a mask of the observables that the gain acts on
    constant: np.ndarray
    fold: np.ndarray  # the map of [z; u] that linearises the terms which K only carries along
    integrands: np.ndarray
    base: np.ndarray  # the moving z* and u* are base + slope [r; d]
    slope: np.ndarray

    @property
    def integral(self) -> bool:
        return bool(len(self.integrands))

    @property
    def kept(self) -> np.ndarray:
        return np.append(self.moving, np.ones(len(self.gain), dtype=bool))

    @property
    def remembers(self) -> bool:
        """Whether the gain acts on the previous input."""
        return self.gain.shape[1] > self.moving.sum() + len(self.integrands)

    def equilibrium(self, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        """All of z*, and u*."""
        point = np.ones(len(self.kept))
        point[self.kept] = self.base + self.slope @ targets
        return tuple(np.split(self.fold @ point, [len(self.moving)]))

    def extended(self, model: KoopmanModel, plants: np.ndarray) -> np.ndarray:
        """[K B], or a stack of them, as [A B] on the gain's whole state."""
        rows = plants[..., self.moving, :] @ self.fold[:, self.kept]
        summed = self.integrands @ model.output_matrix[:, self.moving]
        return with_memory(rows, summed, np.full(model.n_inputs, self.remembers))

    def told(self, model: KoopmanModel) -> np.ndarray:
        """The nonlinear observables that the gain acts on."""
        return np.flatnonzero(
            self.moving & (model.lifting.sources < 0) & (not model.lifting.linear)
        )

    def terms(self, gain: np.ndarray) -> Terms:
        """A constant observable, if there is one, takes the place of the bias."""
        size = self.moving.sum()
        moving, integrals, previous = np.hsplit(gain, [size, size + len(self.integrands)])
        previous = previous @ np.eye(len(previous.T), len(gain))
        holding = -np.hstack([moving, np.eye(len(gain)) + previous])
        columns = np.zeros((len(gain), len(self.moving) + 1))
        columns[:, np.flatnonzero(self.moving)] = moving
        columns[:, np.append(self.constant, True).argmax()] = holding @ self.base
        return Terms(columns[:, :-1], integrals, previous, holding @ self.slope, columns[:, -1:])

    def realisation(self, model: KoopmanModel, actuators: Actuators) -> SparseForm:
        """The law on an estimate of the model's window w, with z ≈ z₀ + T (w − w₀).

        That is exact for the observables that are linear, and any others that the gain acts on are
        ``told``. The state is the integrals, the last input, the forecast of the window's fresh
        entries, the entries that a step only moves along, and an offset for a lost reading.
        """
        lifting, observer, chosen = model.lifting, model.lifting.observer, actuators.chosen
        y0, u0 = operating_point(model)
        z0, u0 = self.equilibrium(np.append(y0, u0[~chosen]))
        y0 = model.output_matrix @ z0 + model.output_offset
        rest = Estimator(model).update(y0, u0)
        w0, z0, slope, told = rest.window, rest.z, slopes(model), self.told(model)
        n, rate = lifting.fresh, _LOAD_RATE if lifting.linear or observer else _BIAS_RATE
        sizes = len(self.integrands), len(u0), n, len(w0) - n, lifting.states
        centres = {f"z{k}": z0[k] for k in told}
        v = SparseForm(model, actuators, (y0, u0), *sizes, **centres)
        integrals, last, expected, held, offset = v.states
        y = times(model.reduction.basis.T, v.y) if model.reduction else v.y
        # A start takes the plant to have rested at its readings, under the input that was applied.
        resting = stacked(offset[:0], *[y] * lifting.lags, *[v.u] * lifting.stored)

        def lifted(*window: Rows) -> Rows:
            return v.constant(z0) + times(slope, *window)

        def read(z: Rows) -> Rows:
            return times(lifting.decoder, z) + v.constant(lifting.offset - encode(model, y0))

        def following(*window: Rows) -> Rows:
            z = times(plant(model), lifted(*window), v.constant(u0) + v.u)
            return z[:n] - v.constant(w0[:n]) if observer else read(z)

        if observer:  # the fresh entries are a hidden state, which a steady Kalman filter follows

            def predicted(x: Rows, inputs: Rows, y: Rows) -> Rows:
                return following(x, inputs) + times(observer.gain, y - read(lifted(x, inputs)))

            reading, ahead = read(lifted(expected, held)), predicted(expected, held, y)
            fresh = expected + times(observer.correction, y - reading)
            # It has long read an equilibrium's level. What else it reads has lasted a short while.
            level = times(lifting.decoder @ self.fold[: len(z0), self.kept] @ self.slope, v.y, v.d)
            loop = weights(ahead, expected)
            fade = forgetting(weights(following(expected, held), expected))
            first = times(np.linalg.pinv(np.eye(n) - loop), predicted(0 * expected, resting, level))
            first += times(np.linalg.solve(np.eye(n) / fade - loop, observer.gain), y - level)
        else:
            reading, fresh, first, ahead = expected, y, y, following(y, held)

        z, terms = lifted(fresh, held), self.terms(self.gain)
        v.linearised = times(slope[told], fresh, held)
        z += times(np.eye(len(z0))[:, told], v.told - v.linearised)
        about = np.concatenate([np.zeros(len(z0) + len(self.integrands)), u0, y0, u0[~chosen], [0]])
        asked = stacked(z, integrals, last, v.r, v.d, v.one) + v.constant(about)
        increment, pull = times(self.integrands, v.y - v.r), -terms.integrals[chosen]
        v.output = times(-np.hstack(terms)[chosen], asked) - v.constant(u0[chosen])
        v.advance = stacked(
            increment,
            v.u - last,
            ahead - expected,
            stacked(fresh, held, v.u)[lifting.shifts] - held,
            rate * (y - reading - offset),
        )
        reading = reading + offset
        reading = times(model.reduction.basis, reading) if model.reduction else reading
        v.forecast = stacked(reading, v.told, v.d)
        v.rest = times(self.slope[-len(u0) :][chosen], v.y, v.d)
        v.start = stacked(times(np.linalg.pinv(pull), v.excess), v.u, first, resting, 0 * offset)
        if self.integral:
            v.integrals, v.push = len(self.integrands), times(pull, increment)
        return v


class Feedback(LinearController):
    """What `robust_lqr` returns: the law u = −gain z, which `step` runs.

    About the equilibrium (z*, u*) of a set point r, with s the integrals of x − r, it is

        u = u* − gain (z − z*) − integral_gain s − previous_gain (previous − u*)

    Attributes
    ----------
    gain
        (inputs, d). The column of a constant observable holds the plant at the set point 0.
    integral_gain
        (inputs, states), on the sum of x − r over past steps. Zero without integral action.
    previous_gain
        (inputs, inputs). Zero without a weight on the rate.
    nominal_gain
        Nominal LQR's ``gain``.
    models, validation
        What it was designed on, and the other models that judged it, or None.
    robust, nominal
        How it and nominal LQR fare on ``validation``, or else on ``models``: the ``share`` that
        is stable, its 95% lower ``bound``, the median ``cost``, and the ``nominal_cost`` on the
        nominal model. Costs are multiples of nominal LQR's on the nominal model. Only `review`
        says whether it is likely to hold the plant.
    model, cost, seed
        The nominal model, and the design's arguments.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.9]], [0.5])
    >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
    >>> run = ks.control.simulate(feedback, model, [0.0], 30, reference=[2.0])
    >>> print(run.states[-1].round(3))
    [2.]
    """

    _ROWS = "robust gain", "nominal LQR"

    def __init__(
        self,
        regulator: StateFeedback,
        gain: np.ndarray,
        cost: Cost,
        models: Judges,
        validation: Judges | None,
        robust: Performance,
        nominal: Performance,
        seed: int,
        **others: Any,
    ) -> None:
        law = replace(regulator, gain=gain)
        super().__init__(law, cost, models, validation, robust, nominal, seed, **others)
        self._terms = law.terms(gain)
        self.gain, integrals, self.previous_gain = self._terms[:3]
        self.integral_gain = integrals @ law.integrands
        self.nominal_gain = law.terms(law.nominal_gain).observables

    def _step(
        self, measured: Any, reference: Any, previous: Any, forecast: Any, **bounds: Any
    ) -> np.ndarray:
        if not self._form.told_names:
            return super()._step(measured, reference, previous, forecast)
        # The model's own estimator gives the observables, and the core does the rest.
        known = previous is not None or self._input is not None
        return Controller._step(self, measured, reference, previous, forecast, known=known)  # noqa: SLF001

    def _decide(self, now: Situation, reference: Any, forecast: Any, **options: Any) -> np.ndarray:
        told = now.z[self._law.told(self.model)]
        row = np.concatenate([now.measured, told, self._known(forecast)[~self.chosen]])
        return self._run(row, reference, now.previous if options["known"] else None)

    def _resume(self, states: np.ndarray, applied: np.ndarray) -> None:
        """With empty integrals. The core leaves the rest of the state at 0."""
        Controller._resume(self, states, applied)  # noqa: SLF001
        estimator: Any = copy.copy(self._estimator)
        u, rest = applied[-1], Estimator(self.model).update(*self._form.point)
        window = estimator.update(states[-1], u).window - rest.window
        state = np.concatenate([self._integrals, u - rest.previous, window])
        self._memory = self._core.memory(u[self.chosen], state)

    def reset(self) -> None:
        super().reset()
        self._integrals = self._increment = np.zeros(len(self._law.integrands))
        self._asked = np.zeros(self.model.n_inputs)

    def input(
        self,
        x0: ArrayLike,
        reference: ArrayLike | None = None,
        previous: ArrayLike | None = None,
        *,
        past_inputs: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
    ) -> np.ndarray:
        """The input to apply now, or at the next sample for a model with feedthrough.

        It is the bare law, for a caller who keeps the history and the bounds; `step` does both.
        With integral action, call it once a step. If ``previous`` shows that the last input was
        clipped, the integrals do not wind up.

        Parameters
        ----------
        x0, reference, previous, past_inputs, forecast
            As in `MPC.plan`. Of a series of references, only the present row counts.

        Returns
        -------
        ndarray
            (inputs,).

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
        >>> print(feedback.input([2.0], reference=[2.0]).round(3))
        [0.4]
        """
        law, terms = self._law, self._terms
        now = situation_at(self.model, x0, previous, past_inputs, law.remembers)
        target, known = as_reference(reference, 0, self.model)[0], self._known(forecast)
        excess = self._asked - now.previous
        clipped = self.chosen & (np.abs(excess) > CLIPPED * np.abs(self._asked))
        pushing = excess * (terms.integrals @ self._increment) < 0
        if previous is None or not (clipped & pushing).any():
            self._integrals = self._integrals + self._increment
        signals = now.z, self._integrals, now.previous, target, known[~self.chosen], [1]
        self._asked = -np.hstack(terms) @ np.concatenate(signals)
        self._increment = law.integrands @ (now.measured - target)
        return self._asked.copy()

    def equilibrium(self, reference: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Where the nominal model comes to rest for a set point.

        Of its equilibria, that is the nearest by the state weight, and then the cheapest. Any
        measured disturbances are at their mean in the log.

        Parameters
        ----------
        reference
            The set point, (states,). By default 0.

        Returns
        -------
        z, u
            (d,) and (inputs,).

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> z, u = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0).equilibrium(2)
        >>> print(z.round(3), u.round(3))
        [2.] [0.4]
        """
        usual = operating_point(self.model)[1][~self.chosen]
        return self._law.equilibrium(np.append(as_reference(reference, 0, self.model), usual))

    def _loops(self, plants: np.ndarray, step: np.ndarray, nominal: bool) -> LinearSystem:
        law, output = self._law, self.model.output_matrix[:, self._law.moving]
        gain, plants = law.nominal_gain if nominal else law.gain, law.extended(self.model, plants)
        size, whole = len(output.T), len(gain.T)
        drive = plants[..., whole:] @ law.terms(gain).targets[:, : len(step)] @ step
        drive[:, size : size + len(law.integrands)] += law.integrands @ step
        output = output @ np.eye(size, whole)
        return LinearSystem(closed(plants, gain), -drive[..., None], output, 0 * step[:, None])
