"""A gain on a model's observables, as a law and as a controller with its own estimator."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._base.records import storable
from ..._models.dynamics import Dynamics, plant
from ..._models.estimator import Estimator
from ..._models.lifting import Observer
from ..._models.linearisation import operating_point, slopes
from ..._models.model import KoopmanModel
from .actuators import Actuators
from .realisation import Rows, Signals, SparseForm, stacked, times
from .steady import forgetting

_BIAS_RATE = 0.5  # the share of each error of a linearised forecast that its offset takes up


class Regulated(Protocol):
    """A design's problem. Its state is the moving observables, any integrals, any last input."""

    model: KoopmanModel
    moving: np.ndarray
    constant: np.ndarray
    fold: np.ndarray
    integrands: np.ndarray

    @property
    def rest(self) -> Any: ...

    @property
    def best(self) -> Any: ...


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

    @classmethod
    def of(cls, problem: Regulated, gain: np.ndarray) -> "StateFeedback":
        return cls(
            gain=gain,
            nominal_gain=problem.best.gain,
            moving=problem.moving,
            constant=problem.constant,
            fold=problem.fold,
            integrands=problem.integrands,
            base=problem.rest.base,
            slope=problem.rest.slope,
        )

    @property
    def kept(self) -> np.ndarray:
        return np.append(self.moving, np.ones(len(self.gain), dtype=bool))

    def equilibrium(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All of z*, and u*."""
        point = np.ones(len(self.kept))
        point[self.kept] = self.base + self.slope @ targets
        z, u = np.split(self.fold @ point, [len(self.moving)])
        return z, u

    def extended(self, model: KoopmanModel, plants: np.ndarray) -> np.ndarray:
        """A stack of [K B] as a stack of [A B] on the gain's whole state."""
        rows = plants[:, self.moving] @ self.fold[:, self.kept]
        summed = self.integrands @ model.output_matrix[:, self.moving]
        return with_memory(rows, summed, self.gain.shape[1] - rows.shape[1] - len(summed))


def with_memory(rows: np.ndarray, summed: np.ndarray, remembered: int) -> np.ndarray:
    """A stack of [A B] on z, as one on [z; the sums of ``summed`` z; so many previous inputs]."""
    size, inputs = rows.shape[1], rows.shape[2] - rows.shape[1]
    integrals = slice(size, size + len(summed))
    whole = integrals.stop + remembered
    plants = np.zeros((len(rows), whole, whole + inputs))
    plants[:, :size, :size], plants[:, :size, whole:] = rows[:, :, :size], rows[:, :, size:]
    plants[:, integrals, :size] = summed
    plants[:, integrals, integrals] = np.eye(len(summed))
    plants[:, integrals.stop :, whole:] = np.eye(remembered, inputs)
    return plants


class Terms:
    """u = bias + on_targets [r; d] − on_observables z − on_integrals s − on_previous previous."""

    def __init__(self, law: StateFeedback, gain: np.ndarray) -> None:
        size, inputs = int(law.moving.sum()), len(gain)
        moving, self.on_integrals, previous = np.hsplit(gain, [size, size + len(law.integrands)])
        self.on_previous = previous if previous.size else np.zeros((inputs, inputs))
        holding = np.hstack([moving, np.eye(inputs) + self.on_previous])
        self.on_targets = holding @ law.slope
        self.on_observables = np.zeros((inputs, len(law.moving)))
        self.on_observables[:, law.moving] = moving
        constant = np.flatnonzero(law.constant)[:1]
        self.on_observables[:, constant] = -(holding @ law.base)[:, None]
        self.bias = np.zeros(inputs) if len(constant) else holding @ law.base


class _Estimate(NamedTuple):
    """An estimator's equations, as rows on the signals."""

    fresh: Rows  # the part of the window that is not merely moved along
    reading: Rows  # the forecast of the present reading
    following: Rows  # the next forecast, but for what the input and the held part add
    first: Rows  # the forecast at a start
    learnt: Rows  # the change of its offset


class GainRealiser:
    """Writes the law on the model's window s, with z ≈ z₀ + T (s − s₀) about an equilibrium.

    That is exact for the observables that are linear. Those in ``told`` come in as further
    readings. The state is the integrals, the held part of the window, the last input, the forecast
    of the window's fresh part, and for a linearised forecast an offset.
    """

    def __init__(
        self, law: StateFeedback, model: KoopmanModel, actuators: Actuators, told: np.ndarray
    ) -> None:
        self.law, self.model, self.actuators, self.told = law, model, actuators, told
        lifting, dynamics, chosen = model.lifting, Dynamics.of(model), actuators.chosen
        outputs, inputs = operating_point(model)
        z, self.inputs = law.equilibrium(np.append(outputs, inputs[~chosen]))
        self.outputs = model.output_matrix @ z + model.output_offset
        self.window = Estimator(model).update(self.outputs, self.inputs)
        self.z, self.slope = lifting.of_windows(self.window[None])[0], slopes(model)

        # A step gives the fresh entries, or all of z where that is a projection.
        step, self.projected = dynamics.rows(plant(model)[None])[0], dynamics.linear
        drift = step @ np.append(self.z, self.inputs)
        drift -= self.z if self.projected else self.window[: lifting.fresh]
        if not (self.projected or lifting.observer):
            drift += lifting.offset
        on_z, on_input = np.hsplit(step, [lifting.size])
        self.on_fresh, self.on_held = np.hsplit(on_z @ self.slope, [lifting.fresh])

        offsets = 0 if lifting.linear or lifting.observer else lifting.fresh
        sizes = len(law.integrands), len(self.on_held.T), model.n_inputs, len(step), offsets
        self.v = v = Signals(model.n_states, chosen, *sizes, told=len(told))
        self.integrals, self.held, self.last, self.expected, self.offset = v.states
        self.y = times(model.reduction.basis.T, v.outputs) if model.reduction else v.outputs
        self.u = v.all_inputs(v.previous)
        self.pushed = v.constant(drift) + times(on_input, self.u)
        self.resting = stacked(*[self.y] * lifting.lags, *[self.u] * lifting.stored, v.zeros(0))

    def state(self, window: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """With empty integrals, where the window and the last input are known."""
        integrals, _, _, expected, offset = (np.zeros(part.shape[0]) for part in self.v.states)
        fresh, held = np.split(window - self.window, [self.model.lifting.fresh])
        expected = fresh if self.model.lifting.observer else expected
        return np.concatenate([integrals, held, previous - self.inputs, expected, offset])

    def realisation(self) -> SparseForm:
        law, model, v, chosen = self.law, self.model, self.v, self.actuators.chosen
        observer, terms = model.lifting.observer, Terms(law, law.gain)
        estimate = self._filtered(observer) if observer else self._read()
        window, reading = stacked(estimate.fresh, self.held), estimate.reading
        if model.reduction:
            reading = times(model.reduction.basis, reading)
        increment, pull = (
            times(law.integrands, v.outputs - v.reference),
            -terms.on_integrals[chosen],
        )
        advance = stacked(
            increment,
            stacked(window, self.u)[model.lifting.shifts] - self.held,
            self.u - self.last,
            estimate.following + times(self.on_held, self.held) + self.pushed - self.expected,
            estimate.learnt,
        )
        loaded = times(np.linalg.pinv(pull), v.excess)
        return SparseForm(
            advance=advance,
            forecast=stacked(reading, v.told, v.disturbances),
            output=stacked(self._asked(terms, window)[chosen]),
            rest=stacked(self._holding()[chosen]),
            start=stacked(loaded, self.resting, self.u, estimate.first, 0 * self.offset),
            push=stacked(times(pull, increment) if len(law.integrands) else v.zeros(0)),
            guard=v.zeros(0),
            integrals=len(law.integrands),
            outputs=model.n_states,
            told=len(self.told),
            centre=np.concatenate([self.outputs, self.z[self.told], self.inputs[~chosen]]),
            channels=np.column_stack([self.inputs[chosen], self.actuators.bounds]),
        )

    def _read(self) -> _Estimate:
        """The fresh part is the reading itself."""
        lifting, reading, learnt = self.model.lifting, self.expected, self.v.zeros(0)
        following = times(self.on_fresh, self.y)
        if self.projected:
            reading = times(lifting.decoder, self.expected) + self.v.constant(self._misread())
        elif not lifting.linear:
            learnt = _BIAS_RATE * (self.y - self.expected)
            following += self.offset + learnt
        return _Estimate(self.y, reading, following, 0 * self.expected, learnt)

    def _filtered(self, observer: Observer) -> _Estimate:
        """The fresh part is a hidden state, which the steady Kalman filter follows."""
        law, lifting, v = self.law, self.model.lifting, self.v
        seen_fresh, seen_held = np.hsplit(lifting.decoder @ self.slope, [lifting.fresh])
        bias = v.constant(self._misread())
        reading = times(seen_fresh, self.expected) + times(seen_held, self.held) + bias
        fresh = self.expected + times(observer.correction, self.y - reading)
        following = times(self.on_fresh, self.expected) + times(observer.gain, self.y - reading)

        # It has rested at an equilibrium. What else it reads has lasted only a short while.
        still = law.fold[: lifting.size, law.kept] @ law.slope
        level = times(lifting.decoder @ still, stacked(v.outputs, v.disturbances))
        loop, unit = self.on_fresh - observer.gain @ seen_fresh, np.eye(lifting.fresh)
        drive = times(observer.gain, level - bias - times(seen_held, self.resting))
        drive += times(self.on_held, self.resting) + self.pushed
        lately = np.linalg.solve(unit / forgetting(self.on_fresh) - loop, observer.gain)
        first = times(np.linalg.pinv(unit - loop), drive) + times(lately, self.y - level)
        return _Estimate(fresh, reading, following, first, v.zeros(0))

    def _misread(self) -> np.ndarray:
        """What z₀ reads as, less the equilibrium's outputs."""
        lifting, reduction = self.model.lifting, self.model.reduction
        outputs = reduction.encode(self.outputs) if reduction else self.outputs
        return lifting.decoder @ self.z + lifting.offset - outputs

    @property
    def _targets(self) -> np.ndarray:
        return np.append(self.outputs, self.inputs[~self.actuators.chosen])

    def _holding(self) -> Rows:
        v = self.v
        base, slope = (part[-len(self.inputs) :] for part in (self.law.base, self.law.slope))
        level = v.constant(base + slope @ self._targets - self.inputs)
        return level + times(slope, stacked(v.outputs, v.disturbances))

    def _asked(self, terms: Terms, window: Rows) -> Rows:
        v, gain, known = self.v, terms.on_observables, np.ones(len(self.z), dtype=bool)
        known[self.told] = False
        level = terms.bias + terms.on_targets @ self._targets - gain @ self.z
        return (
            v.constant(level - terms.on_previous @ self.inputs - self.inputs)
            + times(terms.on_targets, stacked(v.reference, v.disturbances))
            - times(gain[:, known] @ self.slope[known], window)
            - times(gain[:, self.told], v.told)
            - times(terms.on_integrals, self.integrals)
            - times(terms.on_previous, self.last)
        )
